"""Make slots from the receivers' queues, by the readings' own times alone."""

from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.errors import Place
from sktensorcart.io.following.bins import Bins, LabelBins
from sktensorcart.io.following.queues import NEVER, Queue, Reading
from sktensorcart.io.joining.axes import TimeGrid, time_grid, usual_step
from sktensorcart.io.joining.checks import check_clocks
from sktensorcart.io.joining.recording import Recording
from sktensorcart.io.joining.tensor import join_bins
from sktensorcart.io.messages import warn

# The readings of each receiver that settle the slots: few if all have the same times.
OPENING, _SHORT_OPENING = 8, 3
_LEAST_GAP = 0.75  # of the usual one, for a receiver with a steady pace
_FEWEST = 3  # receivers that can locate anything
_LEAP = 3  # slots


@dataclass
class SlotGrid:
    """The bins and slots that the first readings settled."""

    axes: list[Array]
    widths: list[float]
    origin: int
    length: int
    shared: bool
    last: int = NEVER  # the newest slot's number on the grid


@dataclass
class Backlog:
    """All that is needed to go on making slots."""

    queues: list[Queue]
    layout: SlotGrid | None = None
    utc: list[bool | None] = field(default_factory=list)


class Slots:
    """Tell which receivers the next slot waits for, and make it. `slot` is in microseconds."""

    def __init__(
        self,
        backlog: Backlog,
        labels: list[Place],
        slot: int | None,
        bin_width: float | None,
        from_logs: bool,
        label_frequencies: list[float],
    ) -> None:
        self.backlog, self._queues, self._labels = backlog, backlog.queues, labels
        self._slot, self._bin_width, self._from_logs = slot, bin_width, from_logs
        self._label_frequencies = label_frequencies  # empty, unless a table's labels are the bins
        self.bins = None if backlog.layout is None else self._bins(backlog.layout)

    def awaited(self) -> set[int]:
        """Return the receivers that may yet add to the next slot."""
        queues, layout = self._queues, self.backlog.layout
        if layout is None:
            count = self._opening()
            return {n for n, queue in enumerate(queues) if len(queue.readings) < count}
        if self._by_readings(layout):
            return {n for n, q in enumerate(queues) if not (q.readings and q.is_finished(0))}
        key = self._next_key(layout)
        return {n for n, q in enumerate(queues) if key is None or not self._is_past(q, key, layout)}

    def is_lone_leap(self) -> bool:
        """Tell whether the next slot lies far ahead, on the word of one or two clocks.

        If those are wrong, making that slot would turn away all the others' readings up to it.
        """
        layout, queues = self.backlog.layout, self._queues
        firsts = [queue.readings[0].time for queue in queues if queue.readings]
        made = max(queue.floor for queue in queues)
        if layout is None or made == NEVER or not 0 < len(firsts) < min(_FEWEST, len(queues)):
            return False
        return min(firsts) - made > _LEAP * layout.length

    def reaches(self, n: int, time: int) -> bool:
        """Tell whether the next slot would take a receiver's reading of this time."""
        layout = self.backlog.layout
        if layout is None or not any(queue.readings for queue in self._queues):
            return False
        if self._by_readings(layout):
            return time <= self._reach(layout)
        return bool(_grid(layout).slots_of(time, self._queues[n].lag) <= self._next_key(layout))

    def settle(self) -> bool:
        """Fix the bins and slots from the first readings, if there are enough of them."""
        count = self._opening()
        found = {n: q for n, q in enumerate(self._queues) if _frequencies(q, count).size}
        paced = any(len(queue.readings) > 1 for queue in found.values())
        if len(found) < (fewest := min(_FEWEST, len(self._queues))):
            heard = ", ".join(self._labels[n].name for n in found) or "none"
            warn(f"Waiting for readings from {fewest} receivers. So far: {heard}.")
            return False
        if not paced:
            return False
        recordings = [
            Recording(
                n,
                None,
                None,
                np.array([np.nan]) if self._label_frequencies else _frequencies(queue, count),
                queue.times(count).astype("datetime64[us]"),
                bool(self.backlog.utc[n]),
                queue.readings[0].bin_width,
            )
            for n, queue in found.items()
        ]
        check_clocks(recordings, self._labels)
        join_bins(recordings, self._labels, self._bin_width)
        times = [queue.times(count) for queue in found.values()]
        grid = time_grid(times, self._slot, strict=self._from_logs)
        axes, widths = [r.frequencies for r in recordings], [r.bin_width for r in recordings]
        shared = grid.shared or count == _SHORT_OPENING
        layout = self.backlog.layout = SlotGrid(axes, widths, grid.origin, grid.length, shared)
        self.bins = self._bins(layout)
        for queue in found.values():
            self._learn(queue, count, layout)
        return True

    def take(self) -> tuple[int, Array] | None:
        """Return the next slot's time and power, ``(N, F)``, from what has come."""
        layout = self.backlog.layout
        if layout is None or self.bins is None or not any(q.readings for q in self._queues):
            return None
        for queue in self._queues:
            if not queue.step and len(queue.readings) > 1:
                self._learn(queue, OPENING, layout)
        choose = self._nearest_readings if self._by_readings(layout) else self._next_on_grid
        time, taken = choose(layout)
        for queue, readings in zip(self._queues, taken, strict=True):
            del queue.readings[: len(readings)]
        return time, np.array(list(map(self.bins.mean, taken, self._labels)))

    def _bins(self, layout: SlotGrid) -> Bins | LabelBins:
        if self._label_frequencies:
            return LabelBins(self._label_frequencies)
        return Bins(layout.axes, layout.widths, self._bin_width)

    def _opening(self) -> int:
        firsts = {tuple(q.times(_SHORT_OPENING)) for q in self._queues if q.readings}
        return _SHORT_OPENING if len(firsts) == 1 else OPENING

    def _by_readings(self, layout: SlotGrid) -> bool:
        return layout.shared and self._slot is None

    def _learn(self, queue: Queue, count: int, layout: SlotGrid) -> None:
        times = queue.times(count)
        queue.step = int(usual_step(times))
        # Another label may always come, at the same time or soon after.
        queue.n_bins = 0 if self._label_frequencies else len(_frequencies(queue, count))
        queue.lag = _grid(layout).lag_of(times) if layout.length else None
        least = int(_LEAST_GAP * queue.step)
        queue.lead = least if queue.n_bins and (np.diff(times) >= least).all() else 0

    def _reach(self, layout: SlotGrid) -> int:
        earliest = min(q.readings[0].time for q in self._queues if q.readings)
        # Labels take turns, so a receiver's next reading may be of another transmission.
        return earliest + (0 if self._label_frequencies else layout.length // 2)

    def _nearest_readings(self, layout: SlotGrid) -> tuple[int, list[list[Reading]]]:
        """Take one reading from each receiver, up to half a step after the earliest."""
        end = self._reach(layout)
        taken = [[each for each in q.readings[:1] if each.time <= end] for q in self._queues]
        times = sorted(each.time for readings in taken for each in readings)
        time = times[(len(times) - 1) // 2]
        for queue, readings in zip(self._queues, taken, strict=True):
            queue.floor = (readings[0].time if readings else end) + 1
        return time, taken

    def _next_on_grid(self, layout: SlotGrid) -> tuple[int, list[list[Reading]]]:
        grid, key = _grid(layout), self._next_key(layout)
        assert key is not None
        layout.last, taken = key, []
        for queue in self._queues:
            taken.append(_up_to(key, queue, grid))
            shift = 0.0 if queue.lag is None else queue.lag - 0.5
            queue.floor = grid.origin + (key + 1) * grid.length + int(shift * grid.length)
        return grid.origin + key * grid.length, taken

    def _next_key(self, layout: SlotGrid) -> int | None:
        grid = _grid(layout)
        keys = [int(grid.slots_of(q.readings[0].time, q.lag)) for q in self._queues if q.readings]
        return max(min(keys), layout.last + 1) if keys else None

    def _is_past(self, queue: Queue, key: int, layout: SlotGrid) -> bool:
        if not queue.readings:
            return False
        soonest = queue.readings[-1].time + queue.lead * queue.is_finished(-1)
        return bool(_grid(layout).slots_of(soonest, queue.lag) > key)


def _grid(layout: SlotGrid) -> TimeGrid:
    return TimeGrid(layout.origin, layout.length, layout.shared)


def _up_to(key: int, queue: Queue, grid: TimeGrid) -> list[Reading]:
    return list(takewhile(lambda r: grid.slots_of(r.time, queue.lag) <= key, queue.readings))


def _frequencies(queue: Queue, count: int) -> Array:
    """Return the bins of the opening, without its last reading, which may be unfinished."""
    return np.unique(np.concatenate([[], *(r.frequencies for r in queue.readings[: count - 1])]))
