"""Describe a model's sources in the units that people use."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import lil_array
from scipy.sparse.csgraph import connected_components

from sktensorcart._typing import Array, Mask
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.io import Campaign
from sktensorcart.plotting.common import source_ids
from sktensorcart.plotting.ellipses import error_ellipse
from sktensorcart.solvers.presence import slots_on
from sktensorcart.solvers.separation.blocks import slots_with_readings
from sktensorcart.solvers.solution import number_sites
from sktensorcart.units import to_db

ON = 0.1  # of a source's peak: a bin within 10 dB of it is in use
_COMPASS = "north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"


@dataclass(frozen=True)
class Source:
    """One source, as a fit saw it."""

    id: int
    position: Array  # (d,), metres
    covariance: Array  # (d, d)
    band: tuple[float, float, float]  # lower edge, upper edge and strongest bin, Hz; or NaN
    spectrum: Array  # (F,)
    power_db: float  # the peak in one bin, at 1 m
    loudest_sensor: str
    received_db: float  # the peak in one bin, at that sensor
    duty_cycle: float
    site: int = 0  # in a track, the lowest id at the source's place in that slot
    label: str | None = None
    first_heard: int | None = None  # microseconds since 1970, on the campaign's clock
    last_heard: int | None = None
    outside: float = np.nan  # the chance that it stands beyond the sensors
    bearing: float = np.nan  # if it probably does: from their middle, clockwise from north
    levels: Array | None = None  # (N,), its peak in dB at each fixed sensor; NaN where unheard
    status: str | None = None  # against a baseline: "new", "known" or "moved"
    earlier: int | None = None  # its number there

    @property
    def error_radius(self) -> float:
        """The long half-axis of the 90% ellipse, in metres."""
        return error_ellipse(self.covariance)[0]


def sensors_with_readings(tensor: Array) -> Mask:
    """Tell which sensors, ``(N,)``, read anything in a tensor or in one slot."""
    return np.array([not np.isnan(readings).all() for readings in tensor])


def slots_heard(model: Any, tensor: Array) -> Mask:
    """Tell in which slots of the `tensor` that `model` was fitted to each is on, ``(T, R)``."""
    return slots_on(solution_of(model), tensor) & slots_with_readings(tensor)[:, None]


def audible_gains(model: Any) -> Array:
    """Return `gains_`, ``(N, R)``, with NaN where they are too far under the floor to measure."""
    floors = model.noise_floor_[:, model.factors_.spectral.argmax(axis=0)]
    return np.where(model.gains_ > ON * floors, model.gains_, np.nan)


def resting_floor(model: Any) -> Array:
    """Return the floor, ``(N, F)``, with what narrower sources put into most bins of every slot.

    No fit can tell such a pedestal from the floor, and one that drifts is readily taken for it.
    """
    fit = solution_of(model)
    pedestal = np.sort(fit.spectra, axis=0)[len(fit.spectra) // 4]
    lasting = pedestal * (pedestal < ON) * fit.activity.min(axis=0)
    return (
        np.maximum(fit.reader.floor, 0.0) + fit.reader.floor.any() * (fit.gains @ lasting)[:, None]
    )


def heard_during(source: Source, times: NDArray[np.datetime64]) -> Source:
    """Return `source` as first and last heard at the earliest and latest known `times`."""
    known = times[~np.isnat(times)].astype("datetime64[us]").astype(np.int64)
    first, last = (int(known.min()), int(known.max())) if known.size else (None, None)
    return replace(source, first_heard=first, last_heard=last)


def describe_sources(model: Any, campaign: Campaign, heard: Mask) -> list[Source]:
    """Describe each source of `model`, as if always on; `heard` marks the sensors with readings."""
    spatial, spectra, _ = model.factors_
    levels = np.where(heard[:, None], to_db(audible_gains(model)), np.nan)
    # The gains of a sensor without readings are only predicted.
    powers, gains = to_db(spatial.max(axis=0)), model.gains_ * heard[:, None]
    return [
        Source(
            id=number,
            position=model.locations_[column],
            covariance=model.location_covariances_[column],
            band=_band(spectra[:, column], campaign.frequencies),
            spectrum=spectra[:, column],
            power_db=float(powers[column]),
            loudest_sensor=str(campaign.names[gains[:, column].argmax()]),
            received_db=float(to_db(gains[:, column].max())),
            duty_cycle=1.0,
            outside=float(model.outside_[column]),
            bearing=bearing_if_outside(model.locations_[column], model.outside_[column], campaign),
            site=int(model.site_labels_[column]),
            label=campaign.labels[0] if campaign.labels else None,
            levels=None if campaign.labels else levels[:, column],
        )
        for column, number in enumerate(source_ids(model))
    ]


def bearing_if_outside(position: Array, outside: float, campaign: Campaign) -> float:
    """Return a source's `bearing`, which says more than a position beyond the sensors does."""
    east, north = (position - campaign.sensors.mean(axis=0))[:2]
    return float(np.degrees(np.arctan2(east, north)) % 360) if outside > 0.5 else np.nan


def bearing_in_words(degrees: float) -> str:
    """Return, for example, "to the north-east (47 degrees)"."""
    return f"to the {_COMPASS[round(degrees / 45) % len(_COMPASS)]} ({degrees:.0f} degrees)"


def status_in_words(status: str | None, earlier: int | None) -> str:
    """Return, for example, "new" or "known (was 3)"; nothing without a baseline."""
    return (status or "") + f" (was {earlier})" * (earlier is not None)


def held_out_in_words(model: Any) -> str:
    """Say how well the map and kriging predict a sensor, if that was measured."""
    if np.isnan(own := getattr(model, "held_out_db_", np.nan)):
        return ""
    kriged = model.kriging_db_
    return f"The map misses held-out sensors by {own:.1f} dB, and kriging by {kriged:.1f} dB."


def describe_newest(model: Any, campaign: Campaign, slot: Array) -> Iterator[Source]:
    """Yield each source heard in a stream's newest `slot`, ``(N, F)``, at its power there."""
    activity = model.factors_.temporal
    heard = sensors_with_readings(slot)
    sources = describe_sources(model, campaign, heard)
    # A stream numbers its sites afresh in each slot, but its ids last.
    lowest = {each.site: each.id for each in sorted(sources, key=lambda each: -each.id)}
    for source, level, on in zip(sources, activity[-1], model.heard_, strict=True):
        if on:
            drop = float(to_db(level))
            power, received = source.power_db + drop, source.received_db + drop
            yield replace(source, power_db=power, received_db=received, site=lowest[source.site])


def with_lasting_sites(sources: list[Source]) -> list[Source]:
    """Give one site number to a stream's sources that stood together when last heard."""
    size = 1 + max((max(each.id, each.site) for each in sources), default=0)
    together = lil_array((size, size), dtype=bool)
    for source in sources:
        together[source.id, source.site] = True
    groups = connected_components(together, directed=False)[1]
    sites = number_sites(groups[source.id] for source in sources)
    return [replace(each, site=int(site)) for each, site in zip(sources, sites, strict=True)]


def bins_of(labels: Iterable[str | None], campaign: Campaign) -> list[int]:
    """Return the bin of each of some of a campaign's labels."""
    bins = {label: f for f, label in enumerate(campaign.labels or ())}
    return [bins[label or ""] for label in labels]


def levels_at_places(campaign: Campaign) -> Array:
    """Return the level at each place, summed over the bins as the map is, ``(N,)`` in dB."""
    return to_db(np.nansum(campaign.tensor, axis=(1, 2)))


def distances(source: Source, campaign: Campaign) -> Array:
    """Return the metres from a source to each place, ``(N,)``, kept above zero for their logs."""
    metres = np.linalg.norm(campaign.sensors - source.position, axis=1)
    return np.maximum(metres, np.median(metres) / 100)


def _band(spectrum: Array, frequencies: Array) -> tuple[float, float, float]:
    used = frequencies[spectrum > ON]
    if not used.size:
        return np.nan, np.nan, np.nan
    # The lower median is a bin's width even if some bins are far apart.
    spacings = np.diff(frequencies)
    half = np.quantile(spacings, 0.5, method="lower") / 2 if spacings.size else 0.0
    return float(used[0] - half), float(used[-1] + half), float(frequencies[spectrum.argmax()])
