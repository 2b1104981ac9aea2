"""How busy the band is: the share of readings above a threshold, by bin and hour.

The terms are those of ITU-R SM.1880 and SM.2256. A bin stands for a channel, a slot for a visit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.blocks import read_blocks
from sktensorcart.units import from_db

MARGIN_DB = 5.0
NO_HOUR = int(np.datetime64("NaT", "h").astype(np.int64))
OCCUPANCY_COLUMNS = [
    *("hour", "bin", "frequency_mhz", "occupancy", "readings"),
    *("occupancy_any", "slots", "margin_db", "threshold_db"),
]


@dataclass
class Occupancy:
    """Counts for the H hours that have readings. The threshold is a margin, or else a level."""

    margin_db: float | None = MARGIN_DB  # over each sensor's floor in each bin
    threshold_db: float | None = None
    hours: list[int] = field(default_factory=list)  # since 1970, on the campaign's clock
    # For each hour, (4, F): readings above, and all; slots with any above, and with any reading
    counts: list[Array] = field(default_factory=list)

    def add(self, Y: Any, times: np.ndarray, floor: Array) -> None:
        """Count further slots, ``(N, F, T)``. Without a level, a `floor` of 0 counts none."""
        if self.margin_db is None:
            threshold = np.full(floor.shape, from_db(self.threshold_db or 0.0))
        else:
            threshold = np.where(floor > 0, floor * from_db(self.margin_db), np.nan)
        hours, first = times.astype("datetime64[h]").astype(np.int64), 0
        for block in read_blocks(Y):
            own = hours[first : (first := first + block.shape[2])]
            over = block - threshold[:, :, None]
            above, read = (over > 0).sum(axis=0), (~np.isnan(over)).sum(axis=0)
            each = np.array([above, read, above > 0, read > 0], dtype=float)
            for hour in np.unique(own[read.any(axis=0)]).tolist():
                self._of_hour(hour, len(read))[:] += each[:, :, own == hour].sum(axis=2)

    def _of_hour(self, hour: int, n_bins: int) -> Array:
        if self.hours[-1:] == [hour]:
            return self.counts[-1]
        if hour not in self.hours:
            self.hours.append(hour)
            self.counts.append(np.zeros((4, n_bins)))
        return self.counts[self.hours.index(hour)]

    def rows(self, frequencies: Array, utc: bool, hours: slice = slice(None)) -> Iterator[Any]:
        """Yield the rows of occupancy.csv for some `hours`, leaving out bins without readings."""
        megahertz = [round(f / 1e6, 6) if np.isfinite(f) else None for f in frequencies.tolist()]
        for hour, counts in zip(self.hours[hours], self.counts[hours], strict=True):
            start = None if hour == NO_HOUR else f"{np.datetime64(hour, 'h')}:00:00" + "Z" * utc
            for f, (above, read, busy, visited) in enumerate(counts.T.astype(int).tolist()):
                if read:
                    shares = round(above / read, 6), read, round(busy / visited, 6), visited
                    cells = start, f, megahertz[f], *shares, self.margin_db, self.threshold_db
                    yield dict(zip(OCCUPANCY_COLUMNS, cells, strict=True))

    def in_words(self) -> str:
        """Say what a reading must be above."""
        if self.margin_db is None:
            return f"above {self.threshold_db:g} dB"
        return f"over {self.margin_db:g} dB above their sensor's floor"
