"""What either solver returns, and its assembly from the separated and located sources."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.locating.environment import Environment
from sktensorcart.locating.locate import Location
from sktensorcart.propagation.links import Links
from sktensorcart.propagation.mapping import GainMap
from sktensorcart.solvers.misfit import Misfit
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.model import column_peaks
from sktensorcart.solvers.separation.separate import Separation


@dataclass(frozen=True)
class Solution:
    """Located sources, strongest first."""

    ids: Indices  # (R,), which source each is, for a caller that follows them over time
    site_labels: Indices  # (R,), from 0 in order of first appearance
    components: Indices  # (R,), numbered likewise; equal for sources that only geometry parts
    grid_indices: Indices  # (R,)
    powers: Array  # (R,)
    gains: Array  # (N, R)
    spectra: Array  # (F, R)
    activity: Array  # (T, R)
    locations: Array | None  # (R, d)
    covariances: Array | None  # (R, d, d)
    outside: Array  # (R,), NaN where it is not known
    eta: float | None
    reader: ActivityReader
    gain_map: GainMap
    posterior_map: GainMap  # the source of the map's uncertainty; `gain_map` for the default solver
    objective_history: Array
    converged: bool
    misfit: Misfit | None = None  # neither a stream nor the paper's solver looks for one
    held_out: tuple[float, float] | None = None  # dB at sensors left out in turn: own, kriging's
    unexplained: float = 0.0  # variance of a log gain that the separation's errors add to the map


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


def number_sites(places: Iterable[Hashable]) -> Indices:
    """Label equal `places` alike, from 0 in order of first appearance."""
    labels: dict[Hashable, int] = {}
    return np.array([labels.setdefault(place, len(labels)) for place in places], dtype=np.intp)


def reconciled_reader(measured: ActivityReader, located: list[Location]) -> ActivityReader:
    """Return the reader of the components, with the gains that their sources' fields give."""
    return _source_reader(measured, located).joined(_components(located))


def _components(located: list[Location]) -> Indices:
    return np.array([source.component for source in located], dtype=np.intp)


def _source_reader(by_component: ActivityReader, located: list[Location]) -> ActivityReader:
    measured = by_component.select(_components(located))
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
    """Scale each component's `activity` to a peak of 1, and put the sources in order of power."""
    reader, activity = _source_reader(separation.reader, located), activity[:, _components(located)]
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
        # A stream's silent sources keep the site numbers of earlier fits, but not their places.
        site_labels=number_sites((each.site, each.field.places.tobytes()) for each in located),
        components=number_sites(each.component for each in located),
        grid_indices=np.array([source.grid_index for source in located], dtype=np.intp),
        powers=np.array([source.power for source in located]),
        gains=reader.gains,
        spectra=reader.spectra,
        activity=np.where(alive, activity / column_peaks(activity), 1.0)[:, order],
        locations=locations,
        covariances=covariances,
        outside=np.array([source.outside for source in located]),
        eta=common_eta(gain_map, environment),
        reader=reader,
        gain_map=gain_map,
        posterior_map=gain_map,
        objective_history=separation.objective_history,
        converged=separation.converged,
    )
