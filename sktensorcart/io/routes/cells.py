"""Read a route's places, levels, frequencies and times from their columns."""

from datetime import tzinfo
from typing import Any

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart._typing import Array, Mask
from sktensorcart.io.errors import ReadError
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.numbers import METRES, is_missing
from sktensorcart.io.routes.wigle import wifi_frequencies
from sktensorcart.io.tables import values
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.contents import is_number
from sktensorcart.io.tables.levels import LevelReader
from sktensorcart.io.tables.placeholders import Missing, blanked, lacks_fix
from sktensorcart.io.tables.reading_rows import Rows
from sktensorcart.io.tables.roles import Roles
from sktensorcart.io.times import is_time_of_day, parse_time
from sktensorcart.units import to_db

_SATURATED = 0.3  # of the rows, at the highest value
_ENOUGH = 20  # other rows


def read_places(roles: Roles, missing: Missing) -> Array:
    """Return each row's latitude and longitude or x and y, then any height; NaN without a fix."""
    # The 0 or -100 that stands for no level is a sound coordinate.
    missing = {value for value in missing if isinstance(value, str) or abs(value) > 360}
    axes = [blanked(roles[role], missing) for role in ("x", "y", "height") if role in roles]
    metres = [values.read_numbers(column, METRES, peers=axes) for column in axes]
    angles = [blanked(roles[role], missing) for role in ("latitude", "longitude") if role in roles]
    places = np.column_stack((values.read_degrees(*angles) if angles else []) + metres)
    places[lacks_fix(places[:, :2], degrees=bool(angles)), :2] = np.nan
    return places


def read_levels(column: Column, unit: str, missing: Missing) -> Array:
    """Return each row's level in dB, or NaN."""
    reader = LevelReader(unit, missing)
    [levels] = reader.numbers([column])
    if not reader.is_linear(column):
        return levels
    remedy = f"For dB, give {setting('unit', 'db')}."
    column.refuse(levels < 0, "is negative, so it is no linear power.", remedy, "unit")
    return to_db(np.where(levels > 0, levels, np.nan))


def garbled(roles: Roles, missing: Missing) -> Mask:
    """Mark the rows whose position or level is no number, which reading them has warned of."""
    columns = (
        roles[role] for role in ("latitude", "longitude", "x", "y", "level") if role in roles
    )
    bad = [
        blanked(column, missing).where(lambda text: not (is_missing(text) or is_number(text)))
        for column in columns
    ]
    return np.asarray(np.any(bad, axis=0))


def below_ceiling(ratios: Array, column: Column) -> Array:
    """Take for gaps the ratios to the noise that are piled at the most that a radio reports."""
    at_top = ratios == np.nanmax(ratios, initial=-np.inf)
    if at_top.sum() < _SATURATED * len(ratios) or (~at_top & ~np.isnan(ratios)).sum() < _ENOUGH:
        return ratios
    warn(
        f"{column.source}: {at_top.sum():,} readings of {quoted(column.heading)} are stuck at "
        f"{ratios[at_top][0]:g}, the most that it shows, so took them for no reading."
    )
    return np.where(at_top, np.nan, ratios)


def read_frequencies(roles: Roles, is_wigle: bool) -> Array:
    """Return each row's frequency in Hz, or NaN."""
    if "frequency" not in roles:
        return np.full(len(roles["level"].codes), np.nan)
    if not is_wigle:
        return values.read_frequencies(
            roles["frequency"], roles["level"], needed="label" not in roles
        )
    if "type" not in roles:
        return np.full(len(roles["level"].codes), np.nan)
    return wifi_frequencies(roles["frequency"], roles["type"])


def read_clock(
    roles: Roles, zone: tzinfo | None, dayfirst: bool | None, *, needed: bool
) -> tuple[Any, bool]:
    """Return each row's time, NaT if the table has no dates, and whether they are UTC.

    The time plays no part in locating, so unless it is `needed` any or all rows may lack it.
    """
    times, utc = np.full(len(roles["level"].codes), np.datetime64("NaT", "us")), False
    if clock := values.clock_column(roles):
        rows = np.flatnonzero(clock.where(_may_have_date))
        try:
            if rows.size:
                times[rows], utc = Rows(clock.take(rows), dayfirst, None).times_of(
                    np.arange(rows.size), zone
                )
        except ReadError as error:
            if needed:
                raise
            warn(f"{error} The route is read without times.")
    return times, utc


def _may_have_date(text: str) -> bool:
    # Four digits settle the usual spellings, at a tenth of the cost.
    return (len(text) > 3 and text[:4].isdecimal()) or not (
        is_missing(text) or is_time_of_day(text)
    )


def seconds_along(roles: Roles, times: Any) -> Array:
    """Return each row's seconds from any start, or NaN. Times of day will do."""
    if not np.isnat(times).all() or "time" not in roles:
        return np.asarray((times - np.datetime64("2000-01-01")) / np.timedelta64(1, "s"))
    clock = roles["time"]
    # Where the dates could not be read, the time of day after them may.
    texts = (text if is_time_of_day(text) else text.partition(" ")[2] for text in clock.texts)
    stamps = [parse_time(f"1970-01-01 {text}") if text else None for text in texts]
    seconds = np.array([stamp.day_first / 1e6 if stamp else np.nan for stamp in stamps])
    seconds = seconds[clock.codes]
    known = ~np.isnan(seconds)
    seconds[known] = np.unwrap(seconds[known], period=86_400)
    return seconds
