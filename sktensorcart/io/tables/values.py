"""Read a column's numbers, frequencies, degrees or times.

A bad cell of a logged table comes as NaN or NaT, with a warning. One that was typed is refused.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.io import numbers
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.headings import CLOCKS
from sktensorcart.io.times import Times, is_time_of_day, parse_time, settle_times

_NOT_A_TIME = "is not a date and time such as 2024-03-25 14:30:00 or 2024-03-25T14:30:00+01:00."
_STRAY = 0.1  # the share of positions that may be out of range by accident


def read_numbers(
    column: Column,
    units: numbers.Units,
    *,
    peers: Sequence[Column] | None = None,
    example: str = "12.5",
    remedy: str = "",
    option: str | None = None,
) -> Array:
    """Return a column's numbers in the base unit of `units`, with NaN for what is missing.

    `peers` is for quantities that reach thousands, where 1,234 has two meanings: the other
    numbers in those columns settle it.
    """
    values, bad = _parse_numbers(column, units, peers)
    column.leave_out(bad, ~np.isnan(values), f"is not a number such as {example}.", remedy, option)
    return values


def read_frequencies(column: Column, level: Column | None, *, needed: bool = True) -> Array:
    """Return each row's frequency in Hz. A row may lack it unless it is `needed`."""
    hertz = read_numbers(column, numbers.HERTZ, peers=[level] if level else [])
    wrong = (hertz < 0) | (hertz >= 1e15)
    if needed and np.isnan(hertz).any():
        wrong |= column.where(numbers.is_missing)
    hertz[wrong] = np.nan
    column.leave_out(wrong, ~np.isnan(hertz), "is not a frequency such as 433920000.")
    if not column.unit and not (hertz >= 1e4).any():
        warn(
            f"{column.source}: read the frequencies as Hz, though none reaches 10,000. If they "
            "are MHz, call the column 'frequency_mhz'."
        )
    return np.round(hertz, 3)


def read_degrees(north: Column, east: Column) -> list[Array]:
    """Return each row's latitude and longitude."""
    latitude = read_numbers(north, numbers.NORTH, example="40.7608, in decimal degrees")
    longitude = read_numbers(east, numbers.EAST, example="-111.891, in decimal degrees")
    swapped = "Are latitude and longitude swapped?"
    for column, degrees, low, high, cause, remedy in (
        (north, latitude, -90, 90, "is beyond 90 degrees.", swapped),
        (east, longitude, -180, 360, "is not a longitude, -180 to 360 degrees.", ""),
    ):
        wrong = (degrees < low) | (degrees > high)
        if wrong.sum() > max(2, _STRAY * len(wrong)):  # The others are then no degrees either.
            column.refuse(wrong, cause, remedy)
        degrees[wrong] = np.nan
        column.leave_out(wrong, ~np.isnan(degrees), cause, remedy)
    return [latitude, longitude]


def clock_column(roles: dict[str, Column]) -> Column | None:
    """Return the column of times, joined with that of dates if they are times of day."""
    clock, date = roles.get("time"), roles.get("date")
    if not (clock and date and any(is_time_of_day(t, beside_date=True) for t in clock.texts)):
        return clock or date
    days, times = (np.array(each.texts, dtype=object)[each.codes] for each in (date, clock))
    both = Column.of(days + " " + times, clock.heading, clock.header, clock.lines, clock.separator)
    return replace(both, logged=clock.logged)


def read_times(column: Column, dayfirst: bool | None) -> Times:
    """Return each row's time, to the microsecond."""
    unit, texts = column.unit, column.texts
    if unit and unit not in {*numbers.SECONDS, *CLOCKS} and not re.search("yy|hh", unit):
        cause = f"cannot use the unit or zone of column {quoted(column.heading)}."
        remedy = "Call the column 'time', and give the timezone apart."
        raise column.header.error("header", cause, remedy)
    if numbers.finite_number(texts[0]) is not None:
        texts = _unmistakable(replace(column, has_unit=False), [])
    stamps = list(map(parse_time, texts))
    codes = [code for code, stamp in enumerate(stamps) if stamp]
    times = Times(np.full(len(texts), np.datetime64("NaT", "us")), np.zeros(len(texts), dtype=bool))
    is_read = np.isin(column.codes, codes)
    if not column.logged or is_read.mean() <= 0.5:  # Say this before any doubt about the others.
        column.refuse(~is_read, _NOT_A_TIME)
    times.values[codes], times.utc[codes] = settle_times(
        list(filter(None, stamps)), lambda k: column.at(column.row_of(codes[k])), dayfirst, unit
    )
    bad = np.isnat(times.values)
    times.utc[bad] = times.utc[~bad].all()  # A lost time does not make the clock a mixed one.
    column.leave_out(bad[column.codes], ~bad[column.codes], _NOT_A_TIME)
    return Times(times.values[column.codes], times.utc[column.codes])


def _parse_numbers(
    column: Column, units: numbers.Units, peers: Sequence[Column] | None
) -> tuple[Array, Mask]:
    """Return each row's number, and whether its cell holds neither one nor a word for none."""
    if (unit := column.unit) and unit not in units:
        cause = f"the unit of column {quoted(column.heading)} is not one of {', '.join(units)}."
        raise column.header.error("header", cause, "Convert the column.")
    texts = column.texts if peers is None else _unmistakable(column, peers)
    values = np.array([numbers.parse_number(text, units, unit) for text in texts], dtype=float)
    bad = ~np.isfinite(values)
    values[bad] = np.nan
    bad[bad] = [not numbers.is_missing(texts[code]) for code in np.flatnonzero(bad)]
    return values[column.codes], bad[column.codes]


def _unmistakable(column: Column, peers: Sequence[Column]) -> list[str]:
    """Return the column's texts, with numbers such as 1,234 written so as to have one meaning."""
    groups, decimal = numbers.marks_in_use(t for c in (column, *peers) for t in c.texts[:1000])
    texts = list(column.texts)
    for code, text in enumerate(texts):
        if not (mark := numbers.doubtful_mark(text)):
            continue
        usual = (mark == "." or column.separator == ";") and not decimal
        if mark in groups - decimal:
            texts[code] = text.replace(mark, "")
        elif mark in groups or not (mark in decimal or usual):
            whole, fraction = text.replace(mark, ""), text.replace(mark, ".")
            remedy = "Write it without the mark, or with a fourth decimal."
            column.fail(
                column.row_of(code), f"could be {whole} or {fraction}.", remedy, "ambiguous"
            )
    return texts
