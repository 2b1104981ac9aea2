"""map.tif, and the maps by label or site: sources.tif and sources.npz."""

import warnings
from pathlib import Path

import numpy as np

from sktensorcart._extras import require
from sktensorcart._words import printable
from sktensorcart.export.geotiff import RESOLUTION, write_geotiff
from sktensorcart.export.layers import layer_power, layers_of, source_maps
from sktensorcart.export.raster_file import PixelGrid
from sktensorcart.export.result import Result
from sktensorcart.io import Campaign
from sktensorcart.persistence import save
from sktensorcart.plotting.raster import network_of, slice_height, surrounding
from sktensorcart.units import to_db

STRONGEST = "Strongest (band number)"
_MOST_BANDS = 65_535  # of a TIFF
_STEPS_PER_DB = 128  # a power of two, so that the low bits are zero and compress away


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
    write_geotiff(result.model, campaign, folder / "map.tif", extent=extent)
    if result.sources:
        _write_layers(folder / "sources.tif", result, grid)


def _write_layers(path: Path, result: Result, grid: PixelGrid) -> None:
    """Write a band for each label or site, and one of the strongest."""
    layers, shape = layers_of(result.sources), grid.centres.shape[:2]
    places = grid.centres.reshape(-1, grid.centres.shape[-1])
    powers = (layer_power(result, layer, places).reshape(shape) for layer in layers)
    most, strongest = np.zeros(shape), np.full(shape, np.nan, np.float32)
    if len(layers) >= _MOST_BANDS:
        warnings.warn(
            f"{path.name} is left out, as a TIFF holds at most {_MOST_BANDS:,} bands. Map fewer "
            "labels at a time.",
            stacklevel=2,
        )
        return
    names = [printable(layer.name) for layer in layers]
    units, last = ["dB"] * len(layers) + [""], STRONGEST
    while last in names:  # Programs look bands up by name.
        last += "*"
    with grid.open(path, [*names, last], units, interleave="band", blockysize=64) as file:
        for band, power in enumerate(powers, start=1):
            db = np.round(to_db(power) * _STEPS_PER_DB) / _STEPS_PER_DB
            file.write(np.where(power > 0, db, np.nan).astype(np.float32), band)
            strongest[power > most] = band
            most = np.maximum(most, power)
        file.write(strongest, file.count)
        file.update_tags(file.count, **{str(band): name for band, name in enumerate(names, 1)})
