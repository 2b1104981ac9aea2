"""Lay nested records out as a table: a column for each field, and a row for each item of a list.

Lists that stand side by side give rows one after another, never their product.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from sktensorcart._extras import require
from sktensorcart._typing import Indices
from sktensorcart.io.errors import Place
from sktensorcart.io.limits import check_cells
from sktensorcart.io.tables.columns import Column, Table, tidy

MAX_DEPTH, MAX_FIELDS, _LONGEST_PATH = 32, 5000, 1000
_NUMBER = re.compile(r"-\d|[\d.]+$").match
LIST_CELL = "[...]"  # stands for a list of plain values, which no role can use


@dataclass(eq=False)
class Field:
    """Item ``items[i]`` holds ``texts[codes[i]]``. The other items lack the field."""

    heading: str
    items: Indices
    codes: Indices
    texts: list[str]


@dataclass(eq=False)
class Items:
    """The records, or the objects of all lists at one path, with the item that holds each."""

    owners: Indices
    fields: list[Field] = field(default_factory=list)
    lists: list["Items"] = field(default_factory=list)


def check_path(path: str, depth: int, n_fields: int, place: Place) -> None:
    """Refuse a field that lies too deep, or is one too many."""
    if depth > MAX_DEPTH or len(path) > _LONGEST_PATH:
        cause = (
            f"its fields are nested more than {MAX_DEPTH} deep, or have names of more than "
            f"{_LONGEST_PATH:,} characters."
        )
        raise place.error("size", cause, "Keep only the fields of the measurements.")
    if n_fields > MAX_FIELDS:
        cause = f"its records have more than {MAX_FIELDS:,} different fields."
        raise place.error("size", cause, "Write a record for each reading, with the same fields.")


def as_table(records: Items, lines: Indices, place: Place, stored_bytes: int) -> Table:
    """Return the table of some records, whose rows have the `lines` of their records."""
    factorize = require("pandas", "io").factorize
    n_items, n_fields = _count(records)
    check_cells(n_items * max(n_fields, 1), stored_bytes, place)
    if not len(lines) or not n_fields:
        raise place.error("empty", "it holds no record with a field.")
    rows = _rows(records)
    lines, columns = lines[rows[records]], []
    header = place.at(lines[0])
    for items, chosen in rows.items():
        for each in items.fields:
            texts = [*each.texts, ""]
            blank = texts.index("")
            codes = np.full(len(items.owners) + 1, blank)  # The last is for rows without an item.
            codes[each.items] = each.codes
            codes, used = factorize(codes[chosen])
            texts = [tidy(texts[code]) for code in used.tolist()]
            columns.append(Column(tidy(each.heading), texts, codes, header, lines, ","))
    return Table(place, int(lines[0]), columns, cut=False)


def _count(items: Items) -> tuple[int, int]:
    """Return about how many rows and columns the items make."""
    counts = [_count(inner) for inner in items.lists]
    n_rows = max(len(items.owners), sum(n for n, _ in counts))
    return n_rows, len(items.fields) + sum(n + 1 for _, n in counts)


def _has_numbers(items: Items) -> bool:
    texts = (text for each in items.fields for text in each.texts[:100])
    return any(map(_NUMBER, texts)) or any(map(_has_numbers, items.lists))


def _rows(items: Items) -> dict[Items, Indices]:
    """Return which of these items, and of those in each list below, is in each row; or -1."""
    single, several = [], []
    for inner in items.lists:
        rows = _rows(inner)
        owners = inner.owners[rows[inner]]
        if (np.diff(owners) > 0).all():  # A list that never has two items is like an object.
            single.append((owners, rows))
        elif _has_numbers(inner):  # Others are tags, and no readings.
            several.append((owners, rows))
    every = np.arange(len(items.owners))
    listed = np.concatenate([every[:0], *(owners for owners, _ in several)])
    own = np.concatenate([listed, np.setdiff1d(every, listed) if several else every])
    order = np.argsort(own, kind="stable")
    result, start = {items: own[order]}, 0
    for owners, rows in single:
        for inner, chosen in rows.items():
            by_owner = np.full(len(every), -1)
            by_owner[owners] = chosen
            result[inner] = by_owner[result[items]]
    for owners, rows in several:
        for inner, chosen in rows.items():
            stacked = np.full(len(own), -1)
            stacked[start : start + len(owners)] = chosen
            result[inner] = stacked[order]
        start += len(owners)
    return result
