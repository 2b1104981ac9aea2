"""Learn the variances from what a model leaves unexplained."""

from functools import cache
from math import gcd
from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, median, quantile, ratio
from sktensorcart.solvers.separation.variance import (
    HUBER,
    OUTLIER,
    Noise,
    spectral_spill,
    temporal_lag,
)

_CELLS_PER_SENSOR = 300
_MEDIAN_OF_SQUARE = 0.455  # of a standard normal variable
_MOST_MISALIGNED = (0.5, 4.0)  # tuning and timing; more would swallow the sources next door
_CLAMPED = 0.02  # of a signal's relative variance: the least that a floor has
_PRECISION = 1e-8  # of a sensor's typical power: no reading is trusted further
_DYNAMIC_RANGE = 1e-3  # nor is a cell this far below it, where no floor bounds its noise


class _Cells(NamedTuple):
    """A sample of each sensor's cells, ``(N, M)``."""

    floor: Array
    signal: Array
    counts: Array
    residual: Array

    @classmethod
    def take(cls, means: Means, model: Components, bins: Indices, groups: Indices) -> Self:
        signal = model.gains @ (model.spectra[bins] * model.activity[groups]).T
        floor = model.level[:, None] * model.baseline[:, bins]
        counts = np.broadcast_to(means.counts, means.power.shape)[:, bins, groups]
        residual = (means.power[:, bins, groups] - floor - signal) * (counts > 0)
        return cls(floor, signal, counts, residual)


def estimate_noise(means: Means, model: Components, kind: str) -> Noise:
    """Fit the variance to a sample of the residuals. `kind` is "auto", "gaussian" or "gamma"."""
    _, n_bins, n_groups = means.power.shape
    bins, groups = _sample_cells(n_bins, n_groups)
    floor, signal, counts, residual = cells = _Cells.take(means, model, bins, groups)
    seen, share, power = counts > 0, 1 / np.maximum(counts, 1), floor + signal + residual
    typical = ratio(np.square(np.maximum(np.abs(power), floor + signal)).sum(axis=1), seen.sum(1))
    typical = np.where(typical > 0, typical, typical.max() or 1.0)
    least, levels = _PRECISION**2 * typical, np.square(model.floor.mean(axis=1))
    # Negative readings, as after subtracting a floor, prove additive noise whatever is said.
    additive = kind == "gaussian" or power.min() < -np.sqrt(least.max())
    floored = (levels > least) & (not additive)
    shape = np.ones_like(model.baseline)
    shape[floored] = np.square(model.floor[floored]) / levels[floored, None] + _DYNAMIC_RANGE
    own, squares = shape[:, bins] * share, np.square(residual) * _overfit(means, model)
    spill, lag = spectral_spill(model.spectra, means.widths), temporal_lag(model, means.neighbours)
    terms = np.array(
        [
            signal * (signal + 2 * floor) * share,  # times the relative noise,
            signal**2,  # fading,
            signal**2 * means.widths[bins] * share,  # flicker,
            model.gains**2 @ (spill[bins] * model.activity[groups] ** 2).T,  # tuning
            model.gains**2 @ (model.spectra[bins] ** 2 * lag[groups]).T,  # and timing
        ]
    )

    def most_relative(quiet: Array) -> float:
        """A receiver's noise grows with the signal no faster than with the floor."""
        return min(median(quiet[floored] / levels[floored]), 1.0)

    # Sources not yet found only add power, so the cells that fall short give the first guess.
    short = seen & (residual <= 0)
    short |= seen & (short.sum(axis=1, keepdims=True) < 5)
    faint = short & (signal <= quantile(signal, short, 0.5)[:, None])
    quiet = np.maximum(quantile(squares / own, faint, 0.5) / _MEDIAN_OF_SQUARE, least)
    relative = most_relative(quiet)
    later = _Cells.take(means, model, bins, np.minimum(groups + 1, n_groups - 1))
    noise = quiet[:, None] * own + relative * terms[0]
    links = _guess_links(cells, later, groups < n_groups - 1, squares, noise, terms)
    factors = np.append(relative, links)
    flat = terms.reshape(len(terms), -1)
    for _ in range(5):  # of the fixed-point iteration for variance components
        precision = seen / (quiet[:, None] * own + (factors @ flat).reshape(own.shape))
        scores = squares * precision
        precision *= (residual <= 0) | (scores < OUTLIER**2)
        pull = np.minimum(scores, OUTLIER**2) * precision
        quiet = np.maximum(quiet * ratio((pull * own).sum(1), (precision * own).sum(1)), least)
        factors *= ratio(*(flat @ x.ravel() for x in (pull, precision)))
        factors[0] = min(factors[0] if signal.any() else 1.0, most_relative(quiet))
        factors[3:] = np.minimum(factors[3:], _MOST_MISALIGNED)
    relative, fading, flicker, tuning, timing = map(float, factors)

    drift = 0.0
    if n_bins > 1 and relative:
        # Noise is white across bins; a floor that wanders moves them together.
        beside = _Cells.take(means, model, (bins + 1) % n_bins, groups)
        calm = (precision > 0) & (beside.counts > 0) & (signal + beside.signal < floor)
        first, second = (ratio(x.residual, x.floor)[calm] for x in (cells, beside))
        shared = _correlation(first, second, 0.0) - HUBER / np.sqrt(calm.sum() + 1)
        shared = float(np.clip(shared, 0, 0.99))
        drift = shared * median(np.square(first)) / _MEDIAN_OF_SQUARE
        quiet = np.maximum(quiet * (1 - shared), least)
        relative = min(relative, most_relative(quiet))

    growth = relative + fading + flicker
    if kind == "auto":
        swells = median(growth * terms[1].max(axis=1) / quiet) > 4 and not additive
        kind = "gamma" if swells or median(relative * levels / quiet) > 1 / 4 else "gaussian"
    bound = least + growth * _DYNAMIC_RANGE**2 * typical * (levels <= least)
    # A logger that clamps its readings gives a floor without noise, which hides what lies under it.
    at_floor = max(relative, _CLAMPED * min(growth, 1.0))
    spread = np.maximum(quiet[:, None] * shape, at_floor * np.square(model.floor))
    return Noise(
        np.maximum(spread, bound[:, None]), relative, kind, fading, flicker, tuning, timing, drift
    )


def _guess_links(
    cells: _Cells, later: _Cells, paired: Mask, squares: Array, noise: Array, terms: Array
) -> Array:
    """Return a start for the links' four variances, from cells whose signal beats the noise.

    In groups of one size, only what lasts into the `later` group tells fading from flicker.
    """
    loud = (cells.counts > 0) & (terms[1] > noise)
    if not loud.any():
        return np.zeros(4)
    total, usual = (median(x[loud] / terms[1][loud]) for x in (squares / _MEDIAN_OF_SQUARE, noise))
    links = max(total - usual, usual / 25)  # from 0 the iteration could not rise
    paired = paired & loud & (later.counts > 0) & (later.signal > cells.signal / 3)
    now, then = (ratio(x.residual, x.signal)[paired] for x in (cells, later))
    lasting = float(np.clip(_correlation(now, then, 0.5) * (1 + usual / links), 0.05, 0.95))
    edges = np.maximum(links, np.mean(squares[loud] / (terms[1] + terms[3:])[:, loud], axis=1))
    slots = median(terms[1][loud] / terms[2][loud])
    return np.r_[
        links * lasting, links * (1 - lasting) * slots, np.minimum(edges, _MOST_MISALIGNED)
    ]


def _correlation(first: Array, second: Array, default: float) -> float:
    """Return a correlation about zero, with outliers clipped."""
    bound = HUBER * np.sqrt(median(np.square(first)) / _MEDIAN_OF_SQUARE)
    first, second = first.clip(-bound, bound), second.clip(-bound, bound)
    norm = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / norm) if norm else default


@cache
def _sample_cells(n_bins: int, n_groups: int) -> tuple[Indices, Indices]:
    """Pick cells evenly, with a stride that visits every group."""
    stride = max(n_bins * n_groups // _CELLS_PER_SENSOR, 1)
    while gcd(stride, n_groups) > 1:
        stride += 1
    return np.divmod(np.arange(0, n_bins * n_groups, stride), n_groups)


def _overfit(means: Means, model: Components) -> float:
    """Return the factor by which fitting has shrunk the squared residuals."""
    cells = np.count_nonzero(means.counts) * means.power.size / means.counts.size
    factors = (model.gains, model.spectra, model.activity, model.level)
    fitted = sum(np.count_nonzero(factor) for factor in factors) - 2 * model.rank
    return float(cells / max(cells - fitted, 0.1 * cells, 1))
