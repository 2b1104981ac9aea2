"""Read a wide or long table of readings into one recording per sensor."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.io.files import File
from sktensorcart.io.joining.recording import Band, Recording
from sktensorcart.io.messages import listed, warn
from sktensorcart.io.numbers import DECIBELS, LINEAR
from sktensorcart.io.sensors import Sensors
from sktensorcart.io.tables import packets
from sktensorcart.io.tables.clock_steps import forward_runs, warn_of_jump_back
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.labels import (
    middle_frequency,
    named_rows,
    names_one_radio,
    rows_with_label,
)
from sktensorcart.io.tables.levels import LevelReader
from sktensorcart.io.tables.reading_roles import (
    SPELLINGS,
    ReadingRoles,
    load_readings_table,
    tell_layout,
)
from sktensorcart.io.tables.reading_rows import Rows, group_by, rows_in_band
from sktensorcart.io.tables.roles import check_columns, naming
from sktensorcart.io.tables.sensor_names import Names, fold
from sktensorcart.io.tables.sheets import read_sheets
from sktensorcart.io.tables.transmissions import clock_of_records, paired_times
from sktensorcart.io.tables.values import clock_column, read_frequencies


class Readings(NamedTuple):
    """The recordings of the sensors that a table mentions. With labels, bin f is label f."""

    recordings: list[Recording]
    columns: dict[str, str]  # the heading of each role
    labels: dict[str, float]  # the middle frequency of each, or NaN


def read_readings(
    file: File | list[list[Path]],
    sensors: Sensors,
    *,
    levels: LevelReader,
    dayfirst: bool | None,
    encoding: str | None,
    columns: Mapping[str, str | None] | None = None,
    label: str | None = None,
    band: Band | None = None,
    after_line: int = 0,
) -> Readings:
    """Read one table, or each sensor's tables of packets as if they were joined.

    `band` selects only among labelled rows, as their bins are not frequencies.
    Rows up to `after_line` help to tell the columns, but are not read.
    """
    names, given = Names(sensors.names), check_columns(columns, SPELLINGS)
    label = None if label is None else str(label)
    if isinstance(file, File):
        table = load_readings_table(read_sheets(file, encoding), names, given).without_cut_row()
        layout = tell_layout(table, names, given, label)
    else:
        table = packets.stack_packets(file, sensors.names, given, encoding)
        layout = tell_layout(table, names, given | {"sensor": packets.RECEIVER}, label)
        packets.warn_of_unlike_files(layout.roles)
    if label is None and "label" not in given and _names_the_survey(layout):
        del layout.roles["label"]
    taken = {
        role: layout.roles[role].heading for role in SPELLINGS.values() if role in layout.roles
    }
    if not isinstance(file, File):
        del taken["sensor"]
    layout = _wanted_rows(layout, names, label, band, after_line)
    roles = layout.roles
    clock = clock_column(roles)
    assert clock is not None
    if not layout.per_sensor:
        senders = roles["label"].kinds() if "label" in roles else np.zeros_like(clock.codes)
        clock = clock_of_records(clock, roles["sensor"].kinds(), senders)
    rows = Rows(clock, dayfirst, _frequencies(roles))
    labels = _bin_by_label(rows, roles["label"]) if "label" in roles else {}
    if layout.per_sensor:
        recordings = _from_wide(rows, layout.per_sensor, levels, sensors)
    else:
        (power,) = levels.power([roles["level"]], sensors=roles["sensor"].kinds())
        recordings = _from_long(rows, roles["sensor"], power, sensors)
    layout.table.warn_of_unused(set(layout.table.columns) - set(layout.unused))
    rows.warn_of_repeats()
    return Readings(recordings, taken, labels)


def count_lines_above_rows(
    file: File, sensors: Sensors, columns: Mapping[str, str | None] | None, encoding: str | None
) -> int:
    """Count the lines of the title and the header."""
    given = check_columns(columns, SPELLINGS)
    # A message is no header.
    table = load_readings_table(
        read_sheets(file, encoding), Names(sensors.names), given, logged=False
    )
    return int(table.columns[0].lines[0]) - 1


def _frequencies(roles: dict[str, Column]) -> Array | None:
    if (column := roles.get("frequency")) is None:
        return None
    # A label is the bin, so a packet that states no frequency loses nothing.
    return read_frequencies(column, roles.get("level"), needed="label" not in roles)


def _names_the_survey(layout: ReadingRoles) -> bool:
    """Tell whether one label covers a whole spectrum, which may hold any number of sources."""
    n_labels, n_bins = (
        len(set(layout.roles[role].texts)) if role in layout.roles else 0
        for role in ("label", "frequency")
    )
    return n_labels == 1 and n_bins > 1 and not names_one_radio(layout.roles["label"])


def _wanted_rows(
    layout: ReadingRoles, names: Names, label: str | None, band: Band | None, after_line: int
) -> ReadingRoles:
    """Leave out rows before their cells are read, since those of strangers may hold anything."""
    source = layout.table.source

    def keep(layout: ReadingRoles, wanted: Mask) -> ReadingRoles:
        return layout if wanted.all() else layout.take(np.flatnonzero(wanted))

    is_new = layout.table.columns[0].lines > after_line
    if not is_new.any():
        raise source.error("empty", "no new row holds a level.")
    layout = keep(layout, is_new)
    if not layout.per_sensor:
        layout = keep(layout, _of_listed_sensors(layout.roles["sensor"], names))
    if label is not None:
        layout = keep(layout, rows_with_label(layout.roles.get("label"), label, source))
    if "label" in layout.roles:
        layout = keep(layout, _labelled(layout.roles["label"], label))
    if "label" in layout.roles and band is not None:
        hertz = _frequencies(layout.roles)
        hertz = np.array([np.nan]) if hertz is None else hertz
        layout = keep(layout, rows_in_band(hertz, band, source))
    return layout


def _of_listed_sensors(column: Column, names: Names) -> Mask:
    known = column.where(lambda text: names.find(text) >= 0)
    if not known.any():
        cause = f"is not in the sensors table ({listed(names.names)}), nor is any other."
        column.fail(0, cause, kind="sensors")
    if strangers := dict.fromkeys(text for text in column.texts if names.find(text) < 0):
        count = f", in {(~known).sum():,} of {len(known):,} rows" * (not column.source.is_piece)
        warn(
            f"{column.at(known.argmin())}: left out the "
            f"readings of {listed(strangers)}, which the sensors table does not list{count}."
        )
    return known


def _labelled(column: Column, label: str | None) -> Mask:
    if not (named := named_rows(column, label)).any():
        remedy = f"To ignore them, give {naming('label', '')}."
        column.fail(0, "is no label, nor is any other.", remedy, option="columns")
    if not named.all():
        warn(
            f"{column.at(named.argmin())}: left out {(~named).sum():,} of {len(named):,} rows "
            "with no label, of which this is the first."
        )
    return named


def _bin_by_label(rows: Rows, column: Column) -> dict[str, float]:
    """Give each label a bin, in the order of the table, and return their middle frequencies."""
    hertz = np.full(len(column.codes), np.nan) if rows.frequencies is None else rows.frequencies
    bins = np.unique(column.kinds(), return_inverse=True)[1]
    rows.frequencies, rows.n_labels = bins.astype(float), int(bins.max()) + 1
    return {
        column.texts[column.codes[own[0]]]: middle_frequency(hertz[own]) for own in group_by(bins)
    }


def _usable(rows: Rows) -> Indices:
    """Return the rows whose time and frequency could be read. The others were counted then."""
    usable = ~np.isnat(rows.times.values)
    if rows.frequencies is not None:
        usable &= ~np.isnan(rows.frequencies)
    if not usable.any():
        raise rows.clock.source.error("empty", "no row has both a time and a frequency.")
    return np.flatnonzero(usable)


def _from_long(rows: Rows, column: Column, power: Array, sensors: Sensors) -> list[Recording]:
    owners = np.array(list(map(Names(sensors.names).find, column.texts)))[column.codes]
    usable = _usable(rows)
    groups = {int(owners[usable[own[0]]]): usable[own] for own in group_by(owners[usable])}
    moments, is_utc = rows.times.values.copy(), {}
    for n, own in groups.items():
        moments[own], is_utc[n] = rows.times_of(own, sensors.zones[n])
    if not column.source.is_piece:
        senders = np.zeros_like(usable)
        if rows.n_labels and rows.frequencies is not None:
            senders = rows.frequencies[usable].astype(np.intp)
        moments[usable] = paired_times(moments[usable], owners[usable], senders)
    recordings = []
    for n, own in groups.items():
        times, utc = moments[own], is_utc[n]
        runs = forward_runs(times) if column.source.is_piece else None
        if runs is None:
            recordings.append(rows.scatter(n, own, power[own], times, utc))
            warn_of_jump_back(rows.clock.take(own), sensors.names[n], times)
        # A clock that steps back repeats times, and those readings must not be averaged.
        for run in runs or ():
            part = rows.scatter(n, own[run], power[own[run]], times[run], utc)
            firsts = own[run][np.unique(times[run], return_index=True)[1]]
            recordings.append(replace(part, rows=np.maximum.accumulate(firsts)))
    return recordings


def _from_wide(
    rows: Rows, columns: dict[int, Column], levels: LevelReader, sensors: Sensors
) -> list[Recording]:
    zones = {sensors.zones[n] for n in columns} - {None}
    if len(zones) > 1 and not (rows.times.utc | np.isnat(rows.times.values)).all():
        rows.clock.fail(
            int(np.argmin(rows.times.utc)),
            "is one time for sensors in different time zones.",
            "Give them one, or add UTC offsets.",
            "mismatch",
        )
    every = _usable(rows)
    times, utc = rows.times_of(every, next(iter(zones), None))
    bare = [_bare_of_name(column, sensors.names[n]) for n, column in columns.items()]
    powers = {n: power[every] for n, power in zip(columns, levels.power(bare), strict=True)}
    if rows.frequencies is not None:
        return [rows.scatter(n, every, powers[n], times, utc) for n in sorted(powers)]
    order = np.argsort(times, kind="stable")
    _warn_of_disorder(rows.clock.take(every), times)
    times, no_frequency = times[order], np.array([np.nan])
    return [
        Recording.of(n, powers[n][None, order], no_frequency, times, utc) for n in sorted(powers)
    ]


def _bare_of_name(column: Column, name: str) -> Column:
    """Keep a part of a sensor's own name, as in "roof-w", from being read as a unit."""
    is_linear = column.unit in LINEAR and column.heading.endswith((")", "]"))
    has_unit = fold(column.heading) != fold(name) and (is_linear or column.unit in DECIBELS)
    return replace(column, has_unit=has_unit)


def _warn_of_disorder(clock: Column, times: NDArray[Any]) -> None:
    steps = np.diff(times).astype(np.int64)
    if (steps < 0).any():
        place = clock.at(np.argmax(steps < 0) + 1)
        warn(f"{place}: time goes back, so the rows were sorted by time.")
    elif (steps == 0).any():
        place = clock.at(np.argmax(steps == 0) + 1)
        warn(f"{place}: a time repeats. Each row is kept as its own slot.")
