"""map.png and factors.png of sources that were fitted one by one: a route's, or labels."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart._words import shortened, shortened_apart
from sktensorcart.export.geotiff import RESOLUTION
from sktensorcart.export.layers import layer_power, layers_of
from sktensorcart.export.pictures import (
    draw_factors,
    draw_paths,
    mark_degrees,
    markers_of,
    new_figure,
    track_paths,
)
from sktensorcart.export.result import Result
from sktensorcart.export.sources import distances, levels_at_places
from sktensorcart.export.titles import campaign_title, route_title
from sktensorcart.io import Campaign
from sktensorcart.io.routes.places import MOST_PLACES, cells_along, first_visits, strongest
from sktensorcart.io.routes.route import Route
from sktensorcart.plotting import MapDisplay, RouteDisplay
from sktensorcart.plotting.common import LITERAL
from sktensorcart.plotting.ellipses import error_ellipse
from sktensorcart.plotting.raster import pixel_centres, slice_height, surrounding
from sktensorcart.units import to_db

_MOST_PANELS, _ACROSS = 12, 4
_MOST_REGIONS = 6  # that a route's map is widened to hold
_MOST_PIXELS, _COARSEST = 4e6, 48  # of all labels together, and along the longer side


def draw_route(result: Result, route: Route, campaigns: list[Campaign]) -> Any:
    """Return the figure of the route and its sources, over the map if one fit gave them all."""
    figure = new_figure(7.5, 7.0, "compressed", route_title(route))
    ax, sources = figure.subplots(), result.sources
    shown = [route.positions[:, :2], *(source.position[None, :2] for source in sources)]
    if len(sources) <= _MOST_REGIONS:
        shown += [_corners(source.position, source.covariance) for source in sources]
    extent = surrounding(np.vstack(shown))
    if len(campaigns) == 1:
        levels = levels_at_places(campaigns[0])
        aside = new_figure(1, 1, "none").subplots()
        display = RouteDisplay.from_estimator(result.model, levels=levels, extent=extent, ax=aside)
        vars(display).update(markers_of(sources))
        display.plot(ax)
    else:
        firsts, places = first_visits(route.positions)
        levels = strongest(places, route.levels)
        if len(firsts) > MOST_PLACES:
            middles, cells = cells_along(route.positions[firsts], np.zeros(len(firsts)))
            firsts, levels = firsts[middles], strongest(cells, levels)
        display = RouteDisplay(
            np.full((1, 1), np.nan),
            extent,
            sensors=route.positions[firsts],
            **markers_of(sources),
        ).plot(ax, levels=levels)
        ax.set_title("The strongest level at each place")
    if route.projection is not None:
        mark_degrees(ax, route.projection)
    display.spread_labels()
    return figure


def draw_labels(result: Result, campaign: Campaign, names: bool) -> Any:
    """Return the figure of fixed sensors and each label's source, over the sum of their maps."""
    figure = new_figure(7.5, 7.0, "compressed", campaign_title(campaign))
    ax, sources = figure.subplots(), result.sources
    locations = np.array([source.position for source in sources])
    paths = track_paths(result)
    extent = surrounding(np.vstack([campaign.sensors[:, :2], locations[:, :2], *paths]))
    resolution = int(np.clip(np.sqrt(_MOST_PIXELS / len(sources)), _COARSEST, RESOLUTION))
    height = slice_height(campaign.sensors, None)
    pixels = pixel_centres(extent, resolution, height)
    places = pixels.reshape(-1, pixels.shape[-1])
    power = np.zeros(len(places))
    for layer in layers_of(sources):
        power += layer_power(result, layer, places)
    display = MapDisplay(
        to_db(power).reshape(pixels.shape[:2]),
        extent,
        sensors=campaign.sensors,
        sensor_names=campaign.names if names else None,
        height=height,
        **markers_of(sources),
    ).plot(ax)
    draw_paths(ax, paths, display.colours)
    whose = (
        f"all {len(sources):,} labels"
        if len(sources) > 1
        else shortened(sources[0].label or "", 40)
    )
    title = f"{'Tracks, over the last power' if paths else 'The power'} of {whose}"
    ax.set_title(f"{title}\n{ax.get_title()}".strip(), **LITERAL)
    if campaign.projection is not None:
        mark_degrees(ax, campaign.projection)
    display.spread_labels()
    return figure


def draw_levels(result: Result, campaigns: list[Campaign], title: str) -> Any:
    """Return the figure of level against distance, since a source of one bin has no spectrum."""
    if campaigns[0].tensor.shape[1] > 1 or len(result.sources) != len(campaigns):
        return draw_factors(result, campaigns[0], title)
    count = min(len(campaigns), _MOST_PANELS)
    down, across = -(-count // _ACROSS), min(count, _ACROSS)
    if count < len(campaigns):
        order = "first" if result.stream else "most"
        title += f"\nThe {count} {order} heard of {len(campaigns):,} sources"
    figure = new_figure(max(3.0 * across, 7.5), max(2.6 * down, 4) + 0.3, "constrained", title)
    short = shortened_apart(source.label or "" for source in result.sources)
    for n, (source, campaign) in enumerate(zip(result.sources[:count], campaigns, strict=False)):
        ax = figure.add_subplot(down, across, n + 1, xscale="log")
        ax.plot(distances(source, campaign), levels_at_places(campaign), ".", ms=4, alpha=0.7)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(_minor_labels(*ax.get_xlim()))
        name = f": {short[source.label]}" if source.label else ""
        ax.set_title(f"Source {source.id}{name}", size="medium", **LITERAL)
    figure.supxlabel("Distance from the source (m)", size="medium")
    figure.supylabel("Level (dB)", size="medium")
    return figure


def _minor_labels(low: float, high: float) -> Any:
    """Label 2 and 5 too, where the powers of ten alone are too few to read the scale by."""
    return lambda x, _: f"{x:g}" if high < 100 * low and f"{x:e}"[0] in "25" else ""


def _corners(position: Array, covariance: Array) -> Array:
    """Return two corners of the box around a 90% ellipse."""
    long, short, angle = error_ellipse(covariance)
    along = np.abs([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    half = np.hypot(long * along, short * along[::-1])
    return position[:2] + np.array([-half, half])
