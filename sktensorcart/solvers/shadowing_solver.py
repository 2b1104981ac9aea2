"""The default solver: separate, locate, map."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktensorcart.channel.environment import Environment
from sktensorcart.channel.links import Links
from sktensorcart.channel.locating import Location
from sktensorcart.channel.mapping import GainMap
from sktensorcart.solvers.activity import smooth_activity
from sktensorcart.solvers.components import column_peaks
from sktensorcart.solvers.separation import Separation
from sktensorcart.solvers.solution import Solution, common_eta, stack_positions


def assemble(
    Y: Any,
    separation: Separation,
    located: list[Location],
    environment: Environment,
    links: Links,
    lambda_c: float,
) -> Solution:
    """Read the located sources' activity in `Y`, and put them in order of power."""
    gains = np.array([source.gains for source in located]).reshape(-1, len(links.sites)).T
    # Only a rank above the number of sources leaves a component empty.
    alive = separation.reader.gains.any(axis=0) & separation.reader.spectra.any(axis=0)
    reader = replace(separation.reader, gains=gains * alive)
    activity = smooth_activity(reader.read(Y), lambda_c)
    peaks = activity.max(axis=0)
    alive &= peaks > 0
    located = [source.scaled(peak) for source, peak in zip(located, peaks * alive, strict=True)]
    order = np.argsort([-source.power for source in located], kind="stable")
    spectra = np.where(alive, reader.spectra, 1.0)
    reader = replace(reader, gains=reader.gains * peaks, spectra=spectra).select(order)
    located = [located[source] for source in order]
    gain_map = GainMap(links, environment.shadowing, tuple(source.field for source in located))
    locations, covariances = stack_positions(located, links.grid)
    return Solution(
        grid_indices=np.array([source.grid_index for source in located], dtype=np.intp),
        powers=np.array([source.power for source in located]),
        gains=reader.gains,
        spectra=reader.spectra,
        activity=np.where(alive, activity / column_peaks(activity), 1.0)[:, order],
        locations=locations,
        covariances=covariances,
        eta=common_eta(gain_map, environment),
        reader=reader,
        gain_map=gain_map,
        posterior_map=gain_map,
        objective_history=separation.objective_history,
        converged=separation.converged,
    )
