"""What a column's cells look like. Reading them strictly is left to `numbers` and `times`."""

import re

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.tables.columns import MISSING, Column

TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z)?", re.IGNORECASE)
_DAY = (
    r"(\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?"
    r"|([a-z]{3,9},? )?(\d{1,4}\w{0,2}\.?[- /]?)?(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)"
    r"[a-z]*\.?,?[- /]?(\d\d?\w{0,2},? )?\d{2,4})"
)
DATE = re.compile(_DAY + r"([ t]00:00(:00)?)?", re.IGNORECASE)
STAMP = re.compile(_DAY + r"(t|,?\s|_)\d\d?:\d\d.{0,30}|(19|20)\d{6}[t_ -]?\d{6}(\D.*)?", re.I)
# Seconds since 1970, from 2014 to 2033, or thousandths of them down to nanoseconds.
EPOCH = re.compile(r"1[4-9]\d{8}(\d{3}){0,3}([.,]\d+)?")
NUMBER = re.compile(r"([-+−–]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:db\w*|m?w)?", re.I)
ADDRESS = re.compile(r"[\da-f]{2}([:-][\da-f]{2}){5,7}", re.IGNORECASE)

_SAMPLE = 400  # rows, spread over the table
_RECEIVED_DB = (-160.0, -20.0)
_MOST = 0.75  # of the cells; the others may be damage or placeholders


def holds(column: Column, form: re.Pattern[str]) -> bool:
    """Tell whether most cells that are not empty have this form."""
    cells = _sample(column)
    fitting = sum(len(cell) < 80 and bool(form.fullmatch(cell)) for cell in cells)
    return fitting > _MOST * len(cells)


def numbers_in(column: Column) -> Array:
    """Return each row's number, or NaN."""
    return np.array([_number(text) for text in column.texts])[column.codes]


def has_numbers(column: Column) -> bool:
    """Tell whether any cell is a number."""
    return any(not np.isnan(_number(text)) for text in column.texts)


def looks_like_levels(column: Column) -> bool:
    """Tell whether the numbers are such as a receiver reads in dBm. Words and 0 may be gaps."""
    values = np.array([_number(cell) for cell in _sample(column)])
    values = values[~np.isnan(values) & (values != 0)]
    low, high = _RECEIVED_DB
    return bool(((values > low) & (values < high)).sum() > len(values) / 2)


def _sample(column: Column) -> list[str]:
    rows = np.linspace(0, len(column.codes) - 1, min(len(column.codes), _SAMPLE)).astype(int)
    cells = (column.texts[code] for code in column.codes[rows])
    return [cell for cell in cells if cell.lower() not in MISSING]


def _number(text: str) -> float:
    match = NUMBER.fullmatch(text) if len(text) < 40 else None
    return float(re.sub("[−–]", "-", match[1]).replace(",", ".")) if match else np.nan
