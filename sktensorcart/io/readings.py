"""Read a wide or long table of readings into one recording per sensor."""

import unicodedata
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Array
from sktensorcart.io.joining.recording import Recording
from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.reading_rows import Rows, group_by
from sktensorcart.io.sensors import NAME_SPELLINGS, Sensors
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.levels import LevelReader
from sktensorcart.io.tables.loading import load_table
from sktensorcart.io.tables.times import join_date_and_clock, read_times

_SPELLINGS = headings.spellings(
    time="time timestamp datetime unixtime epoch t",
    date="date day",
    sensor="sensor " + NAME_SPELLINGS.replace("sensor ", ""),
    frequency="frequency freq centerfrequency centrefrequency frequencyhz f",
    power="power powerdb powerdbm db dbm rssi rss level value",
)
_EXPECTED = "time and a column for each sensor, or time, sensor, frequency and power_db"


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


class _Names:
    """Find a sensor by its name, in another letter case if that leaves no doubt."""

    def __init__(self, names: list[str]) -> None:
        counts = Counter(_fold(name) for name in names)
        self._exact = {name: n for n, name in enumerate(names)}
        self._folded = {_fold(name): n for n, name in enumerate(names) if counts[_fold(name)] == 1}

    def find(self, text: str) -> int:
        """Return the sensor's row, or -1."""
        return self._exact.get(text, self._folded.get(_fold(text), -1))

    def find_heading(self, heading: str) -> int:
        """Do the same for a heading, which may end in a unit of power."""
        text, unit = headings.split_unit(heading)
        # Unless it is in brackets, the W of "roof-w" is west and not watts.
        is_linear = unit in headings.LINEAR and heading.endswith((")", "]"))
        if self.find(heading) < 0 and (unit in headings.DECIBELS or is_linear):
            return self.find(text)
        return self.find(heading)

    def count_headings(self, cells: list[str]) -> int:
        """Count the roles and sensors in a row that may be the header."""
        roles = {_SPELLINGS.get(headings.heading_word(cell)) for cell in cells} - {None}
        sensors = set(map(self.find_heading, cells)) - {-1}
        return len(roles) + len(sensors) if roles or len(sensors) > 1 else 0


def read_readings(
    path: Path,
    sensors: Sensors,
    *,
    levels: LevelReader,
    dayfirst: bool | None,
    encoding: str | None,
) -> list[Recording]:
    """Return the recordings of the sensors that the table mentions."""
    names = _Names(sensors.names)
    table = load_table(path, names.count_headings, _EXPECTED, encoding).without_cut_row()
    per_sensor = _sensor_columns(table, names)
    roles = table.by_role(_SPELLINGS, skip=per_sensor.values())
    if not {"time", "date"} & roles.keys():
        table.fail(f"no column for time. A readings table needs {_EXPECTED}.")
    is_long = {"sensor", "power"} <= roles.keys()
    if not is_long and not per_sensor:
        table.fail(
            f"no column is named after a sensor ({listed(sensors.names)}). "
            f"A readings table needs {_EXPECTED}."
        )
    if "frequency" in roles and not any(roles["frequency"].texts):
        del roles["frequency"]
    clock = roles.get("time") or roles["date"]
    if "date" in roles:
        clock = join_date_and_clock(roles["date"], clock)
    rows = Rows(clock, read_times(clock, dayfirst), roles.get("frequency"), roles.get("power"))
    if is_long:
        recordings = _from_long(rows, roles["sensor"], levels.power([roles["power"]])[0], sensors)
        used = list(roles.values())
    else:
        recordings = _from_wide(rows, per_sensor, levels, sensors)
        used = [
            *per_sensor.values(),
            *(c for r, c in roles.items() if r not in ("sensor", "power")),
        ]
    table.warn_of_unused(used)
    rows.warn_of_repeats()
    return recordings


def count_lines_above_rows(path: Path, sensors: Sensors, encoding: str | None) -> int:
    """Count the lines of the title and the header."""
    score = _Names(sensors.names).count_headings
    table = load_table(path, score, _EXPECTED, encoding, logged=False)  # A message is no header.
    return int(table.columns[0].lines[0]) - 1


def _sensor_columns(table: Table, names: _Names) -> dict[int, Column]:
    """Return the columns of a wide table by their sensors' rows; none for a long table."""
    roles = [_SPELLINGS.get(headings.heading_word(column.heading)) for column in table.columns]
    named = [names.find_heading(column.heading) for column in table.columns]
    if {"sensor", "power"} <= {role for role, n in zip(roles, named, strict=True) if n < 0}:
        return {}
    columns: dict[int, Column] = {}
    for column, n in zip(table.columns, named, strict=True):
        if n >= 0 and columns.setdefault(n, column) is not column:
            table.fail(f"there are two columns for sensor {quoted(column.heading)}. Remove one.")
    return columns


def _from_long(rows: Rows, column: Column, power: Array, sensors: Sensors) -> list[Recording]:
    owners = np.array(list(map(_Names(sensors.names).find, column.texts)))
    strangers = dict.fromkeys(t for t, n in zip(column.texts, owners, strict=True) if n < 0)
    owners = owners[column.codes]
    if (owners < 0).all():
        column.fail(0, f"is not in the sensors table ({listed(sensors.names)}), nor is any other.")
    if strangers:
        warn(
            f"{column.source}, line {column.lines[np.argmax(owners < 0)]}: left out the readings "
            f"of {listed(strangers)}, which the sensors table does not list."
        )
    recordings = []
    for own in group_by(owners):
        if (n := int(owners[own[0]])) >= 0:
            times, utc = rows.times_of(own, sensors.zones[n])
            recordings.append(rows.scatter(n, own, power[own], times, utc))
    return recordings


def _from_wide(
    rows: Rows, columns: dict[int, Column], levels: LevelReader, sensors: Sensors
) -> list[Recording]:
    zones = {sensors.zones[n] for n in columns} - {None}
    if len(zones) > 1 and not rows.times.utc.all():
        rows.clock.fail(
            int(np.argmin(rows.times.utc)),
            "is one time for sensors in different time zones. Give them one, or add UTC offsets.",
        )
    every = np.arange(len(rows.clock.codes))
    times, utc = rows.times_of(every, next(iter(zones), None))
    bare = [_bare_of_name(column, sensors.names[n]) for n, column in columns.items()]
    powers = dict(zip(columns, levels.power(bare), strict=True))
    if rows.frequencies is not None:
        return [rows.scatter(n, every, powers[n], times, utc) for n in sorted(powers)]
    order = np.argsort(times, kind="stable")
    _warn_of_disorder(rows.clock, times)
    times, no_frequency = times[order], np.array([np.nan])
    return [
        Recording.of(n, powers[n][None, order], no_frequency, times, utc) for n in sorted(powers)
    ]


def _bare_of_name(column: Column, name: str) -> Column:
    """Keep the end of a sensor's own name, as in "roof-w", from being read as a unit."""
    is_bare = _fold(column.heading) == _fold(name)
    return replace(column, has_unit=False) if is_bare else column


def _warn_of_disorder(clock: Column, times: NDArray[Any]) -> None:
    steps = np.diff(times).astype(np.int64)
    if (steps < 0).any():
        line = clock.lines[np.argmax(steps < 0) + 1]
        warn(f"{clock.source}, line {line}: time goes back, so the rows were sorted by time.")
    elif (steps == 0).any():
        line = clock.lines[np.argmax(steps == 0) + 1]
        warn(f"{clock.source}, line {line}: a time repeats. Each row is kept as its own slot.")
