"""Tell which column plays a role, by its heading and its content, in readings and routes alike."""

import re
from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.numbers import HERTZ
from sktensorcart.io.tables import contents, derived, headings, identifiers
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.headings import Spellings
from sktensorcart.io.times import is_time_of_day

Roles = dict[str, Column]

TIME_SPELLINGS = (
    "time timestamp datetime unixtime epoch firstseen gpstime utc lastchanged lastupdated "
    "receivedat publishedat t"
)
DATE_SPELLINGS = "date day"
FREQUENCY_SPELLINGS = "frequency freq centerfrequency centrefrequency centerfreq centrefreq f"
LEVEL_SPELLINGS = (
    "level power powerdb powerdbm db dbm rssi rssidbm rss rsrp rxlev rxlevel rxpower signal "
    "signallevel signalstrength"
)
_LEVEL_WORD = re.compile("rssi|rsrp|rscp|rxlev|signalstrength|dbm$")
_NO_LEVEL_WORD = re.compile("noise|floor|gain|^tx|1m$")
_OTHER_MEASURE = re.compile(
    r"\b(l?snr|sinr|rsrq|lqi|noise|floor|gain|tx ?power|quality|temp(erature)?|humidity|pressure"
    r"|batt(ery)?|volt(age)?|dist(ance)?|speed|accuracy|uptime|alt(itude)?|lat(itude)?"
    r"|lon(gitude)?|lng|[xyz]|var(iance)?|std|threshold|offset)\b"
)
_HINTS = {
    "latitude": "lat",
    "longitude": "lon|lng",
    "x": "x$|^x|east",
    "y": "y$|^y|north",
    "time": "time|date|stamp|clock|epoch",
    "frequency": "freq|hz$|chan",
    "level": "rss|rsrp|level|sig|pow|pwr|dbm?$",
    "label": "id$|name|mac|addr|eui|tag",
}
_ALIKE = 0.7  # correlation of two columns of levels that follow one link, as its two ends do


def check_columns(columns: Mapping[str, str | None] | None, spellings: Spellings) -> dict[str, str]:
    """Return the heading given for each role; an empty one says that no column has the role."""
    if columns is not None and not isinstance(columns, Mapping):
        raise ValueError(f"columns should be like {{'level': 'ED RSSI'}}; got {columns!r}.")
    given: dict[str, str] = {}
    for name, heading in (columns or {}).items():
        role = spellings.get(headings.squash(str(name)))
        if not role or role in given:
            roles = ", ".join(dict.fromkeys(spellings.values()))
            raise ValueError(f"A column's role should be one of {roles}, each once; got {name!r}.")
        given[role] = "" if heading is None else str(heading).strip()
    return given


def given_columns(table: Table, given: dict[str, str]) -> Roles:
    """Return the columns that the user named."""
    roles = {
        r: _named(table, r, heading) for r, heading in given.items() if heading and r != "label"
    }
    if heading := given.get("label"):
        roles["label"] = _named_label(table, heading, roles)
    # One cell may name both ends of a link, as an MQTT topic does.
    shared = "sensor" in roles and roles["sensor"] is roles.get("label")
    if len(set(roles.values())) + shared < len(roles):
        refuse_shared(table)
    if "frequency" in roles:
        roles["frequency"] = _as_frequency(table, roles["frequency"], _free_of(table, roles))
    return roles


def naming(role: str, heading: str = "HEADING") -> str:
    """Spell the setting that gives a role to a column."""
    return setting("columns", {role: heading})


def refuse_role(table: Table, role: str, cause: str, heading: str = "HEADING") -> NoReturn:
    """Refuse a table in which it is not known what column has a role."""
    if heading == "HEADING":
        cause += _likely(table, role)
    table.fail("columns", f"{cause} Name it with {naming(role, heading)}.", "columns")


def refuse_rivals(table: Table, role: str, found: list[Column]) -> NoReturn:
    """Refuse to choose between columns."""
    names = listed(column.heading for column in found)
    refuse_role(table, role, f"the {role} could be any of {names}.", found[0].heading)


def refuse_shared(table: Table) -> NoReturn:
    """Refuse one column for two roles."""
    table.fail("mismatch", "one column was given two roles. Give each role its own.", "columns")


def role_of(heading: str, spellings: Spellings) -> str | None:
    """Return the role that a heading spells."""
    return spellings.get(headings.heading_word(heading)) or (
        "level" if names_level(heading) else None
    )


def names_level(text: str) -> bool:
    """Tell whether a heading, or the name of a series, speaks of a received level."""
    word = headings.squash(text)
    if headings.heading_word(text) in LEVEL_SPELLINGS.split():
        return True
    return bool(_LEVEL_WORD.search(word) and not _NO_LEVEL_WORD.search(word))


def names_other_measure(text: str) -> bool:
    """Tell whether it speaks of something else that receivers log."""
    return bool(_OTHER_MEASURE.search(" ".join(headings.words(text))))


def find_clock(table: Table, free: list[Column], given: dict[str, str]) -> Roles:
    """Return the columns for the time and the date, if there are any."""
    time = None if "time" in given else _spelt(table, free, TIME_SPELLINGS)
    date = None if "date" in given else _spelt(table, free, DATE_SPELLINGS)
    free = [c for c in free if c is not date and not _spelt(table, [c], FREQUENCY_SPELLINGS)]
    dates = [column for column in free if contents.holds(column, contents.is_date)]
    is_full = (
        date is not None
        and not contents.holds(date, contents.is_date)
        and (contents.holds(date, contents.is_stamp) or contents.holds(date, contents.is_epoch))
    )
    # A "T" may be a temperature.
    if "time" not in given and not is_full and (time is None or time.word == "t"):
        forms = [contents.is_stamp, is_time_of_day] + [contents.is_epoch] * (time is None)
        for form in forms:
            if found := [c for c in free if contents.holds(c, form) and c not in dates]:
                time = time if time in found else _only(table, "time", found)
                break
    clocks = [time] if time else [c for c in table.columns if c.heading == given.get("time")]
    lacks_day = all(contents.holds(clock, is_time_of_day) for clock in clocks)
    if "date" not in given and date is None and dates and lacks_day:
        date = _only(table, "date", dates)
    return {role: c for role, c in (("time", time), ("date", date)) if c is not None}


def find_frequency(table: Table, free: list[Column]) -> Column | None:
    """Return the column of frequencies, if there is one."""
    if column := _spelt(table, free, FREQUENCY_SPELLINGS) or _spelt(table, free, "freq1"):
        return _as_frequency(table, column, free)
    found = [
        column
        for column in free
        if column.unit in HERTZ
        and not headings.is_payload(column.heading)
        and re.match("fr[eé][qck]|channel|carrier", column.word)
        and not re.search("off|err|width|step|spac", column.word)
        and contents.has_numbers(column)
    ]
    return _only(table, "frequency", found) if found else None


def unnamed_levels(free: list[Column]) -> list[Column]:
    """Return the columns that look like levels, and whose headings do not say otherwise."""
    return [
        column
        for column in free
        if contents.looks_like_levels(column)
        and not names_other_measure(column.heading)
        and not _NO_LEVEL_WORD.search(column.word)
    ]


def choose_level(table: Table, found: list[Column]) -> Column:
    """Pick one of several columns where the choice can hardly change the answer, or refuse."""
    found = [column for column in found if contents.has_numbers(column)] or found[:1]
    if len(found) > 1:  # A transmitter's "power" is positive, or never changes.
        found = [column for column in found if contents.looks_like_levels(column)] or found
        found = [column for column in found if len(column.texts) > 1] or found
        found = foremost(found)
    if headings.remoteness(found[0].heading):  # A gateway's "rssi" has variants beside it.
        found = [column for column in found if column.word == "rssi"] or found
    rivals = [column for column in found[1:] if not _same(found[0], column)]
    if not all(_alike(found[0], other) for other in rivals):
        return _serving_level(table, found)
    if rivals:
        warn(
            f"{table.source}: the levels in {listed(c.heading for c in found)} rise and fall "
            "together, and the first is used. For another, give "
            f"{naming('level', rivals[0].heading)}."
        )
    return found[0]


def _serving_level(table: Table, found: list[Column]) -> Column:
    """Take a cell's own level, beside which a phone logs its neighbours' and the whole band's."""
    own = [c for c in found if c.word == "rsrp"] or [c for c in found if c.word == "level"]
    if len(own) != 1 or not any(c.word in identifiers.CELLS.numbers for c in table.columns):
        refuse_rivals(table, "level", found)
    others = [column.heading for column in found if column is not own[0]]
    warn(
        f"{table.source}: took {quoted(own[0].heading)} for the cell's level, and not "
        f"{listed(others)}. For another, give {naming('level', others[0])}."
    )
    return own[0]


def foremost(found: list[Column]) -> list[Column]:
    """Keep the nested fields that are most the record's own; of plain columns, all."""
    ranks = [headings.remoteness(column.heading) for column in found]
    return [column for column, rank in zip(found, ranks, strict=True) if rank == min(ranks)]


def _called(table: Table, heading: str) -> list[Column]:
    """Return the columns with this heading, however spelt, or with a path that ends in it."""
    for fold in (str, headings.squash):
        if found := [column for column in table.columns if fold(column.heading) == fold(heading)]:
            return found
    end = headings.path_parts(heading)
    paths = {column: headings.path_parts(column.heading) for column in table.columns}
    whole = [column for column, path in paths.items() if path == end]
    return whole or [column for column, path in paths.items() if path[-len(end) :] == end]


def _named(table: Table, role: str, heading: str) -> Column:
    found = _called(table, heading)
    if len(found) == 1:
        return found[0]
    if len({tuple(headings.path_parts(column.heading)) for column in found}) > 1:
        refuse_rivals(table, role, found)
    if found:
        table.fail("header", f"{len(found)} columns are called {quoted(heading)}. Rename one.")
    cause = f"no column is called {quoted(heading)}, which was given for {role}."
    table.fail("columns", cause + _likely(table, role), "columns")


def _named_label(table: Table, heading: str, others: Roles) -> Column:
    """Return the column of labels, which may be several with a plus between their headings."""
    names = [name.strip() for name in heading.split(derived.HEADING_JOINER)]
    if len(names) == 1 or not all(names) or _called(table, heading):
        return _named(table, "label", heading)
    parts = [_named(table, "label", name) for name in names]
    spare = [part for part in dict.fromkeys(parts) if part not in others.values()]
    column = derived.joined(parts)
    return derived.stand_in(table, column, spare or [column])


def _free_of(table: Table, roles: Roles) -> list[Column]:
    return [column for column in table.columns if column not in roles.values()]


def _as_frequency(table: Table, column: Column, free: list[Column]) -> Column:
    """Give the column the unit that is plain, and the frequencies that two tones imply."""
    tones = {c.word: c for c in (*free, column) if c.word in ("freq1", "freq2") and any(c.texts)}
    if len(tones) == 2 and column.word in ("freq", "freq1"):
        carrier = column if column.word == "freq" else None
        column = derived.between_tones(table, carrier, tones["freq1"], tones["freq2"])
    return derived.with_plain_unit(table, column)


def _likely(table: Table, role: str) -> str:
    """Say which columns might have a role, by their spelling or their content."""

    def fits(column: Column) -> bool:
        if role in _HINTS and re.search(_HINTS[role], column.word):
            return True
        if role == "level":
            return contents.looks_like_levels(column)
        return role == "time" and contents.holds(column, contents.is_stamp)

    found = [column.heading for column in table.columns if any(column.texts) and fits(column)]
    return f" The likeliest columns are {listed(found)}." if found else ""


def _spelt(table: Table, free: list[Column], spellings: str) -> Column | None:
    """Return the column that holds something under the earliest of the spellings."""
    words = spellings.split()
    free = foremost([column for column in free if column.word in words and any(column.texts)])
    for word in words:
        if found := [column for column in free if column.word == word]:
            return _only(table, spellings.split()[0], found)
    return None


def _only(table: Table, role: str, found: list[Column]) -> Column:
    # The start and the end of an export are times too, but the same in every row.
    found = [column for column in found if len(column.texts) > 1] or found
    # A record's time is repeated, a little off, by each stage that it has passed.
    depths = {column: len(headings.path_parts(column.heading)) for column in foremost(found)}
    found = [column for column, depth in depths.items() if depth == min(depths.values())]
    if not all(_same(found[0], other) for other in found[1:]):
        refuse_rivals(table, role, found)
    return found[0]


def _same(first: Column, second: Column) -> bool:
    return first.texts == second.texts and np.array_equal(first.codes, second.codes)


def _alike(first: Column, second: Column) -> bool:
    levels = np.array([contents.numbers_in(column) for column in (first, second)])
    both = levels[:, (np.abs(levels) < 1e3).all(axis=0)]
    if both.shape[1] <= levels.shape[1] / 2 or not (np.ptp(both, axis=1) > 1e-6).all():
        return False
    return bool(np.corrcoef(both)[0, 1] > _ALIKE)
