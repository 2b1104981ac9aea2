"""Fit a path-loss law to gains that follow none: ray-traced or surveyed ones."""

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.propagation.geometry.frame import (
    TINY,
    TRIAL_ETAS,
    GainSample,
    Law,
    log_distance_gradients,
    log_distances_to,
    moved_by,
)

_FALLBACK_ETA = 2.0


def approximate_law(
    sample: GainSample, eta: float | None, known: Array | None, clip: float
) -> tuple[Law, float]:
    """Fit the log gains with an offset a row. Return the law and the share that it explains."""
    clip = max(clip, 1e-6)
    target = _centred(sample, sample.log_gains)
    n_unknowns = 1 + (known is None) * (sample.points.shape[2] + sample.flat)
    n_spare = np.maximum(sample.used.sum(axis=1) - n_unknowns, 0).sum() - (eta is None)
    informative = n_spare > 0 and np.abs(target).max() > 1e-9
    positions = _near_peaks(sample) if known is None else known
    if informative and known is None:
        positions = _descend(sample, target, positions, eta, clip)

    log_distances = log_distances_to(sample, positions, clip)
    shape = _centred(sample, log_distances)
    if eta is None:
        eta = _best_eta(target, shape) if informative else _FALLBACK_ETA
    offsets = _row_means(sample, sample.log_gains + eta * log_distances)[sample.used.any(axis=1)]
    law = Law(positions, eta, float(np.median(offsets)) if offsets.size else 0.0)
    if not informative:
        return law, 0.0
    return law, max(0.0, float(1 - np.sum((target + eta * shape) ** 2) / np.sum(target**2)))


def _row_means(sample: GainSample, values: Array) -> Array:
    counts = np.maximum(sample.used.sum(axis=1, keepdims=True), 1)
    return np.sum(values * sample.used, axis=-1, keepdims=True) / counts


def _centred(sample: GainSample, values: Array) -> Array:
    return (values - _row_means(sample, values)) * sample.used


def _best_eta(target: Array, shape: Array) -> float:
    slope = -np.vdot(target, shape) / (np.vdot(shape, shape) + TINY)
    return float(np.clip(slope, TRIAL_ETAS[0], TRIAL_ETAS[-1]))


def _near_peaks(sample: GainSample) -> Array:
    """Start each sensor among its strongest grid points, off the pole that each of them is."""
    log_gains = np.where(sample.used, sample.log_gains, -1e4)
    strongest = np.argsort(-log_gains, axis=1, kind="stable")[:, :4]
    levels = np.take_along_axis(log_gains, strongest, axis=1)
    points = np.take_along_axis(sample.points, strongest[..., None], axis=1)
    weights = np.exp((levels - levels[:, :1]) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    within = np.einsum("nm,nmk->nk", weights, points)
    spread = np.einsum("nm,nmk->n", weights, (points - within[:, None]) ** 2)
    return np.column_stack([within, spread * sample.flat])


def _descend(
    sample: GainSample, target: Array, start: Array, eta: float | None, clip: float
) -> Array:
    """Alternate between the exponent and a damped Gauss-Newton step for each sensor."""
    positions = start
    shape = _centred(sample, log_distances_to(sample, positions, clip))
    reach = np.full(len(start), 0.25)
    for _ in range(12):
        slope = _best_eta(target, shape) if eta is None else eta
        residuals = target + slope * shape
        gradients = log_distance_gradients(sample, positions, clip).transpose(2, 0, 1)
        design = -slope * _centred(sample, gradients).transpose(1, 2, 0)
        transposed = design.swapaxes(1, 2)
        gram = transposed @ design
        gram += 1e-9 * (1 + gram.max(axis=(1, 2), keepdims=True)) * np.eye(start.shape[1])
        step = np.linalg.solve(gram, transposed @ residuals[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1) + TINY
        proposal = moved_by(positions, step * np.minimum(reach / length, 1.0)[:, None])
        proposed = _centred(sample, log_distances_to(sample, proposal, clip))
        better = np.sum((target + slope * proposed) ** 2, axis=1) < np.sum(residuals**2, axis=1)
        # Far from the grid only a direction can be told, and a sensor would drift without end.
        better &= np.linalg.norm(proposal - start, axis=1) < 2.0
        positions = np.where(better[:, None], proposal, positions)
        shape = np.where(better[:, None], proposed, shape)
        reach = np.where(better, reach, np.minimum(reach, length) / 3)
    return positions
