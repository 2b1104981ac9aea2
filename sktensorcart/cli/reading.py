"""Read the files that the options name, and say what they hold."""

import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from sktensorcart._words import counted
from sktensorcart.cli.console import columns_taken, say
from sktensorcart.export import tables
from sktensorcart.export.titles import band_in_words
from sktensorcart.io import Campaign, ReadError, read_campaign, read_sweep
from sktensorcart.io.options import check_encoding
from sktensorcart.io.routes.reader import load_route
from sktensorcart.io.routes.roles import is_route
from sktensorcart.io.routes.route import Route
from sktensorcart.io.routes.several import route_files

_FOR_ALL = ("label", "band", "period", "timezone", "unit", "missing", "dayfirst", "encoding")
_NOT_FOR_ROUTES = ("online", "slot", "bin_width")
_IF_A_ROUTE = (
    "If this is one moving receiver's route, name its columns: --column level=HEADING, and "
    "likewise latitude and longitude, or x and y."
)


def read(options: Namespace) -> Campaign | Route:
    """Read a network or a route, whichever the first file turns out to be."""
    check_encoding(options.encoding)
    columns = dict(options.column or ())
    if options.readings is not None:
        return read_network(options.sensors, options)
    files = route_files(options.files)
    if any(is_route(file, columns, options.encoding) for file in files):
        return _read_route(options)
    if len(files) > 1:
        raise ValueError(
            f"Only a route may be several files, but {files[0].place} and the others have no "
            "positions with levels. For fixed receivers, give one table of the sensors and their "
            "logs: see 'sktensorcart map --help'."
        )
    try:
        return read_network(options.sensors, options)
    except ReadError as error:
        if error.kind in ("columns", "format") and error.path == options.sensors:
            error.args = (f"{error} {_IF_A_ROUTE}",)
        raise


def _shared(options: Namespace) -> dict:
    return {name: getattr(options, name) for name in _FOR_ALL} | {
        "columns": dict(options.column or ())
    }


def _read_route(options: Namespace) -> Route:
    for name in _NOT_FOR_ROUTES:
        if getattr(options, name):
            raise ValueError(
                f"{options.sensors} is one receiver's route, and --{name.replace('_', '-')} is for "
                "fixed sensors. Leave it out."
            )
    route = load_route(options.files, keep_fixes=options.keep_fixes, **_shared(options))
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


def read_network(sensors: Path, options: Namespace) -> Campaign:
    """Read a table of sensors, with their logs or readings."""
    try:
        campaign = read_campaign(
            sensors,
            options.readings,
            bin_width=options.bin_width,
            slot=options.slot,
            verbose=options.progress,
            **_shared(options),
        )
    except ReadError as error:
        # A sound table of sensors may have a rising column beside numbers too.
        is_no_table = error.path == sensors and error.kind in ("format", "encoding", "damage")
        if not (is_no_table and _is_sweep_log(sensors)):
            raise
        raise ValueError(
            f"{sensors} is one receiver's log, and one sensor cannot locate anything. Give a "
            "table of three or more sensors and their logs: see 'sktensorcart map --help'."
        ) from error
    _print_campaign(campaign)
    return campaign


def _is_sweep_log(path: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            read_sweep(path)
    except (ValueError, OSError):
        return False
    return True


def _print_campaign(campaign: Campaign) -> None:
    n_sensors, n_bins, n_slots = campaign.shape
    bins = counted(n_bins, "bin")
    if campaign.labels:
        bins = counted(n_bins, "label")
    elif band := band_in_words(campaign.frequencies):
        bins += f" ({band})"
    slots, stamps = counted(n_slots, "slot"), tables.time_stamps(campaign, campaign.times[[0, -1]])
    if stamps[0] is not None:
        slots += f" ({stamps[0]} to {stamps[-1]})"
    for line in columns_taken(campaign.columns):
        say(line)
    say(f"Read {counted(n_sensors, 'sensor')}, {bins}, {slots}.")
