"""Fit a campaign at once, or follow it slot by slot."""

import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
from sklearn.base import clone
from tqdm.auto import tqdm

from sktensorcart._spelling import either, setting
from sktensorcart._typing import Array, Mask
from sktensorcart.campaigns.known import pin_known
from sktensorcart.campaigns.numbering import number_fit, number_newcomers
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.inputs import check_tensor
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.export.occupancy import Occupancy
from sktensorcart.export.result import Result, Stream, Track, describe_fit
from sktensorcart.export.sources import (
    Source,
    describe_newest,
    heard_during,
    resting_floor,
    with_lasting_sites,
)
from sktensorcart.io import Campaign
from sktensorcart.io.known import Known
from sktensorcart.solvers.misfit import Misfit, span
from sktensorcart.solvers.separation.blocks import slots_with_readings


def fit_at_once(
    campaign: Campaign, estimator: StructuredCPCartographer, known: Known | None = None
) -> Result:
    """Find sources that stay in place, with a copy of `estimator`."""
    model = clone(estimator)
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        model.fit(campaign.tensor, sensors=campaign.sensors).set_params(verbose=False, n_jobs=None)
    if model.misfit_ is not None and model.misfit_.regions.size:
        message = _misfit_in_words(model.misfit_, campaign, not is_keyword(model.rank))
        warnings.warn(message, MisfitWarning, stacklevel=2)
    if known is not None:
        pin_known(model, campaign, known)
    on = number_fit(model, campaign.tensor)
    return describe_fit(model, campaign, on)


def _misfit_in_words(misfit: Misfit, campaign: Campaign, rank_given: bool) -> str:
    """Name the band and period in the campaign's own units."""
    bins, slots = misfit.worst
    band, period = span("bin", *bins), span("slot", *slots)
    if np.isfinite(megahertz := campaign.frequencies[bins] / 1e6).all():
        band = " to ".join(f"{each:.9g}" for each in np.unique(megahertz)) + " MHz"
    if not np.isnat(times := campaign.times[slots]).any():
        period = " to ".join(map(str, np.unique(times.astype("M8[s]")))) + " UTC" * campaign.utc
    remedy = f"Raise {setting('rank')} or leave it out, or map" if rank_given else "Map"
    return misfit.sentence(
        band,
        period,
        f"{remedy} that stretch alone with {setting('band')} and {setting('period')}, or try "
        f"{online()} if a source moves. The report marks what is left.",
    )


def online() -> str:
    """Name what asks for a stream."""
    return either("an OnlineCartographer", "--online")


def follow_slot(
    model: OnlineCartographer,
    campaign: Campaign,
    slot: Array,
    time: np.datetime64,
    n_known: int,
    occupancy: Occupancy,
) -> list[Source]:
    """Take and count a slot, ``(N, F)``. Return the sources on in it; `n_known` came before."""
    model.partial_fit(slot, sensors=campaign.sensors)
    occupancy.add(slot[:, :, None], np.array([time]), resting_floor(model))
    number_newcomers(model, n_known)
    return sorted(describe_newest(model, campaign, slot), key=lambda source: source.id)


def follow(campaign: Campaign, estimator: OnlineCartographer, occupancy: Occupancy) -> Result:
    """Follow sources that move, noting each one in every slot in which it is on."""
    tensor = check_tensor(campaign.tensor)
    model, read = clone(estimator).set_params(verbose=False), slots_with_readings(tensor)
    heard: dict[int, Track] = defaultdict(dict)
    cuts, windows = [], np.zeros(len(read), dtype=np.intp)
    # Empty slots are skipped, or a long gap would flush the window and the last map with it.
    slots = np.flatnonzero(read).tolist()
    for slot in tqdm(slots, "Following", unit=" slots", disable=not estimator.verbose):
        power, time = tensor[:, :, slot], campaign.times[slot]
        for source in follow_slot(model, campaign, power, time, len(heard), occupancy):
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
    return Result(model, sources, spectra, on, on > 0, stream)
