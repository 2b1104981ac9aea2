"""Where a source may be before the data are seen, and the search for where it is."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp

from sktensorcart._typing import Array
from sktensorcart.channel.path_loss import grid_spacing

_GRID_POINTS = {1: 200, 2: 900, 3: 2700}
_SEARCH_CELLS = {1: 100, 2: 400, 3: 1500}
_MARGIN = 0.3  # of the sensors' extent
_BEAM = 16
_MAX_DEPTH = 16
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
    counts = np.ones(len(sides), dtype=int)
    if wide.any():
        shape = np.maximum(sides[wide] / sides.max(), 0.1)
        per_unit = (sizes[int(wide.sum())] / shape.prod()) ** (1 / wide.sum())
        counts[wide] = np.floor(shape * per_unit + 0.37)  # off any tie that round sides could hit
    axes = [(np.arange(count) + 0.5) / count for count in counts]
    unit = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(sides))
    return low + unit * sides, wide * sides / counts


class Region:
    """The prior over a source's position.

    Parameters
    ----------
    sensors : ndarray of shape (N, d)
    grid : ndarray of shape (P, d) or None
        With a grid, sources are on it or between its points. Without, they are most likely
        among the sensors, and less likely the farther out.
    """

    def __init__(self, sensors: Array, grid: Array | None) -> None:
        self.sensors, self.grid = sensors, grid

    @cached_property
    def tree(self) -> KDTree:
        """Nearest-neighbour index of the grid."""
        return KDTree(self.grid)

    @cached_property
    def cells(self) -> Cells:
        """The coarse tiling from which each search starts."""
        if self.grid is None:
            low, high = _core_box(self.sensors)
            sides = high - low
            centres, cell = _lattice(low - _MARGIN * sides, high + _MARGIN * sides)
            # Random sensors fall short of the area's edge by about one part in N.
            fringe = sides * min(1 / len(self.sensors), 0.15)
            outside = (np.maximum(low - centres, centres - high) / fringe).clip(min=0.0)
            log_prior = np.logaddexp(-0.35 * np.square(outside).sum(axis=1), np.log(0.01))
        else:
            spacing = grid_spacing(self.grid)
            low, high = self.grid.min(axis=0), self.grid.max(axis=0)
            margin = spacing / 2 * (high - low > 1e-6 * spacing)
            centres, cell = _lattice(low - margin, high + margin)
            reach = 1.5 * spacing + np.linalg.norm(cell)
            log_prior = np.where(self.tree.query(centres)[0] <= reach, 0.0, -20.0)
        return Cells(centres, np.tile(cell, (len(centres), 1)), log_prior - logsumexp(log_prior))

    def refine(
        self, coarse: Array, log_likelihood: Callable[[Array], Array]
    ) -> tuple[Cells, Array]:
        """Split the likeliest cells until the posterior is resolved.

        `coarse` is the log likelihood at `cells`. Returns the new tiling with its own.
        """
        cells, scores = self.cells, coarse
        thirds = [(-1 / 3, 0.0, 1 / 3) if side else (0.0,) for side in cells.sides[0]]
        offsets = np.array(list(product(*thirds)))
        done: list[tuple[Array, ...]] = []
        total = -np.inf
        for depth in range(_MAX_DEPTH if len(offsets) > 1 else 0):
            mass = scores + cells.log_prior
            peak = mass.max()
            weights = np.exp(mass - peak)
            if depth and peak - np.logaddexp(total, peak + np.log(weights.sum())) < np.log(
                _FINE_ENOUGH
            ):
                break
            # The slack lets cells that tie by symmetry be split together.
            split = mass >= np.sort(mass)[-_BEAM:][0] - 1e-7
            if split.sum() > 4 * _BEAM:
                break
            done.append((*(part[~split] for part in cells), scores[~split]))
            total = np.logaddexp(total, peak + np.log(weights[~split].sum() + 1e-300))
            centres = cells.centres[split, None] + offsets * cells.sides[split, None]
            cells = Cells(
                centres.reshape(-1, offsets.shape[1]),
                np.repeat(cells.sides[split] / 3, len(offsets), axis=0),
                np.repeat(cells.log_prior[split] - np.log(len(offsets)), len(offsets)),
            )
            scores = log_likelihood(cells.centres)
        *parts, scores = (
            np.concatenate(part) for part in zip(*done, (*cells, scores), strict=True)
        )
        return Cells(*parts), scores
