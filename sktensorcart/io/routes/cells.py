"""Read a route's places, levels, frequencies and times from their columns."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import tzinfo
from numbers import Real
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.reading_rows import Rows
from sktensorcart.io.routes.roles import Roles
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.columns import MISSING, Column
from sktensorcart.io.tables.numbers import read_numbers
from sktensorcart.io.tables.times import join_date_and_clock, read_times
from sktensorcart.units import to_db

Missing = set[str | float]

# What radios log for "not available". One is taken for that only if no reading comes near it.
_PLACEHOLDERS = (0, 99, 100, 127, 255, -1, -127, -128, -200, -255)
_APART_DB = 20.0
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z)?", re.IGNORECASE)


def check_missing(missing: Any) -> Missing:
    """Return the values that stand for a gap: numbers as floats, and text in lower case."""
    if missing is None:
        return set()
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    values = list(missing) if several else [missing]
    if not all(isinstance(value, str | Real) for value in values):
        raise ValueError(f"missing should be a number, text, or a list of them; got {missing!r}.")
    return {_value(str(value)) for value in values}


def read_places(roles: Roles, missing: Missing) -> Array:
    """Return each row's latitude and longitude or x and y, then any height; NaN without a fix."""
    # The 0 or -100 that stands for no level is a sound coordinate.
    missing = {value for value in missing if isinstance(value, str) or abs(value) > 360}
    axes = [_blanked(roles[role], missing) for role in ("x", "y", "height") if role in roles]
    metres = [read_numbers(column, headings.METRES, peers=axes) for column in axes]
    if "x" in roles:
        return np.column_stack(metres)
    north, east = (_blanked(roles[role], missing) for role in ("latitude", "longitude"))
    latitude = read_numbers(north, headings.NORTH, example="40.7608, in decimal degrees")
    longitude = read_numbers(east, headings.EAST, example="-111.891, in decimal degrees")
    north.refuse(abs(latitude) > 90, "is beyond 90 degrees. Are latitude and longitude swapped?")
    east.refuse((longitude < -180) | (longitude > 360), "is not a longitude, -180 to 360 degrees.")
    latitude[(latitude == 0) & (longitude == 0)] = np.nan
    return np.column_stack([latitude, longitude, *metres])


def read_levels(column: Column, unit: str, missing: Missing) -> Array:
    """Return each row's level in dB, or NaN."""
    column = _blanked(column, missing)
    if unit == "linear" or (unit == "auto" and column.unit in headings.LINEAR):
        power = read_numbers(column, headings.LINEAR)
        column.refuse(power < 0, "is negative, so it is no linear power. For dB, give unit='db'.")
        return to_db(np.where(power > 0, power, np.nan))
    example = "-72.5. If it stands for no reading, give it as missing='VALUE'"
    levels = read_numbers(column, headings.DECIBELS, example=example)
    column.refuse(
        np.abs(levels) > 380,
        "is not a level in dB. If it stands for no reading, give it as missing='VALUE'; for "
        "linear power, give unit='linear'.",
    )
    _blank_placeholders(column, levels)
    if unit == "auto":
        _check_decibels(column, levels[~np.isnan(levels)])
    return levels


def read_frequencies(roles: Roles, is_wigle: bool) -> Array:
    """Return each row's frequency in Hz, or NaN."""
    if "frequency" not in roles:
        return np.full(len(roles["level"].codes), np.nan)
    column = roles["frequency"]
    hertz = read_numbers(column, headings.HERTZ, peers=[roles["level"]])
    if is_wigle:  # MHz for Wi-Fi, but a device class for Bluetooth and a channel for cells
        is_wifi = np.array(roles["type"].cells()) == "WIFI" if "type" in roles else False
        return np.where(is_wifi & (hertz > 0), 1e6 * hertz, np.nan)
    bad = (hertz < 0) | (hertz >= 1e15) | (np.isnan(hertz) & ("label" not in roles))
    column.refuse(bad, "is not a frequency such as 433920000.")
    if not column.unit and not (hertz >= 1e4).any():
        warn(
            f"{column.source}: read the frequencies as Hz, though none reaches 10,000. If they "
            "are MHz, call the column 'frequency_mhz'."
        )
    return np.round(hertz, 3)


def read_clock(roles: Roles, zone: tzinfo | None, dayfirst: bool | None) -> tuple[Any, bool]:
    """Return each row's time, NaT if the table has no dates, and whether they are UTC."""
    clock, n_rows = roles.get("time") or roles.get("date"), len(roles["level"].codes)
    if clock is not None and "date" in roles:
        clock = join_date_and_clock(roles["date"], clock)
    times, utc = np.full(n_rows, np.datetime64("NaT", "us")), False
    if clock is not None:
        # The time plays no part in locating, so a row may lack it.
        dated = [t.lower() not in MISSING and not _TIME_OF_DAY.fullmatch(t) for t in clock.texts]
        if (rows := np.flatnonzero(np.array(dated)[clock.codes])).size:
            clock = clock.take(rows)
            parsed = Rows(clock, read_times(clock, dayfirst), None, None)
            times[rows], utc = parsed.times_of(np.arange(len(rows)), zone)
    return times, utc


def _value(text: str) -> str | float:
    try:
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return text.strip().casefold()


def _blanked(column: Column, missing: Missing) -> Column:
    if not missing:
        return column
    return replace(column, texts=["" if _value(t) in missing else t for t in column.texts])


def _blank_placeholders(column: Column, levels: Array) -> None:
    sound = levels[~np.isnan(levels) & ~np.isin(levels, _PLACEHOLDERS)]
    for value in _PLACEHOLDERS if sound.size else ():
        rows = np.flatnonzero(levels == value)
        if rows.size and not sound.min() - _APART_DB < value < sound.max() + _APART_DB:
            levels[rows] = np.nan
            warn(
                f"{column.source}, line {column.lines[rows[0]]}: took the level {value} for no "
                f"reading, as it is far from all others, and left out {rows.size:,} such. To "
                f"confirm it, give missing='{value}'."
            )


def _check_decibels(column: Column, levels: Array) -> None:
    """Question levels that are all positive: they may be linear, or have lost their sign."""
    if not levels.size or levels.min() <= 0:
        return
    about = f"{column.source}: every level in column {quoted(column.heading)}"
    if levels.max() < 1:
        raise ValueError(f"{about} is between 0 and 1. Give unit='linear', or unit='db'.")
    if not re.search("rss|rsrp|dbm", headings.squash(column.heading)):
        return
    doubt = (
        f"{about} is positive. If they lack their minus sign, add it; if larger is stronger, "
        "give unit='db'."
    )
    # Few places are near a source, so true levels trail off towards the strong end.
    if np.mean((levels - levels.mean()) ** 3) < 0:
        raise ValueError(doubt)
    warn(doubt)
