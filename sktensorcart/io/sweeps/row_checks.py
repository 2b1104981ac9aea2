"""Judge single lines of a log of rows: their settings, whether they are whole, and why not."""

import re

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.messages import quoted
from sktensorcart.io.sweeps.fields import Fields, to_number
from sktensorcart.io.sweeps.log import Log, is_band
from sktensorcart.io.sweeps.stamps import row_stamp
from sktensorcart.io.sweeps.writers import RowSettings, identify_writer
from sktensorcart.io.times import parse_time

LEADING = 6  # fields before the values
_ENOUGH_VALUES = 28  # to show that no spreadsheet has removed the zeros that end numbers
PADDING = ", \t\x1a"
_TWO_DECIMALS = re.compile(r"\s*-?\d+\.\d\d")
# What stands before the last row that starts inside a line.
BEFORE_ROW = re.compile(r".+(?=\d{4}-\d\d-\d\d ?,)|.*\0(?=\d{10}\b)")


def trim(line: str) -> str:
    """Remove padding, and all of a comment."""
    line = line.strip(PADDING)
    return "" if line.startswith("#") and "\0" not in line else line


def end_short(
    fields: Fields, lines: NDArray[np.intp], values: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Mark the rows whose last value lacks the two decimals that all earlier columns have."""
    firsts, n_values = fields.firsts.take(lines) + LEADING, values.shape[1]
    short = ~fields.have_two_decimals(firsts + n_values - 1) & np.isfinite(values[:, -1])
    if short.any() and not short.all() and values[:, :-1].size >= _ENOUGH_VALUES:
        usual = fields.have_two_decimals(firsts[:, None] + np.arange(n_values - 1))
        if (usual | ~np.isfinite(values[:, :-1])).all():
            return short
    return np.zeros(len(lines), dtype=bool)


def settings_of(line: str, leading: list[float], n_fields: int) -> RowSettings:
    low, high, step, samples = leading
    return RowSettings(low, high, step, samples, n_fields - LEADING, "." in line.split(",", 3)[2])


def writer_of(row: RowSettings) -> str:
    """Return the name of the row's format, or nothing if no program writes such a row."""
    return (is_band(row.low, row.high, row.step) and identify_writer(row)) or ""


def band_of(row: RowSettings) -> str:
    return f"{row.low:.12g} to {row.high:.12g} Hz in steps of {row.step:.12g} Hz"


def explain(line: str) -> str:
    """Say why a line is not a row."""
    fields = line.split(",")
    if len(fields) <= LEADING:
        return f"{quoted(line)} is not a row of a sweep log"
    if BEFORE_ROW.match(line):
        return "a row was cut short, and a restarted log goes on in the same line"
    numbers = list(map(to_number, fields[2:]))
    if None in numbers:
        column = 2 + numbers.index(None)
        return f"field {column + 1} should be a number; got {quoted(fields[column].strip())}"
    row = settings_of(line, [number or 0.0 for number in numbers[:4]], len(fields))
    if not is_band(row.low, row.high, row.step):
        return f"{band_of(row)} is not a band"
    if not writer_of(row):
        bins = row.span / row.step
        return f"{band_of(row)} makes {bins:.0f} bins, but the row has {row.n_values} values"
    if row_stamp(*fields[:2]):
        return f"the row has lost its start or its end: {quoted(line)}"
    if (date := parse_time(fields[0])) and np.isnan(date.number):
        return f"field 2 should be a time such as 14:30:05; got {quoted(fields[1].strip())}"
    return f"field 1 should be a date such as 2024-01-31; got {quoted(fields[0].strip())}"


def is_whole(line: str, log: Log) -> bool:
    """Whether a last line that has no line end shows that nothing was cut from it."""
    fields = trim(line).split(",")
    numbers = [number for number in map(to_number, fields[2:]) if number is not None]
    if len(fields) <= LEADING or len(numbers) < len(fields) - 2:
        return False
    row, values = settings_of(line, numbers[:4], len(fields)), numbers[4:]
    writer = writer_of(row)
    if log.format not in ("", writer):
        return False
    if writer == "rtl_power":
        return fields[-2].strip() == fields[-1].strip()
    # Decibels have two decimals, except from soapy_power. Linear values have any number.
    in_db = writer == "hackrf_sweep" or (log.format == "rtl_power_keenerd" and min(values) < 0)
    return in_db and bool(_TWO_DECIMALS.fullmatch(fields[-1]))
