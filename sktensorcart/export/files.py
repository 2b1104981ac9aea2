"""Write the files of a campaign's results."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sktensorcart._typing import Array
from sktensorcart.export import activity, tables
from sktensorcart.export.baseline import write_fingerprints
from sktensorcart.export.maps import write_maps
from sktensorcart.export.occupancy import OCCUPANCY_COLUMNS
from sktensorcart.export.pictures import draw_factors, draw_map, save_figure
from sktensorcart.export.regions import region_geometry
from sktensorcart.export.report import contents
from sktensorcart.export.report.page import write_page
from sktensorcart.export.result import Findings, Stream
from sktensorcart.export.route_pictures import draw_labels, draw_levels, draw_route
from sktensorcart.export.sources import Source, resting_floor
from sktensorcart.export.titles import campaign_title, route_title
from sktensorcart.io import Campaign
from sktensorcart.persistence import save

_ALWAYS = ("report.html", "sources.csv", "map.png", "factors.png", "model.npz", "activity.csv")
_BY_SOURCE = ("sources.tif", "sources.npz")
_SIDECARS = (".aux.xml", ".ovr")  # GDAL prefers their band names and pixels to the file's own
_SOMETIMES = (
    *_BY_SOURCE,
    "sources.geojson",
    "tracks.csv",
    "tracks.geojson",
    "regions.geojson",
    "map.tif",
    "gains.csv",
    "occupancy.csv",
    "gone.csv",
    "baseline.npz",
    "events.jsonl",
)
RESULTS = (*_ALWAYS, *_SOMETIMES)


def remove_stale_maps(folder: Path, written: list[str]) -> None:
    """Delete what would pass for this run's: old maps by source, and a GIS's notes on old maps."""
    renewed = {"sources.tif"} | ({"map.tif"} & set(written))
    sidecars = {name + suffix for name in renewed for suffix in _SIDECARS}
    for name in sidecars | (set(_BY_SOURCE) - set(written)):
        with suppress(OSError):  # Another program may hold it open.
            (folder / name).unlink(missing_ok=True)


def clear_stale(folder: Path, written: list[str]) -> None:
    """Delete stale maps by source, and name an earlier run's other results that are left."""
    remove_stale_maps(folder, written)
    if stale := [name for name in _SOMETIMES if name not in written and (folder / name).exists()]:
        warnings.warn(f"Not from this run, and left in {folder}: {', '.join(stale)}.", stacklevel=3)


def write_data(folder: Path, found: Findings) -> None:
    """Write the tables, their GeoJSON and the model."""
    result, campaign = found.result, found.campaign
    tables.write_sources(folder, result.sources, campaign, found.gone)
    if found.occupancy is not None:
        hours = found.occupancy.rows(campaign.frequencies, campaign.utc)
        tables.write_csv(folder / "occupancy.csv", OCCUPANCY_COLUMNS, hours)
    if not found.parts:
        floor = resting_floor(result.model)
        write_fingerprints(folder, result.sources, floor, campaign, found.gains_db)
    if result.stream:
        _write_tracks(folder, result.stream, campaign)
    write_activity(folder, found)
    write_regions(folder, result.sources, campaign)
    if found.gains_db is not None:
        gains = zip(campaign.names, found.gains_db.round(2).tolist(), strict=True)
        rows = [{"name": name, "gain_db": gain} for name, gain in gains]
        tables.write_csv(folder / "gains.csv", ["name", "gain_db"], rows)
    save(result.model, folder / "model.npz")


def write_pictures(folder: Path, found: Findings, names: bool, truth: Array | None = None) -> None:
    """Write the maps of power, map.png and factors.png."""
    result, campaign, parts = found.result, found.campaign, found.parts
    write_maps(folder, result, campaign)
    if found.route is not None:
        places = draw_route(result, found.route, parts)
        factors = draw_levels(result, parts, route_title(found.route))
    elif parts:
        places = draw_labels(result, campaign, names)
        factors = draw_levels(result, parts, campaign_title(campaign))
    else:
        places, factors = draw_map(result, campaign, names, truth), draw_factors(result, campaign)
    save_figure(places, folder / "map.png")
    save_figure(factors, folder / "factors.png")


def write_findings_report(
    folder: Path,
    found: Findings,
    street_map: bool,
    messages: Iterable[str],
    peaks: Array | None = None,
) -> None:
    """Write report.html. A watcher keeps no readings, and gives their `peaks`, ``(F, T)``."""
    if found.route is not None:
        shown = contents.of_route(found.result, found.route, found.parts)
    elif found.parts:
        shown = contents.of_labels(found.result, found.campaign, found.parts, peaks)
    else:
        shown = contents.of_network(found.result, found.campaign, peaks)
    shown = replace(shown, occupancy=found.occupancy, gone=found.gone)
    write_page(shown, folder / "report.html", street_map, messages)


def write_activity(folder: Path, found: Findings) -> None:
    """Write activity.csv."""
    if found.route is None:
        spells = activity.campaign_spells(found.result, found.campaign)
    else:
        spells = activity.route_spells(found.result, found.route)
    rows = activity.activity_rows(spells, found.result.sources, found.campaign)
    tables.write_csv(folder / "activity.csv", activity.activity_columns(found.campaign), rows)


def _write_tracks(folder: Path, stream: Stream, campaign: Campaign) -> None:
    tracks = tables.track_rows(stream.tracks, campaign)
    tables.write_csv(folder / "tracks.csv", tables.track_columns(campaign), tables.in_time(tracks))
    if campaign.projection is not None:
        tables.write_geojson(folder / "tracks.geojson", list(map(tables.track_feature, tracks)))


def write_regions(folder: Path, sources: list[Source], campaign: Campaign) -> None:
    """Write regions.geojson, if the sensors have latitude and longitude."""
    if campaign.projection is None:
        return
    features = [
        tables.point_feature(row) | {"geometry": region_geometry(source, campaign.projection)}
        for source, row in zip(sources, tables.source_rows(sources, campaign), strict=True)
    ]
    tables.write_geojson(folder / "regions.geojson", features)
