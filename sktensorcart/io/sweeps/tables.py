"""Parse lines of numbers with NumPy's reader, and find the line that it refuses."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# How C libraries print NaN and infinity, beyond the spellings that Python reads.
_NOT_FINITE = re.compile(r"(?<![\w.])(?:1\.#[A-Z]+0*|nan\(\w*\))", re.IGNORECASE)


def load_table(lines: list[str], dtype: np.dtype[Any], delimiter: str | None) -> NDArray[Any]:
    """Return one record of `dtype` for each line, or raise ValueError."""
    lines = [_respell(line) if "#" in line or "(" in line else line for line in lines]
    table = np.loadtxt(lines, dtype=dtype, delimiter=delimiter, comments=None, ndmin=1)
    if len(table) != len(lines):
        raise ValueError("A line is blank.")
    return table


def _respell(line: str) -> str:
    line = line.replace("-1.#J", "nan").replace("-nan(ind)", "nan")
    return _NOT_FINITE.sub("nan", line) if "#" in line or "(" in line else line


def to_number(field: str) -> float:
    """Read one field as `load_table` does."""
    return float(_respell(field).strip())


def is_number(field: str) -> bool:
    """Whether `load_table` reads a field as a number, missing or not."""
    try:
        to_number(field)
    except ValueError:
        return False
    return "_" not in field


def first_refused(lines: list[str], load: Callable[[list[str]], object]) -> int:
    """Return the index of the first line that `load` refuses, given that it refuses some."""
    start, stop = 0, len(lines)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            load(lines[start:middle])
            start = middle
        except ValueError:
            stop = middle
    return start


def quote(text: str) -> str:
    """Show a piece of a file in a message, briefly and with no control characters."""
    text = text.strip()
    return repr(text[:40]) + "..." * (len(text) > 40)
