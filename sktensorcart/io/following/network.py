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
from sktensorcart.io.following.feeds import Feed, LogFeed, Progress, TableFeed
from sktensorcart.io.following.patience import Patience
from sktensorcart.io.following.queues import NEVER, Queue, split
from sktensorcart.io.following.slots import OPENING, Backlog, Slots
from sktensorcart.io.joining.checks import check_axes, sensor_places
from sktensorcart.io.joining.recording import Recording, describe_frequencies
from sktensorcart.io.messages import warn
from sktensorcart.io.sensors import Sensors
from sktensorcart.io.tables.levels import LevelReader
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
        levels = LevelReader(unit, options.check_table_missing(missing, readings))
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
        self._passed_over = False
        self.silent: set[int] = set()

    @property
    def at_end(self) -> bool:
        """Whether every file that the next slot waits for was read to its end."""
        awaited = self._slots.awaited()
        return all(feed.tail.at_end for feed, own in self._feeds.items() if own & awaited)

    @property
    def labels(self) -> list[str] | None:
        """The transmitter of each bin so far, if the readings name any."""
        return [self._label] if self._label is not None else list(self._table.labels) or None

    def next_slot(self) -> tuple[np.datetime64, Array] | None:
        """Read a little if need be; return a slot's time and power, ``(N, F)``, if one is due."""
        self._read()
        awaited = self._slots.awaited()
        exhausted = {n for feed, own in self._feeds.items() if feed.tail.at_end for n in own}
        if awaited - self._patience.given_up(awaited, exhausted, self._clock()):
            return None
        if awaited and self._slots.is_lone_leap():
            return None
        if self._backlog.layout is None:
            return self.next_slot() if self._slots.settle() else None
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

    def _read(self) -> None:
        """Read only from files that are needed soon, so that a backlog stays on the disk."""
        queues, awaited = self._backlog.queues, self._slots.awaited()
        for feed, own in self._feeds.items():
            running_out = max(len(queues[n].readings) for n in own) < OPENING
            if own & awaited or running_out:
                for recording, finished in feed.read():
                    self._add(recording, finished)
        if all(queue.newest == NEVER for queue in queues) and self._passed_over and self.at_end:
            warn("No reading so far lies within --band and --period. Waiting for one that does.")

    def _add(self, whole: Recording, finished: bool) -> None:
        n, label = whole.sensor, self._labels[whole.sensor]
        if self._table.labels and self._bin_width is not None:
            raise label.error("mismatch", "each label is one bin.", "Leave out --bin-width.")
        check_axes(whole, label, self._by_frequency, False, self._period_is_utc)
        if self._backlog.layout is not None and whole.utc != any(self._backlog.utc):
            cause = "only some times are known in UTC, and these differ from the rest."
            remedy = "Start again with the timezone, and another --out."
            raise label.error("mismatch", cause, remedy, "timezone")
        self._backlog.utc[n] = whole.utc
        band = None if self._table.labels else self._band  # The feed has chosen a label's rows.
        part, queue = whole.select(band, self._period), self._backlog.queues[n]
        if not part.frequencies.size and whole.bin_width and finished:
            warn(f"{label} covers {describe_frequencies(whole.frequencies)}, outside the band.")
        if not (part.frequencies.size and part.times.size):
            self._passed_over = True
            return
        newest, zone = queue.newest, self._sensors.zones[n]
        finished |= bool(part.times[-1] != whole.times[-1])
        in_time = [queue.add(reading, zone) for reading in split(part, finished)]
        if not all(in_time):
            warn(
                f"Left out readings of {label} whose slots were already made. If it is often "
                "late, give a longer --wait. If its clock went back, set it right; for summer "
                "time, give --timezone."
            )
        if queue.newest > newest or any(in_time):
            self._patience.hear(n, self._clock())
