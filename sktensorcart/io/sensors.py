"""Read the sensors table: names, positions, logs, gains and time zones."""

import unicodedata
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.errors import Place
from sktensorcart.io.files import File, PathOrBuffer
from sktensorcart.io.messages import listed, warn
from sktensorcart.io.numbers import DECIBELS, METRES, is_missing
from sktensorcart.io.patterns import is_pattern, matching_files
from sktensorcart.io.projection import Projection
from sktensorcart.io.sweeps.iq.spectra import read_position
from sktensorcart.io.sweeps.iq.storage import find_recording
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.loading import load_table
from sktensorcart.io.tables.placeholders import lacks_fix
from sktensorcart.io.tables.sheets import read_sheets
from sktensorcart.io.tables.values import read_degrees, read_numbers
from sktensorcart.io.zones import resolve_timezone

NAME_SPELLINGS = (
    "name sensor sensorname sensorid receiver receivername receiverid id station stationname "
    "stationid node nodeid rx"
)
FILE_SPELLINGS = "file filename filepath path logfile log"
PLACE_SPELLINGS = {
    "latitude": "latitude lat",
    "longitude": "longitude lon lng long",
    "x": "x easting",
    "y": "y northing",
    "z": "z",
}
_SPELLINGS = headings.spellings(
    name=NAME_SPELLINGS + " site label gateway gatewayid device deviceid",
    **PLACE_SPELLINGS,
    file=FILE_SPELLINGS,
    gain="gain gaindb",
    timezone="timezone tz",
)
_EXPECTED = "the columns name, latitude and longitude, or name, x and y"
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "average", "mean"}
_FAR = 500e3  # metres


@dataclass(frozen=True, eq=False)
class Sensors:
    """One entry per row of the sensors table. `files` is empty unless logs are wanted."""

    names: list[str]
    positions: Array
    projection: Projection | None
    gains_db: Array
    zones: list[tzinfo | None]
    files: list[Path]


def read_sensors(
    source: File | PathOrBuffer,
    *,
    with_logs: bool,
    zone: tzinfo | None,
    encoding: str | None,
    to_come: bool = False,
) -> Sensors:
    """Read the sensors table. `zone` is for the sensors that name none; logs may be `to_come`."""
    file = source if isinstance(source, File) else File(source)
    table = load_table(read_sheets(file, encoding), _count_headings, _EXPECTED, logged=False)
    columns = _needed_columns(table, with_logs)
    names = _read_names(columns["name"])
    logs = _find_logs(columns["file"], file.place.path, to_come) if with_logs else []
    places = _with_recorded_places(columns, logs, file.place.path) if logs else columns
    positions, projection = read_positions(places, columns["name"])
    sensors = Sensors(
        names,
        positions,
        projection,
        _read_gains(columns["gain"]) if "gain" in columns else np.zeros(len(names)),
        _read_zones(columns["timezone"], zone) if "timezone" in columns else [zone] * len(names),
        logs,
    )
    table.warn_of_unused(columns.values())
    if projection is not None:
        _warn_of_strays(sensors, table.source)
    return sensors


def _count_headings(cells: list[str]) -> int:
    return len({_SPELLINGS.get(headings.heading_word(cell)) for cell in cells} - {None})


def _needed_columns(table: Table, with_logs: bool) -> dict[str, Column]:
    found = table.by_role(_SPELLINGS)
    degrees, metres = {"latitude", "longitude"}, {"x", "y"}
    axes = max(degrees, metres, key=lambda roles: len(roles & found.keys()))
    recorded = with_logs and "file" in found and not (degrees | metres) & found.keys()
    if recorded and _names_recordings(found["file"], table.source.path):
        axes = set()
    if absent := sorted({"name", *axes} - found.keys()):
        cause = f"no column for {' or '.join(absent)}. A sensors table needs {_EXPECTED}."
        table.fail("columns", cause)
    if with_logs and "file" not in found:
        cause = "no readings. Add a 'file' column of sweep logs, or give a readings table."
        table.fail("columns", cause, "readings")
    unused = ((degrees | metres) - axes) | (set() if with_logs else {"file"})
    if "z" in found and not any(found["z"].texts):
        unused.add("z")
    return {role: column for role, column in found.items() if role not in unused}


def _names_recordings(column: Column, table: Path | None) -> bool:
    return any(_is_recorded(path) for text in column.texts for path in _spellings_of(text, table))


def _is_recorded(path: Path) -> bool:
    return any(find_recording(log) for log in [path, *matching_files(path)])


def _with_recorded_places(
    columns: dict[str, Column], logs: list[Path], table: Path | None
) -> dict[str, Column]:
    """Give the rows that have no position that of their SigMF recordings."""
    if "x" in columns:
        return columns
    files = columns["file"]
    blank = replace(files, texts=[""], codes=np.zeros_like(files.codes))
    angles = {
        axis: columns.get(axis, replace(blank, heading=axis)) for axis in ("latitude", "longitude")
    }
    cells = [column.cells() for column in angles.values()]
    for row, path in enumerate(logs):
        if not all(is_missing(texts[row]) for texts in cells):
            continue
        recordings = [log for log in matching_files(path, table) if find_recording(log)]
        position = read_position(recordings, Place(str(path), path))
        if position is None and (recordings or "latitude" not in columns):
            remedy = "Give its latitude and longitude in the table."
            files.fail(row, "does not give one position for the sensor.", remedy)
        for texts, degrees in zip(cells, position or (), strict=False):
            texts[row] = f"{degrees:.9f}"
    codes = np.arange(len(logs))
    filled = zip(angles.items(), cells, strict=True)
    return columns | {axis: replace(old, texts=texts, codes=codes) for (axis, old), texts in filled}


def _read_names(column: Column) -> list[str]:
    rows: dict[str, int] = {}
    for row, name in enumerate(column.cells()):
        if not name:
            column.fail(row, "is empty.", "Give every sensor a name.")
        if any(unicodedata.category(letter) == "Cc" for letter in name):
            column.fail(row, "holds a line break, tab or control code.", "Check the quotes.")
        if rows.setdefault(name, row) != row:
            first = column.lines[rows[name]]
            column.fail(row, f"repeats the name on line {first}.", "Give each sensor its own.")
    if len(rows) > 1 and headings.squash(name) in _SUMMARIES:
        column.fail(row, "looks like a summary, not a sensor.", "Remove the row, or rename it.")
    return list(rows)


def read_positions(
    columns: dict[str, Column], names: Column, projection: Projection | None = None
) -> tuple[Array, Projection | None]:
    """Return each row's place in metres. Degrees take the `projection`, or one around them."""
    lengths = [columns[axis] for axis in "xyz" if axis in columns]
    metres = [read_numbers(column, METRES, peers=lengths) for column in lengths]
    angles = [columns[axis] for axis in ("latitude", "longitude") if axis in columns]
    points = np.column_stack((read_degrees(*angles) if angles else []) + metres)
    for column, values in zip(angles + lengths, points.T, strict=True):
        column.refuse(np.isnan(values), "is not a number.", "Every row needs a position.")
    names.refuse(
        lacks_fix(points[:, :2], degrees=bool(angles)),
        "is at 0, 0, which a GPS receiver gives when it has no fix.",
        "Give its position, or remove the row.",
    )
    if not angles:
        return points, None
    projection = projection or Projection.around(*points.T[:2])
    points[:, :2] = projection.to_xy(*points.T[:2])
    return points, projection


def _warn_of_strays(sensors: Sensors, source: Place) -> None:
    xy = sensors.positions[:, :2]
    far = np.flatnonzero(np.linalg.norm(xy - np.median(xy, axis=0), axis=1) > _FAR)
    if far.size:
        warn(
            f"{source}: more than {_FAR / 1e3:.0f} km from the middle of the network: "
            f"{listed(sensors.names[n] for n in far)}. Check for a lost sign or swapped columns."
        )


def _read_gains(column: Column) -> Array:
    gains = np.nan_to_num(read_numbers(column, DECIBELS), nan=0.0)
    column.refuse(np.abs(gains) > 300, "is too large for a gain in dB.")
    return gains


def _read_zones(column: Column, default: tzinfo | None) -> list[tzinfo | None]:
    zones = []
    for code, text in enumerate(column.texts):
        try:
            zones.append(default if is_missing(text) else resolve_timezone(text))
        except ValueError:
            column.fail(column.row_of(code), "is not a time zone such as Europe/Berlin or +01:00.")
    return [zones[code] for code in column.codes]


def _spellings_of(text: str, table: Path | None) -> list[Path]:
    """The table may come from Windows, and the file's name from macOS."""
    folder, forms = table.parent if table else Path(), (text, text.replace("\\", "/"))
    return [folder / unicodedata.normalize(n, f) for f in forms for n in ("NFC", "NFD")]


def _find_logs(column: Column, table: Path | None, to_come: bool) -> list[Path]:
    folder = table.parent if table else Path()
    rows: dict[Path, int] = {}
    paths = []
    for row, text in enumerate(column.cells()):
        options = _spellings_of(text, table)
        path = next(
            (each for each in options if matching_files(each, table)),
            options[-2] if to_come and text else None,
        )
        if path is None:
            fault = "matches no file" if {"*", "?"} & set(text) else "is not a file"
            column.fail(row, f"{fault}. Paths start from the table's folder, {folder}.")
        if to_come and _is_recorded(path):
            cause = "is a SigMF recording, which cannot be followed as it grows."
            column.fail(row, cause, "Use 'map --online' once it is finished.")
        if to_come and is_pattern(path):
            column.fail(
                row,
                "is a pattern, which cannot be followed as it grows. Name the one log that is "
                "being written (it may be rotated), or use 'map --online' for finished logs.",
            )
        for log in matching_files(path, table) or [path]:
            if (first := rows.setdefault(log.resolve(), row)) != row:
                shared = "" if log == path else f", {log.name}. Narrow the pattern"
                column.fail(row, f"repeats the log on line {column.lines[first]}{shared}.")
        paths.append(path)
    return paths
