"""The cross-validated search."""

import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.model_selection import KFold, ParameterGrid, check_cv
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from sktensorcart._typing import Array
from sktensorcart.estimators.axes import own_sensors
from sktensorcart.estimators.base import BaseCartographer, Index
from sktensorcart.estimators.batch import can_share_work
from sktensorcart.estimators.inputs import check_gains, check_network, check_sensors, check_tensor
from sktensorcart.estimators.parameters import check_integer
from sktensorcart.model_selection.candidates import (
    Params,
    choose,
    default_candidates,
    find_own,
    group_by_weights,
    tabulate,
    unseen_by_readings,
)
from sktensorcart.model_selection.folds import (
    Fold,
    SensorReadings,
    fit_and_score,
    reading_folds,
    sensor_folds,
)
from sktensorcart.solvers.separation.blocks import as_block

# They act on positions and the map, which the fitted sensors' own readings say little about.
_MAP_PARAMETERS = frozenset({"lambda_p", "eta", "grid", "min_distance"})


class LambdaSearchCV(MetaEstimatorMixin, BaseEstimator):
    """Choose `lambda_p`, `lambda_b` and `lambda_c`, or any parameter, by cross-validation.

    After `fit`, the best model's methods and fitted attributes are available on the search.
    Candidates that differ only in the weights share each fold's search for the sources, so scores
    for `lambda_b` are near those of separate fits, not equal. The refit is an ordinary fit.

    Parameters
    ----------
    estimator : StructuredCPCartographer or OnlineCartographer
        It is cloned, not changed. A stream is scored on its last window only.
    param_grid : dict or list of dict, optional
        As for ``GridSearchCV``. By default, the estimator's own weights and each weight alone at
        0.1, 1 and 10: seven candidates for a default estimator.
    cv : int, splitter or iterable of (train, test), default=5
        The number of shuffled folds. Splitters and index pairs divide sensors.
    hold_out : {"auto", "sensors", "readings"}, default="auto"
        Hide whole sensors, which tests the map, or scattered readings, which tests spectra and
        activity but not where the sources are. ``"auto"`` hides readings, unless `cv` divides
        sensors or `param_grid` names `lambda_p`, `eta`, `grid` or `min_distance`.
    margin : float, default=1.0
        If the estimator's own setting is a candidate, it stays unless another beats it by this
        many standard errors of their difference over the folds. The error allows for the folds'
        common training data, and for the number of candidates. Under the default grid, held-out
        readings are no evidence for another `lambda_p`. 0 takes the best mean score.
    refit : bool, default=True
        Fit the chosen candidate to all of `Y`.
    n_jobs : int, optional
        Tasks run at once, on joblib's current backend; -1 is every core. Candidates that share
        their work are one task for each fold.
    random_state : int, RandomState or None, default=0
        Seeds the folds, and an estimator whose own `random_state` is None.
    verbose : bool or int, default=False
        Show a progress bar.

    Attributes
    ----------
    best_params_ : dict
    best_index_ : int
        The chosen row of `cv_results_`. With a `margin` it need not have rank 1.
    best_score_ : float
        Its mean score: minus the RMS error in dB.
    best_estimator_ : estimator
        Only with `refit`.
    cv_results_ : dict
        Parameters and test scores, named as in ``GridSearchCV``. A failed fit scores NaN.
    n_splits_ : int
    hold_out_ : {"sensors", "readings"}

    Notes
    -----
    Each fold is searched for sources once, under the `lambda_b` nearest to the estimator's own, and
    each candidate goes on from its neighbour. A new `lambda_c` repeats the smoothing, and scores as
    a separate fit would. So does a new `lambda_p`, which repeats the locating too, unless it would
    part one channel otherwise under a given `rank`. A new `lambda_b` also repeats the final
    descent; its effect on which sources are found is not tested. The paper solver, a stream and a
    subclass are fitted candidate by candidate.

    The result is the same for any `n_jobs`, up to rounding. A candidate that fails on a fold is
    left out with a warning, and the search raises if none is left. All candidates share each fold's
    arrays: one copy of `Y` with sensors held out, and two with readings. Streams whose windows
    differ are scored on different slots, so do not tune `threshold` or `max_window` this way.

    Examples
    --------
    >>> from sktensorcart import LambdaSearchCV, StructuredCPCartographer
    >>> from sktensorcart.datasets import make_paper_scene
    >>> scene = make_paper_scene(n_sources=2, random_state=0)
    >>> model = StructuredCPCartographer(grid=scene.grid)
    >>> search = LambdaSearchCV(model, {"rank": [1, 2]}, cv=3).fit(scene.Y, scene.gamma_m)
    >>> search.best_params_, search.locations_.shape
    ({'rank': 2}, (2, 2))
    """

    __metadata_request__fit: ClassVar = {"gamma_m": UNUSED, "sensors": True}
    __metadata_request__score: ClassVar = {
        "gamma_m": UNUSED,
        "sensors": True,
        "sample_weight": None,
    }
    __metadata_request__predict: ClassVar = {"gamma_m": UNUSED, "sensors": True}
    __metadata_request__transform: ClassVar = {"smooth": UNUSED}
    __metadata_request__inverse_transform: ClassVar = {"C": UNUSED}

    def __init__(
        self,
        estimator: BaseCartographer,
        param_grid: Params | list[Params] | None = None,
        *,
        cv: Any = 5,
        hold_out: str = "auto",
        margin: float = 1.0,
        refit: bool = True,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        verbose: bool | int = False,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.cv = cv
        self.hold_out = hold_out
        self.margin = margin
        self.refit = refit
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        """Take the input that the estimator takes."""
        return get_tags(self.estimator)

    def fit(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Self:
        """Score every candidate on every fold, and choose one. Needs `gamma_m` or `sensors`.

        Parameters
        ----------
        Y : array-like of shape (N, F, T) or (N, F)
            Linear power. NaN or a masked entry is a missing reading.
        gamma_m : array-like of shape (N, P), optional
        sensors : array-like of shape (N, d), optional

        Returns
        -------
        self
        """
        self._check_parameters()
        sensors = own_sensors(Y, gamma_m, sensors)
        recording = _check_recording(Y, gamma_m, sensors)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        candidates = self._candidates()
        models = [self._model(candidate, seed) for candidate in candidates]
        hold_out = self._hold_out(candidates)
        n_folds, folds = self._folds(recording, hold_out, seed)
        outcomes = self._run(models, folds, n_folds)
        scores = _scores(outcomes, n_folds)
        by_default = self.param_grid is None and hold_out == "readings"
        unseen = unseen_by_readings(candidates) if by_default else []
        best = choose(
            scores, find_own(candidates, self.estimator.get_params()), self.margin, unseen
        )
        if self.refit:
            self.best_estimator_ = models[best].fit(Y, gamma_m, sensors=sensors)
        else:
            self.__dict__.pop("best_estimator_", None)
        self.cv_results_, self.n_splits_ = tabulate(candidates, scores), n_folds
        self.best_index_, self.best_params_ = best, candidates[best]
        self.best_score_, self.hold_out_ = float(scores[best].mean()), hold_out
        return self

    def _check_parameters(self) -> None:
        if not isinstance(self.estimator, BaseCartographer):
            raise TypeError(
                "estimator must be an instance of StructuredCPCartographer or OnlineCartographer; "
                f"got {self.estimator!r}. For other estimators use scikit-learn's GridSearchCV."
            )
        if self.hold_out not in ("auto", "sensors", "readings"):
            raise ValueError(
                f"hold_out must be 'auto', 'sensors' or 'readings'; got {self.hold_out!r}."
            )
        if not (isinstance(self.margin, Real) and 0 <= float(self.margin) < np.inf):
            raise ValueError(f"margin must be a finite number, 0 or more; got {self.margin!r}.")
        if not isinstance(self.refit, bool | np.bool_):
            raise ValueError(f"refit must be True or False; got {self.refit!r}.")
        if isinstance(self.cv, Real) or self.cv is None:
            check_integer(self.cv, "cv", 2)
        elif self.hold_out == "readings":
            raise ValueError(
                f"cv must be a number of folds with hold_out='readings'; got {self.cv!r}. A "
                "splitter divides sensors: use it with hold_out='sensors'."
            )

    def _candidates(self) -> list[Params]:
        if self.param_grid is None:
            return default_candidates(self.estimator.get_params())
        candidates = list(ParameterGrid(self.param_grid))
        if not candidates:
            raise ValueError("param_grid is empty. Give values to try, or None for the default.")
        return candidates

    def _model(self, candidate: Params, seed: int) -> BaseCartographer:
        model = clone(self.estimator).set_params(**clone(candidate, safe=False))
        return model.set_params(random_state=seed) if model.random_state is None else model

    def _hold_out(self, candidates: list[Params]) -> str:
        unseen = (
            [] if self.param_grid is None else sorted(_MAP_PARAMETERS & set().union(*candidates))
        )
        if self.hold_out == "auto":
            return "sensors" if unseen or not isinstance(self.cv, Integral) else "readings"
        if unseen and self.hold_out == "readings":
            warnings.warn(
                f"Held-out readings do not test the map, so they say little about {unseen}. Use "
                "hold_out='sensors' to tune those.",
                stacklevel=3,
            )
        return self.hold_out

    def _folds(
        self, recording: SensorReadings, hold_out: str, seed: int
    ) -> tuple[int, Iterator[Fold]]:
        if hold_out == "readings":
            return self.cv, reading_folds(recording, self.cv, seed)
        # A silent sensor would score as a perfect prediction.
        heard = np.array([not np.isnan(readings).all() for readings in recording.Y])
        if not isinstance(self.cv, Integral):
            positions = recording.sensors
            splitter = check_cv(self.cv)
            splits = list(splitter.split(recording.gamma_m if positions is None else positions))
        elif int(self.cv) <= heard.sum():
            rows = np.flatnonzero(heard)
            splitter = KFold(self.cv, shuffle=True, random_state=seed)
            splits = [(rows[train], rows[test]) for train, test in splitter.split(rows)]
        else:
            raise ValueError(
                f"cv={self.cv} needs as many sensors with readings, but Y has {heard.sum()}. "
                "Lower cv, or use hold_out='readings'."
            )
        if not splits or not all(heard[test].any() for _, test in splits):
            raise ValueError(
                "cv must give at least one split, each holding out a sensor that has readings. "
                "Pass a number of folds, a splitter or a list; a generator works only once."
            )
        return len(splits), sensor_folds(recording, splits)

    def _run(
        self, models: list[BaseCartographer], folds: Iterable[Fold], n_folds: int
    ) -> list[float | str]:
        """Return each fold's outcomes, model by model."""
        batches = self._batches(models)
        # Folds are cut one at a time, and all candidates share the same arrays.
        tasks = (
            delayed(fit_and_score)([models[index] for index in batch], fold)
            for fold in folds
            for batch in batches
        )
        try:
            parallel = Parallel(self.n_jobs, return_as="generator")
        except ValueError:  # this backend gives its results only at the end
            parallel = Parallel(self.n_jobs)
        outcomes, total = [], n_folds * len(models)
        with tqdm(desc="Searching", total=total, unit=" fits", disable=not self.verbose) as bar:
            for batch in parallel(tasks):
                outcomes += batch
                bar.update(len(batch))
        places = np.argsort(np.concatenate(batches))
        return [outcomes[first + k] for first in range(0, total, len(models)) for k in places]

    def _batches(self, models: list[BaseCartographer]) -> list[list[int]]:
        """Return the indices of the models that each task fits, one after the other."""
        batches = []
        params = [model.get_params(deep=False) for model in models]
        for group in group_by_weights(params, self.estimator.get_params()):
            batches += [group] if can_share_work(models[group[0]]) else [[k] for k in group]
        return batches

    def _best(self) -> BaseCartographer:
        if "best_estimator_" not in vars(self):
            raise NotFittedError("This search has no best model. Call fit, with refit=True.")
        return self.best_estimator_

    def __getattr__(self, name: str) -> Any:
        """Pass the best model's fitted attributes through."""
        if name.endswith("_") and not name.startswith("_"):
            return getattr(self._best(), name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def predict(
        self, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Array:
        """Call the best model's `predict`: power at sensors, ``(M, F, T)``."""
        return self._best().predict(gamma_m, sensors=sensors)

    def predict_map(self, g: ArrayLike, f: Index = None, t: Index = None, **options: bool) -> Any:
        """Call the best model's `predict_map`: power at the places `g`, ``(..., d)``."""
        return self._best().predict_map(g, f, t, **options)

    def score(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> float:
        """Call the best model's `score`: minus the RMS error in dB at other sensors."""
        return self._best().score(Y, gamma_m, sensors=sensors)

    def transform(self, Y: ArrayLike, *, smooth: bool = True) -> Array:
        """Call the best model's `transform`: activity in new slots, ``(T', R)``."""
        return self._best().transform(Y, smooth=smooth)

    def inverse_transform(self, C: ArrayLike) -> Array:
        """Call the best model's `inverse_transform`: power from activity, ``(N, F, T')``."""
        return self._best().inverse_transform(C)

    def propagation_tensor(self) -> Array:
        """Call the best model's `propagation_tensor`: X, ``(P, F, T)``."""
        return self._best().propagation_tensor()

    def to_xarray(self, campaign: Any = None) -> Any:
        """Call the best model's `to_xarray`: the fit as a Dataset with named axes."""
        return self._best().to_xarray(campaign)


def _check_recording(
    Y: ArrayLike, gamma_m: ArrayLike | None, sensors: ArrayLike | None
) -> SensorReadings:
    tensor = check_tensor(Y)
    gains = None if gamma_m is None else check_gains(gamma_m, tensor.shape, None)
    positions = None if sensors is None else check_sensors(sensors, tensor.shape, None)
    check_network(tensor.shape, gains, positions)
    return SensorReadings(
        as_block(tensor) if np.ma.isMaskedArray(tensor) else tensor, gains, positions
    )


def _scores(outcomes: list[float | str], n_folds: int) -> Array:
    """Return the scores, ``(candidates, folds)``, and report the fits that failed."""
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    values = [np.nan if isinstance(outcome, str) else outcome for outcome in outcomes]
    scores = np.reshape(values, (n_folds, -1)).T
    report = f"{len(reasons)} of {len(outcomes)} fits failed:\n" + "\n".join(
        list(dict.fromkeys(reasons))[:5]
    )
    if np.isnan(scores).any(axis=1).all():
        raise ValueError(f"Every candidate failed on some fold. {report}")
    if reasons:
        warnings.warn(f"Some candidates were left out. {report}", FitFailedWarning, stacklevel=3)
    return scores
