"""Say which tiles of a street map lie behind a map. Only the reader's browser fetches them."""

from itertools import product
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io import Projection

SERVER = "https://tile.openstreetmap.org"
_EQUATOR = 40_075_017.0  # metres
_ACROSS, _DEEPEST, _LAST_LATITUDE = 3, 19, 85.0


def street_tiles(projection: Projection, extent: Array) -> list[dict[str, Any]]:
    """Return Plotly's images for the Web Mercator tiles around `extent`, placed in metres."""
    centre, side = extent.reshape(2, 2).mean(axis=1), np.ptp(extent.reshape(2, 2), axis=1).max()
    latitude, longitude = projection.to_latlon(centre)
    if abs(latitude) > _LAST_LATITUDE:
        return []
    parallel = _EQUATOR * np.cos(np.radians(latitude))
    zoom = int(np.clip(np.log2(_ACROSS * parallel / side), 3, _DEEPEST))
    count = 2**zoom
    east = count * (longitude / 360 + 0.5)
    south = count * (0.5 - np.arcsinh(np.tan(np.radians(latitude))) / (2 * np.pi))
    reach = min(0.75 * side * count / parallel, _ACROSS)
    columns, rows = (range(int(at - reach), int(at + reach) + 1) for at in (east + count, south))
    images = []
    for column, row in product(np.mod(columns, count), rows):
        if 0 <= row < count:
            north = np.arctan(np.sinh(np.pi * (1 - 2 * (row + np.arange(2)) / count)))
            corners = np.degrees(north), 360 * (column + np.arange(2)) / count - 180
            (left, top), (right, bottom) = projection.to_xy(*corners).tolist()
            images.append(
                {"source": f"{SERVER}/{zoom}/{column}/{row}.png", "xref": "x", "yref": "y"}
                | {"x": left, "y": top, "sizex": right - left, "sizey": top - bottom}
                | {"sizing": "stretch", "layer": "below"}
            )
    return images
