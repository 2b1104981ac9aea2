"""Locate transmitters one by one, where the readings say which was heard."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import pearsonr
from sklearn.base import clone
from tqdm.auto import tqdm

from sktensorcart._spelling import either, setting
from sktensorcart._words import counted
from sktensorcart.campaigns.fitting import fit_at_once
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.export.result import Findings, Result
from sktensorcart.export.sources import Source, distances, heard_during, levels_at_places
from sktensorcart.io import Campaign
from sktensorcart.io.messages import listed
from sktensorcart.solvers.separation.blocks import slots_with_readings
from sktensorcart.units import from_db, to_db

_FEWEST_PLACES = 3
# A source placed to suit the levels correlates with them a little even if they are noise.
_WEAKEST_CORRELATION, _CHANCE = 0.2, 0.01
_FEWEST_TO_TEST = 6  # places; fewer are too few to beat chance


def as_one_source(estimator: Any, estimate_floor: bool) -> Any:
    """Return the estimator for a label, or for one frequency of a route."""
    if not (is_keyword(estimator.rank) or estimator.rank == 1):
        raise ValueError(
            f"Each label is one source, so {setting('rank', estimator.rank)} does not apply. "
            f"Leave it out, or ignore the labels with {_without_labels()}."
        )
    return for_packets(estimator, estimate_floor).set_params(rank=1)


def for_packets(estimator: Any, estimate_floor: bool) -> Any:
    """Return a copy that expects no floor by default, as only what was heard is logged."""
    if estimate_floor or not is_keyword(estimator.noise_floor):
        return clone(estimator)
    return clone(estimator).set_params(noise_floor=0.0)


def _without_labels() -> str:
    return setting("columns", {"label": ""})


def check_one_to_follow(campaign: Campaign) -> None:
    """Refuse to follow several labels in one stream."""
    if campaign.labels and len(campaign.labels) > 1:
        raise ValueError(
            f"{either('An OnlineCartographer', '--online')} follows one label at a time, and there "
            f"are {listed(campaign.labels)}. Give {setting('label', campaign.labels[0])}, or "
            "another."
        )


def locate_labels(campaign: Campaign, estimator: StructuredCPCartographer) -> Findings:
    """Find the source of each label of fixed sensors, the most heard first."""
    counts = np.sum([(~np.isnan(readings)).sum(axis=1) for readings in campaign.tensor], axis=0)
    names = campaign.labels or []
    parts = {names[f]: _mean_levels(campaign, f) for f in np.argsort(-counts, kind="stable")}
    rare = [n for n, part in parts.items() if len(np.unique(part.sensors, axis=0)) < _FEWEST_PLACES]
    need = f"locating takes sensors at {_FEWEST_PLACES} places"
    if len(rare) == len(parts):
        raise ValueError(
            f"Too few sensors heard each of {listed(rare)}: {need}. If these name no "
            f"transmitters, give {_without_labels()}."
        )
    if rare:
        warnings.warn(
            f"Left out {len(rare):,} of {len(parts):,} labels, as {need}: {listed(rare)}.",
            stacklevel=2,
        )
    for name in rare:
        del parts[name]
    result, campaigns = fit_each(list(parts.values()), estimator)
    n_read = slots_with_readings(campaign.tensor).sum()
    sources = []
    for source in result.sources:
        on = slots_with_readings(campaign.tensor[:, [names.index(source.label or "")]])
        timed = heard_during(source, campaign.times[on])
        sources.append(replace(timed, duty_cycle=on.sum() / n_read))
    return Findings(replace(result, sources=sources), campaign, campaigns)


def _mean_levels(campaign: Campaign, f: int) -> Campaign:
    """Return one label at the sensors that heard it, in one slot: they need share no packet."""
    power = campaign.tensor[:, f]
    heard = np.flatnonzero((power > 0).any(axis=1))
    # In linear power, one lucky fade would outweigh all the other readings.
    levels = np.nanmean(to_db(np.where(power > 0, power, np.nan)[heard]), axis=1)
    return replace(
        campaign,
        tensor=from_db(levels)[:, None, None],
        sensors=campaign.sensors[heard],
        names=[campaign.names[n] for n in heard],
        frequencies=campaign.frequencies[[f]],
        times=campaign.times[:1],
        labels=(campaign.labels or [])[f : f + 1],
    )


def fit_each(
    campaigns: list[Campaign], estimator: StructuredCPCartographer
) -> tuple[Result, list[Campaign]]:
    """Return all the sources with the first fit's model, and the campaigns that were fitted."""
    campaigns = _above_floor(campaigns, estimator.noise_floor)
    each = clone(estimator).set_params(verbose=estimator.verbose and len(campaigns) == 1)
    quiet = not estimator.verbose or len(campaigns) == 1
    # Only the first model is kept, as hundreds of them would fill the memory.
    first, doubtful = None, []
    sources: list[Source] = []
    for campaign in tqdm(campaigns, "Locating", unit=" sources", disable=quiet):
        result = fit_at_once(campaign, each)
        first = first or result
        for source in result.sources:
            number = len(sources)
            site = source.site if len(campaigns) == 1 else number
            sources.append(replace(source, id=number, site=site))
            if len(result.sources) == 1 and not _follows_distance(source, campaign):
                doubtful.append(source.label or f"source {number}")
    if doubtful:
        warnings.warn(
            f"The levels of {listed(doubtful)} hardly fall with distance from the place found, "
            "which may be far off. Measure closer, and check that each is one transmitter, at "
            "rest.",
            stacklevel=2,
        )
    assert first is not None
    return replace(first, sources=sources), campaigns


def _above_floor(campaigns: list[Campaign], floor: Any) -> list[Campaign]:
    """Leave out what never passes a given floor, as a source forced on it has no place."""
    if is_keyword(floor) or np.ndim(floor) or not floor:
        return campaigns
    kept = [campaign for campaign in campaigns if np.nanmax(campaign.tensor) > floor]
    if not kept:
        raise ValueError(f"No level is above {setting('noise_floor')}. Lower it, or leave it out.")
    if lost := len(campaigns) - len(kept):
        warnings.warn(
            f"Left out {counted(lost, 'source')} with no level above {setting('noise_floor')}.",
            stacklevel=2,
        )
    return kept


def _follows_distance(source: Source, campaign: Campaign) -> bool:
    if len(campaign.sensors) < _FEWEST_TO_TEST:
        return True
    levels, reach = levels_at_places(campaign), np.log(distances(source, campaign))
    if min(np.ptp(levels), np.ptp(reach)) < 1e-6:
        return False
    correlation, chance = pearsonr(reach, levels, alternative="less")
    return bool(correlation < -_WEAKEST_CORRELATION and chance < _CHANCE)
