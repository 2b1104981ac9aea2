"""The map of power as a GeoTIFF."""

from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sktensorcart._extras import require
from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.base import Index
from sktensorcart.estimators.parameters import check_integer
from sktensorcart.export.raster_file import PixelGrid
from sktensorcart.io import Campaign
from sktensorcart.plotting import raster
from sktensorcart.plotting.common import fitted_model
from sktensorcart.units import to_db

BANDS = ("Mean power", "Standard deviation")
RESOLUTION = 160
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
    resolution: int = RESOLUTION,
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
        their UTM zone, or in UPS near a pole; a map that reaches over 3,000 km gets an azimuthal
        projection. Otherwise it is in the model's own coordinates, and names no coordinate system.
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
    require("rasterio", "plot")
    model = fitted_model(model)
    network = _network(model, campaign)
    check_integer(resolution, "resolution", 1)
    if extent is None:
        extent = raster.surrounding(np.vstack([network[:, :2], model.locations_[:, :2]]))
    box, height = raster.check_extent(extent), raster.slice_height(network, height)
    projection = None if campaign is None else campaign.projection
    grid = PixelGrid.over(box, resolution, height, projection)
    with grid.open(path, BANDS, ("dB", "dB")) as file:
        file.write(_bands(model, grid.centres, f, t))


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
