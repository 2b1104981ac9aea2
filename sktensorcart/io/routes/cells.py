"""Read a route's places, levels, frequencies and times from their columns."""

from datetime import tzinfo
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.messages import warn
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.columns import MISSING, Column
from sktensorcart.io.tables.contents import TIME_OF_DAY
from sktensorcart.io.tables.levels import LevelReader
from sktensorcart.io.tables.numbers import read_numbers
from sktensorcart.io.tables.placeholders import Missing, blanked, lacks_fix
from sktensorcart.io.tables.reading_rows import Rows
from sktensorcart.io.tables.roles import Roles
from sktensorcart.io.tables.times import join_date_and_clock, read_times
from sktensorcart.units import to_db


def read_places(roles: Roles, missing: Missing) -> Array:
    """Return each row's latitude and longitude or x and y, then any height; NaN without a fix."""
    # The 0 or -100 that stands for no level is a sound coordinate.
    missing = {value for value in missing if isinstance(value, str) or abs(value) > 360}
    axes = [blanked(roles[role], missing) for role in ("x", "y", "height") if role in roles]
    metres = [read_numbers(column, headings.METRES, peers=axes) for column in axes]
    if "x" in roles:
        return _without_lost_fixes(np.column_stack(metres), degrees=False)
    north, east = (blanked(roles[role], missing) for role in ("latitude", "longitude"))
    latitude = read_numbers(north, headings.NORTH, example="40.7608, in decimal degrees")
    longitude = read_numbers(east, headings.EAST, example="-111.891, in decimal degrees")
    north.refuse(abs(latitude) > 90, "is beyond 90 degrees. Are latitude and longitude swapped?")
    east.refuse((longitude < -180) | (longitude > 360), "is not a longitude, -180 to 360 degrees.")
    return _without_lost_fixes(np.column_stack([latitude, longitude, *metres]), degrees=True)


def _without_lost_fixes(places: Array, *, degrees: bool) -> Array:
    places[lacks_fix(places[:, :2], degrees=degrees), :2] = np.nan
    return places


def read_levels(column: Column, unit: str, missing: Missing) -> Array:
    """Return each row's level in dB, or NaN."""
    reader = LevelReader(unit, missing)
    [levels] = reader.numbers([column])
    if not reader.is_linear(column):
        return levels
    column.refuse(levels < 0, "is negative, so it is no linear power. For dB, give unit='db'.")
    return to_db(np.where(levels > 0, levels, np.nan))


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
        dated = [t.lower() not in MISSING and not TIME_OF_DAY.fullmatch(t) for t in clock.texts]
        if (rows := np.flatnonzero(np.array(dated)[clock.codes])).size:
            clock = clock.take(rows)
            parsed = Rows(clock, read_times(clock, dayfirst), None, None)
            times[rows], utc = parsed.times_of(np.arange(len(rows)), zone)
    return times, utc
