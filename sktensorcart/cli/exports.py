"""Write the files for other tools: map.tif, regions.geojson and activity.csv."""

import warnings
from pathlib import Path

import numpy as np

from sktensorcart.cli import tables
from sktensorcart.export import activity
from sktensorcart.export.geotiff import write_geotiff
from sktensorcart.export.regions import region_geometry
from sktensorcart.export.result import Result
from sktensorcart.export.sources import Source
from sktensorcart.io import Campaign
from sktensorcart.io.routes.route import Route
from sktensorcart.plotting.raster import surrounding


def write_exports(
    folder: Path, result: Result, campaign: Campaign, route: Route | None = None
) -> None:
    """Write all three. With a `route`, `campaign` is that of the result's model."""
    if route is None:
        spells = activity.campaign_spells(result, campaign)
    else:
        spells = activity.route_spells(result, route)
    rows = activity.activity_rows(spells, result.sources, campaign)
    tables.write_csv(folder / "activity.csv", activity.activity_columns(campaign), rows)
    write_regions(folder, result.sources, campaign)
    write_raster(folder, result, campaign)


def write_regions(folder: Path, sources: list[Source], campaign: Campaign) -> None:
    """Write regions.geojson, if the sensors have latitude and longitude."""
    if campaign.projection is None:
        return
    features = [
        tables.point_feature(tables.source_row(source, campaign))
        | {"geometry": region_geometry(source, campaign.projection)}
        for source in sources
    ]
    tables.write_geojson(folder / "regions.geojson", features)


def write_raster(folder: Path, result: Result, campaign: Campaign) -> None:
    """Write map.tif around the sensors, sources and tracks, or warn that rasterio is absent."""
    tracks = result.stream.tracks if result.stream else []
    sources = [*result.sources, *(source for track in tracks for source in track.values())]
    shown = np.vstack([campaign.sensors, *(source.position for source in sources)])
    try:
        write_geotiff(result.model, campaign, folder / "map.tif", extent=surrounding(shown[:, :2]))
    except ImportError as error:
        warnings.warn(f"map.tif is left out. {error}", stacklevel=2)
