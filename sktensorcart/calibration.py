"""Calibrate receivers from a survey, and locate moving transmitters with them."""

from dataclasses import dataclass, fields
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._typing import Array, Mask
from sktensorcart.estimators.inputs import check_network, check_sensors, check_tensor, real_array
from sktensorcart.estimators.parameters import check_integer
from sktensorcart.locating.survey import drift
from sktensorcart.locating.survey import fit as survey
from sktensorcart.locating.survey.detection import Detection
from sktensorcart.locating.survey.prior import default_prior
from sktensorcart.locating.survey.together import JointTracker
from sktensorcart.locating.survey.tracking import Conditions, Receivers, SurveyedGains, Tracker
from sktensorcart.propagation.links import log_closeness
from sktensorcart.propagation.path_loss import check_coordinates
from sktensorcart.solvers.separation.blocks import find_gaps, map_blocks

_MIN_RECEIVERS = 3
_MIN_DISTANCE = 0.005  # of the survey's extent
_GRID_BLOCK = 4096
_LEAST_COVERAGE = 0.3  # share of the spectrum that a reading with gaps must hold
_HEARS_ALL = (0.0, 1.0, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """A calibrated network of receivers, as `calibrate` returns it. It cannot be changed.

    In the mean over bins, receiver n reads ``noise_floor[n] + power * sensor_gains[n] *
    shadowing_n(x) / distance**eta`` from a transmitter at x, where the survey's power is 1.

    Attributes
    ----------
    sensors : ndarray of shape (N, d)
    eta : float
        The path-loss exponent.
    sensor_gains : ndarray of shape (N,)
        Linear power that the survey's transmitter would give at unit distance.
    noise_floor, floor_errors : ndarray of shape (N,)
        Linear power in a bin without the transmitter, and its scatter. For a receiver that never
        came near its floor, the floor is only known to be low.
    reliability : ndarray of shape (N,)
        From 0 to 1: the share of the variance of a receiver's signal, in dB, that is predicted at
        held-out places. `locate` ignores a receiver at 0. One that the survey never heard, or
        that does not follow distance, has 0, the median gain and no shadowing field; its floor is
        its median reading, or the others' median floor if it has none.
    variances, field_variances : ndarray of shape (N,)
        Variance of the natural logarithm of a gain about its prediction near the surveyed
        places, and what is added to it far from them.
    anchors, field_weights : ndarray of shape (K, d), (N, K)
        The log shadowing at x is ``field_weights @ exp(-|x - anchors| / shadowing_range)``.
    shadowing_range, min_distance : float
        In the unit of the coordinates. Distances are clipped at the second.
    n_bins : int
        The number of bins, F, in the survey.
    detection : ndarray of shape (N, 3)
        Each receiver's ``(sensitivity, width, loss)``. Where its signal is expected to be s, it
        has a reading with a chance of about ``(1 - loss) * expit(ln(s / sensitivity) / width)``.
        The sensitivity is linear power. It is 0, the default, if gaps say nothing of the signal.
    correlations : ndarray of shape (N, N)
        Between the receivers' log gains about their predictions. By default there is none.
    """

    sensors: Array
    eta: float
    sensor_gains: Array
    noise_floor: Array
    floor_errors: Array
    reliability: Array
    variances: Array
    field_variances: Array
    anchors: Array
    field_weights: Array
    shadowing_range: float
    min_distance: float
    n_bins: int
    detection: Array = None  # type: ignore[assignment]
    correlations: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.detection is None:
            object.__setattr__(self, "detection", np.tile(_HEARS_ALL, (len(self.sensors), 1)))
        if self.correlations is None:
            object.__setattr__(self, "correlations", np.eye(len(self.sensors)))
        for field in fields(self):
            value = np.array(getattr(self, field.name))
            value.flags.writeable = False
            object.__setattr__(self, field.name, value if value.ndim else value.item())

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that the copy's arrays are read-only too.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        usable = np.count_nonzero(self.reliability)
        return f"<Channel: eta {self.eta:.2f}, {usable} of {len(self.sensors)} receivers usable>"

    def gain_matrix(self, grid: ArrayLike) -> Array:
        """Return the gains from each grid point to each receiver, to pass as ``gamma_m``.

        Parameters
        ----------
        grid : array-like of shape (P, d)

        Returns
        -------
        ndarray of shape (N, P)
            Positive linear gains: path loss, the receiver's gain and its kriged shadowing. Rows
            whose `reliability` is 0 say nothing; set those receivers' readings to NaN.
        """
        points = _check_places(grid, "grid", self.sensors)
        gain_map = self._gain_map(np.ones(len(self.sensors), dtype=bool))
        blocks = np.array_split(points, -(-len(points) // _GRID_BLOCK))
        return np.exp(np.hstack([gain_map.at(block)[0] for block in blocks]))

    @overload
    def locate(
        self,
        Y: ArrayLike,
        *,
        return_covariance: Literal[False] = ...,
        correct_drift: bool = ...,
        n_transmitters: int = ...,
    ) -> Array: ...

    @overload
    def locate(
        self,
        Y: ArrayLike,
        *,
        return_covariance: Literal[True],
        correct_drift: bool = ...,
        n_transmitters: int = ...,
    ) -> tuple[Array, Array]: ...

    def locate(
        self,
        Y: ArrayLike,
        *,
        return_covariance: bool = False,
        correct_drift: bool = True,
        n_transmitters: int = 1,
    ) -> Array | tuple[Array, Array]:
        """Locate one transmitter, or several, of unknown and varying power, in each slot.

        Parameters
        ----------
        Y : array-like of shape (N, F, T), or (N, F) for one slot
            Linear power in the survey's unit and bins; NaN is a missing reading.
        return_covariance : bool, default=False
            Whether to return each position's covariance too.
        correct_drift : bool, default=True
            Whether to learn from `Y` what has changed since the survey: the receivers' floors,
            gains and outages, the transmitter's power, and how closely it keeps to the surveyed
            ground. That takes a transmitter seen at three or more places. A slot's position then
            depends on the other slots. Several transmitters are fitted together for it.
        n_transmitters : int, default=1
            How many are on together in every slot, K. Their linear powers add. Several need at
            least ``K * (d + 1)`` reliable receivers.

        Returns
        -------
        positions : ndarray of shape (T, d), or (T, K, d) if K > 1
            The points of least expected miss: the posteriors' spatial medians. NaN where no
            reliable receiver has a reading above its floor. In each slot the transmitter that
            sends the most power is first, so a column need not follow one transmitter.
        covariances : ndarray of shape (T, d, d), or (T, K, d, d) if K > 1
            Only with `return_covariance`: the posterior's second moment about the position, and
            NaN where that is. A transmitter that the others drown gets a wide one.

        Notes
        -----
        Before any slot is seen, floors and gains are the survey's. The power is the survey's within
        2 dB with a chance of 30%, and otherwise unknown. The transmitter is on the surveyed ground
        (50%), beside it (30%) or anywhere (20%). A gap is a sign of a weak signal at a receiver
        with a sensitivity, and says nothing at others. These priors serve a single slot, a standing
        transmitter, and ``correct_drift=False``; otherwise they are learnt from up to ``120 / K``
        slots. The slots' order is not used.

        Several transmitters have the posterior of one with a sum of terms, and share one law of
        power and one of ground. It is summed by annealed sampling with fixed draws, so the answer
        repeats. A receiver keeps its surveyed floor and gain unless the transmitters that it hears
        best are seen at three or more places; vague positions count as one place.
        """
        tensor = check_tensor(Y)
        if tensor.shape[:2] != (len(self.sensors), self.n_bins):
            raise ValueError(
                f"Y has shape {np.shape(Y)}, but the survey had {len(self.sensors)} sensors and "
                f"{self.n_bins} bins. It should be ({len(self.sensors)}, {self.n_bins}, n_slots); "
                "for one bin as (n_sensors, n_slots), pass Y[:, None, :]."
            )
        used = self.reliability > 0
        _check_count(n_transmitters, *self.sensors[used].shape)
        power, gain_map = _band_power(tensor)[used], self._gain_map(used)
        tracker = (
            JointTracker(gain_map, n_transmitters) if n_transmitters > 1 else Tracker(gain_map)
        )
        conditions = self._conditions(used)
        if correct_drift:
            conditions = drift.correct_drift(tracker, power, conditions)
        positions, covariances = tracker.track(power, conditions)
        return (positions, covariances) if return_covariance else positions

    def _conditions(self, used: Mask) -> Conditions:
        receivers = Receivers(
            self.noise_floor[used],
            self.floor_errors[used],
            self.variances[used],
            self.field_variances[used],
            np.zeros(used.sum()),
            self.correlations[np.ix_(used, used)],
        )
        sensitivities, widths, losses = self.detection[used].T
        with np.errstate(divide="ignore"):
            hearing = Detection(np.log(sensitivities), widths, losses)
        return Conditions(receivers, hearing, default_prior())

    def _gain_map(self, used: Mask) -> SurveyedGains:
        return SurveyedGains(
            self.sensors[used],
            self.eta,
            self.min_distance,
            np.log(self.sensor_gains[used]),
            self.anchors,
            self.field_weights[used],
            self.shadowing_range,
        )


def calibrate(Y: ArrayLike, sensors: ArrayLike, transmitters: ArrayLike) -> Channel:
    """Learn path loss and each receiver's gain, floor and shadowing from a survey.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power while one transmitter of steady power visits at least ten places. NaN is a
        missing reading. Bins are averaged, so pass those that the transmitter occupies.
    sensors : array-like of shape (N, d)
        The receivers' positions, with d = 2 or 3.
    transmitters : array-like of shape (T, d)
        The transmitter's position in each slot, in the same unit.

    Returns
    -------
    Channel

    Notes
    -----
    The exponent and the gains come from a regression in dB, with readings near the floor as upper
    bounds. A floor is the knee of power against distance, and at most the 3% quantile of that
    receiver's readings. Shadowing is kriged from up to 600 places, with its range and nugget by
    marginal likelihood. Leaving out one place at a time gives each receiver's reliability, its
    weight, and how receivers err together, as on one mast. One with fewer than ten readings, or
    whose power does not rise as the transmitter nears, has reliability 0. A sensitivity is 0 unless
    the gaps clearly follow the predicted level.

    Time and memory grow no faster than the survey's length.

    Examples
    --------
    >>> import numpy as np
    >>> from sktensorcart import calibrate, path_loss_gains
    >>> sensors, route = np.split(np.random.default_rng(0).uniform(0, 1000, (112, 2)), [12])
    >>> Y = path_loss_gains(sensors, route, eta=3.0)[:, None, :]
    >>> channel = calibrate(Y, sensors, route)
    >>> round(channel.eta, 1), channel.locate(Y[:, :, :5]).shape
    (3.0, (5, 2))
    """
    Y = real_array(Y, "Y")
    tensor = check_tensor(Y)
    sites = check_sensors(sensors, tensor.shape, None)
    check_network(tensor.shape, None, sites)
    places = _check_places(transmitters, "transmitters", sites)
    _check_survey(Y.shape, places)
    power = _band_power(tensor)
    min_distance = _MIN_DISTANCE * float(np.ptp(places, axis=0).max())
    closeness = log_closeness(sites, places, min_distance)
    used = np.array([survey.follows_distance(*pair) for pair in zip(power, closeness, strict=True)])
    _check_usable(used)
    fit = survey.fit_survey(power[used], sites[used], places, min_distance)
    _check_usable(fit.reliability > 0)

    def for_all(values: Array, default: Any) -> Array:
        full = np.full((len(used), *values.shape[1:]), default, dtype=float)
        full[used] = values
        return full

    thresholds, widths, losses = fit.hearing
    correlations = np.eye(len(used))
    correlations[np.ix_(used, used)] = fit.correlations
    typical = np.ma.median(np.ma.masked_invalid(power), axis=1).filled(np.median(fit.floors))
    return Channel(
        sensors=sites,
        eta=fit.eta,
        sensor_gains=np.exp(for_all(fit.log_gains, np.median(fit.log_gains))),
        noise_floor=for_all(fit.floors, typical.clip(min=0.0)),
        floor_errors=for_all(fit.floor_errors, np.median(fit.floor_errors)),
        reliability=for_all(fit.reliability, 0.0),
        variances=for_all(fit.variances, fit.variances.max()),
        field_variances=for_all(fit.field_variances, 0.0),
        anchors=fit.fields.anchors,
        field_weights=for_all(fit.fields.weights, 0.0),
        shadowing_range=fit.fields.range,
        min_distance=min_distance,
        n_bins=tensor.shape[1],
        detection=for_all(np.column_stack([np.exp(thresholds), widths, losses]), _HEARS_ALL),
        correlations=correlations,
    )


def _check_places(value: ArrayLike, name: str, sensors: Array) -> Array:
    places = check_coordinates(value, name)
    if places.shape[1] != sensors.shape[1]:
        raise ValueError(
            f"{name} has {places.shape[1]} coordinates but sensors has {sensors.shape[1]}. Give "
            "both in the same space."
        )
    return places


def _check_count(n_transmitters: int, n_receivers: int, n_dims: int) -> None:
    check_integer(n_transmitters, "n_transmitters", 1)
    if n_transmitters > (most := max(n_receivers // (n_dims + 1), 1)):
        raise ValueError(
            f"n_transmitters is {n_transmitters}, but each has {n_dims + 1} unknowns, its place "
            f"and power, and only {n_receivers} receivers are reliable. Ask for at most {most}, or "
            "calibrate more receivers."
        )


def _check_survey(shape: tuple[int, ...], places: Array) -> None:
    if len(shape) == 2:
        raise ValueError(
            f"Y has shape {shape}, which is one slot, but a survey is (n_sensors, n_bins, "
            "n_slots). For one bin as (n_sensors, n_slots), pass Y[:, None, :]."
        )
    if shape[2] != len(places):
        raise ValueError(
            f"transmitters has {len(places)} rows but Y, of shape {shape}, has {shape[2]} slots. "
            "Give one position for each slot, with time as Y's last axis."
        )
    if (n_places := len(np.unique(places, axis=0))) < survey.MIN_READINGS:
        raise ValueError(
            f"transmitters has {n_places} distinct places, but a survey needs at least "
            f"{survey.MIN_READINGS}. Move the transmitter over the whole area."
        )


def _check_usable(usable: Mask) -> None:
    if usable.sum() < _MIN_RECEIVERS:
        raise ValueError(
            f"Y follows the distance to the transmitter at {usable.sum()} receivers, but at least "
            f"{_MIN_RECEIVERS} are needed, each with {survey.MIN_READINGS} readings or more. Check "
            "that sensors and transmitters are in Y's order and share one frame, or survey more."
        )


def _band_power(Y: Any) -> Array:
    """Average the bins, ``(N, T)``, scaling up for the share of the spectrum lost in gaps."""
    n_sensors, n_bins, _ = Y.shape

    def average(block: Array, _: slice) -> Array:
        readings = np.ma.array(block, mask=find_gaps(block)).reshape(n_sensors, n_bins, -1)
        base = readings.min(axis=1, keepdims=True)
        excess = readings - base
        spectrum = (excess / excess.max(axis=1, keepdims=True)).mean(axis=(0, 2)).filled(0.0)
        spectrum += 1e-9
        coverage = spectrum @ ~np.ma.getmaskarray(readings) / spectrum.sum()
        coverage[coverage < _LEAST_COVERAGE] = np.nan
        return base[:, 0].filled(np.nan) + excess.sum(axis=1).filled(0.0) / (n_bins * coverage)

    return np.hstack(list(map_blocks(Y, average)))
