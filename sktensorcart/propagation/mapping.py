"""Evaluate the sources' gains at new points, or for new rows of model gains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.field import SourceField
from sktensorcart.propagation.geometry import fit_path_loss
from sktensorcart.propagation.links import Links, level_off, log_closeness
from sktensorcart.propagation.pooling import KRIGING_CELLS
from sktensorcart.propagation.shadowing import Shadowing
from sktensorcart.propagation.tables import Excess

_BLOCK_ENTRIES = 2**15
_FEWEST_LEFT = 4


@dataclass(frozen=True)
class GainMap:
    """The received peak power of each source, anywhere."""

    links: Links
    shadowing: Shadowing
    fields: tuple[SourceField, ...]
    checked: bool = True  # False for an older file's, which must give the map that it gave

    def at_points(self, points: Array, with_variance: bool = False) -> tuple[Array, Array]:
        """Return gains, ``(M, R)``, and the variance of their logs (zero unless asked for)."""
        links = self.links
        clips = [max(links.min_distance, field.blur) for field in self.fields]

        def basis(source: int, rows: slice) -> Array:
            field = self.fields[source]
            if links.table is None:
                # Transposed, since distances are found faster in long rows.
                closeness = log_closeness(field.places, points[rows], clips[source]).T
                return level_off(closeness, field.heights)
            assert links.grid is not None and links.eta is not None
            closeness = log_closeness(points[rows], links.grid[field.places], links.min_distance)
            return np.log(links.scale) + links.eta * closeness

        sites = None if links.sensors is None else points
        gains, variances = self._evaluate(sites, len(points), basis, with_variance)
        if self.excess is not None:
            for source, field in enumerate(self.fields):
                column = np.bincount(field.places, field.weights).argmax()
                mean, variance = self.excess.between(points, int(column))
                gains[:, source] *= np.exp(mean)
                variances[:, source] += with_variance * variance
        return gains, variances

    @cached_property
    def excess(self) -> Excess | None:
        """What a table of gains holds beyond path loss."""
        return Excess.of(self.links) if self.checked else None

    @cached_property
    def left_out(self) -> list[tuple[Array, Array, Array] | None]:
        """Each field's `SourceField.left_out`; None for one that has too few sensors."""
        found: list[tuple[Array, Array, Array] | None] = []
        for field in self.fields:
            basis = self.links.basis(field.places, field.sensors)
            if self.links.table is None:
                basis = level_off(basis, np.maximum(field.heights, field.blur))
            found.append(field.left_out(basis) if len(field.sensors) >= _FEWEST_LEFT else None)
        return found

    @cached_property
    def widening(self) -> float:
        """By how much the variances are too small at sensors that are left out in turn."""
        squares = [np.square(x[0] - x[1]) / x[2] for x in self.left_out if x is not None]
        return max(float(np.concatenate(squares).mean()), 1.0) if squares else 1.0

    def squared_error(self, points: Array, gains: Array) -> Array:
        """Return the expected squared error of the logs of another method's `gains`."""
        own, variances = self.at_points(points, with_variance=True)
        tiny = np.finfo(float).tiny
        return variances + np.square(np.log(own + tiny) - np.log(gains + tiny))

    def at_rows(self, gamma_m: Array, sensors: Array | None, eta: float | None) -> Array:
        """Return gains, ``(M, R)``, for sensors with these model gains, ``(M, P)``."""
        links = self.links
        if sensors is None and links.sensors is not None and links.grid is not None:
            sensors = fit_path_loss(gamma_m, links.grid, eta=eta).sensors
        if links.table is None:
            assert sensors is not None and eta is not None and links.grid is not None
            # Rows that are not plain path loss, such as a louder antenna's, scale the map.
            departure = np.ones((len(gamma_m), len(self.fields)))
            for source, field in enumerate(self.fields):
                point = cdist([field.weights @ field.places], links.grid).argmin()
                plain = log_closeness(sensors, links.grid[[point]], links.min_distance)[:, 0]
                departure[:, source] = gamma_m[:, point] / (links.scale * np.exp(eta * plain))
            return self.at_points(sensors)[0] * departure
        sites = links.signatures(gamma_m) if links.sensors is None else sensors

        def basis(source: int, rows: slice) -> Array:
            return links.log_table(gamma_m[rows, self.fields[source].places])

        return self._evaluate(sites, len(gamma_m), basis, False)[0]

    def _evaluate(
        self,
        sites: Array | None,
        n_points: int,
        basis: Callable[[int, slice], Array],
        with_variance: bool,
    ) -> tuple[Array, Array]:
        means, variances = np.zeros((2, n_points, len(self.fields)))
        fields, used = self.fields, np.arange(len(self.links.sites))
        if len(used) > KRIGING_CELLS:
            used = np.unique(np.concatenate([used[:1], *(field.sensors for field in fields)]))
            fields = tuple(x._replace(sensors=np.searchsorted(used, x.sensors)) for x in fields)
        n_sensors = len(used)
        step = max(_BLOCK_ENTRIES // max(n_sensors, 32), 256)
        for first in range(0, n_points, step):
            rows = slice(first, first + step)
            if sites is None:
                covariance: Array = np.zeros((len(means[rows]), n_sensors))
            else:
                covariance = self._covariance(sites[rows], used)
            for source, field in enumerate(fields):
                log_gains = basis(source, rows)
                means[rows, source] = field.mean(log_gains, covariance)
                if with_variance:
                    prior = self.shadowing.variance
                    variances[rows, source] = field.variance(log_gains, covariance, prior)
        variances *= self.widening if with_variance and self.checked else 1.0
        return np.exp(means, out=means), variances

    def _covariance(self, sites: Array, sensors: Indices) -> Array:
        """Return the shadowing's covariance with the sensors; on a sensor, share its own part."""
        distances = cdist(self.links.sites[sensors], sites).T
        covariance = self.shadowing.shared(distances)
        if distances.min() <= (reach := 1e-4 * self.links.extent):
            same = distances <= reach
            own = self.shadowing.variance * self.shadowing.nugget
            covariance += own * same / np.maximum(same.sum(axis=1, keepdims=True), 1)
        return covariance
