"""Part a trace's rows into runs of numbers, each with the text above it."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field

from sktensorcart.io.limits import check_size
from sktensorcart.io.numbers import is_missing
from sktensorcart.io.sweeps.analysers.cells import levels, number
from sktensorcart.io.sweeps.analysers.columns import WINDOW, Trace, headings_of, own_units
from sktensorcart.io.sweeps.analysers.preamble import MAX_LINES, time_in
from sktensorcart.io.sweeps.log import SPLIT, Log

NumberedRows = Iterator[tuple[int, list[str]]]

NO_POINT = "each frequency needs a level"
_REMARK = re.compile("#|frame$", re.IGNORECASE).match  # Frames are numbered 0, -1, -2.


@dataclass
class Section:
    """Rows of numbers. `numbers` holds the line, the frequency and the levels of each."""

    text: list[list[str]]
    numbers: "array[float]" = field(default_factory=lambda: array("d"))


def read_sections(rows: NumberedRows, trace: Trace, log: Log) -> list[Section]:
    """Return the runs of sound rows, and note the damaged ones."""
    unit = ""
    if trace.frequency is not None:
        unit = own_units(trace, headings_of(trace.preamble.rows, trace.width), trace.frequency)[0]
    sections, n_points = [Section(trace.preamble.rows)], 0
    between: list[tuple[int, list[str]]] = []
    for back, cells in enumerate(reversed(trace.preamble.rows[-3:])):
        is_like = len(cells) == trace.width > 1 and (cells[0][:1].isdigit() or _is_lost(cells[0]))
        if not (is_like and _looks_like_point(cells, trace)):
            break
        log.damage.add(trace.start - back, NO_POINT)
    for count, (place, cells) in enumerate(rows, 1):
        if (point := _point(cells, trace, unit)) is not None:
            if text := _text_among(between, trace, log):
                sections.append(Section(text))
            between.clear()
            sections[-1].numbers.extend([place, *point])
            n_points += 1
        elif len(between) < MAX_LINES:
            between.append((place, cells[: trace.width + WINDOW]))
        else:
            log.damage.add(place, NO_POINT)
        if not count % 1000:
            cost = (n_points + 100 * len(sections), 2 * len(trace.levels) + 18)
            check_size(cost, "the export up to here", SPLIT, log.at(place))
            log.refuse_if_mostly_damage(finished=False, n_sound=n_points)
    _text_among(between, trace, log)
    log.refuse_if_mostly_damage(n_sound=n_points)
    return [section for section in sections if section.numbers]


def _point(cells: list[str], trace: Trace, unit: str) -> list[float] | None:
    if len(cells) > trace.width or cells[0].startswith("#"):
        return None
    cells = [".".join(cells)] if trace.has_decimal_comma else cells
    cells = cells + [""] * (trace.width - len(cells))
    frequency = 0.0 if trace.frequency is None else number(cells[trace.frequency], unit)
    if frequency is None or frequency < 0:
        return None
    values = levels([cells[column] for column in trace.levels])
    return None if values is None else [frequency, *values.tolist()]


def _is_lost(cell: str) -> bool:
    """Tell a word for no value, a spreadsheet's error, or a garbled number."""
    return is_missing(cell) or bool(re.fullmatch(r"#[A-Z/0]+[!?]|[^#!\d]{1,6}\d{3,}\.\d+", cell))


def _looks_like_point(cells: list[str], trace: Trace) -> bool:
    if re.match(r"-?\d", cells[0]):
        return not time_in(" ".join(cells[:2])) and any(number(cell) for cell in cells)
    if _is_lost(cells[0]) and len(cells) == trace.width:
        return number(cells[-1]) is not None
    is_level = any(re.match(r"-\d", cell) for cell in cells)
    return is_level and len(cells) == trace.width and not _REMARK(cells[0])


def _text_among(rows: list[tuple[int, list[str]]], trace: Trace, log: Log) -> list[list[str]]:
    """Return the text among rows that are no points. What is left of a point is damage."""
    if not rows:
        return []
    is_numbers = [bool(re.fullmatch(r"-?\d[^:]*", cells[0])) for _, cells in rows]
    is_point = [is_numbers[k] or _looks_like_point(row[1], trace) for k, row in enumerate(rows)]
    n_leading = [*is_point, False].index(False)
    # A few such rows after text are its settings; many are a table that cannot be read.
    are_many = sum(is_numbers) > WINDOW
    for k, (place, _) in enumerate(rows):
        if k < n_leading or (is_numbers[k] and are_many):
            log.damage.add(place, NO_POINT)
    return [cells for _, cells in rows[n_leading:]]
