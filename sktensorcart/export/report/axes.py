"""The report's axes of frequency and time, each cut into no more cells than a page can hold."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.io.joining.axes import usual_step

_MOST_CELLS = 1000
_HOUR, _DAY = 36e5, 864e5  # milliseconds
_GAP = 2.5  # usual steps; a shorter one is taken for jitter


@dataclass(frozen=True)
class ReportAxis:
    """Bins or slots, in cells of one or more. A gap between them is a cell that holds none."""

    title: str
    kind: str  # "frequency" in MHz, "date" in milliseconds, or "count"
    starts: Array  # (n,), of the bins or slots
    cells: Indices  # (n,), ascending
    edges: Array  # (n_cells + 1,)
    names: list[str] | None = None

    @classmethod
    def of_bins(cls, frequencies: Array, labels: list[str] | None) -> Self:
        """Return the axis of frequencies in Hz, or of labels, which have no order."""
        if labels or not _ascend(frequencies):
            return cls._counting("Label" if labels else "Bin", len(frequencies), labels)
        step = usual_step(frequencies / 1e6) or 1e-3
        starts = frequencies / 1e6 - step / 2
        return cls("Frequency (MHz)", "frequency", starts, *_cut(starts, step))

    @classmethod
    def of_slots(cls, times: np.ndarray, utc: bool, first: int = 0, noun: str = "Slot") -> Self:
        """Return the axis of times or, without any, of slots numbered from `first`."""
        starts = (times - np.datetime64(0, "us")) / np.timedelta64(1, "ms")
        if not _ascend(starts):
            return cls._counting(noun, len(times), None, first)
        title = "Time (UTC)" if utc else "Time"
        return cls(title, "date", starts, *_cut(starts, usual_step(starts) or 1e3))

    @classmethod
    def of_hours(cls, hours: list[int], title: str) -> Self:
        """Return the axis of ascending hours since 1970."""
        starts = np.array(hours) * _HOUR
        return cls(title, "date", starts, *_cut(starts, _HOUR, gap=1.0))

    @classmethod
    def _counting(cls, title: str, count: int, names: list[str] | None, first: int = 0) -> Self:
        starts = first + np.arange(count) - 0.5
        return cls(title, "count", starts, *_cut(starts, 1.0), names)

    @property
    def n_cells(self) -> int:
        """The number of cells, with those of gaps."""
        return len(self.edges) - 1

    @property
    def is_dateless(self) -> bool:
        """Whether these are times of day or seconds from a start, which are held as of 1970."""
        return self.kind == "date" and bool(0 <= self.starts[0] < 365 * _DAY)

    def pool(self, values: Array, how: np.ufunc = np.fmax) -> Array:
        """Reduce the first axis of `values` to the cells. Gaps hold NaN."""
        used, firsts = np.unique(self.cells, return_index=True)
        pooled = np.full((self.n_cells, *values.shape[1:]), np.nan)
        pooled[used] = how.reduceat(values, firsts)
        return pooled

    def slot_in_words(self, slot: int) -> str:
        """Return the time of a slot, or its number."""
        if self.kind != "date":
            return f"{self.title.lower()} {self.starts[slot] + 0.5:.0f}"
        return self.time_in_words(self.starts[slot])

    def time_in_words(self, milliseconds: float) -> str:
        """Return a time to the second, with its date if it has one."""
        date, clock = str(np.datetime64(round(milliseconds), "ms").astype("M8[s]")).split("T")
        if not self.is_dateless:
            return f"{date} {clock}"
        return f"day {milliseconds // _DAY + 1:.0f} " * bool(self.edges[-1] >= _DAY) + clock


def _ascend(values: Array) -> bool:
    return bool(np.isfinite(values).all() and (np.diff(values) > 0).all())


def _cut(starts: Array, step: float, gap: float = _GAP) -> tuple[Indices, Array]:
    """Return the cell of each start, and the cells' edges."""
    steps, groups, joined = np.diff(starts), np.arange(len(starts)), 1
    while True:
        after_gap = np.r_[False, steps > max(gap, joined + (joined > 1)) * step]
        opens = np.r_[True, np.diff(groups) > 0] | after_gap
        cells = np.cumsum(opens.astype(np.intp) + after_gap) - 1
        if cells[-1] < _MOST_CELLS:
            break
        joined += 1 + joined // 16
        groups = (starts - starts[0] + step / 2) // (joined * step)
    before_gap = np.r_[after_gap[1:], True]
    return cells, np.sort(np.r_[starts[opens], starts[before_gap] + step])
