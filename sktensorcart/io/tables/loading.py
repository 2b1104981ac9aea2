"""Find a table's header and separator, and split it into columns of text."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._extras import require
from sktensorcart._typing import Indices
from sktensorcart.io.errors import ReadError
from sktensorcart.io.limits import check_cells
from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.tables.columns import Column, Table, tidy
from sktensorcart.io.tables.damage import split_cells, without_damage
from sktensorcart.io.tables.headings import is_unit
from sktensorcart.io.tables.sheets import Sheet

_HEADER_WITHIN = 100  # lines that are not empty
_LONGEST_CELL = 200  # lines, in a logged table
_HAS_CONTENT = re.compile(r"[^\W_]").search
# The three words open the notes of InfluxDB's annotated CSV.
_COMMENT = re.compile(r"\s*#(\s|[^,;\t|]*$|(?i:group|datatype|default)[,;\t])").match
_INFLUX_HEADER = re.compile(",?result,table,").match
_RUN_OF_SPACES = re.compile(r"\s{2,}|\t")

Scorer = Callable[[list[str]], int]


class _Header(NamedTuple):
    score: int
    sheet: Sheet
    row: int
    separator: str


def load_table(sheets: list[Sheet], score: Scorer, expected: str, *, logged: bool = True) -> Table:
    """Read the table under the row in which `score` recognises the most headings.

    From a table that is `logged`, and not typed, torn rows and messages are left out.
    """
    table = sheets[0].table or _from_lines(sheets, score, expected, logged)
    return replace(table, columns=[replace(column, logged=logged) for column in table.columns])


def _from_lines(sheets: list[Sheet], score: Scorer, expected: str, logged: bool) -> Table:
    headers = [_find_header(sheet, score) for sheet in sheets]
    best = max(headers, key=lambda header: header.score)
    if not best.score and best.sheet.zeroed:
        cause = "a zero byte, and no header, so the file is damaged or is not a table."
        place = best.sheet.source.at(min(best.sheet.zeroed) + 1)
        raise place.error("damage", cause, "Save it as CSV or .xlsx.")
    if not best.score:
        raise _no_header(sheets, expected)
    rivals = [h.sheet.source for h in headers if h.score == best.score and h is not best]
    if rivals:
        warn(f"Read {best.sheet.source}, and left out {len(rivals)} more with a like header.")
    best = _with_all_columns(best)
    rows, spared, lost = _body_rows(best, logged)
    if len(rows) > 1 and _holds_units(_fields(best.sheet.lines[rows[1]], best.separator)):
        spared.add(rows[1])
    if _ends_mid_row(best, rows) and re.search(r"\d", best.sheet.lines[rows[-1]]):
        spared |= {rows[-1]} - best.sheet.zeroed
    rows = without_damage(best.sheet, best.separator, rows, spared, lost, logged=logged)
    cells, line_numbers = _split(best, rows)
    return _to_table(best, cells, line_numbers, _ends_mid_row(best, rows))


def find_headings(sheets: list[Sheet], score: Scorer) -> list[str]:
    """Return the headings that `load_table` would find, or none, without splitting the rows."""
    if table := sheets[0].table:
        headings = [column.heading for column in table.columns]
        return headings if score(headings) else []
    best = max((_find_header(sheet, score) for sheet in sheets), key=lambda header: header.score)
    return _fields(best.sheet.lines[best.row], best.separator) if best.score else []


def _no_header(sheets: list[Sheet], expected: str) -> ReadError:
    remedy = f"One of the first lines should name {expected}."
    for sheet in sheets:
        filled = (line.strip() for line in sheet.lines if _HAS_CONTENT(line))
        if not (lines := list(islice(filled, _HEADER_WITHIN))):
            continue
        first = next((line for line in lines if not _COMMENT(line)), lines[0])
        separator = max(sheet.separators.strip(" "), key=first.count)
        separator = separator if separator in first else " "
        cells = _fields(first, separator)
        if any(re.match(r"[-+]?\d", cell) for cell in cells):
            remedy += (
                f" If that line is a row, put one above it with a heading for each of its "
                f"{len(cells)} cells, in their order and divided by {separator!r}."
            )
        cause = f"found no header. The table starts with {quoted(first)}."
        return sheet.source.error("format", cause, remedy)
    return sheets[0].source.error("empty", "found no header.", remedy)


def _fields(line: str, separator: str) -> list[str]:
    return [tidy(cell) for cell in split_cells(line, separator)]


def _holds_units(cells: list[str]) -> bool:
    return any(cells) and all(is_unit(cell) for cell in cells if cell)


def _find_header(sheet: Sheet, score: Scorer) -> _Header:
    filled = (row for row, line in enumerate(sheet.lines) if _HAS_CONTENT(line))
    rows = list(islice(filled, _HEADER_WITHIN))

    def best_of(separators: str) -> _Header:
        candidates = (
            _Header(score(_fields(sheet.lines[row], separator)), sheet, row, separator)
            for row in rows
            for separator in separators
        )
        return max(candidates, key=lambda header: header.score, default=_Header(0, sheet, 0, ","))

    # Spaces are the last resort, since they also divide the words of a title.
    best = best_of(sheet.separators.strip(" "))
    if best.score < 2 and " " in sheet.separators:
        best = max(best, best_of(" "), key=lambda header: header.score)
        return _aligned(best, rows, score) or best
    return best


def _aligned(header: _Header, rows: list[int], score: Scorer) -> _Header | None:
    """Divide a table at runs of spaces, if single ones divide it unevenly and these do not."""
    sheet = header.sheet
    lines = [sheet.lines[row].strip() for row in rows if row >= header.row]
    lines = [*lines[:1], *(line for line in lines[1:] if not _COMMENT(line))]
    widths = {len(_RUN_OF_SPACES.split(line)) for line in lines}
    if len(widths) != 1 or widths == {1}:
        return None
    found = score(_RUN_OF_SPACES.split(lines[0]))
    is_even = len({len(line.split()) for line in lines}) == 1
    if found < max((header.score + 1) * is_even, 2):
        return None
    tabbed = [_RUN_OF_SPACES.sub("\t", line.strip()) for line in sheet.lines]
    return _Header(found, sheet._replace(lines=tabbed), header.row, "\t")


def _with_all_columns(header: _Header) -> _Header:
    """Put the tables of InfluxDB's CSV, each with a header of its own, under one header."""
    lines = header.sheet.lines
    if header.separator != "," or not _INFLUX_HEADER(lines[header.row]):
        return header
    heads = dict.fromkeys(filter(_INFLUX_HEADER, lines))
    if len(heads) == 1:
        return header
    every = list(dict.fromkeys(name for line in heads for name in split_cells(line, ",")))
    names: list[str] = []
    joined = lines[: header.row]
    for line in lines[header.row :]:
        cells = split_cells(line, ",")
        names = cells if line in heads else names
        if len(cells) != len(names) or _COMMENT(line):
            joined.append(line)
            continue
        by_name, text = dict(zip(names, cells, strict=True)), io.StringIO()
        row = every if line in heads else [by_name.get(name, "") for name in every]
        csv.writer(text, lineterminator="").writerow(row)
        joined.append(text.getvalue())
        check_cells(
            len(joined) * len(every), len(lines) * len(lines[header.row]), header.sheet.source
        )
    return header._replace(sheet=header.sheet._replace(lines=joined))


def _body_rows(header: _Header, logged: bool) -> tuple[list[int], set[int], set[int]]:
    """Return the header's row and those below, without empty rows, rules and comments.

    The second result has the rows that cannot be judged alone: parts of a cell that spans lines,
    and the header again, as in files that were joined end to end. The third has the rows of a
    `logged` table that a stray quote opens.
    """
    lines = header.sheet.lines
    rows, skipped = [header.row], list(range(header.row))
    spared: set[int] = set()
    stray, last = set(), header.row
    for row in range(header.row + 1, len(lines)):
        line = lines[row]
        if row <= last:
            continue
        if "#" in line and _COMMENT(line):
            skipped.append(row)
        elif '"' in line and _ends_in_quotes(line, header.separator):
            last = _end_of_quote(header, row, logged)
            if last == row:
                stray.add(row)
            rows += range(row, last + 1)
            spared.update(range(row, last + 1))
        elif _HAS_CONTENT(line):
            rows.append(row)
            if line == lines[header.row]:
                spared.add(row)
    _warn_of_skipped_data(header, skipped)
    return rows, spared, stray


def _end_of_quote(header: _Header, opened: int, logged: bool) -> int:
    """Return the row that closes a quote, or the one that opens it if it is a logger's stray."""
    lines, separator = header.sheet.lines, header.separator
    end = min(opened + _LONGEST_CELL, len(lines)) if logged else len(lines)
    n_gaps = max(lines[header.row].strip(separator).count(separator), 1)
    for row in range(opened + 1, end):
        if logged and min(lines[r].count(separator) for r in (opened, row)) >= n_gaps:
            break  # Each is a whole row.
        if '"' in lines[row] and not _ends_in_quotes('"' + lines[row], separator):
            return row
    if not logged:
        raise header.sheet.source.at(opened + 1).error("value", "a quote is never closed.")
    return opened


def _ends_in_quotes(line: str, separator: str) -> bool:
    try:
        reader = csv.reader([line, ""], delimiter=separator, skipinitialspace=True)
        next(reader)
    except csv.Error:
        return False
    return reader.line_num > 1


def _warn_of_skipped_data(header: _Header, rows: list[int]) -> None:
    lines, separator = header.sheet.lines, header.separator
    width = sum(map(bool, _fields(lines[header.row], separator)))
    for row in filter(lambda row: _HAS_CONTENT(lines[row]), rows):
        cells = [cell for cell in _fields(lines[row], separator) if cell]
        if len(cells) >= min(width, 3) and any(re.fullmatch(r"[-+.,\d]+", c) for c in cells):
            warn(
                f"{header.sheet.source.at(row + 1)}: looks like data, but rows above the "
                "header and comments are left out."
            )
            return


def _split(header: _Header, rows: list[int]) -> tuple[Any, Indices]:
    """Return a frame of text whose first row is the header, and each row's line number."""
    pandas = require("pandas", "io")
    source, separator = header.sheet.source, header.separator
    lines = [header.sheet.lines[row].rstrip(separator + " \t\xa0") for row in rows]
    text = "\n".join(lines)
    width = len(_fields(lines[0], separator))
    if width * len(rows) > 10**6 + 200 * len(text):
        cause = f"the header has {width} columns, but most rows have far fewer cells."
        raise source.at(rows[0] + 1).error("header", cause, "Is this the right file?")
    try:
        cells = pandas.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except pandas.errors.ParserError as error:
        raise _explain(header, rows, lines) from error
    starts = np.arange(len(cells))
    if len(cells) < len(rows):  # some quoted cells span lines
        extra = cells.map(lambda cell: cell.count("\n")).sum(axis=1).to_numpy()
        starts += np.cumsum(extra) - extra
    return cells, np.array(rows)[starts] + 1


def _explain(header: _Header, rows: list[int], lines: list[str]) -> ReadError:
    width = len(_fields(lines[0], header.separator))
    for row, line in zip(rows, lines, strict=True):
        cells = _fields(line, header.separator)
        if len(cells) > width:
            return header.sheet.source.at(row + 1).error(
                "value",
                f"{len(cells)} cells under {width} headings, ending in {listed(cells[width:])}.",
                f"Give every column a heading, and put quotes around a cell that holds "
                f"{header.separator!r}.",
            )
    cause = "the rows cannot be split."
    return header.sheet.source.error("damage", cause, "Check the quotes.")


def _ends_mid_row(header: _Header, rows: list[int]) -> bool:
    lines = header.sheet.lines
    if len(rows) < 3 or rows[-1] != len(lines) - 1:
        return False
    first, before, last = (len(_fields(lines[rows[i]], header.separator)) for i in (0, -2, -1))
    return last < min(first, before)


def _to_table(header: _Header, cells: Any, lines: Indices, cut: bool) -> Table:
    source = header.sheet.source
    grid = cells.to_numpy()
    headings = [tidy(cell) for cell in grid[0]]
    is_data = ~(grid == grid[0]).all(axis=1)  # files joined end to end repeat their header
    below = [tidy(cell) for cell in grid[1]] if len(grid) > 1 else []
    if _holds_units(below):
        headings = [
            f"{heading} ({unit.strip('()[]')})" if unit else heading
            for heading, unit in zip(headings, below, strict=True)
        ]
        is_data[1] = False
    if not is_data.any():
        raise source.at(lines[0]).error("empty", "the header has no rows under it.")
    data_lines = lines[is_data]
    columns = [
        Column.of(grid[is_data, index], heading, source.at(lines[0]), data_lines, header.separator)
        for index, heading in enumerate(headings)
    ]
    return Table(source, int(lines[0]), columns, cut)
