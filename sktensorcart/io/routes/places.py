"""A route's distinct places, and the cells that stand for those of a long one."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.io.tables.reading_rows import group_by
from sktensorcart.propagation.pooling import KRIGING_CELLS, central_members, pool_places
from sktensorcart.propagation.remote import remoteness
from sktensorcart.propagation.shadowing import DB_PER_LN

# Positions and maps are found from far fewer cells, so more places only cost time and memory.
MOST_PLACES = 5 * KRIGING_CELLS


def first_visits(positions: Array) -> tuple[Indices, Indices]:
    """Return the first row at each distinct position, in order, and each row's place in those."""
    order = np.lexsort(positions.T)  # stable, and several times as fast as np.unique of rows
    is_first = np.ones(len(order), dtype=bool)
    is_first[1:] = np.diff(positions[order], axis=0).any(axis=1)
    firsts, ranks = np.unique(order[is_first], return_inverse=True)
    places = np.empty_like(order)
    places[order] = ranks[np.cumsum(is_first) - 1]
    return firsts, places


def distinct(positions: Array) -> Array:
    """Return each position once, in the order of first visits."""
    return positions[first_visits(positions)[0]]


def strongest(places: Indices, levels: Array) -> Array:
    """Return the highest of the `levels` that were read at each place."""
    highest = np.full(places.max() + 1, -np.inf)
    np.maximum.at(highest, places, levels)
    return highest


def cells_along(places: Array, levels: Array) -> tuple[Indices, Indices]:
    """Part distinct places, with these dB, into at most `MOST_PLACES` cells.

    Return the middle place of each cell, in the order of first visits, and each place's cell.

    A fit weighs ground by its places, so cells hold about equally many. They are cut from the cells
    that a map would be kriged from, so that a long stop does not blur the rest of the route.
    """
    coarse = _kriging_cells(places, levels / DB_PER_LN)
    per_place = (MOST_PLACES - KRIGING_CELLS) / len(places)
    cells = np.empty(len(places), np.intp)
    for whole in group_by(coarse):
        for members in _even_parts(places, whole, ceil(per_place * len(whole))):
            cells[members] = members.min()
    cells = np.unique(cells, return_inverse=True)[1]
    return central_members(places, cells), cells


def _kriging_cells(places: Array, logs: Array) -> Indices:
    # With a cell each, stray fixes would become too many to be told from the route.
    remote = remoteness(places) > 0
    cells, share = np.empty(len(places), np.intp), ceil(KRIGING_CELLS * remote.mean())
    if share:
        cells[remote] = pool_places(places[remote], logs[remote], share)
    cells[~remote] = share + pool_places(places[~remote], logs[~remote], KRIGING_CELLS - share)
    return cells


def _even_parts(places: Array, members: Indices, count: int) -> Iterator[Indices]:
    """Cut some places across their longest side, again and again, into `count` parts."""
    if count == 1:
        yield members
        return
    own, half = places[members], count // 2
    order = own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")
    low, high = np.split(members[order], [len(members) * half // count])
    yield from _even_parts(places, low, half)
    yield from _even_parts(places, high, count - half)
