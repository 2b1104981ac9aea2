"""The times when each source was on: the rows of activity.csv."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import rank_filter

from sktensorcart.export.result import Result
from sktensorcart.export.sources import Source, bins_of
from sktensorcart.export.tables import time_stamps
from sktensorcart.io import Campaign
from sktensorcart.io.campaign import sparse_tensor
from sktensorcart.io.routes.route import Route
from sktensorcart.solvers.separation.blocks import slots_with_readings

_AROUND = 8  # steps on each side of a slot that show the pace of the record there
# Of the upper quartile of those steps. Stamps in whole seconds can double one, so 2 is too few.
_GAP = 2.5
_NO_TIME = int(np.datetime64("NaT", "us").astype(np.int64))


@dataclass
class Spell:
    """One time that a source was on. Times are in microseconds, or None if not known."""

    source: int
    start: int | None
    first_slot: int | None
    end: int | None = None
    last_slot: int | None = None
    ended_by: str = "end"


@dataclass
class Timeline:
    """Turn slots into spells, in the order of their ends, keeping only the newest few slots."""

    times: list[int] = field(default_factory=list)  # of the waiting slots, and a few before them
    waiting: list[list[int] | None] = field(default_factory=list)
    n_settled: int = 0
    running: list[Spell] = field(default_factory=list)

    def add(self, time: int, on: list[int] | None) -> list[Spell]:
        """Take the ids that are on in the next slot, or None if it has no readings.

        Return the spells that no later slot can change.
        """
        self.times.append(time)
        self.waiting.append(on)
        return self._settle() if len(self.waiting) > _AROUND else []

    def rest(self) -> list[Spell]:
        """Return the other spells, as they are if the record ends here."""
        ending = deepcopy(self)
        return [spell for _ in self.waiting for spell in ending._settle()]

    def _settle(self) -> list[Spell]:
        here = len(self.times) - len(self.waiting)
        start, end, before_gap = _span(self.times, here)
        on = self.waiting.pop(0) or []
        del self.times[: max(here + 1 - _AROUND, 0)]
        known = {spell.source for spell in self.running}
        self.running += [Spell(n, start, self.n_settled) for n in sorted(set(on) - known)]
        cause, staying = "end", set()
        if self.waiting and (before_gap or self.waiting[0] is None):
            cause = "gap"
        elif self.waiting:
            cause, staying = "off", set(self.waiting[0] or ())
        ended = [spell for spell in self.running if spell.source not in staying]
        self.running = [spell for spell in self.running if spell.source in staying]
        for spell in ended:
            spell.end, spell.last_slot, spell.ended_by = end, self.n_settled, cause
        self.n_settled += 1
        return ended


def _span(times: list[int], here: int) -> tuple[int | None, int | None, bool]:
    """Return a slot's start and end, and whether a gap follows it."""
    start = times[here]
    if _NO_TIME in times or len(times) == 1:
        return None if start == _NO_TIME else start, None, False
    steps = sorted(later - earlier for earlier, later in pairwise(times))
    usual, long = (steps[(len(steps) - 1) * quarters // 4] for quarters in (2, 3))
    if here + 1 < len(times) and times[here + 1] - start <= _GAP * long:
        return start, times[here + 1], False
    return start, start + usual, True


def campaign_spells(result: Result, campaign: Campaign) -> list[Spell]:
    """Return the spells of fixed sensors' sources."""
    if campaign.labels:  # The packets tell.
        readings = sparse_tensor(campaign)
        read, heard = readings.slots_read(), readings.slots_by_bin()
        on = [heard[f] for f in bins_of((source.label for source in result.sources), campaign)]
    else:
        read, on = slots_with_readings(campaign.tensor), list(map(np.flatnonzero, result.on.T))
    ids: list[list[int]] = [[] for _ in read]
    for source, slots in zip(result.sources, on, strict=True):
        for slot in slots.tolist():
            ids[slot].append(source.id)
    return _spells(campaign.times, (own if r else None for own, r in zip(ids, read, strict=True)))


def route_spells(result: Result, route: Route) -> list[Spell]:
    """Return the stretches in which each source was heard. A route has no slots."""
    spells: list[Spell] = []
    by_label = {each.label: [each] for each in route.bins}
    for source in filter(_is_heard, result.sources):
        low, high, _ = source.band  # NaN rules nothing out
        in_band = (x for x in route.bins if not (x.frequency < low or x.frequency > high))
        bins = in_band if source.label is None else by_label[source.label]
        times = np.concatenate([route.times[:0], *(route.times[each.rows] for each in bins)])
        spells += _stretches(source.id, np.unique(times[~np.isnat(times)]))
    return sorted(spells, key=lambda spell: spell.end or 0)


def activity_columns(campaign: Campaign) -> list[str]:
    """Name the columns of activity.csv."""
    columns = ["source", "start", "end", "duration_s", "first_slot", "last_slot", "ended_by"]
    return columns + ["label"] * bool(campaign.labels)


def activity_rows(
    spells: list[Spell], sources: Iterable[Source], campaign: Campaign
) -> Iterator[dict[str, Any]]:
    """Yield the row of each spell, with times on the clock of `campaign`."""
    labels = {source.id: source.label for source in sources}
    ends = np.array([(spell.start, spell.end) for spell in spells], "datetime64[us]")
    stamps = time_stamps(campaign, ends.ravel())
    for spell, start, end in zip(spells, stamps[::2], stamps[1::2], strict=True):
        seconds = None
        if spell.start is not None and spell.end is not None:
            seconds = (spell.end - spell.start) / 1e6
        told = {"start": start, "end": end, "duration_s": seconds, "label": labels[spell.source]}
        yield vars(spell) | told


def _spells(times: Any, slots: Iterable[list[int] | None]) -> list[Spell]:
    timeline = Timeline()
    microseconds = times.astype("datetime64[us]").astype(np.int64).tolist()
    ended = [s for slot in zip(microseconds, slots, strict=True) for s in timeline.add(*slot)]
    return ended + timeline.rest()


def _stretches(source: int, times: Any) -> Iterator[Spell]:
    """Yield the spells that a `Timeline` finds for a source that is on at all these `times`."""
    times = times.astype("datetime64[us]").astype(np.int64)
    if not times.size:
        yield Spell(source, None, None)
        return
    # Away from the ends, the few steps that can be gaps are told all at once.
    steps, size = np.diff(times), 2 * _AROUND
    doubtful = np.ones(len(times), dtype=bool)
    if len(steps) > size:
        long = rank_filter(steps, (size - 1) * 3 // 4, size)
        doubtful[_AROUND:-_AROUND] = np.append(steps > _GAP * long, True)[_AROUND:-_AROUND]
    first = 0
    for here in np.flatnonzero(doubtful).tolist():
        around = times[max(here - _AROUND, 0) : here + _AROUND + 1].tolist()
        _, end, before_gap = _span(around, min(here, _AROUND))
        if (is_last := here == len(steps)) or before_gap:
            yield Spell(source, int(times[first]), None, end, ended_by="end" if is_last else "gap")
            first = here + 1


def _is_heard(source: Source) -> bool:
    """Tell a source from a component that only fills a given rank, whatever its activity."""
    return bool(np.isfinite(source.received_db))
