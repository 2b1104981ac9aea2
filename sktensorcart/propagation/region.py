"""Where a source may be before the data are seen, and the search for where it is."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sktensorcart._compiled import Matrix, Vector, compiled
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.propagation.axes import OwnAxes
from sktensorcart.propagation.path_loss import grid_spacing

_GRID_POINTS = {1: 200, 2: 900, 3: 2700}
_SEARCH_CELLS = {1: 100, 2: 400, 3: 1500}
_FAR_SEARCH_CELLS = {1: 100, 2: 200, 3: 750}  # a likelihood that sums over more is smoother
_MARGIN = 0.3  # of the sensors' extent
OUTSIDE = 0.12  # the chance beforehand that a source is beyond the sensors, if it is sought there
# Past so many, hardly a source that stands among the sensors is left. It is off the cells' ties.
_FRINGES = 2.4871
_FAR_CELLS = 12  # along each side of a box twice as wide as the margins
_BEAM = 16
_MAX_DEPTH = 16
_NEGLIGIBLE = -40.0  # the log of a share of the posterior that rounding would lose
_FINE_ENOUGH = 0.1  # largest share of the posterior in one cell


class Cells(NamedTuple):
    """Boxes that tile a region."""

    centres: Array  # (M, d)
    sides: Array  # (M, d)
    log_prior: Array  # (M,), normalised


def lay_grid(sensors: Array) -> Array:
    """Return a regular grid, ``(P, d)``, over the sensors and a margin around them."""
    low, high = _core_box(sensors)
    margin = _MARGIN * (high - low)
    return _lattice(low - margin, high + margin, _GRID_POINTS)[0]


def laid_spacing(sensors: Array) -> float:
    """Return the `grid_spacing` of the grid that `lay_grid` gives."""
    low, high = _core_box(sensors)
    margin = _MARGIN * (high - low)
    sides = (high + margin) - (low - margin)
    counts = _counts(sides, _GRID_POINTS)
    return float((sides / counts)[counts > 1].min())


def _core_box(sensors: Array) -> tuple[Array, Array]:
    """Bound the sensors; a thin layout does not mean that the sources keep to it."""
    low, high = sensors.min(axis=0), sensors.max(axis=0)
    extent = (high - low).max() or 1.0
    least = extent * np.array([0.4, 0.4, 0.05])[: len(low)]
    sides = np.maximum(high - low, least)
    return (low + high - sides) / 2, (low + high + sides) / 2


def _lattice(low: Array, high: Array, sizes: dict[int, int] = _SEARCH_CELLS) -> tuple[Array, Array]:
    """Tile a box with near-cubic cells; return their centres and their common sides."""
    sides = high - low
    wide = sides > 1e-6 * sides.max()
    counts = _counts(sides, sizes)
    unit = ((np.indices(tuple(counts)).reshape(len(sides), -1) + 0.5) / counts[:, None]).T
    return low + unit * sides, wide * sides / counts


def _counts(sides: Array, sizes: dict[int, int]) -> Indices:
    """Return the number of cells along each side of a box."""
    wide = sides > 1e-6 * sides.max()
    counts = np.ones(len(sides), dtype=int)
    if wide.any():
        shape = np.maximum(sides[wide] / sides.max(), 0.1)
        per_unit = (sizes[int(wide.sum())] / shape.prod()) ** (1 / wide.sum())
        counts[wide] = np.floor(shape * per_unit + 0.37)  # off any tie that round sides could hit
    return counts


class Region:
    """The prior over a source's position.

    Parameters
    ----------
    sensors : ndarray of shape (N, d)
    grid : ndarray of shape (P, d) or None
        With a grid, sources are on it or between its points. Without, they are most likely
        among the sensors, and less likely the farther out.
    far : bool, default=False
        Without a grid, also seek them well beyond the sensors.
    axes : OwnAxes, optional
        Without a grid, those along which the cells' sides lie.
    """

    def __init__(
        self, sensors: Array, grid: Array | None, far: bool = False, axes: OwnAxes | None = None
    ) -> None:
        self.sensors, self.grid, self.far = sensors, grid, far
        self.axes = axes or OwnAxes.as_given(sensors.shape[1])

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return _core_box(self.axes.inward(self.sensors))

    def _fringes(self, places: Array) -> Array:
        """Return how far places lie beyond the sensors on each axis, ``(d, M)``, in fringes."""
        low, high = self._box
        # Random sensors fall short of the area's edge by about one part in N.
        fringe = (high - low) * min(1 / len(self.sensors), 0.15)
        axes = np.ascontiguousarray(places.T)  # NumPy is slow along a short last axis
        beyond = np.maximum(np.maximum(low[:, None] - axes, axes - high[:, None]), 0.0)
        return beyond / fringe[:, None]

    def is_outside(self, places: Array) -> Array:
        """Return 1 for places beyond the sensors and 0 for others; `OUTSIDE` if none is sought."""
        if self.grid is not None or not self.far:
            return np.full(len(places), OUTSIDE)
        return self._is_beyond(self.axes.inward(places))

    def _is_beyond(self, places: Array) -> Array:
        fringes = self._fringes(places)
        return 1.0 * (np.maximum(fringes[0], fringes[1]) > _FRINGES)

    @cached_property
    def tree(self) -> KDTree:
        """Nearest-neighbour index of the grid."""
        return KDTree(self.grid)

    @cached_property
    def cells(self) -> Cells:
        """The coarse tiling from which each search starts."""
        if self.grid is None:
            low, high = self._box
            sides = high - low
            sizes = _FAR_SEARCH_CELLS if self.far else _SEARCH_CELLS
            centres, cell = _lattice(low - _MARGIN * sides, high + _MARGIN * sides, sizes)
            among = -0.35 * np.square(self._fringes(centres)).sum(axis=0)
            log_prior = np.logaddexp(among, np.log(0.01))
            if self.far:
                return self._with_outskirts(centres, cell, log_prior)
        else:
            spacing = grid_spacing(self.grid)
            low, high = self.grid.min(axis=0), self.grid.max(axis=0)
            margin = spacing / 2 * (high - low > 1e-6 * spacing)
            centres, cell = _lattice(low - margin, high + margin)
            reach = 1.5 * spacing + np.linalg.norm(cell)
            log_prior = np.where(self.tree.query(centres)[0] <= reach, 0.0, -20.0)
        return Cells(
            self.axes.outward(centres),
            np.tile(cell, (len(centres), 1)),
            log_prior - np.log(np.exp(log_prior).sum()),
        )

    def _with_outskirts(self, centres: Array, cell: Array, log_prior: Array) -> Cells:
        """Lay a ring of larger cells around a lattice, and give `OUTSIDE` to those outside."""
        low, high = self._box
        middle, span = (low + high) / 2, (1 + 2 * _MARGIN) * (high - low)
        steps = np.indices((_FAR_CELLS, _FAR_CELLS)).reshape(2, -1).T + (1 - _FAR_CELLS) / 2
        steps = steps[np.abs(steps).max(axis=1) > _FAR_CELLS / 4]
        ring, large = np.tile(middle, (len(steps), 1)), span.copy()
        large[:2] *= 2 / _FAR_CELLS
        ring[:, :2] += steps * large[:2]
        sides = np.repeat([cell, large], [len(centres), len(ring)], axis=0)
        centres = np.vstack([centres, ring])
        outside = self._is_beyond(centres) > 0
        # Each doubling of the distance from the middle is as likely as the last.
        remote = sides.prod(axis=1)[outside] / np.square(centres - middle)[outside, :2].sum(axis=1)
        mass = np.exp(np.append(log_prior, np.zeros(len(ring))))
        mass *= (1 - OUTSIDE) / mass[~outside].sum()
        mass[outside] = OUTSIDE * remote / remote.sum()
        return Cells(self.axes.outward(centres), sides, np.log(mass))

    def refine(
        self, coarse: Array, log_likelihood: Callable[[Array], Array]
    ) -> tuple[Cells, Array]:
        """Split the likeliest cells until the posterior is resolved.

        `coarse` is the log likelihood at `cells`. Returns the new tiling with its own. Scores
        may be ``(M, C)``: the log likelihood, and then columns that are only carried along.
        """
        offsets, log_rest = self._offsets, -np.inf
        n_dims, tables, scores, wholes = offsets.shape[1], [self._table], [coarse], []
        for depth in range(_MAX_DEPTH if len(offsets) > 1 else 0):
            mass = scores[-1].reshape(len(scores[-1]), -1)[:, 0] + tables[-1][-1]
            whole, parts, log_rest = _split_likeliest(
                tables[-1], mass, offsets, log_rest, not depth
            )
            if not parts.size:
                break
            wholes.append(whole)
            tables.append(parts)
            scores.append(log_likelihood(self.axes.outward(parts[:n_dims].T)))
        whole = np.concatenate([*wholes, np.ones(len(scores[-1]), dtype=bool)])
        table = np.concatenate(tables, axis=1).compress(whole, 1)
        cells = Cells(self.axes.outward(table[:n_dims].T), table[n_dims:-1].T.copy(), table[-1])
        return cells, np.concatenate(scores).compress(whole, 0)

    @cached_property
    def _table(self) -> Array:
        """The fields of `cells`, one under the other, ``(2 d + 1, M)``."""
        return np.column_stack([self.axes.inward(self.cells.centres), *self.cells[1:]]).T.copy()

    @cached_property
    def _offsets(self) -> Array:
        """Where the parts of a split cell lie, in its sides from its centre."""
        thirds = [(-1 / 3, 0.0, 1 / 3) if side else (0.0,) for side in self.cells.sides[0]]
        return np.array(list(product(*thirds)))


@compiled
def _split_likeliest(
    cells: Matrix, mass: Vector, offsets: Matrix, log_rest: float, first: bool
) -> tuple[Mask, Array, float]:
    """Split the cells of most log `mass`, unless the posterior is resolved.

    Returns which cells stay whole, the others' parts, and the log mass of all whole cells so far.
    """
    n_cells, (n_parts, n_dims) = len(mass), offsets.shape
    best = np.empty(min(_BEAM, n_cells))  # in descending order
    for m in range(n_cells):
        place = min(m, len(best))
        while place and mass[m] > best[place - 1]:
            if place < len(best):
                best[place] = best[place - 1]
            place -= 1
        if place < len(best):
            best[place] = mass[m]
    peak, whole, n_split = best[0], np.empty(n_cells, np.bool_), 0
    rest = split = 0.0
    for m in range(n_cells):
        # The slack lets cells that tie by symmetry be split together.
        whole[m] = not mass[m] >= best[-1] - 1e-7
        weight = np.exp(mass[m] - peak) if mass[m] - peak > _NEGLIGIBLE else 0.0
        rest += weight if whole[m] else 0.0
        split += 0.0 if whole[m] else weight
        n_split += not whole[m]
    resolved = not first and (rest + split + np.exp(log_rest - peak)) * _FINE_ENOUGH > 1
    parts = np.empty((len(cells), 0 if resolved or n_split > 4 * _BEAM else n_split * n_parts))
    column, log_parts = 0, np.log(1.0 * n_parts)
    for m in range(n_cells):
        for part in range(0 if whole[m] or column == parts.shape[1] else n_parts):
            for axis in range(n_dims):
                side = cells[n_dims + axis, m]
                parts[axis, column] = cells[axis, m] + offsets[part, axis] * side
                parts[n_dims + axis, column] = side / 3
            parts[-1, column] = cells[-1, m] - log_parts
            column += 1
    return whole, parts, peak + np.log(np.exp(log_rest - peak) + rest + 1e-300)
