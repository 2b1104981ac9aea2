"""Find a readings table's header, and tell what each of its columns holds."""

from dataclasses import dataclass, replace

import numpy as np

from sktensorcart._typing import Indices
from sktensorcart.io.errors import ReadError
from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.sensors import NAME_SPELLINGS
from sktensorcart.io.tables import contents, headings, labels, roles
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.loading import find_headings, load_table
from sktensorcart.io.tables.roles import Roles
from sktensorcart.io.tables.sensor_names import Names, pattern_labels
from sktensorcart.io.tables.sheets import Sheet
from sktensorcart.io.times import is_time_of_day

SPELLINGS = headings.spellings(
    time=roles.TIME_SPELLINGS,
    date=roles.DATE_SPELLINGS,
    sensor=NAME_SPELLINGS + " gateway gatewayid gatewayeui anchor scanner room entityid",
    frequency=roles.FREQUENCY_SPELLINGS,
    level=roles.LEVEL_SPELLINGS + " value state",
    label=labels.LABEL_SPELLINGS,
)
_EXPECTED = "time and a column for each sensor, or time, sensor, frequency and power_db"
_MEASURE_HEADINGS = {"field", "metric", "quantity", "parameter", "variable"}
_INFLUX_BOOKKEEPING = {"result", "table", "_start", "_stop"}
_MOST_SERIES, _MOST_MEASURES = 20_000, 200


@dataclass(frozen=True, eq=False)
class ReadingRoles:
    """A table of levels only, and its columns' roles. A wide one has `per_sensor` columns."""

    table: Table
    roles: Roles
    per_sensor: dict[int, Column]
    unused: list[Column]

    def take(self, rows: Indices) -> "ReadingRoles":
        """Return the layout of some rows."""
        by_role = {role: column.take(rows) for role, column in self.roles.items()}
        per_sensor = {n: column.take(rows) for n, column in self.per_sensor.items()}
        return replace(self, roles=by_role, per_sensor=per_sensor)


def load_readings_table(
    sheets: list[Sheet], names: Names, given: dict[str, str], *, logged: bool = True
) -> Table:
    """Read the table under a header that is known by its words, or else by the rows below it."""
    named = {headings.squash(heading): role for role, heading in given.items() if heading}

    def count(cells: list[str]) -> int:
        if any(is_reading(cell) and names.find(cell) < 0 for cell in cells):
            return 0
        found = {named.get(headings.squash(c)) or roles.role_of(c, SPELLINGS) for c in cells}
        sensors = set(map(names.find_heading, cells)) - {-1}
        if "time" in found and not sensors:  # A dashboard names them among other words.
            sensors = {hit[0] for hit in map(names.find_within, cells) if hit}
        return len(found - {None}) + len(sensors)

    def by_words(cells: list[str]) -> int:
        return score if (score := count(cells)) > 1 else 0

    def by_width(cells: list[str]) -> int:
        fits = len(cells) == width and sum(map(bool, cells)) >= max(width - 1, 2)
        return 2 + count(cells) if fits and not any(map(is_reading, cells)) else count(cells) > 0

    try:
        return load_table(sheets, by_words, _EXPECTED, logged=logged)
    except ReadError as error:
        width = len(find_headings(sheets, lambda row: min(sum(map(is_reading, row)), 2)))
        if error.kind not in ("format", "empty") or not width:
            raise
    return load_table(sheets, by_width, _EXPECTED, logged=logged)


def tell_layout(
    table: Table, names: Names, given: dict[str, str], label: str | None
) -> ReadingRoles:
    """Give the columns their roles. `label` is one that is known to be in the table."""
    table = _without_bookkeeping(table)
    found = roles.given_columns(table, given)
    per_sensor = _sensor_columns(table, names, found)
    found |= roles.find_clock(table, _free(table, found, per_sensor), given)
    if not {"time", "date"} & found.keys():
        roles.refuse_role(table, "time", f"no column for time. A readings table needs {_EXPECTED}.")
    free = _free(table, found, per_sensor)
    if "frequency" not in given and (frequency := roles.find_frequency(table, free)):
        found["frequency"] = frequency
    series = None
    if not per_sensor:
        table, found, series = _tell_long(table, names, found)
    free = _free(table, found, per_sensor)
    if series is not None and found.get("label") is found["sensor"]:
        found["label"] = series
    if not per_sensor:
        found["sensor"] = _as_names(found["sensor"], names, found["level"])
    if "label" not in given:
        if free and (column := labels.find_label(table, free, _facts(found, per_sensor), label)):
            found["label"] = column
        elif series is not None and labels.varies(series, found["sensor"].kinds()):
            labels.refuse_doubtful(table, series)
    if "label" in found:
        found["label"] = labels.in_one_case(found["label"])
    return ReadingRoles(table, found, per_sensor, _free(table, found, per_sensor))


def is_reading(cell: str) -> bool:
    """Tell a time or a level, which no header holds."""
    forms = (contents.is_stamp, contents.is_date, is_time_of_day, contents.is_epoch)
    is_level = cell.startswith(("-", "−")) and contents.is_number(cell)
    return is_level or (len(cell) < 80 and any(form(cell) for form in forms))


def _free(table: Table, found: Roles, per_sensor: dict[int, Column]) -> list[Column]:
    # A column keeps its codes when its texts are rewritten.
    taken = {id(column.codes) for column in (*found.values(), *per_sensor.values())}
    return [c for c in table.columns if id(c.codes) not in taken and any(c.texts)]


def _without_bookkeeping(table: Table) -> Table:
    """Drop the columns in which InfluxDB describes its query."""
    if not {"result", "table"} <= {column.heading.lower() for column in table.columns}:
        return table
    kept = [c for c in table.columns if c.heading.lower() not in _INFLUX_BOOKKEEPING]
    return replace(table, columns=kept)


def _keep(table: Table, found: Roles, rows: Indices) -> tuple[Table, Roles]:
    if not rows.size:
        raise table.source.error("empty", "no row holds a level, such as an RSSI.")
    cut = {column: column.take(rows) for column in table.columns}
    return replace(table, columns=list(cut.values())), {r: cut[c] for r, c in found.items()}


def _sensor_columns(table: Table, names: Names, found: Roles) -> dict[int, Column]:
    """Return the columns of a wide table by their sensors' rows; none for a long table."""
    if {"sensor", "level"} & found.keys():
        return {}
    free = [column for column in table.columns if column not in found.values()]
    owners = {column: names.find_heading(column.heading) for column in free}
    if max(owners.values(), default=-1) < 0:
        series = names.find_series([column.heading for column in free], any_measure=True)
        owners |= {c: series[c.heading][0] for c in free if c.heading in series}
    others = [(roles.role_of(c.heading, SPELLINGS), c) for c in free if owners[c] < 0]
    if any(role == "level" for role, _ in others) and any(
        role == "sensor" and max(map(names.find, column.texts)) >= 0 for role, column in others
    ):
        return {}
    columns: dict[int, Column] = {}
    for column, n in owners.items():
        if n >= 0 and columns.setdefault(n, column) is not column:
            table.fail(
                "header",
                f"there are two columns for sensor {quoted(names.names[n])}. Remove one; or, if "
                "they are of two transmitters, export a row for each reading.",
            )
    return columns


def _tell_long(table: Table, names: Names, found: Roles) -> tuple[Table, Roles, Column | None]:
    """Find the sensor and the level; return too what else the sensor's cells say, if anything."""
    if "sensor" not in found:
        shared = [found["label"]] if "label" in found else []
        found = found | {"sensor": _find_sensor(table, names, _free(table, found, {}), shared)}
    free = [found["level"]] if "level" in found else _free(table, found, {})
    if not any(roles.names_level(c.heading) and contents.has_numbers(c) for c in free):
        table, found = _only_levels(table, found)
    if "level" not in found:
        found = found | {"level": _find_level(table, _free(table, found, {}))}
    sensor = found["sensor"]
    if not (hits := _series_in(sensor, names, not roles.names_level(found["level"].heading))):
        if sensor is found.get("label"):
            roles.refuse_shared(table)
        return table, found, None
    said = pattern_labels({pattern for _, pattern in hits.values()})
    texts = [said[hits[text][1]] if text in hits else "" for text in sensor.texts]
    return table, found, replace(sensor, texts=texts)


def _series_in(
    column: Column, names: Names, any_measure: bool
) -> dict[str, tuple[int, tuple[str, ...]]]:
    """Return the cells that hold a name among other words, unless some are plain names."""
    if len(column.texts) > _MOST_SERIES or max(map(names.find, column.texts)) >= 0:
        return {}
    if contents.holds(column, contents.is_number) or is_reading(column.texts[0]):
        return {}
    return names.find_series(column.texts, any_measure)


def _as_names(column: Column, names: Names, level: Column) -> Column:
    hits = _series_in(column, names, not roles.names_level(level.heading))
    texts = [names.names[hits[text][0]] if text in hits else text for text in column.texts]
    return replace(column, texts=texts)


def _find_sensor(table: Table, names: Names, free: list[Column], shared: list[Column]) -> Column:
    """Return the column whose cells are the sensors' names, or else hold them."""
    free = [column for column in free if roles.role_of(column.heading, SPELLINGS) != "level"]
    owners = {c: np.array(list(map(names.find, c.texts)))[c.codes] for c in free}
    headed = [column for column in free if SPELLINGS.get(column.word) == "sensor"]
    sure = [column for column in headed if column.word not in labels.EITHER_END]
    # Where the names are numbers, any count hits some of them by chance.
    found = [
        column
        for column, own in owners.items()
        if (own >= 0).mean() > 0.5 * (column not in headed and contents.has_numbers(column))
    ]
    if not found:
        for column in free + shared:
            if hits := _series_in(column, names, any_measure=False):
                own = [hits[text][0] if text in hits else -1 for text in column.texts]
                owners[column] = np.array(own)[column.codes]
                found.append(column)
    if not found and headed:
        return (sure or headed)[0]
    if not found:
        table.fail(
            "columns",
            f"no column is named after a sensor ({listed(names.names)}), and none holds their "
            f"names. A readings table needs {_EXPECTED}.",
            "columns",
        )
    found = [column for column in found if column in sure] or found
    most = max((owners[column] >= 0).sum() for column in found)
    found = [column for column in found if (owners[column] >= 0).sum() > most / 2]
    found = [column for column in found if not labels.names_label(column.heading)] or found
    found = [column for column in found if len(column.texts) > 1] or found
    if any((owners[column] != owners[found[0]]).any() for column in found):
        roles.refuse_rivals(table, "sensor", found)
    return found[0]


def _only_levels(table: Table, found: Roles) -> tuple[Table, Roles]:
    """Where columns say what each value is, such as "rssi" or "snr", keep the levels."""
    # Fields come last, as one such as "value" may serve every kind of measurement.
    for index in np.argsort([c.word in _MEASURE_HEADINGS for c in table.columns], kind="stable"):
        column, free = table.columns[index], _free(table, found, {})
        values = found.get("level") or next(
            (c for c in free if SPELLINGS.get(c.word) == "level"), None
        )
        if column not in free or column is values or labels.names_label(column.heading):
            continue
        if len(column.texts) <= _MOST_SERIES and not all(kept := _level_kinds(column, values)):
            others = listed(t for t, keep in zip(column.texts, kept, strict=True) if not keep)
            warn(f"{table.source}: left out the rows whose {quoted(column.heading)} is {others}.")
            table, found = _keep(table, found, np.flatnonzero(np.array(kept)[column.codes]))
    return table, found


def _level_kinds(column: Column, values: Column | None) -> list[bool]:
    """Mark the texts that may stand for a level: all of them, if the column names no measures."""
    kept = [len(text) < 40 and roles.names_level(text) for text in column.texts]
    if column.word not in _MEASURE_HEADINGS:
        return kept if any(kept) else [True] * len(kept)
    if not any(kept):
        kept = [not roles.names_other_measure(text) for text in column.texts]
    if values is not None and 1 < sum(kept) <= _MOST_MEASURES:
        own = [values.take(np.flatnonzero(column.codes == code)) for code in np.flatnonzero(kept)]
        for test in (contents.looks_like_levels, contents.has_numbers):
            if any(passed := list(map(test, own))):
                verdicts = iter(passed)
                return [keep and next(verdicts) for keep in kept]
    return kept


def _find_level(table: Table, free: list[Column]) -> Column:
    headed = [c for c in table.columns if roles.role_of(c.heading, SPELLINGS) == "level"]
    filled = [column for column in headed if column in free and contents.has_numbers(column)]
    named = [column for column in filled if roles.names_level(column.heading)]
    found = (
        [column for column in named if column.word in SPELLINGS]
        or named
        or roles.unnamed_levels(filled)
        or [*roles.unnamed_levels(free), *filled]
        or headed
    )
    if not found:
        roles.refuse_role(table, "level", "no column looks like levels in dB.")
    if not named and len(found) > 1:  # They may as well be two transmitters.
        roles.refuse_rivals(table, "level", found)
    return roles.choose_level(table, found)


def _facts(found: Roles, per_sensor: dict[int, Column]) -> labels.RowFacts:
    levels = np.column_stack(
        list(map(contents.numbers_in, per_sensor.values() or [found["level"]]))
    )
    one = np.zeros(len(levels), dtype=np.intp)
    sensors, bins = (found[r].kinds() if r in found else one for r in ("sensor", "frequency"))
    moments = labels.combined(*(found[r].kinds() for r in ("time", "date") if r in found))
    return labels.RowFacts(levels, sensors, bins, moments)
