"""Places that are tried for many sources, with the geometry that these have in common."""

from functools import cached_property

import numpy as np

from sktensorcart._compiled import Matrix, compiled
from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.links import Links

_TINY = float(np.finfo(float).tiny)


class Candidates:
    """M `places`: coordinates ``(M, d)``, or a table's column numbers ``(M,)``.

    Methods take `sensors` in ascending order. What they return may be shared, and is read-only.
    """

    def __init__(self, places: np.ndarray, links: Links) -> None:
        self.places, self._links = places, links

    def basis(self, sensors: Indices) -> Array:
        """Return log gains per unit of eta, ``(n, M)``."""
        if self._are_few(sensors):
            return self._links.basis(self.places, sensors)
        return _rows(self._basis, sensors)

    def harmonics(self, sensors: Indices) -> Array:
        """Return the `harmonics` of the links' bearings, ``(4, n, M)``."""
        if self._are_few(sensors):
            return harmonics(self._links.sites[sensors], self.places)
        return _rows(self._harmonics, sensors)

    def _are_few(self, sensors: Indices) -> bool:
        """Tell whether it would be a waste to work out the links of all sensors."""
        return len(sensors) < 0.7 * len(self._links.sites)

    @cached_property
    def _basis(self) -> Array:
        return _read_only(self._links.basis(self.places))

    @cached_property
    def _harmonics(self) -> Array:
        return _read_only(harmonics(self._links.sites, self.places))


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values


def _rows(values: Array, sensors: Indices) -> Array:
    return values if len(sensors) == values.shape[-2] else values.take(sensors, -2)


def harmonics(sensors: Array, places: Array) -> Array:
    """Return the cosine and sine of each link's bearing, and of twice it, ``(4, n, M)``."""
    return _harmonics(sensors, places.T)


@compiled
def _harmonics(sensors: Matrix, axes: Matrix) -> Array:
    waves = np.empty((4, len(sensors), axes.shape[1]))
    for i in range(len(sensors)):
        x, y = sensors[i, 0], sensors[i, 1]
        for m in range(axes.shape[1]):
            east, north = x - axes[0, m], y - axes[1, m]
            inverse = 1 / np.sqrt(east * east + north * north + _TINY)
            cosine, sine = east * inverse, north * inverse
            waves[0, i, m], waves[1, i, m] = cosine, sine
            waves[2, i, m], waves[3, i, m] = (cosine - sine) * (cosine + sine), 2 * cosine * sine
    return waves
