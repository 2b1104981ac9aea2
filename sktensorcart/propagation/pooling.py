"""Pool dense places into cells, so that no work is cubic in their number."""

import numpy as np

from sktensorcart._compiled import Matrix, Vector, compiled
from sktensorcart._typing import Array, Indices

KRIGING_CELLS = 1000  # the most that a map is kriged from
# Turns a level into a nearness to the source; only the cells' sizes depend on it.
_TYPICAL_ETA = 3.0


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
    assert len(places) == len(levels)
    return _halve_cells(places, np.exp((levels - levels.max()) / _TYPICAL_ETA), max(n_cells, 1))


@compiled
def _halve_cells(places: Matrix, nearness: Vector, n_cells: int) -> Indices:
    labels, members = np.empty(len(places), np.intp), np.empty(len(places), np.intp)
    for i in range(len(places)):
        labels[i], members[i] = 0, i
    # Each cell is a run of `members`, with an axis to cut and its lowest member, which breaks ties.
    starts, stops = np.empty(n_cells, np.intp), np.empty(n_cells, np.intp)
    axes, firsts = np.empty(n_cells, np.intp), np.empty(n_cells, np.intp)
    sizes, cuts = np.empty(n_cells), np.empty(n_cells)
    starts[0], stops[0], largest = 0, len(places), 0
    for new in range(1, n_cells):
        for cell in (largest, new - 1):  # the two that have changed
            widest, total, first = 0.0, 0.0, len(places)
            axes[cell], cuts[cell] = 0, np.inf
            for axis in range(places.shape[1]):
                low, high = np.inf, -np.inf
                for i in range(starts[cell], stops[cell]):
                    low, high = (
                        min(low, places[members[i], axis]),
                        max(high, places[members[i], axis]),
                    )
                if high - low > widest:
                    widest, axes[cell] = high - low, axis
                    cuts[cell] = low + 0.499 * widest  # off a lattice's ties
            for i in range(starts[cell], stops[cell]):
                total, first = total + nearness[members[i]], min(first, members[i])
            sizes[cell], firsts[cell] = widest * (total / (stops[cell] - starts[cell])), first
        for cell in range(new):
            tied = sizes[cell] == sizes[largest] and firsts[cell] < firsts[largest]
            if tied or sizes[cell] > sizes[largest]:
                largest = cell
        middle = starts[largest]
        for i in range(starts[largest], stops[largest]):
            if places[members[i], axes[largest]] <= cuts[largest]:
                members[middle], members[i] = members[i], members[middle]
                middle += 1
            else:
                labels[members[i]] = new
        if middle == stops[largest]:
            break
        starts[new], stops[new], stops[largest] = middle, stops[largest], middle
    return labels


def cell_means(values: Array, labels: Indices) -> Array:
    """Average `values`, ``(N,)``, in each cell."""
    return np.bincount(labels, values) / np.bincount(labels)


def central_members(places: Array, labels: Indices) -> Indices:
    """Return the place nearest to each cell's centre."""
    centres = np.column_stack([cell_means(axis, labels) for axis in places.T])
    # Two members are equally near, and rounding must not choose.
    centres += 1e-4 * (places[np.unique(labels, return_index=True)[1]] - centres)
    order = np.lexsort((np.square(places - centres[labels]).sum(axis=1), labels))
    return order[np.flatnonzero(np.diff(labels[order], prepend=-1))]
