"""One receiver's readings, on its own bins and clock."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Array, Indices

Band = tuple[float, float]
Period = tuple[np.datetime64 | None, np.datetime64 | None]


@dataclass(frozen=True, eq=False)
class Recording:
    """The sum and number of readings, ``(F, T)``, dense or sparse, of the sensor in one row.

    `bin_width` is 0 where frequencies are points, as in a table. In a piece of a growing long
    table, `rows` has the row at which each time came.
    """

    sensor: int
    total: Any
    count: Any
    frequencies: Array
    times: NDArray[np.datetime64]
    utc: bool
    bin_width: float = 0.0
    rows: Indices | None = None

    @classmethod
    def of(cls, sensor: int, power: Array, frequencies: Array, times: Any, utc: bool) -> Self:
        """Make a recording from linear power with NaN for gaps."""
        known = ~np.isnan(power)
        return cls(sensor, np.where(known, power, 0), known, frequencies, times, utc)

    def select(self, band: Band | None, period: Period | None) -> Self:
        """Keep the bins centred in the band, and the times from the start to before the stop."""
        if band is None and period is None:
            return self
        bins, slots = np.arange(len(self.frequencies)), np.arange(len(self.times))
        if band is not None:
            bins = bins[(self.frequencies >= band[0]) & (self.frequencies <= band[1])]
        start, stop = period or (None, None)
        if start is not None:
            slots = slots[self.times[slots] >= start]
        if stop is not None:
            slots = slots[self.times[slots] < stop]
        return replace(
            self,
            total=self.total[bins][:, slots],
            count=self.count[bins][:, slots],
            frequencies=self.frequencies[bins],
            times=self.times[slots],
            rows=None if self.rows is None else self.rows[slots],
        )


def describe_times(times: NDArray[np.datetime64]) -> str:
    """Say when a recording runs."""
    first, last = np.datetime_as_string(np.array([times.min(), times.max()]), unit="s")
    return f"{first} to {last}"


def describe_frequencies(frequencies: Array) -> str:
    """Say what a recording covers."""
    return f"{frequencies.min() / 1e6:.9g} to {frequencies.max() / 1e6:.9g} MHz"
