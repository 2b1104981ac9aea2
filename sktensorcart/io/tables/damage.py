"""Find the lines of a logger's table that are no rows: torn ones, and the tool's own messages.

Lines are judged by their shape, with every digit written as 9, so a long table has few to judge.
"""

import csv
import re
from collections import Counter, defaultdict
from functools import lru_cache

from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.numbers import is_missing
from sktensorcart.io.tables.sheets import Sheet

_NINES = str.maketrans("012345678", "9" * 9)
_PHRASE = re.compile(r"[^\W\d_]{2}[\]:.,]? +[^\W\d_]{2}").search
_NUMBER_OR_TIME = re.compile(r"^[-+−–]?[.,]?9|9:99").search
_RUNS_INTO_TEXT = re.compile(r"[-+]?[9.,]+\[?[^\W\d_]").match
_FULL_TIME = re.compile(r"9{10}|.{8,} ?9:99").match
_SAMPLED = 500  # rows, which show what each column holds
_RARE = 0.1  # More rows than this share are the table's layout, and no accident.


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells of one line; none if a cell is too long to be one."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def without_damage(
    sheet: Sheet, separator: str, rows: list[int], spared: set[int], lost: set[int], *, logged: bool
) -> list[int]:
    """Return the header's row, ``rows[0]``, and the sound ones, with a warning of the others.

    Rows in `spared` are not judged, and those in `lost` are known to be damage. Unless the table is
    `logged`, only zero bytes are: an odd row that was typed is for its reader to name.
    """
    header = _filled(split_cells(sheet.lines[rows[0]], separator))
    judged = [row for row in rows[1:] if row not in spared]
    shapes = "\n".join([sheet.lines[row] for row in judged]).translate(_NINES).split("\n")
    by_shape = defaultdict(list)
    for row, shape in zip(judged, shapes, strict=False):
        by_shape[shape].append(row)
    step = len(judged) // _SAMPLED + 1
    intact = [s for row, s in zip(judged, shapes, strict=False) if row not in sheet.zeroed]
    layout = _Layout([split_cells(s, separator) for s in (intact or shapes)[::step]], len(header))

    lost = lost | {
        row
        for row in sheet.zeroed.intersection(judged)
        if not layout.is_whole(split_cells(sheet.lines[row].translate(_NINES), separator))
    }
    if logged and layout.numeric:
        lost |= _odd_rows(sheet, separator, by_shape, layout)
    for row in sorted(lost):
        _check_not_another_header(sheet, row, separator, header)
    kept = [row for row in rows if row not in lost]
    _report(sheet, lost | sheet.zeroed.difference(rows), len(kept) - 1)
    return kept


@lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    text = cell.strip()
    if is_missing(text):
        return "gap"
    if _PHRASE(text):
        return "phrase"
    return "value" if _NUMBER_OR_TIME(text) else "word"


def _form(cell: str) -> str:
    """Return a cell's shape, whatever the number of its digits."""
    return re.sub("9+", "9", cell.strip())


def _filled(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


class _Layout:
    """What a table's usual rows are like. `numeric` has the columns of numbers or times."""

    def __init__(self, sample: list[list[str]], width: int) -> None:
        self.width = width
        rows = [_filled(cells) for cells in sample if list(map(_kind, cells)).count("value") > 1]
        self.shapes: dict[int, Counter[str]] = defaultdict(Counter)
        for cells in rows:
            # The last cell of a short row may be cut.
            whole = cells if len(cells) == width else cells[:-1] * (len(cells) < width)
            for index, cell in enumerate(whole):
                self.shapes[index][cell] += 1
        self.numeric = [i for i, shapes in self.shapes.items() if self._are_values(shapes)]
        full = [cells for cells in rows if len(cells) == width]
        self._forms = {i: {_form(cells[i]) for cells in full} for i in self.numeric if full}
        first = max(self.shapes[0], key=self.shapes[0].__getitem__, default="")
        self._stamp = first if _FULL_TIME(first) else None

    @staticmethod
    def _are_values(shapes: Counter[str]) -> bool:
        kinds = Counter(map(_kind, shapes.elements()))
        return kinds["value"] > 3 * (kinds["word"] + kinds["phrase"])

    def is_whole(self, cells: list[str]) -> bool:
        """Tell a row that starts after zero bytes from the tail of one that they replaced."""
        fits = len(_filled(cells)) <= self.width <= len(cells)
        return fits and cells[0] in self.shapes[0]

    def is_message(self, cells: list[str]) -> bool:
        """Tell whether a line is text, perhaps after a time, or a row that text breaks into."""
        held = [cells[index] for index in self.numeric if index < len(cells)]
        kinds = list(map(_kind, held))
        n_values, misfit = kinds.count("value"), not len(_filled(cells)) <= self.width <= len(cells)
        if len(cells) == 1:
            return cells[0] not in self.shapes[0] or not n_values
        if "phrase" in kinds:
            broken_into = any(_PHRASE(cell) and _RUNS_INTO_TEXT(cell) for cell in held)
            return broken_into or n_values <= (misfit or not self._may_be_gap(cells))
        if "word" in kinds:
            return n_values <= misfit
        ends_in_text = bool(cells) and _kind(cells[-1]) == "phrase" and not self._may_be_gap(cells)
        return misfit and n_values <= ends_in_text

    def _may_be_gap(self, cells: list[str]) -> bool:
        """Tell whether a phrase may stand for no reading: beside a known name, or repeated."""
        phrases = [cell for cell in cells if _kind(cell) == "phrase"]
        names = (c for i, c in enumerate(cells) if i not in self.numeric and c in self.shapes[i])
        return len(set(phrases)) < len(phrases) or any(names)

    def is_torn(self, cells: list[str]) -> bool:
        """Tell whether a row stops inside a cell, has another inside it, or has cells astray."""
        if len(cells) != self.width and self._is_shifted(cells):
            return True
        if self._stamp and cells and cells[0][2:].endswith(self._stamp):
            return True
        if not 0 < len(cells) < self.width or not cells[-1].strip():
            return False
        usual = self.shapes[len(cells) - 1]
        return cells[-1] not in usual and any(shape.startswith(cells[-1]) for shape in usual)

    def _is_shifted(self, cells: list[str]) -> bool:
        held = ((cells[i], forms) for i, forms in self._forms.items() if i < len(cells))
        return any(_kind(cell) != "gap" and _form(cell) not in forms for cell, forms in held)


def _odd_rows(
    sheet: Sheet, separator: str, by_shape: dict[str, list[int]], layout: _Layout
) -> set[int]:
    messages, torn, overfull = [], [], []
    for shape, rows in by_shape.items():
        cells = split_cells(shape, separator)
        if layout.is_message(cells):
            messages += rows
        elif sheet.is_text and len(_filled(cells)) > layout.width:
            overfull += rows
        elif sheet.is_text and layout.is_torn(cells):
            torn += rows
    n_rows = sum(map(len, by_shape.values()))
    if len(overfull) < n_rows / 2:  # Otherwise it is the header that lacks a cell.
        messages += overfull
    return {*messages, *(torn if len(torn) <= max(2, _RARE * n_rows) < n_rows else ())}


def _check_not_another_header(sheet: Sheet, row: int, separator: str, header: list[str]) -> None:
    """Refuse a later header with other columns, as the rows under it would be misread."""
    names = [cell.strip().casefold() for cell in header]
    cells = [cell.strip().casefold() for cell in _filled(split_cells(sheet.lines[row], separator))]
    line, whole = separator.join(cells), separator.join(names)
    is_same = line.endswith(whole) or (whole.startswith(line) and cells[-1:] != names[-1:])
    if len(set(cells) & set(names) - {""}) >= max(2, len(cells) / 2) and not is_same:
        cause = "this is a second header, with other columns than the first."
        remedy = "Split the file there, or give both parts the same columns."
        raise sheet.source.at(row + 1).error("mismatch", cause, remedy)


def _report(sheet: Sheet, lost: set[int], n_kept: int) -> None:
    touched = lost | sheet.zeroed
    if not touched:
        return
    first = min(touched)
    where = sheet.source.at(first + 1)
    what = "zero or stray bytes" if first in sheet.zeroed else quoted(sheet.lines[first].strip())
    if len(lost) > n_kept:
        raise where.error(
            "damage",
            f"no row of the table, but {what}. The file is mostly damage: "
            f"{len(lost):,} lines against {n_kept:,} rows.",
            "Remove them, or log the tool's messages to another file.",
        )
    count = "1 damaged line" if len(touched) == 1 else f"{len(touched):,} damaged lines"
    warn(f"{where}: {count}, starting with {what}. Left out all that is no whole row.")
