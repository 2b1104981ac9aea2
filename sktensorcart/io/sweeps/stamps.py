"""Parse the date and time fields of text rows."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

_UNIX_TIME = re.compile(rb"\s*\d{1,10}(\.\d*)?\s*")
# A spreadsheet's serial day, 20240131 or the end of a cut date, and then a time of day.
_NUMBERED_DAY = re.compile(
    rb"\s*((\d{5}|\d{8})(\.0*)?\s*,\s*(\d\d?:\d\d|0\.\d|0\s*$|\d{6}\s*$)|\d\d?\s*,\s*\d\d?:\d\d)"
)
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d)(?:\.(\d{1,9}))?\s*([AP]M)?", re.IGNORECASE)

# The usual spelling, HH:MM:SS.ffffff, by character: the range allowed and the worth in µs.
_LOWEST = np.frombuffer(b"00:00:00.000000\0", dtype=np.uint8)
_HIGHEST = np.frombuffer(b"29:59:59.999999\0", dtype=np.uint8)
_WORTH = np.array([36e9, 36e8, 0, 6e8, 6e7, 0, 1e7, 1e6, 0, 1e5, 1e4, 1e3, 100, 10, 1, 0])
_DAY = 86_400e6
_NO_TIME = np.datetime64("NaT", "us")
_TEN_DIGITS = np.datetime64(10**9, "s")


def parse_stamps(
    dates: NDArray[np.bytes_], times: NDArray[np.bytes_]
) -> tuple[NDArray[np.datetime64], NDArray[np.bool_]]:
    """Return each row's time as datetime64[us], or NaT, and mark those given in Unix seconds."""
    rows, repeats = _runs(dates)
    is_unix = [_is_unix_time(dates[row], times[row]) for row in rows]
    firsts = [
        np.datetime64(round(float(date) * 1e6), "us") if in_seconds else _parse_date(date)
        for date, in_seconds in zip(dates[rows], is_unix, strict=True)
    ]
    stamps, unix = np.repeat(firsts, repeats), np.repeat(is_unix, repeats)
    # One early time among later ones has lost its first digits.
    early = np.r_[False, unix & (stamps < _TEN_DIGITS), False]
    if early.any() and (stamps >= _TEN_DIGITS).any():
        stamps[early[1:-1] & ~early[:-2] & ~early[2:]] = _NO_TIME
    if unix.all():
        return stamps, unix
    rows, repeats = _runs(times)
    microseconds = _parse_usual_times(times[rows])
    for index in np.flatnonzero(~(microseconds < _DAY)):
        microseconds[index] = _parse_time(times[rows[index]])
    clocks = np.where(unix, 0, np.repeat(microseconds, repeats))
    stamps[np.isnan(clocks)] = _NO_TIME
    return stamps + np.nan_to_num(clocks).astype(np.int64).astype("timedelta64[us]"), unix


def is_date(field: str) -> bool:
    """Whether a row's first field is a date that `parse_stamps` reads."""
    return not np.isnat(_parse_date(field.encode()))


def _is_unix_time(first: bytes, second: bytes) -> bool:
    """Whether a row's first field is Unix seconds, in which case the second is a label."""
    return bool(_UNIX_TIME.fullmatch(first)) and not _NUMBERED_DAY.match(first + b"," + second)


def _runs(fields: NDArray[np.bytes_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the start and length of each run of equal fields."""
    words = fields.view(np.uint64).reshape(len(fields), -1).T  # compared faster than text
    changes = np.logical_or.reduce([word[1:] != word[:-1] for word in words])
    starts = np.flatnonzero(np.r_[True, changes])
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


def _parse_time(field: bytes) -> float:
    text = field.decode("latin-1").strip()
    if match := _TIME.fullmatch(text):
        hours, minutes, seconds = map(int, match.groups()[:3])
        if match[5] and hours <= 12:
            hours = hours % 12 + 12 * (match[5].upper() == "PM")
        fraction = int((match[4] or "").ljust(6, "0")[:6])
        if hours < 24 and minutes < 60 and seconds <= 60:
            return (3600 * hours + 60 * minutes + seconds) * 1e6 + fraction
    return np.nan


def _parse_date(field: bytes) -> np.datetime64:
    if match := _DATE.fullmatch(field.decode("latin-1").strip()):
        with suppress(ValueError):
            return np.datetime64(datetime(int(match[1]), int(match[2]), int(match[3])), "us")
    return _NO_TIME
