"""Single slots, cut into runs of bins that the sensors hear alike."""

from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.means import CHANNELS
from sktensorcart.solvers.separation.model import ratio

N_BANDS = 32  # within each, a link is taken to fade alike
_MOST = 2000  # raised patches; more would add only time
_QUIET = 150  # further patches, which hold the floor in place
_CHANGE = 0.3  # mean squared step of the sensors' log power, within which bins are one patch
_LEAKAGE = 0.5  # of the rise to the next bin: what a receiver that is out of tune may read
_FLANK = 1.3, 0.6  # the rise to the next bin, and the share of the sensors that must show it
_RAISED = 2.0  # over the floor and its cushion
_LEAST = 0.05  # of the floor: a reading at or under 0 has no logarithm


class Patches(NamedTuple):
    """C patches as N sensors read them. A gap has the `power` of its floor and cushion."""

    power: Array  # (C, N), with the cushion
    floor: Array  # (C, N)
    cushion: Array  # (C, N), added to readings and model alike, where small errors mean nothing
    seen: Array  # (C, N), 1 or 0
    bands: Indices  # (C,)
    slots: Indices  # (C,)

    def take(self, patches: Any) -> "Patches":
        """Keep the patches that an index picks."""
        return Patches(*(field[patches] for field in self))

    @property
    def raised(self) -> Mask:
        """The patches in which two sensors or more read well over the floor, ``(C,)``."""
        return (self.power > _RAISED * (self.floor + self.cushion)).sum(axis=1) >= 2


class CellPatches(NamedTuple):
    """A patch for each bin of each slot, slot by slot."""

    patches: Patches
    flanks: Mask  # (C,), where a reading depends on a receiver's tuning more than on its place
    n_bins: int

    @classmethod
    def of(cls, readings: Array, slots: Indices, floor: Array, cushion: Array) -> "CellPatches":
        """Take `readings`, ``(T, F, N)``, in these `slots`. The rest are ``(F, N)``."""
        n_slots, n_bins, n_sensors = readings.shape
        seen, base = ~np.isnan(readings), floor + cushion
        power = np.where(seen, np.maximum(readings + cushion, _LEAST * base), base)
        leakage, flanks = np.zeros(power.shape), np.zeros((n_slots, n_bins), bool)
        if n_bins >= CHANNELS:
            rises = _LEAKAGE * np.diff(power - base, axis=1) * (seen[:, 1:] & seen[:, :-1])
            leakage[:, :-1] = np.maximum(rises, 0.0)
            np.maximum(leakage[:, 1:], -rises, out=leakage[:, 1:])
            flanks = _on_flanks((power - cushion) / np.maximum(floor, base / 2))
        fields = power + leakage, np.broadcast_to(floor, power.shape), cushion + leakage, 1.0 * seen
        power, floor, cushion, read = (each.reshape(-1, n_sensors) for each in fields)
        bands = np.tile(np.arange(n_bins) * min(N_BANDS, n_bins) // n_bins, n_slots)
        patches = Patches(power, floor, cushion, read, bands, slots.repeat(n_bins))
        return cls(patches, flanks.ravel(), n_bins)

    def joined(self) -> Patches:
        """Average like neighbours off the flanks; keep the raised ones, and some that are quiet.

        Where there are too many, those of the later slots are left out.
        """
        raised = self.patches.raised
        kept = np.flatnonzero(raised & ~self.flanks)[: _MOST * -(-self.n_bins // N_BANDS)]
        quiet = np.flatnonzero(~raised & ~self.flanks)
        if not kept.size:
            return self.patches.take(kept)
        cells = self.patches.take(np.append(kept, quiet[:: len(quiet) // _QUIET + 1]))
        apart = _differ(cells) | (len(kept) <= _MOST // 8)
        apart[len(kept) - 1 :] = True
        starts = np.flatnonzero(np.append(True, apart))
        read = np.add.reduceat(cells.seen, starts) > 0
        weights = cells.seen + np.repeat(~read, np.diff(starts, append=len(apart) + 1), axis=0)
        totals = np.add.reduceat(weights, starts)
        power, floor, cushion = (np.add.reduceat(x * weights, starts) / totals for x in cells[:3])
        runs = Patches(power, floor, cushion, 1.0 * read, cells.bands[starts], cells.slots[starts])
        return runs.take((np.arange(len(starts)) < _MOST) | (starts >= len(kept)))


def _on_flanks(levels: Array) -> Mask:
    """Tell which cells lie under one neighbour at most sensors that hear them, ``(T, F)``."""
    (rise, share), raised = _FLANK, levels > _RAISED
    under = np.zeros((2, *levels.shape[:2]))
    under[0, :, 1:] = (raised[:, 1:] & (levels[:, :-1] > rise * levels[:, 1:])).sum(axis=2)
    under[1, :, :-1] = (raised[:, :-1] & (levels[:, 1:] > rise * levels[:, :-1])).sum(axis=2)
    return under.max(axis=0) > share * raised.sum(axis=2)


def _differ(cells: Patches) -> Mask:
    """Tell which cells differ from the next, in their slot, their band or what is heard."""
    scale = np.maximum(cells.floor, cells.cushion.min(axis=0))
    logs = np.log(np.maximum((cells.power - cells.cushion) / scale, _LEAST))
    pairs = cells.seen[1:] * cells.seen[:-1]
    steps = ratio((np.square(np.diff(logs, axis=0)) * pairs).sum(axis=1), pairs.sum(axis=1))
    apart = (np.diff(cells.bands) != 0) | (np.diff(cells.slots) != 0)
    usual = np.quantile(steps[~apart], 0.25) if not apart.all() else 0.0
    return apart | (steps > usual + _CHANGE)
