"""The 90% regions as GeoJSON geometries that keep to RFC 7946."""

from itertools import pairwise
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.export.sources import Source
from sktensorcart.io import Projection
from sktensorcart.plotting.ellipses import error_ellipse

_CORNERS = 72
_DECIMALS = 10
_THINNEST = 0.01  # metres: a polygon must have an area
_FARTHEST = 9e6  # metres from the origin; a region that reaches further could hold both poles
_LONGEST_EDGE, _MOST_HALVINGS = 0.5, 30  # degrees of longitude, which crowd near a pole


def region_geometry(source: Source, projection: Projection) -> dict[str, Any] | None:
    """Return a source's 90% ellipse in longitude and latitude, or None if it has no bounds."""
    reach = source.error_radius if np.isfinite(source.covariance).all() else np.inf
    if not reach + np.hypot(*source.position[:2]) < _FARTHEST:
        return None
    ring = _outline(source, projection)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        parts = [_cap(ring)]
    else:
        ring[-1] = ring[0]
        ring[:, 0] -= 360 * np.floor((ring[:, 0].min() + 180) / 360)
        parts = [ring]
        if ring[:, 0].max() > 180:
            parts = [_beside_antimeridian(ring, -1), _beside_antimeridian(ring, 1) - [360, 0]]
    rounded = [part.round(_DECIMALS) for part in parts]
    polygons = [[part.tolist()] for part in rounded if np.ptp(part, axis=0).all()]
    if len(polygons) == 1:
        return {"type": "Polygon", "coordinates": polygons[0]}
    return {"type": "MultiPolygon", "coordinates": polygons}


def _outline(source: Source, projection: Projection) -> Array:
    """Go once round the ellipse, anticlockwise, with no jump in longitude: ``(M, 2)``."""
    long, short, angle = error_ellipse(source.covariance)
    turns = np.linspace(0, 2 * np.pi, _CORNERS + 1)
    for _ in range(_MOST_HALVINGS):
        offsets = max(long, _THINNEST) * np.cos(turns) + 1j * max(short, _THINNEST) * np.sin(turns)
        offsets *= np.exp(1j * np.radians(angle))
        places = source.position[:2] + np.column_stack([offsets.real, offsets.imag])
        latitudes, longitudes = projection.to_latlon(places)
        longitudes = np.unwrap(longitudes, period=360)
        coarse = np.flatnonzero(np.abs(np.diff(longitudes)) > _LONGEST_EDGE)
        if not coarse.size:
            break
        turns = np.insert(turns, coarse + 1, (turns[coarse] + turns[coarse + 1]) / 2)
    return np.column_stack([longitudes, latitudes])


def _cap(ring: Array) -> Array:
    """Close an outline that goes round a pole, along the antimeridian and the map's edge."""
    longitudes = np.unique(np.append((ring[:-1, 0] + 180) % 360 - 180, [-180, 180]))
    latitudes = np.interp(longitudes, ring[:-1, 0], ring[:-1, 1], period=360)
    north = 1 if ring[-1, 0] > ring[0, 0] else -1
    edge = np.column_stack([longitudes, latitudes])[::north]
    return np.vstack([edge, [180 * north, 90 * north], [-180 * north, 90 * north], edge[0]])


def _beside_antimeridian(ring: Array, side: int) -> Array:
    """Return the part of a closed ring that is west (-1) or east (1) of 180 degrees."""
    kept = []
    for (x0, y0), (x1, y1) in pairwise(ring):
        if side * (x0 - 180) >= 0:
            kept.append((x0, y0))
        if (x0 - 180) * (x1 - 180) < 0:
            kept.append((180, y0 + (y1 - y0) * (180 - x0) / (x1 - x0)))
    return np.array([*kept, kept[0]])
