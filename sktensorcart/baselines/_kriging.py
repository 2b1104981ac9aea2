"""Ordinary kriging of each bin and slot in dB."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sktensorcart.baselines._checks import check_places, decibels, whole_tensor
from sktensorcart.estimators.parameters import check_number
from sktensorcart.propagation.kriging import Kriging

# The variograms that a slice chooses from. Lengths are shares of the sensors' widest spacing.
_LENGTHS = np.geomspace(0.05, 3.2, 7)
_NUGGETS = (0.001, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.99)
_MIN_NUGGET = 1e-10  # keeps sensors that share a position solvable
_BLOCK = 2**16  # entries worked on at once
_MOST_SENSORS = 400  # that are solved as one system; more are kriged in neighbourhoods
_SHORT_LENGTHS = np.geomspace(0.05 / 16, 0.05 / 2, 4)  # which only that many sensors resolve
_PER_HUB = 32  # sensors for each neighbourhood, so that neighbourhoods overlap widely
_NEAR, _FAR = 192, 48  # sensors in one: the nearest, and some from all over to fix the mean
_TUNING_HUBS = 4


def krige_slices(
    Y: ArrayLike,
    sensors: ArrayLike,
    points: ArrayLike,
    *,
    variogram: tuple[float, float] | None = None,
    min_power: float | None = None,
) -> np.ndarray:
    """Interpolate each bin and slot by ordinary kriging of its values in dB.

    The variogram is ``sill * (1 - (1 - nugget) * exp(-distance / length))``. Each slice gets its
    own, by restricted maximum likelihood over a grid of lengths and nuggets. The nugget counts
    as measurement noise, so the map is continuous at the sensors.

    Beyond 400 sensors, each point is kriged from about 240 of them, most of them the nearest.
    Time and memory then grow in proportion to the numbers of sensors and points.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power; NaN is a missing reading. Slices that miss the same sensors are solved
        together, so scattered gaps cost more time than dead sensors do.
    sensors : array-like of shape (N, d)
        The sensors' coordinates.
    points : array-like of shape (M, d)
        Where to predict, in the same unit of length.
    variogram : (float, float), optional
        A ``(length, nugget)`` for all slices, in place of the fit. The length is in the unit of
        the coordinates; the nugget is a share of the sill, from 0 to 1.
    min_power : float, optional
        Readings are raised to this, so that they have a value in dB. By default it is the RMS
        of the negative readings, which measures additive noise, or if there are none, the
        smallest positive reading.

    Returns
    -------
    ndarray of shape (M, F, T)
        Linear power, the noise floor included; NaN in a slice with no reading.
    """
    tensor = whole_tensor(Y)
    known, wanted = check_places(sensors, points, len(tensor))
    candidates = _candidates(variogram, known)
    levels = decibels(tensor, min_power).reshape(len(tensor), -1)
    predicted = np.full((len(wanted), levels.shape[1]), np.nan)
    patterns, groups = np.unique(~np.isnan(levels), axis=1, return_inverse=True)
    for group, seen in enumerate(patterns.T):
        if seen.any():
            members = groups.ravel() == group
            predicted[:, members] = _krige(
                levels[np.ix_(seen, members)], known[seen], wanted, candidates
            )
    return 10 ** (predicted.reshape(len(wanted), *tensor.shape[1:]) / 10)


def _candidates(variogram: tuple[float, float] | None, sensors: np.ndarray) -> np.ndarray:
    """Return rows of (length, nugget)."""
    if variogram is None:
        if len(sensors) <= _MOST_SENSORS:
            lengths = _LENGTHS * (cdist(sensors, sensors).max() or 1.0)
        else:
            span = np.linalg.norm(np.ptp(sensors, axis=0)) or 1.0
            lengths = np.concatenate([_SHORT_LENGTHS, _LENGTHS]) * span
        return np.array([(length, nugget) for length in lengths for nugget in _NUGGETS])
    if np.shape(variogram) != (2,) or not 0 <= variogram[1] <= 1:
        raise ValueError(
            f"variogram should be (length, nugget) with a nugget from 0 to 1, got {variogram!r}."
        )
    check_number(variogram[0], "variogram's length", zero=False)
    return np.array([(variogram[0], max(variogram[1], _MIN_NUGGET))])


def _krige(
    levels: np.ndarray, sensors: np.ndarray, points: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Predict complete slices, (N, S) to (M, S), each under its likeliest variogram."""
    offsets = levels.mean(axis=0)
    levels = levels - offsets
    neighbourhoods = _neighbourhoods(sensors, points)
    tuning = neighbourhoods[:: -(-len(neighbourhoods) // _TUNING_HUBS)]
    deviances = np.sum(
        [_deviances(levels[near], sensors[near], candidates) for near, _ in tuning], axis=0
    )
    # Two sensors fit every variogram equally well; rounding should not choose among them.
    choices = np.argmax(deviances <= deviances.min(axis=0) + 1e-8, axis=0)
    predicted = np.empty((len(points), levels.shape[1]))
    for near, served in neighbourhoods:
        if not served.size:
            continue
        between, towards = cdist(sensors[near], sensors[near]), cdist(points[served], sensors[near])
        for choice in np.unique(choices):
            (length, nugget), chosen = candidates[choice], choices == choice
            kriging = Kriging(_correlations(between, length, nugget))
            weights = kriging.predictor((1 - nugget) * np.exp(-towards / length))[0]
            predicted[np.ix_(served, chosen)] = weights @ levels[np.ix_(near, chosen)]
    return predicted + offsets


def _neighbourhoods(sensors: np.ndarray, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return pairs of indices: some sensors, and the points that are kriged from them."""
    if len(sensors) <= _MOST_SENSORS:
        return [(np.arange(len(sensors)), np.arange(len(points)))]
    tree = KDTree(sensors)
    # The tree's order keeps near sensors together, so a stride through it spreads out evenly.
    hubs, far = sensors[tree.indices[::_PER_HUB]], tree.indices[:: len(sensors) // _FAR]
    labels = KDTree(hubs).query(points)[1]
    served = np.split(np.argsort(labels), np.cumsum(np.bincount(labels, minlength=len(hubs)))[:-1])
    nearest = (np.union1d(near, far) for near in tree.query(hubs, _NEAR)[1])
    return list(zip(nearest, served, strict=True))


def _correlations(between: np.ndarray, length: np.ndarray, nugget: np.ndarray) -> np.ndarray:
    return (1 - nugget) * np.exp(-between / length) + nugget * np.eye(len(between))


def _deviances(levels: np.ndarray, sensors: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Score each candidate variogram on each slice."""
    kriging = Kriging(_correlations(cdist(sensors, sensors), *candidates.T[:, :, None, None]))
    step = max(_BLOCK // (len(candidates) * len(levels)), 1)
    blocks = np.split(levels, range(step, levels.shape[1], step), axis=1)
    return np.hstack([kriging.deviance(block) for block in blocks])
