"""Look in a residual for the next source."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from sktensorcart._compiled import Cube, Matrix, Vector, compiled, helper
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.model import Components, column_peaks, ratio

_STEPS = 4


class Proposal(NamedTuple):
    """A model with one more component, last, and the chi-square that this should remove."""

    model: Components
    evidence: float


def propose_source(model: Components, residual: Array, weights: Array) -> Proposal:
    """Fit one source to `residual`, ``(N, F, K)``, from a few starts, and keep the best."""
    assert residual.shape == weights.shape
    fits = [_fit_one(residual, weights, *start) for start in _starts(residual, weights)]
    evidence, spectrum, activity = max(fits, key=lambda fit: fit[0])
    # Weights that mistrust loud cells would start a link that fades deeply at its fades.
    pattern = np.outer(spectrum, activity).ravel()
    core = (pattern > 0.1 * pattern.max()).nonzero()[0]
    left, read = (x.reshape(len(x), -1).take(core, 1) for x in (residual, weights))
    gains = _positive_ratio((left * (read > 0)).sum(axis=1), (read > 0) @ pattern[core])
    return Proposal(model.add(gains, spectrum, activity), evidence)


@helper
def _positive_ratios(numerators: Vector, denominators: Vector, out: Vector) -> float:
    """Solve for a factor, and clear its sums. Return the chi-square that it removes."""
    removed = 0.0
    for i in range(len(out)):
        out[i] = max(numerators[i], 0.0) / denominators[i] if denominators[i] > 0 else 0.0
        removed += out[i] * numerators[i]
        numerators[i] = denominators[i] = 0.0
    return removed


@compiled
def _fit_one(
    residual: Cube, weights: Cube, first_spectrum: Vector, first_activity: Vector
) -> tuple[float, Array, Array]:
    """Alternate between the three factors. Return the chi-square, the spectrum and the activity."""
    n_sensors, n_bins, n_groups = residual.shape
    gains, spectrum, activity = np.empty(n_sensors), np.empty(n_bins), np.empty(n_groups)
    for f in range(n_bins):
        spectrum[f] = first_spectrum[f]
    for k in range(n_groups):
        activity[k] = first_activity[k]
    along, norm = np.empty((n_sensors, n_bins)), np.empty((n_sensors, n_bins))
    top, bottom = np.zeros(max(residual.shape)), np.zeros(max(residual.shape))
    for _ in range(_STEPS):
        for n in range(n_sensors):
            for f in range(n_bins):
                matched, information = 0.0, 0.0
                for k in range(n_groups):
                    pull = weights[n, f, k] * activity[k]
                    matched += pull * residual[n, f, k]
                    information += pull * activity[k]
                along[n, f], norm[n, f] = matched, information
                top[n] += matched * spectrum[f]
                bottom[n] += information * spectrum[f] ** 2
        _positive_ratios(top, bottom, gains)
        for n in range(n_sensors):
            for f in range(n_bins):
                top[f] += along[n, f] * gains[n]
                bottom[f] += norm[n, f] * gains[n] ** 2
        evidence = _positive_ratios(top, bottom, spectrum)
        for n in range(n_sensors):
            for f in range(n_bins):
                weight = gains[n] * spectrum[f]
                if weight:
                    for k in range(n_groups):
                        pull = weights[n, f, k] * weight
                        top[k] += pull * residual[n, f, k]
                        bottom[k] += pull * weight
        _positive_ratios(top, bottom, activity)
    return evidence, spectrum, activity


def propose_splits(model: Components, residual: Array, weights: Array) -> list[Proposal]:
    """Cut a source's spectrum in two, and one's activity, where the sensors disagree most about it.

    Two transmitters that were fitted as one leave a residual of both signs, which no added
    non-negative term matches.
    """
    if not model.rank:
        return []
    assert (
        residual.shape
        == weights.shape
        == (len(model.gains), len(model.spectra), len(model.activity))
    )
    sums, proposals = _sums_by_source(residual, weights, model.spectra, model.activity.T), []
    for name, along, norm in zip(("spectra", "activity"), sums[::2], sums[1::2], strict=True):
        factor = getattr(model, name).T[:, None]
        inside = (factor > 0.05 * factor.max(axis=2, keepdims=True)) & (model.gains.T > 0)[
            ..., None
        ]
        scores = ratio(along, np.sqrt(norm) * inside)
        loudest = np.einsum("rnm,rnm->rn", scores, scores).argmax(axis=1)
        contrast = scores[np.arange(model.rank), loudest, None]
        for _ in range(_STEPS):
            contrast = (contrast @ scores.swapaxes(1, 2)) @ scores
            lengths = np.sqrt(contrast @ contrast.swapaxes(1, 2))
            contrast = ratio(contrast, lengths)
        both_signs = (contrast.max(axis=(1, 2)) > 0) & (contrast.min(axis=(1, 2)) < 0)
        evidence = np.where(both_signs, lengths.ravel(), -1)
        source = evidence.argmax()
        cut = _cut(model, source, name, contrast[source, 0] > 0)
        proposals.append(Proposal(cut, evidence[source]))
    return proposals


@compiled
def _sums_by_source(
    residual: Cube, weights: Cube, spectra: Matrix, activity: Matrix
) -> tuple[Array, Array, Array, Array]:
    """Match each link's residual, and its weights, to its activity and then to its spectrum.

    The activity is ``(R, K)``, and the sums are twice ``(R, N, F)`` and twice ``(R, N, K)``.
    """
    n_sensors, n_bins, n_groups = residual.shape
    by_bin, by_group = (len(activity), n_sensors, n_bins), (len(activity), n_sensors, n_groups)
    sums = np.zeros(by_bin), np.zeros(by_bin), np.zeros(by_group), np.zeros(by_group)
    bin_along, bin_norm, group_along, group_norm = sums
    for n in range(n_sensors):
        for f in range(n_bins):
            for r in range(len(activity)):
                level, matched, information = spectra[f, r], 0.0, 0.0
                if level:
                    for k in range(n_groups):
                        pull = weights[n, f, k] * activity[r, k]
                        matched += pull * residual[n, f, k]
                        information += pull * activity[r, k]
                    for k in range(n_groups):
                        group_along[r, n, k] += level * weights[n, f, k] * residual[n, f, k]
                        group_norm[r, n, k] += level * weights[n, f, k] * level
                    bin_along[r, n, f], bin_norm[r, n, f] = matched, information
    return sums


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


def _starts(residual: Array, weights: Array) -> list[tuple[Array, Array]]:
    """Start from the strongest fibres: along time, along frequency, and a steady band."""
    _, n_bins, n_groups = residual.shape
    over_time, over_bins, steady = _energies(residual, weights)
    spectra, activity = np.zeros((n_bins, 3)), np.zeros((n_groups, 3))

    sensor, bin_ = divmod(over_time.argmax(), n_bins)
    spectra[bin_, 0], activity[:, 0] = 1.0, residual[sensor, bin_] * (weights[sensor, bin_] > 0)

    sensor, group = divmod(over_bins.argmax(), n_groups)
    spectra[:, 1], activity[group, 1] = residual[sensor, :, group], 1.0

    # A faint source shows only when neighbouring bins are added up.
    width = max(n_bins // 10, 1)
    bands = steady.cumsum(axis=1)
    bands[:, width:] -= bands[:, :-width]
    start = np.square(np.square(bands[:, width - 1 :])).sum(axis=0).argmax()
    spectra[start : start + width, 2], activity[:, 2] = 1.0, 1.0

    spectra, activity = (np.maximum(x, 0.0) / column_peaks(x) for x in (spectra, activity))
    return list(zip(spectra.T, activity.T, strict=True))


@compiled
def _energies(residual: Cube, weights: Cube) -> tuple[Array, Array, Array]:
    """Return the surplus's chi-square, ``(N, F)`` and ``(N, K)``, and each fibre's mean's score."""
    n_sensors, n_bins, n_groups = residual.shape
    over_time, steady = np.empty((n_sensors, n_bins)), np.empty((n_sensors, n_bins))
    over_bins = np.zeros((n_sensors, n_groups))
    for n in range(n_sensors):
        for f in range(n_bins):
            total, matched, information = 0.0, 0.0, 0.0
            for k in range(n_groups):
                pull = weights[n, f, k] * residual[n, f, k]
                energy = pull * max(residual[n, f, k], 0.0)
                over_bins[n, k] += energy
                total += energy
                matched += pull
                information += weights[n, f, k]
            over_time[n, f] = total
            steady[n, f] = matched / np.sqrt(information) if matched > 0 else 0.0
    return over_time, over_bins, steady


def _positive_ratio(numerator: Array, denominator: Array) -> Array:
    return ratio(np.maximum(numerator, 0.0), denominator)
