"""Axes that belong to the sensors, so that nothing depends on how the user's are turned."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from sktensorcart._typing import Array

_TIE = 1e-6  # relative; rounding must not choose between equals


class OwnAxes(NamedTuple):
    """The sides of the least rectangle around some points. Height is not turned."""

    origin: Array  # (d,)
    axes: Array  # (d, d), by columns

    @classmethod
    def of(cls, points: Array) -> Self:
        """Find the axes of ``(N, d)`` points. Their order settles what symmetry leaves open."""
        origin, axes = points.mean(axis=0), np.eye(points.shape[1])
        if points.shape[1] > 1 and (plane := (points - origin)[:, :2]).any():
            sides = _least_rectangle(plane)
            lengths = np.ptp(plane @ sides, axis=0)
            sides = sides[:, ::-1] if lengths[1] > (1 + _TIE) * lengths[0] else sides
            axes[:2, :2] = sides * [_direction(each, lengths.max()) for each in (plane @ sides).T]
        return cls(origin, axes)

    @classmethod
    def as_given(cls, n_dims: int) -> Self:
        """Return the user's axes."""
        return cls(np.zeros(n_dims), np.eye(n_dims))

    def inward(self, places: Array) -> Array:
        """Return the user's ``(M, d)`` coordinates in these axes."""
        return (places - self.origin) @ self.axes

    def outward(self, places: Array) -> Array:
        """Undo `inward`."""
        return places @ self.axes.T + self.origin

    def outward_covariances(self, covariances: Array) -> Array:
        """Return ``(..., d, d)`` covariances in the user's axes."""
        return self.axes @ covariances @ self.axes.T


def _direction(values: Array, size: float) -> float:
    """Return the sign that turns the values' longer tail upwards, or else the first of them."""
    signs = np.append(np.mean((values / size) ** 3), values / size)
    return float(np.sign(signs[np.argmax(np.abs(signs) > _TIE)]) or 1.0)


def _least_rectangle(plane: Array) -> Array:
    """Return the directions of its sides, by columns. One is that of an edge of the outline."""
    try:
        edges = np.sort(ConvexHull(plane).simplices, axis=1)
        edges = edges[np.lexsort(edges.T[::-1])]
        corners, along = plane[np.unique(edges)], plane[edges[:, 1]] - plane[edges[:, 0]]
    except QhullError:  # on one line
        corners = along = plane[[np.linalg.norm(plane, axis=1).argmax()]]
    lengths = np.linalg.norm(along, axis=1)
    along = along / lengths[:, None]
    across = along[:, ::-1] * [-1, 1]
    areas = np.ptp(corners @ along.T, axis=0) * np.ptp(corners @ across.T, axis=0)
    # All the sides of a sharp triangle give one area.
    lengths *= areas <= (1 + _TIE) * areas.min()
    best = np.argmax(lengths >= (1 - _TIE) * lengths.max())
    return np.column_stack([along[best], across[best]])
