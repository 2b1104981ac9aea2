"""map.png and factors.png. They are drawn without pyplot, so they need no screen."""

import warnings
from collections.abc import Sequence
from colorsys import hsv_to_rgb
from pathlib import Path
from typing import Any

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart._extras import require
from sktensorcart._typing import Array
from sktensorcart._words import counted, shortened_apart
from sktensorcart.export.layers import layers_of
from sktensorcart.export.result import Result
from sktensorcart.export.sources import Source
from sktensorcart.export.titles import campaign_title
from sktensorcart.io import Campaign
from sktensorcart.plotting import ActivityDisplay, MapDisplay, SpectraDisplay, WindowDisplay
from sktensorcart.plotting.maps import halo
from sktensorcart.plotting.raster import surrounding

_DPI = 150
_USUAL_COLOURS, _GOLDEN = 10, 0.618034
# Inches. Lanes are roomy until they fill a page, then shrink to a line of text, and then further.
_ROOMY_LANE, _TIGHT_LANE, _PAGE, _TALLEST = 0.45, 0.14, 7.0, 30.0


def draw_map(result: Result, campaign: Campaign, names: bool, truth: Array | None) -> Any:
    """Return the figure of the map; a stream's is of its last window, under all the tracks."""
    figure = new_figure(7.5, 7.0, "compressed", campaign_title(campaign))
    ax, model = figure.subplots(), result.model
    paths = track_paths(result)
    shown = [campaign.sensors, model.locations_, *paths, *([] if truth is None else [truth])]
    display = MapDisplay.from_estimator(
        model,
        true_locations=truth,
        sensor_names=list(campaign.names) if names else None,
        extent=surrounding(np.vstack([points[:, :2] for points in shown])),
        ax=new_figure(1, 1, "none").subplots(),
    )
    # A stream's table also has the sources that have left its window.
    vars(display).update(markers_of(result.sources))
    display.plot(ax)
    if result.stream:
        draw_paths(ax, paths, display.colours)
        window = counted(result.model.window_, "slot")
        ax.set_title(f"Tracks, over the map of the last {window}\n{ax.get_title()}".strip())
    if campaign.projection is not None:
        mark_degrees(ax, campaign.projection)
    display.spread_labels()
    return figure


def draw_factors(result: Result, campaign: Campaign, title: str | None = None) -> Any:
    """Return the figure of spectra and activity, with a stream's window below."""
    count, stream = len(result.sources), result.stream
    lanes = min(max(_ROOMY_LANE * count, 1.5), max(_TIGHT_LANE * count, _PAGE), _TALLEST)
    title = title or campaign_title(campaign)
    figure = new_figure(11, lanes + (3.5 if stream else 1.5), "constrained", title)
    layout, heights = ("sa;.w", [lanes, 1.4]) if stream else ("sa", [lanes])
    axes = figure.subplot_mosaic(layout, width_ratios=[2, 3], height_ratios=heights)
    ids = [source.id for source in result.sources]
    SpectraDisplay(result.spectra, frequencies=campaign.frequencies, labels=ids).plot(axes["s"])
    ActivityDisplay(result.activity, times=campaign.times, labels=ids).plot(axes["a"])
    axes["s"].set_title("Spectrum, from zero to its peak")
    axes["a"].set_title("On or off" if stream else "Activity, from zero to its peak")
    if stream:
        WindowDisplay(stream.windows, stream.cuts, times=campaign.times).plot(axes["w"])
        axes["w"].set_xlim(axes["a"].get_xlim())
    if campaign.utc and not np.isnat(campaign.times).all():
        for name in set(axes) - {"s"}:
            axes[name].set_xlabel("Time (UTC)")
    return figure


def new_figure(width: float, height: float, layout: str, title: str = "") -> Any:
    """Return an empty figure of this size in inches."""
    figure = require("matplotlib.figure", "plot").Figure((width, height), _DPI, layout=layout)
    figure.suptitle(title, weight="bold")
    return figure


def save_figure(figure: Any, path: Path) -> None:
    """Save a figure, with one warning for all the characters that its fonts lack."""
    if all(map(_has_glyphs, figure.findobj(require("matplotlib.text", "plot").Text))):
        with errors_named(path):
            figure.savefig(path)
        return
    # Matplotlib warns once for each character.
    with errors_named(path), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(path)
    warnings.warn(
        f"The font lacks some characters of the names; {path.name} shows boxes.", stacklevel=2
    )


def _has_glyphs(text: Any) -> bool:
    if text.get_text().isascii():
        return True
    manager = require("matplotlib.font_manager", "plot")
    wanted = (manager.FontProperties(family=[name]) for name in text.get_fontfamily())
    fonts = [manager.get_font(manager.findfont(each)) for each in wanted]
    characters = set(text.get_text()) - {"\n"}
    return all(any(font.get_char_index(ord(each)) for font in fonts) for each in characters)


def track_paths(result: Result) -> list[Array]:
    """Return the places along each source's track, ``(T, 2)``; none for a batch fit."""
    tracks = result.stream.tracks if result.stream else []
    return [np.reshape([at.position[:2] for at in each.values()], (-1, 2)) for each in tracks]


def draw_paths(ax: Any, paths: list[Array], colours: Sequence[Any] | None) -> None:
    """Draw each track in the colour of its marker or else of its source's lane."""
    for lane, path in enumerate(paths):
        colour = colours[lane] if colours else f"C{lane}"
        ax.plot(*path.T, ".-", color=colour, lw=1.0, ms=4, path_effects=halo(2.0), zorder=3.5)


def markers_of(sources: list[Source]) -> dict[str, Any]:
    """Return a `MapDisplay`'s arguments for `sources`. Labels and masts get names and colours.

    A stream's sources each keep the position at which they were last heard. Their site's marker
    is at the first one's.
    """
    layers = layers_of(sources)
    markers: dict[str, Any] = {
        "locations": np.array([source.position for source in sources]),
        "covariances": np.array([source.covariance for source in sources]),
        "site_labels": np.array([source.site for source in sources], dtype=np.intp),
        "labels": [source.id for source in sources],
        "colours": None,
    }
    if len(layers) < len(sources) or any(source.label for source in sources):
        short = shortened_apart(layer.name for layer in layers)
        names = {layer.site: short[layer.name] for layer in layers}
        markers["labels"] = [names[source.site] for source in sources]
        if len(layers) > 1:
            colours = {layer.site: _colour(n) for n, layer in enumerate(layers)}
            markers["colours"] = [colours[source.site] for source in sources]
    return markers


def _colour(n: int) -> Any:
    """Return one of Matplotlib's usual colours, and after those, hues that never repeat."""
    return f"C{n}" if n < _USUAL_COLOURS else hsv_to_rgb(n * _GOLDEN % 1, 0.85, 0.95 - n % 2 / 4)


def mark_degrees(ax: Any, projection: Any) -> None:
    """Mark longitude along the top edge and latitude along the right one."""
    ax.set(xlabel="East (m)", ylabel="North (m)")
    x, y = (np.linspace(low, high, 65) for low, high in (ax.get_xlim(), ax.get_ylim()))
    longitudes = projection.to_latlon(np.column_stack([x, np.full_like(x, y[-1])]))[1]
    latitudes = projection.to_latlon(np.column_stack([np.full_like(y, x[-1]), y]))[0]
    edges = (
        (ax.secondary_xaxis("top").xaxis, x, np.unwrap(longitudes, period=360), "Longitude"),
        (ax.secondary_yaxis("right").yaxis, y, latitudes, "Latitude"),
    )
    locator = require("matplotlib.ticker", "plot").MaxNLocator(5, steps=[1, 2, 5, 10])
    for axis, metres, degrees, name in edges:
        ticks = locator.tick_values(degrees[0], degrees[-1])
        # Around a pole, degrees do not rise along an edge.
        ticks = ticks[(ticks > degrees[0]) & (ticks < degrees[-1]) & (np.diff(degrees) > 0).all()]
        labels = [f"{round((tick + 180) % 360 - 180, 8):.10g}°" for tick in ticks]
        axis.set_ticks(np.interp(ticks, degrees, metres), labels, fontsize="small")
        axis.set_label_text(name, fontsize="small")
