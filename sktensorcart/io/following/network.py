"""Turn a network's growing files into slots."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io import options
from sktensorcart.io.campaign import Campaign
from sktensorcart.io.errors import Place
from sktensorcart.io.following.clocks import Clocks, Outlook
from sktensorcart.io.following.feeds import Feed, LogFeed, Progress, TableFeed
from sktensorcart.io.following.patience import Patience
from sktensorcart.io.following.queues import NEVER, Queue, Reading, settled_time, split
from sktensorcart.io.following.scouts import Scout
from sktensorcart.io.following.slots import OPENING, Backlog, Slots
from sktensorcart.io.joining.axes import usual_step
from sktensorcart.io.joining.checks import check_axes, sensor_places
from sktensorcart.io.joining.recording import Recording, describe_frequencies
from sktensorcart.io.messages import warn
from sktensorcart.io.sensors import Sensors
from sktensorcart.io.tables.levels import LevelReader
from sktensorcart.io.tables.placeholders import check_missing
from sktensorcart.units import from_db


@dataclass
class Position:
    """Where a network's reading stands. It is kept current, and is all that a restart needs."""

    files: list[Progress]
    backlog: Backlog

    @classmethod
    def at_start(cls, sensors: Sensors) -> "Position":
        """Return the position before any byte."""
        files = [Progress() for _ in range(len(sensors.files) or 1)]
        queues = [Queue() for _ in sensors.names]
        return cls(files, Backlog(queues, utc=[None] * len(queues)))


class Network:
    """The slots of logs, or of a table of `readings`. Options are as for `read_campaign`.

    Attributes
    ----------
    silent : set of int
        The receivers that slots go on without, after `wait` seconds.
    """

    def __init__(
        self,
        sensors: Sensors,
        readings: Path | None,
        position: Position,
        *,
        columns: Any = None,
        label: str | None = None,
        band: Any = None,
        period: Any = None,
        bin_width: float | None = None,
        slot: float | None = None,
        unit: str = "auto",
        missing: Any = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        wait: float | None = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self._sensors, self._backlog, self._clock = sensors, position.backlog, clock
        self._band, bin_width = options.check_band(band), options.check_bin_width(bin_width)
        self._period, self._period_is_utc = options.check_period(period, dayfirst)
        self._by_frequency = band is not None or bin_width is not None
        levels = LevelReader(unit, check_missing(missing))
        if readings is None:
            options.refuse_for_logs(columns, label, missing)
        self._label, self._table = label, position.files[0]
        self._bin_width = bin_width
        self._feeds: dict[Feed, set[int]] = {}
        if readings is None:
            for n, (path, progress) in enumerate(zip(sensors.files, position.files, strict=True)):
                self._feeds[LogFeed(path, progress, n, sensors.zones[n], unit, dayfirst)] = {n}
        else:
            feed = TableFeed(
                readings,
                position.files[0],
                sensors,
                columns,
                levels=levels,
                dayfirst=dayfirst,
                encoding=encoding,
                label=label,
                band=self._band,
            )
            if label is not None:  # The feed has chosen the rows, and a label is one bin.
                self._band, self._by_frequency = None, bin_width is not None
            self._feeds[feed] = set(range(len(sensors.names)))
        self._labels = sensor_places(sensors.names, sensors.files, Place(str(readings), readings))
        length = options.check_slot(slot)
        growing = self._table.label_frequencies
        self._slots = Slots(
            self._backlog, self._labels, length, bin_width, readings is None, growing
        )
        self._patience = Patience(self._backlog.queues, wait)
        self._clocks = Clocks(self._backlog.queues, self._labels)
        self._scouts: dict[Feed, Scout] = {}
        self._drained: set[Feed] = set()  # read to their ends just now
        self._passed_over = self._is_scouting = False
        self.silent: set[int] = set()

    @property
    def at_end(self) -> bool:
        """Whether every file that the next slot waits for was read to its end."""
        awaited = self._awaited()
        return not self._is_scouting and all(
            feed.tail.at_end for feed, own in self._feeds.items() if own & awaited
        )

    @property
    def labels(self) -> list[str] | None:
        """The transmitter of each bin so far, if the readings name any."""
        return [self._label] if self._label is not None else list(self._table.labels) or None

    def next_slot(self) -> tuple[np.datetime64, Array] | None:
        """Read a little if need be; return a slot's time and power, ``(N, F)``, if one is due."""
        self._is_scouting = False
        self._read()
        slot = self._make_slot()
        if slot is None and self.at_end and (outlook := self._outlook()):
            wait = self._patience.longest()
            self._clocks.look(outlook, self._clock(), wait, by_ends=not self._table.labels)
        return slot

    def _make_slot(self) -> tuple[np.datetime64, Array] | None:
        awaited = self._awaited()
        exhausted = {n for feed, own in self._feeds.items() if feed.tail.at_end for n in own}
        if awaited - self._patience.given_up(awaited, exhausted, self._clock()):
            return None
        if awaited and self._slots.is_lone_leap():
            return None
        if self._backlog.layout is None:
            return self.next_slot() if self._slots.settle() else None
        if not self._settle_gaps():
            return None if self._is_scouting else self._make_slot()
        missing = {n for n in awaited if not self._backlog.queues[n].readings}
        if (slot := self._slots.take()) is None:
            return None
        self.silent = missing
        return np.datetime64(slot[0], "us"), slot[1] / from_db(self._sensors.gains_db)[:, None]

    def campaign(self, times: Any, tensor: Array | None = None) -> Campaign:
        """Describe the network at these times, once a slot was made."""
        sensors, bins = self._sensors, self._slots.bins
        assert bins is not None
        if tensor is None:
            tensor = np.broadcast_to(
                np.nan, (len(sensors.names), len(bins.frequencies), len(times))
            )
        times, utc = np.array(times, dtype="datetime64[us]"), any(self._backlog.utc)
        place = sensors.positions, sensors.names
        return Campaign(
            tensor, *place, bins.frequencies, times, sensors.projection, utc, self.labels
        )

    def close(self) -> None:
        """Let go of the files."""
        for feed in self._feeds:
            feed.tail.close()
        for scout in self._scouts.values():
            scout.close()

    def _awaited(self) -> set[int]:
        """Leave out a clock that is ahead, unless the rest of its own log may show it set right."""
        queues = self._backlog.queues
        return self._slots.awaited() - {
            n
            for feed, own in self._feeds.items()
            for n in own
            if queues[n].is_left_out and (feed.tail.at_end or len(own) > 1)
        }

    def _settle_gaps(self) -> bool:
        """Judge the gaps that the next slot would cross, and tell whether it can be made."""
        for n, queue in enumerate(self._backlog.queues):
            while queue.gaps and self._slots.reaches(n, queue.gaps[0][1]):
                # A receiver of labels has a gap whenever none is in its range.
                outlook = None if self._table.labels and not queue.ahead else self._outlook()
                if self._is_scouting:
                    return False
                self._clocks.settle(n, outlook)
                if queue.is_left_out:
                    return False
        return True

    def _outlook(self) -> Outlook | None:
        """Return how the files end, or None if a further piece must be scouted first."""
        queues = self._backlog.queues
        outlook = Outlook([queue.last_time for queue in queues], [[] for _ in queues])
        for feed, own in self._feeds.items():
            if feed in self._drained:
                continue
            if feed not in self._scouts:
                self._scouts[feed] = Scout(feed, {n: queues[n] for n in own})
            scout = self._scouts[feed]
            at_end = scout.advance(self._select, self._clocks.pace, self._sensors.zones)
            self._is_scouting |= not at_end
            for n in own:
                outlook.ends[n], outlook.leaps[n] = scout.ends[n], scout.leaps[n]
        return None if self._is_scouting else outlook

    def _read(self) -> None:
        """Read only from files that are needed soon, so that a backlog stays on the disk."""
        queues, awaited = self._backlog.queues, self._awaited()
        self._drained.clear()
        for feed, own in self._feeds.items():
            running_out = max(len(queues[n].readings) for n in own) < OPENING
            if own & awaited or running_out:
                self._add(feed.read())
                if feed.tail.at_end:
                    self._drained.add(feed)
                    if scout := self._scouts.pop(feed, None):
                        scout.close()
        if all(queue.newest == NEVER for queue in queues) and self._passed_over and self.at_end:
            warn("No reading so far lies within --band and --period. Waiting for one that does.")

    def _select(self, whole: Recording) -> Recording:
        band = None if self._table.labels else self._band  # The feed has chosen a label's rows.
        return whole.select(band, self._period)

    def _add(self, found: list[tuple[Recording, bool]]) -> None:
        """Queue a piece's readings, in the order in which they were written if that is known."""
        arrivals = [each for whole, finished in found for each in self._arrivals(whole, finished)]
        in_turn = all(whole.rows is not None for whole, _ in found)
        if in_turn:
            arrivals.sort(key=lambda each: each[0])
        late = set()
        for _, n, reading in arrivals:
            queue = self._backlog.queues[n]
            previous = queue.last_time if queue.ahead else queue.newest
            reading.time = settled_time(reading.time, previous, self._sensors.zones[n])
            if not self._clocks.admit(n, reading, in_turn):
                continue
            newest = queue.newest
            if not (in_time := queue.add(reading)):
                late.add(n)
            if in_time or queue.newest > newest:
                self._patience.hear(n, self._clock())
        for n in sorted(late):
            warn(
                f"Left out readings of {self._labels[n]} whose slots were already made. If it is "
                "often late, give a longer --wait. If its clock went back, set it right; for "
                "summer time, give --timezone."
            )

    def _arrivals(self, whole: Recording, finished: bool) -> list[tuple[int, int, Reading]]:
        """Check a recording, and return the row, receiver and reading of each selected time."""
        n, label = whole.sensor, self._labels[whole.sensor]
        if self._table.labels and self._bin_width is not None:
            raise label.error("mismatch", "each label is one bin.", "Leave out --bin-width.")
        check_axes(whole, label, self._by_frequency, False, self._period_is_utc)
        if self._backlog.layout is not None and whole.utc != any(self._backlog.utc):
            cause = "only some times are known in UTC, and these differ from the rest."
            remedy = "Start again with the timezone, and another --out."
            raise label.error("mismatch", cause, remedy, "timezone")
        self._backlog.utc[n] = whole.utc
        part, queue = self._select(whole), self._backlog.queues[n]
        if not part.frequencies.size and whole.bin_width and finished:
            warn(f"{label} covers {describe_frequencies(whole.frequencies)}, outside the band.")
        if not (part.frequencies.size and part.times.size):
            self._passed_over = True
            return []
        finished |= bool(part.times[-1] != whole.times[-1])
        opening = np.r_[queue.times(OPENING), part.times[:OPENING].astype(np.int64)]
        self._clocks.learn(n, queue.step or int(usual_step(opening)))
        rows = [0] * len(part.times) if part.rows is None else part.rows.tolist()
        return [(row, n, each) for row, each in zip(rows, split(part, finished), strict=True)]
