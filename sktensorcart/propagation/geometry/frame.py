"""The grid's own frame, and a sample of the gains in it.

The frame has k axes: fewer than d for a flat grid. There a *position* is k coordinates followed by
the squared height above the grid's plane or line.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Array

_MAX_COLUMNS = 400
TRIAL_ETAS = np.geomspace(0.5, 12.0, 32)
TINY = 1e-100


class Frame(NamedTuple):
    """The grid's centre, RMS radius, k principal axes, and a direction that it does not span."""

    centre: Array
    radius: float
    axes: Array
    normal: Array

    def to_positions(self, coordinates: Array) -> Array:
        offsets = (coordinates - self.centre) / self.radius
        within = offsets @ self.axes.T
        return np.column_stack([within, np.sum((offsets - within @ self.axes) ** 2, axis=1)])

    def to_coordinates(self, positions: Array) -> Array:
        # The square root would blow rounding error up into a visible height.
        heights = np.sqrt(np.where(positions[:, -1:] > 1e-13, positions[:, -1:], 0.0))
        return self.centre + self.radius * (positions[:, :-1] @ self.axes + heights * self.normal)


class GainSample(NamedTuple):
    """Log gains ``(N, m)``, which of them to use, and their grid points ``(N, m, k)``."""

    log_gains: Array
    used: NDArray[np.bool_]
    points: Array
    flat: bool

    def rows(self, index: NDArray[np.intp]) -> "GainSample":
        return GainSample(self.log_gains[index], self.used[index], self.points[index], self.flat)


class Law(NamedTuple):
    """Positions ``(N, k + 1)``, the exponent, and the log gain at one radius of the grid."""

    positions: Array
    eta: float
    log_scale: float


def frame_of(grid: Array) -> Frame:
    centre = grid[0] + (grid - grid[0]).mean(axis=0)
    offsets = grid - centre
    _, spreads, axes = np.linalg.svd(offsets, full_matrices=len(grid) < grid.shape[1])
    n_axes = np.count_nonzero(spreads > 1e-7 * spreads[0])
    normal = np.zeros(grid.shape[1])
    if n_axes < grid.shape[1]:
        normal = axes[-1] * np.sign(axes[-1, np.abs(axes[-1]).argmax()])
    radius = float(np.linalg.norm(spreads) / np.sqrt(len(grid)))
    return Frame(centre, radius or 1.0, axes[:n_axes], normal)


def sample_columns(gains: NDArray[np.floating], grid: Array, frame: Frame) -> GainSample:
    points = frame.to_positions(grid)[:, :-1]
    columns = np.broadcast_to(np.arange(len(grid)), gains.shape)
    if len(grid) > _MAX_COLUMNS:
        # An even stride could fall on one line of a regular grid; the extremes span every axis.
        scattered = np.random.default_rng(0).choice(len(grid), _MAX_COLUMNS, replace=False)
        shared = np.unique(np.r_[scattered, points.argmin(axis=0), points.argmax(axis=0)])
        columns = np.column_stack([np.tile(shared, (len(gains), 1)), gains.argmax(axis=1)])
    values = np.take_along_axis(gains, columns, axis=1).astype(np.float64)
    used = values > 0
    log_gains = np.log(np.where(used, values, 1.0))
    return GainSample(log_gains, used, points[columns], bool(frame.normal.any()))


def squared_distances_to(sample: GainSample, positions: Array) -> Array:
    offsets = positions[:, None, :-1] - sample.points
    return np.einsum("nmk,nmk->nm", offsets, offsets) + positions[:, -1:]


def log_distances_to(sample: GainSample, positions: Array, clip: float = TINY) -> Array:
    return np.log(np.maximum(squared_distances_to(sample, positions), clip**2)) / 2


def log_distance_gradients(sample: GainSample, positions: Array, clip: float) -> Array:
    """Differentiate the log distances with respect to the positions: ``(N, m, k + 1)``."""
    squared = squared_distances_to(sample, positions)[..., None]
    height = np.full_like(squared, 0.5 * sample.flat)
    gradients = np.concatenate([positions[:, None, :-1] - sample.points, height], axis=2)
    return gradients * (squared > clip**2) / np.maximum(squared, clip**2)


def moved_by(positions: Array, step: Array) -> Array:
    moved = positions + step
    moved[:, -1] = np.maximum(moved[:, -1], 0.0)
    return moved
