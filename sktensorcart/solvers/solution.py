"""What either solver returns."""

from dataclasses import dataclass

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.channel.environment import Environment
from sktensorcart.channel.locating import Location
from sktensorcart.channel.mapping import GainMap
from sktensorcart.solvers.separation.activity import ActivityReader


@dataclass(frozen=True)
class Solution:
    """Located sources, strongest first."""

    ids: Indices  # (R,), which source each is, for a caller that follows them over time
    grid_indices: Indices  # (R,)
    powers: Array  # (R,)
    gains: Array  # (N, R)
    spectra: Array  # (F, R)
    activity: Array  # (T, R)
    locations: Array | None  # (R, d)
    covariances: Array | None  # (R, d, d)
    eta: float | None
    reader: ActivityReader
    gain_map: GainMap
    posterior_map: GainMap  # the source of the map's uncertainty; `gain_map` for the default solver
    objective_history: Array
    converged: bool


def common_eta(gain_map: GainMap, environment: Environment) -> float | None:
    """Return the exponent that was given, read off the model gains, or learnt."""
    links = gain_map.links
    return links.eta if links.table is not None else float(environment.exponent().mean)


def stack_positions(
    located: list[Location], grid: Array | None
) -> tuple[Array | None, Array | None]:
    """Return positions ``(R, d)`` and covariances ``(R, d, d)``; None without coordinates."""
    if grid is None:
        return None, None
    n_dims = grid.shape[1]
    return (
        np.array([source.position for source in located]).reshape(-1, n_dims),
        np.array([source.covariance for source in located]).reshape(-1, n_dims, n_dims),
    )
