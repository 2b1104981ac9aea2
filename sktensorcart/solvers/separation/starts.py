"""Look in a residual for the next source."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.model import (
    Components,
    column_peaks,
    khatri_rao,
    ratio,
)

_STEPS = 4


class Proposal(NamedTuple):
    """A model with one more component, last, and the chi-square that this should remove."""

    model: Components
    evidence: float


def propose_source(model: Components, residual: Array, weights: Array) -> Proposal:
    """Fit one source to `residual`, ``(N, F, K)``, from a few starts, and keep the best."""
    n_sensors, n_bins, n_groups = residual.shape
    flat_weights = weights.reshape(-1, n_groups)
    pull = weights * residual
    spectra, activity = _starts(residual, pull, weights)
    pull = pull.reshape(-1, n_groups)
    shape = (n_sensors, n_bins, -1)
    for _ in range(_STEPS):
        along = (pull @ activity).reshape(shape)
        norm = (flat_weights @ np.square(activity)).reshape(shape)
        gains = _positive_ratio(
            np.einsum("nfs,fs->ns", along, spectra), np.einsum("nfs,fs->ns", norm, spectra**2)
        )
        matched = np.einsum("nfs,ns->fs", along, gains)
        spectra = _positive_ratio(matched, np.einsum("nfs,ns->fs", norm, gains**2))
        evidence = (spectra * matched).sum(axis=0)
        signatures = khatri_rao(gains, spectra)
        activity = _positive_ratio(pull.T @ signatures, flat_weights.T @ np.square(signatures))
    best = evidence.argmax()
    # Weights that mistrust loud cells would start a link that fades deeply at its fades.
    pattern = np.outer(spectra[:, best], activity[:, best]).ravel()
    core = (weights > 0).reshape(n_sensors, -1) * (pattern > 0.1 * pattern.max())
    means = _positive_ratio((core * residual.reshape(core.shape)).sum(axis=1), core @ pattern)
    return Proposal(model.add(means, spectra[:, best], activity[:, best]), evidence[best])


def propose_split(model: Components, residual: Array, weights: Array, name: str) -> Proposal:
    """Cut a source's "spectra" or "activity" in two, where the sensors disagree most about it.

    Two transmitters that were fitted as one leave a residual of both signs, which no added
    non-negative term matches.
    """
    if not model.rank:
        return Proposal(model, -1.0)
    pull, factor = weights * residual, getattr(model, name)
    if name == "spectra":
        along, norm = pull @ model.activity, weights @ np.square(model.activity)
    else:
        along = (model.spectra.T @ pull).swapaxes(1, 2)
        norm = (np.square(model.spectra).T @ weights).swapaxes(1, 2)
    scores = along * (factor > 0.05 * factor.max(axis=0)) * (model.gains[:, None] > 0)
    scores = (scores / np.sqrt(np.where(norm > 0, norm, np.inf))).transpose(2, 0, 1)
    contrast = scores[np.arange(model.rank), np.square(scores).sum(axis=2).argmax(axis=1)]
    for _ in range(_STEPS):
        contrast = np.einsum("rn,rnm->rm", np.einsum("rnm,rm->rn", scores, contrast), scores)
        lengths = np.linalg.norm(contrast, axis=1, keepdims=True)
        contrast /= np.where(lengths > 0, lengths, 1.0)
    evidence = np.where((contrast > 0).any(axis=1) & (contrast < 0).any(axis=1), lengths[:, 0], -1)
    source = evidence.argmax()
    return Proposal(_cut(model, source, name, contrast[source] > 0), evidence[source])


def _cut(model: Components, source: np.intp, name: str, side: np.ndarray) -> Components:
    """Move the lesser side of a source's spectrum or activity to a new component."""
    doubled = model.select([*range(model.rank), source])
    factor = getattr(doubled, name).copy()
    side = side if factor[side, -1].sum() < factor[~side, -1].sum() else ~side
    factor[side, source] = factor[~side, -1] = 0.0
    known = doubled.known.copy()
    known[source] = known[-1] = 0.0
    return replace(doubled, known=known, **{name: factor})


def propose_burst(model: Components, residual: Array, weights: Array) -> Proposal:
    """Find the likeliest source with one band and one burst.

    Having few degrees of freedom, it finds sources that a free fit would lose in the noise.
    """
    _, n_bins, n_groups = residual.shape
    pull, norm = (
        np.pad(part.cumsum(axis=1).cumsum(axis=2), ((0, 0), (1, 0), (1, 0)))
        for part in (weights * residual, weights)
    )
    best = Proposal(model, -1.0)
    for width, length in product(_lengths(n_bins / 4), _lengths(n_groups)):
        matched = _box_sums(pull, width, length)
        gains = _positive_ratio(
            matched, np.maximum(_box_sums(norm, width, length), 1e-9 * norm.max())
        )
        evidence = (gains * matched).sum(axis=0)
        low, first = np.unravel_index(evidence.argmax(), evidence.shape)
        if evidence[low, first] > best.evidence:
            spectrum, activity = np.zeros(n_bins), np.zeros(n_groups)
            spectrum[low : low + width] = activity[first : first + length] = 1.0
            best = Proposal(
                model.add(gains[:, low, first], spectrum, activity), evidence[low, first]
            )
    return best


def _lengths(longest: float) -> list[int]:
    return sorted({max(round(longest / 1.5**step), 1) for step in range(6)})


def _box_sums(running: Array, width: int, length: int) -> Array:
    bands = running[:, width:] - running[:, :-width]
    return bands[:, :, length:] - bands[:, :, :-length]


def _starts(residual: Array, pull: Array, weights: Array) -> tuple[Array, Array]:
    """Start from the strongest fibres: along time, along frequency, and a steady band."""
    energy = np.maximum(residual, 0.0)
    energy *= pull
    over_time = energy.sum(axis=2)
    n_sensors, n_bins, n_groups = residual.shape
    spectra, activity = np.zeros((n_bins, 3)), np.zeros((n_groups, 3))

    sensor, bin_ = np.unravel_index(over_time.argmax(), over_time.shape)
    spectra[bin_, 0], activity[:, 0] = 1.0, residual[sensor, bin_] * (weights[sensor, bin_] > 0)

    sensor, group = np.unravel_index(energy.sum(axis=1).argmax(), (n_sensors, n_groups))
    spectra[:, 1], activity[group, 1] = residual[sensor, :, group], 1.0

    # A faint source shows only when neighbouring bins are added up.
    steady = _positive_ratio(pull.sum(axis=2), np.sqrt(weights.sum(axis=2)))
    width = max(n_bins // 10, 1)
    running = np.cumsum(np.pad(steady, ((0, 0), (1, 0))), axis=1)
    bands = running[:, width:] - running[:, :-width]
    start = (bands**4).sum(axis=0).argmax()
    spectra[start : start + width, 2], activity[:, 2] = 1.0, 1.0

    spectra, activity = np.maximum(spectra, 0.0), np.maximum(activity, 0.0)
    return spectra / column_peaks(spectra), activity / column_peaks(activity)


def _positive_ratio(numerator: Array, denominator: Array) -> Array:
    return ratio(np.maximum(numerator, 0.0), denominator)
