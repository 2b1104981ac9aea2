"""Pool dense places into cells, so that no work is cubic in their number."""

from heapq import heappop, heappush

import numpy as np

from sktensorcart._typing import Array, Indices

_TYPICAL_ETA = (
    3.0  # turns a level into a nearness to the source; only the cells' sizes depend on it
)


def pool_places(places: Array, levels: Array, n_cells: int) -> Indices:
    """Label each of N places with one of at most `n_cells` cells, finer where the level is high.

    Path loss changes with the logarithm of distance, so a cell's side should be in proportion to
    its distance from the source. The largest cell by that measure is halved, again and again.

    Parameters
    ----------
    places : ndarray of shape (N, d)
    levels : ndarray of shape (N,)
        Natural logarithm of the power; all alike for cells of one size.
    n_cells : int
    """
    nearness = np.exp((levels - levels.max()) / _TYPICAL_ETA)
    # With the coordinates negated below them, one maximum gives both ends of a cell.
    n_dims, signed = places.shape[1], np.vstack([places.T, -places.T])
    cells: list[tuple[float, int, Indices, int, float]] = []

    def add(members: Indices) -> None:
        size, axis, cut = 0.0, 0, np.inf
        if len(members) > 1:
            ends = signed.take(members, 1).max(axis=1)
            sides = ends[:n_dims] + ends[n_dims:]
            axis = int(sides.argmax())
            size = float(sides[axis] * (nearness[members].sum() / len(members)))
            cut = 0.499 * sides[axis] - ends[n_dims + axis]  # off a lattice's ties
        heappush(cells, (-size, int(members[0]), members, axis, cut))

    add(np.arange(len(places)))
    while len(cells) < n_cells:
        _, _, members, axis, cut = cells[0]
        lower = signed[axis][members] <= cut
        if not (upper := members[~lower]).size:
            break
        heappop(cells)
        add(members[lower])
        add(upper)
    labels = np.empty(len(places), dtype=np.intp)
    for label, (_, _, members, _, _) in enumerate(cells):
        labels[members] = label
    return labels


def cell_means(values: Array, labels: Indices) -> Array:
    """Average `values`, ``(N,)``, in each cell."""
    return np.bincount(labels, values) / np.bincount(labels)


def central_members(places: Array, labels: Indices) -> Indices:
    """Return the place nearest to each cell's centre."""
    centres = np.column_stack([cell_means(axis, labels) for axis in places.T])
    order = np.lexsort((np.square(places - centres[labels]).sum(axis=1), labels))
    return order[np.flatnonzero(np.diff(labels[order], prepend=-1))]
