"""Treat each label, or each frequency of a route, as one source."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import pearsonr
from sklearn.base import clone
from tqdm.auto import tqdm

from sktensorcart._spelling import setting
from sktensorcart._words import counted
from sktensorcart.campaigns.fitting import fit_at_once
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.estimators.source_map import SourceMap
from sktensorcart.exceptions import MapWarning
from sktensorcart.export.result import LazyMaps, Result
from sktensorcart.export.sources import Source, distances, levels_at_places
from sktensorcart.io import Campaign
from sktensorcart.io.messages import listed

# A source placed to suit the levels correlates with them a little even if they are noise.
_WEAKEST_CORRELATION, _CHANCE = 0.2, 0.01
_FEWEST_TO_TEST = 6  # places; fewer are too few to beat chance


def as_one_source(estimator: Any, estimate_floor: bool) -> Any:
    """Return the estimator for a label, or for one frequency of a route."""
    if not (is_keyword(estimator.rank) or estimator.rank == 1):
        raise ValueError(
            f"Each label is one source, so {setting('rank', estimator.rank)} does not apply. "
            f"Leave it out, or ignore the labels with {without_labels()}."
        )
    return for_packets(estimator, estimate_floor).set_params(rank=1)


def for_packets(estimator: Any, estimate_floor: bool) -> Any:
    """Return a copy that expects no floor by default, as only what was heard is logged."""
    if estimate_floor or not is_keyword(estimator.noise_floor):
        return clone(estimator)
    return clone(estimator).set_params(noise_floor=0.0)


def without_labels() -> str:
    """Name what makes a reader ignore the labels."""
    return setting("columns", {"label": ""})


def fit_each(
    campaigns: list[Campaign],
    estimator: StructuredCPCartographer,
) -> tuple[Result, list[Campaign]]:
    """Return all the sources with the first fit's model, and the campaigns that were fitted."""
    campaigns = above_floor(campaigns, estimator.noise_floor)
    each = clone(estimator).set_params(verbose=estimator.verbose and len(campaigns) == 1)
    quiet = not estimator.verbose or len(campaigns) == 1
    # Only the first model is kept, as hundreds of them would fill the memory.
    first, alone, maps = None, [], list[Any]()
    sources: list[Source] = []
    said: list[tuple[str, warnings.WarningMessage]] = []
    for campaign in tqdm(campaigns, "Locating", unit=" sources", disable=quiet):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = fit_at_once(campaign, each)
        label = (campaign.labels or [""])[0] or f"source {len(sources)}" * (len(campaigns) > 1)
        said += [(label, warning) for warning in caught]
        first = first or result
        if len(campaigns) > 1:
            maps.append(SourceMap.of(result.model))
        for source in result.sources:
            number = len(sources)
            site = source.site if len(campaigns) == 1 else number
            sources.append(replace(source, id=number, site=site))
            if len(result.sources) == 1:
                alone.append((sources[-1], campaign))
    _warn_by_name(said)
    warn_of_doubtful(alone)
    assert first is not None
    return replace(first, sources=sources, maps=LazyMaps(maps) if maps else None), campaigns


def _warn_by_name(said: list[tuple[str, warnings.WarningMessage]]) -> None:
    """Repeat the fits' warnings, each kind once, with the names of the sources that drew it."""
    kinds: dict[tuple[type[Warning], str], dict[str, str]] = defaultdict(dict)
    for name, each in said:
        text = str(each.message)
        # Those of maps differ only in their figures.
        kinds[each.category, "" if each.category is MapWarning else text][name] = text
    for (category, _), texts in kinds.items():
        name, *others = texts
        text = f"For {listed([name])}: {texts[name]}" if name else texts[name]
        if others:
            text += f" The same goes for {listed(others)}."
        warnings.warn(text, category, stacklevel=4)


def warn_of_doubtful(found: Iterable[tuple[Source, Campaign]]) -> None:
    """Name the sources whose own readings do not bear out their places."""
    doubtful = [s.label or f"source {s.id}" for s, own in found if not _follows_distance(s, own)]
    if doubtful:
        warnings.warn(
            f"The levels of {listed(doubtful)} hardly fall with distance from the place found, "
            "which may be far off. Measure closer, and check that each is one transmitter, at "
            "rest.",
            stacklevel=3,
        )


def above_floor(campaigns: list[Campaign], floor: Any) -> list[Campaign]:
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
