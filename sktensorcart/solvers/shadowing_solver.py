"""The default solver: separate, locate, map."""

from dataclasses import replace

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.channel.environment import Environment
from sktensorcart.channel.links import Links
from sktensorcart.channel.locating import Location
from sktensorcart.channel.mapping import GainMap
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.model import column_peaks
from sktensorcart.solvers.separation.separate import Separation
from sktensorcart.solvers.solution import Solution, common_eta, stack_positions


def reconciled_reader(measured: ActivityReader, located: list[Location]) -> ActivityReader:
    """Return the reader with the gains that the located sources' fields give."""
    gains = np.array([source.gains for source in located]).reshape(measured.gains.shape[::-1]).T
    # Only a rank above the number of sources leaves a component empty.
    alive = measured.gains.any(axis=0) & measured.spectra.any(axis=0)
    return replace(measured, gains=gains * alive)


def assemble(
    separation: Separation,
    located: list[Location],
    activity: Array,
    environment: Environment,
    links: Links,
    ids: Indices,
) -> Solution:
    """Scale each source's `activity` to a peak of 1, and put the sources in order of power."""
    reader = reconciled_reader(separation.reader, located)
    peaks = activity.max(axis=0)
    alive = reader.gains.any(axis=0) & (peaks > 0)
    located = [source.scaled(peak) for source, peak in zip(located, peaks * alive, strict=True)]
    order = np.argsort([-source.power for source in located], kind="stable")
    spectra = np.where(alive, reader.spectra, 1.0)
    reader = replace(reader, gains=reader.gains * peaks, spectra=spectra).select(order)
    located = [located[source] for source in order]
    gain_map = GainMap(links, environment.shadowing, tuple(source.field for source in located))
    locations, covariances = stack_positions(located, links.grid)
    return Solution(
        ids=ids[order],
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
