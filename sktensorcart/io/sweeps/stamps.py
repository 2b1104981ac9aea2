"""The times of a log's rows: in bulk where they have the usual spelling, else by `io.times`."""

import re

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.errors import ReadError
from sktensorcart.io.messages import warn
from sktensorcart.io.sweeps.fields import Fields
from sktensorcart.io.sweeps.log import DEFERRED, SPLIT, Log
from sktensorcart.io.times import Stamp, may_be_days, parse_time, settle_times

# A spreadsheet's serial day or the end of a cut date, and then a time of day.
_NUMBERED_DAY = re.compile(r"(\d{5}|\d{8})(\.0*)?,(\d\d?:\d\d|0\.\d|0$|\d{6}$)|.{1,9},\d\d?:\d\d")
# The usual spelling, HH:MM:SS.ffffff, by character: the range allowed and the worth in µs.
_LOWEST = np.frombuffer(b"00:00:00.000000\0", dtype=np.uint8)
_HIGHEST = np.frombuffer(b"29:59:59.999999\0", dtype=np.uint8)
_WORTH = np.array([36e9, 36e8, 0, 6e8, 6e7, 0, 1e7, 1e6, 0, 1e5, 1e4, 1e3, 100, 10, 1, 0])
_DAY = 86_400e6
_WITHOUT_UNIX_TIME = ("analyser_table", "rtl_power_fftw")
_NO_TIME = np.datetime64("NaT", "us")
_TEN_DIGITS = np.datetime64(10**9, "s")


def row_stamp(first: str, second: str) -> Stamp | None:
    """Read a row's first two fields: a date and a time of day, or a whole time and a label."""
    first, second = first.strip(), second.strip()
    if (stamp := parse_time(f"{first} {second}")) and stamp.has_clock:
        return stamp
    stamp = None if _NUMBERED_DAY.match(f"{first},{second}") else parse_time(first)
    return stamp if stamp and stamp.tells_time else None


def row_times(fields: Fields, lines: NDArray[np.intp], log: Log) -> NDArray[np.datetime64]:
    """Return each line's time, which may be deferred, or NaT."""
    dates, clocks = (fields.strings(fields.firsts[lines] + column) for column in (0, 1))
    rows, repeats = _runs(dates)
    times = np.repeat([_sure_day(date.decode()) for date in dates[rows]], repeats)
    rows, repeats = _runs(clocks)
    microseconds = np.repeat(_parse_usual_clocks(clocks[rows]), repeats)
    times += np.nan_to_num(microseconds).astype(np.int64).astype("timedelta64[us]")
    if (odd := np.flatnonzero(np.isnat(times) | ~(microseconds < _DAY))).size:
        rows, repeats = _runs(dates[odd], clocks[odd])
        stamps = (row_stamp(*fields.line(line).split(",", 2)[:2]) for line in lines[odd[rows]])
        times[odd] = np.repeat([log.defer(s) if s else _NO_TIME for s in stamps], repeats)
    return times


def settle_clock(log: Log, dayfirst: bool | None) -> None:
    """Give the rows their deferred times. Those whose time proves to be cut are damage."""
    if not (log.stamps and log.blocks):
        return
    places, times = log.column("places"), log.column("times")
    codes = (times - DEFERRED).astype(np.int64)
    rows = np.flatnonzero(codes < len(log.stamps))
    # Beside 2024-03-25, 24-03-25 has lost its first digits.
    if len(rows) < len(places) or any(each.has_clock and not each.mark for each in log.stamps):
        is_cut = np.array([bool(stamp.mark) and stamp.short_year for stamp in log.stamps])
        times[rows[is_cut[codes[rows]]]] = _NO_TIME
        rows = rows[~is_cut[codes[rows]]]
    used, firsts, inverse = np.unique(codes[rows], return_index=True, return_inverse=True)
    stamps = [log.stamps[code] for code in used]
    numbers = np.array([stamp.number for stamp in stamps])
    # The programs' own Unix seconds are small if the clock was never set.
    is_own = (numbers < 1e10) & ((numbers % 1 == 0) | ~may_be_days(numbers))
    in_seconds = 2 * is_own.sum() > max(len(stamps), len(places) - len(rows))
    in_seconds &= log.format not in _WITHOUT_UNIX_TIME
    unit = "s" if in_seconds else log.time_unit
    try:
        settled = settle_times(
            stamps, lambda k: log.at(places[rows[firsts[k]]]), dayfirst, unit, log.american
        )
    except ReadError as error:
        if log.format != "analyser_trace" or dayfirst is not None:
            raise
        warn(f"{error} The sweeps were read without times.")  # A trace is of use without one.
        for block in log.blocks:
            block.times[:] = _NO_TIME
        return
    utc = np.full(len(places), log.utc)
    times[rows] = settled.values[inverse]
    utc[rows] |= (settled.utc | (in_seconds & ~np.isnan(numbers)))[inverse]
    # One early count among later ones has lost its first digits.
    is_count = np.isin(codes, used[~np.isnan(numbers)])
    times[_alone(is_count & (times < _TEN_DIGITS)) & (times >= _TEN_DIGITS).any()] = _NO_TIME
    # One UTC offset among local times is a garbled colon.
    times[_alone(utc & ~is_count) & (2 * utc.sum() < len(utc))] = _NO_TIME
    for block in log.blocks:
        block.times[:] = times[np.searchsorted(places, block.places)]
    lost = np.isnat(times)
    if (changed := utc[~lost] != utc[~lost][:1]).any():
        cause = "the log changes between local times and Unix times or UTC."
        raise log.at(places[~lost][changed.argmax()]).error("mismatch", cause, SPLIT)
    log.utc = bool(utc[~lost].any())
    for place in places[lost].tolist():
        log.damage.add(place, "the time is unlike those of the other rows")
    log.drop_rows(places[lost].tolist())


def _alone(marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Keep the marks that have no marked neighbour."""
    return marked & ~np.r_[False, marked[:-1]] & ~np.r_[marked[1:], False]


def _sure_day(text: str) -> np.datetime64:
    """Return a date that can be read in one way only, or NaT."""
    stamp = parse_time(text.strip())
    is_sure = stamp and not (stamp.mark or stamp.has_clock)
    return np.datetime64(stamp.day_first, "us") if stamp and is_sure else _NO_TIME


def _runs(*columns: NDArray[np.bytes_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the start and length of each run of rows with equal fields."""
    changes = np.zeros(len(columns[0]) - 1, dtype=bool)
    for fields in columns:
        for word in fields.view(np.uint64).reshape(len(fields), -1).T:  # faster than text
            changes |= word[1:] != word[:-1]
        changes |= word[1:] >= 2**56  # A field that fills its room may differ beyond it.
    starts = np.flatnonzero(np.r_[True, changes])
    return starts, np.diff(starts, append=len(columns[0]))


def _parse_usual_clocks(clocks: NDArray[np.bytes_]) -> NDArray[np.float64]:
    """Return microseconds since midnight, or NaN where the spelling is not the usual one."""
    characters = clocks.view(np.uint8).reshape(len(clocks), -1)
    indent = int(characters[0, 0] == ord(" "))
    length = 16 if characters[0, indent + 8] else 9
    lowest, highest = (np.r_[bound[: length - 1], np.uint8(0)] for bound in (_LOWEST, _HIGHEST))
    digits = characters[:, indent : indent + length] - lowest  # wraps round if below
    unusual = (digits > highest - lowest).any(axis=1) | (characters[:, :indent] != 32).any(axis=1)
    return np.where(unusual, np.nan, digits @ _WORTH[:length])
