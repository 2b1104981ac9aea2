"""Split an export's lines into cells, and read their numbers, in any regional spelling."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.numbers import DECIBELS, HERTZ, finite_number, is_regrouped, parse_number

FREQUENCY_UNIT = re.compile(r"(?<![a-z])[kmg]?hz", re.IGNORECASE)

_IN_UNIT = {unit: {name: HERTZ[name] / HERTZ[unit] for name in HERTZ} for unit in HERTZ}
_IN_UNIT[""] = dict.fromkeys(HERTZ | DECIBELS, 1.0)
_SPACES = re.compile(r" +(?! |[ap]m\b|[kmg]?hz\b|dbm?\b|\()", re.IGNORECASE)
_MAX_QUOTED = 100_000  # characters; the csv module refuses a longer cell


def split(line: str, width: int = 0) -> list[str]:
    """Return the cells of a line, without empty ones at its end, beyond the first `width`."""
    line = line.strip(" \x1a")
    mark = next((mark for mark in ";\t|" if mark in line.rstrip()), ",")
    if mark == "," and ("," not in line or _has_decimal_commas_only(line)):
        cells = _SPACES.split(line.strip())
    elif '"' in line and len(line) < _MAX_QUOTED:
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    else:
        cells = line.replace('"', "").split(mark)
    if " " in line or (mark != "\t" and "\t" in line):
        cells = list(map(str.strip, cells))
    while len(cells) > width and not cells[-1]:
        cells.pop()
    # A tinySA puts a comma after the frequency, and spaces between its traces.
    if len(cells) == 2 and re.fullmatch(r"[-+.\de]+( +[-+.\de]+)+", cells[1]):
        return [cells[0], *cells[1].split()]
    return cells


def _has_decimal_commas_only(line: str) -> bool:
    """Whether spaces part the numbers, and no comma looks like a separator."""
    return not re.search(r'[."]|,\D|(?:[:/]|\d-)\d+,', line) and bool(re.search(r"\d +-?\d", line))


def number(cell: str, unit: str = "") -> float | None:
    """Return a cell's finite number, or None. A frequency is converted to any `unit` given."""
    return finite_number(cell, _IN_UNIT[unit]) if len(cell) <= 40 else None


def levels(cells: Sequence[str]) -> NDArray[np.float64] | None:
    """Return the cells' numbers with NaN for gaps, or None if one holds something else."""
    with suppress(ValueError):  # The usual spellings are read sooner this way.
        return np.fromiter(map(float, cells), np.float64, len(cells))
    with suppress(ValueError):
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    values = [None if is_regrouped(cell) else parse_number(cell, DECIBELS) for cell in cells]
    return None if None in values else np.array(values)
