"""Read the times of an export's sweeps, which are written in the computer's regional format."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.messages import warn

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?P<date>.+?)(?:[ t]00:00(?::00)?(?= ))?(?:t|,? +|_)(?P<hour>\d\d?)[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.? ?m\.?)? ?(?P<zone>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_UNIX_TIME = re.compile(r"(\d{10})(?:[.,]?(\d{1,9}))?")
_EPOCH = datetime(1970, 1, 1)


class Stamp(NamedTuple):
    """A time as read with the day first and with the month first; None where that is no date."""

    day_first: datetime | None
    month_first: datetime | None
    utc: bool


def read_stamp(text: str, milliseconds: float) -> Stamp | None:
    """Read a date with a time of day, or Unix time. Return None for anything else."""
    text = text.strip().lower()
    if unix := _UNIX_TIME.fullmatch(text):
        time = _EPOCH + timedelta(seconds=float(f"{unix[1]}.{unix[2] or 0}") + milliseconds / 1e3)
        return Stamp(time, time, True)
    if len(text) > 80 or not (match := _STAMP.fullmatch(text)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 23) or minute > 59 or second >= 61:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    if match["sign"]:
        minute -= int(match["sign"] + "1") * (60 * int(match["hours"]) + int(match["minutes"] or 0))
    clock = timedelta(hours=hour, minutes=minute, seconds=second, milliseconds=milliseconds)
    first, other = (day and day + clock for day in _read_date(match["date"]))
    return Stamp(first, other, bool(match["zone"] or match["sign"])) if first or other else None


@lru_cache(maxsize=16)
def _read_date(text: str) -> tuple[datetime | None, datetime | None]:
    if match := _NUMERIC_DATE.fullmatch(text):
        first, middle, last = map(int, match.group(1, 3, 4))
        if len(match[1]) == 4:
            return (_day(first, middle, last),) * 2
        day_first = _day(last, middle, first)
        # No region puts the month first between points.
        return day_first, day_first if match[2] == "." else _day(last, first, middle)
    numbers = re.findall(r"\d+", text)
    months = [k for k, name in enumerate(_MONTHS, 1) if name in text]
    if len(months) == 1 and len(numbers) == 2:
        day, year = map(int, numbers[::-1] if len(numbers[0]) == 4 else numbers)
        return (_day(year, months[0], day),) * 2
    if re.fullmatch(r"\d{8}", text):
        return (_day(int(text[:4]), int(text[4:6]), int(text[6:])),) * 2
    return None, None


def _day(year: int, month: int, day: int) -> datetime | None:
    year += 2000 * (year < 100)
    try:
        return datetime(year, month, day) if 1900 < year < 2200 else None
    except (ValueError, OverflowError):
        return None


def settle_dates(
    stamps: list[Stamp], dayfirst: bool | None, at: Callable[[int], str], american: bool
) -> NDArray[np.datetime64]:
    """Return the times, in the one order of day and month that suits them all.

    Where both do, the dates of a program that is known to write `american` ones are read so.
    """
    readings = {
        order: np.array([stamp[not order] for stamp in stamps], dtype="datetime64[us]")
        for order in ((True, False) if dayfirst is None else (dayfirst,))
    }
    possible = [times for times in readings.values() if not np.isnat(times).any()]
    remedy = "Give dayfirst=True or dayfirst=False, or write dates as 2024-03-25."
    if not possible:
        row = max(int(np.isnat(times).argmax()) for times in readings.values())
        against = "the dates before it" if dayfirst is None else f"dayfirst={dayfirst}"
        raise ValueError(f"{at(row)}: the order of day and month goes against {against}. {remedy}")
    if (possible[0] == possible[-1]).all():
        return possible[0]
    # A recording that passes midnight goes on to the next day, not to the next month.
    unbroken = [times for times in possible if (abs(np.diff(times)) < np.timedelta64(1, "D")).all()]
    if len(unbroken) == 1:
        return unbroken[0]
    place = at(int((possible[0] != possible[1]).argmax()))
    if not american:
        raise ValueError(
            f"{place}: the date is ambiguous: the day or the month could be first. {remedy}"
        )
    warn(
        f"{place}: read dates with the month first, as RF Explorer writes them. If the day is "
        "first, give dayfirst=True."
    )
    return readings[False]
