"""What a report shows, in one form for fixed sensors, streams, labels and routes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.estimators.online import state_of
from sktensorcart.export.occupancy import Occupancy
from sktensorcart.export.report.axes import ReportAxis
from sktensorcart.export.report.misfit import Heard, misfit_db, offset_db
from sktensorcart.export.result import LazyMaps, Result, Track
from sktensorcart.export.sites import site_rows
from sktensorcart.export.sources import ON, Source, audible_gains, bins_of
from sktensorcart.export.tables import source_rows
from sktensorcart.io import Campaign, Projection
from sktensorcart.io.campaign import sparse_tensor
from sktensorcart.io.routes.places import first_visits
from sktensorcart.io.routes.route import Route
from sktensorcart.io.sparse_tensor import SparseTensor
from sktensorcart.plotting.common import source_ids
from sktensorcart.solvers.separation.blocks import as_block
from sktensorcart.units import from_db, to_db

_MOST_SOURCES = 500
_BLOCK_ENTRIES = 2**20


class Drive(NamedTuple):
    """The M readings of a route."""

    positions: Array  # (M, d)
    levels: Array  # (M,), dB
    slots: Indices  # (M,)
    rows: list[list[Indices]]  # for each source, those of each of its bins


@dataclass(frozen=True)
class Contents:
    """R sources, heard at N places in F bins and T slots. The model has M of its own."""

    model: Any
    sources: list[Source]
    n_found: int  # sources, with any that are left out
    columns: list[int | None]  # of each source in the model
    model_spectra: Array  # (F, M)
    model_activity: Array  # (T, M), NaN in slots that the model does not cover
    bins: ReportAxis
    slots: ReportAxis
    waterfall: Array  # (bins.n_cells, slots.n_cells), the strongest reading
    spectra: Array  # (F, R), from 0 to 1
    on: list[Indices]  # for each source, its slots in order
    places: Array  # (N, d)
    names: list[str]
    levels: list[Heard]  # of each source
    misfit: Array  # (N,), dB
    projection: Projection | None
    maps: LazyMaps | None = None  # of sources that were fitted alone, in place of `columns`
    drive: Drive | None = None
    n_pooled: int = 0  # places of a long route beyond the N, which stand for them
    tracks: list[Track] = field(default_factory=list)
    is_window: bool = False  # whether the model covers only a stream's last slots
    is_averaged: bool = False  # whether a source's level is a mean, not a peak
    hoppers: Sequence[int] = ()  # the sites whose sources are on in turn
    unexplained: Sequence[Indices] = ()  # each a first and last bin, and a first and last slot
    occupancy: Occupancy | None = None
    gone: Sequence[Source] | None = None  # of a baseline

    @property
    def is_route(self) -> bool:
        """Whether the places are those of one moving receiver."""
        return self.drive is not None

    def offsets(self) -> Array:
        """Return each place's level above path loss, ``(N,)`` in dB."""
        return offset_db(self.places, [source.position for source in self.sources], self.levels)


def of_network(
    result: Result, campaign: Campaign, peaks: Array | None = None, first_slot: int = 0
) -> Contents:
    """Describe one fit or stream. `peaks`, ``(F, T)``, stand in for readings that were not kept."""
    model, sources = result.model, result.sources[:_MOST_SOURCES]
    bins = ReportAxis.of_bins(campaign.frequencies, campaign.labels)
    slots = ReportAxis.of_slots(campaign.times, campaign.utc, first_slot)
    peaks = _strongest(campaign.tensor) if peaks is None else peaks
    _, spectra, activity = model.factors_
    read, n_slots = ~np.isnan(result.activity).any(axis=1), len(campaign.times)
    # The command gives a stream no slot that is without readings.
    covered = np.flatnonzero(read)[-len(activity) :] if result.stream else np.arange(n_slots)
    mapped = np.full((n_slots, model.rank_), np.nan)
    mapped[covered] = activity[len(activity) - len(covered) :]
    mapped[~read] = np.nan
    misfit = misfit_db(model, state_of(model).window.tensor() if result.stream else campaign.tensor)
    columns = _columns(result)[:_MOST_SOURCES]
    gains = np.where(np.isnan(misfit)[:, None], np.nan, to_db(audible_gains(model)))
    everywhere, nowhere = np.arange(len(gains)), np.full(len(gains), np.nan)
    levels = [Heard.at(everywhere, nowhere if n is None else gains[:, n]) for n in columns]
    sites = site_rows(result, source_rows(result.sources, campaign))
    return Contents(
        model=model,
        sources=sources,
        n_found=len(result.sources),
        columns=columns,
        model_spectra=spectra,
        model_activity=mapped,
        bins=bins,
        slots=slots,
        waterfall=slots.pool(bins.pool(peaks).T).T,
        spectra=result.spectra[:, :_MOST_SOURCES],
        on=list(map(np.flatnonzero, result.on.T[:_MOST_SOURCES])),
        places=campaign.sensors,
        names=campaign.names,
        levels=levels,
        misfit=misfit,
        projection=campaign.projection,
        tracks=result.stream.tracks[:_MOST_SOURCES] if result.stream else [],
        is_window=bool(result.stream or first_slot),
        hoppers=[row["site"] for row in sites if row["hops"]],
        unexplained=() if (left := solution_of(model).misfit) is None else list(left.regions),
    )


def of_labels(
    result: Result, campaign: Campaign, parts: list[Campaign], peaks: Array | None = None
) -> Contents:
    """Describe the labels that fixed sensors heard, each with its levels in one of `parts`."""
    bins = ReportAxis.of_bins(campaign.frequencies, campaign.labels)
    slots = ReportAxis.of_slots(campaign.times, campaign.utc)
    readings = sparse_tensor(campaign) if peaks is None else SparseTensor.of_array(peaks[None])
    waterfall = np.full((bins.n_cells, slots.n_cells), np.nan)
    np.fmax.at(waterfall, (bins.cells[readings.bins], slots.cells[readings.slots]), readings.power)
    rows = bins_of((source.label for source in result.sources[:_MOST_SOURCES]), campaign)
    heard = readings.above_zero().slots_by_bin()
    return _of_parts(
        result,
        parts,
        bins=bins,
        slots=slots,
        waterfall=waterfall,
        spectra=np.equal.outer(np.arange(len(heard)), rows).astype(float),
        on=[heard[f] for f in rows],
        is_averaged=result.stream is None,
        places=campaign.sensors,
        names=campaign.names,
        tracks=result.stream.tracks[:_MOST_SOURCES] if result.stream else [],
    )


def of_route(result: Result, route: Route, parts: list[Campaign]) -> Contents:
    """Describe a route. Its slots are its readings' times or, without any, their order."""
    labels = [each.label for each in route.bins if each.label is not None]
    frequencies = np.array([each.frequency for each in route.bins])
    times, slot_of = _times_along(route), np.arange(len(route.times))
    if (timed := np.flatnonzero(~np.isnat(times))).size:
        # A reading without a time takes that of the row before it.
        latest = timed[(timed.searchsorted(slot_of, "right") - 1).clip(0)]
        times, slot_of = np.unique(times[latest], return_inverse=True)
    bins = ReportAxis.of_bins(frequencies, labels or None)
    slots = ReportAxis.of_slots(times, route.utc, first=1, noun="Reading")
    if together := len(parts[0].frequencies) == len(route.bins):
        spectra = result.spectra[:, :_MOST_SOURCES]
    else:
        keys = labels or list(map(str, frequencies))  # as text, NaN equals NaN
        wanted = (part.labels or [str(part.frequencies[0])] for part in parts[:_MOST_SOURCES])
        rows = [keys.index(key) for (key,) in wanted]
        spectra = np.equal.outer(np.arange(len(keys)), rows).astype(float)
    waterfall = np.full((bins.n_cells, slots.n_cells), np.nan)
    heard = [slot_of[each.rows] for each in route.bins]
    for cell, each, own in zip(bins.cells, route.bins, heard, strict=True):
        np.fmax.at(waterfall[cell], slots.cells[own], from_db(route.levels[each.rows]))
    own_rows = [[each.rows for each in compress(route.bins, used)] for used in spectra.T > ON]
    on = [np.unique(slot_of[np.concatenate([slot_of[:0], *own])]) for own in own_rows]
    # Where a source's readings were pooled, only the places of its fit are shown.
    fitted = [part.sensors for part in parts[:_MOST_SOURCES]]
    firsts, places = first_visits(np.vstack([route.positions, *fitted]))
    shown = np.ones(len(firsts), dtype=bool)
    for f in np.flatnonzero(spectra.any(axis=1) | together):
        shown[places[route.bins[f].rows]] = False
    shown[places[len(route.positions) :]] = True
    return _of_parts(
        result,
        parts,
        bins=bins,
        slots=slots,
        waterfall=waterfall,
        spectra=spectra,
        on=on,
        places=route.positions[firsts[shown]],
        names=route.names(firsts[shown]),
        drive=Drive(route.positions, route.levels, slot_of, own_rows),
        n_pooled=np.count_nonzero(~shown),
    )


def _times_along(route: Route) -> np.ndarray:
    """Return a route's times. Times of day are held as of 1970, which the page does not show."""
    if route.seconds is None or np.isnan(route.seconds).all():
        return route.times
    seconds = route.seconds - np.nanmin(route.seconds) // 86_400 * 86_400
    return np.datetime64(0, "us") + np.timedelta64(1, "us") * np.round(1e6 * seconds)


def _of_parts(result: Result, parts: list[Campaign], **known: Any) -> Contents:
    """Complete the contents for fits of one slot: one for each source, or one of all."""
    model, sources, places = result.model, result.sources[:_MOST_SOURCES], known["places"]
    index = {tuple(place): n for n, place in enumerate(places.tolist())}
    levels = []
    for r, source in enumerate(sources):
        part = parts[r if len(parts) > 1 else 0]
        rows = np.array([index[tuple(place)] for place in part.sensors.tolist()], np.intp)
        alone = len(parts) > 1 or model.rank_ == 1
        power = part.tensor[:, source.spectrum.argmax(), 0] if alone else model.gains_[:, r]
        levels.append(Heard.at(rows, to_db(np.where(power > 0, power, np.nan)).astype(np.float32)))
    return Contents(
        model=model,
        sources=sources,
        n_found=len(result.sources),
        columns=[r if r < model.rank_ else None for r in range(len(sources))],
        model_spectra=known["spectra"][:, : model.rank_],
        model_activity=np.ones((len(known["slots"].starts), model.rank_)),
        levels=levels,
        misfit=np.full(len(places), np.nan),
        projection=parts[0].projection,
        maps=result.maps,
        **known,
    )


def _columns(result: Result) -> list[int | None]:
    """Return each source's column in the model; None for one that has left a stream's window."""
    columns = {number: column for column, number in enumerate(source_ids(result.model))}
    return [columns.get(source.id) for source in result.sources]


def _strongest(tensor: Any) -> Array:
    """Return the strongest reading of any sensor, ``(F, T)``, reading a few bins at a time."""
    n_sensors, n_bins, n_slots = tensor.shape
    peaks = np.empty((n_bins, n_slots), dtype=np.float32)
    step = max(_BLOCK_ENTRIES // (n_sensors * n_slots), 1)
    for first in range(0, n_bins, step):
        peaks[first : first + step] = np.fmax.reduce(as_block(tensor[:, first : first + step]))
    return peaks
