"""Tell a route from other tables, and which of its columns plays each role."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, NoReturn

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart.io.errors import ReadError
from sktensorcart.io.files import File
from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.routes import headerless, positions, wide, wigle
from sktensorcart.io.routes.fixes import mark_of
from sktensorcart.io.routes.gateways import find_fixed_end
from sktensorcart.io.routes.several import joined
from sktensorcart.io.sensors import FILE_SPELLINGS, NAME_SPELLINGS
from sktensorcart.io.tables import contents, headings, labels, roles
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.loading import find_headings, load_table
from sktensorcart.io.tables.placeholders import Missing
from sktensorcart.io.tables.roles import Roles
from sktensorcart.io.tables.sheets import Sheet, read_sheets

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
_WIDEST_BARE = 7  # columns; a sweep log has as many


def check_columns(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    """Return the heading given for each of a route's roles."""
    return roles.check_columns(columns, SPELLINGS | {"altitude": "height"})


class RouteColumns(NamedTuple):
    """A route's columns, with one reading in each row."""

    roles: Roles
    marks: list[Column]  # which say how good each fix is
    taken: dict[str, str]  # the heading of each role
    is_wigle: bool


def is_route(file: File, columns: Mapping[str, str] | None, encoding: str | None) -> bool:
    """Tell whether a table that comes without readings is a route, and not a list of logs."""
    if "sensor" in (columns or {}):
        return False
    given = check_columns(columns)
    with warnings.catch_warnings(action="ignore"):  # the reader proper gives them
        try:
            sheets = read_sheets(file, encoding)
        except ValueError:
            return False
        try:
            if bare := _without_header(sheets, given):
                guessed = headerless.guess_roles(bare)
                return bool(given or "latitude" in guessed or len(bare.columns) < _WIDEST_BARE)
        except ValueError:
            return True
        cells = find_headings(sheets, partial(_count_roles, given=given))
    found, words = set(map(_role, cells)) - {None}, set(map(headings.heading_word, cells))
    if words & set(FILE_SPELLINGS.split()):
        return {"time", "level"} <= found
    is_nameless = not words & {*NAME_SPELLINGS.split(), "site", "label"}
    has_levels = found & {"time", "level"} or (is_nameless and len(cells) > len(found))
    return bool(given or (len(found) > 1 and has_levels))


def load_columns(
    files: list[File],
    given: dict[str, str],
    label: str | None,
    missing: Missing,
    encoding: str | None,
) -> RouteColumns:
    """Return the column of each role, through all the files."""
    table = joined(_load_tables(files, given, encoding))
    if table.columns[0].heading == "column 1":
        given = _with_guesses(table, given)
    by_word = {column.word: column for column in table.columns}
    is_wigle = wigle.is_wigle(table)
    found = roles.given_columns(table, given)
    marks = [c for c in table.columns if mark_of(c) and c not in found.values()]
    pairs = positions.angle_pairs(table.columns)
    aside = [*marks, *(column for pair in pairs for column in pair)]

    def free() -> list[Column]:
        return [c for c in table.columns if c not in found.values() and c not in aside]

    found |= _find_axes(table, given, pairs, found)
    heights = [c for c in free() if _role(c.heading) == "height" and any(c.texts)]
    if "height" not in given and heights:
        found["height"] = _one(table, "height", heights)
    found |= _find_clock(table, free(), given)
    if "frequency" not in given and (frequency := roles.find_frequency(table, free())):
        found["frequency"] = frequency
    if not {"level", "label"} & given.keys() and (heard := wide.transmitter_columns(free())):
        table.warn_of_unused([*found.values(), *heard, *marks])
        taken = _headings(found) | {"level": f"{heard[0].heading} to {heard[-1].heading}"}
        rows, found = wide.as_rows(found, heard, missing)
        return RouteColumns(found, [mark.take(rows) for mark in marks], taken, is_wigle=False)
    levels = [] if "level" in given else _level_columns(table, free())
    if levels:
        found["level"] = roles.choose_level(table, levels)
    if "label" not in given:
        others = [by_word["mac"]] if is_wigle else [c for c in free() if c not in levels]
        if others and (column := find_fixed_end(table, others, _facts(found), label)):
            found["label"] = column
    taken = _headings(found)
    if not is_wigle:  # Rival levels have had their warning.
        table.warn_of_unused([*found.values(), *levels, *marks])
    elif "type" in by_word:
        found["type"] = by_word["type"]
        if "" not in missing:
            found["level"] = wigle.without_unknown_levels(found["level"], found["type"])
    if "label" in found:
        found["label"] = labels.in_one_case(found["label"])
    return RouteColumns(found, marks, taken, is_wigle)


def is_ratio(column: Column) -> bool:
    """Tell whether a column holds signal-to-noise ratios."""
    return bool({"snr", "lsnr", "sinr"} & set(headings.words(column.heading)))


def _headings(found: Roles) -> dict[str, str]:
    return {role: found[role].heading for role in SPELLINGS.values() if role in found}


def _load_tables(files: list[File], given: dict[str, str], encoding: str | None) -> list[Table]:
    """Return each file's table. Of several, one that holds no rows costs only a warning."""
    tables = []
    for file in files:
        try:
            tables.append(_load_table(read_sheets(file, encoding), given).without_cut_row())
        except ReadError as error:
            if error.kind != "empty" or (file is files[-1] and not tables):
                raise
            warn(f"{error.cause} Left out that file.")
    return tables


def _load_table(sheets: list[Sheet], given: dict[str, str]) -> Table:
    if bare := _without_header(sheets, given):
        return bare
    expected = f"{_EXPECTED}, or give each its heading, as with {roles.naming('latitude')}"
    table = load_table(sheets, partial(_count_roles, given=given), expected)
    return wigle.with_zone(table, next((line for line in sheets[0].lines if line.strip()), ""))


def _without_header(sheets: list[Sheet], given: dict[str, str]) -> Table | None:
    score = partial(_count_roles, given=given)
    if score(find_headings(sheets, score)) > 2:
        return None
    return headerless.from_sentences(sheets[0]) or headerless.from_cells(sheets[0])


def _with_guesses(table: Table, given: dict[str, str]) -> dict[str, str]:
    """Complete the roles of a table without a header from its content, and say how."""
    named = set(map(headings.squash, given.values()))
    settled = {*given, *("latitude", "longitude") * bool({"x", "y"} & given.keys())}
    guessed = {
        role: heading
        for role, heading in headerless.guess_roles(table).items()
        if role not in settled and headings.squash(heading) not in named
    }
    known = guessed | given
    if "level" not in known or not ({"latitude", "x"} & known.keys()):
        example = {"latitude": "column 2", "longitude": "column 3", "level": "column 4"}
        raise table.source.error(
            "columns",
            "there is no header, and the cells do not tell which column is which.",
            f"Count the columns, and give {setting('columns', example)} or the like; x and y for "
            f"metres. The first row has {listed(c.texts[c.codes[0]] for c in table.columns)}.",
            "columns",
        )
    if guessed:
        how = ", ".join(f"{heading} for {role}" for role, heading in guessed.items())
        warn(
            f"{table.source}: there is no header, so took {how}. If that is wrong, give each role "
            f"its column, as with {roles.naming('latitude', 'column 3')}."
        )
    return known


def _find_axes(
    table: Table, given: dict[str, str], pairs: list[positions.Pair], named: Roles
) -> Roles:
    """Return the columns of the position that were not given."""
    wanted, found = _axes_to_find(table, given), {}
    spelt = [c for c in table.columns if c.word in SPELLINGS and c not in named.values()]
    north, east = (
        [c for c in spelt if SPELLINGS[c.word] == role and any(c.texts)]
        for role in ("latitude", "longitude")
    )
    plain = [(north[0], east[0])] if len(north) == len(east) == 1 else []
    if wanted == ["latitude", "longitude"] and (others := [p for p in pairs if p not in plain]):
        found = dict(zip(wanted, positions.moving_pair(table, plain + others, plain), strict=True))
    for role in (role for role in wanted if role not in found):
        axes = [c for c in table.columns if _role(c.heading) == role and c not in named.values()]
        axes = [c for c in axes if c in spelt] or axes
        if not axes:
            _refuse_absent(table, role)
        found[role] = _one(table, role, [c for c in axes if any(c.texts)] or axes[:1])
    if "latitude" in (known := found | named):
        positions.check_degrees(table, known["latitude"], known["longitude"])
    return found


def _find_clock(table: Table, free: list[Column], given: dict[str, str]) -> Roles:
    try:
        return roles.find_clock(table, free, given)
    except ReadError as error:  # The time plays no part in locating.
        warn(f"{error.cause} The route is read without times.")
        return {}


def _level_columns(table: Table, free: list[Column]) -> list[Column]:
    """Return the columns that may be the level. Failing all else, a ratio to the noise will do."""
    if found := [c for c in free if _role(c.heading) == "level"] or wide.heard_columns(free):
        return found
    if len(ratios := [c for c in free if is_ratio(c) and contents.has_numbers(c)]) != 1:
        _refuse_absent(table, "level")
    warn(
        f"{table.source}: there is no column of levels, so took {quoted(ratios[0].heading)}. A "
        "ratio to the noise stops rising near a transmitter, so log the level if you can."
    )
    return ratios


def _refuse_absent(table: Table, role: str) -> NoReturn:
    """Refuse a table that lacks a role, and show first the columns that could have it."""

    def is_unlikely(column: Column) -> tuple[bool, bool]:
        is_spare = _role(column.heading) is None and contents.holds(column, contents.is_number)
        is_whole = not any(mark in text for text in column.texts[:20] for mark in ".,")
        return not is_spare, len(column.texts) < 2 or (role != "level" and is_whole)

    shown = replace(table, columns=sorted(table.columns, key=is_unlikely))
    roles.refuse_role(shown, role, f"no column for {role}. A route needs {_EXPECTED}.")


@lru_cache(maxsize=4096)  # The search for a header asks about every cell of many rows.
def _role(heading: str) -> str | None:
    role = roles.role_of(heading, SPELLINGS)
    if role is None and (angle := positions.angle_of(heading)):
        return angle[0]
    return "label" if role is None and labels.names_label(heading) else role


def _count_roles(cells: list[str], given: dict[str, str]) -> int:
    named = {headings.squash(heading): role for role, heading in given.items() if heading}
    return len({named.get(headings.squash(cell)) or _role(cell) for cell in cells} - {None})


def _axes_to_find(table: Table, given: dict[str, str]) -> list[str]:
    """Choose degrees or metres, and list those of the two that were not given."""
    present = {SPELLINGS.get(column.word) for column in table.columns}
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
