"""Learn the variances from what a model leaves unexplained."""

from itertools import product

import numpy as np

from sktensorcart._compiled import Cube, Matrix, OutMatrix, Vector, compiled
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, median, quantile, ratio
from sktensorcart.solvers.separation.sample import CellSample, sample_cells
from sktensorcart.solvers.separation.variance import (
    HUBER,
    OUTLIER,
    Noise,
    spectral_leakage,
    temporal_lag,
)

_MEDIAN_OF_SQUARE = 0.455  # of a standard normal variable
_MOST_MISALIGNED = np.array([0.5, 4.0])  # tuning and timing; more would swallow sources next door
_MOST_FADING = 4.0  # to start from; a larger relative misfit is a source not yet found
_CLAMPED = 0.02  # of a signal's relative variance: the least that a floor has
_IN_SIGHT = 0.05  # share of the cells in which the floor must prevail to show the noise
_LEEWAY = 1.5
_PRECISION = 1e-8  # of a sensor's typical power: no reading is trusted further
_DYNAMIC_RANGE = 1e-3  # nor is a cell this far below it, where no floor bounds its noise


def estimate_noise(
    means: Means, model: Components, kind: str, sample: tuple[Indices, Indices] | None = None
) -> Noise:
    """Fit the variance to the residuals in a `sample` of bins and groups, by default an even one.

    `kind` is "auto", "gaussian" or "gamma".
    """
    _, n_bins, n_groups = means.power.shape
    bins, groups = sample or sample_cells(n_bins, n_groups)
    floor, signal, counts, residual = cells = CellSample.take(means, model, bins, groups)
    seen, mean = counts > 0, floor + signal
    power = mean + residual
    typical = ratio(np.square(np.maximum(np.abs(power), mean)).sum(axis=1), seen.sum(axis=1))
    typical = np.where(typical > 0, typical, typical.max() or 1.0)
    least, levels = _PRECISION**2 * typical, np.square(model.floor.sum(axis=1) / n_bins)
    # Negative readings, as after subtracting a floor, prove additive noise whatever is said.
    additive = kind == "gaussian" or power.min() < -np.sqrt(least.max())
    floored = (levels > least) & (not additive)
    shape = np.ones(model.baseline.shape)
    shape[floored] = np.square(model.floor[floored]) / levels[floored, None] + _DYNAMIC_RANGE
    terms = _terms(means, model, cells, shape, bins, groups)
    squares = np.square(residual) * _overfit(means, model)

    def most_relative(quiet: Array) -> float:
        """A receiver's noise grows with the signal no faster than with the floor."""
        return min(median(quiet[floored] / levels[floored]), white)

    # Sources not yet found only add power, so the cells that fall short give the first guess.
    short = seen & (residual <= 0)
    short |= seen & (short.sum(axis=1, keepdims=True) < 5)
    faint = short & (signal <= quantile(signal, short, 0.5)[:, None])
    quiet = np.maximum(quantile(squares / terms[-1], faint, 0.5) / _MEDIAN_OF_SQUARE, least)
    white = 1.0
    if (
        floored.any()
        and min(n_bins, n_groups) > 1
        and np.mean(signal[seen] < floor[seen]) < _IN_SIGHT
    ):
        white = _white_noise(means, model, bins, groups)
        quiet = np.where(floored, np.clip(quiet, least, np.maximum(white * levels, least)), quiet)
    factors: Array = np.zeros(5)
    factors[0] = most_relative(quiet)
    if heard := signal.any():
        later = CellSample.take(means, model, bins, np.minimum(groups + 1, n_groups - 1))
        noise = quiet[:, None] * terms[-1] + factors[0] * terms[0]
        factors[1:] = _guess_links(cells, later, groups < n_groups - 1, squares, noise, terms)
    kept = np.empty(squares.shape)
    for _ in range(5):  # of the fixed-point iteration for variance components
        quiet, factors = _refit(quiet, factors, terms, squares, residual, counts, OUTLIER, kept)
        np.maximum(quiet, least, out=quiet)
        factors[0] = min(factors[0] if heard else 1.0, most_relative(quiet))
        np.minimum(factors[3:], _MOST_MISALIGNED, out=factors[3:])
    relative, fading, flicker, tuning, timing = factors.tolist()
    # The descent crawls if a source's middle outweighs its edges without bound.
    fading = max(fading, min(tuning + timing, 0.1) / 100)

    drift = 0.0
    if n_bins > 1 and relative:
        # Noise is white across bins; a floor that wanders moves them together.
        beside = CellSample.take(means, model, (bins + 1) % n_bins, groups)
        calm = (kept > 0) & (beside.counts > 0) & (signal + beside.signal < floor)
        where = calm.ravel().nonzero()[0]
        first, second = (
            ratio(x.residual.take(where), x.floor.take(where)) for x in (cells, beside)
        )
        variance = median(np.square(first)) / _MEDIAN_OF_SQUARE
        shared = _correlation(first, second, variance, 0.0) - HUBER / (len(where) + 1) ** 0.5
        shared = min(max(shared, 0.0), 0.99)
        drift = shared * variance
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


def _white_noise(means: Means, model: Components, bins: Indices, groups: Indices) -> float:
    """Return the most that a reading's relative variance can be, where no floor is left to show it.

    A link's response lasts over the slots, and its flicker covers the bins. Noise does neither.
    """
    _, n_bins, n_groups = means.power.shape
    mixed, spread = np.zeros((2, len(means.power), len(bins)))
    for across, later in product((0, 1), repeat=2):
        floor, signal, counts, residual = CellSample.take(
            means, model, (bins + across) % n_bins, (groups + later) % n_groups
        )
        mixed += (-1) ** (across + later) * ratio(residual, floor + signal)
        spread += np.where(counts > 0, ratio(1, counts), np.inf)
    squares = (np.square(mixed) / spread)[np.isfinite(spread)] * _overfit(means, model)
    return min(_LEEWAY * median(squares) / _MEDIAN_OF_SQUARE, 1.0) if squares.size else 1.0


def _terms(
    means: Means, model: Components, cells: CellSample, shape: Array, bins: Indices, groups: Indices
) -> Array:
    """Return what multiplies each variance, ``(6, N, M)``.

    These are the relative noise, fading, flicker, tuning, timing, and each sensor's own noise.
    """
    floor, signal, counts, _ = cells
    terms, share = np.empty((6, *signal.shape)), 1 / np.maximum(counts, 1)
    leakage = spectral_leakage(model.spectra, means.widths).take(bins, 0)
    lag, gains = temporal_lag(model.activity, means.neighbours).take(groups, 0), model.gains**2
    np.multiply(signal * (signal + 2 * floor), share, out=terms[0])
    np.square(signal, out=terms[1])
    np.multiply(terms[1] * means.widths[bins], share, out=terms[2])
    np.matmul(gains, (leakage * np.square(model.activity).take(groups, 0)).T, out=terms[3])
    np.matmul(gains, (np.square(model.spectra).take(bins, 0) * lag).T, out=terms[4])
    np.multiply(shape.take(bins, 1), share, out=terms[5])
    return terms


@compiled
def _refit(
    quiet: Vector,
    factors: Vector,
    terms: Cube,
    squares: Matrix,
    residual: Matrix,
    counts: Matrix,
    outlier: float,
    precision: OutMatrix,
) -> tuple[Array, Array]:
    """Scale each variance by how far the squares exceed it. Leave each cell's `precision`."""
    n_sensors, n_cells = squares.shape
    pull = np.empty(n_cells)
    found, expected = np.zeros(len(terms)), np.zeros(len(terms))
    new_quiet, new_factors = np.empty(n_sensors), np.empty(len(factors))
    for n in range(n_sensors):
        for m in range(n_cells):
            pull[m] = quiet[n] * terms[5, n, m]
        for j in range(5):
            for m in range(n_cells):
                pull[m] += factors[j] * terms[j, n, m]
        for m in range(n_cells):
            weight = (counts[n, m] > 0) / pull[m]
            score = squares[n, m] * weight
            weight *= (residual[n, m] <= 0) | (score < outlier**2)
            precision[n, m], pull[m] = weight, min(score, outlier**2) * weight
        for j in range(6):
            above, below = 0.0, 0.0
            for m in range(n_cells):
                above += terms[j, n, m] * pull[m]
                below += terms[j, n, m] * precision[n, m]
            found[j] += above
            expected[j] += below
        new_quiet[n] = quiet[n] * (above / below) if below > 0 else 0.0  # the last term's
    for j in range(5):
        new_factors[j] = factors[j] * (found[j] / expected[j]) if expected[j] > 0 else 0.0
    return new_quiet, new_factors


def _guess_links(
    cells: CellSample, later: CellSample, paired: Mask, squares: Array, noise: Array, terms: Array
) -> Array:
    """Return a start for the links' four variances, from cells whose signal beats the noise.

    In groups of one size, only what lasts into the `later` group tells fading from flicker.
    """
    loud = (cells.counts > 0) & (terms[1] > noise)
    if not (where := loud.ravel().nonzero()[0]).size:
        return np.zeros(4)
    terms, squares = terms[1:5].reshape(4, -1).take(where, 1), squares.take(where)
    total, usual = (median(x / terms[0]) for x in (squares / _MEDIAN_OF_SQUARE, noise.take(where)))
    links = max(min(total - usual, _MOST_FADING), usual / 25)  # from 0 it could not rise
    paired = paired & loud & (later.counts > 0) & (later.signal > cells.signal / 3)
    where = paired.ravel().nonzero()[0]
    now, then = (x.residual.take(where) / x.signal.take(where) for x in (cells, later))
    lasting = _correlation(now, then, median(np.square(now)) / _MEDIAN_OF_SQUARE, 0.5)
    lasting = float(np.minimum(np.maximum(lasting * (1 + usual / links), 0.05), 0.95))
    edges = np.maximum(links, (squares / (terms[0] + terms[2:])).sum(axis=1) / len(squares))
    flicker = links * (1 - lasting) * median(terms[0] / terms[1])
    return np.array([links * lasting, flicker, *np.minimum(edges, _MOST_MISALIGNED)])


def _correlation(first: Array, second: Array, variance: float, default: float) -> float:
    """Return a correlation about zero, with outliers beyond the usual `variance` clipped."""
    bound = HUBER * variance**0.5
    first, second = (np.minimum(np.maximum(x, -bound), bound) for x in (first, second))
    norm = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / norm) if norm else default


def _overfit(means: Means, model: Components) -> float:
    """Return the factor by which fitting has shrunk the squared residuals."""
    cells = np.count_nonzero(means.counts) * means.power.size / means.counts.size
    factors = (model.gains, model.spectra, model.activity, model.level)
    fitted = sum(np.count_nonzero(factor) for factor in factors) - 2 * model.rank
    return float(cells / max(cells - fitted, 0.1 * cells, 1))
