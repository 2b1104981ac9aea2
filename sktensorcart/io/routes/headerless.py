"""Give a header to a route that has none: rows of bare cells, or NMEA sentences with levels."""

import re
from dataclasses import replace
from functools import reduce
from itertools import islice
from operator import xor

import numpy as np

from sktensorcart.io.routes.several import Renumbered
from sktensorcart.io.tables import contents
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.damage import split_cells
from sktensorcart.io.tables.loading import load_table
from sktensorcart.io.tables.sheets import Sheet
from sktensorcart.io.times import is_time_of_day

_SENTENCE = re.compile(
    r"\$(G[A-Z](?:GGA|RMC),[^*$]{20,100})\*([\dA-Fa-f]{2})[\s,;]*(?:([^\s,;$]+).*)?$"
).search
_ANGLE = re.compile(r"(\d{1,3})([0-5]\d\.\d+),([NSEW])").fullmatch
_NMEA_HEADER = "time,latitude,longitude,fix quality,satellites,hdop,level"
_IS_FINE = re.compile(r"[-+]?\d{1,3}[.,]\d{4,}").fullmatch  # as degrees must be
_WIDEST = 2.0  # degrees that most of a route keeps within
_LOOKED_AT = 100  # lines


def from_sentences(sheet: Sheet) -> Table | None:
    """Return the GGA and RMC sentences that a level follows; None if there are no sentences."""
    if not any(map(_SENTENCE, sheet.lines[:_LOOKED_AT])):
        return None
    rows = [_row(line) for line in sheet.lines]
    if not any(rows):
        raise sheet.source.error(
            "columns",
            "these are NMEA sentences, but no level follows them.",
            "Put each level after its sentence's checksum, on the same line.",
        )
    return _under(_NMEA_HEADER, sheet._replace(lines=[*rows, ""], separators=","))


def from_cells(sheet: Sheet) -> Table | None:
    """Return a table that starts with a row of data, under 'column 1' and so on; else None."""
    filled = (line for line in sheet.lines if line.strip() and not line.lstrip().startswith("#"))
    lines = list(islice(filled, _LOOKED_AT))

    def count_numbers(separator: str) -> int:
        return sum(contents.is_number(cell.strip()) for cell in split_cells(lines[0], separator))

    # Commas come last, as they may be decimal.
    marks = sorted(sheet.separators, key=lambda mark: (mark == " ", mark == ","))
    separator = next((mark for mark in marks if lines and count_numbers(mark) >= 3), None)
    if separator is None:
        return None
    width = int(np.median([len(split_cells(line.strip(), separator)) for line in lines]))
    header = separator.join(f'"column {n + 1}"' for n in range(width))
    return _under(header, sheet._replace(separators=separator))


def guess_roles(table: Table) -> dict[str, str]:
    """Return the heading of each role that only one column's content suits."""
    angles = [column for column in table.columns if _holds_degrees(column)]
    others = [column for column in table.columns if column not in angles]
    found = {
        "level": [column for column in others if contents.looks_like_levels(column)],
        "label": [column for column in others if contents.holds(column, contents.is_address)],
    }
    if len(angles) == 2:
        if np.nanmedian(np.abs(contents.numbers_in(angles[0]))) > 90:
            angles.reverse()
        found = {"latitude": angles[:1], "longitude": angles[1:]} | found
    return {role: columns[0].heading for role, columns in found.items() if len(columns) == 1}


def _holds_degrees(column: Column) -> bool:
    if not contents.holds(column, _IS_FINE):
        return False
    low, high = np.nanquantile(contents.numbers_in(column), [0.25, 0.75])
    return bool(high - low < _WIDEST and max(-low, high) <= 180)


def _under(header: str, sheet: Sheet) -> Table:
    """Read lines under a header of our own, which takes no number from them."""
    source = sheet.source
    headed = sheet._replace(
        source=Renumbered(source.name, source.path, files=(source,), offsets=(1,)),
        lines=[header, *sheet.lines],
        zeroed=frozenset(row + 1 for row in sheet.zeroed),
    )
    first = header.strip('"')[:4]
    table = load_table([headed], lambda cells: 2 * "".join(cells).startswith(first), "")
    columns = [replace(c, header=source.at(1), lines=c.lines - 1) for c in table.columns]
    return replace(table, source=source, columns=columns)


def _row(line: str) -> str:
    """Return a sentence under `_NMEA_HEADER`. One that fails its checksum has no position."""
    if not (match := _SENTENCE(line)) or not match[3]:
        return ""
    name, clock, *cells = match[1].split(",") + [""] * 10
    if name.endswith("RMC"):
        cells = [*cells[1:5], "1" if cells[0] == "A" else "0", "", ""]
    is_whole = reduce(xor, match[1].encode(errors="replace")) == int(match[2], 16)
    place = [_degrees(*cells[n : n + 2]) if is_whole else "" for n in (0, 2)]
    clock = f"{clock[:2]}:{clock[2:4]}:{clock[4:]}"
    row = [clock if is_time_of_day(clock) else "", *place, *cells[4:7], match[3]]
    return ",".join(row).replace('"', "")


def _degrees(angle: str, side: str) -> str:
    if not (match := _ANGLE(f"{angle},{side}")):
        return ""
    return f"{'-' * (side in 'SW')}{int(match[1]) + float(match[2]) / 60:.8f}"
