"""Check the readers' options before any file is read."""

from contextlib import suppress
from datetime import date, timedelta, tzinfo
from numbers import Real
from typing import Any

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.joining.recording import Band, Period
from sktensorcart.io.tables.placeholders import check_missing
from sktensorcart.io.times import parse_time, settle_times
from sktensorcart.io.zones import resolve_timezone


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def _pair(value: Any, name: str, form: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"{name} should be {form}; got {value!r}.")
    return value[0], value[1]


def check_band(band: Any) -> Band | None:
    """Return the band in Hz, with infinity for an open end."""
    if band is None:
        return None
    low, high = _pair(band, "band", "(low, high) in Hz")
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if not (_is_number(low) and _is_number(high) and low <= high):
        raise ValueError(f"band should be (low, high) in Hz, with low first; got {band!r}.")
    return float(low), float(high)


def check_period(period: Any, dayfirst: bool | None) -> tuple[Period | None, bool]:
    """Return the period, and whether either end came with a UTC offset."""
    ends = (None, None) if period is None else _pair(period, "period", "(start, stop)")
    (start, start_utc), (stop, stop_utc) = (_moment(end, dayfirst) for end in ends)
    if start is not None and stop is not None and start >= stop:
        raise ValueError(f"period should start before it stops; got {start} and {stop}.")
    return (None if start is None and stop is None else (start, stop)), start_utc or stop_utc


def check_period_zone(period_is_utc: bool, utc: bool, place: Place) -> None:
    """Refuse a period in UTC for times in an unknown zone."""
    if period_is_utc and not utc:
        cause = "period has a UTC offset, but the time zone here is unknown."
        remedy = "Give the timezone, or write the period without an offset."
        raise place.error("mismatch", cause, remedy, "timezone")


def _moment(value: Any, dayfirst: bool | None) -> tuple[np.datetime64 | None, bool]:
    if value is None:
        return None, False
    text = str(value.astype("datetime64[us]") if isinstance(value, np.datetime64) else value)
    if isinstance(value, str | date | np.datetime64) and (stamp := parse_time(text.strip())):
        with suppress(ReadError):
            [time], [utc] = settle_times([stamp], lambda _: Place("period"), dayfirst)
            if not np.isnat(time):
                return time, bool(utc)
    raise ValueError(
        f"period should hold times such as '2024-03-25 14:30:00', or None; got {value!r}. A date "
        f"such as 01/02/2024 needs {setting('dayfirst', True)} or {setting('dayfirst', False)}."
    )


def check_bin_width(bin_width: Any) -> float | None:
    """Return the width in Hz."""
    if bin_width is None:
        return None
    if not (_is_number(bin_width) and 1e-3 <= bin_width <= 1e12):
        raise ValueError(
            f"{setting('bin_width')} should be a positive number of Hz, 1e-3 to 1e12; "
            f"got {bin_width!r}."
        )
    return float(bin_width)


def check_slot(slot: Any) -> int | None:
    """Return the slot's length in microseconds."""
    if slot is None:
        return None
    seconds = slot
    if isinstance(slot, timedelta):
        seconds = slot.total_seconds()
    elif isinstance(slot, np.timedelta64) and np.datetime_data(slot.dtype)[0] not in ("Y", "M"):
        seconds = slot / np.timedelta64(1, "s")
    if not (_is_number(seconds) and 1e-6 <= seconds <= 1e12):
        raise ValueError(
            "slot should be a positive number of seconds or a timedelta, 1e-6 to 1e12 s; "
            f"got {slot!r}."
        )
    return round(float(seconds) * 1e6)


def check_encoding(encoding: Any) -> None:
    """Refuse a name that is not a text encoding."""
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise ValueError(f"encoding should be a name such as 'cp1250'; got {encoding!r}.") from None


def refuse_for_logs(columns: Any, label: Any, missing: Any) -> None:
    """Refuse the options that mean nothing for sweep logs."""
    given = {"columns": columns, "label": label is not None, "missing": check_missing(missing)}
    for name in filter(given.get, given):
        raise ValueError(
            f"{setting(name)} is for a route or a table of readings or packets, not logs of "
            "sweeps. Leave it out."
        )


def check_zone(timezone: str | tzinfo | None) -> tzinfo | None:
    """Return the zone, if one is given."""
    return None if timezone is None else resolve_timezone(timezone)


def check_unit(unit: Any) -> str:
    """Return the unit's name in lower case."""
    if not isinstance(unit, str) or unit.lower() not in ("auto", "db", "linear"):
        raise ValueError(f"unit should be 'auto', 'db' or 'linear'; got {unit!r}.")
    return unit.lower()
