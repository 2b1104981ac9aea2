"""Tell which column says what transmitter was heard, so that no two are averaged."""

import re
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.spatial import KDTree

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.io.messages import NoRowsError, listed, quoted
from sktensorcart.io.tables import contents, headings
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.roles import names_level, names_other_measure, refuse_rivals

LABEL_SPELLINGS = (
    "label tag mac macaddress bssid address cell cellid cid ci eci pci device "
    "deviceid deveui devaddr beacon transmitter tx emitter ssid"
)
_LABEL_WORD = re.compile(
    "(tag|beacon|(end)?device|transmitter|emitter|sender|tx)(id|name|mac|addr|address|eui|uuid)"
)
MAYBE_LABELS = {"id", "name", "source", "node", "nodeid", "station", "ap", "gateway"}
_FLAGS = {"", "true", "false", "yes", "no", "on", "off"}
# A link's level depends on these too, though by less than on the transmitter.
_SETTING = re.compile("chan|^ch$|freq|^ant|^sf$|spread|rate|^dr$|chain|^phy$|^mod").search
_APART_DB = 3.0  # Transmitters that differ by less are as good as one.
_PLAIN, _FAINT, _STANDARD_ERRORS = 2.0, 1.15, 5.0  # steps between values, over those within one
_MOST_EXPLAINED = 0.25  # of the levels' variance; what explains more may be made from them
_FEWEST_TURNS = 6
_PASSES_DB = 6.0  # Two passes along one road differ by less.
_NEIGHBOURS, _MOST_COMPARED = 8, 2000


class RowFacts(NamedTuple):
    """What is known of M rows before their labels."""

    levels: Array  # (M, k), dB or NaN: a wide table has k sensors in a row
    series: Indices  # (M,), the same for rows of one sensor and frequency
    moments: Indices  # (M,), the same for rows of one time, or of one place of a route


class NoSuchLabelError(NoRowsError):
    """No row has the label that was asked for."""


def names_label(heading: str) -> bool:
    """Tell whether a heading speaks of transmitters. It may be a path, as in flattened JSON."""
    word = headings.heading_word(heading.rpartition(".")[2])
    return word in LABEL_SPELLINGS.split() or bool(_LABEL_WORD.fullmatch(word))


def in_one_case(column: Column) -> Column:
    """Spell each address as it first came, since receivers differ in their letter case."""
    first: dict[str, str] = {}
    texts = [
        first.setdefault(text.lower(), text) if contents.ADDRESS.fullmatch(text) else text
        for text in column.texts
    ]
    return column if texts == column.texts else replace(column, texts=texts)


def choose_label(table: Table, found: list[Column]) -> Column:
    """Return the column that tells apart all that the others do, as a cell's id does its PCI."""
    # Many transmitters share a network's name, and one may change it.
    best = [c for c in found if c.word == "label"] or [c for c in found if c.word != "ssid"]
    best = best or found
    kinds = count_kinds(*(column.kinds() for column in best))
    for column in best:
        if len(set(column.texts)) == kinds:
            return column
    refuse_rivals(table, "label", found)


def refuse_doubtful(table: Table, column: Column) -> NoReturn:
    """Refuse to average over a column that may name transmitters."""
    table.fail(
        f"column {quoted(column.heading)} may say which transmitter was heard. If so, give "
        f"columns={{'label': {column.heading!r}}}; if not, columns={{'label': ''}}."
    )


def rows_with_label(column: Column | None, label: str, source: str) -> Mask:
    """Mark the rows of one label."""
    if column is None:
        raise NoSuchLabelError(
            f"There are no labels in {source}. Name their column with "
            "columns={'label': 'HEADING'}."
        )
    if label not in column.texts:
        raise NoSuchLabelError(
            f"{source}: no reading has the label {quoted(label)}. It has "
            f"{listed(dict.fromkeys(column.texts))}."
        )
    return np.array([text == label for text in column.texts])[column.codes]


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


def count_kinds(*keys: Indices) -> int:
    """Count the distinct combinations of some keys."""
    return int(combined(*keys).max()) + 1


def tells_apart(column: Column, links: RowFacts) -> bool:
    """Tell from its content whether a column divides the rows as transmitters would.

    Its values come again and again within a series, unlike a counter's. And they either name rows
    that would be averaged, or take turns with a jump in level at each turn.
    """
    if is_flag(column) or _is_measured(column):
        return False
    kinds, n_rows = column.kinds(), len(column.codes)
    n_cells = count_kinds(links.series, kinds)
    if n_cells == count_kinds(links.series):
        return False
    slots = combined(links.series, links.moments)
    if n_cells > n_rows / 2 and len(set(column.texts)) > np.bincount(slots).max():
        return False
    n_repeats = n_rows - count_kinds(slots)
    parts_repeats = count_kinds(slots, kinds) - count_kinds(slots) > max(n_repeats / 2, n_rows / 20)
    if not contents.holds(column, contents.NUMBER):
        if parts_repeats:
            return True
    elif not parts_repeats and not may_name(column):
        return False
    return _level_jumps(column, links, parts_repeats)


def differs_in_place(column: Column, links: RowFacts, places: Array) -> bool:
    """Tell whether a column's values come at the same `places`, ``(M, 2)``, with unlike levels."""
    levels, kinds = links.levels[:, 0], column.kinds()
    rows = np.flatnonzero(np.isfinite(places).all(axis=1) & (np.abs(levels) < 1e3))
    if len(rows) <= _NEIGHBOURS or _is_measured(column) or _is_grade(kinds, levels):
        return False
    # One row for each stop, or a stop's readings would be each other's only neighbours.
    spots = np.unique(places[rows], axis=0, return_inverse=True)[1].ravel()
    stops = combined(spots, kinds[rows], links.series[rows])
    rows = rows[np.unique(stops, return_index=True)[1]]
    if len(rows) <= _NEIGHBOURS:
        return False
    asked = rows[:: 1 + len(rows) // _MOST_COMPARED, None]
    near = rows[KDTree(places[rows]).query(places[asked[:, 0]], _NEIGHBOURS)[1]]
    usable = (near != asked) & (links.series[near] == links.series[asked])
    same, other = usable & (kinds[near] == kinds[asked]), usable & (kinds[near] != kinds[asked])
    both = same.any(axis=1) & other.any(axis=1)
    if both.sum() < max(_FEWEST_TURNS, len(asked) / 2):
        return False
    steps = np.abs(levels[near] - levels[asked])[both]
    within, across = (steps[np.arange(len(steps)), m[both].argmax(axis=1)] for m in (same, other))
    return bool(across.mean() > max(_PASSES_DB, 1.5 * within.mean()))


def may_name(column: Column) -> bool:
    """Tell whether the cells are words or whole numbers, as names are."""
    is_whole = all(text.isdecimal() for text in column.texts if text)
    return not is_flag(column) and (is_whole or not contents.holds(column, contents.NUMBER))


def is_flag(column: Column) -> bool:
    """Tell whether a column only says yes or no."""
    return {text.lower() for text in column.texts} <= _FLAGS


def _is_grade(kinds: Indices, levels: Array) -> bool:
    """Tell whether the values only restate the level, as "good" and "poor" do."""
    by_level = kinds[np.argsort(levels, kind="stable")]
    return bool(np.count_nonzero(np.diff(by_level)) < 2 * count_kinds(kinds))


def _is_measured(column: Column) -> bool:
    if names_level(column.heading) or names_other_measure(column.heading):
        return True
    return any(contents.holds(column, form) for form in (contents.STAMP, contents.TIME_OF_DAY))


def _level_jumps(column: Column, links: RowFacts, at_once: bool) -> bool:
    """Compare the step in level from one value to another with that between rows of one value."""
    kinds, order = column.kinds(), np.argsort(links.series, kind="stable")
    turns = (np.diff(links.series[order]) == 0) & (np.diff(kinds[order]) != 0)
    across = _steps(links.levels[order], turns)
    cells = combined(links.series, kinds)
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
