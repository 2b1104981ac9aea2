"""Reduce a report's contents to the numbers that its script draws."""

from html import escape
from typing import Any

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart._words import printable
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.export.report.axes import ReportAxis
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.tiles import street_tiles
from sktensorcart.export.sources import ON, Source
from sktensorcart.plotting.ellipses import error_ellipse
from sktensorcart.plotting.raster import pixel_centres, surrounding
from sktensorcart.units import to_db

COLOURS = ["#f0592b", "#2f8fe8", "#e64fb0", "#e8a200", "#12b5a5", "#9b6bf2", "#7cb518", "#b9773f"]
_RESOLUTION, _MAP_ENTRIES = 128, 800_000  # pixels along a side, and of all sources together
_MOST_DOTS, _DOTS_IN_ALL = 3000, 100_000  # places on a route
_FAINTEST = 1e-3  # of a spectrum's peak


def describe(contents: Contents, bad: Mask, street_map: bool) -> dict[str, Any]:
    """Return all that the script needs, as plain lists. `bad` flags sensors."""
    bins, slots, places = contents.bins, contents.slots, contents.places
    extent = _extent(contents)
    height = float(np.median(places[:, 2])) if places.shape[1] == 3 else None
    resolution = min(_RESOLUTION, int(np.sqrt(_MAP_ENTRIES / max(contents.model.rank_, 1))))
    pixels = pixel_centres(extent, resolution, height)
    gains = solution_of(contents.model).gain_map.at_points(pixels.reshape(-1, pixels.shape[-1]))[0]
    covered = ~np.isnan(contents.model_activity).any(axis=1)
    projection, waterfall = contents.projection, to_db(contents.waterfall)
    loudest = np.full(len(places), -np.inf)
    for heard, db in contents.levels:
        loudest[heard] = np.maximum(loudest[heard], db)
    # Each source's power is a product of place, band and time, so the script can sum any choice.
    layers = {
        column: {
            "gains": listed(to_db(gains[:, column]), 1),
            "bins": _sums(bins, contents.model_spectra[:, column]),
            "slots": _sums(slots, contents.model_activity[:, column]),
        }
        for column in contents.columns
        if column is not None
    }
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
        "levelRange": _level_range(waterfall),
        "covered": _sums(slots, covered.astype(float)),
        "extent": extent.tolist(),
        "x": pixels[0, :, 0].tolist(),
        "y": pixels[:, 0, 1].tolist(),
        "axisTitles": ["East (m)", "North (m)"] if projection else ["x (m)", "y (m)"],
        "tiles": street_tiles(projection, extent) if street_map and projection else [],
        "sensors": None if contents.is_route else _sensors(contents, bad),
        "route": _dots(places, loudest, _MOST_DOTS) if contents.is_route else None,
        "sources": [
            _source(contents, r) | {"layer": None if column is None else layers[column]}
            for r, column in enumerate(contents.columns)
        ],
    }


def source_name(source: Source) -> str:
    """Return, for example, "Source 3" or "Source 3: beacon"."""
    return f"Source {source.id}" + (f": {printable(source.label)}" if source.label else "")


def _extent(contents: Contents) -> Array:
    """Return a box around the places and sources, and the regions that do not dwarf them."""
    tracked = (at for track in contents.tracks for at in track.values())
    points = np.vstack([contents.places, *(at.position for at in (*contents.sources, *tracked))])
    room = np.ptp(points, axis=0).max() / 4
    edges = (_outline(source).T for source in contents.sources if source.error_radius < room)
    return surrounding(np.vstack([points[:, :2], *edges]))


def _source(contents: Contents, r: int) -> dict[str, Any]:
    source, slots = contents.sources[r], contents.slots
    spectrum = contents.bins.pool(contents.spectra[:, r])
    used = np.flatnonzero(spectrum > ON).tolist() or [0]
    described = {
        "id": source.id,
        "site": source.site,
        "name": _literal(source_name(source)),
        "position": source.position[:2].tolist(),
        "region": listed(_outline(source), 2),
        "uses": (spectrum > ON).astype(int).tolist(),
        "band": [used[0], used[-1] + 1],
        "spectrum": listed(source.received_db + to_db(spectrum * (spectrum > _FAINTEST)), 1),
        "on": np.bincount(slots.cells[contents.on[r]], minlength=slots.n_cells).clip(0, 1).tolist(),
    }
    if contents.tracks:
        last = {int(slots.cells[t]): at.position[:2] for t, at in contents.tracks[r].items()}
        described["track"] = [[cell, *place.round(2).tolist()] for cell, place in last.items()]
    if contents.is_route:
        most = min(_MOST_DOTS, _DOTS_IN_ALL // len(contents.sources))
        heard, db = contents.levels[r]
        described["route"] = _dots(contents.places[heard], db, most)
    return described


def _outline(source: Source) -> Array:
    """Return x and y along the edge of the 90% region, ``(2, 49)``."""
    long, short, angle = error_ellipse(source.covariance)
    turn = np.linspace(0, 2 * np.pi, 49)
    edge = (long * np.cos(turn) + 1j * short * np.sin(turn)) * np.exp(1j * np.radians(angle))
    return source.position[:2, None] + [edge.real, edge.imag]


def _sensors(contents: Contents, bad: Mask) -> dict[str, Any]:
    x, y = contents.places.T[:2].tolist()
    return {"x": x, "y": y, "names": list(map(_literal, contents.names)), "bad": bad.tolist()}


def _dots(places: Array, levels: Array, most: int) -> dict[str, Any]:
    """Thin a route's places, keeping the loudest, and put the loud ones on top."""
    kept = np.argsort(-levels, kind="stable")[:: -(-len(levels) // most) or 1][::-1]
    x, y = listed(places[kept, :2].T, 2)
    return {"x": x, "y": y, "levels": listed(levels[kept], 1)}


def listed_axis(axis: ReportAxis) -> dict[str, Any]:
    """Return an axis as the script takes it."""
    names = axis.names and [_literal(name[:24]) for name in axis.names]
    return {"title": axis.title, "kind": axis.kind, "edges": axis.edges.tolist(), "names": names}


def _level_range(levels: Array) -> list[float]:
    finite = levels[np.isfinite(levels)]
    low, high = np.quantile(finite, [0.02, 1]) if finite.size else (0.0, 0.0)
    return [float(min(low, high - 3)), float(high)]


def _sums(axis: ReportAxis, values: Array) -> list[float]:
    sums = np.nan_to_num(axis.pool(np.nan_to_num(values), np.add))
    return [float(f"{value:.4g}") for value in sums.tolist()]


def listed(values: Array, decimals: int) -> list[Any]:
    """Return rounded lists, with None for what is not finite."""
    rounded = values.astype(float).round(decimals).astype(object)
    rounded[~np.isfinite(values)] = None
    return rounded.tolist()


def _literal(text: str) -> str:
    """Plotly reads tags and entities in its labels."""
    return escape(printable(text), quote=False)
