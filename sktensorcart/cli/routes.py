"""Locate the transmitters that one moving receiver heard."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from sktensorcart.cli.console import columns_taken, counted, say
from sktensorcart.cli.labels import as_one_source, fit_each
from sktensorcart.export.result import Result
from sktensorcart.export.sources import heard_during
from sktensorcart.io import Campaign
from sktensorcart.io.routes.reader import load_route
from sktensorcart.io.routes.route import Bin, Route
from sktensorcart.units import from_db

_READ_OPTIONS = ("missing", "label", "band", "period", "timezone", "unit", "dayfirst", "encoding")
_NOT_FOR_ROUTES = ("online", "slot", "bin_width")
_FEWEST_SWEPT = 8  # bins; fewer are more likely a list of known channels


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
    for line in columns_taken(route.columns):
        say(line)
    say(f"Read a route: {held}, over {width:,.0f} by {height:,.0f} m.")
    return route


def locate(route: Route, options: Namespace) -> tuple[Result, list[Campaign]]:
    """Return the sources, and the campaign of each fit. The result's model is the first fit's.

    Each label or frequency is fitted from its own places, the most heard first, unless a sweep
    or ``--rank`` asks for the sources of all frequencies together.
    """
    labelled = route.bins[0].label is not None
    if labelled:
        options = as_one_source(options, options.sensors)
    groups: list[list[Bin]] = [route.bins]
    settings = vars(options).copy()
    if options.rank is None and not labelled and _is_sweep(route):
        settings["rank"] = "auto"
    elif labelled or options.rank is None:
        groups = [[each] for each in sorted(route.bins, key=lambda each: -len(each.rows))]
        settings["rank"] = 1
    if options.noise_floor is None and settings["rank"] != "auto":
        settings["noise_floor"] = 0.0  # a route logs only what it heard
    result, campaigns = fit_each([route.campaign(each) for each in groups], Namespace(**settings))
    return _with_times(result, route, campaigns), campaigns


def _with_times(result: Result, route: Route, campaigns: list[Campaign]) -> Result:
    """Time each source by the readings of its strongest bin that stand 3 dB above the floor."""
    bins = {(each.label, str(each.frequency)): each for each in route.bins}
    floor = np.median(result.model.noise_floor_) if len(campaigns) == 1 else 0.0
    sources = []
    for n, source in enumerate(result.sources):
        campaign = campaigns[n if len(campaigns) > 1 else 0]
        # As text, an unknown frequency equals itself.
        rows = bins[source.label, str(campaign.frequencies[source.spectrum.argmax()])].rows
        heard = rows[from_db(route.levels[rows]) > 2 * floor]
        sources.append(heard_during(source, route.times[heard]))
    return replace(result, sources=sources)


def _is_sweep(route: Route) -> bool:
    """Tell whether most places have a whole spectrum, in which a bin need not be a transmitter."""
    steps = np.diff([each.frequency for each in route.bins])
    if len(route.bins) < _FEWEST_SWEPT or np.median(steps) > 1.1 * steps.min():
        return False
    return len(route.levels) > len(route.bins) * len(np.unique(route.positions, axis=0)) / 2
