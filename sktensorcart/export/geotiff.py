"""The map of power as a GeoTIFF."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sktensorcart._disk import errors_named
from sktensorcart._extras import require
from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.base import Index
from sktensorcart.estimators.parameters import check_integer
from sktensorcart.io import Campaign, Projection
from sktensorcart.plotting import raster
from sktensorcart.plotting.common import fitted_model
from sktensorcart.units import to_db

_BANDS = ("Mean power", "Standard deviation")
_UTM_LATITUDES = (-80.0, 84.0)
_UTM_NORTH, _UTM_SOUTH, _POLAR_NORTH, _POLAR_SOUTH = 32600, 32700, 5041, 5042  # EPSG codes
_WIDEST = 3e6  # metres from the origin; much further, a UTM zone has no coordinates
_MOST_SLOTS = 1000  # for the standard deviation, which costs ten times the power
_SAME_PLACE = 1e-3  # of the network's size


def write_geotiff(
    model: Any,
    campaign: Campaign | None,
    path: str | PathLike[str],
    *,
    f: Index = None,
    t: Index = None,
    extent: ArrayLike | None = None,
    height: float | None = None,
    resolution: int = 160,
) -> None:
    """Write a fitted model's map as a GeoTIFF. Needs the ``plot`` extra.

    Band 1 is the sources' power in dB, as in `MapDisplay`: summed over bins, averaged over slots,
    and without the floor. Band 2 is its standard deviation in dB, as in `UncertaintyDisplay`. Both
    are NaN, the file's nodata, if no source is on. Over all of a record of more than 1,000 slots,
    band 2 is taken from a sample of them.

    Parameters
    ----------
    model : fitted cartographer, or a search over one
    campaign : Campaign or None
        What the model was fitted to. If its sensors have latitude and longitude, the file is in
        their UTM zone, or in UPS near a pole. Otherwise it is in the model's own coordinates, and
        names no coordinate system.
    path : path
        The file to write or replace.
    f, t : int, sequence of int, slice or None
        Bins and slots, as in ``predict_map``; None is all.
    extent : (left, right, bottom, top), optional
        The area to cover, in the model's coordinates. By default, the sensors and sources.
    height : float, optional
        The z at which to slice a 3-D map; by default the sensors' median.
    resolution : int, default=160
        Pixels along the longer side.

    Raises
    ------
    ValueError
        If the model has no coordinates, or its sensors are not those of `campaign`.
    """
    rasterio = require("rasterio", "plot")
    model = fitted_model(model)
    network = _network(model, campaign)
    check_integer(resolution, "resolution", 1)
    if extent is None:
        extent = raster.surrounding(np.vstack([network[:, :2], model.locations_[:, :2]]))
    box, height = raster.check_extent(extent), raster.slice_height(network, height)
    projection = None if campaign is None else campaign.projection
    crs = None if projection is None else _crs(projection, box)
    if projection is not None:
        to_file = require("pyproj", "plot").Transformer.from_crs(4326, crs, always_xy=True)
        outline = np.stack(np.meshgrid(*np.linspace(box[::2], box[1::2], 9).T), axis=-1)
        x, y = to_file.transform(*projection.to_latlon(outline)[::-1])
        box = np.array([x.min(), x.max(), y.min(), y.max()])
    pixels, size, (left, top) = _square_pixels(box, resolution, height)
    if projection is not None:
        # The model is asked at each pixel's true place, so nothing is resampled.
        degrees = to_file.transform(
            *pixels.reshape(-1, pixels.shape[-1]).T[:2], direction="INVERSE"
        )
        pixels[..., :2] = projection.to_xy(*degrees[::-1]).reshape(*pixels.shape[:2], 2)
    bands = _bands(model, pixels, f, t)
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            count=len(bands),
            height=bands.shape[1],
            width=bands.shape[2],
            dtype="float32",
            nodata=np.nan,
            crs=crs,
            transform=rasterio.Affine(size, 0, left, 0, -size, top),
            compress="deflate",
        ) as file:
            file.write(bands)
            file.descriptions, file.units = _BANDS, ("dB", "dB")
            if height is not None:
                file.update_tags(z=height)
        with errors_named(path):
            Path(path).write_bytes(memory.read())


def _network(model: Any, campaign: Campaign | None) -> Array:
    """Return the places that the map is drawn around; refuse a campaign that is somewhere else."""
    if campaign is not None and not isinstance(campaign, Campaign):
        raise TypeError(
            "campaign must be the Campaign that the model was fitted to, or None for a map in the "
            f"model's own coordinates; got {type(campaign).__name__}."
        )
    network = raster.network_of(model)
    if campaign is None or model.sensors_ is None:
        return network
    apart = KDTree(campaign.sensors[:, :2]).query(network[:, :2])[0]
    if apart.max() > _SAME_PLACE * np.ptp(network, axis=0).max():
        raise ValueError(
            f"The model's sensor {apart.argmax()} is {apart.max():.3g} m from any of the "
            "campaign's, so the map would be misplaced. Pass the campaign that it was fitted to."
        )
    return network


def _crs(projection: Projection, box: Array) -> str:
    latitude, longitude = projection.latitude, projection.longitude
    if np.abs(box).max() > _WIDEST:
        return projection.crs
    if not _UTM_LATITUDES[0] <= latitude <= _UTM_LATITUDES[1]:
        return f"EPSG:{_POLAR_NORTH if latitude > 0 else _POLAR_SOUTH}"
    zone = int((longitude + 180) % 360 // 6) + 1
    return f"EPSG:{(_UTM_NORTH if latitude >= 0 else _UTM_SOUTH) + zone}"


def _square_pixels(box: Array, resolution: int, height: float | None) -> tuple[Array, float, Array]:
    """Return the centres of pixels that cover `box`, top row first, their side, and the corner."""
    sides = box[1::2] - box[::2]
    size = float(sides.max() / resolution)
    covered = box.copy()
    covered[1::2] = box[::2] + size * np.ceil(sides / size).clip(max=resolution)
    return raster.pixel_centres(covered, resolution, height)[::-1].copy(), size, covered[[0, 3]]


def _bands(model: Any, pixels: Array, f: Index, t: Index) -> Array:
    blocks = raster.in_blocks(model, pixels, f, t)
    activity = model.factors_.temporal
    if t is not None or len(activity) <= _MOST_SLOTS or not activity.any():
        power, std = np.hstack([raster.power_and_error(model, places, f, t) for places in blocks])
    else:
        power = np.concatenate([raster.mean_power(model, places, f, t) for places in blocks])
        slots, weights = _sample_slots(activity)
        slots -= len(activity)  # counted from the end, which a stream's window shares
        blocks = raster.in_blocks(model, pixels, f, slots)
        std = np.concatenate(
            [raster.power_and_error(model, places, f, slots, weights)[1] for places in blocks]
        )
    bands = np.where(power > 0, [to_db(power), std], np.nan)
    return bands.reshape(2, *pixels.shape[:2]).astype(np.float32)


def _sample_slots(activity: Array) -> tuple[Indices, Array]:
    """Draw slots, as many for a rare source as for a steady one, and weights that undo the bias."""
    totals = activity.sum(axis=0, dtype=np.float64)
    chances = activity @ (1 / np.where(totals > 0, totals, np.inf))
    edges = np.cumsum(chances)
    draws = (np.arange(_MOST_SLOTS) + np.random.default_rng(0).random(_MOST_SLOTS)) / _MOST_SLOTS
    slots, counts = np.unique(np.searchsorted(edges, draws * edges[-1]), return_counts=True)
    return slots, counts / chances[slots]
