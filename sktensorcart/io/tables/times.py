"""Read the many spellings of a date and time."""

import re
import unicodedata
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart._extras import require
from sktensorcart._typing import Mask
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.headings import CLOCKS, SECONDS
from sktensorcart.io.tables.numbers import read_numbers

_STAMP = re.compile(
    r"(?P<date>.+?)(?:(?:t|,? |_)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?)?"
)
_COUNT = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t_ -]?(\d\d)(\d\d)(\d\d)(\D.*)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_MONTH_NAME = re.compile(
    r"(?:[a-z]{3,9},? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?[a-z]{3,9}\.?,?[- /]?(?:\d{4}|\d\d)"
    r"|[a-z]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? \d{4})|\d{4}[- /][a-z]{3,9}[- /]\d\d?"
)
_NOT_A_TIME = "is not a date and time such as 2024-03-25 14:30:00 or 2024-03-25T14:30:00+01:00."
_SPREADSHEET_1970 = 25569  # days


class Times(NamedTuple):
    """Each row's time, and whether that is UTC or an unnamed clock."""

    values: NDArray[np.datetime64]
    utc: Mask


def join_date_and_clock(date: Column, clock: Column) -> Column:
    """Return the column of full times, from one of dates and one of times of day."""
    if not any(re.match(r"\d\d?:\d\d", text) for text in clock.texts):
        return clock
    days = np.array([re.sub(r"[ T]00:00(:00)?$", "", text) for text in date.texts], dtype=object)
    cells = days[date.codes] + " " + np.array(clock.texts, dtype=object)[clock.codes]
    return Column.of(cells, clock.heading, clock.source, clock.lines, clock.separator)


def read_times(column: Column, dayfirst: bool | None) -> Times:
    """Return a column's times, to the microsecond."""
    unit = column.unit
    if unit and unit not in SECONDS and unit not in CLOCKS and not re.search("yy|hh", unit):
        raise ValueError(
            f"{column.source}: cannot use the unit or zone of column {quoted(column.heading)}. "
            "Call the column 'time', and give the timezone apart."
        )
    first = column.texts[0]
    if _COUNT.fullmatch(first[:40]) and not _COMPACT.fullmatch(first):
        times = _from_numbers(column, SECONDS.get(unit))
    else:
        times = _from_text(column, dayfirst)
    return Times(times.values, times.utc | (unit in ("utc", "gmt")))


def _from_numbers(column: Column, scale: float | None) -> Times:
    numbers = read_numbers(replace(column, has_unit=False), {}, peers=[])
    column.refuse(~(numbers >= 0), _NOT_A_TIME)
    typical = np.median(numbers)
    if scale is None and re.fullmatch(r"20\d\d[01]\d[0-3]\d(\d{4})?", column.texts[0]):
        column.fail(0, "could be a date or a count of seconds. Write it as 2024-03-25 14:30:00.")
    if scale is None and numbers.min() > 32_000 and numbers.max() < 73_000:
        warn(f"{column.source}: read the times as a spreadsheet's days. For seconds, use 'time_s'.")
        # A spreadsheet saves about ten digits, and keeps no more than milliseconds.
        decimals = 3 if max(map(len, column.texts)) > 15 else 0
        seconds, utc = np.round((numbers - _SPREADSHEET_1970) * 86400, decimals), False
    else:
        scale = scale or next((s for s in (1.0, 1e-3, 1e-6) if typical * s < 1e11), 1e-9)
        seconds, utc = numbers * scale, bool(typical * scale > 1e8)
    column.refuse(np.abs(seconds) > 7e9, _NOT_A_TIME)
    values = np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")
    return Times(values, np.full(len(values), utc))


def _from_text(column: Column, dayfirst: bool | None) -> Times:
    pandas = require("pandas", "io")
    stamps = [_split_stamp(column, code) for code in range(len(column.texts))]
    first_use: dict[str, int] = {}
    for code, stamp in enumerate(stamps):
        first_use.setdefault(stamp[0], code)
    if dayfirst is None:
        dayfirst = _tell_day_from_month(column, first_use)
    days = {date: _iso_date(date, dayfirst) for date in first_use}
    parsed = pandas.to_datetime(
        [f"{days[date]}T{clock}" for date, clock, _ in stamps], format="ISO8601", errors="coerce"
    )
    column.refuse(~((parsed.year > 1700) & (parsed.year < 2200))[column.codes], _NOT_A_TIME)
    offsets = np.array([offset or 0 for *_, offset in stamps], dtype="timedelta64[m]")
    utc = np.array([offset is not None for *_, offset in stamps])
    values = parsed.to_numpy().astype("datetime64[us]") - offsets
    return Times(values[column.codes], utc[column.codes])


def _split_stamp(column: Column, code: int) -> tuple[str, str, int | None]:
    """Return a cell's date as written, its time of day, and its minutes east of UTC."""
    text = " ".join(unicodedata.normalize("NFKC", column.texts[code]).lower().split())
    if compact := _COMPACT.fullmatch(text):
        text = compact.expand(r"\1-\2-\3 \4:\5:\6\7")
    match = _STAMP.fullmatch(text) if len(text) < 80 else None
    if match is None:
        column.fail_text(code, _NOT_A_TIME)
    hour = int(match["hour"] or 0)
    if match["half"]:
        if hour > 12:
            column.fail_text(code, _NOT_A_TIME)
        hour = hour % 12 + 12 * (match["half"] == "pm")
    second = (match["second"] or "00").replace(",", ".")[:9]
    offset = 0 if match["zone"] else None
    if match["sign"]:
        offset = int(match["sign"] + "1") * (60 * int(match["hours"]) + int(match["minutes"] or 0))
    return match["date"], f"{hour:02}:{match['minute'] or '00'}:{second}", offset


def _tell_day_from_month(column: Column, dates: dict[str, int]) -> bool:
    """Return whether the day comes first, as shown by a day after the 12th."""
    matches = {code: m for date, code in dates.items() if (m := _YEAR_LAST.fullmatch(date))}
    remedy = "Give dayfirst=True or dayfirst=False, or write dates as 2024-03-25."
    for code, match in matches.items():
        if match[2] == "-" and len(match[4]) == 2:
            column.fail_text(code, f"could start with the day, month or year. {remedy}")
    for match in matches.values():
        if (int(match[1]) > 12) != (int(match[3]) > 12):
            return int(match[1]) > 12
    for code, match in matches.items():
        if int(match[1]) != int(match[3]) and int(match[1]) <= 12:
            column.fail_text(code, f"is ambiguous: the day or the month could be first. {remedy}")
    return True


def _iso_date(date: str, dayfirst: bool) -> str:
    """Return year-month-day, or text that will not parse."""
    if match := _YEAR_FIRST.fullmatch(date):
        year, month, day = map(int, match.groups())
    elif match := _YEAR_LAST.fullmatch(date):
        day, month = map(int, match.group(1, 3) if dayfirst else match.group(3, 1))
        year = int(match[4])
        if len(match[4]) == 2:
            year += 2000 if year < 69 else 1900
    elif _MONTH_NAME.fullmatch(date) and (named := _named_date(date)):
        year, month, day = named.year, named.month, named.day
    else:
        return "?"
    return f"{year:04}-{month:02}-{day:02}"


def _named_date(date: str) -> Any:
    if not re.search("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", date):
        return None
    pandas = require("pandas", "io")
    parsed = pandas.to_datetime(date, format="mixed", dayfirst=True, errors="coerce")
    return None if parsed is pandas.NaT else parsed
