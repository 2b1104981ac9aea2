"""map.tif, and the maps by label or site: sources.tif and sources.npz."""

import warnings
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from sktensorcart._extras import require
from sktensorcart._typing import Array
from sktensorcart._words import printable
from sktensorcart.export.geotiff import BANDS, RESOLUTION, write_geotiff
from sktensorcart.export.layers import layer_power, layers_of, source_maps
from sktensorcart.export.raster_file import PixelGrid
from sktensorcart.export.result import LazyMaps, Result
from sktensorcart.io import Campaign
from sktensorcart.persistence import save
from sktensorcart.plotting.raster import network_of, slice_height, surrounding
from sktensorcart.units import to_db

STRONGEST = "Strongest (band number)"
_MOST_BANDS = 65_535  # of a TIFF
_STEPS_PER_DB = 128  # a power of two, so that the low bits are zero and compress away
_MOST_DEVIATIONS = 2**19  # pixels of all sources together; each costs ten times its power


def write_maps(folder: Path, result: Result, campaign: Campaign) -> None:
    """Write the maps around the sensors, sources and tracks, or warn that rasterio is absent."""
    if (maps := source_maps(result)) is not None:
        save(maps, folder / "sources.npz")
    tracks = result.stream.tracks if result.stream else []
    sources = [*result.sources, *(source for track in tracks for source in track.values())]
    shown = np.vstack([campaign.sensors, *(source.position for source in sources)])
    extent, height = surrounding(shown[:, :2]), slice_height(network_of(result.model), None)
    try:
        require("rasterio", "plot")
        grid = PixelGrid.over(extent, RESOLUTION, height, campaign.projection)
    except ImportError as error:
        warnings.warn(f"map.tif is left out, and so is sources.tif. {error}", stacklevel=2)
        return
    total = _write_layers(folder / "sources.tif", result, grid) if result.sources else None
    if result.maps is None or total is None:
        write_geotiff(result.model, campaign, folder / "map.tif", extent=extent)
        return
    deviation = _deviation(result.maps, len(result.sources), grid.centres)
    with grid.open(folder / "map.tif", BANDS, ("dB", "dB")) as file:
        file.write(np.where(total > 0, [to_db(total), deviation], np.nan).astype(np.float32))


def _write_layers(path: Path, result: Result, grid: PixelGrid) -> Array:
    """Write a band for each label or site, and one of the strongest. Return their summed power."""
    layers, shape = layers_of(result.sources), grid.centres.shape[:2]
    places = grid.centres.reshape(-1, grid.centres.shape[-1])
    powers = (layer_power(result, layer, places).reshape(shape) for layer in layers)
    total, most, strongest = np.zeros(shape), np.zeros(shape), np.full(shape, np.nan, np.float32)
    if len(layers) >= _MOST_BANDS:
        warnings.warn(
            f"{path.name} is left out, as a TIFF holds at most {_MOST_BANDS:,} bands. Map fewer "
            "labels at a time.",
            stacklevel=2,
        )
        return sum(powers, total)
    names = [printable(layer.name) for layer in layers]
    units, last = ["dB"] * len(layers) + [""], STRONGEST
    while last in names:  # Programs look bands up by name.
        last += "*"
    with grid.open(path, [*names, last], units, interleave="band", blockysize=64) as file:
        for band, power in enumerate(powers, start=1):
            db = np.round(to_db(power) * _STEPS_PER_DB) / _STEPS_PER_DB
            file.write(np.where(power > 0, db, np.nan).astype(np.float32), band)
            strongest[power > most] = band
            total, most = total + power, np.maximum(most, power)
        file.write(strongest, file.count)
        file.update_tags(file.count, **{str(band): name for band, name in enumerate(names, 1)})
    return total


def _deviation(maps: LazyMaps, count: int, pixels: Array) -> Array:
    """Return the standard deviation of the maps' sum in dB; of many, from fewer pixels."""
    shape = pixels.shape[:2]
    share = min(np.sqrt(_MOST_DEVIATIONS / (count * np.prod(shape))), 1.0)
    kept = [np.linspace(0, n - 1, int(share * (n - 1)) + 2).round().astype(int) for n in shape]
    kept = [np.unique(each) for each in kept]
    sampled = pixels[np.ix_(*kept)]
    places = sampled.reshape(-1, pixels.shape[-1])
    total, squares = np.zeros((2, len(places)))
    for r in range(count):
        power = maps[r].power(places)
        # As in `predict_map`, independent errors combine by each source's share of the power.
        total, squares = total + power, squares + np.square(power * maps[r].deviation(places))
    deviation = (np.sqrt(squares) / np.where(total > 0, total, np.inf)).reshape(sampled.shape[:2])
    at = [np.interp(range(n), own, range(len(own))) for n, own in zip(shape, kept, strict=True)]
    return map_coordinates(deviation, np.meshgrid(*at, indexing="ij"), order=1, mode="nearest")
