"""The estimator whose rows are transmissions."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from sktensorcart._typing import Array, Mask
from sktensorcart.estimators.parameters import check_number
from sktensorcart.estimators.transmissions import (
    check_known,
    check_readings,
    check_receivers,
    check_times,
    column_names,
    rows_by_label,
)
from sktensorcart.locating.network.fit import Fixes, NetworkFit
from sktensorcart.locating.network.floors import with_outages
from sktensorcart.locating.network.tracks import track
from sktensorcart.propagation.axes import OwnAxes
from sktensorcart.units import from_db

_MOST_UNKNOWN, _MOST_KNOWN = 4000, 20_000  # transmissions that are kept to learn from
_GROWTH = 0.25  # of those, that must be new before the network is learnt again
_FARTHEST_KNOWN = 20.0  # in the sensors' extent


@dataclass(frozen=True)
class LocatorState:
    """What a fit leaves. All but `sensors` is in the sensors' own `axes`."""

    sensors: Array
    names: list[str] | None
    axes: OwnAxes
    fit: NetworkFit
    db: Array  # (M, N), the transmissions that are kept
    known: Array  # (M, d)
    n_new: int = 0  # of them, since the fit


class Locator(BaseEstimator):
    """Locate single transmissions from the power at fixed receivers, and track their senders.

    It learns the receivers' gains and sensitivities, the path loss and where transmitters tend to
    be from the readings alone. Known positions add to that, up to a full survey of each receiver's
    shadowing. A receiver that heard nothing is evidence of distance, unless the network's gaps do
    not follow the level or the receiver was off.

    Parameters
    ----------
    sensors : array-like of shape (N, d)
        The receivers' positions, with d = 2 or 3, in any one unit of length. A DataFrame whose
        index, or a column beside ``x`` and ``y``, holds the headings of `X` is matched to them.
        Here and in `y`, columns named ``x``, ``y`` and ``z`` are taken by name. After `load`, it is
        an array in the order of the fit.
    eta : float, optional
        The path-loss exponent. By default it is learnt.
    smoothing : float, default=1.0
        Scales the time over which a track pools its transmissions. 0 pools none.

    Attributes
    ----------
    eta_ : float
        The path-loss exponent.
    gains_ : ndarray of shape (N,)
        Each receiver's linear gain, over the median receiver's.
    sensitivities_ : ndarray of shape (N,)
        The linear power under which a receiver logs nothing; 0 if gaps do not follow the level.
    losses_ : ndarray of shape (N,)
        The share of stronger transmissions that it misses all the same.
    scatter_db_ : float
        The standard deviation of a reading about what is expected, at a typical receiver.
    n_features_in_ : int
        N.
    feature_names_in_ : ndarray of shape (N,)
        The columns of `X`, if it had names.

    Examples
    --------
    >>> import numpy as np
    >>> from sktensorcart import Locator
    >>> from sktensorcart.datasets import make_tag_scene
    >>> scene = make_tag_scene(random_state=0)
    >>> locator = Locator(scene.sensors).fit(scene.X)
    >>> positions = locator.predict(scene.X, times=scene.times, labels=scene.labels)
    >>> bool(np.nanmedian(np.linalg.norm(positions - scene.positions, axis=1)) < 100)
    True
    """

    _TRACKING: ClassVar = {"times": True, "labels": True}
    __metadata_request__fit: ClassVar = _TRACKING
    __metadata_request__partial_fit: ClassVar = _TRACKING
    __metadata_request__predict: ClassVar = _TRACKING
    # A Pipeline always hands `score` a `sample_weight`: None lets an absent one through.
    __metadata_request__score: ClassVar = _TRACKING | {"sample_weight": None}
    _state: LocatorState

    def __init__(
        self, sensors: ArrayLike, *, eta: float | None = None, smoothing: float = 1.0
    ) -> None:
        self.sensors = sensors
        self.eta = eta
        self.smoothing = smoothing

    def __sklearn_tags__(self) -> Tags:
        """Declare positive input with gaps, and a target of several columns."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        """Tell whether a network has been learnt."""
        return hasattr(self, "_state")

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> Self:
        """Learn the network.

        Parameters
        ----------
        X : array-like of shape (M, N)
            The linear power of each transmission at each receiver, in any one unit. NaN or 0 is
            not heard.
        y : array-like of shape (M, d), optional
            The positions that are known, and rows of NaN for the rest.
        times : array-like of shape (M,), optional
            Seconds or datetimes. They show when a receiver was off.
        labels : array-like of shape (M,), optional
            Whose transmission each is. A label with very many then counts for no more than others.

        Returns
        -------
        self
        """
        self._check_parameters()
        names = column_names(X)
        sensors = check_receivers(self.sensors, X)
        axes = OwnAxes.of(sensors)
        db, known = _lessons(X, y, times, labels, sensors, axes)
        if not len(db):
            raise ValueError("X holds no reading above zero, so there is nothing to learn from.")
        fit = NetworkFit.of(axes.inward(sensors), db, known, self.eta)
        self._state = LocatorState(sensors, names, axes, fit, db, known)
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> Self:
        """Add transmissions to those that the network is learnt from. Takes `fit`'s arguments.

        A sample of bounded size is kept, in which old ones grow rare. The network is learnt again
        whenever a quarter of that sample is new, or a call adds a quarter to the known positions.

        Returns
        -------
        self
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, times=times, labels=labels)
        self._check_parameters()
        old = self._state
        db, known = _lessons(self._in_order(X), y, times, labels, old.sensors, old.axes)
        n_new, places = old.n_new + len(db), np.vstack([old.known, known])
        both = np.vstack([old.db, db])
        kept = _thinned(places)
        new = replace(old, db=both[kept], known=places[kept], n_new=n_new)
        if n_new >= _GROWTH * min(len(both), _MOST_UNKNOWN) or _adds_places(old.known, known):
            fit = NetworkFit.of(old.fit.sensors, new.db, new.known, self.eta)
            new = replace(new, fit=fit, n_new=0)
        self._state = new
        return self

    def predict(
        self,
        X: ArrayLike,
        *,
        times: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        return_covariance: bool = False,
    ) -> Any:
        """Locate each transmission: on its own, or along the track of its label.

        Parameters
        ----------
        X : array-like of shape (M, N)
            Linear power, as in `fit`.
        times : array-like of shape (M,), optional
            Seconds or datetimes, in any order. Without `labels`, all rows are one transmitter's.
        labels : array-like of shape (M,), optional
            Whose transmission each is. Without `times`, a label's rows are taken to be evenly
            spaced in their order. A row with None or NaN is located on its own.
        return_covariance : bool, default=False
            Whether to return each position's covariance too.

        Returns
        -------
        positions : ndarray of shape (M, d)
            The points of least expected miss. NaN where no receiver heard anything.
        covariances : ndarray of shape (M, d, d)
            Only with `return_covariance`.
        """
        fixes = fixes_of(self, X, times, labels)
        return (fixes.positions, fixes.covariances) if return_covariance else fixes.positions

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> float:
        """Return minus the median miss at the known positions; higher is better.

        If none is known, return the mean log likelihood of the transmissions, wherever they came
        from. That judges `eta`, but not `smoothing`.
        """
        state = state_of(self)
        db = check_readings(self._in_order(X), len(state.sensors))
        known, heard = check_known(y, len(db), state.sensors.shape[1]), _is_heard(db)
        if not heard.any():
            raise ValueError("X holds no reading above zero, so there is nothing to score.")
        if not (scored := heard & ~np.isnan(known[:, 0])).any():
            if y is not None:
                warnings.warn(
                    "No position in y is known, so this score is a log likelihood and not a miss. "
                    "In cross-validation, give every fold some known rows.",
                    stacklevel=2,
                )
            return float(state.fit.log_evidence(db[heard]).mean())
        misses = self.predict(X, times=times, labels=labels) - known
        return -float(np.median(np.linalg.norm(misses[scored], axis=1)))

    def _check_parameters(self) -> None:
        if self.eta is not None:
            check_number(self.eta, "eta", zero=False, alternative="None or ")
        check_number(self.smoothing, "smoothing", zero=True)

    def _in_order(self, X: Any) -> Any:
        """Put a table's columns in the order of the fit."""
        names, fitted = column_names(X), self._state.names
        if names is None or fitted is None or names == fitted:
            return X
        if odd := sorted(set(names) ^ set(fitted)):
            raise ValueError(
                f"The columns of X differ from those of the fit in {odd[:5]}. Give the same "
                "receivers, with NaN for one that heard nothing."
            )
        return X[fitted]

    @property
    def eta_(self) -> float:
        """The path-loss exponent."""
        return float(state_of(self).fit.network.eta)

    @property
    def gains_(self) -> Array:
        """Each receiver's linear gain over the median receiver's, ``(N,)``."""
        gains = state_of(self).fit.network.gains
        return np.asarray(from_db(gains - np.median(gains)))

    @property
    def sensitivities_(self) -> Array:
        """The linear power under which each receiver logs nothing, ``(N,)``."""
        fit = state_of(self).fit
        return fit.floors.telling * np.asarray(from_db(fit.network.limits - fit.network.depths))

    @property
    def losses_(self) -> Array:
        """The share of stronger transmissions that each receiver misses, ``(N,)``."""
        state = state_of(self)
        fit = state.fit
        return fit.network.losses if fit.floors.telling else (~np.isfinite(state.db)).mean(axis=0)

    @property
    def scatter_db_(self) -> float:
        """The standard deviation of a reading about what is expected."""
        return state_of(self).fit.network.spread

    @property
    def n_features_in_(self) -> int:
        """The number of receivers, N."""
        return len(state_of(self).sensors)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The columns of `X`, if it had names."""
        if (names := state_of(self).names) is None:
            raise AttributeError("The X of this fit had no names for its columns.")
        return np.array(names, dtype=object)


def state_of(locator: Locator) -> LocatorState:
    """Return what a fit has left."""
    if not locator.__sklearn_is_fitted__():
        raise NotFittedError("This Locator is not fitted yet. Call 'fit' with some readings first.")
    return locator._state


def set_state(locator: Locator, state: LocatorState) -> None:
    """Make `locator` a fitted one."""
    locator._state = state


def fixes_of(locator: Locator, X: Any, times: Any = None, labels: Any = None) -> Fixes:
    """Return what `Locator.predict` does, with the chance that each place is outside."""
    state = state_of(locator)
    locator._check_parameters()
    db, d = check_readings(locator._in_order(X), len(state.sensors)), state.sensors.shape[1]
    seconds, groups = check_times(times, len(db)), rows_by_label(labels, len(db))
    fixes = Fixes(*(np.full((len(db), *shape), np.nan) for shape in ((d,), (d, d), ())))

    def put(rows: Any, found: Fixes) -> None:
        for column, values in zip(fixes, found, strict=True):
            column[rows] = values

    heard = _is_heard(db)
    if heard.any():
        if seconds is not None:
            db[heard] = with_outages(db[heard], seconds[heard])
        put(heard, state.fit.fixes(db[heard]))
    if locator.smoothing and not (times is None and labels is None):
        for rows in (group[heard[group]] for group in groups):
            clock = np.arange(len(rows), dtype=float) if seconds is None else seconds[rows]
            rows, clock = rows[np.argsort(clock, kind="stable")], np.sort(clock)
            if len(rows) > 1:
                single = Fixes(*(column[rows] for column in fixes))
                put(rows, track(state.fit, db[rows], clock, single, locator.smoothing))
    positions, covariances, outside = fixes
    return Fixes(
        state.axes.outward(positions), state.axes.outward_covariances(covariances), outside
    )


def _lessons(
    X: Any, y: Any, times: Any, labels: Any, sensors: Array, axes: OwnAxes
) -> tuple[Array, Array]:
    """Return a bounded sample of the transmissions that were heard, in dB, and their places."""
    db = check_readings(X, len(sensors))
    known = axes.inward(check_known(y, len(db), sensors.shape[1]))
    seconds, groups = check_times(times, len(db)), rows_by_label(labels, len(db))
    if (far := np.abs(known).max(axis=1) > _FARTHEST_KNOWN * np.ptp(sensors, axis=0).max()).any():
        raise ValueError(
            f"Row {far.argmax()} of y lies over {_FARTHEST_KNOWN:.0f} times the sensors' extent "
            "away from them. Give y in the sensors' coordinates and unit."
        )
    heard = _is_heard(db)
    if seconds is not None and heard.any():
        db[heard] = with_outages(db[heard], seconds[heard])
    # A chatty label must not crowd out the others.
    most = max(
        int(np.median([len(rows) for rows in groups] or [0])), _MOST_UNKNOWN // max(len(groups), 1)
    )
    for rows in groups:
        unknown = rows[heard[rows] & np.isnan(known[rows, 0])]
        heard[np.setdiff1d(unknown, _evenly(unknown, most))] = False
    db, known = db[heard], known[heard]
    kept = _thinned(known)
    return db[kept], known[kept]


def _is_heard(db: Array) -> Mask:
    return np.asarray(np.isfinite(db).any(axis=1))


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


def _thinned(known: Array) -> np.ndarray:
    """Return the rows to keep. Too many are cut well under the most, so that this is rare."""
    unknown = np.isnan(known[:, 0])
    kinds = (np.flatnonzero(unknown), _MOST_UNKNOWN), (np.flatnonzero(~unknown), _MOST_KNOWN)
    kept = [rows if len(rows) <= most else _evenly(rows, 3 * most // 4) for rows, most in kinds]
    return np.sort(np.concatenate(kept))


def _adds_places(old: Array, new: Array) -> bool:
    """Tell whether the known positions grow by enough to be worth a fit."""
    n_old, n_new = (np.count_nonzero(~np.isnan(each[:, 0])) for each in (old, new))
    return bool(n_new > _GROWTH * n_old)
