"""Each source's map of power, in as many pixels as a page can hold."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.export.report.contents import Contents
from sktensorcart.export.report.lists import cell_sums
from sktensorcart.plotting.raster import pixel_centres, surrounding
from sktensorcart.units import to_db

_RESOLUTION, _MOST_PIXELS = 128, 1_600_000  # along a side, and of all maps together
_CLOSE = 1 / 3  # of the map's side
_NO_POWER = -9999  # tenths of a dB

Layers = list[dict[str, Any] | None]


def power_layers(contents: Contents, extent: Array) -> tuple[dict[str, Any], Layers]:
    """Return the pixels, and a layer for each source whose power is known."""
    close_ups = _close_ups(contents, extent)
    # A model's layers also hold a band and a time, which take about as much room.
    n_maps = len(contents.sources) * (2 if contents.maps is None else 1) + len(close_ups)
    resolution = min(_RESOLUTION, int(np.sqrt(_MOST_PIXELS / max(n_maps, 1))))
    grid, points = _grid(contents, extent, resolution)
    if contents.maps is None:
        return grid, _of_model(contents, points)
    layers: Layers = []
    for r in range(len(contents.sources)):
        layer: dict[str, Any] = {"steps": _steps(contents.maps[r].power(points))}
        if r in close_ups:
            own, near = _grid(contents, close_ups[r], resolution)
            layer["closeUp"] = own | {"steps": _steps(contents.maps[r].power(near))}
        layers.append(layer)
    return grid, layers


def _of_model(contents: Contents, points: Array) -> Layers:
    """Each source's power is a product of place, band and time, so any choice can be summed."""
    gains = solution_of(contents.model).gain_map.at_points(points)[0]
    return [
        None
        if column is None
        else {
            "steps": _steps(gains[:, column]),
            "bins": cell_sums(contents.bins, contents.model_spectra[:, column]),
            "slots": cell_sums(contents.slots, contents.model_activity[:, column]),
        }
        for column in contents.columns
    ]


def _close_ups(contents: Contents, extent: Array) -> dict[int, Array]:
    """Return a box around each source that only a short stretch of a route heard."""
    if contents.maps is None or not contents.is_route:
        return {}
    boxes = (
        surrounding(np.vstack([contents.places[heard.places], source.position])[:, :2])
        for source, heard in zip(contents.sources, contents.levels, strict=True)
    )
    return {r: box for r, box in enumerate(boxes) if _side(box) < _CLOSE * _side(extent)}


def _side(extent: Array) -> float:
    return float((extent[1::2] - extent[::2]).max())


def _grid(contents: Contents, extent: Array, resolution: int) -> tuple[dict[str, Any], Array]:
    places = contents.places
    height = float(np.median(places[:, 2])) if places.shape[1] == 3 else None
    pixels = pixel_centres(extent, resolution, height)
    grid = {"extent": extent.tolist(), "x": pixels[0, :, 0].tolist(), "y": pixels[:, 0, 1].tolist()}
    return grid, pixels.reshape(-1, pixels.shape[-1])


def _steps(power: Array) -> list[int]:
    """Return the step from pixel to pixel in tenths of a dB, which packs better than the level."""
    tenths = np.nan_to_num(10 * to_db(power), nan=_NO_POWER, neginf=_NO_POWER).round()
    return np.diff(tenths.astype(int), prepend=0).tolist()
