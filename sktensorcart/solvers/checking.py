"""Look at what a fit leaves in single readings.

Fading and noise differ from each sensor to the next. A source that the fit lacks, or has taken for
another, leaves neighbouring sensors wrong in the same direction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.propagation.links import Links
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.blocks import take_slots
from sktensorcart.solvers.separation.means import CHANNELS
from sktensorcart.solvers.separation.model import compose, quantile, ratio
from sktensorcart.solvers.sites.mixing import deviance

_NEIGHBOURS = 2
_SIGNATURE_COLUMNS = 16
_LEAST_CELLS, _LEAST_SENSORS = 16, 4  # fewer are fitted exactly, or cannot agree
_FARTHEST = 6.0  # factor of an error, beyond which it counts no more
_UNEXPLAINED = 2.0  # deviance: as if every sensor read 6 dB over the fit
_LEAKAGE = 0.5  # of the rise to the next bin: what a receiver that is out of tune may read


def sensor_places(links: Links) -> Array:
    """Return the sensors' positions, or what stands in for them: some of their log model gains."""
    if links.sensors is not None:
        return links.sensors
    assert links.table is not None
    some = links.table[:, :: -(-links.table.shape[1] // _SIGNATURE_COLUMNS)]
    return np.log(some + 1e-12 * some.max() + np.finfo(float).tiny)


def can_be_checked(shape: tuple[int, ...]) -> bool:
    """Tell whether a tensor of this shape is large enough for a fit to leave anything."""
    return shape[0] >= _LEAST_SENSORS and shape[1] * shape[2] >= _LEAST_CELLS


class Leftover(NamedTuple):
    """The errors of a fit in each cell, ``(T, F)``, as means over the sensors that hear signal."""

    heard: Array  # the number of those sensors
    loss: Array  # deviance
    excess: Array  # deviance of the readings above the fit, less the largest
    shared: Array  # product of the log error with its neighbours'
    peak: Array  # the second largest ratio of a reading to the fit

    @property
    def loud(self) -> Mask:
        """The cells in which several sensors hear something."""
        return self.heard > 2

    @property
    def unexplained(self) -> Mask:
        """The cells in which several sensors read far more than any fading would give."""
        return self.loud & (self.excess > _UNEXPLAINED)

    def mean(self, values: Array | Mask, slots: Any = slice(None)) -> float:
        """Average over the loud cells of some slots, by the number of sensors that hear each."""
        weights = (self.heard * self.loud)[slots]
        return float(ratio((weights * values[slots]).sum(), weights.sum()))


@dataclass(frozen=True)
class Sample:
    """Some slots of a tensor: those that a fit leaves most wrong, and others at random."""

    readings: Array  # (N, F, T), with NaN for gaps and faults
    slots: Indices  # (T,), rising
    fair: Mask  # (T,), which were drawn at random
    places: Array  # (N, d)

    @classmethod
    def of(cls, Y: Any, reader: ActivityReader, misfits: Array, count: int, places: Array) -> Self:
        """Take up to `count` slots, given the `misfits` of all."""
        drawn = np.random.default_rng(0).permutation(len(misfits))
        worst = np.argsort(-misfits, kind="stable")[: count // 4]
        drawn = drawn[: count if count >= len(drawn) else count - len(worst)]
        slots = np.union1d(drawn, worst)
        readings = without_faults(take_slots(Y, slots), reader)
        return cls(readings, slots, np.isin(slots, drawn), places)

    def order(self, misfits: Array) -> Indices:
        """Return the slots in an order that is random, but for the next worst in every fifth."""
        turns = np.random.default_rng(0).permutation(len(self.slots))
        ranks = np.argsort(np.argsort(-misfits[self.slots], kind="stable"))
        return np.argsort(np.minimum(turns, 4 * ranks), kind="stable")

    @cached_property
    def cushion(self) -> Array:
        """Each sensor's quietest power, or its noise if that is more, ``(N,)``."""
        rows = self.readings.reshape(len(self.readings), -1)
        rows = rows[:, :: rows.shape[1] // 512 | 1]
        lowest, low, high = (quantile(rows, ~np.isnan(rows), share) for share in (0.02, 0.1, 0.9))
        cushion = np.maximum(np.maximum(low, -2 * lowest), 1e-5 * high)
        return np.where(cushion > 0, cushion, cushion.max() or 1.0)

    @cached_property
    def neighbours(self) -> Indices:
        """Each sensor's nearest others, ``(N, K)``."""
        nearest = KDTree(self.places).query(self.places, _NEIGHBOURS + 1)[1]
        own = nearest == np.arange(len(nearest))[:, None]  # first, unless another stands there too
        return np.take_along_axis(nearest, np.argsort(own, axis=1, kind="stable"), 1)[:, :-1]

    def left_by(self, reader: ActivityReader, activity: Array | None = None) -> Leftover:
        """Measure the errors of a `reader` in these slots, by default as it reads them."""
        activity = reader.read(self.readings).activity if activity is None else activity
        return self.left_in(self.readings, reader, activity)

    def left_in(self, block: Array, reader: ActivityReader, activity: Array) -> Leftover:
        """Measure the errors in any `block` of the same tensor."""
        readings, cushion = np.ascontiguousarray(block.T), self.cushion
        signal = compose(np.maximum(activity, 0.0), reader.spectra, reader.gains)
        mean, gaps = signal + (np.maximum(reader.floor.T, 0.0) + cushion), np.isnan(readings)
        power = np.where(gaps, mean, np.maximum(readings + cushion, cushion / 2))
        shares = np.maximum(1 - 2 * cushion / np.maximum(power, mean), 0.0) * ~gaps
        heard = np.einsum("tfn,tfn->tf", shares, shares)
        leakage = np.zeros(mean.shape)
        if mean.shape[1] >= CHANNELS:
            rises = _LEAKAGE * np.diff(signal, axis=1)
            leakage[:, :-1] = np.maximum(rises, 0.0)
            np.maximum(leakage[:, 1:], -rises, out=leakage[:, 1:])
        ratios = (power + leakage) / (mean + leakage)
        losses = deviance(ratios)
        above = losses * (ratios > 1)
        # Deep fades are alike wherever the signal is, and would pull all logs down together.
        logs = np.log(np.clip(ratios, 1 / _FARTHEST, _FARTHEST))
        logs -= shares * ratio(np.einsum("tfn,tfn->tf", shares, logs), heard)[:, :, None]
        shared = np.einsum("tfn,tfn->tf", logs, logs) / (heard + 2)  # what taking the mean out took
        for nearby in self.neighbours.T:
            shared += np.einsum("tfn,tfn->tf", logs, logs[:, :, nearby]) / _NEIGHBOURS
        loss, excess = losses.sum(axis=2), above.sum(axis=2) - above.max(axis=2)
        peak = np.partition(ratios, -2, axis=2)[:, :, -2]
        return Leftover(heard, loss / (heard + 2), excess / (heard + 2), shared / (heard + 2), peak)


def without_faults(block: Array, reader: ActivityReader) -> Array:
    """Make gaps of the fibres that the `reader` ignores, and of slots that are zero throughout."""
    blank = ~(np.abs(block) > 0).any(axis=(0, 1)) & reader.floor.any()
    return np.where((reader.weights > 0)[:, :, None] & ~blank, block, np.nan)
