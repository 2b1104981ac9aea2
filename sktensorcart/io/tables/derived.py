"""Columns that are made from others, and take their place in the table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sktensorcart.io.numbers import finite_number, is_missing
from sktensorcart.io.tables.columns import Column, Table

HEADING_JOINER, NAME_JOINER = "+", "_"
_MEGAHERTZ = (13.0, 7200.0)  # from the lowest band of tags and remotes to the top of Wi-Fi


class _InMegahertz(Column):
    @property
    def unit(self) -> str:
        return "mhz"


def stand_in(table: Table, column: Column, parts: Sequence[Column]) -> Column:
    """Put a column into the table instead of its parts, which then count as used; return it."""
    table.columns[:] = [column if c is parts[0] else c for c in table.columns if c not in parts[1:]]
    if column not in table.columns:
        table.columns.append(column)
    return column


def joined(parts: Sequence[Column]) -> Column:
    """Return one column of names such as "5101_1", under a heading such as "Node+CellID"."""
    rows, codes = np.unique(np.array([part.kinds() for part in parts]), axis=1, return_inverse=True)
    cells = [
        ["" if is_missing(part.texts[code]) else part.texts[code] for code in own]
        for part, own in zip(parts, rows, strict=True)
    ]
    texts = [NAME_JOINER.join(row).rstrip(NAME_JOINER) for row in zip(*cells, strict=True)]
    heading = HEADING_JOINER.join(part.heading for part in parts)
    column = replace(parts[0], heading=heading, texts=texts, codes=codes.ravel(), has_unit=False)
    return column.take(slice(None))  # Texts are in the order of the rows.


def with_plain_unit(table: Table, column: Column) -> Column:
    """Read frequencies such as 433.92 as MHz. Whole numbers may be channels, so they stay."""
    if column.unit:
        return column
    values = np.array([finite_number(text) or np.nan for text in column.texts[:1000]])
    values = values[~np.isnan(values)]
    plain = (values >= _MEGAHERTZ[0]) & (values <= _MEGAHERTZ[1])
    if not (values[plain] % 1).any() or plain.mean() < 0.75:
        return column
    return stand_in(table, _InMegahertz(**vars(column)), [column])


def between_tones(table: Table, carrier: Column | None, low: Column, high: Column) -> Column:
    """Fill the gaps among the carriers with the middle of a packet's two FSK tones."""
    parts = [low, high] if carrier is None else [carrier, low, high]
    tones = [np.array([finite_number(t) or np.nan for t in c.texts])[c.codes] for c in (low, high)]
    cells = np.array([f"{tone:.4f}" if tone > 0 else "" for tone in np.mean(tones, axis=0)], object)
    if carrier is not None:
        cells = np.where(carrier.where(is_missing), cells, np.array(carrier.cells(), object))
    column = Column.of(cells, parts[0].heading, low.header, low.lines, low.separator)
    return stand_in(table, column, parts)
