"""What a fit found in a campaign: the input of every table, picture and export."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.estimators.source_map import SourceMap
from sktensorcart.export.occupancy import Occupancy
from sktensorcart.export.sources import (
    Source,
    describe_sources,
    heard_during,
    sensors_with_readings,
    slots_heard,
)
from sktensorcart.io import Campaign
from sktensorcart.io.routes.route import Route
from sktensorcart.solvers.separation.blocks import slots_with_readings

Track = dict[int, Source]  # by slot, for the slots in which the source was on


@dataclass(frozen=True)
class Stream:
    """What following a campaign adds to its result."""

    tracks: list[Track]  # one for each source
    windows: Indices  # (T,)
    cuts: Indices


class LazyMaps:
    """The map of each source that was fitted alone. One that takes a fit is made at its first use.

    Each of `maps` is a map, or a function that returns a model of that source alone.
    """

    def __init__(self, maps: list[SourceMap | Callable[[], Any]]) -> None:
        self._maps = maps

    def __getitem__(self, index: int) -> SourceMap:
        if not isinstance(held := self._maps[index], SourceMap):
            held = self._maps[index] = SourceMap.of(held())
        return held


@dataclass(frozen=True)
class Result:
    """The sources of a whole campaign. Those of a stream are as they were last heard."""

    model: Any
    sources: list[Source]
    spectra: Array  # (F, R)
    activity: Array  # (T, R), NaN in slots without readings; 0 or 1 for a stream
    on: Mask  # (T, R), where each is heard above the floor
    stream: Stream | None = None
    maps: LazyMaps | None = None  # if each source was fitted alone; `model` is then the first's


@dataclass(frozen=True)
class Findings:
    """A result, with the readings that it came from."""

    result: Result
    campaign: Campaign  # of a route, the part that the result's model was fitted to
    parts: list[Campaign] = field(default_factory=list)  # one for each label, or fit of a route
    route: Route | None = None
    gains_db: Array | None = None  # (N,), if known transmitters have calibrated the sensors
    occupancy: Occupancy | None = None
    gone: list[Source] | None = None  # with a baseline, those of its sources that were not heard


def describe_fit(model: Any, campaign: Campaign, on: Mask | None = None) -> Result:
    """Return the result of a model of the whole `campaign`. A given `on` spares a pass over it."""
    read = slots_with_readings(campaign.tensor)
    _, spectra, activity = model.factors_
    described = describe_sources(model, campaign, sensors_with_readings(campaign.tensor))
    on = slots_heard(model, campaign.tensor) if on is None else on
    sources = [
        heard_during(replace(each, duty_cycle=float(own[read].mean())), campaign.times[own])
        for each, own in zip(described, on.T, strict=True)
    ]
    return Result(model, sources, spectra, np.where(read[:, None], activity, np.nan), on)
