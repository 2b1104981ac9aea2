"""Read the many spellings of a date and time.

`parse_time` reads one text in every way that it could be meant. `settle_times` chooses, for all the
times of a file together, between day and month and among the units of a bare number.
"""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart._spelling import setting
from sktensorcart._typing import Array, Mask
from sktensorcart.io.errors import Place
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.numbers import SECONDS, finite_number, folded

_CLOCK = re.compile(
    # A minute has one digit only before seconds, as otherwise it is a time that was cut.
    r"(?P<hour>\d\d?)[:.](?P<minute>[0-5]\d|\d(?=:\d))"
    r"(?:[:.](?P<second>[0-5]\d|60|\d)(?:[.,](?P<part>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)? ?(?P<zone>z|utc|gmt)?"
    r" ?(?:(?P<sign>[-+])(?P<hours>2[0-3]|[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?"
)
# A spreadsheet adds midnight to a date, even if the time of day follows in the next cell.
_STAMP = re.compile(r"(?P<date>.+?)(?:[ t]00:00(?::00)?(?= \d))?(?:t|,? |_)" + _CLOCK.pattern)
_ISO = re.compile(r"\d{4}[-\dW]{4,6}\D\d\d:\d\d:\d\d")
_COMPACT = re.compile(r"((?:19|20)\d{6})[t_ -]?(\d\d)(\d\d)(\d\d)(\D.*)?")
# as in the names of files, which cannot hold a colon
_DASHED = re.compile(r"(\d{4})[-._](\d\d)[-._](\d\d)[-t_ .](\d\d)[-_.h](\d\d)[-_.m](\d\d)s?(\D.*)?")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A log's text is ASCII, with "?" for any other letter.
_MONTH = rf"({'|'.join(_MONTHS)})(?:[^\W\d_]|\?)*"
_GAP = r"(?:st|nd|rd|th)?(?:[-,./ _']|of|de(?!c))*"
_AFTER_DATE = r"(?:[ ,(]+(?:at|um|à|г|\?|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*))?[.)]?"
_NAMED = re.compile(
    rf"(?:\D+?[,. ])??(?:(\d{{1,4}}){_GAP}{_MONTH}{_GAP}|{_MONTH}{_GAP}(\d\d?)(?!\d){_GAP})"
    rf"(\d{{4}}|\d\d?){_AFTER_DATE}"
)
_NONE = -(2**63)  # NaT
_1970, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_1970_UTC = _1970.replace(tzinfo=UTC)
_SPREADSHEET_1970 = 25569  # days
_DAY = 86_400 * 10**6
_YEAR_IN_DOUBT = "with the year last, though it could be first"


class Stamp(NamedTuple):
    """A time as written. Its two readings are microseconds since 1970, or NaT's number."""

    text: str
    day_first: int
    month_first: int
    utc: bool = False
    has_clock: bool = False  # It has a time of day.
    mark: str = ""  # between the numbers of a date that ends in its year
    short_year: bool = False
    number: float = math.nan  # if that is all there is

    @property
    def tells_time(self) -> bool:
        """Whether it is more than a date."""
        return self.has_clock or self.number >= 0


class Times(NamedTuple):
    """Times, and whether each is UTC or on an unnamed clock."""

    values: NDArray[np.datetime64]
    utc: Mask


def parse_time(text: str) -> Stamp | None:
    """Read a date, with or without a time of day, or a count. Return None for anything else."""
    if len(text) >= 80:
        return None
    if _ISO.match(text):
        with suppress(ValueError):  # The usual spelling is read sooner this way.
            time = datetime.fromisoformat(text)
            if (value := _since_1970(time)) != _NONE:
                return Stamp(text, value, value, time.tzinfo is not None, True)
    spelt = folded(text)
    if compact := _COMPACT.fullmatch(spelt):
        spelt = compact.expand(r"\1 \2:\3:\4\5")
    elif dashed := _DASHED.fullmatch(spelt):
        spelt = dashed.expand(r"\1-\2-\3 \4:\5:\6\7")
    elif ":" not in spelt and (number := finite_number(spelt)) is not None:
        return Stamp(text, _NONE, _NONE, number=number) if number >= 0 else None
    match = _STAMP.fullmatch(spelt)
    if not (match and int(match["hour"]) < 24 and (date := _parse_date(match["date"]))):
        return (date := _parse_date(spelt)) and date._replace(text=text)
    if len(match["second"] or "") == 1 and _is_padded(match):
        return None  # The seconds were cut.
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    minutes = 60 * hour + int(match["minute"])
    if match["sign"]:
        minutes -= int(match["sign"] + "1") * (
            60 * int(match["hours"]) + int(match["minutes"] or 0)
        )
    clock = (60 * minutes + int(match["second"] or 0)) * 10**6
    clock += int((match["part"] or "").ljust(6, "0")[:6])
    utc = bool(match["zone"] or match["sign"])
    return Stamp(text, *_later(date, clock), utc, True, date.mark, date.short_year)


def _is_padded(match: re.Match[str]) -> bool:
    """Tell whether a time's writer pads with zeros. A minute of one digit shows otherwise."""
    return len(match["minute"]) == 2 and bool(re.search(r"(?<!\d)0\d[-/.:]", match[0]))


def delayed(stamp: Stamp, microseconds: int) -> Stamp:
    """Return a later time. A count is taken to be of seconds."""
    first, other = _later(stamp, microseconds)
    number = stamp.number + microseconds / 1e6
    return stamp._replace(day_first=first, month_first=other, number=number)


def is_time_of_day(text: str, beside_date: bool = False) -> bool:
    """Tell a time without its date. 14.30 is a number, and 10.05.30 a date unless beside one."""
    other = finite_number if beside_date else parse_time
    return bool(_CLOCK.fullmatch(folded(text))) and other(text) is None


def may_be_days(numbers: Array) -> Mask:
    """Mark the counts that, as a spreadsheet's days, fall between 1987 and 2099."""
    return (numbers > 32_000) & (numbers < 73_000)


def settle_times(
    stamps: Sequence[Stamp],
    at: Callable[[int], Place],
    dayfirst: bool | None,
    unit: str = "",
    american: bool = False,
) -> Times:
    """Return a file's times, with NaT for those that cannot be among the others.

    `at(index)` is a stamp's place, and `unit` is what a heading says. Dates that could have either
    order are refused, unless their program is known to write `american` ones.
    """
    values = np.full(len(stamps), np.datetime64("NaT", "us"))
    utc = np.array([stamp.utc or unit in ("utc", "gmt") for stamp in stamps], dtype=bool)
    numbers = np.array([stamp.number for stamp in stamps])
    dates, counts = np.flatnonzero(np.isnan(numbers)), np.flatnonzero(~np.isnan(numbers))
    if len(counts) <= len(dates):  # Among dates, a shorter count is what damage left of one.
        counts = counts[numbers[counts] >= 1e9]
    if counts.size:
        texts = [stamps[index].text for index in counts.tolist()]
        values[counts], is_unix = _from_counts(numbers[counts], texts, at(counts[0]), unit)
        utc[counts] |= is_unix
        if not is_unix:  # Only Unix times can stand beside dates.
            return Times(values, utc)
    if dates.size:
        dated = [stamps[index] for index in dates.tolist()]
        values[dates] = _from_dates(dated, lambda k: at(dates[k]), dayfirst, american)
    return Times(values, utc)


def _later(stamp: Stamp, microseconds: int) -> tuple[int, int]:
    first, other = stamp.day_first, stamp.month_first
    return first + microseconds * (first != _NONE), other + microseconds * (other != _NONE)


@lru_cache(maxsize=64)
def _parse_date(text: str) -> Stamp | None:
    mark, year, readings = "", "", [(0, 0)]  # of month and day
    if match := _YEAR_FIRST.fullmatch(text):
        year, readings = match[1], [(int(match[2] or match[4]), int(match[3] or match[5]))]
    elif match := _YEAR_LAST.fullmatch(text):
        first, mark, second, year = match.groups()
        readings = [(int(second), int(first)), (int(first), int(second))]
    elif match := _NAMED.fullmatch(text):
        day, year = match[1] or match[4], match[5]
        day, year = (year, day) if len(day) == 4 else (day, year)
        readings = [(_MONTHS.index(match[2] or match[3]) + 1, int(day))]
    if len(year) < 2:
        return None
    whole_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
    values = [_NONE] * len(readings)
    for index, (month, day_of_month) in enumerate(readings):
        with suppress(ValueError):
            values[index] = _since_1970(datetime(whole_year, month, day_of_month))
    stamp = Stamp(text, values[0], values[-1], mark=mark, short_year=len(year) == 2)
    return None if max(values) == _NONE else stamp


def _since_1970(time: datetime) -> int:
    start = _1970_UTC if time.tzinfo else _1970
    return (time - start) // _MICROSECOND if 1700 < time.year < 2200 else _NONE


def _from_counts(
    numbers: Array, texts: list[str], first: Place, unit: str
) -> tuple[NDArray[np.datetime64], bool]:
    """Return the times of bare numbers, and whether they count from 1970 in UTC."""
    scale, typical = SECONDS.get(unit), float(np.quantile(numbers, 0.5, method="lower"))
    if scale is None and re.fullmatch(r"20\d\d[01]\d[0-3]\d(\d{4})?", texts[0]):
        cause = f"{quoted(texts[0])} could be a date or a count of seconds."
        raise first.error("ambiguous", cause, "Write it as 2024-03-25 14:30:00.")
    if scale is None and may_be_days(numbers).all():
        warn(f"{first}: read the times as a spreadsheet's days. For seconds, use 'time_s'.")
        # A spreadsheet saves about ten digits, and keeps no more than milliseconds.
        decimals = 3 if max(map(len, texts)) > 15 else 0
        seconds, utc = np.round((numbers - _SPREADSHEET_1970) * 86400, decimals), False
    else:
        # Unix time of our days begins with a 1, however many digits follow its seconds.
        lead = 10.0 ** (len(f"{typical:.0f}") - 1)
        if scale is None and 1e10 <= lead <= min(numbers.min(), 1e18) and numbers.max() < 2 * lead:
            scale = 1e9 / lead
        scale = scale or next((s for s in (1.0, 1e-3, 1e-6) if typical * s < 1e11), 1e-9)
        seconds, utc = numbers * scale, typical * scale > 1e8
    microseconds = np.round(np.minimum(seconds, 7e9) * 1e6).astype(np.int64)
    return np.where(seconds > 7e9, _NONE, microseconds).astype("datetime64[us]"), utc


def _from_dates(
    stamps: list[Stamp], at: Callable[[int], Place], dayfirst: bool | None, american: bool
) -> NDArray[np.datetime64]:
    """Return the times, in the one order of day and month that suits them all."""
    both = np.array([[s.day_first for s in stamps], [s.month_first for s in stamps]])
    readings = dict(zip((True, False), both.astype("datetime64[us]"), strict=True))
    possible = [order for order, times in readings.items() if not np.isnat(times).any()]
    # No region puts the month first between points. But a bare 10.05.30 may be a time of day.
    dotted = all(s.mark == "." and (s.has_clock or not s.short_year) for s in stamps if s.mark)
    day_first, month_first = setting("dayfirst", True), setting("dayfirst", False)
    remedy = f"Give {day_first} or {month_first}, or write dates as 2024-03-25."
    if dayfirst or (dayfirst is not None and (dayfirst in possible or not dotted)):
        readings = {dayfirst: readings[bool(dayfirst)]}
        possible = [order for order in possible if order == dayfirst]
    if not possible:
        row = max(int(np.isnat(times).argmax()) for times in readings.values())
        against = "the dates before it" if dayfirst is None else setting("dayfirst", dayfirst)
        cause = f"the order of day and month in {quoted(stamps[row].text)} goes against {against}."
        raise at(row).error("value", cause, remedy, "dayfirst")
    doubt = ""
    short = [row for row, stamp in enumerate(stamps) if stamp.mark == "-" and stamp.short_year]
    if dayfirst is None and short:
        # Beside other spellings, or in a few new rows, it may be the end of 2024-03-25.
        if len(short) < len(stamps) or at(0).is_piece:
            cause = f"{quoted(stamps[short[0]].text)} could start with the day, month or year."
            raise at(short[0]).error("ambiguous", cause, remedy, "dayfirst")
        doubt = _YEAR_IN_DOUBT
    elif any(stamp.mark and stamp.short_year for stamp in stamps):
        # With the year first, each midnight passes for a year.
        doubt = _YEAR_IN_DOUBT * (_longest_pause(readings[possible[0]]) > 360 * _DAY)
    differ = readings[possible[0]] != readings[possible[-1]]
    if differ.any() and not dotted:
        # A recording that passes midnight goes on to the next day, not to the next month.
        pauses = {order: _longest_pause(readings[order]) for order in possible}
        possible = [order for order, pause in pauses.items() if pause < _DAY]
        if len(possible) == 1 and pauses[possible[0]] > _DAY / 2:
            doubt = f"with the {'day' if possible[0] else 'month'} first, as days in a row"
        elif len(possible) != 1 and american:
            possible, doubt = [False], "with the month first, as RF Explorer writes them"
        elif len(possible) != 1:
            row = int(differ.argmax())
            cause = f"the day or the month could be first in {quoted(stamps[row].text)}."
            raise at(row).error("ambiguous", f"the date is ambiguous: {cause}", remedy, "dayfirst")
    if doubt:
        warn(f"{at(int(differ.argmax()))}: read dates {doubt}. {remedy}")
    return readings[possible[0]]


def _longest_pause(times: NDArray[np.datetime64]) -> int:
    return int(np.diff(np.sort(times).astype(np.int64)).max(initial=0))
