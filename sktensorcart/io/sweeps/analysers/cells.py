"""Split an export's lines into cells, and read their numbers, in any regional spelling."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.numbers import DECIBELS, HERTZ, finite_number, is_regrouped, parse_number

_FREQUENCY_UNIT = re.compile(r"(?:(?<![a-z])|(?<=freq)|(?<=frequency))[kmg]?hz", re.IGNORECASE)

_IN_UNIT = {unit: {name: HERTZ[name] / HERTZ[unit] for name in HERTZ} for unit in HERTZ}
_IN_UNIT[""] = dict.fromkeys(HERTZ | DECIBELS, 1.0)
_SPACES = re.compile(r" +(?! |[ap]m\b|[kmg]?hz\b|db[mu?]*[vw]?\b|\(|\[)", re.IGNORECASE)
_ENDING_ZERO = re.compile(r"(?<!\0)\0(?=[,;\t]|$)")  # Some firmware writes each cell's terminator.
_POINT_NUMBER = re.compile(r"^[A-Za-z]_\d+ ?[=,;]")  # as in P_0=-52.8, 470 MHz
_LEVEL_UNIT = re.compile(r"(?<=\d) ?(db[mu?]*[vw](/m)?|[munp?]?[vw])$", re.IGNORECASE)
_GROUPED = re.compile(r"\d{1,3}( \d{3})+(\.\d*)?")
_MAX_QUOTED = 100_000  # characters; the csv module refuses a longer cell


def split(line: str, width: int = 0) -> list[str]:
    """Return the cells of a line, without empty ones at its end, beyond the first `width`."""
    line = without_terminators(line).strip(" \x1a")
    if "_" in line[:2]:
        line = _POINT_NUMBER.sub("", line)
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
        return cells if _GROUPED.fullmatch(cells[1]) else [cells[0], *cells[1].split()]
    return cells


def without_terminators(line: str) -> str:
    """Drop the single zero bytes that end cells. Any others are damage."""
    return _ENDING_ZERO.sub("", line) if "\0" in line else line


def frequency_unit(text: str) -> str:
    """Return the first unit of frequency in a text, in lower case, or an empty string."""
    match = _FREQUENCY_UNIT.search(text)
    return match[0].lower() if match else ""


def _has_decimal_commas_only(line: str) -> bool:
    """Whether spaces part the numbers, and no comma looks like a separator."""
    return not re.search(r'[."]|,\D|[A-Za-z],|,\d+[-/:]\d|(?:[:/]|\d-)\d+,', line) and bool(
        re.search(r"\d +-?\d", line)
    )


def number(cell: str, unit: str = "") -> float | None:
    """Return a cell's finite number, or None. A frequency is converted to any `unit` given."""
    if len(cell) > 40 or cell[:1].isalpha():
        return None
    return finite_number(cell if unit else _LEVEL_UNIT.sub("", cell), _IN_UNIT[unit])


def is_cut(cells: list[str], previous: list[str]) -> bool:
    """Whether a last line with no line end stops short; an editor may just have left that out."""
    if len(cells) != len(previous):
        return len(cells) < len(previous)
    last, above = number(cells[-1]), number(previous[-1])
    if above is None:
        return last is None and number(cells[0]) is not None and cells[-1] != previous[-1]
    # A level that lost a digit is a tenth of the one above it.
    return last is None or abs(last) < abs(above) / 5


def levels(cells: Sequence[str]) -> NDArray[np.float64] | None:
    """Return the cells' numbers with NaN for gaps, or None if one holds something else."""
    with suppress(ValueError):  # The usual spellings are read sooner this way.
        return np.fromiter(map(float, cells), np.float64, len(cells))
    with suppress(ValueError):
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    cells = [_LEVEL_UNIT.sub("", cell) for cell in cells]
    values = [None if is_regrouped(cell) else parse_number(cell, DECIBELS) for cell in cells]
    return None if None in values else np.array(values)
