"""Sources and tracks as rows, in CSV and in GeoJSON."""

import csv
import json
import math
import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart._extras import require
from sktensorcart._typing import Array
from sktensorcart._words import printable
from sktensorcart.export.result import Track
from sktensorcart.export.sources import Source
from sktensorcart.io import Campaign
from sktensorcart.io.campaign import changed

Row = dict[str, Any]  # None is a value that is not known

_DECIMALS = {"latitude": 7, "longitude": 7, "x": 3, "y": 3, "z": 3}
_MEASURES = {
    "error_radius_m": 3,
    "low_mhz": 6,
    "high_mhz": 6,
    "peak_mhz": 6,
    "power_db": 2,
    "received_db": 2,
}
_HEARD = ("first_heard", "last_heard")
_BEYOND = ("outside", "bearing_deg")
_STATUS = ("status", "earlier_source")
_NAMES = ("loudest_sensor", "label", "name")
# Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
_BEFORE_FORMULA = re.compile(r'(?<![^;])(?=[ "]*[=+@-])')
# Names that a spreadsheet would show as another number, or as a date or time
_REWRITTEN = re.compile(
    r"""0\d+ | \d{12,} | \d*[.,]\d+ | \d+[.,]?\d*e[+-]?\d+ | \d{1,4}(?:[-/:.]\d{1,4}){1,2}
    | (?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[-/ ]?\d{1,4}""",
    re.VERBOSE | re.IGNORECASE,
)


def position_columns(campaign: Campaign) -> list[str]:
    """Name the coordinates as the sensors table does."""
    plane = ["x", "y"] if campaign.projection is None else ["latitude", "longitude"]
    return plane + ["z"] * (campaign.sensors.shape[1] == 3)


def source_columns(campaign: Campaign, compared: bool = False) -> list[str]:
    """Name the columns of sources.csv, for a run that was `compared` with a baseline or not."""
    label, status = ["label"] * bool(campaign.labels), _STATUS * compared
    return [*_presence_columns(campaign), "duty_cycle", "site", *label, *_HEARD, *_BEYOND, *status]


def gone_columns(campaign: Campaign) -> list[str]:
    """Name the columns of gone.csv."""
    measures = [name for name in _MEASURES if name != "power_db"]
    label = ["label"] * bool(campaign.labels)
    return ["earlier_source", *position_columns(campaign)[:2], *measures, *label]


def gone_row(source: Source, campaign: Campaign) -> Row:
    """Return the row of a baseline's source."""
    return _presence_row(source, campaign) | {"earlier_source": source.id}


def track_columns(campaign: Campaign) -> list[str]:
    """Name the columns of tracks.csv."""
    return ["time", "slot", *_presence_columns(campaign), *["label"] * bool(campaign.labels)]


def _presence_columns(campaign: Campaign) -> list[str]:
    return ["source", *position_columns(campaign), *_MEASURES, "loudest_sensor"]


def position_row(position: Array, campaign: Campaign) -> Row:
    """Give a position in metres, ``(d,)``, in the coordinates of the sensors table."""
    return _position_rows([position], campaign)[0]


def _position_rows(positions: list[Array], campaign: Campaign) -> list[Row]:
    places, names = np.array(positions, dtype=float), position_columns(campaign)
    if campaign.projection is not None and positions:
        places[:, :2] = np.transpose(campaign.projection.to_latlon(places[:, :2]))
    return [
        {name: _rounded(x, _DECIMALS[name]) for name, x in zip(names, place, strict=True)}
        for place in places.tolist()
    ]


def source_rows(sources: list[Source], campaign: Campaign) -> list[Row]:
    """Return the row of each source."""
    # One time tells whether stamps have fractions, and spares each row a look at all of them.
    times = campaign.times
    clock = changed(campaign, times=times[times > times.astype("datetime64[s]")][:1])
    return [source_row(source, clock) for source in sources]


def source_row(source: Source, campaign: Campaign) -> Row:
    """Return the row of one source."""
    ends = np.array([source.first_heard, source.last_heard], dtype="datetime64[us]")
    heard = dict(zip(_HEARD, time_stamps(campaign, ends), strict=True))
    beyond = {"outside": _rounded(source.outside, 3), "bearing_deg": _rounded(source.bearing, 1)}
    status = dict(zip(_STATUS, (source.status, source.earlier), strict=True))
    return _presence_row(source, campaign) | heard | beyond | (status if source.status else {})


def _presence_row(source: Source, campaign: Campaign, place: Row | None = None) -> Row:
    megahertz = (hertz / 1e6 for hertz in source.band)
    measures = (source.error_radius, *megahertz, source.power_db, source.received_db)
    return {
        "source": source.id,
        **(place or position_row(source.position, campaign)),
        **{name: _rounded(x, n) for (name, n), x in zip(_MEASURES.items(), measures, strict=True)},
        "loudest_sensor": source.loudest_sensor,
        "duty_cycle": _rounded(source.duty_cycle, 6),
        "site": source.site,
    } | ({} if source.label is None else {"label": source.label})


def track_rows(tracks: list[Track], campaign: Campaign) -> list[list[Row]]:
    """Return for each source a row for each slot in which it was on."""
    stamps, rows = time_stamps(campaign), []
    for track in tracks:
        # A projection takes no longer for a whole track than for one place.
        places = _position_rows([at.position for at in track.values()], campaign)
        steps = zip(track.items(), places, strict=True)
        rows.append([track_row(stamps[t], t, at, campaign, place) for (t, at), place in steps])
    return rows


def in_time(tracks: Iterable[list[Row]]) -> list[Row]:
    """Merge the rows of several tracks, slot by slot."""
    return sorted((row for track in tracks for row in track), key=lambda row: row["slot"])


def track_row(
    stamp: str | None, slot: int, source: Source, campaign: Campaign, place: Row | None = None
) -> Row:
    """Return the row of one source in one slot. A given `place` is its `position_row`."""
    return {"time": stamp, "slot": slot} | _presence_row(source, campaign, place)


def time_stamps(campaign: Campaign, times: Any = None) -> list[str | None]:
    """Write `times`, or the slots', in ISO 8601, with fractions of a second if any has one."""
    times = campaign.times if times is None else times
    whole = not any((x > x.astype("datetime64[s]")).any() for x in (times, campaign.times))
    unit: Any = "s" if whole else "us"
    stamps = np.datetime_as_string(times, unit, "UTC" if campaign.utc else "naive")
    return [None if stamp == "NaT" else str(stamp) for stamp in stamps]


def data_frame(columns: list[str], rows: list[Row]) -> Any:
    """Return rows as a pandas table, whose columns have their types even if nothing is known."""
    types: dict[str, Any] = dict.fromkeys([*_DECIMALS, *_MEASURES, "duty_cycle", *_BEYOND], float)
    types |= dict.fromkeys(["frequency_mhz", "margin_db", "threshold_db"], float)
    types |= dict.fromkeys(["source", "site", "slot"], int) | {"earlier_source": "Int64"}
    frame = require("pandas", "io").DataFrame(rows, columns=columns)
    return frame.astype({name: types[name] for name in columns if name in types})


def write_csv(path: Path, columns: list[str], rows: Iterable[Row]) -> None:
    """Write a table in which no text can pass for a spreadsheet's formula."""
    with errors_named(path), path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerow(columns)
    append_csv(path, columns, rows)


def append_csv(path: Path, columns: list[str], rows: Iterable[Row]) -> None:
    """Add rows to a table that `write_csv` began."""
    with errors_named(path), path.open("a", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([as_cell(name, row[name]) for name in columns] for row in rows)


def write_sources(
    folder: Path, sources: list[Source], campaign: Campaign, gone: list[Source] | None = None
) -> None:
    """Write sources.csv; given latitude and longitude, sources.geojson; and any gone.csv."""
    rows = source_rows(sources, campaign)
    write_csv(folder / "sources.csv", source_columns(campaign, gone is not None), rows)
    if gone is not None:
        absent = [gone_row(source, campaign) for source in gone]
        write_csv(folder / "gone.csv", gone_columns(campaign), absent)
    if campaign.projection is not None:
        write_geojson(folder / "sources.geojson", list(map(point_feature, rows)))


def point_feature(row: Row) -> Row:
    """Return the GeoJSON feature of a source."""
    properties = {name: x for name, x in row.items() if name not in ("latitude", "longitude")}
    return _feature("Point", [row["longitude"], row["latitude"]], properties)


def track_feature(rows: list[Row]) -> Row:
    """Return the GeoJSON feature of a track: a line, or a point if it lasted one slot."""
    properties = {"source": rows[0]["source"], "times": [row["time"] for row in rows]}
    properties |= {"label": rows[0]["label"]} if "label" in rows[0] else {}
    places = [[row["longitude"], row["latitude"]] for row in rows]
    if len(places) == 1:
        return _feature("Point", places[0], properties)
    parts = _cut_at_antimeridian(places)
    if len(parts) == 1:
        return _feature("LineString", places, properties)
    return _feature("MultiLineString", parts, properties)


def write_geojson(path: Path, features: list[Row]) -> None:
    """Write a collection of features."""
    collection = {"type": "FeatureCollection", "features": features}
    with errors_named(path):
        path.write_text(json.dumps(collection, allow_nan=False) + "\n", encoding="utf-8")


def _feature(kind: str, coordinates: list[Any], properties: Row) -> Row:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _cut_at_antimeridian(places: list[list[float]]) -> list[list[list[float]]]:
    """Split a line where it crosses 180 degrees, or viewers draw it round the world."""
    parts = [[places[0]]]
    for (x0, y0), (x1, y1) in pairwise(places):
        if abs(x1 - x0) > 180:
            edge = 180.0 if x0 > 0 else -180.0
            y = y0 + (y1 - y0) * (edge - x0) / ((x1 + 2 * edge - x0) or 1.0)
            parts[-1].append([edge, y])
            parts.append([[-edge, y]])
        parts[-1].append([x1, y1])
    return parts


def _rounded(value: float, decimals: int) -> float | None:
    return round(float(value), decimals) if math.isfinite(value) else None


def as_cell(column: str, value: Any) -> Any:
    """Return a value as a table holds it."""
    if column in _NAMES and isinstance(value, str) and _REWRITTEN.fullmatch(value):
        return f"'{value}"
    return _inert(value)


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return _BEFORE_FORMULA.sub("'", value if value.isprintable() else printable(value))
