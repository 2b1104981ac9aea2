"""Find a column of frequencies beside levels, or levels alone under a stated band."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from sktensorcart.io.numbers import HERTZ, is_missing
from sktensorcart.io.sweeps.analysers.cells import frequency_unit, number
from sktensorcart.io.sweeps.analysers.preamble import Preamble, time_in
from sktensorcart.io.sweeps.analysers.units import level_unit

WINDOW = 32  # rows that are looked at together
FREQUENCY = re.compile(r"freq|(?<![a-z/])[kmg]?hz|^[fx]$", re.IGNORECASE)
TIME = re.compile(r"time|date|^t$|^sec", re.IGNORECASE)

_NO_LEVEL = re.compile(
    r"%|phase|deg\b|limit|margin|delta|squelch|index|^(no|point|bin|#)\W*$|[rv]bw"
    r"|^corr(ection)?\b|factor|transd",
    re.IGNORECASE,
)
_UNIT_SETTING = re.compile(r"units?\W*$", re.IGNORECASE)
_ACCOUNTANTS_MINUS = re.compile(r"\(\d+[.,]\d+\)|\d+[.,]\d+-")
_HEADING_REACH = 6  # lines above the numbers
_FEW_COLUMNS = 6
_MAX_COLUMNS = 20_000
_EVEN_POINTS = 8


class Trace(NamedTuple):
    """A row for each frequency. `frequency` and `levels` are the numbers of their columns."""

    start: int  # the index of its first line
    width: int
    frequency: int | None  # None if only the preamble gives the frequencies
    levels: list[int]
    first_row: list[str]
    preamble: Preamble
    named: bool  # whether a heading names the frequencies
    n_points: int  # within the window
    has_decimal_comma: bool = False  # Its two columns are the halves of one number.
    are_traces: bool = False  # Its columns are known not to be sweeps in time.

    def outdoes(self, earlier: "Trace") -> bool:
        """Whether an earlier run of numbers is only a list of markers or limits."""
        between = self.preamble.rows[len(earlier.preamble.rows) :]
        text = [row for row in between if re.match(r"\W*[A-Za-z]", row[0])]
        # Damage may part the rows of one trace, and joined exports repeat their preamble.
        goes_on = self.width == earlier.width and all(row in earlier.preamble.rows for row in text)
        return self.n_points > earlier.n_points and not goes_on


def headings_of(above: list[list[str]], width: int) -> list[str]:
    """Return each column's heading, joined with any row of units; or empty strings."""
    found: list[list[str]] = []
    near = islice((row for row in reversed(above) if number(row[0]) is None), _HEADING_REACH)
    for distance, row in enumerate(near):
        is_words = len(row) >= width and all(number(cell) is None for cell in row)
        is_dated = bool(re.search(r"\d[-:/]\d", " ".join(row))) and not FREQUENCY.search(row[0])
        if is_words and not is_dated and not _UNIT_SETTING.search(row[0]):
            is_further = bool(found) or distance > 0
            if not is_further or (len(row) == width and re.search(r"(?i)freq\w*\W*$", row[0])):
                found.insert(0, row)
    # Further headings are those of columns that are empty.
    found = [row for row in found if len(row) == width or FREQUENCY.search(row[0])]
    return [" ".join(row[k] for row in found[-2:]).strip() for k in range(width)]


def find_trace(above: list[list[str]], rows: list[list[str]], start: int) -> Trace | None:
    """Return the trace that starts with the first of these rows, or None."""
    first, width = rows[0], len(rows[0])
    if width > _MAX_COLUMNS:
        return None
    headings = headings_of(above, width)
    named = [k for k, heading in enumerate(headings) if FREQUENCY.search(heading)]
    cells = np.array(_run(rows), dtype=float).reshape(-1, width)
    filled = np.flatnonzero(~np.isnan(cells[:1]).all(axis=0)).tolist()
    if len(cells) < 2 or not filled or _is_time_series(headings, first, bool(named)):
        return None
    filled = np.flatnonzero(~np.isnan(cells).all(axis=0)).tolist()
    if any(map(_ACCOUNTANTS_MINUS.fullmatch, first)):  # Such a column must not pass for text.
        return None
    if _lists_places(headings, rows[: len(cells)]):
        return None
    preamble = Preamble(above)
    steps = np.diff(cells, axis=0)
    one_way = np.maximum((steps > 0).mean(axis=0), (steps < 0).mean(axis=0)) > 0.8
    ordered = [k for k in filled if one_way[k] and not (cells[:, k] < 0).any()]
    counters = [k for k in ordered if cells[0, k] in (0, 1) and (steps[:, k] == 1).all()]
    in_hertz = [k for k in filled if frequency_unit(first[k]) or _unit_after(first, k) in HERTZ]
    rising = [k for k in ordered if k not in counters]
    choices = [k for k in named if k in filled] + in_hertz + rising
    if not choices and not named and (band := preamble.band(2)):
        levels = [k for k in filled if k not in counters]
        # A frequency that damage has put out of order is still far above any level.
        if levels and np.nanmedian(np.abs(cells[:, levels[0]])) < min(band[1], 300):
            halves = width == 2 and all(row[-1].isdigit() for row in rows[: len(cells)] if row[1:])
            levels = [0] if halves else levels
            return Trace(start, width, None, levels, first, preamble, False, len(cells), halves)
    frequency = (choices or filled)[0]
    others = {frequency, *named, *in_hertz, *(k for k in counters if k < frequency)}
    levels = [k for k in filled if k not in others and not _NO_LEVEL.search(headings[k])]
    if not levels or not cells[0, frequency] >= 0:
        return None
    sound = (cells[:, frequency] >= 0) & ~np.isnan(cells[:, levels]).all(axis=1)
    n_points = len(np.unique(cells[sound, frequency]))
    if not (named or in_hertz):
        # Without a heading, something else must tell a trace from any other table of numbers.
        is_negative = (cells[:, levels[0]] < 0).any() and (bool(ordered) or width <= _FEW_COLUMNS)
        own = steps[:, frequency]
        is_even = (
            n_points >= _EVEN_POINTS and np.isclose(own, np.median(own), rtol=0.1).mean() > 0.8
        )
        is_stated = bool(preamble.level_unit or preamble.x_unit or level_unit(first[levels[0]]))
        is_plain = is_even and not any(headings) and np.nanmax(cells[:, levels]) < 200
        if not (is_negative or (frequency in rising and (is_stated or is_plain))):
            return None
    trace = Trace(start, width, frequency, levels, first, preamble, bool(named), n_points)
    return trace if n_points > 1 else None


def _run(rows: list[list[str]]) -> list[list[float | None]]:
    """Return the numbers of the rows that are like the first, up to where they end."""
    run: list[list[float | None]] = []
    words, misses = None, 0
    for row in rows:
        numbers = [number(cell) for cell in row]
        own = [n is None and not is_missing(cell) for n, cell in zip(numbers, row, strict=True)]
        words = own if words is None else words
        if own == words:
            run.append(numbers)
            misses = 0
        elif (misses := misses + 1) > 2 or (all(own) and any(map(FREQUENCY.search, row))):
            break
    return run


def _lists_places(headings: list[str], rows: list[list[str]]) -> bool:
    """Tell a table of sensors, whose x is no frequency: something else names each row."""
    words = [heading.lower() for heading in headings]
    if "x" not in words[1:]:
        return False
    return any(number(row[0]) is None for row in rows) or len(rows) < _EVEN_POINTS


def _is_time_series(headings: list[str], row: list[str], named: bool) -> bool:
    """Whether a column holds times, rather than the levels at the time in its heading."""
    return any(
        (TIME.search if named else TIME.match)(heading)
        and not cell.startswith("-")
        and not time_in(heading)
        for heading, cell in zip(headings if named else headings[:1], row, strict=False)
    )


def _unit_after(row: list[str], column: int) -> str:
    return "".join(row[column + 1 : column + 2]).lower()


def own_units(trace: Trace, headings: list[str], column: int) -> tuple[str, str]:
    """Return the units of frequency and of level that a column's cells or heading name."""
    after = _unit_after(trace.first_row, column)
    texts = [trace.first_row[column], after * (number(after) is None), headings[column]]
    hertz, level = (next(filter(None, map(f, texts)), "") for f in (frequency_unit, level_unit))
    return hertz, level
