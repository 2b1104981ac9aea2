"""The loop of ``watch``: take a slot, fit it, and now and then save and publish."""

import shutil
import signal
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from time import monotonic, sleep
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from sktensorcart._typing import Array
from sktensorcart._words import counted
from sktensorcart.campaigns import events
from sktensorcart.campaigns.baseline import Baseline
from sktensorcart.campaigns.checks import check_can_locate, check_levels
from sktensorcart.campaigns.earlier import check_baseline, read_baseline
from sktensorcart.campaigns.fitting import follow_slot
from sktensorcart.campaigns.labels import as_one_source
from sktensorcart.campaigns.occupancy import empty_occupancy, refuse_threshold
from sktensorcart.campaigns.tracking import LabelTracker
from sktensorcart.cli.commands import FITTING, estimator_for
from sktensorcart.cli.console import columns_taken, complain, say
from sktensorcart.cli.printed import in_words
from sktensorcart.cli.watching import results
from sktensorcart.cli.watching.state import Moment, State, Store
from sktensorcart.cli.watching.waterfall import Waterfall
from sktensorcart.estimators.online import warm_up_stream
from sktensorcart.export import tables
from sktensorcart.export.files import RESULTS
from sktensorcart.export.folder import check_targets
from sktensorcart.export.sources import Source, heard_during
from sktensorcart.io import Campaign
from sktensorcart.io.following.network import Network, Position
from sktensorcart.io.known import Known, read_known
from sktensorcart.io.messages import listed, quoted
from sktensorcart.io.options import check_encoding, refuse_for_logs
from sktensorcart.io.sensors import Sensors, read_sensors
from sktensorcart.io.zones import resolve_timezone

RECENT_SLOTS = 1000
_POLL, _TABLES_EVERY, _PICTURES_EVERY = 0.2, 1.0, 10.0  # seconds
_REST = 10  # A chore rests this many times as long as it took.
_LEVELS_FROM = _PACE_FROM = 20  # slots
_MOST_WAITING = 2**20  # readings of labels, which are located many slots at a time
_KNOWN_NEEDS_LABELS = (
    "watch takes --known only for readings with labels. Run 'map --known' on what is logged so "
    "far, and add its gains.csv to the sensors table as gain_db."
)
_SELECTING = ("band", "period", "bin_width", "slot", "unit", "missing", "label")


def run_watch(options: Namespace) -> None:
    """Follow the user's files until a signal comes."""
    if options.readings is None:
        refuse_for_logs(options.column, options.label, options.missing)
    if options.label is not None:
        single = as_one_source(estimator_for(options), options.noise_floor == "auto")
        options.rank, options.noise_floor = single.rank, single.noise_floor
    if options.baseline is not None:
        _check_baseline(options)
    sensors, store = _read_sensors(options), Store(options.out)
    files = sensors.files or [options.readings]
    check_targets(options.out, RESULTS, [options.sensors, *files, *filter(None, [options.known])])
    if absent := [str(path) for path in files if not path.exists()]:
        warnings.warn(f"Waiting for files that do not exist: {listed(absent)}.", stacklevel=2)
    with store.locked():
        for leftover in options.out.glob(".unfinished-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        with closing(_Watcher(options, sensors, store)) as watcher:
            warm_up_stream()  # while Ctrl-C still stops at once
            with _stop_signals() as signals:
                watcher.run(lambda: bool(signals))


class _Chore:
    """Work that is done when there is news, but never so often that it holds up the fit."""

    def __init__(self, work: Callable[[], None], interval: float) -> None:
        self._work, self._interval = work, interval
        self._due, self.needed = monotonic() + interval, False

    def attend(self, at_once: bool = False) -> None:
        start = monotonic()
        if self.needed and (at_once or start >= self._due):
            self._work()
            end = monotonic()
            self._due, self.needed = end + max(self._interval, _REST * (end - start)), False


class _Watcher:
    def __init__(self, options: Namespace, sensors: Sensors, store: Store) -> None:
        self._options, self._names, self._store = options, sensors.names, store
        known = _read_known(options, sensors)
        occupancy = empty_occupancy(options.occupancy_margin, options.occupancy_threshold)
        settings = _settings(options, sensors, known)
        fresh = State(settings, Position.at_start(sensors), occupancy=occupancy)
        self._state, model, locator = store.load(fresh)
        self._state.outbox.open(store.events)
        estimator: Any = estimator_for(options)
        self._model: Any = estimator if model is None else model
        self._tracker = LabelTracker(estimator, known, locator, self._state.packets)
        self._waiting: list[tuple[int, Array]] = []
        reading = {name: getattr(options, name) for name in (*_SELECTING, "dayfirst", "encoding")}
        self._network = Network(
            sensors,
            options.readings,
            self._state.position,
            wait=options.wait,
            columns=dict(options.column or ()),
            **reading,
        )
        self._chores = _Chore(self._publish, _TABLES_EVERY), _Chore(self._draw, _PICTURES_EVERY)
        self._waterfall = Waterfall(store.waterfall, RECENT_SLOTS)
        self._lines: list[str] = []
        self._first_slots: list[Array] = []
        self._bar = tqdm(
            desc="Watching",
            unit=" slots",
            initial=self._state.n_slots,
            disable=not options.progress,
        )

    @cached_property
    def _baseline(self) -> Baseline | None:
        """Read once the first slot has settled the bins."""
        folder = self._options.baseline
        return None if folder is None else read_baseline(folder, self._network.campaign([0]))

    def run(self, stopped: Callable[[], bool]) -> None:
        state = self._state
        after = f", going on after {counted(state.n_slots, 'slot')}" * bool(state.n_slots)
        self._say([f"Watching {counted(len(self._names), 'sensor')}{after}. Ctrl-C stops."])
        self._note_news()  # A kill may have come between saving and publishing.
        while not stopped():
            if slot := self._network.next_slot():
                self._take(*slot)
            elif self._store.held:
                self._note_news()
            for chore in self._chores:
                chore.attend()
            if not slot and self._network.at_end:
                sleep(_POLL)
        if self._store.held:
            self._note_news()
        for chore in self._chores:
            chore.attend(at_once=True)
        saved = f"The results are in {self._store.out}" if state.n_read else "Nothing was written."
        self._say([f"Stopped after {counted(state.n_slots, 'slot')}. {saved}"])

    def close(self) -> None:
        self._bar.close()
        self._network.close()

    def _take(self, time: np.datetime64, power: Array) -> None:
        microseconds = int(time.astype(np.int64))
        if self._network.labels:
            refuse_threshold(self._options.occupancy_margin, self._options.occupancy_threshold)
            self._waiting.append((microseconds, power))
            if len(self._waiting) * power.size >= _MOST_WAITING:
                self._track_waiting()
        elif self._options.known is not None:
            raise ValueError(_KNOWN_NEEDS_LABELS)
        else:
            self._record(microseconds, power)
        self._note_news()

    def _track_waiting(self) -> None:
        """Locate the labels of all the slots that have come since this was last done."""
        if not self._waiting:
            return
        state, tracker = self._state, self._tracker
        tracker.estimator = as_one_source(tracker.estimator, False)
        times, slots = zip(*self._waiting, strict=True)
        tensor = np.full(
            (*slots[-1].shape[:1], len(self._network.labels or ()), len(slots)), np.nan
        )
        for t, power in enumerate(slots):
            tensor[:, : power.shape[1], t] = power
        campaign, self._waiting = self._network.campaign(times, tensor), []
        numbers = {each.last.label or "": each.last.id for each in state.sightings}
        for time, power, heard in zip(times, slots, tracker.follow(campaign, numbers), strict=True):
            self._record(time, power, heard)
        tracker.forget()
        state.packets = tracker.past
        if levels := tracker.last_levels():
            first = results.labelled_sources(results.last_heard(state), levels)[0]
            self._model = tracker.model(levels[first.label or ""], first)

    def _record(self, microseconds: int, power: Array, tracked: list[Source] | None = None) -> None:
        """Add a slot to the run. Unless its labels were `tracked`, the stream takes it."""
        state, model = self._state, self._model
        if microseconds % 10**6:
            state.fractional_time = microseconds
        read = not np.isnan(power).all() if tracked is None else bool(tracked)
        self._waterfall.add(microseconds, power)
        heard = self._fit(microseconds, power, tracked) if read else []
        ids, positions = [each.id for each in heard], [each.position.tolist() for each in heard]
        streamed = tracked is None and state.n_read > 0
        window, cut = model.window_ if streamed else 0, streamed and read and model.changed_
        state.recent.append(Moment(microseconds, read, window, cut, ids, positions))
        del state.recent[:-RECENT_SLOTS]
        if ended := state.timeline.add(microseconds, ids if read else None):
            clock = self._network.campaign([state.fractional_time])
            results.append_spells(self._store.activity, ended, state, clock)
        state.n_slots += 1
        self._bar.update()

    def _fit(self, time: int, power: Array, heard: list[Source] | None) -> list[Source]:
        state = self._state
        campaign = self._network.campaign([time, state.fractional_time])
        stamp, labelled = tables.time_stamps(campaign)[0], heard is not None
        if not state.n_read:
            self._lines += columns_taken(state.position.files[0].columns)
            tables.write_csv(self._store.tracks, tables.track_columns(campaign), [])
        if heard is None:
            heard = self._follow(campaign, power)
        heard = [heard_during(source, campaign.times[:1]) for source in heard]
        rows = [tables.track_row(stamp, state.n_slots, source, campaign) for source in heard]
        tables.append_csv(self._store.tracks, self._store.track_columns(), rows)
        state.n_read += 1
        if news := list(events.note(state.sightings, heard, state.n_read, self._hold(), labelled)):
            sources = {
                each.id: each for each in results.compared(state, campaign, self._baseline)[0]
            }
            for event, source in news:
                row = tables.source_row(sources[source.id], campaign)
                self._lines.append(
                    f"{stamp}  source {source.id} {events.WORDS[event]} {in_words(row)}"
                )
                self._log(stamp, event, row)
        if not labelled:  # A receiver is silent whenever no label is in its range.
            self._report_receivers(stamp, power)
            self._check_levels(power)
        return heard

    def _follow(self, campaign: Campaign, power: Array) -> list[Source]:
        state, model = self._state, self._model
        if not state.n_read and self._baseline is not None:
            self._baseline.lend_floor(model, campaign)
        n_known = 1 + max((each.last.id for each in state.sightings), default=-1)
        n_hours = len(state.occupancy.hours)
        heard = follow_slot(model, campaign, power, campaign.times[0], n_known, state.occupancy)
        if len(state.occupancy.hours) > n_hours:
            results.close_hour(self._store.occupancy, state.occupancy, campaign)
        return heard

    def _hold(self) -> float:
        """Return ``--hold`` in slots that have readings, at their recent pace."""
        times = [moment.time for moment in self._state.recent[-_PACE_FROM:] if moment.read]
        seconds = float(np.median(np.diff(times))) / 1e6 if len(times) > 1 else 0.0
        return (self._options.hold or events.HOLD) / seconds if seconds > 0 else np.inf

    def _log(self, stamp: str | None, event: str, details: tables.Row) -> None:
        state = self._state
        state.outbox.add({"time": stamp, "slot": state.n_slots, "event": event} | details)

    def _report_receivers(self, stamp: str | None, power: Array) -> None:
        silent = self._network.silent | {n for n in self._state.silent if np.isnan(power[n]).all()}
        for n in sorted(silent ^ set(self._state.silent)):
            news = "is silent; going on without it" if n in silent else "is back"
            self._options.warnings.append(f"{stamp}: receiver {quoted(self._names[n])} {news}.")
            complain("warning", self._options.warnings[-1])
            event = "receiver_silent" if n in silent else "receiver_back"
            self._log(stamp, event, {"receiver": self._names[n]})
        self._state.silent = sorted(silent)

    def _check_levels(self, power: Array) -> None:
        if self._state.n_read > _LEVELS_FROM:
            return
        self._first_slots.append(power)
        if len(self._first_slots) == _LEVELS_FROM:
            tensor = np.stack(self._first_slots, axis=2)
            check_levels(self._network.campaign([0] * _LEVELS_FROM, tensor))
            self._first_slots.clear()

    def _note_news(self) -> None:
        for chore in self._chores:
            chore.needed = self._state.n_read > 0 or bool(self._waiting)

    def _recent(self) -> Campaign:
        return self._network.campaign([moment.time for moment in self._state.recent])

    def _publish(self) -> None:
        self._track_waiting()
        if not self._state.n_read:
            return
        state, store = self._state, self._store
        store.save(state, self._model, self._tracker.locator)
        results.write_tables(store, state, self._model, self._recent(), self._baseline)
        # Only now, so that no event comes twice after a kill, or before its rows.
        if store.deliver(state.outbox):  # or a file that is moved away would get them again
            store.save(state, self._model, self._tracker.locator)
        self._say(self._lines)
        self._lines = []

    def _draw(self) -> None:
        self._track_waiting()
        if not self._state.n_read:
            return
        self._waterfall.save()
        recent = self._recent()
        peaks = self._waterfall.peaks(self._state.recent, len(recent.frequencies))
        results.draw_pictures(
            self._options,
            self._store,
            self._state,
            self._model,
            recent,
            peaks,
            self._tracker,
            self._baseline,
        )

    def _say(self, lines: list[str]) -> None:
        self._bar.clear()
        for line in lines:
            say(line)


def _check_baseline(options: Namespace) -> None:
    if check_baseline(options.baseline).resolve() == options.out.resolve():
        raise ValueError(
            "watch would write over its own baseline. Copy the folder, or choose another --out."
        )


def _read_sensors(options: Namespace) -> Sensors:
    check_encoding(options.encoding)
    zone = None if options.timezone is None else resolve_timezone(options.timezone)
    with_logs = options.readings is None
    sensors = read_sensors(
        options.sensors, with_logs=with_logs, zone=zone, encoding=options.encoding, to_come=True
    )
    check_can_locate(_as_if_all_read(sensors))
    return sensors


def _read_known(options: Namespace, sensors: Sensors) -> Known | None:
    if options.known is None:
        return None
    if options.readings is None:
        raise ValueError(_KNOWN_NEEDS_LABELS)
    return read_known(options.known, sensors.positions, sensors.projection, True, options.encoding)


def _as_if_all_read(sensors: Sensors) -> Campaign:
    tensor, times = np.ones((len(sensors.names), 1, 1)), np.zeros(1, "datetime64[us]")
    return Campaign(tensor, sensors.positions, sensors.names, np.ones(1), times, None)


def _settings(options: Namespace, sensors: Sensors, known: Known | None) -> dict[str, Any]:
    """Return what must stay the same for a run to go on, by the name that a message gives it."""
    lasting = (*_SELECTING, *FITTING, "occupancy_margin", "occupancy_threshold")
    given = {f"--{n.replace('_', '-')}": getattr(options, n) for n in lasting}
    places = sensors.positions
    if sensors.projection is not None:
        places = np.column_stack([*sensors.projection.to_latlon(places[:, :2]), places[:, 2:]])
    return {name: None if value == "auto" else value for name, value in given.items()} | {
        "--known": known and [known.labels, known.positions.round(3).tolist()],
        "--baseline": options.baseline and True,  # It may have been moved or renewed.
        "--readings": options.readings is not None,
        "--column": sorted(map(list, options.column)) if options.column else None,
        "the sensors' names": sensors.names,
        "the sensors' positions": places.round(9).tolist(),
        "the sensors' gains": sensors.gains_db.tolist(),
        "the time zones": [zone and str(zone) for zone in sensors.zones],
    }


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM, so that they never cut into a fit or a save."""
    caught: list[int] = []
    before = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
