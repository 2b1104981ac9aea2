"""Each receiver's readings that are not yet in a slot. Times are in microseconds."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sktensorcart._typing import Array
from sktensorcart.io.joining.recording import Recording

NEVER = -(2**62)
_CORRECTION = 60_000_000  # A time server steps a clock back by less.


@dataclass
class Reading:
    """One receiver at one time: the sum and the number of its values in each bin."""

    time: int
    frequencies: Array
    total: Array
    count: Array
    bin_width: float
    kind: str  # "whole", "unfinished" (a sweep that will come again), or "rows" (of a table)


@dataclass
class Queue:
    """One receiver's waiting readings, by time, and what is known of its pace."""

    readings: list[Reading] = field(default_factory=list)
    newest: int = NEVER
    floor: int = NEVER  # Slots were made of all before this.
    unfinished: bool = False  # The last sweep that came will come again.
    rewound: bool = False
    step: int = 0
    lag: float | None = None
    lead: int = 0  # No reading follows another sooner than this.
    n_bins: int = 0
    latest: int = NEVER  # the time that came last, whether it was used or not
    gaps: list[list[int]] = field(default_factory=list)  # times around each that is in doubt
    ahead: int = 0  # by how much its clock was found to be
    ahead_by_rows: bool = False  # The order of a table's rows showed it, and will show its end.

    @property
    def last_time(self) -> int:
        """The time that came last; a run of the first release kept only the newest."""
        return self.newest if self.latest == NEVER else self.latest

    @property
    def is_left_out(self) -> bool:
        """Whether its clock is ahead, and has taken no step since that may have set it right."""
        return bool(self.ahead) and not self.gaps

    def leave_out(self, index: int, ahead: int) -> None:
        """Drop the readings after one of the `gaps`. Those before it are taken for real."""
        before = self.gaps[index][0]
        self.readings[:] = [reading for reading in self.readings if reading.time <= before]
        # One later, so that its last rows count as finished.
        self.newest, self.gaps, self.ahead, self.unfinished = before + 1, [], ahead, False

    def times(self, count: int) -> NDArray[np.int64]:
        """Return the times of the first readings."""
        return np.array([reading.time for reading in self.readings[:count]], dtype=np.int64)

    def add(self, reading: Reading) -> bool:
        """Keep a reading, and tell whether it came in time."""
        again, self.unfinished = self.unfinished, reading.kind == "unfinished"
        if again and self.readings and self.readings[-1].kind == "unfinished":
            self.readings[-1] = reading
            return True
        time = reading.time
        # Sweeps that are faster than their clock's tick share a time.
        repeats = time == self.newest and not (self.rewound or again or reading.kind == "rows")
        self.rewound = time <= self.newest and not repeats
        self.newest = max(self.newest, time)
        if time < self.floor - repeats:
            return False
        place = bisect_left(self.readings, time + repeats, key=lambda each: each.time)
        if place == len(self.readings) or self.readings[place].time != time:
            self.readings.insert(place, reading)
        elif reading.kind == "rows":
            self.readings[place] = _merged(self.readings[place], reading)
        return True

    def is_finished(self, index: int) -> bool:
        """Tell whether a reading has all that it will get."""
        reading = self.readings[index]
        if reading.kind != "rows":
            return reading.kind == "whole"
        has_every_bin = self.n_bins == 1 or 0 < self.n_bins <= len(reading.frequencies)
        return reading.time < self.newest or has_every_bin


def split(recording: Recording, finished: bool) -> Iterator[Reading]:
    """Yield a recording time by time; `finished` tells whether its last sweep is."""
    times, width = recording.times.astype(np.int64).tolist(), recording.bin_width
    in_rows = sparse.issparse(recording.total)
    totals, counts = (a.T.tocsr() if in_rows else a.T for a in (recording.total, recording.count))
    for t, time in enumerate(times):
        if in_rows:
            own = slice(*counts.indptr[t : t + 2])
            frequencies = recording.frequencies[counts.indices[own]]
            yield Reading(time, frequencies, totals.data[own], counts.data[own], width, "rows")
        else:
            kind = "whole" if finished or t < len(times) - 1 else "unfinished"
            yield Reading(time, recording.frequencies, totals[t], counts[t], width, kind)


def _merged(old: Reading, new: Reading) -> Reading:
    frequencies, bins = np.unique(np.r_[old.frequencies, new.frequencies], return_inverse=True)
    total = np.bincount(bins, np.r_[old.total, new.total]).astype(np.float64)
    count = np.bincount(bins, np.r_[old.count, new.count]).astype(np.float64)
    return Reading(old.time, frequencies, total, count, old.bin_width, old.kind)


def settled_time(time: int, newest: int, zone: tzinfo | None) -> int:
    """Move a time in the hour that comes twice to its second pass; a piece cannot tell which."""
    if zone is None or time >= newest - _CORRECTION:
        return time
    local = datetime.fromtimestamp(time // 10**6, UTC).astimezone(zone)
    shift = local.replace(fold=1).astimezone(UTC) - local.astimezone(UTC)
    return time + shift // timedelta(microseconds=1)
