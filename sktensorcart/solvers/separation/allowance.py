"""The variance against which a change to a model is judged: a link's errors persist."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from sktensorcart._compiled import Cube, Matrix, OutCube, Vector, compiled
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, compose, extent, ratio
from sktensorcart.solvers.separation.variance import HUBER, Noise, Variance, misalignment

# A fit hides part of the variance that it is judged by. These multiples of what it leaves restore
# that; a tuning or a clock has few degrees of freedom, so one more source hides most of it.
HIDDEN, _HIDDEN_OFFSET = 2.0, 6.0
_FLICKER_SHARE = 0.7  # of a source's penalty: what a fit to flicker gains, per unit of its variance
RAYLEIGH = 0.7  # the deviance a cell that one more source can take out of Rayleigh fading


class Allowance(NamedTuple):
    """The relative variances that a change could be made of, rather than of a source."""

    fading: float
    flicker: float
    tuning: float
    timing: float
    drift: float

    @classmethod
    def of(cls, noise: Noise, ripple: float = 0.0) -> Self:
        """Return what the `noise` shows, with a least `ripple` of the receivers."""
        return cls(
            min(HIDDEN * noise.fading, RAYLEIGH),
            _FLICKER_SHARE * noise.flicker,
            min(_HIDDEN_OFFSET * noise.tuning + ripple, RAYLEIGH),
            _HIDDEN_OFFSET * min(noise.timing, 1.0),
            HIDDEN * noise.drift + ripple,
        )


def penalty(means: Means, locked: bool = False) -> float:
    """Return a chi-square that the best source fitted to pure noise does not reach."""
    n_sensors, n_bins, n_groups = (size**0.5 for size in means.power.shape)
    return float((n_sensors + n_groups + (not locked) * n_bins) ** 2 + 10)


def persistent(
    means: Means, model: Components, signal: Array, noise: Noise, change: Array
) -> Callable[[Allowance], Variance]:
    """Return, for any allowance, the variance against which a `change` to `model` is judged.

    The change is ``(F, K)``, and `signal` is the model's. A link may be off in all of its cells at
    once, so its variance grows with their number.
    """
    law, cost = noise.in_cells(means, model), penalty(means)
    gains, spectra, activity = map(np.square, (model.gains, model.spectra, model.activity))
    squares, apart = (gains, spectra, activity.T.copy()), compose(gains, spectra, activity)
    # Links fade alike only in the bins that change and a few beside them.
    widths = extent(np.sqrt(model.spectra))
    reach = np.minimum(ratio(1.5 * extent(change.sum(axis=1)), widths), 1.0) / cost
    per_slot = means.widths[:, None] / np.maximum(means.counts, 1)
    drift = len(gains) * extent(change.ravel()) / cost * np.square(model.floor)

    def allowing(allowance: Allowance) -> Variance:
        share = np.empty(signal.shape)
        heard = _heard(law.constant, law.square, signal, apart, *squares, allowance.fading, share)
        spans = reach * heard
        offset = misalignment(means, model, allowance.tuning * spans, allowance.timing * widths)
        links = allowance.fading * spans, allowance.flicker * widths, *squares
        _widen(law.constant, law.square, allowance.drift * drift, per_slot, *links, offset, share)
        return Variance(offset, law.linear, share)

    return allowing


def unexplained(means: Means, model: Components, noise: Noise) -> tuple[Array, Array]:
    """Return the residual, with weights under which no one cell or fading link stands out."""
    signal, allowance = model.signal(), Allowance.of(noise)._replace(drift=0.0)
    law = persistent(means, model, signal, noise, np.ones(signal.shape[1:]))(allowance)
    _residual(means.power, model.floor, law.linear, law.square, HUBER, signal, law.constant)
    return signal, law.constant


@compiled
def _heard(
    constant: Cube,
    square: Cube,
    signal: Cube,
    apart: Cube,
    gains: Matrix,
    spectra: Matrix,
    activity: Matrix,
    fading: float,
    share: OutCube,
) -> Array:
    """Fill in the links' `share` of each cell's variance; return how many cells each source has.

    The factors are squared, with activity ``(R, K)``. The share is per unit of their sum, `apart`.
    """
    n_sensors, n_bins, n_groups = signal.shape
    cells = np.zeros(len(activity))
    for n in range(n_sensors):
        for f in range(n_bins):
            for k in range(n_groups):
                links = signal[n, f, k] ** 2 * (square[n, f, k] + fading)
                part = links / (links + constant[n, f, k])
                share[n, f, k] = part / (apart[n, f, k] if apart[n, f, k] > 0 else np.inf)
            for r in range(len(activity)):
                weight = gains[n, r] * spectra[f, r]
                if weight:
                    total = 0.0
                    for k in range(n_groups):
                        total += share[n, f, k] * activity[r, k]
                    cells[r] += weight * total
    return cells


@compiled
def _widen(
    constant: Cube,
    square: Cube,
    drift: Matrix,
    per_slot: Cube,
    fading: Vector,
    flicker: Vector,
    gains: Matrix,
    spectra: Matrix,
    activity: Matrix,
    offset: OutCube,
    share: OutCube,
) -> None:
    """Turn `offset` and `share` into the constant and square with each source's variances added."""
    n_sensors, n_bins, n_groups = constant.shape
    fast, slow = np.zeros(n_groups), np.zeros(n_groups)
    for n in range(n_sensors):
        row = n % len(per_slot)
        for f in range(n_bins):
            for r in range(len(activity)):
                weight = gains[n, r] * spectra[f, r]
                of_flicker, of_fading = weight * flicker[r], weight * fading[r]
                for k in range(n_groups if weight else 0):
                    fast[k] += of_flicker * activity[r, k]
                    slow[k] += of_fading * activity[r, k]
            wander = drift[n, f]
            for k in range(n_groups):
                offset[n, f, k] += constant[n, f, k] + wander + fast[k] * per_slot[row, f, k]
                fast[k] = 0.0
            for k in range(n_groups):
                share[n, f, k] = square[n, f, k] + slow[k] * share[n, f, k]
                slow[k] = 0.0


@compiled
def _residual(
    power: Cube,
    floor: Matrix,
    linear: Cube,
    square: Cube,
    huber: float,
    signal: OutCube,
    constant: OutCube,
) -> None:
    """Turn the `signal` into the residual, and the variance's `constant` into its weights."""
    n_sensors, n_bins, n_groups = power.shape
    for n in range(n_sensors):
        for f in range(n_bins):
            level = floor[n, f]
            for k in range(n_groups):
                s = signal[n, f, k]
                left = power[n, f, k] - level - s
                variance = constant[n, f, k] + s * (linear[n, f, k] + s * square[n, f, k])
                constant[n, f, k] = 1 / (variance + (max(left, 0.0) * (1 / huber)) ** 2)
                signal[n, f, k] = left
