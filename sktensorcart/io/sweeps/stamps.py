"""Parse the date and time fields of text rows."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.fields import quote

_UNIX_TIME = re.compile(rb"\s*\d{1,10}(\.\d*)?\s*")
# A spreadsheet's serial day, or 20240131, and then a time of day.
_NUMBERED_DAY = re.compile(rb"\s*(\d{5}|\d{8})(\.0*)?\s*,\s*(\d\d?:\d\d|0\.\d|0\s*$|\d{6}\s*$)")
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d)(?:\.(\d{1,9}))?\s*([AP]M)?", re.IGNORECASE)

# The usual spelling, HH:MM:SS.ffffff, by character: the range allowed and the worth in µs.
_LOWEST = np.frombuffer(b"00:00:00.000000\0", dtype=np.uint8)
_HIGHEST = np.frombuffer(b"29:59:59.999999\0", dtype=np.uint8)
_WORTH = np.array([36e9, 36e8, 0, 6e8, 6e7, 0, 1e7, 1e6, 0, 1e5, 1e4, 1e3, 100, 10, 1, 0])
_DAY = 86_400e6


def is_unix_time(first: bytes, second: bytes) -> bool:
    """Whether a row's first field is Unix seconds, in which case the second is a label."""
    return bool(_UNIX_TIME.fullmatch(first)) and not _NUMBERED_DAY.match(first + b"," + second)


def parse_stamps(
    dates: NDArray[np.bytes_], times: NDArray[np.bytes_], at: Callable[[int], str]
) -> NDArray[np.datetime64]:
    """Return each row's time as datetime64[us]. `at(row)` names a row's place in the file."""
    rows, repeats = _runs(dates)
    if is_unix_time(dates[0], times[0]):
        return np.repeat([_parse_unix_time(dates[row], row, at) for row in rows], repeats)
    days = np.repeat([_parse_date(dates[row], row, at) for row in rows], repeats)
    rows, repeats = _runs(times)
    microseconds = _parse_usual_times(times[rows])
    for index in np.flatnonzero(~(microseconds < _DAY)):
        microseconds[index] = _parse_time(times[rows[index]], rows[index], at)
    return days + np.repeat(microseconds.astype(np.int64), repeats).astype("timedelta64[us]")


def _runs(fields: NDArray[np.bytes_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the start and length of each run of equal fields."""
    starts = np.flatnonzero(np.r_[True, fields[1:] != fields[:-1]])
    return starts, np.diff(starts, append=len(fields))


def _parse_usual_times(times: NDArray[np.bytes_]) -> NDArray[np.float64]:
    """Return microseconds since midnight, or NaN where the spelling is not the usual one."""
    characters = times.view(np.uint8).reshape(len(times), -1)
    indent = int(characters[0, 0] == ord(" "))
    length = 16 if characters[0, indent + 8] else 9
    lowest, highest = (np.r_[bound[: length - 1], np.uint8(0)] for bound in (_LOWEST, _HIGHEST))
    digits = characters[:, indent : indent + length] - lowest  # wraps round if below
    unusual = (digits > highest - lowest).any(axis=1) | (characters[:, 0] != ord(" ")) & bool(
        indent
    )
    return np.where(unusual, np.nan, digits @ _WORTH[:length])


def _parse_time(field: bytes, row: int, at: Callable[[int], str]) -> float:
    text = field.decode("latin-1").strip()
    if match := _TIME.fullmatch(text):
        hours, minutes, seconds = map(int, match.groups()[:3])
        if match[5] and hours <= 12:
            hours = hours % 12 + 12 * (match[5].upper() == "PM")
        fraction = int((match[4] or "").ljust(6, "0")[:6])
        if hours < 24 and minutes < 60 and seconds <= 60:
            return (3600 * hours + 60 * minutes + seconds) * 1e6 + fraction
    raise ValueError(f"{at(row)}: field 2 should be a time such as 14:30:05; got {quote(text)}.")


def _parse_date(field: bytes, row: int, at: Callable[[int], str]) -> np.datetime64:
    text = field.decode("latin-1").strip()
    if match := _DATE.fullmatch(text):
        try:
            return np.datetime64(datetime(int(match[1]), int(match[2]), int(match[3])), "us")
        except ValueError:
            pass
    raise ValueError(
        f"{at(row)}: field 1 should be a date with the year first, such as 2024-01-31; got "
        f"{quote(text)}. If a spreadsheet saved this file, read the receiver's own log instead."
    )


def _parse_unix_time(field: bytes, row: int, at: Callable[[int], str]) -> np.datetime64:
    if not _UNIX_TIME.fullmatch(field):
        raise ValueError(
            f"{at(row)}: field 1 should be Unix seconds, as in the rows before; got "
            f"{quote(field.decode('latin-1'))}. If two logs were joined, read each on its own."
        )
    return np.datetime64(round(float(field) * 1e6), "us")
