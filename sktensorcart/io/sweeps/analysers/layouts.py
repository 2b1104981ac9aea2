"""Tell from its first lines whether a file is an analyser's export, and how it is laid out."""

import re
from math import isclose
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.analysers.cells import frequency_unit, levels, number, split
from sktensorcart.io.sweeps.analysers.columns import FREQUENCY, TIME, WINDOW, Trace, find_trace
from sktensorcart.io.sweeps.analysers.preamble import Preamble

_TRIED_ROWS = 3  # The first may be damaged.
_SURE_POINTS = 24  # Lists of markers and limits are shorter.
_MAX_CELLS = 100_000  # that are looked at, beside the first rows of the table
_MAX_READ = 20_000  # lines of preamble, summed over the rows that are tried as a trace's first
_HIGHEST_LEVEL = 1000
# From version 5 of its format, RF Explorer's program ignores the computer's region.
_AMERICAN = re.compile(r"RF Explorer CSV(?!.*v00[1-4])", re.IGNORECASE)
_SPACED_TRACES = re.compile(r"\d+, [-+.\de]+ +[-+\d]")  # as a tinySA writes them
_HOP_HEADING = re.compile(r"step|samples|\d", re.IGNORECASE)


class SweepTable(NamedTuple):
    """A row for each sweep, with a level for each of `frequencies` in its `columns`."""

    start: int  # the index of the first line under the header
    labels: dict[int, str]  # the headings of the other columns
    columns: list[int]
    frequencies: NDArray[np.float64]  # as written, rising
    unit: str  # of the frequencies, or empty
    american: bool = False  # whether its program writes the month first
    preamble: Preamble = Preamble([])

    def levels(self, cells: list[str]) -> NDArray[np.float64] | None:
        """Return a row's levels, or None if it is no whole row."""
        width = len(self.columns) + len(self.labels)
        if len(cells) != width and not max(self.columns) < len(cells) < width:
            return None
        return levels(itemgetter(*self.columns)(cells))


def find_layout(lines: list[str]) -> SweepTable | Trace | None:
    """Return the layout of the export that starts with these lines, or None if it is none."""
    indices = [index for index, line in enumerate(lines) if line.strip(' \t,;|"\0')]
    rows: list[list[str]] = []
    best, n_cells, n_read = None, 0, 0

    def rows_from(k: int, count: int) -> list[list[str]]:
        rows.extend(split(lines[each]) or [""] for each in indices[len(rows) : k + count])
        return rows[k : k + count]

    for k, index in enumerate(indices):
        cells, *below = rows_from(k, 1 + _TRIED_ROWS)
        if best is None and (table := _find_table(lines[:index], cells, below)):
            return table
        if _is_hop(cells):
            return best if best and best.named else None
        is_numbers = number(next(filter(None, cells), "")) is not None
        is_first = is_numbers and best is None and k > 0 and len(rows[k - 1]) != len(cells)
        if is_first and (table := _table_of_band(rows[:k], cells, index, len(indices) - k)):
            return table
        if is_numbers or (k and len(rows[k - 1]) == len(cells) and _is_heading(rows[k - 1])):
            n_read += k * is_numbers
            trace = find_trace(rows[:k], rows_from(k, WINDOW), index)
            if trace and (best is None or trace.outdoes(best)):
                best = trace._replace(are_traces=bool(_SPACED_TRACES.match(lines[index])))
            if trace and trace.n_points >= _SURE_POINTS:
                break
        n_cells += len(cells) * (WINDOW if is_numbers else 1)
        if n_read > _MAX_READ or n_cells > _MAX_CELLS:
            break
    return best


def _is_heading(cells: list[str]) -> bool:
    return any(map(FREQUENCY.search, cells)) and all(number(cell) is None for cell in cells)


def _is_hop(cells: list[str]) -> bool:
    """Tell a row of rtl_power and its kin: no level is as high as its band's upper edge."""
    low, high, *rest = [number(cell) for cell in cells[2:7]] + [None] * (7 - max(len(cells), 2))
    return low is not None and None not in rest and abs(high or 0) > _HIGHEST_LEVEL


def _find_table(title: list[str], cells: list[str], below: list[list[str]]) -> SweepTable | None:
    table = read_header(cells, len(title) + 1) or _table_from_title(title, cells)
    # Above a trace's headings, two frequencies are the ends of its band.
    if not table or (below and len(below[0]) > 1 and _is_heading(below[0])):
        return None
    if not any(_is_sweep(table, row) for row in (below if table.start > len(title) else [cells])):
        return None
    stated = Preamble([*map(split, title), list(table.labels.values())])
    unit = table.unit or stated.unit_of_frequencies(*table.frequencies[[0, -1]].tolist())
    return table._replace(
        unit=frequency_unit(unit), american=any(map(_AMERICAN.search, title)), preamble=stated
    )


def _table_of_band(
    above: list[list[str]], cells: list[str], start: int, n_rows: int
) -> SweepTable | None:
    """Return a table whose rows are as long as the sweep that its preamble describes."""
    width, stated = len(cells), Preamble(above)
    if width < _SURE_POINTS or not stated.n_points == width != n_rows:
        return None
    if (band := stated.band(width)) is None:
        return None
    frequencies = np.linspace(band[0], band[1], width)
    return SweepTable(start, {}, list(range(width)), frequencies, band[2], preamble=stated)


def _is_sweep(table: SweepTable, row: list[str]) -> bool:
    """Tell a row of levels. Under a bare header, only their sign tells them from coordinates."""
    values = table.levels(row)
    if values is not None and re.fullmatch(r"[A-Za-z][^:]*", row[0]):  # It may be a setting.
        return bool(np.mean(values < 0) > 0.5) and (len(values) > 2 or bool(table.unit))
    if values is None or table.unit or any(map(TIME.search, table.labels.values())):
        return values is not None
    return len(values) > 2 and bool(np.mean(values < 0) > 0.5)


def read_header(cells: list[str], start: int) -> SweepTable | None:
    """Return the table that a row of labels and frequencies heads, or None."""
    labels, points = {}, {}
    # Each cell may name its own unit, as in 999 kHz and 1 MHz.
    own = next((frequency_unit(cell) for cell in cells if number(cell) is not None), "")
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
    if numbered or not (usual or any(map(TIME.search, labels.values()))):
        return None
    unit = own or frequency_unit(" ".join([cells[columns[0]], *labels.values()]))
    return SweepTable(
        start, labels, columns, np.array([points[column] for column in columns]), unit
    )


def _table_from_title(title: list[str], cells: list[str]) -> SweepTable | None:
    """Early versions of RF Explorer's program write no header, and no times."""
    if len(cells) < 3 or not cells[0].isdigit():
        return None
    text = " ".join(title[-20:])
    start, step = (
        number(match[1]) if (match := re.search(pattern, text, re.IGNORECASE)) else None
        for pattern in (r"Start Frequency: *([\d.,]+) *MHZ", r"Step Frequency: *([\d.,]+) *KHZ")
    )
    if start is None or not step or isclose(int(cells[0][:15]), start, rel_tol=0.01):
        return None
    if int(cells[0][:15]) > _HIGHEST_LEVEL:  # a frequency, not the number of a sweep
        return None
    frequencies = start + step / 1e3 * np.arange(len(cells) - 1)
    return SweepTable(len(title), {0: "Sweep"}, list(range(1, len(cells))), frequencies, "mhz")
