"""Tell from its first lines whether a file is an analyser's export, and how it is laid out."""

import re
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.analysers.cells import FREQUENCY_UNIT, levels, number, split

_MAX_TITLE_LINES = 60
_TRIED_ROWS = 3  # The first may be damaged.
_MAX_TRACE_COLUMNS = 6  # A row of rtl_power has more.
_FREQUENCY = re.compile(r"freq|(?<![a-z])[kmg]?hz|^[fx]$", re.IGNORECASE)
_LEVEL = re.compile(r"db|level|ampl|power", re.IGNORECASE)
_TIME = re.compile(r"time|date|^t$|^sec", re.IGNORECASE)
# From version 5 of its format, RF Explorer's program ignores the computer's region.
_AMERICAN = re.compile(r"RF Explorer CSV(?!.*v00[1-4])", re.IGNORECASE)
_HOP_HEADING = re.compile(r"step|samples|\d", re.IGNORECASE)


class SweepTable(NamedTuple):
    """A row for each sweep, with a level for each of `frequencies` in its `columns`."""

    start: int  # the index of the first line under the header
    labels: dict[int, str]  # the headings of the other columns
    columns: list[int]
    frequencies: NDArray[np.float64]  # as written, rising
    unit: str  # of the frequencies, or empty
    american: bool = False  # whether its program writes the month first

    def levels(self, cells: list[str]) -> NDArray[np.float64] | None:
        """Return a row's levels, or None if it is no whole row."""
        width = len(self.columns) + len(self.labels)
        if len(cells) != width and not max(self.columns) < len(cells) < width:
            return None
        return levels(itemgetter(*self.columns)(cells))


class Trace(NamedTuple):
    """A row for each frequency. `frequency` and `level` are the numbers of their columns."""

    start: int
    frequency: int
    level: int
    unit: str
    level_heading: str
    n_traces: int


def find_layout(lines: list[str]) -> SweepTable | Trace | None:
    """Return the layout of the export that starts with these lines, or None if it is none."""
    filled = (index for index, line in enumerate(lines) if line.strip(' \t,;|"'))
    indices = [index for index, _ in zip(filled, range(_MAX_TITLE_LINES), strict=False)]
    rows: list[list[str]] = []
    for k, index in enumerate(indices):
        rows += [split(lines[each]) for each in indices[len(rows) : k + 1 + _TRIED_ROWS]]
        cells, below = rows[k], rows[k + 1 :]
        table = read_header(cells, index + 1) or _table_from_title(lines[:index], cells)
        tried = below if table and table.start > index else [cells]
        if table and any(_is_sweep(table, row) for row in tried):
            return table._replace(american=any(map(_AMERICAN.search, lines[:index])))
        if len(cells) <= _MAX_TRACE_COLUMNS:
            if trace := _find_trace(rows[k - 1] if k else [], [cells, *below], index):
                return trace
        elif sum(number(cell) is not None for cell in cells[2:7]) == 5:
            return None  # a hop of another program
    return None


def _is_sweep(table: SweepTable, row: list[str]) -> bool:
    """Tell a row of levels. Under a bare header, only their sign tells them from coordinates."""
    values = table.levels(row)
    if values is None or table.unit or any(map(_TIME.search, table.labels.values())):
        return values is not None
    return len(values) > 2 and bool(np.mean(values < 0) > 0.5)


def read_header(cells: list[str], start: int) -> SweepTable | None:
    """Return the table that a row of labels and frequencies heads, or None."""
    labels, points = {}, {}
    # Each cell may name its own unit, as in 999 kHz and 1 MHz.
    own = next((_unit_in(cell) for cell in cells if number(cell) is not None), "")
    for column, cell in enumerate(cells):
        if (frequency := number(cell, own)) is not None and frequency >= 0:
            points[column] = frequency
        elif _HOP_HEADING.search(cell):
            return None
        else:
            labels[column] = cell
    columns = sorted(points, key=points.__getitem__)
    if not labels or len(set(points.values())) < 2:
        return None
    # Any other order could be a sentence with two numbers in it, unless a column is the time.
    usual = columns == list(range(len(labels), len(cells)))
    numbered = [cells[column] for column in columns[:2]] in (["0", "1"], ["1", "2"])
    if numbered or not (usual or any(map(_TIME.search, labels.values()))):
        return None
    unit = own or _unit_in(" ".join([cells[columns[0]], *labels.values()]))
    return SweepTable(
        start, labels, columns, np.array([points[column] for column in columns]), unit
    )


def _table_from_title(title: list[str], cells: list[str]) -> SweepTable | None:
    """Early versions of RF Explorer's program write no header, and no times."""
    text = " ".join(title)
    start, step = (
        number(match[1]) if (match := re.search(pattern, text, re.IGNORECASE)) else None
        for pattern in (r"Start Frequency: *([\d.,]+) *MHZ", r"Step Frequency: *([\d.,]+) *KHZ")
    )
    if start is None or not step or len(cells) < 3 or not cells[0].isdigit():
        return None
    frequencies = start + step / 1e3 * np.arange(len(cells) - 1)
    return SweepTable(len(title), {0: "Sweep"}, list(range(1, len(cells))), frequencies, "mhz")


def _find_trace(above: list[str], rows: list[list[str]], start: int) -> Trace | None:
    headings = above if len(above) == len(rows[0]) else []
    named = [k for k, heading in enumerate(headings) if _FREQUENCY.search(heading)]
    if any(map(_TIME.search, headings if named else headings[:1])):
        return None
    filled = [k for k, cell in enumerate(rows[0]) if cell]
    if len(filled) < 2:
        return None
    frequency = named[0] if named else filled[0]
    others = [k for k in filled if k != frequency]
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
    n_traces = sum(k == level or (number(rows[0][k]) or 0) < 0 for k in others)
    return Trace(start, frequency, level, unit, headings[level] if named else "", n_traces)


def _unit_in(text: str) -> str:
    match = FREQUENCY_UNIT.search(text)
    return match[0].lower() if match else ""
