"""Errors of estimated sources, tensors and maps against the truth."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array

__all__ = [
    "grid_hit_rate",
    "map_error_db",
    "match_sources",
    "nmse",
    "position_errors",
    "relative_error",
    "slot_errors",
]


def match_sources(
    true: ArrayLike, estimated: ArrayLike
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pair true and estimated sources one to one, with the least total distance.

    Parameters
    ----------
    true : array-like of shape (n_true, d)
        Positions.
    estimated : array-like of shape (n_estimated, d)
        Positions in the same unit, in any order and number.

    Returns
    -------
    true_rows, estimated_rows : ndarray of shape (min(n_true, n_estimated),)
        ``true[true_rows[i]]`` is paired with ``estimated[estimated_rows[i]]``; ``true_rows`` rises.
    """
    true_rows, estimated_rows = linear_sum_assignment(_distances(true, estimated))
    return true_rows, estimated_rows


def position_errors(true: ArrayLike, estimated: ArrayLike) -> Array:
    """Measure the distance from each true source to the estimate that is paired with it.

    Parameters
    ----------
    true, estimated : array-like of shapes (n_true, d) and (n_estimated, d)
        Positions, paired as by `match_sources`.

    Returns
    -------
    ndarray of shape (n_true,)
        In the unit of the positions; ``inf`` for a source that is left without an estimate.

    Examples
    --------
    >>> position_errors([[0, 0], [50, 0]], [[53, 4]]).tolist()
    [inf, 5.0]
    """
    distances = _distances(true, estimated)
    rows, columns = linear_sum_assignment(distances)
    errors = np.full(len(distances), np.inf)
    errors[rows] = distances[rows, columns]
    return errors


def grid_hit_rate(true_indices: ArrayLike, estimated_indices: ArrayLike) -> float:
    """Measure the share of true sources that have an estimate on their own grid point.

    Parameters
    ----------
    true_indices, estimated_indices : array-like of int, of shapes (n_true,) and (n_estimated,)
        Grid points, in any order. Each estimate counts for one source at most.

    Returns
    -------
    float
        From 0 to 1.
    """
    true = _indices(true_indices, "true_indices")
    estimated = _indices(estimated_indices, "estimated_indices")
    if true.size == 0:
        raise ValueError("true_indices is empty. A hit rate needs at least one true source.")
    points, counts = np.unique(true, return_counts=True)
    hits = np.minimum(counts, np.sum(points[:, None] == estimated, axis=1))
    return float(hits.sum() / true.size)


def relative_error(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Compute ``norm(estimate - truth) / norm(truth)`` over all entries.

    Parameters
    ----------
    truth, estimate : array-like
        Of one shape and unit.

    Returns
    -------
    float
        If ``truth`` is zero: 0 for a zero estimate and ``inf`` for any other.
    """
    truth, estimate = _pair(truth, estimate)
    return float(_column_errors(truth.reshape(-1, 1), estimate.reshape(-1, 1))[0])


def nmse(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Compute the normalised mean squared error: the square of `relative_error`.

    On linear power it is the figure that papers on radio maps quote. The few places beside a
    source decide it, where `map_error_db` weighs all places alike.

    Parameters
    ----------
    truth, estimate : array-like
        Of one shape and unit.

    Returns
    -------
    float
        1 for an estimate of zero.

    Examples
    --------
    >>> nmse([2.0, 0.0], [1.0, 0.0])
    0.25
    """
    return relative_error(truth, estimate) ** 2


def slot_errors(truth: ArrayLike, estimate: ArrayLike) -> Array:
    """Compute `relative_error` for each time slot.

    Parameters
    ----------
    truth, estimate : array-like of shape (..., n_slots)
        Of one shape and unit.

    Returns
    -------
    ndarray of shape (n_slots,)
        In a slot where ``truth`` is zero: 0 for a zero estimate and ``inf`` for any other.
    """
    truth, estimate = _pair(truth, estimate)
    n_slots = truth.shape[-1]
    return _column_errors(truth.reshape(-1, n_slots), estimate.reshape(-1, n_slots))


def map_error_db(
    truth: ArrayLike, estimate: ArrayLike, floor: ArrayLike, active: ArrayLike | None = None
) -> float:
    """Compute the RMS difference in dB between two power maps, with the floor added to both.

    Parameters
    ----------
    truth, estimate : array-like of shape (n_places, n_bins, n_slots)
        Linear power from the sources, without floor. Negative estimates count as zero.
    floor : float or array-like
        The noise floor, in the same unit. Of an array, the median is used.
    active : array-like of bool of shape (n_bins, n_slots), or None, default=None
        The bins and slots to compare; it may also have the maps' shape. None takes those in which
        ``truth`` has power at any place.

    Returns
    -------
    float
        In dB.
    """
    truth, estimate = _pair(truth, estimate)
    levels = _finite(floor, "floor")
    if levels.size == 0 or levels.min() < 0 or truth.min() < 0:
        raise ValueError(
            "truth and floor should be non-negative linear power, but one is negative or empty. "
            "If they are in dB, convert them with from_db."
        )
    selected = _selection(truth, active)
    level = np.median(levels)
    expected, found = truth[selected] + level, np.maximum(estimate[selected], 0.0) + level
    if not (expected.all() and found.all()):
        raise ValueError("floor is 0 and a map has zeros, which have no dB. Pass a positive floor.")
    return float(10 * np.sqrt(np.mean(np.log10(found / expected) ** 2)))


def _selection(truth: Array, active: ArrayLike | None) -> NDArray[np.bool_]:
    mask = np.asarray((truth > 0).any(axis=0) if active is None else active)
    if mask.dtype != bool or mask.shape not in (truth.shape, truth.shape[1:]):
        raise ValueError(
            f"active should be boolean, of shape {truth.shape[1:]} or {truth.shape}; "
            f"got dtype {mask.dtype} and shape {mask.shape}."
        )
    if not mask.any():
        raise ValueError("No bin is active in any slot. Select the ones to compare with active.")
    return np.broadcast_to(mask, truth.shape)


def _column_errors(truth: Array, estimate: Array) -> Array:
    errors = np.linalg.norm(estimate - truth, axis=0)
    sizes = np.linalg.norm(truth, axis=0)
    return np.divide(errors, sizes, out=np.where(errors > 0, np.inf, 0.0), where=sizes > 0)


def _finite(value: ArrayLike, name: str) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} should hold real numbers; got dtype {array.dtype}.")
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN, masked or infinite entries. Leave them out first.")
    return array.astype(np.float64, copy=False)


def _pair(truth: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array]:
    truth, estimate = _finite(truth, "truth"), _finite(estimate, "estimate")
    if truth.shape != estimate.shape or truth.size == 0:
        raise ValueError(
            f"truth has shape {truth.shape} and estimate has shape {estimate.shape}. "
            "They should be the same, and not empty."
        )
    return np.atleast_1d(truth), np.atleast_1d(estimate)


def _distances(true: ArrayLike, estimated: ArrayLike) -> Array:
    true, estimated = _finite(true, "true"), _finite(estimated, "estimated")
    if true.ndim == 2 and estimated.shape == (0,):
        return np.empty((len(true), 0))
    if true.ndim != 2 or estimated.ndim != 2 or true.shape[1] != estimated.shape[1]:
        raise ValueError(
            f"true has shape {true.shape} and estimated has shape {estimated.shape}. "
            "Both should be (n_sources, d) with the same d."
        )
    return cdist(true, estimated)


def _indices(value: ArrayLike, name: str) -> NDArray[np.intp]:
    array = np.asarray(value)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} should be integer grid indices of shape (n_sources,); got dtype {array.dtype} "
            f"and shape {array.shape}. For coordinates, use position_errors."
        )
    return array.astype(np.intp)
