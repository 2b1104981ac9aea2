"""Tell which column says what transmitter was heard, so that no two are averaged."""

import re
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.spatial import KDTree

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.io.errors import Place
from sktensorcart.io.messages import listed, quoted
from sktensorcart.io.numbers import is_missing
from sktensorcart.io.tables import contents, derived, headings, identifiers
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.roles import names_level, names_other_measure, naming, refuse_rivals
from sktensorcart.io.times import is_time_of_day

LABEL_SPELLINGS = (
    "label tag mac macaddress bssid address cell cellid cid ci eci nci pci device "
    "deviceid deveui devaddr beacon transmitter tx emitter ssid"
)
_LABEL_WORD = re.compile(
    "(tag|beacon|(end)?device|transmitter|emitter|sender|tx)(id|name|mac|addr|address|eui|uuid)"
)
_OF_ONE_RADIO = re.compile("eui|addr|^mac|bssid").search
EITHER_END = {"name", "id", "device", "deviceid", "devicename", "address"}  # of a link
_MAYBE_LABELS = {"id", "name", "source", "node", "nodeid", "station", "ap", "gateway"}
_FLAGS = {"", "true", "false", "yes", "no", "on", "off"}
# A link's level depends on these too, though by less than on the transmitter.
_SETTING = re.compile("chan|^ch$|freq|^ant|^sf$|spread|rate|^dr$|chain|^phy$|^mod").search
_STATE = re.compile("^bat|^sf$|spreading|^seq|cnt$|count(er)?$|^crc").search
_APART_DB = 3.0  # Transmitters that differ by less are as good as one.
_PLAIN, _FAINT, _STANDARD_ERRORS = 2.0, 1.15, 5.0  # steps between values, over those within one
_MOST_EXPLAINED = 0.25  # of the levels' variance; what explains more may be made from them
_FEWEST_TURNS = 6
_PASSES_DB = 6.0  # Two passes along one road differ by less.
_NEIGHBOURS, _MOST_COMPARED = 8, 2000


class RowFacts(NamedTuple):
    """What is known of M rows before their labels."""

    levels: Array  # (M, k), dB or NaN: a wide table has k sensors in a row
    sensors: Indices  # (M,), the same for rows of one sensor
    bins: Indices  # (M,), the same for rows of one frequency
    moments: Indices  # (M,), the same for rows of one time, and on a route of one place
    places: Array | None = None  # (M, 2), on a route


def find_label(
    table: Table, free: list[Column], rows: RowFacts, label: str | None
) -> Column | None:
    """Return the column that names transmitters; refuse one that only may.

    `label` is one that is known to be in the table. A column that is joined from several takes
    their place in `table`.
    """
    free = [c for c in free if named_rows(c, label).any() and not names_level(c.heading)]
    sure = [column for column in free if _is_label(column, rows)]
    sure = [column for column in sure if not headings.is_payload(column.heading)] or sure
    numbers, scopes = identifiers.name_parts(free, sure)
    # What is fixed for each receiver may be its own site or make.
    parts = _name_parts(numbers, [c for c in scopes if varies(c, rows.sensors)], bool(sure), rows)
    known = [column for column in free if column in numbers or column in scopes] if numbers else []
    if label is not None and (spelt := identifiers.parts_spelling(label, known)):
        parts = spelt if _is_one(identifiers.named_by(spelt), label, parts) else parts
    parts = [column for column in free if column in parts]
    # Beside a column of labels, a count that happens to reach this one is none.
    holding = [c for c in free if label in c.texts and not (sure and _only_counts(c))]
    holding = [c for c in holding if c not in known or _is_one(c, label, parts)]
    if holding:
        return _finest(table, [c for c in holding if names_label(c.heading)] or holding)
    if len(parts) > 1:
        chosen: Column | None = identifiers.named_by(parts)
    else:
        chosen = parts[0] if parts else _finest(table, sure) if sure else None
    # Tags may share a network's name or a model's, so the search goes on within each label.
    series = combined(rows.sensors, rows.bins, *([chosen.kinds()] if chosen else []))
    # A route has no other sensors to show that its channels are those of one transmitter.
    maybe = _MAYBE_LABELS if rows.places is None else _MAYBE_LABELS | {"channel"}
    for column in free:
        if column in sure or (parts and column in known) or _STATE(column.word):
            continue
        # What a named transmitter reports, or how a gateway took it in, names no other.
        if (chosen and headings.remoteness(column.heading)) or not varies(column, series):
            continue
        recurs = _count_kinds(series, column.kinds()) <= len(series) / 3
        if (
            (recurs and chosen is None and column.word in maybe)
            or _tells_apart(column, rows, series)
            or (recurs and _differs_in_place(column, rows, series))
        ):
            if chosen is not None:
                refuse_rivals(table, "label", [column, chosen])
            refuse_doubtful(table, column)
    return derived.stand_in(table, chosen, parts) if chosen and len(parts) > 1 else chosen


def _name_parts(
    numbers: list[Column], scopes: list[Column], is_sure: bool, rows: RowFacts
) -> list[Column]:
    """Return the columns that make up a name; none if nothing shows several transmitters."""
    if not numbers or not (is_sure or scopes or varies(numbers[0], rows.sensors)):
        return []
    return identifiers.fewest_parts(numbers, scopes)


def _is_one(column: Column, label: str | None, parts: list[Column]) -> bool:
    """Tell whether the rows that have a label in some column are of one transmitter."""
    rows = column.where(lambda text: text == label)
    return not parts or _count_kinds(*(part.kinds()[rows] for part in parts)) == 1


def names_label(heading: str) -> bool:
    """Tell whether a heading speaks of transmitters. It may be a path, as in flattened JSON."""
    word = headings.heading_word(heading)
    return word in LABEL_SPELLINGS.split() or bool(_LABEL_WORD.fullmatch(word))


def names_one_radio(column: Column) -> bool:
    """Tell an address or a serial number, which is one transmitter's however it hops."""
    return bool(_OF_ONE_RADIO(column.word) or _LABEL_WORD.fullmatch(column.word))


def named_rows(column: Column, label: str | None) -> Mask:
    """Mark the rows that have a label. "NA" may well be a tag's name, and a `label` given is."""
    return column.where(lambda text: text in ("NA", label or "NA") or not is_missing(text))


def varies(column: Column, series: Indices) -> bool:
    """Tell whether any series has two values in the column."""
    rows = column.where(bool)
    kinds, series = column.kinds()[rows], series[rows]
    return bool(rows.any()) and _count_kinds(series, kinds) > _count_kinds(series)


def _is_label(column: Column, rows: RowFacts) -> bool:
    """Tell a column that names transmitters beyond doubt."""
    is_headed, heard = names_label(column.heading), ~np.isnan(rows.levels).all(axis=1)
    if not (is_headed or contents.holds(column, contents.is_address)) or _is_flag(column):
        return False
    # On a route, a phone names the cell that serves it, and not its many neighbours.
    is_sparse = 2 * column.where(bool)[heard].sum() < heard.sum()
    if is_sparse and (rows.places is None or not is_headed):  # notes in the margin
        return False
    if varies(column, rows.sensors):
        return True
    n_slots = _count_kinds(rows.sensors, rows.moments)
    if not is_headed or _count_kinds(rows.sensors, rows.moments, rows.bins) > 1.5 * n_slots:
        return False  # A swept band may hold any number of sources.
    # Among several receivers, what is fixed for each may be its own address or make.
    is_shared = len(column.texts) <= max(1, _count_kinds(rows.sensors) / 3)
    return rows.places is not None or (is_shared and column.word not in EITHER_END)


def _only_counts(column: Column) -> bool:
    return not names_label(column.heading) and contents.holds(column, contents.is_number)


def in_one_case(column: Column) -> Column:
    """Spell each address as it first came, since receivers differ in their letter case."""
    first: dict[str, str] = {}
    texts = [
        first.setdefault(text.lower(), text) if contents.is_address(text) else text
        for text in column.texts
    ]
    return column if texts == column.texts else replace(column, texts=texts)


def _finest(table: Table, found: list[Column]) -> Column:
    """Return the column that tells apart all that the others do, as a cell's id does its PCI."""
    # Many transmitters share a network's name, and one may change it, or its address as it rejoins.
    lasting = [column for column in found if column.word not in ("ssid", "devaddr")]
    best = [column for column in found if column.word == "label"] or lasting or found
    kinds = _count_kinds(*(column.kinds() for column in best))
    for column in best:
        if len(set(column.texts)) == kinds:
            return column
    refuse_rivals(table, "label", found)


def refuse_doubtful(table: Table, column: Column) -> NoReturn:
    """Refuse to average over a column that may name transmitters."""
    table.fail(
        "ambiguous",
        f"column {quoted(column.heading)} may say which transmitter was heard. If so, give "
        f"{naming('label', column.heading)}; if not, {naming('label', '')}.",
        "columns",
    )


def label_key(label: str) -> str:
    """Return what all spellings of a label share: an address has no letter case."""
    return label.lower() if contents.is_address(label) else label


def rows_with_label(column: Column | None, label: str, source: Place) -> Mask:
    """Mark the rows of one label."""
    if column is None:
        remedy = f"Name their column with {naming('label')}."
        raise source.error("selection", "there are no labels.", remedy, "columns")
    if not (rows := column.where(lambda text: label_key(text) == label_key(label))).any():
        remedy = f"It has {listed(dict.fromkeys(column.texts))}."
        raise source.error(
            "selection", f"no reading has the label {quoted(label)}.", remedy, "label"
        )
    return rows


def middle_frequency(hertz: Array) -> float:
    """Return the frequency that stands for a transmitter, which may hop; or NaN."""
    known = np.sort(hertz[~np.isnan(hertz)])
    return float(known[len(known) // 2]) if known.size else np.nan


def combined(*keys: Indices) -> Indices:
    """Number the distinct combinations of some keys, row by row."""
    codes = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        codes = np.unique(codes * (key.max() + 2) + key + 1, return_inverse=True)[1]
    return codes


def _count_kinds(*keys: Indices) -> int:
    """Count the distinct combinations of some keys."""
    return int(combined(*keys).max()) + 1


def _tells_apart(column: Column, links: RowFacts, series: Indices) -> bool:
    """Tell from its content whether a column divides the rows as transmitters would.

    Its values come again and again within a series, unlike a counter's. And they either name rows
    that would be averaged, or take turns with a jump in level at each turn.
    """
    if _is_flag(column) or _is_measured(column):
        return False
    kinds, n_rows = column.kinds(), len(column.codes)
    n_cells = _count_kinds(series, kinds)
    if n_cells == _count_kinds(series):
        return False
    slots = combined(series, links.moments)
    if n_cells > n_rows / 2 and len(set(column.texts)) > np.bincount(slots).max():
        return False
    n_repeats = n_rows - _count_kinds(slots)
    parts_repeats = _count_kinds(slots, kinds) - _count_kinds(slots) > max(
        n_repeats / 2, n_rows / 20
    )
    if not contents.holds(column, contents.is_number):
        if parts_repeats:
            return True
    elif not parts_repeats and not _may_name(column):
        return False
    return _level_jumps(column, links, series, parts_repeats)


def _differs_in_place(column: Column, links: RowFacts, series: Indices) -> bool:
    """Tell whether a column's values come at the same places of a route with unlike levels."""
    if (places := links.places) is None or not _may_name(column):
        return False
    levels, kinds = links.levels[:, 0], column.kinds()
    rows = np.flatnonzero(np.isfinite(places).all(axis=1) & (np.abs(levels) < 1e3))
    if len(rows) <= _NEIGHBOURS or _is_measured(column) or _is_grade(kinds, levels):
        return False
    # One row for each stop, or a stop's readings would be each other's only neighbours.
    spots = np.unique(places[rows], axis=0, return_inverse=True)[1].ravel()
    stops = combined(spots, kinds[rows], series[rows])
    rows = rows[np.unique(stops, return_index=True)[1]]
    if len(rows) <= _NEIGHBOURS:
        return False
    asked = rows[:: 1 + len(rows) // _MOST_COMPARED, None]
    near = rows[KDTree(places[rows]).query(places[asked[:, 0]], _NEIGHBOURS)[1]]
    usable = (near != asked) & (series[near] == series[asked])
    same, other = usable & (kinds[near] == kinds[asked]), usable & (kinds[near] != kinds[asked])
    both = same.any(axis=1) & other.any(axis=1)
    if both.sum() < max(_FEWEST_TURNS, len(asked) / 2):
        return False
    steps = np.abs(levels[near] - levels[asked])[both]
    within, across = (steps[np.arange(len(steps)), m[both].argmax(axis=1)] for m in (same, other))
    return bool(across.mean() > max(_PASSES_DB, 1.5 * within.mean()))


def _may_name(column: Column) -> bool:
    """Tell whether the cells are words or whole numbers, as names are."""
    is_whole = all(text.isdecimal() for text in column.texts if text)
    return not _is_flag(column) and (is_whole or not contents.holds(column, contents.is_number))


def _is_flag(column: Column) -> bool:
    """Tell whether a column only says yes or no."""
    return {text.lower() for text in column.texts} <= _FLAGS


def _is_grade(kinds: Indices, levels: Array) -> bool:
    """Tell whether the values only restate the level, as "good" and "poor" do."""
    by_level = kinds[np.argsort(levels, kind="stable")]
    return bool(np.count_nonzero(np.diff(by_level)) < 2 * _count_kinds(kinds))


def _is_measured(column: Column) -> bool:
    if names_level(column.heading) or names_other_measure(column.heading):
        return True
    return any(contents.holds(column, form) for form in (contents.is_stamp, is_time_of_day))


def _level_jumps(column: Column, links: RowFacts, series: Indices, at_once: bool) -> bool:
    """Compare the step in level from one value to another with that between rows of one value."""
    kinds, order = column.kinds(), np.argsort(series, kind="stable")
    turns = (np.diff(series[order]) == 0) & (np.diff(kinds[order]) != 0)
    across = _steps(links.levels[order], turns)
    cells = combined(series, kinds)
    order = np.argsort(cells, kind="stable")
    within = _steps(links.levels[order], np.diff(cells[order]) == 0)
    # A run's number comes once and goes.
    takes_turns = turns.sum() >= max(_FEWEST_TURNS, cells.max() + 1)
    if not at_once and (not takes_turns or _is_grade(kinds, links.levels[:, 0])):
        return False
    if not across.size or across.mean() <= _APART_DB:
        return False
    if not within.size or across.mean() > _PLAIN * within.mean():
        return True
    # In a small room, tags differ by little more than fading, which only many rows can show.
    error = np.sqrt(across.var() / across.size + within.var() / within.size)
    is_sure = across.mean() > max(_FAINT * within.mean(), within.mean() + _STANDARD_ERRORS * error)
    return bool(is_sure and not _SETTING(column.word) and not _explains(kinds, links.levels))


def _explains(kinds: Indices, levels: Array) -> bool:
    """Tell whether a value goes with high or low levels at all sensors, as "near" and "far" do."""
    known = np.abs(levels) < 1e3
    kinds, levels = kinds[np.nonzero(known)[0]], levels[known]
    means = np.bincount(kinds, levels)[kinds] / np.bincount(kinds)[kinds]
    return bool(means.var() > _MOST_EXPLAINED * levels.var())


def _steps(levels: Array, wanted: Mask) -> Array:
    steps = np.abs(np.diff(np.where(np.abs(levels) < 1e3, levels, np.nan), axis=0)[wanted])
    return steps[~np.isnan(steps)]
