"""A tensor that is mostly gaps, held as its readings alone."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.io.limits import check_size
from sktensorcart.solvers.separation.blocks import as_block

_AT_ONCE = 2**20  # entries; a route has as many sensors as places, too many for a loop


@dataclass(frozen=True, eq=False, repr=False)
class SparseTensor:
    """The K entries of an ``(N, F, T)`` tensor that are not NaN, by bin, then slot, then sensor."""

    shape: tuple[int, int, int]
    sensors: Indices  # (K,)
    bins: Indices  # (K,)
    slots: Indices  # (K,)
    power: Array  # (K,), linear
    # For the error, if the array would be too large
    name: str = "The campaign's tensor"
    remedy: str = "Select a band, a period or a label, or give a longer slot."

    @classmethod
    def of_entries(
        cls,
        shape: tuple[int, int, int],
        sensors: Indices,
        bins: Indices,
        slots: Indices,
        power: Array,
        **words: str,
    ) -> Self:
        """Put distinct entries in order, and leave out those that are NaN."""
        order = np.lexsort((sensors, slots, bins))
        order = order[~np.isnan(power[order])]
        return cls(shape, sensors[order], bins[order], slots[order], power[order], **words)

    @classmethod
    def of_array(cls, tensor: Any) -> Self:
        """Collect the readings of an array, some sensors at a time."""
        entries, step = [], max(_AT_ONCE // max(tensor.shape[1] * tensor.shape[2], 1), 1)
        for first in range(0, tensor.shape[0], step):
            block = as_block(tensor[first : first + step])
            sensors, bins, slots = read = np.nonzero(~np.isnan(block))
            entries.append((first + sensors, bins, slots, block[read]))
        return cls.of_entries(tensor.shape, *map(np.concatenate, zip(*entries, strict=True)))

    def __repr__(self) -> str:
        return f"<{len(self.power):,} readings in shape {self.shape}>"

    def to_array(self) -> Array:
        """Return the whole tensor, with NaN for gaps; refuse one that is too large."""
        check_size(self.shape, self.name, self.remedy)
        tensor = np.full(self.shape, np.nan)
        tensor[self.sensors, self.bins, self.slots] = self.power
        return tensor

    def above_zero(self) -> Self:
        """Keep the readings in which something was heard."""
        heard = self.power > 0
        columns = ("sensors", "bins", "slots", "power")
        return replace(self, **{name: getattr(self, name)[heard] for name in columns})

    def slots_by_bin(self) -> list[Indices]:
        """Return the rising slots in which any sensor read each of the F bins."""
        firsts = np.diff(self.bins * self.shape[2] + self.slots, prepend=-1) > 0
        ends = self.bins[firsts].searchsorted(np.arange(1, self.shape[1]))
        return np.split(self.slots[firsts], ends)

    def slots_read(self) -> Mask:
        """Tell which slots, ``(T,)``, any sensor read."""
        return np.bincount(self.slots, minlength=self.shape[2]) > 0
