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
    cells: list[tuple[float, int, Indices, np.ndarray]] = []

    def add(members: Indices) -> None:
        inside = places[members]
        low, high = inside.min(axis=0), inside.max(axis=0)
        axis = (high - low).argmax()
        size = (high - low)[axis] * nearness[members].mean()
        lower = inside[:, axis] <= low[axis] + 0.499 * (high - low)[axis]  # off a lattice's ties
        heappush(cells, (-size, int(members[0]), members, lower))

    add(np.arange(len(places)))
    while len(cells) < n_cells and not cells[0][3].all():
        _, _, members, lower = heappop(cells)
        add(members[lower])
        add(members[~lower])
    labels = np.empty(len(places), dtype=np.intp)
    for label, (_, _, members, _) in enumerate(cells):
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
