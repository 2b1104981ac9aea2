"""Find the fixes that the log marks as poor, and those that the receiver could not have reached."""

import re
from collections.abc import Iterable

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.spatial import KDTree

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.io.tables import contents
from sktensorcart.io.tables.columns import Column

_MARK = re.compile(
    r"(?:gps|gnss|loc|location|pos|position)?(?:"
    r"(?P<metres>(?:h|horizontal)?(?:acc|accuracy)(?:meters|metres)?|eph)|(?P<dilution>[hp]?dop)"
    r"|(?P<satellites>(?:n|num|numberof)?(?:sats?|satellites|svs?)(?:used|count|inuse|inview)?)"
    r"|(?P<kind>fix(?:type|mode|quality|status|valid)?|(?<=gps)(?:quality|mode|status|valid)))"
).fullmatch
_NO_FIX = {"no", "none", "nofix", "no fix", "no_fix", "invalid", "false", "v", "void"}
_POOR = {"metres": 50.0, "dilution": 6.0}
_WORSE = 4  # times the route's better fixes, so that a coarse receiver keeps its usual ones

_SLACK = 50.0  # metres that a sound fix may be off
_HASTE = 5.0  # times the route's own pace, or its own step
_STRETCH = 11  # steps; a pace that is kept up for most of them is real
_PAUSE, _VEHICLE = 30.0, 40.0  # After so many seconds even a walker may go at so many m/s.
_LONGEST_RUN, _LONGEST_UNTIMED_RUN = 20, 5  # of false fixes
_WINDING = 1.5  # a road's length over the straight way
_FEWEST = 10  # fixes that show a pace
_DAY = 86_400.0
_EARTH = 6.371e6  # metres


def mark_of(column: Column) -> str | None:
    """Return what a column says of each fix, if anything."""
    match = _MARK(column.word) or _MARK(column.word.rpartition("payload")[2])
    return match.lastgroup if match else None


def marked_poor(marks: Iterable[Column], n_rows: int) -> Mask:
    """Mark the rows whose accuracy, dilution, satellites or kind of fix is poor."""
    poor = np.zeros(n_rows, dtype=bool)
    for column in marks:
        mark, numbers = mark_of(column), contents.numbers_in(column)
        if mark in _POOR:
            known = numbers[numbers > 0]
            usual = np.quantile(known, 0.1) if known.size else 0.0
            poor |= numbers > max(_POOR[mark], _WORSE * usual)
            continue
        rows = (numbers == 0) | column.where(lambda text: text.lower() in _NO_FIX)
        if rows.mean() > 0.5 and mark == "satellites":  # 0 is also written for "not known"
            rows[:] = False
        if mark == "satellites":
            rows |= (numbers > 0) & (numbers < 4)
        elif "quality" not in column.word and (numbers == 3).any():  # 1 none, 2 flat, 3 in space
            rows |= numbers == 1
        poor |= rows & ~rows.all()
    return poor


def on_globe(degrees: Array) -> Array:
    """Return metres from the Earth's centre, which need no map that a false fix could shift."""
    north, east = np.radians(degrees.T)
    across = np.cos(north)
    return _EARTH * np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])


def out_of_reach(points: Array, seconds: Array, levels: Array | None = None) -> Mask:
    """Mark the rows of short runs of fixes that lie off the route, by the route's own pace.

    `points` are ``(M, d)`` in metres, and `seconds` are NaN where they are not known. Without a
    clock, the `levels` may vouch for a run: far from a transmitter, it is heard faintly.
    """
    order, clock = _as_travelled(points, seconds)
    is_new = np.r_[True, _steps(points[order]) > 0]
    fixes, clock = points[order][is_new], clock[is_new]
    false = np.zeros(len(points), dtype=bool)
    if len(fixes) >= _FEWEST:
        # A clock that seldom ticks, or gives each label one time, tells no pace.
        is_timed = np.mean(np.diff(clock) > 0) > 0.5
        faint = np.zeros(len(points), bool) if levels is None else levels <= np.median(levels)
        found = _false_fixes(fixes, clock if is_timed else None, faint[order][is_new])
        false[order] = found[np.cumsum(is_new) - 1]
    return false


def _steps(points: Array) -> Array:
    return np.linalg.norm(np.diff(points, axis=0), axis=1)


def _as_travelled(points: Array, seconds: Array) -> tuple[Indices, Array]:
    """Return the rows as written or by time, whichever is the shorter way, and a rising clock."""
    rows, known = np.arange(len(points)), ~np.isnan(seconds)
    if known.mean() < 0.5:
        return rows, np.zeros(len(rows))
    seconds = np.interp(rows, rows[known], seconds[known])
    orders = np.argsort(seconds, kind="stable"), rows
    # Roots, so that many small leaps count for more than the way to one false fix.
    order = min(orders, key=lambda order: np.sqrt(_steps(points[order])).sum())
    waits = np.diff(seconds[order])
    return order, np.r_[0.0, np.cumsum(np.where(waits < 0, _DAY, waits))]


def _usual(values: Array) -> Array:
    """Return for each step what is usual around it, or on the whole route if that is more."""
    nearby = maximum_filter1d(median_filter(values, _STRETCH, mode="mirror"), _STRETCH)
    return np.maximum(nearby, np.quantile(values, 0.75))


def _false_fixes(fixes: Array, clock: Array | None, faint: Mask) -> Mask:
    """Cut the route at its leaps, and judge each short piece by the long ones on either side."""
    steps, is_timed = _steps(fixes), clock is not None
    leaps = _SLACK + _HASTE * _usual(steps)
    clock = np.arange(float(len(fixes))) if clock is None else clock
    waits = np.diff(clock)
    tick = np.median(waits)
    paces = _usual(steps / np.maximum(waits, tick))

    def reaches(start: int, stop: int) -> bool:
        wait = max(clock[stop] - clock[start], tick)
        reach = _SLACK + _HASTE * max(paces[start], paces[stop - 1]) * wait
        return apart(start, stop) <= reach + is_timed * _VEHICLE * max(wait - _PAUSE, 0.0)

    def can_drive(start: int, stop: int) -> bool:
        return bool(apart(start, stop) <= _VEHICLE * (clock[stop] - clock[start]))

    def apart(start: int, stop: int) -> float:
        return float(np.linalg.norm(fixes[stop] - fixes[start]))

    pieces = np.r_[0, np.cumsum(steps > leaps)]
    longest = min(len(fixes) // _FEWEST, _LONGEST_RUN if is_timed else _LONGEST_UNTIMED_RUN)
    is_short = np.bincount(pieces)[pieces] <= longest
    sound, false = np.flatnonzero(~is_short), np.zeros(len(fixes), dtype=bool)
    if len(sound) <= len(fixes) / 2 or not is_short.any():
        return false
    route = KDTree(fixes[sound])
    for piece in np.unique(pieces[is_short]):
        first, stop = np.searchsorted(pieces, [piece, piece + 1])
        at = np.searchsorted(sound, first)
        before, after = sound[max(at - 1, 0) : at], sound[at : at + 1]
        legs = [(each, first) for each in before] + [(stop - 1, each) for each in after]
        nearest, leap = min(apart(*leg) for leg in legs), leaps[min(first, len(leaps) - 1)]
        if nearest <= leap or all(reaches(*leg) for leg in legs):
            continue
        if not is_timed and stop - first > 2 and faint[first:stop].all():
            continue
        # A short drive between two stays is faster than all around it, but leads the right way.
        direct = apart(before[0], after[0]) if len(legs) == 2 else 0.0
        is_on_way = sum(apart(*leg) for leg in legs) <= _WINDING * direct
        if is_timed and is_on_way and all(can_drive(*leg) for leg in legs):
            continue
        goes_on = len(legs) == 2 and reaches(before[0], after[0])
        is_detour = len(legs) == 1 or nearest > 2 * direct
        # Without a clock to vouch for their order, rows may be of another part of the route.
        is_alone = route.query(fixes[first:stop])[0].min() > (1 if is_timed else 2) * leap
        false[first:stop] = (is_timed and goes_on) or (is_detour and is_alone)
    return false
