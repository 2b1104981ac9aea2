"""Learn the noise from what a model leaves unexplained."""

from functools import cache
from math import gcd
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.means import Summary
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.robust import median

_CELLS_PER_SENSOR = 300
_CLIP = 9.0  # squared standard errors: what lies beyond is a source, not noise
_MEDIAN_OF_SQUARE = 0.455  # of a standard normal variable
_FIRST_GUESS = 0.05  # relative variance, where nothing tells it yet
_DYNAMIC_RANGE = 1e-3  # cells this far below a sensor's typical power get no extra weight
_WILD = 4.0  # standard errors, beyond which a cell gets the weight of Huber's loss
_PRECISION = 1e-8


class Noise(NamedTuple):
    """The variance of one reading is ``quiet + relative * (power**2 - floor**2)``.

    Additive noise has ``relative = 0``; gamma noise has ``quiet = relative * floor**2``.
    """

    quiet: Array  # (N, F)
    relative: float
    kind: str

    @property
    def dispersion(self) -> float:
        """Above 1 only if slots fade together: no independent reading is noisier than its mean."""
        return max(self.relative, 1.0)

    def variance(self, power: Array, floor: Array, out: Array | None = None) -> Array:
        """Return the variance of single readings of mean `power`, ``(N, F, K)``."""
        variance = np.square(power, out=out)
        variance -= np.square(floor)[:, :, None]
        np.maximum(variance, 0.0, out=variance)
        variance *= self.relative
        variance += self.quiet[:, :, None]
        return variance


def estimate_noise(
    summary: Summary, model: Components, expected: Array, kind: str, complete: bool
) -> Noise:
    """Fit the variance function to a sample of the residuals.

    Parameters
    ----------
    summary : Summary
    model : Components
    expected : ndarray of shape (N, F, K)
        ``model.expected()``.
    kind : {"auto", "gaussian", "gamma"}
    complete : bool
        Whether the model has all the sources. Those that it lacks can only add power, so until
        then only the cells that fall short of it tell the noise.
    """
    _, n_bins, n_groups = expected.shape
    bins, groups = _sample_cells(n_bins, n_groups)
    cells = bins * n_groups + groups
    means, power = (
        part.reshape(len(part), -1).take(cells, axis=1) for part in (summary.means, expected)
    )
    counts = summary.counts[:, bins % summary.counts.shape[1], groups] + np.zeros_like(means)
    floor = np.maximum(model.floor, 0.0)
    seen = counts > 0
    squares = counts * np.square(means - power) * _overfit(summary, model)
    excess = np.maximum(np.square(power) - np.square(floor[:, bins]), 0.0)
    typical = np.square(np.maximum(np.abs(means), power)).sum(axis=1) / np.maximum(seen.sum(1), 1)
    typical = np.where(typical > 0, typical, typical.max() or 1.0)
    least = _PRECISION**2 * typical
    if not complete:
        short = seen & (means <= power)
        seen = np.where(short.sum(axis=1, keepdims=True) >= 5, short, seen)

    # Negative readings, as after subtracting a floor, prove an additive part whatever is said.
    if kind == "gamma" and means.min() >= 0:
        squared_power = np.square(power) + _DYNAMIC_RANGE**2 * typical[:, None]
        relative = (
            _clipped_mean((squares / squared_power)[seen]) if model.rank or floor.any() else 0
        )
        relative = relative or (_FIRST_GUESS if not model.rank else 0.0)
        quiet = relative * np.square(floor)
    else:
        per_sensor, relative = _fit_variances(squares, excess, seen, least, kind != "gaussian")
        level = np.square(floor).mean(axis=1)
        per_sensor = _lift_suspiciously_quiet(per_sensor, level, seen.sum(axis=1) > 0)
        if kind != "gaussian" and means.min() >= 0 and level.all():
            # The few cells of a faint source are overfitted; lean on the floor's relative noise.
            n_loud = np.count_nonzero(seen & (excess > per_sensor[:, None]))
            lean = 1 / (1 + (n_loud / 150) ** 4)
            relative = max(relative, lean * min(float(median(per_sensor / level)), 1.0))
        proportional = median(relative * level / per_sensor) > 0.25
        if kind == "auto":
            swells = median(relative * excess.max(axis=1) / per_sensor) > 4
            kind = "gamma" if proportional or swells else "gaussian"
        quiet = np.repeat(per_sensor[:, None], n_bins, axis=1)
        if proportional:
            quiet *= np.maximum(np.square(floor) / np.where(level > 0, level, 1.0)[:, None], 1e-3)
    bound = least + relative * _DYNAMIC_RANGE**2 * typical
    return Noise(np.maximum(quiet, bound[:, None]), float(relative), kind)


def cell_weights(
    summary: Summary, noise: Noise, expected: Array, floor: Array, complete: bool
) -> Array:
    """Return each cell's inverse variance, ``(N, F, K)``.

    Until the model is `complete`, a cell louder than noise explains probably holds a source not yet
    found. It is weighed by its own power, so that it does not bend the sources found so far.
    """
    variance = noise.variance(expected, floor)
    if not complete:
        power = variance * (9 / np.maximum(summary.counts, 1))
        np.subtract(summary.means, np.sqrt(power, out=power), out=power)
        np.maximum(power, expected, out=power)
        noise.variance(power, floor, out=variance)
        power -= expected
        np.square(power, out=power)
        power *= _FIRST_GUESS
        variance += power
    elif noise.relative:
        # Fading has heavy tails, and least squares would bend a whole source to one wild cell.
        misfit = np.square(summary.means - expected) * summary.counts
        misfit *= variance / _WILD**2
        np.maximum(variance, np.sqrt(misfit, out=misfit), out=variance)
    return np.divide(summary.counts, variance, out=variance)


def evened_out(summary: Summary, weights: Array) -> Array:
    """Let no cell of a fibre count for much more than its typical one.

    A sensor that read only the quiet slots of a busy group would otherwise, with the great weight
    of a quiet cell, force its gain to zero.
    """
    seen = weights > 0
    variance = summary.counts / np.where(seen, weights, np.inf)
    typical = variance.sum(axis=2, keepdims=True) / np.maximum(seen.sum(axis=2, keepdims=True), 1)
    return summary.counts / np.where(seen, np.maximum(variance, typical), np.inf)


def without_false_precision(summary: Summary, weights: Array) -> Array:
    """Discount groups of far more slots than a slot has readings.

    Slots are grouped partly by their noise, which biases a group's mean however large it is.
    """
    n_sensors, n_bins, _ = weights.shape
    excess = summary.sizes / (2 * n_sensors * n_bins + 16)
    return weights if excess.max() <= 1 else weights / np.maximum(excess, 1.0)


@cache
def _sample_cells(n_bins: int, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Pick cells evenly, with a stride that visits every group."""
    stride = max(n_bins * n_groups // _CELLS_PER_SENSOR, 1)
    while gcd(stride, n_groups) > 1:
        stride += 1
    return np.divmod(np.arange(0, n_bins * n_groups, stride), n_groups)


def _overfit(summary: Summary, model: Components) -> float:
    """Return the factor by which fitting has shrunk the squared residuals."""
    cells = summary.n_cells
    factors = (model.gains, model.spectra, model.activity, model.level)
    fitted = sum(np.count_nonzero(factor) for factor in factors) - 2 * model.rank
    return float(cells / max(cells - fitted, 0.1 * cells, 1))


def _clipped_mean(squares: Array) -> float:
    if not squares.size:
        return 0.0
    mean = float(median(squares)) / _MEDIAN_OF_SQUARE
    for _ in range(3):
        mean = float(np.minimum(squares, _CLIP * mean).mean())
    return mean


def _fit_variances(
    squares: Array, excess: Array, seen: np.ndarray, least: Array, grows: bool
) -> tuple[Array, float]:
    """Regress squared residuals on ``quiet[sensor] + relative * excess``, outliers clipped."""
    n_seen = seen.sum(axis=1)
    ranked = np.sort(np.where(seen, squares, np.inf), axis=1)
    middle = np.where(n_seen > 0, ranked[np.arange(len(ranked)), n_seen // 2], 0.0)
    quiet = np.maximum(middle / _MEDIAN_OF_SQUARE, least)
    relative = _FIRST_GUESS if grows else 0.0
    loud = seen & (excess > quiet[:, None])
    learn = grows and bool(loud.any())
    if learn:
        loudness = excess / quiet[:, None]
        ranked = np.sort(loudness[loud])
        loud &= loudness >= ranked[3 * len(ranked) // 4]
        relative = _clipped_mean(squares[loud] / excess[loud])
    for _ in range(4):
        precision = seen / (quiet[:, None] + relative * excess)
        evidence = np.minimum(squares * precision, _CLIP) * precision
        quiet = np.maximum(quiet * _ratio(evidence.sum(axis=1), precision.sum(axis=1)), least)
        if learn:
            relative *= float(np.vdot(evidence, excess) / np.vdot(precision, excess))
    return quiet, relative


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _lift_suspiciously_quiet(quiet: Array, level: Array, alive: np.ndarray) -> Array:
    """Stop a sensor that the model happens to fit closely from outvoting the others."""
    if not alive.any():
        return quiet
    bound = np.full_like(quiet, median(quiet[alive]))
    floored = alive & (level > 0)
    if floored.any():
        bound = np.minimum(bound, median(quiet[floored] / level[floored]) * level)
    return np.maximum(quiet, 0.3 * bound)
