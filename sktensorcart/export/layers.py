"""A result by label or site: each one's name, its sources, and its map of power."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.estimators.source_maps import SourceMaps
from sktensorcart.export.result import LazyMaps, Result
from sktensorcart.export.sources import Source
from sktensorcart.plotting.common import source_ids


@dataclass(frozen=True)
class Layer:
    """A label, or a site with all the sources that stand there."""

    name: str
    site: int  # as in sources.csv
    members: list[int]  # indices into the result's sources


def layers_of(sources: Iterable[Source]) -> list[Layer]:
    """Return the labels or sites, in the order of their first sources."""
    members, names = defaultdict(list), {}
    for index, source in enumerate(sources):
        members[source.site].append(index)
        names[source.site] = str(source.label or f"Site {source.site}")
    return [Layer(names[site], site, own) for site, own in members.items()]


def layer_power(result: Result, layer: Layer, places: Array) -> Array:
    """Return the linear power at `places`, ``(M, d)``, summed over bins and averaged over slots.

    Of a stream, that is over its last window: a source that has left it adds nothing.
    """
    if result.maps is not None:
        return np.sum([result.maps[r].power(places) for r in layer.members], axis=0)
    fit = solution_of(result.model)
    wanted = [result.sources[r].id for r in layer.members]
    columns = np.flatnonzero(np.isin(source_ids(result.model), wanted))
    own = replace(fit.gain_map, fields=tuple(fit.gain_map.fields[c] for c in columns))
    means = fit.spectra[:, columns].sum(axis=0) * fit.activity[:, columns].mean(axis=0)
    return own.at_points(places)[0] @ means


def source_maps(result: Result) -> SourceMaps | None:
    """Return the maps of sources that were each fitted alone; None if one model has them all."""
    sources, maps = result.sources, result.maps
    if maps is None and result.spectra.size == result.activity.size == 1 and sources[0].label:
        maps = LazyMaps([lambda: result.model])  # a route's only label
    if maps is None:
        return None
    return SourceMaps(
        [layer.name for layer in layers_of(sources)],
        np.array([source.id for source in sources]),
        np.array([source.position for source in sources]),
        np.array([source.covariance for source in sources]),
        np.array([source.outside for source in sources]),
        [maps[r] for r in range(len(sources))],
    )
