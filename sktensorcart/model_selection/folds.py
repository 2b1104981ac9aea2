"""Split a recording into what a fit sees and what it is scored on."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.batch import can_share_work, fit_along
from sktensorcart.estimators.scoring import compressed_error_db, sensor_levels
from sktensorcart.exceptions import MapWarning, MisfitWarning
from sktensorcart.solvers.solve import WeightPath


class SensorReadings(NamedTuple):
    """Readings, ``(N, F, T)`` with NaN for gaps, and their sensors' geometry."""

    Y: Array
    gamma_m: Array | None
    sensors: Array | None

    def rows(self, rows: Indices) -> "SensorReadings":
        """Return the part that belongs to some sensors."""
        gamma_m, sensors = (None if part is None else part[rows] for part in self[1:])
        return SensorReadings(self.Y[rows], gamma_m, sensors)


class Fold(NamedTuple):
    """One split. `train_rows` is None where every sensor is on both sides."""

    train: SensorReadings
    test: SensorReadings
    train_rows: Indices | None


def sensor_folds(
    recording: SensorReadings, splits: list[tuple[Indices, Indices]]
) -> Iterator[Fold]:
    """Yield folds that hide whole sensors."""
    for train, test in splits:
        yield Fold(recording.rows(train), recording.rows(test), train)


def reading_folds(recording: SensorReadings, n_folds: int, seed: int) -> Iterator[Fold]:
    """Yield folds that hide readings scattered at random. Each is hidden exactly once."""
    Y = recording.Y
    labels = np.resize(np.arange(n_folds, dtype=np.min_scalar_type(n_folds)), Y.size)
    np.random.default_rng(seed).shuffle(labels)
    for label in range(n_folds):
        hidden = labels.reshape(Y.shape) == label
        train, test = np.where(hidden, np.nan, Y), np.where(hidden, Y, np.nan)
        yield Fold(recording._replace(Y=train), recording._replace(Y=test), None)


def fit_and_score(estimators: list[Any], fold: Fold) -> list[float | str]:
    """Return each candidate's score on a fold, or why it failed.

    Several `estimators` must differ only in their weights, and be able to share work.

    The fold's arrays must not be arguments of their own. joblib would send those straight to a
    Dask worker, and they would die with it; inside a tuple they stay with the scheduler.
    """
    path = WeightPath(checked=False) if can_share_work(estimators[0]) else None
    score = _scorer(fold)
    return [_fit_and_score(estimator, fold, path, score) for estimator in estimators]


def _fit_and_score(
    estimator: Any, fold: Fold, path: WeightPath | None, scorer: Callable[[Any], float]
) -> float | str:
    train, _, train_rows = fold
    try:
        model = clone(estimator).set_params(verbose=False)
        for name in ("noise_floor", "earlier_floor"):
            if train_rows is not None and np.ndim(floor := getattr(model, name)):
                model.set_params(**{name: np.asarray(floor)[train_rows]})
        # A candidate's misfit shows in its score, and the final fit gives its own warning.
        with warnings.catch_warnings(action="ignore", category=MisfitWarning):
            warnings.simplefilter("ignore", MapWarning)
            if path is None:
                model.fit(train.Y, train.gamma_m, sensors=train.sensors)
            else:
                fit_along(model, path, train.Y, train.gamma_m, train.sensors)
        score = scorer(model)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return score if np.isfinite(score) else f"the score was {score}"


def _scorer(fold: Fold) -> Callable[[Any], float]:
    """Return what scores a fitted model on the hidden side of a fold."""
    test = fold.test
    if fold.train_rows is not None:
        return lambda model: model.score(test.Y, test.gamma_m, sensors=test.sensors)

    @cache
    def last_slots(count: int) -> tuple[Array, Array]:
        hidden = test.Y[:, :, -count:]  # a stream's model covers only its last window
        if np.isnan(hidden).all():
            raise ValueError("No held-out reading lies in the fitted slots. Lower cv.")
        return hidden, sensor_levels(hidden)

    def score(model: Any) -> float:
        _, spectra, activity = model.factors_
        hidden, levels = last_slots(len(activity))
        floor = model.noise_floor_
        return -compressed_error_db(hidden, model.gains_, spectra, activity, floor, levels)

    return score
