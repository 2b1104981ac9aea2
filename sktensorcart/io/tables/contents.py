"""What a column's cells look like. Reading them strictly is left to `values`."""

import re
from collections.abc import Callable

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.numbers import DECIBELS, LINEAR, finite_number, is_missing
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.times import parse_time

is_address = re.compile(r"[\da-f]{2}([:-][\da-f]{2}){5,7}", re.IGNORECASE).fullmatch
# Seconds since 1970, from 2014 to 2033, or thousandths of them down to nanoseconds.
is_epoch = re.compile(r"1[4-9]\d{8}(\d{3}){0,3}([.,]\d+)?").fullmatch

_LEVEL_UNITS = dict.fromkeys(DECIBELS | LINEAR, 1.0)
_SAMPLE = 400  # rows, spread over the table
_RECEIVED_DB = (-160.0, -20.0)
_MOST = 0.75  # of the cells; the others may be damage or placeholders


def is_number(text: str) -> bool:
    """Tell a number that is bare, or has the unit of a level."""
    return not np.isnan(_number(text))


def is_date(text: str) -> bool:
    """Tell a date without a time of day, or with the midnight that a spreadsheet adds."""
    stamp = parse_time(re.sub(r"[ Tt]00:00(:00)?$", "", text))
    return stamp is not None and not stamp.tells_time


def is_stamp(text: str) -> bool:
    """Tell a date with a time of day, even in a zone such as EST that the reader will refuse."""
    stamp = parse_time(text) or parse_time(text.rpartition(" ")[0])
    return stamp is not None and stamp.has_clock


def holds(column: Column, is_such: Callable[[str], object]) -> bool:
    """Tell whether most cells that are not empty are of one kind."""
    cells = _sample(column)
    fitting = {cell for cell in set(cells) if len(cell) < 80 and is_such(cell)}
    return sum(cell in fitting for cell in cells) > _MOST * len(cells)


def numbers_in(column: Column) -> Array:
    """Return each row's number, or NaN."""
    return np.array([_number(text) for text in column.texts])[column.codes]


def has_numbers(column: Column) -> bool:
    """Tell whether any cell is a number."""
    return any(map(is_number, column.texts))


def looks_like_levels(column: Column) -> bool:
    """Tell whether the numbers are such as a receiver reads in dBm. Words and 0 may be gaps."""
    values = np.array([_number(cell) for cell in _sample(column)])
    values = values[~np.isnan(values) & (values != 0)]
    low, high = _RECEIVED_DB
    return bool(((values > low) & (values < high)).sum() > len(values) / 2)


def _sample(column: Column) -> list[str]:
    rows = np.linspace(0, len(column.codes) - 1, min(len(column.codes), _SAMPLE)).astype(int)
    cells = (column.texts[code] for code in column.codes[rows])
    return [cell for cell in cells if not is_missing(cell)]


def _number(text: str) -> float:
    value = finite_number(text, _LEVEL_UNITS) if len(text) < 40 else None
    return np.nan if value is None else value
