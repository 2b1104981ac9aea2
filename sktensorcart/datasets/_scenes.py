"""What a simulated scene holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.datasets._layout import path_loss


@dataclass(frozen=True, eq=False, repr=False)
class Scene:
    """A sensed tensor from sources that stay in place.

    Attributes
    ----------
    Y : ndarray of shape (N, F, T)
        Sensed power. NaN marks a missing reading.
    sensors : ndarray of shape (N, d)
    grid : ndarray of shape (P, d)
        Cell centres.
    gamma_m : ndarray of shape (N, P)
        ``1 / distance**eta``, with distances clipped at a tenth of the grid spacing.
    eta : float
        Path-loss exponent.
    locations : ndarray of shape (R, d)
        Positions of the sources.
    grid_indices : ndarray of shape (R,)
        The grid point nearest to each source.
    powers : ndarray of shape (R,)
        Peak transmitted power.
    spectra : ndarray of shape (F, R)
        Each column peaks at 1.
    activity : ndarray of shape (T, R)
        Each column peaks at 1.
    gains : ndarray of shape (N, R)
        Peak power received from each source. In the paper scene it is the faded power's mean over
        the band; elsewhere it is the local mean, without fading or the receivers' errors.
    noise_floor : ndarray of shape (N, F)
        Mean of ``Y`` when every source is off.
    shadowing_db : float
        Standard deviation of the log-normal shadowing.
    shadowing_range : float
        Distance at which the shadowing's correlation falls to 1/e.
    probes : ndarray of shape (300, d)
        Random places at which to judge a map.
    probe_gains : ndarray of shape (300, R)
        Peak power at the probes, with shadowing and without multipath fading.
    site_labels : ndarray of shape (R,)
        Integers from 0, shared by sources that stand at one place. By default each has its own.
    """

    Y: Array
    sensors: Array
    grid: Array
    gamma_m: Array
    eta: float
    locations: Array
    grid_indices: Indices
    powers: Array
    spectra: Array
    activity: Array
    gains: Array
    noise_floor: Array
    shadowing_db: float
    shadowing_range: float
    probes: Array
    probe_gains: Array
    site_labels: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    def __post_init__(self) -> None:
        if len(self.site_labels) == 0:
            object.__setattr__(self, "site_labels", np.arange(len(self.powers)))

    def propagation_tensor(self) -> Array:
        """Return X, ``(P, F, T)``: each source's transmitted power at its nearest grid point."""
        spatial = np.zeros((len(self.grid), len(self.powers)))
        spatial[self.grid_indices, np.arange(len(self.powers))] = self.powers
        return compose(spatial, self.spectra, self.activity)

    def probe_map(self) -> Array:
        """Return the sources' power at the probes, ``(300, F, T)``, without noise or floor."""
        return compose(self.probe_gains, self.spectra, self.activity)

    def __repr__(self) -> str:
        return f"Scene(Y: {self.Y.shape}, {len(self.powers)} sources, {len(self.grid)} grid points)"


@dataclass(frozen=True, eq=False, repr=False)
class MovingScene:
    """A sensed tensor from sources that are always on and jump between grid points.

    Attributes
    ----------
    Y, sensors, grid, gamma_m, eta, spectra, powers
        As in `Scene`.
    grid_indices : ndarray of shape (T, R)
        Each source's grid point in each slot.
    locations : ndarray of shape (T, R, d)
        The same as coordinates.
    change_points : ndarray of shape (n_moves,)
        The first slot after each move.
    """

    Y: Array
    sensors: Array
    grid: Array
    gamma_m: Array
    eta: float
    spectra: Array
    grid_indices: Indices
    locations: Array
    powers: Array
    change_points: Indices

    def __repr__(self) -> str:
        n_sources, n_moves = len(self.powers), len(self.change_points)
        return f"MovingScene(Y: {self.Y.shape}, {n_sources} sources, {n_moves} moves)"


def steady_scene(
    readings: Array,
    sensors: Array,
    grid: Array,
    spacing: float,
    location: Array,
    eta: float,
    **truth: Any,
) -> Scene:
    """Return the scene of one source of power 1, read once in one bin over no floor."""
    return Scene(
        Y=readings[:, None, None],
        sensors=sensors,
        grid=grid,
        gamma_m=path_loss(sensors, grid, eta, spacing),
        eta=eta,
        locations=location,
        grid_indices=cdist(location, grid).argmin(axis=1),
        powers=np.ones(1),
        spectra=np.ones((1, 1)),
        activity=np.ones((1, 1)),
        noise_floor=np.zeros((len(sensors), 1)),
        **truth,
    )


def compose(spatial: Array, spectra: Array, activity: Array) -> Array:
    return (spatial[:, None, :] * spectra) @ activity.T
