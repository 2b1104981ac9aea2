"""What is known beforehand about the links from places to sensors: path loss, or a table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.axes import OwnAxes
from sktensorcart.propagation.geometry import fit_path_loss
from sktensorcart.propagation.path_loss import grid_spacing
from sktensorcart.propagation.region import laid_spacing, lay_grid
from sktensorcart.propagation.remote import without_remote
from sktensorcart.propagation.vectorised import log_inverse_distances

_SIGNATURE_COLUMNS = 256
_NO_HEIGHT = float(np.finfo(float).tiny)  # has a logarithm
_PLAUSIBLE = 0.3  # share of a table's variation that path loss must explain to stand in for it


def log_closeness(points: Array, places: Array, min_distance: float) -> Array:
    """Return ``-ln(distance)``, ``(len(points), len(places))``, with distances clipped."""
    if points.shape[1] != places.shape[1]:
        raise ValueError(f"Points of shape {points.shape} cannot meet places of {places.shape}.")
    return log_inverse_distances(points, places.T, max(min_distance**2, 1e-60))


def level_off(closeness: Array, heights: Array | float) -> Array:
    """Clip the distances in ``-ln(distance)`` at `heights`, which broadcast; 0 clips nothing."""
    return np.minimum(closeness, -np.log(heights + _NO_HEIGHT))


@dataclass(frozen=True)
class Links:
    """The geometry of a fit. Path loss is ``scale / max(distance, min_distance)**eta``.

    Attributes
    ----------
    table : ndarray of shape (N, P) or None
        Model gains that are not path loss. Sources are then located on its columns alone.
    sensors, grid : ndarray of shape (N, d), (P, d), or None
        Given, laid out or read off the model gains.
    grid_given : bool
        Whether the user chose the grid, and so may know that sources stand on it.
    eta : float or None
        None if it is left to the data, or has no meaning.
    levels_off : bool
        Whether each source has a height, to be learnt, at which its distances are also clipped.
    """

    table: Array | None
    sensors: Array | None
    grid: Array | None
    grid_given: bool
    eta: float | None
    scale: float
    min_distance: float
    levels_off: bool = False

    @cached_property
    def smallest_gain(self) -> float:
        """What a zero in the table counts as: 10 dB below any other entry."""
        assert self.table is not None
        return 0.1 * float(self.table.min(where=self.table > 0, initial=np.inf))

    def log_table(self, gains: Array) -> Array:
        """Return the logarithm of entries of a table."""
        return np.log(np.maximum(gains, self.smallest_gain))

    def signatures(self, rows: Array) -> Array:
        """Stand in for coordinates: sensors with like rows of gains are near each other."""
        return self.log_table(rows[:, :: -(-rows.shape[1] // _SIGNATURE_COLUMNS)])

    @cached_property
    def sites(self) -> Array:
        """The sensors' coordinates for the shadowing's correlation."""
        if self.sensors is not None:
            return self.sensors
        assert self.table is not None
        return self.signatures(self.table)

    @cached_property
    def _distances(self) -> Array:
        """Mutual distances of `sites`, ``(N, N)``."""
        return cdist(self.sites, self.sites)

    @cached_property
    def core(self) -> Array:
        """The `sites` that set the size of the scene: all but a remote few."""
        return self.sites if self.table is not None else without_remote(self.sites)

    @cached_property
    def extent(self) -> float:
        """The typical distance between two sensors."""
        return float(np.sqrt(2 * self.core.var(axis=0).sum())) or 1.0

    @cached_property
    def cell_sides(self) -> Array:
        """The grid's spacing along each axis that it spans, ``(d,)``."""
        assert self.grid is not None
        return grid_spacing(self.grid) * (np.ptp(self.grid, axis=0) > 0)

    def distances_among(self, sensors: Indices) -> Array:
        """Return the mutual distances of some sensors, given in ascending order."""
        if len(sensors) == len(self.sites):
            return self._distances
        return cdist(self.sites[sensors], self.sites[sensors])

    def place_of(self, grid_index: int) -> np.ndarray:
        """Return one grid point as an array of places."""
        if self.table is not None or self.grid is None:
            return np.array([grid_index])
        return self.grid[[grid_index]]

    def basis(self, places: np.ndarray, sensors: Any = slice(None)) -> Array:
        """Return log gains per unit of eta, ``(N, M)``; a table's places are column numbers."""
        if self.table is not None:
            rows = np.arange(len(self.table))[sensors]
            return self.log_table(self.table[rows[:, None], places])
        return log_closeness(self.sites[sensors], places, self.min_distance)

    def gain_matrix(self, sensors: Array, eta: float) -> Array:
        """Return the path loss from the grid to `sensors`, ``(M, P)``."""
        assert self.grid is not None
        gains = log_closeness(sensors, self.grid, self.min_distance)
        gains *= eta
        gains += np.log(self.scale)
        return np.exp(gains, out=gains)


def describe_links(
    gamma_m: Array | None,
    sensors: Array | None,
    grid: Array | None,
    eta: float | None,
    min_distance: float | None,
) -> Links:
    """Work out all that the given geometry implies. `gamma_m` or `sensors` must be present."""
    if gamma_m is None:
        assert sensors is not None
        core = without_remote(sensors)
        points = lay_grid(core) if grid is None else grid
        spacing = (
            laid_spacing(OwnAxes.of(core).inward(core)) if grid is None else grid_spacing(grid)
        )
        clip = spacing / 10 if min_distance is None else min_distance
        return Links(None, sensors, points, grid is not None, eta, 1.0, clip, min_distance is None)
    if grid is None:
        return Links(gamma_m, sensors, None, False, eta, 1.0, 0.0)
    fit = fit_path_loss(gamma_m, grid, eta=eta, sensors=sensors, min_distance=min_distance)
    if fit.exact:
        return Links(None, fit.sensors, grid, True, fit.eta, fit.scale, fit.min_distance)
    if fit.explained >= _PLAUSIBLE:
        return Links(gamma_m, fit.sensors, grid, True, fit.eta, fit.scale, fit.min_distance)
    return Links(gamma_m, sensors, grid, True, eta, 1.0, fit.min_distance)
