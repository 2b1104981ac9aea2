"""Read a route that has a column of levels for each transmitter."""

import re
from dataclasses import replace

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart._typing import Indices
from sktensorcart.io.messages import warn
from sktensorcart.io.numbers import is_missing
from sktensorcart.io.tables import contents, headings, roles
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.placeholders import CUSTOMARY, Missing, blanked
from sktensorcart.io.tables.roles import Roles

_FILLS = 0.3  # of all cells; no real level at either end of the range is so common


def transmitter_columns(free: list[Column]) -> list[Column]:
    """Return the columns of levels if they are of several transmitters, and else none."""
    if any(column.word in roles.LEVEL_SPELLINGS.split() for column in free):
        return []
    if named := [column for column in free if roles.names_level(column.heading)]:
        # rssi_hall and rssi_roof are a family, but not the two ends of a link, or RSRP and RSSI.
        firsts = {headings.words(column.heading)[0] for column in named}
        is_family = len(set(map(_stem, named))) == 1 or (
            len(firsts) == 1 and roles.names_level(*firsts)
        )
        return named if is_family and len(named) > 1 else []
    stems = set(map(_stem, heard_columns(free)))
    found = [column for column in free if _stem(column) in stems]  # with those never heard
    return found if len(found) > 1 else []


def heard_columns(free: list[Column]) -> list[Column]:
    """Return the columns that look like levels, but for the numbers that stand for none."""
    customary: Missing = set(CUSTOMARY.tolist())
    return [column for column in free if roles.unnamed_levels([blanked(column, customary)])]


def as_rows(found: Roles, columns: list[Column], missing: Missing) -> tuple[Indices, Roles]:
    """Return the row of each level that was heard, and the roles with its heading as the label."""
    gaps = missing | _filler(columns, missing)
    heard = [np.flatnonzero(~blanked(column, gaps).where(is_missing)) for column in columns]
    rows = np.concatenate(heard)
    first = columns[0]
    if not rows.size:
        raise first.source.error("empty", "no transmitter was heard.", "Check the columns.")
    order = np.argsort(rows, kind="stable")
    rows, cells = rows[order], []
    for column, own in zip(columns, heard, strict=True):
        cells.append(np.array(column.texts, dtype=object)[column.codes[own]])
    names = np.array([column.heading for column in columns], dtype=object)
    where = first.header, first.lines[rows], first.separator
    level = Column.of(np.concatenate(cells)[order], first.heading, *where)
    return rows, {role: column.take(rows) for role, column in found.items()} | {
        "level": replace(level, logged=True),
        "label": replace(
            Column.of(np.repeat(names, list(map(len, heard)))[order], "", *where), has_unit=False
        ),
    }


def _stem(column: Column) -> str:
    return re.sub(r"\d+", "#", column.heading.casefold())


def _filler(columns: list[Column], missing: Missing) -> Missing:
    """Return the number that stands for "not heard", which may fill most of the table."""
    if missing:
        return set()
    numbers = np.concatenate([contents.numbers_in(column) for column in columns])
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if not values.size:
        return set()
    common = counts.argmax()
    if common not in (0, len(values) - 1) or counts[common] < _FILLS * counts.sum():
        return set()
    value = f"{values[common]:.10g}"
    warn(
        f"{columns[0].source}: took the level {value}, in {counts[common]:,} cells, for not "
        f"heard. To confirm it, give {setting('missing', value)}; if it is real, give "
        f"{setting('missing', '')}."
    )
    return {float(values[common])}
