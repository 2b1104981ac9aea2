"""Thin-plate splines in dB: of each slice, or of the parts of a non-negative factorisation."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import RBFInterpolator
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from sktensorcart.baselines._checks import check_complete, check_places, decibels, whole_tensor
from sktensorcart.estimators.parameters import check_integer, check_number

_FAINTEST = 0.01  # of the largest share; the factorisation leaves zeros, which have no value in dB


def spline_slices(
    Y: ArrayLike,
    sensors: ArrayLike,
    points: ArrayLike,
    *,
    smoothing: float = 0.0,
    min_power: float | None = None,
) -> np.ndarray:
    """Interpolate each bin and slot by a thin-plate spline of its values in dB.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power; NaN is a missing reading. Readings at one place are averaged in dB.
    sensors : array-like of shape (N, d)
    points : array-like of shape (M, d)
        Where to predict, in the same unit of length.
    smoothing : float, default=0.0
        Weight on the bending, with lengths in the sensors' extent. 0 passes through the readings.
    min_power : float, optional
        As in `krige_slices`.

    Returns
    -------
    ndarray of shape (M, F, T)
        Linear power, the noise floor included; NaN in a slice whose places do not span the space.
    """
    tensor = whole_tensor(Y)
    known, wanted = check_places(sensors, points, len(tensor))
    check_number(smoothing, "smoothing", zero=True)
    levels = decibels(tensor, min_power).reshape(len(tensor), -1)
    predicted = np.full((len(wanted), levels.shape[1]), np.nan)
    patterns, groups = np.unique(~np.isnan(levels), axis=1, return_inverse=True)
    for group, seen in enumerate(patterns.T):
        if seen.any():
            members = groups.ravel() == group
            values = levels[np.ix_(seen, members)]
            predicted[:, members] = _spline(values, known[seen], wanted, smoothing)
    return 10 ** (predicted.reshape(len(wanted), *tensor.shape[1:]) / 10)


def nmf_splines(
    Y: ArrayLike, sensors: ArrayLike, points: ArrayLike, rank: int, *, smoothing: float = 0.0
) -> np.ndarray:
    """Factorise the readings into `rank` non-negative parts, and spline each part's gains in dB.

    Each sensor's readings are scaled to a mean of 1 first, or the loudest would take all the parts.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power, with no gaps. Negative readings count as 0.
    sensors, points, smoothing
        As in `spline_slices`.
    rank : int
        The number of emitters.

    Returns
    -------
    ndarray of shape (M, F, T)
        Linear power, the noise floor included.
    """
    tensor = whole_tensor(Y)
    check_complete(tensor, "nmf_splines")
    known, wanted = check_places(sensors, points, len(tensor))
    check_integer(rank, "rank", 1)
    check_number(smoothing, "smoothing", zero=True)
    rows = tensor.reshape(len(tensor), -1).clip(min=0.0)
    if rank > min(rows.shape) or not rows.any(axis=1).all():
        raise ValueError(
            f"nmf_splines needs a positive reading at every sensor, and a rank of at most "
            f"{min(rows.shape)} for Y of shape {tensor.shape}; got {rank}."
        )
    means = rows.mean(axis=1, keepdims=True)
    factorisation = NMF(rank, init="nndsvda", max_iter=1000, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        shares = factorisation.fit_transform(rows / means)
    levels = 10 * np.log10(means * np.maximum(shares, _FAINTEST * shares.max()))
    gains = 10 ** (_spline(levels, known, wanted, smoothing) / 10)
    return np.reshape(gains @ factorisation.components_, (len(wanted), *tensor.shape[1:]))


def _spline(
    levels: np.ndarray, sensors: np.ndarray, points: np.ndarray, smoothing: float
) -> np.ndarray:
    places, owners, counts = np.unique(sensors, axis=0, return_inverse=True, return_counts=True)
    means = np.zeros((len(places), levels.shape[1]))
    np.add.at(means, owners.ravel(), levels / counts[owners.ravel(), None])
    # An axis on which all sensors are alike, such as one height, says nothing.
    sides, origin = np.ptp(places, axis=0), places.mean(axis=0)
    places, points = (((x - origin) / (sides.max() or 1.0))[:, sides > 0] for x in (places, points))
    if not places.size or np.linalg.matrix_rank(places, 1e-9) < places.shape[1]:
        return np.full((len(points), levels.shape[1]), np.nan)
    return np.asarray(RBFInterpolator(places, means, smoothing=smoothing)(points))
