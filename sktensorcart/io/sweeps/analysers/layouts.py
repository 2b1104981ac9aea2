"""Tell from its first lines whether a file is an analyser's export, and how it is laid out."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.analysers.cells import FREQUENCY_UNIT, HERTZ, levels, number, split

_MAX_TITLE_LINES = 60
_TRIED_ROWS = 3  # The first may be damaged.
_MAX_TRACE_COLUMNS = 6  # A row of rtl_power has more.
_FREQUENCY = re.compile(r"freq|(?<![a-z])[kmg]?hz|^[fx]$", re.IGNORECASE)
_LEVEL = re.compile(r"db|level|ampl|power", re.IGNORECASE)
_TIME = re.compile(r"time|date|^t$|^sec", re.IGNORECASE)
# From version 5 of its format, RF Explorer's program ignores the computer's region.
_AMERICAN = re.compile(r"RF Explorer CSV(?!.*v00[1-4])", re.IGNORECASE)
_HOP_HEADING = re.compile(r"step|samples|\d", re.IGNORECASE)


class Table(NamedTuple):
    """A row for each sweep: cells under `labels`, and then a level for each of `frequencies`."""

    start: int  # the index of the first line under the header
    labels: list[str]
    frequencies: NDArray[np.float64]  # as written
    unit: str  # of the frequencies, or empty
    american: bool = False  # whether its program writes the month first


class Trace(NamedTuple):
    """A row for each frequency. `frequency` and `level` are the numbers of their columns."""

    start: int
    frequency: int
    level: int
    unit: str
    level_heading: str


def find_layout(lines: list[str]) -> Table | Trace | None:
    """Return the layout of the export that starts with these lines, or None if it is none."""
    filled = (index for index, line in enumerate(lines) if line.strip(' \t,;|"'))
    indices = [index for index, _ in zip(filled, range(_MAX_TITLE_LINES), strict=False)]
    rows: list[list[str]] = []
    for k, index in enumerate(indices):
        rows += [split(lines[each]) for each in indices[len(rows) : k + 1 + _TRIED_ROWS]]
        cells, below = rows[k], rows[k + 1 :]
        table = read_header(cells, index + 1) or _table_from_title(lines[:index], cells)
        if table and any(_fits(table, row) for row in (below if table.start > index else [cells])):
            return table._replace(american=any(map(_AMERICAN.search, lines[:index])))
        if len(cells) <= _MAX_TRACE_COLUMNS:
            if trace := _find_trace(rows[k - 1] if k else [], [cells, *below], index):
                return trace
        elif sum(number(cell) is not None for cell in cells[2:7]) == 5:
            return None  # a hop of another program
    return None


def read_header(cells: list[str], start: int) -> Table | None:
    """Return the table that a row of labels and rising frequencies heads, or None."""
    count = next((k for k, cell in enumerate(cells) if number(cell) is not None), 0)
    labels = cells[:count]
    if not labels or len(cells) < count + 2 or any(map(_HOP_HEADING.search, labels)):
        return None
    frequencies = np.array([number(cell) for cell in cells[count:]], dtype=np.float64)
    rising = (frequencies[1:] >= frequencies[:-1]).all() and 0 <= frequencies[0] < frequencies[-1]
    if not rising or cells[count : count + 2] in (["0", "1"], ["1", "2"]):  # numbered columns
        return None
    return Table(start, labels, frequencies, _unit_in(" ".join(cells[: count + 1])))


def _table_from_title(title: list[str], cells: list[str]) -> Table | None:
    """Early versions of RF Explorer's program write no header, and no times."""
    text = " ".join(title)
    start, step = (
        number(match[1]) if (match := re.search(pattern, text, re.IGNORECASE)) else None
        for pattern in (r"Start Frequency: *([\d.,]+) *MHZ", r"Step Frequency: *([\d.,]+) *KHZ")
    )
    if start is None or not step or len(cells) < 3 or not cells[0].isdigit():
        return None
    return Table(len(title), ["Sweep"], start + step / 1e3 * np.arange(len(cells) - 1), "mhz")


def _fits(table: Table, cells: list[str]) -> bool:
    values = levels(cells[len(table.labels) :])
    return values is not None and len(values) == len(table.frequencies)


def _find_trace(above: list[str], rows: list[list[str]], start: int) -> Trace | None:
    headings = above if len(above) == len(rows[0]) else []
    named = [k for k, heading in enumerate(headings) if _FREQUENCY.search(heading)]
    if len(rows[0]) < 2 or any(map(_TIME.search, headings if named else headings[:1])):
        return None
    frequency = named[0] if named else 0
    others = [k for k in range(len(rows[0])) if k != frequency]
    level = next((k for k in others if named and _LEVEL.search(headings[k])), others[0])
    points = [
        (number(row[frequency]), number(row[level])) if len(row) == len(rows[0]) else (None, None)
        for row in rows
    ]
    sound = {at: value for at, value in points if at is not None and at >= 0 and value is not None}
    # Without a heading, only levels below 0 dBm tell a trace from any other pairs of numbers.
    if points[0][0] is None or len(sound) < 2 or not (named or min(sound.values()) < 0):
        return None
    unit = _unit_in(rows[0][frequency]) or (_unit_in(headings[frequency]) if named else "")
    return Trace(start, frequency, level, unit, headings[level] if named else "")


def _unit_in(text: str) -> str:
    match = FREQUENCY_UNIT.search(text)
    return match[0].lower() if match and match[0].lower() in HERTZ else ""
