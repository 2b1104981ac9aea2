"""What a table of gains knows beyond path loss, between points that it does not list."""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.kriging import zero_mean_deviance
from sktensorcart.propagation.links import Links, log_closeness
from sktensorcart.propagation.shadowing import DB_PER_LN, SHAPES, Shadowing

_MOST_SENSORS, _COLUMNS = 200, 12


class Excess(NamedTuple):
    """A table's log gains over path loss, as a field in both ends of a link."""

    sensors: Array  # (n, d)
    grid: KDTree
    values: Array  # (n, P)
    shadowing: Shadowing
    precision: Array  # (n, n)

    @classmethod
    def of(cls, links: Links) -> Self | None:
        """Return it, if the table has coordinates at both ends and an exponent."""
        if links.table is None or links.sensors is None or links.grid is None or links.eta is None:
            return None
        some = slice(None, None, -(-len(links.sensors) // _MOST_SENSORS))
        sensors = links.sensors[some]
        loss = links.eta * log_closeness(sensors, links.grid, links.min_distance)
        values = links.log_table(links.table[some]) - loss - np.log(links.scale)
        std_db = max(DB_PER_LN * float(np.sqrt(np.square(values).mean())), 1e-6)
        apart, sample = cdist(sensors, sensors), values.T[:: -(-len(links.grid) // _COLUMNS)]
        shapes = product(links.extent * np.unique(SHAPES[:, 0]), np.unique(SHAPES[:, 1]))
        shadowing = min(
            (Shadowing(std_db, *shape) for shape in shapes),
            key=lambda each: sum(zero_mean_deviance(each.covariance(apart), x) for x in sample),
        )
        precision = np.linalg.inv(shadowing.covariance(apart))
        return cls(sensors, KDTree(links.grid), values, shadowing, precision)

    def between(self, points: Array, column: int) -> tuple[Array, Array]:
        """Return the mean and variance from a grid point to M `points`.

        Sensors near the points show it, and, since links are the same both ways, those near the
        grid point do too. What both show is counted once.
        """
        (to_points, unknown), (to_source, unseen) = map(
            self._weights, (points, self.grid.data[[column]])
        )
        reverse = to_source[0] @ self.values
        at_points, at_sensors = (self._off_grid(reverse, each) for each in (points, self.sensors))
        means = at_points + to_points @ (self.values[:, column] - at_sensors)
        return means, self.shadowing.variance * unknown * (1 + unseen) / 2

    def _weights(self, points: Array) -> tuple[Array, Array]:
        """Return the kriging weights of the sensors, and the share of the variance that is left."""
        shared = self.shadowing.shared(cdist(points, self.sensors))
        weights = shared @ self.precision
        return weights, 1 - (weights * shared).sum(axis=1) / self.shadowing.variance

    def _off_grid(self, values: Array, points: Array) -> Array:
        nearest: Indices
        distances, nearest = self.grid.query(points)
        return values[nearest] * np.exp(-np.square(distances / self.shadowing.range))
