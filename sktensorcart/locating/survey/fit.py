"""Learn path loss, gains, floors and shadowing fields from a transmitter at known places.

Powers are ``(N, T)``, linear, with NaN gaps. A level is the natural logarithm of a power.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.spatial.distance import cdist
from scipy.special import expit, log_ndtr

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.locating.survey.detection import Detection, fit_hearing
from sktensorcart.propagation.kriging import Kriging, zero_mean_deviance
from sktensorcart.propagation.links import log_closeness
from sktensorcart.propagation.shadowing import DB_PER_LN, Shadowing

MIN_READINGS = 10
FLOOR_QUANTILE = 0.03  # of the readings: the most that a floor can be
_MAX_ANCHORS = 600
_TUNING_SENSORS = 8
_LEAST_VARIANCE = 1e-3
_MOST_CORRELATION = 0.9  # keeps two copies of one receiver solvable
_HEARD = 2.0  # floor errors


class Trend(NamedTuple):
    """Path loss fitted to levels, which are imputed where the floor hid them."""

    eta: float
    log_gains: Array  # (N,)
    residuals: Array  # (N, T)


class ReceiverShadowing(NamedTuple):
    """Each receiver's shadowing at x is ``weights @ exp(-|x - anchors| / range)``."""

    anchors: Array  # (K, d)
    weights: Array  # (N, K)
    range: float
    nugget: float
    held_out: Array  # (N, T), each slot's shadowing as predicted without its own anchor
    labels: Indices  # (T,), each slot's anchor


def follows_distance(power: Array, closeness: Array) -> bool:
    """Tell whether one receiver's readings, ``(T,)``, rise as the transmitter nears."""
    present = power > 0
    levels, closeness = np.log(power[present]), closeness[present]
    if len(levels) < MIN_READINGS or not np.ptp(levels) or not np.ptp(closeness):
        return False
    return bool(np.corrcoef(levels, closeness)[0, 1] > min(3 / np.sqrt(len(levels)), 0.6))


def fit_floor(power: Array, closeness: Array) -> tuple[float, float]:
    """Return one receiver's floor, and the scatter of its readings there."""
    if np.nanquantile(power, 0.01) < 0:  # the floor was subtracted; only its scatter is left
        return 0.0, float(np.sqrt(np.mean(np.square(power[power < 0]))))
    power, closeness = power[power > 0], closeness[power > 0]
    levels = np.log(power)
    level, signal = _fit_knee(levels, closeness - closeness.mean())
    # Shadowing blurs the knee, so the weakest readings bound the floor. Shadowing alone would
    # leave a whole deviation between these two quantiles; less means that they rest on the floor.
    lowest, low = np.quantile(levels, [0.01, 0.1])
    if low - lowest < 0.8 * np.std(levels - np.logaddexp(level, signal)):
        level = max(level, lowest)
    # Too high a floor discards signal, while too low a one is absorbed by the shadowing field.
    floor = float(np.exp(min(level, np.quantile(levels, FLOOR_QUANTILE))))
    return floor, floor * float(np.clip(low - lowest, 0.1, 0.4))


def _fit_knee(levels: Array, closeness: Array) -> tuple[float, Array]:
    """Fit a floor plus a power law; return the floor's level and the signal's in each slot."""
    low = np.quantile(levels, 0.1)

    def slopes(point: Array) -> Array:
        share = expit(point[1] + point[2] * closeness - point[0])
        return np.column_stack([1 - share, share, share * closeness])

    floor, gain, eta = least_squares(
        lambda point: low + np.logaddexp(point[0], point[1] + point[2] * closeness) - levels,
        [-0.5, levels.mean() - low, 3.0],
        slopes,
        bounds=([-7.0, -np.inf, 0.0], [np.inf, np.inf, 10.0]),
    ).x
    return low + floor, low + gain + eta * closeness


def fit_trend(signal: Array, errors: Array, closeness: Array) -> Trend:
    """Regress levels on closeness by EM, counting faint readings as upper bounds."""
    bound = _HEARD * errors[:, None]
    faint, seen = signal < bound, np.log(np.maximum(signal, bound))
    closeness = np.where(np.isnan(signal), np.nan, closeness)
    centred = closeness - np.nanmean(closeness, axis=1, keepdims=True)
    levels, hidden, variances = seen, np.zeros_like(seen), np.ones((len(seen), 1))
    for _ in range(25):
        eta = np.nansum(centred * levels / variances) / np.nansum(centred**2 / variances)
        log_gains = np.nanmean(levels - eta * closeness, axis=1, keepdims=True)
        mean = log_gains + eta * closeness
        variances = np.nanmean((levels - mean) ** 2 + hidden, axis=1, keepdims=True)
        variances += _LEAST_VARIANCE
        spread = np.broadcast_to(np.sqrt(variances), seen.shape)[faint]
        z = (seen - mean)[faint] / spread
        hazard = np.exp(-0.5 * z**2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        levels = seen.copy()
        levels[faint] = mean[faint] - spread * hazard
        hidden[faint] = spread**2 * (1 - hazard * (z + hazard)).clip(0.0, 1.0)
    return Trend(float(eta), log_gains[:, 0], levels - mean)


def group_places(places: Array) -> tuple[Array, Indices]:
    """Gather places around evenly spread anchors; return these and each place's anchor."""
    labels = np.zeros(len(places), dtype=np.intp)
    gaps = np.linalg.norm(places - places[0], axis=1)
    close_enough = 1e-3 * gaps.max()
    for label in range(1, _MAX_ANCHORS):
        if gaps.max() <= close_enough:
            break
        distances = np.linalg.norm(places - places[gaps.argmax()], axis=1)
        labels[distances < gaps] = label
        gaps = np.minimum(gaps, distances)
    sums = np.column_stack([np.bincount(labels, axis) for axis in places.T])
    return sums / np.bincount(labels)[:, None], labels


class _AnchorMeans(NamedTuple):
    """One receiver's mean residual at the anchors where it has readings."""

    visited: Mask
    values: Array
    counts: Array

    def covariance(self, distances: Array, reach: float, nugget: float) -> Array:
        shared = Shadowing(DB_PER_LN, reach, nugget).shared(
            distances[np.ix_(self.visited, self.visited)]
        )
        # Slots at one anchor share part of their fading, so averaging removes only the rest.
        shared[np.diag_indices_from(shared)] += nugget * (1 + 1 / self.counts) / 2
        return shared


def _anchor_means(residuals: Array, labels: Indices) -> _AnchorMeans:
    present = ~np.isnan(residuals)
    counts = np.bincount(labels, present).astype(float)
    sums, visited = np.bincount(labels, np.nan_to_num(residuals)), counts > 0
    return _AnchorMeans(visited, sums[visited] / counts[visited], counts[visited])


def _tune(means: list[_AnchorMeans], distances: Array) -> tuple[float, float]:
    """Return the range and nugget of greatest marginal likelihood, each variance profiled out."""
    extent = distances.max()

    def cost(point: Array) -> float:
        reach, nugget = extent * np.exp(point[0]), expit(point[1])
        return 0.5 * sum(
            zero_mean_deviance(mean.covariance(distances, reach, nugget), mean.values)
            for mean in means
        )

    start = np.array([[-2.5, -1.0], [-3.3, -1.0], [-2.5, 0.0]])
    options = {"initial_simplex": start, "xatol": 0.2, "fatol": 1.0, "maxfev": 40}
    best = minimize(
        cost, start[0], method="Nelder-Mead", bounds=[(-6, 0), (-5, 5)], options=options
    ).x
    return float(extent * np.exp(best[0])), float(expit(best[1]))


def fit_fields(residuals: Array, transmitters: Array, heard: Mask) -> ReceiverShadowing:
    """Krige each receiver's residuals; those that `heard` most set the range and nugget."""
    anchors, labels = group_places(transmitters)
    distances = cdist(anchors, anchors)
    means = [_anchor_means(row, labels) for row in residuals]
    best = np.argsort(-heard.sum(axis=1), kind="stable")[:_TUNING_SENSORS]
    reach, nugget = _tune([means[n] for n in best], distances)
    weights, held_out = np.zeros((2, len(means), len(anchors)))
    for n, mean in enumerate(means):
        kriging = Kriging(mean.covariance(distances, reach, nugget), zero_mean=True)
        values = mean.values[:, None]
        weights[n, mean.visited] = (1 - nugget) * kriging.coefficients(values)[:, 0]
        held_out[n] = np.exp(-distances / reach) @ weights[n]
        held_out[n, mean.visited] = (values - kriging.held_out_misses(values))[:, 0]
    return ReceiverShadowing(anchors, weights, reach, nugget, held_out[:, labels], labels)


def fit_correlations(misses: Array, weights: Array) -> Array:
    """Correlate receivers' misses, ``(N, T)``: those on one mast or behind one wall err together.

    What chance alone would give among the weighted slots is shrunk away.
    """
    scaled = misses * np.sqrt(weights)
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True).clip(min=1e-12)
    correlations = scaled @ scaled.T
    np.fill_diagonal(correlations, 0.0)
    by_chance = len(misses) * (len(misses) - 1) / weights.sum()
    kept = 1 - by_chance / max(np.square(correlations).sum(), by_chance, 1e-12)
    return np.eye(len(misses)) + min(kept, _MOST_CORRELATION) * correlations


class Calibration(NamedTuple):
    """What a survey says of the receivers that follow distance. Arrays are ``(N,)``."""

    eta: float
    log_gains: Array
    floors: Array
    floor_errors: Array
    variances: Array  # of a level about its prediction, near the surveyed places
    field_variances: Array  # what is added to them far from those places
    reliability: Array
    fields: ReceiverShadowing
    hearing: Detection
    correlations: Array  # (N, N), of the levels about their predictions


def fit_survey(
    power: Array, sensors: Array, transmitters: Array, min_distance: float
) -> Calibration:
    """Calibrate receivers that all follow distance."""
    closeness = log_closeness(sensors, transmitters, min_distance)
    floors, errors = np.array([fit_floor(*pair) for pair in zip(power, closeness, strict=True)]).T
    signal = power - floors[:, None]
    heard = signal >= _HEARD * errors[:, None]
    trend = fit_trend(signal, errors, closeness)
    fields = fit_fields(trend.residuals, transmitters, heard)

    def mean_square(values: Array) -> Array:
        return np.where(heard, values**2, 0.0).sum(axis=1) / np.maximum(heard.sum(axis=1), 1)

    misses = trend.residuals - fields.held_out
    variances = np.maximum(mean_square(misses), np.nanmean(misses**2, axis=1)) + _LEAST_VARIANCE
    far = np.maximum(mean_square(trend.residuals) - variances, 0.0)
    levels = trend.eta * closeness + trend.residuals
    reliability = 1 - np.nanmean(misses**2, axis=1) / np.nanvar(levels, axis=1).clip(min=1e-12)
    reliability = np.where(heard.sum(axis=1) >= 3, reliability.clip(0.0, 1.0), 0.0)
    expected = trend.log_gains[:, None] + trend.eta * closeness + fields.held_out
    # Slots at one anchor share their shadowing, and so their gaps: together they count once.
    weights = 1 / np.bincount(fields.labels)[fields.labels]
    hearing = fit_hearing(~np.isnan(power), expected, weights)
    correlations = fit_correlations(np.where(heard, misses, 0.0), weights)
    return Calibration(
        trend.eta,
        trend.log_gains,
        floors,
        errors,
        variances,
        far,
        reliability,
        fields,
        hearing,
        correlations,
    )
