"""Fit a campaign at once, or follow it slot by slot."""

import warnings
from argparse import Namespace
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from sktensorcart._typing import Array, Mask
from sktensorcart.cli.numbering import number_fit, number_newcomers
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.inputs import check_tensor
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.export.result import Result, Stream, Track, describe_fit
from sktensorcart.export.sources import (
    Source,
    describe_newest,
    heard_during,
    sensors_with_readings,
    with_lasting_sites,
)
from sktensorcart.io import Campaign
from sktensorcart.solvers.misfit import Misfit, span
from sktensorcart.solvers.separation.blocks import slots_with_readings
from sktensorcart.units import to_db

_QUIET = 0.1  # quantile of a sensor's readings
_ODD_LEVEL_DB = 20.0


def check_can_locate(campaign: Campaign) -> None:
    """Refuse a network with readings from one place only, and warn of one with two."""
    heard = sensors_with_readings(campaign.tensor)
    n_places = len(np.unique(campaign.sensors[heard], axis=0))
    remedy = "Record with at least three sensors at different places."
    if not heard.any():
        raise ValueError("No sensor has any readings. Check the files, --band and --period.")
    if heard.sum() == 1:
        name = str(campaign.names[heard.argmax()])
        raise ValueError(
            f"Only {name!r} has readings, and one sensor cannot locate anything. {remedy}"
        )
    if n_places == 1:
        raise ValueError(f"All readings come from one place, which locates nothing. {remedy}")
    if n_places == 2:
        warnings.warn(f"Readings from two places cannot fix a position. {remedy}", stacklevel=2)


def check_levels(campaign: Campaign) -> None:
    """Warn of a receiver whose quiet level is far from the others', as it would draw sources."""
    if campaign.labels:  # Its readings are all of one transmitter, and none of them is quiet.
        return
    quiet = {
        name: np.nanquantile(readings, _QUIET)
        for name, readings in zip(campaign.names, campaign.tensor, strict=True)
        if not np.isnan(readings).all()
    }
    levels = {name: float(to_db(power)) for name, power in quiet.items() if power > 0}
    if len(levels) < 3:
        return
    usual = np.median(list(levels.values()))
    name = max(levels, key=lambda name: abs(levels[name] - usual))
    if abs(excess := levels[name] - usual) > _ODD_LEVEL_DB:
        warnings.warn(
            f"When quiet, {name!r} reads {abs(excess):.0f} dB {'above' if excess > 0 else 'below'} "
            "the typical sensor. Unless a steady source explains that, positions will be off: "
            "give each receiver's gain_db in the sensors table.",
            stacklevel=2,
        )


def fit_at_once(campaign: Campaign, options: Namespace) -> Result:
    """Find sources that stay in place."""
    model = StructuredCPCartographer(
        **_parameters(options), verbose=options.progress, n_jobs=options.jobs
    )
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        model.fit(campaign.tensor, sensors=campaign.sensors).set_params(verbose=False, n_jobs=None)
    if model.misfit_ is not None and model.misfit_.regions.size:
        message = _misfit_in_words(model.misfit_, campaign, not is_keyword(model.rank))
        warnings.warn(message, MisfitWarning, stacklevel=2)
    number_fit(model, slots_with_readings(campaign.tensor))
    return describe_fit(model, campaign)


def _misfit_in_words(misfit: Misfit, campaign: Campaign, rank_given: bool) -> str:
    """Name the band and period in the campaign's own units, and the remedies as options."""
    bins, slots = misfit.worst
    band, period = span("bin", *bins), span("slot", *slots)
    if np.isfinite(megahertz := campaign.frequencies[bins] / 1e6).all():
        band = " to ".join(f"{each:.9g}" for each in np.unique(megahertz)) + " MHz"
    if not np.isnat(times := campaign.times[slots]).any():
        period = " to ".join(map(str, np.unique(times.astype("M8[s]")))) + " UTC" * campaign.utc
    remedy = "Raise --rank or leave it out, or map" if rank_given else "Map"
    return misfit.sentence(
        band,
        period,
        f"{remedy} that stretch alone with --band and --period, or try --online if a source "
        "moves. The report marks what is left.",
    )


def start_stream(options: Namespace) -> OnlineCartographer:
    """Return the model that follows sources."""
    return OnlineCartographer(**_parameters(options))


def follow_slot(
    model: OnlineCartographer, campaign: Campaign, slot: Array, n_known: int
) -> list[Source]:
    """Take one slot, ``(N, F)``, and return the sources on in it; `n_known` were heard before."""
    model.partial_fit(slot, sensors=campaign.sensors)
    number_newcomers(model, n_known)
    return sorted(describe_newest(model, campaign, slot), key=lambda source: source.id)


def follow(campaign: Campaign, options: Namespace) -> Result:
    """Follow sources that move, noting each one in every slot in which it is on."""
    tensor = check_tensor(campaign.tensor)
    model, read = start_stream(options), slots_with_readings(tensor)
    heard: dict[int, Track] = defaultdict(dict)
    cuts, windows = [], np.zeros(len(read), dtype=np.intp)
    # Empty slots are skipped, or a long gap would flush the window and the last map with it.
    slots = np.flatnonzero(read).tolist()
    for slot in tqdm(slots, "Following", unit=" slots", disable=not options.progress):
        for source in follow_slot(model, campaign, tensor[:, :, slot], len(heard)):
            heard[source.id][slot] = source
        windows[slot:] = model.window_
        if model.changed_:
            cuts.append(slot)
    tracks = [heard[number] for number in sorted(heard)]
    lasts = [replace(track[max(track)], duty_cycle=len(track) / len(slots)) for track in tracks]
    sources = [heard_during(last, campaign.times[list(heard[last.id])]) for last in lasts]
    stream = Stream(tracks, windows, np.array(cuts, np.intp))
    return stream_result(model, with_lasting_sites(sources), stream, read, tensor.shape[1])


def stream_result(
    model: OnlineCartographer, sources: list[Source], stream: Stream, read: Mask, n_bins: int
) -> Result:
    """Return the result for sources as last heard; `read` marks the slots with readings."""
    spectra = np.reshape([source.spectrum for source in sources], (-1, n_bins)).T
    on = np.tile(np.where(read, 0.0, np.nan)[:, None], len(sources))
    for column, track in enumerate(stream.tracks):
        on[list(track), column] = 1.0
    return Result(model, sources, spectra, on, stream)


def _parameters(options: Namespace) -> dict[str, Any]:
    names = ("rank", "eta", "noise_floor", "max_iter", "max_window")
    given = {name: getattr(options, name) for name in names}
    return {name: value for name, value in given.items() if value is not None}
