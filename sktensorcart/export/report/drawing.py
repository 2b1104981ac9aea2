"""Reduce a report's contents to the numbers that its script draws."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart._words import printable
from sktensorcart.export.report import paths
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.lists import cell_sums, listed, listed_axis
from sktensorcart.export.report.power import power_layers
from sktensorcart.export.report.sites import COLOURS, ReportSite, site_noun
from sktensorcart.export.report.tiles import street_tiles
from sktensorcart.export.report.words import peak_in_words, places_in_words
from sktensorcart.export.sources import ON, Source
from sktensorcart.plotting.ellipses import error_ellipse
from sktensorcart.plotting.raster import surrounding
from sktensorcart.units import to_db

_FAINTEST_DB = -30  # from a spectrum's peak; less is kept only if it stands above the noise


def describe(
    contents: Contents, sites: list[ReportSite], bad: Mask, street_map: bool
) -> dict[str, Any]:
    """Return all that the script needs, as plain lists. `bad` flags sensors."""
    bins, slots, extent = contents.bins, contents.slots, _extent(contents)
    covered = ~np.isnan(contents.model_activity).any(axis=1)
    projection, waterfall = contents.projection, to_db(contents.waterfall)
    low, quiet, high = _levels(waterfall)
    (grid, layers), tracks = power_layers(contents, extent), paths.fixes(contents)
    sources = [_source(contents, r, quiet) | {"layer": layer} for r, layer in enumerate(layers)]
    for source, track in zip(sources, tracks, strict=False):
        source["track"] = paths.listed_track(contents, track)
    return {
        "colours": COLOURS,
        "bins": listed_axis(bins),
        "slots": listed_axis(slots),
        "waterfall": listed(waterfall.T, 1),
        "unexplained": [
            [
                (axis.cells[ends] + [0, 1]).tolist()
                for axis, ends in ((bins, at[:2]), (slots, at[2:]))
            ]
            for at in contents.unexplained
        ],
        "levelRange": [min(low, high - 3), high],
        "quiet": quiet,
        "covered": cell_sums(slots, covered.astype(float)),
        "isWindow": contents.is_window,
        "grid": grid,
        "axisTitles": ["East (m)", "North (m)"] if projection else ["x (m)", "y (m)"],
        "tiles": street_tiles(projection, extent) if street_map and projection else [],
        "sensors": None if contents.is_route else _sensors(contents, bad),
        "route": paths.route_dots(contents),
        "noun": site_noun(contents),
        "sites": list(map(asdict, sites)),
        "sources": sources,
        "nLeftOut": contents.n_found - len(sources),
        "trackRegions": list(map(paths.regions, tracks)),
    }


def _extent(contents: Contents) -> Array:
    """Return a box around the places and sources, and the regions that do not dwarf them."""
    tracked = (at for track in contents.tracks for at in track.values())
    points = np.vstack([contents.places, *(at.position for at in (*contents.sources, *tracked))])
    room = np.ptp(points, axis=0).max() / 4
    corners = (_corners(source) for source in contents.sources if source.error_radius < room)
    return surrounding(np.vstack([points[:, :2], *corners]))


def _corners(source: Source) -> Array:
    """Return two corners of the box around the 90% region."""
    long, short, angle = error_ellipse(source.covariance)
    along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    return source.position[:2] + np.outer([-1, 1], np.hypot(long * along, short * along[::-1]))


def _source(contents: Contents, r: int, quiet: float) -> dict[str, Any]:
    source, slots = contents.sources[r], contents.slots
    spectrum = contents.bins.pool(contents.spectra[:, r])
    used = np.flatnonzero(spectrum > ON).tolist() or [0]
    levels = source.received_db + to_db(spectrum)
    levels[levels < min(source.received_db + _FAINTEST_DB, quiet)] = np.nan
    return {
        "id": source.id,
        "peak": peak_in_words(source),
        "megahertz": listed(np.array(source.band[:2]) / 1e6, 6),
        "position": source.position[:2].tolist(),
        "where": places_in_words(contents, source.position[None])[0],
        "region": paths.region(source),
        "uses": (spectrum > ON).astype(int).tolist(),
        "band": [used[0], used[-1] + 1],
        "spectrum": listed(levels, 1),
        "on": np.bincount(slots.cells[contents.on[r]], minlength=slots.n_cells).clip(0, 1).tolist(),
        "route": paths.route_dots(contents, r),
    }


def _sensors(contents: Contents, bad: Mask) -> dict[str, Any]:
    x, y = contents.places.T[:2].tolist()
    return {"x": x, "y": y, "names": list(map(printable, contents.names)), "bad": bad.tolist()}


def _levels(waterfall: Array) -> list[float]:
    """Return the foot of the colour scale, a level that is taken for noise, and the highest."""
    finite = waterfall[np.isfinite(waterfall)]
    return np.quantile(finite if finite.size else [0.0], [0.02, 0.1, 1]).tolist()
