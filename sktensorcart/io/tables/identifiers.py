"""Find the fewest columns that together name a transmitter, as a mast and its sector do."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Indices
from sktensorcart.io.numbers import is_missing
from sktensorcart.io.tables import derived
from sktensorcart.io.tables.columns import Column


class Scheme(NamedTuple):
    """The headings of one way to name transmitters, best first."""

    numbers: list[str]  # A name holds one of these, which is unique only within its scope.
    scopes: list[str]


_CELL_IDS = ["cell", "cellid", "cid", "ci", "eci", "nci"]
_MASTS = ["node", "nodeid", "enb", "enbid", "enodeb", "enodebid", "gnb", "gnbid", "rnc", "siteid"]
_NETWORKS = ["site", "sector", "sectorid", "mnc", "mcc", "plmn", "operator"]
# A phone updates these a moment before or after the cell's id.
_AREAS = ["lac", "tac", "lactac", "earfcn", "arfcn", "uarfcn", "nrarfcn", "narfcn", "psc", "bsic"]
_LAGGING = [*_AREAS, "pscpci", "pci"]
CELLS = Scheme([*_CELL_IDS, "pci"], [*_MASTS, *_NETWORKS, *_AREAS, "pscpci"])
BEACONS = Scheme(["minor"], ["major", "uuid", "proximityuuid"])
SENDERS = Scheme(["id"], ["model", "channel", "subtype"])
_ADVERTISING = {"37", "38", "39"}  # the channels that every Bluetooth tag hops over
_NO_LAG = 3  # rows
_MOST_PARTS = 10


def name_parts(free: list[Column], sure: list[Column]) -> tuple[list[Column], list[Column]]:
    """Return the numbers and the scopes of the scheme that a table follows, if it does.

    The `sure` columns name transmitters beyond doubt.
    """
    words = {column.word for column in free}
    if sure:
        scheme = CELLS if all(column.word in CELLS.numbers for column in sure) else None
    else:
        scheme = BEACONS if {"major", "minor"} <= words else SENDERS if "model" in words else None
    if scheme is None:
        return [], []
    # A row's number never comes again.
    free = [c for c in free if 2 * len(c.texts) <= len(c.codes) or c.word != "id"]
    scopes = [c for word in scheme.scopes for c in free if c.word == word]
    scopes = [c for c in scopes if c.word != "channel" or not set(c.texts) <= _ADVERTISING]
    return sure or [column for column in free if column.word in scheme.numbers], scopes


def fewest_parts(numbers: list[Column], scopes: list[Column]) -> list[Column]:
    """Return the fewest columns, with one of the `numbers`, that tell apart what all of them do."""
    pool = (numbers + scopes)[:_MOST_PARTS]
    kinds = np.array([np.where(c.where(is_missing), -1, c.kinds()) for c in pool])
    kinds = kinds[:, (kinds[: len(numbers)] >= 0).any(axis=0)]  # Other rows name nothing.
    distinct, counts = np.unique(kinds, axis=1, return_counts=True)
    gaps = (distinct < 0) @ counts
    for size in range(1, len(pool) if counts.size else 0):
        choices = [list(c) for c in combinations(range(len(pool)), size) if c[0] < len(numbers)]
        # Only a phone's serving cell has an id, while all have a PCI and a channel.
        for chosen in sorted(choices, key=lambda c: gaps[c].sum() * (len(c) > 1)):
            names = np.unique(distinct[chosen], axis=1, return_inverse=True)[1].ravel()
            has_id = any(pool[n].word in _CELL_IDS for n in chosen)
            if not any(
                _splits(names, own, counts, _NO_LAG if has_id and c.word in _LAGGING else 1)
                for c, own in zip(pool, distinct, strict=True)
            ):
                return [pool[n] for n in chosen]
    return pool


def _splits(names: Indices, kinds: Indices, counts: Indices, fewest: int) -> bool:
    """Tell whether any name has two kinds with some rows each. A gap, -1, is no kind."""
    pairs, pair = np.unique([names, kinds], axis=1, return_inverse=True)
    owners = pairs[0, (np.bincount(pair.ravel(), counts) >= fewest) & (pairs[1] >= 0)]
    return len(np.unique(owners)) < len(owners)


def parts_spelling(label: str, pool: list[Column]) -> list[Column]:
    """Return the columns, in the order of `pool`, of which a label such as "5101_1" is made."""
    held = [part for part in pool[:_MOST_PARTS] if any(t and t in label for t in part.texts)]
    for count in range(2, label.count(derived.NAME_JOINER) + 2):  # A part may hold the joiner too.
        for parts in combinations(held, count):
            if label in derived.joined(parts).texts:
                return list(parts)
    return []


def named_by(parts: list[Column]) -> Column:
    """Join the parts. A mast's number without that of its cell names nothing."""
    column = derived.joined(parts)
    if not (cells := [part for part in parts if part.word in CELLS.numbers]):
        return column
    lacking = set(column.codes[np.all([part.where(is_missing) for part in cells], axis=0)].tolist())
    texts = ["" if code in lacking else text for code, text in enumerate(column.texts)]
    return replace(column, texts=texts)
