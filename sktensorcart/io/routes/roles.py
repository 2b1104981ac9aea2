"""Tell a route from other tables, and which of its columns plays each role."""

import re
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.sensors import FILE_SPELLINGS
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.loading import find_headings, load_table
from sktensorcart.io.tables.numbers import read_numbers

Roles = dict[str, Column]

_SPELLINGS = headings.spellings(
    time="time timestamp datetime unixtime epoch firstseen gpstime utc t",
    date="date day",
    latitude="latitude lat currentlatitude gpslatitude gpslat",
    longitude="longitude lon lng long currentlongitude gpslongitude gpslon gpslng",
    x="x easting",
    y="y northing",
    height="z height",
    level="level power powerdb powerdbm db dbm rssi rssidbm rss rsrp rxlev rxlevel rxpower signal "
    "signallevel signalstrength",
    frequency="frequency freq centerfrequency centrefrequency frequencyhz f",
    label="label tag tagid mac macaddress bssid address cell cellid cid ci eci pci device deviceid "
    "deveui beacon beaconid transmitter transmitterid tx txid emitter ssid",
)
_ROLES = list(dict.fromkeys(_SPELLINGS.values()))
_LEVEL_WORD = re.compile("rssi|rsrp|rscp|rxlev|dbm$")
_NO_LEVEL_WORD = re.compile("noise|floor|gain|^tx")
_MAYBE_LABELS = {"id", "name", "source", "node", "nodeid", "station", "ap", "gateway", "channel"}
_EXPECTED = "latitude and longitude (or x and y) and a level such as rssi"
_ALIKE = 0.7  # correlation of two columns of levels that follow one link, as its two ends do


def check_columns(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    """Return the heading given for each role; an empty one says that no column has the role."""
    if columns is not None and not isinstance(columns, Mapping):
        raise ValueError(f"columns should be like {{'level': 'ED RSSI'}}; got {columns!r}.")
    given: dict[str, str] = {}
    for name, heading in (columns or {}).items():
        role = _SPELLINGS.get(headings.squash(str(name)), "height" if name == "altitude" else "")
        if not role or role in given:
            raise ValueError(
                f"A column's role should be one of {', '.join(_ROLES)}, each once; got {name!r}."
            )
        given[role] = "" if heading is None else str(heading).strip()
    return given


def is_route(path: Path, columns: Mapping[str, str] | None, encoding: str | None) -> bool:
    """Tell whether a table that comes without readings is a route, and not a list of logs."""
    given = check_columns(columns)
    try:
        with warnings.catch_warnings(action="ignore"):  # the reader proper gives them
            cells = find_headings(path, partial(_count_roles, given=given), encoding)
    except ValueError:
        return False
    roles = set(map(_role, cells))
    if set(map(headings.heading_word, cells)) & set(FILE_SPELLINGS.split()):
        return {"time", "level"} <= roles
    return bool(given or (len(roles - {None}) > 1 and roles & {"time", "level"}))


def load_columns(path: Path, given: dict[str, str], encoding: str | None) -> tuple[Roles, bool]:
    """Return the column of each role, and whether the table is WiGLE's."""
    table = load_table(path, partial(_count_roles, given=given), _EXPECTED, encoding)
    table = table.without_cut_row()
    by_word = {headings.heading_word(column.heading): column for column in table.columns}
    is_wigle = {"mac", "authmode", "currentlatitude"} <= by_word.keys()
    roles = {role: _named(table, role, heading) for role, heading in given.items() if heading}
    if len(set(roles.values())) < len(roles):
        table.fail("one column was given two roles. Give each role its own.")
    free = [column for column in table.columns if column not in roles.values()]
    for role in _wanted(table, given):
        found = [column for column in free if _role(column.heading) == role]
        # An empty column counts only where the route cannot do without one.
        filled = [column for column in found if any(column.texts)]
        if role in ("latitude", "longitude", "x", "y", "level"):
            if not found:
                table.fail(f"no column for {role}. A route needs {_EXPECTED}. {_remedy(role)}")
            filled = filled or found[:1]
        if filled:
            roles[role] = _choose(table, role, filled)
    if "label" not in roles.keys() | given.keys():
        _check_no_label(table, roles)
    if not is_wigle:
        # Rival levels have had their own warning.
        rivals = [c for c in free if _role(c.heading) == "level" and "level" not in given]
        table.warn_of_unused([*roles.values(), *rivals])
    elif "type" in by_word:
        roles["type"] = by_word["type"]
    return roles, is_wigle


def _role(heading: str) -> str | None:
    if role := _SPELLINGS.get(headings.heading_word(heading)):
        return role
    word = headings.squash(heading)
    return "level" if _LEVEL_WORD.search(word) and not _NO_LEVEL_WORD.search(word) else None


def _count_roles(cells: list[str], given: dict[str, str]) -> int:
    named = {headings.squash(heading): role for role, heading in given.items() if heading}
    return len({named.get(headings.squash(cell)) or _role(cell) for cell in cells} - {None})


def _remedy(role: str, heading: str = "HEADING") -> str:
    return f"Name it with columns={{'{role}': {quoted(heading)}}}."


def _named(table: Table, role: str, heading: str) -> Column:
    for fold in (str, headings.squash, headings.heading_word):
        found = [column for column in table.columns if fold(column.heading) == fold(heading)]
        if len(found) == 1:
            return found[0]
        if found:
            table.fail(f"there are {len(found)} columns called {quoted(heading)}. Rename one.")
    table.fail(f"no column is called {quoted(heading)}, which was given for {role}.")


def _wanted(table: Table, given: dict[str, str]) -> list[str]:
    """List the roles that are left to find, with one pair of axes."""
    present = {_role(column.heading) for column in table.columns}
    named = {role for role, heading in given.items() if heading}
    pairs = [{"latitude", "longitude"}, {"x", "y"}]
    if all(pair & named for pair in pairs):
        table.fail("columns were given both for degrees and for x or y. Give one pair.")
    axes, other = sorted(pairs, key=lambda pair: (-len(pair & named), -len(pair & present)))
    if needed := sorted((axes | {"level"}) & (given.keys() - named)):
        table.fail(f"a route cannot do without {needed[0]}. {_remedy(needed[0])}")
    return [role for role in _ROLES if role not in other and role not in given]


def _choose(table: Table, role: str, found: list[Column]) -> Column:
    """Pick one of several columns where the choice cannot change the answer, or else refuse."""
    if len(found) == 1:
        return found[0]
    if role in ("time", "date"):
        return min(found, key=lambda c: list(_SPELLINGS).index(headings.heading_word(c.heading)))
    names = listed(column.heading for column in found)
    if role == "label" and (finest := _finest_label(found)):
        return finest
    if role == "level" and all(_alike(found[0], other) for other in found[1:]):
        warn(
            f"{table.source}: the levels in {names} rise and fall together, and the first is "
            f"used. For another, give columns={{'level': {quoted(found[1].heading)}}}."
        )
        return found[0]
    table.fail(f"the {role} could be any of {names}. {_remedy(role, found[0].heading)}")


def _finest_label(found: list[Column]) -> Column | None:
    """Return the column that tells apart all that the others do, as a cell's id does its PCI."""
    words = {column: headings.heading_word(column.heading) for column in found}
    # Many transmitters share a network's name, and one may change it.
    found = [c for c in found if words[c] == "label"] or [c for c in found if words[c] != "ssid"]
    kinds = len(set(zip(*(column.cells() for column in found), strict=True)))
    return next((column for column in found if len(set(column.texts)) == kinds), None)


def _alike(first: Column, second: Column) -> bool:
    try:
        levels = np.array([read_numbers(column, headings.DECIBELS) for column in (first, second)])
    except ValueError:
        return False
    both = levels[:, ~np.isnan(levels).any(axis=0)]
    if both.shape[1] <= levels.shape[1] / 2 or not np.ptp(both, axis=1).all():
        return False
    return bool(np.corrcoef(both)[0, 1] > _ALIKE)


def _check_no_label(table: Table, roles: Roles) -> None:
    """Refuse to average over a column that may name transmitters. A counter never repeats much."""
    for column in table.columns:
        word = headings.heading_word(column.heading)
        if word not in _MAYBE_LABELS or column in roles.values():
            continue
        if word == "channel" and "frequency" in roles:
            continue
        if 1 < len(set(column.texts) - {""}) <= len(column.codes) / 3:
            table.fail(
                f"column {quoted(column.heading)} may say which transmitter was heard. If so, give "
                f"columns={{'label': {quoted(column.heading)}}}; if not, columns={{'label': ''}}."
            )
