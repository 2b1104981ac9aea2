"""How far apart the sensors stand, and which places lie beyond them."""

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from sktensorcart._typing import Array
from sktensorcart.propagation.axes import OwnAxes

_FRINGE = 0.35  # of the sensors' spacing: so far beyond their outline is still among them
_ONE_MAST = 0.01  # of the sensors' extent
_AROUND = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def spacings(sensors: Array) -> Array:
    """Return each sensor's mean distance to the three nearest other places, ``(N,)``."""
    extent = np.ptp(sensors, axis=0).max() or 1.0
    distances = KDTree(sensors).query(sensors, np.arange(2, 14))[0]
    distances[distances < _ONE_MAST * extent] = np.inf
    nearest = np.sort(distances, axis=1)[:, :3]
    found = np.isfinite(nearest)
    total = np.where(found, nearest, 0.0).sum(axis=1)
    return np.maximum(total / np.maximum(found.sum(axis=1), 1), _ONE_MAST * extent)


class Outline:
    """The convex outline of some sensors, seen from above. `axes` are theirs, if known."""

    def __init__(self, sensors: Array, axes: OwnAxes | None = None) -> None:
        origin, turn = axes or OwnAxes.of(sensors[:, :2])
        self._axes = OwnAxes(origin[:2], turn[:2, :2])
        plane = self._axes.inward(sensors[:, :2])
        # A line of sensors has no outline until it is given a breadth.
        breadth = 1e-3 * (np.ptp(plane, axis=0).max() or 1.0)
        self._sides = ConvexHull((plane[:, None] + breadth * _AROUND).reshape(-1, 2)).equations
        self.fringe = _FRINGE * float(np.median(spacings(plane)))

    def beyond(self, places: Array) -> Array:
        """Return how far places lie outside it; 0 inside."""
        distances = self._sides[:, :2] @ self._axes.inward(places[:, :2]).T + self._sides[:, 2:]
        return np.maximum(distances.max(axis=0), 0.0)
