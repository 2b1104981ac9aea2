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
from sktensorcart.solvers.separation.blocks import blank_slots, take_slots
from sktensorcart.solvers.separation.means import CHANNELS
from sktensorcart.solvers.separation.model import quantile, ratio
from sktensorcart.solvers.sites.mixing import deviance

_NEIGHBOURS = 2
_SIGNATURE_COLUMNS = 16
_LEAST_CELLS, _LEAST_SENSORS = 16, 4  # fewer are fitted exactly, or cannot agree
_FARTHEST = 6.0  # factor of an error, beyond which it counts no more
_UNEXPLAINED = 2.0  # deviance: as if every sensor read 6 dB over the fit
_LOUDEST = 1e30  # cushions; single precision holds this, and its inverse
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
        return self.left_in(*self.compare(self.readings, reader, activity))

    def compare(self, block: Array, reader: ActivityReader, activity: Array) -> tuple[Array, Array]:
        """Return the ratios of any `block` of the tensor to the fit, and how far each is heard.

        Both are ``(N, T, F)``, in single precision, which is several times as fast.
        """
        links = self._in_cushions(reader.gains[:, None] * np.maximum(activity, 0.0))
        power = self._in_cushions(block.swapaxes(1, 2))
        rows = links.reshape(len(links) * len(activity), activity.shape[1])
        signal = (rows @ reader.spectra.T.astype(np.float32)).reshape(power.shape)
        mean = signal + (self._in_cushions(np.maximum(reader.floor[:, None], 0.0)) + 1)
        gaps = np.isnan(power)
        power += 1
        np.copyto(power.clip(0.5, _LOUDEST, out=power), mean, where=gaps)
        shares = np.maximum(power, mean)
        np.divide(-2, shares, out=shares)
        shares += 1
        np.copyto(shares.clip(0, 1, out=shares), 0, where=gaps)
        if mean.shape[2] >= CHANNELS:
            leakage = _highest_around(signal)
            leakage -= signal
            leakage *= _LEAKAGE
            power += leakage
            mean += leakage
        return np.divide(power, mean, out=power), shares

    def _in_cushions(self, powers: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = (powers / self.cushion[:, None, None]).astype(np.float32, order="C")
        return scaled.clip(-_LOUDEST, _LOUDEST, out=scaled)

    def left_in(self, ratios: Array, shares: Array) -> Leftover:
        """Sum over the sensors what `compare` returns."""
        heard, losses = _products(shares, shares), deviance(ratios)
        loss = losses.sum(axis=0)
        losses *= ratios > 1
        excess = losses.sum(axis=0) - losses.max(axis=0)
        # Deep fades are alike wherever the signal is, and would pull all logs down together.
        logs = ratios.clip(1 / _FARTHEST, _FARTHEST)
        np.log(logs, out=logs)
        logs -= shares * ratio(_products(shares, logs), heard)
        shared = _products(logs, logs) / (heard + 2)  # what taking the mean out took
        for nearby in self.neighbours.T:
            shared += _products(logs, logs[nearby]) / _NEIGHBOURS
        heard = heard.astype(float)
        return Leftover(heard, loss / (heard + 2), excess / (heard + 2), shared / (heard + 2))


def _products(first: Array, second: Array) -> Array:
    return np.einsum("ntf,ntf->tf", first, second)


def _highest_around(signal: Array) -> Array:
    """Return the most in each bin and the two beside it. NumPy is fastest along one long row."""
    row, highest = signal.ravel(), np.empty(signal.shape, signal.dtype)
    np.maximum(row[:-2], row[2:], out=highest.ravel()[1:-1])
    highest[..., 0], highest[..., -1] = signal[..., 1], signal[..., -2]
    return np.maximum(highest, signal, out=highest)


def without_faults(block: Array, reader: ActivityReader) -> Array:
    """Make gaps of the fibres that the `reader` ignores, and of slots that are zero throughout."""
    blank, used = blank_slots(block) & reader.floor.any(), reader.weights > 0
    if used.all() and not blank.any():
        return block
    return np.where(used[:, :, None] & ~blank, block, np.nan)
