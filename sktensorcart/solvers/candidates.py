"""Look in a residual for the next source."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.components import column_peaks, khatri_rao

_STEPS = 4


class Candidate(NamedTuple):
    """A non-negative rank-one term and the chi-square that it removes from the residual."""

    gains: Array
    spectrum: Array
    activity: Array
    evidence: float


def best_candidate(residual: Array, weights: Array, ripple_gain: Array | None) -> Candidate:
    """Fit one source to `residual`, ``(N, F, K)``, from a few starts, and keep the best.

    `ripple_gain` discounts what the floor's ripple could explain as well.
    """
    n_sensors, n_bins, n_groups = residual.shape
    flat_weights = weights.reshape(-1, n_groups)
    pull = weights * residual
    spectra, activity = _starts(residual, pull, weights)
    pull = pull.reshape(-1, n_groups)
    shape = (n_sensors, n_bins, -1)
    for _ in range(_STEPS):
        along = (pull @ activity).reshape(shape)
        norm = (flat_weights @ np.square(activity)).reshape(shape)
        if ripple_gain is not None:
            norm -= ripple_gain[:, :, None] * np.square(flat_weights @ activity).reshape(shape)
        gains = _positive_ratio(
            np.einsum("nfs,fs->ns", along, spectra), np.einsum("nfs,fs->ns", norm, spectra**2)
        )
        matched = np.einsum("nfs,ns->fs", along, gains)
        spectra = _positive_ratio(matched, np.einsum("nfs,ns->fs", norm, gains**2))
        evidence = (spectra * matched).sum(axis=0)
        signatures = khatri_rao(gains, spectra)
        activity = _positive_ratio(pull.T @ signatures, flat_weights.T @ np.square(signatures))
    best = evidence.argmax()
    return Candidate(gains[:, best], spectra[:, best], activity[:, best], float(evidence[best]))


def _starts(residual: Array, pull: Array, weights: Array) -> tuple[Array, Array]:
    """Start from the strongest fibres: along time, along frequency, steady, and over a band."""
    energy = pull * np.maximum(residual, 0.0)
    over_time = energy.sum(axis=2)
    n_sensors, n_bins, n_groups = residual.shape
    spectra, activity = np.zeros((n_bins, 4)), np.zeros((n_groups, 4))

    sensor, bin_ = np.unravel_index(over_time.argmax(), over_time.shape)
    spectra[bin_, 0], activity[:, 0] = 1.0, residual[sensor, bin_] * (weights[sensor, bin_] > 0)

    sensor, group = np.unravel_index(energy.sum(axis=1).argmax(), (n_sensors, n_groups))
    spectra[:, 1], activity[group, 1] = residual[sensor, :, group], 1.0

    steady = pull.sum(axis=2) / np.sqrt(np.maximum(weights.sum(axis=2), np.finfo(float).tiny))
    steady = np.maximum(steady, 0.0)
    spectra[np.square(steady).sum(axis=0).argmax(), 2], activity[:, 2] = 1.0, 1.0

    # A faint source shows only when neighbouring bins are added up.
    width = max(n_bins // 10, 1)
    running = np.cumsum(np.pad(steady, ((0, 0), (1, 0))), axis=1)
    bands = running[:, width:] - running[:, :-width]
    start = (bands**4).sum(axis=0).argmax()
    spectra[start : start + width, 3], activity[:, 3] = 1.0, 1.0

    spectra, activity = np.maximum(spectra, 0.0), np.maximum(activity, 0.0)
    return spectra / column_peaks(spectra), activity / column_peaks(activity)


def _positive_ratio(numerator: Array, denominator: Array) -> Array:
    return np.maximum(numerator, 0.0) / np.where(denominator > 0, denominator, np.inf)
