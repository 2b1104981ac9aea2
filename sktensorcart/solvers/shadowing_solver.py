"""The default solver: separate, locate, map."""

import numpy as np

from sktensorcart._typing import Indices
from sktensorcart.channel.environment import Environment
from sktensorcart.channel.locating import Location
from sktensorcart.channel.links import Links
from sktensorcart.channel.mapping import GainMap
from sktensorcart.solvers.separation import Separation
from sktensorcart.solvers.solution import Solution, common_eta, stack_positions


def strongest_first(located: list[Location]) -> Indices:
    """Return the order in which sources are reported."""
    return np.argsort([-source.power for source in located], kind="stable")


def assemble(
    separation: Separation, located: list[Location], environment: Environment, links: Links
) -> Solution:
    """Join the separated sources with their positions and fields."""
    order = strongest_first(located)
    located = [located[source] for source in order]
    gain_map = GainMap(links, environment.shadowing, tuple(source.field for source in located))
    locations, covariances = stack_positions(located, links.grid)
    return Solution(
        grid_indices=np.array([source.grid_index for source in located], dtype=np.intp),
        powers=np.array([source.power for source in located]),
        gains=np.array([source.gains for source in located]).reshape(-1, len(links.sites)).T,
        spectra=separation.spectra[:, order],
        activity=separation.activity[:, order],
        locations=locations,
        covariances=covariances,
        eta=common_eta(gain_map, environment),
        reader=separation.reader.select(order),
        gain_map=gain_map,
        posterior_map=gain_map,
        objective_history=separation.objective_history,
        converged=separation.converged,
    )
