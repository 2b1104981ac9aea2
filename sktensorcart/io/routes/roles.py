"""Tell a route from other tables, and which of its columns plays each role."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from sktensorcart.io.files import File
from sktensorcart.io.sensors import FILE_SPELLINGS
from sktensorcart.io.tables import contents, headings, labels, roles
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.loading import find_headings, load_table
from sktensorcart.io.tables.roles import Roles
from sktensorcart.io.tables.sheets import read_sheets

SPELLINGS = headings.spellings(
    time=roles.TIME_SPELLINGS,
    date=roles.DATE_SPELLINGS,
    latitude="latitude lat currentlatitude gpslatitude gpslat",
    longitude="longitude lon lng long currentlongitude gpslongitude gpslon gpslng",
    x="x easting",
    y="y northing",
    height="z height",
    level=roles.LEVEL_SPELLINGS,
    frequency=roles.FREQUENCY_SPELLINGS,
    label=labels.LABEL_SPELLINGS,
)
_EXPECTED = "latitude and longitude (or x and y) and a level such as rssi"


def check_columns(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    """Return the heading given for each of a route's roles."""
    return roles.check_columns(columns, SPELLINGS | {"altitude": "height"})


def is_route(path: Path, columns: Mapping[str, str] | None, encoding: str | None) -> bool:
    """Tell whether a table that comes without readings is a route, and not a list of logs."""
    if "sensor" in (columns or {}):
        return False
    given = check_columns(columns)
    try:
        with warnings.catch_warnings(action="ignore"):  # the reader proper gives them
            cells = find_headings(
                read_sheets(File(path), encoding), partial(_count_roles, given=given)
            )
    except ValueError:
        return False
    found = set(map(_role, cells))
    if set(map(headings.heading_word, cells)) & set(FILE_SPELLINGS.split()):
        return {"time", "level"} <= found
    return bool(given or (len(found - {None}) > 1 and found & {"time", "level"}))


def load_columns(
    file: File, given: dict[str, str], label: str | None, encoding: str | None
) -> tuple[Roles, bool]:
    """Return the column of each role, and whether the table is WiGLE's."""
    table = load_table(read_sheets(file, encoding), partial(_count_roles, given=given), _EXPECTED)
    table = table.without_cut_row()
    by_word = {column.word: column for column in table.columns}
    is_wigle = {"mac", "authmode", "currentlatitude"} <= by_word.keys()
    found = roles.given_columns(table, given)

    def free() -> list[Column]:
        return [column for column in table.columns if column not in found.values()]

    def headed(role: str) -> list[Column]:
        return [column for column in free() if _role(column.heading) == role]

    for role in _axes_to_find(table, given):
        if not (axes := headed(role)):
            roles.refuse_role(table, role, f"no column for {role}. A route needs {_EXPECTED}.")
        found[role] = _one(table, role, [c for c in axes if any(c.texts)] or axes[:1])
    if "height" not in given and (heights := [c for c in headed("height") if any(c.texts)]):
        found["height"] = _one(table, "height", heights)
    found |= roles.find_clock(table, free(), given)
    if "frequency" not in given and (frequency := roles.find_frequency(table, free())):
        found["frequency"] = frequency
    levels = [] if "level" in given else headed("level") or roles.unnamed_levels(free())
    if "level" not in given:
        if not levels:
            roles.refuse_role(table, "level", f"no column for level. A route needs {_EXPECTED}.")
        found["level"] = roles.choose_level(table, levels)
    if "label" not in given:
        others = [by_word["mac"]] if is_wigle else [c for c in free() if c not in levels]
        if others and (column := labels.find_label(table, others, _facts(found), label)):
            found["label"] = column
    if not is_wigle:
        table.warn_of_unused([*found.values(), *levels])  # Rival levels have had their warning.
    elif "type" in by_word:
        found["type"] = by_word["type"]
    if "label" in found:
        found["label"] = labels.in_one_case(found["label"])
    return found, is_wigle


def _role(heading: str) -> str | None:
    role = roles.role_of(heading, SPELLINGS)
    return "label" if role is None and labels.names_label(heading) else role


def _count_roles(cells: list[str], given: dict[str, str]) -> int:
    named = {headings.squash(heading): role for role, heading in given.items() if heading}
    return len({named.get(headings.squash(cell)) or _role(cell) for cell in cells} - {None})


def _axes_to_find(table: Table, given: dict[str, str]) -> list[str]:
    """Choose degrees or metres, and list those of the two that were not given."""
    present = {_role(column.heading) for column in table.columns}
    named = {role for role, heading in given.items() if heading}
    pairs = [{"latitude", "longitude"}, {"x", "y"}]
    if all(pair & named for pair in pairs):
        cause = "columns were given both for degrees and for x or y. Give one pair."
        table.fail("mismatch", cause, "columns")
    axes = min(pairs, key=lambda pair: (-len(pair & named), -len(pair & present)))
    if needed := sorted((axes | {"level"}) & (given.keys() - named)):
        roles.refuse_role(table, needed[0], f"a route cannot do without {needed[0]}.")
    return sorted(axes - named)


def _one(table: Table, role: str, found: list[Column]) -> Column:
    if len(found) > 1:
        roles.refuse_rivals(table, role, found)
    return found[0]


def _facts(found: Roles) -> labels.RowFacts:
    axes = [found[role] for role in ("latitude", "longitude", "x", "y") if role in found]
    one = np.zeros(len(axes[0].codes), dtype=np.intp)
    bins = found["frequency"].kinds() if "frequency" in found else one
    moments = labels.combined(*(c.kinds() for c in (*axes, found.get("time", axes[0]))))
    places = np.column_stack([contents.numbers_in(axis) for axis in axes])
    return labels.RowFacts(contents.numbers_in(found["level"])[:, None], one, bins, moments, places)
