"""Locate the transmitters that one moving receiver heard."""

import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np
from scipy.stats import pearsonr
from tqdm.auto import tqdm

from sktensorcart._typing import Array
from sktensorcart.cli.console import counted, say
from sktensorcart.cli.fitting import Result, fit_at_once
from sktensorcart.cli.sources import Source
from sktensorcart.io import Campaign
from sktensorcart.io.messages import listed
from sktensorcart.io.routes.reader import load_route
from sktensorcart.io.routes.route import Bin, Route
from sktensorcart.units import to_db

_READ_OPTIONS = ("missing", "label", "band", "period", "timezone", "unit", "dayfirst", "encoding")
_NOT_FOR_ROUTES = ("online", "slot", "bin_width")
_FEWEST_SWEPT = 8  # bins; fewer are more likely a list of known channels
# A source placed to suit the levels correlates with them a little even if they are noise.
_WEAKEST_CORRELATION, _CHANCE = 0.2, 0.01


def read(options: Namespace) -> Route:
    """Read the route, and say what it holds."""
    for name in _NOT_FOR_ROUTES:
        if getattr(options, name):
            raise ValueError(
                f"{options.sensors} is one receiver's route, and --{name.replace('_', '-')} is for "
                "fixed sensors. Leave it out."
            )
    chosen = {name: getattr(options, name) for name in _READ_OPTIONS}
    route = load_route(options.sensors, columns=dict(options.column or ()), **chosen)
    held = counted(sum(len(each.rows) for each in route.bins), "reading")
    if route.bins[0].label is not None:
        held += f" of {counted(len(route.bins), 'label')}"
    elif len(route.bins) > 1:
        held += f" at {len(route.bins):,} frequencies"
    width, height = np.ptp(route.positions[:, :2], axis=0)
    say(f"Read a route: {held}, over {width:,.0f} by {height:,.0f} m.")
    return route


def locate(route: Route, options: Namespace) -> tuple[Result, list[Campaign]]:
    """Return the sources, and the campaign of each fit. The result's model is the first fit's.

    Each label or frequency is fitted from its own places, the most heard first, unless a sweep
    or ``--rank`` asks for the sources of all frequencies together.
    """
    labelled = route.bins[0].label is not None
    if labelled and options.rank not in (None, "auto", 1):
        raise ValueError(
            f"Each label in {options.sensors} is one source, so --rank {options.rank} does not "
            "apply. Leave it out, or ignore the labels with --column label=."
        )
    groups: list[list[Bin]] = [route.bins]
    settings = vars(options).copy()
    if options.rank is None and not labelled and _is_sweep(route):
        settings["rank"] = "auto"
    elif labelled or options.rank is None:
        groups = [[each] for each in sorted(route.bins, key=lambda each: -len(each.rows))]
        settings["rank"] = 1
    if options.noise_floor is None and settings["rank"] != "auto":
        settings["noise_floor"] = 0.0  # a route logs only what it heard
    campaigns = _above_floor([route.campaign(group) for group in groups], options.noise_floor)
    settings["progress"] = options.progress and len(campaigns) == 1
    quiet = not options.progress or len(campaigns) == 1
    # Only the first model is kept, as hundreds of them would fill the memory.
    first, doubtful = None, []
    sources: list[Source] = []
    for campaign in tqdm(campaigns, "Locating", unit=" sources", disable=quiet):
        result = fit_at_once(campaign, Namespace(**settings))
        first = first or result
        for source in result.sources:
            label, number = campaign.labels[0] if campaign.labels else None, len(sources)
            site = source.site if len(campaigns) == 1 else number
            sources.append(replace(source, id=number, site=site, label=label))
            if len(result.sources) == 1 and not _follows_distance(source, campaign):
                doubtful.append(label or f"source {number}")
    if doubtful:
        warnings.warn(
            f"The levels of {listed(doubtful)} hardly fall with distance from the place found, "
            "which may be far off. Pass closer, and check that each is one transmitter, at rest.",
            stacklevel=2,
        )
    assert first is not None
    return replace(first, sources=sources), campaigns


def levels_at_places(campaign: Campaign) -> Array:
    """Return the level at each place, summed over the bins as the map is, ``(N,)`` in dB."""
    return to_db(np.nansum(campaign.tensor, axis=(1, 2)))


def distances(source: Source, campaign: Campaign) -> Array:
    """Return the metres from a source to each place, ``(N,)``, kept above zero for their logs."""
    metres = np.linalg.norm(campaign.sensors - source.position, axis=1)
    return np.maximum(metres, np.median(metres) / 100)


def _above_floor(campaigns: list[Campaign], floor: float | str | None) -> list[Campaign]:
    """Leave out what never passes a given floor, as a source forced on it has no place."""
    if not isinstance(floor, float):
        return campaigns
    kept = [campaign for campaign in campaigns if np.nanmax(campaign.tensor) > floor]
    if not kept:
        raise ValueError("No level is above --noise-floor. Lower it, or leave it out.")
    if lost := len(campaigns) - len(kept):
        warnings.warn(
            f"Left out {counted(lost, 'source')} with no level above --noise-floor.", stacklevel=2
        )
    return kept


def _is_sweep(route: Route) -> bool:
    """Tell whether most places have a whole spectrum, in which a bin need not be a transmitter."""
    steps = np.diff([each.frequency for each in route.bins])
    if len(route.bins) < _FEWEST_SWEPT or np.median(steps) > 1.1 * steps.min():
        return False
    return len(route.levels) > len(route.bins) * len(np.unique(route.positions, axis=0)) / 2


def _follows_distance(source: Source, campaign: Campaign) -> bool:
    levels, reach = levels_at_places(campaign), np.log(distances(source, campaign))
    if min(np.ptp(levels), np.ptp(reach)) < 1e-6:
        return False
    correlation, chance = pearsonr(reach, levels, alternative="less")
    return bool(correlation < -_WEAKEST_CORRELATION and chance < _CHANCE)
