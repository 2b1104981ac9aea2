"""Add the sweeps of an analyser's export to a log."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.encodings import text_blocks
from sktensorcart.io.errors import Place
from sktensorcart.io.limits import check_size
from sktensorcart.io.messages import warn
from sktensorcart.io.numbers import HERTZ, SECONDS
from sktensorcart.io.sweeps.analysers.cells import levels, number, split
from sktensorcart.io.sweeps.analysers.layouts import SweepTable, Trace, find_layout, read_header
from sktensorcart.io.sweeps.log import MAX_FREQUENCY, SPLIT, Hop, Log, Row
from sktensorcart.io.times import Stamp, delayed, parse_time

FORMATS = ("analyser_table", "analyser_trace")

_HEAD_BYTES = 2**20
_HIGHEST_MHZ = 3e4  # above any hand-held analyser's range, and below its lowest frequency in Hz
_SURELY_HZ = 1e6
_MILLISECONDS = re.compile(r"milli|^ms(ec)?$", re.IGNORECASE)
_WHEN = re.compile(r"date|time|day|utc", re.IGNORECASE)
_NO_TIME = np.datetime64("NaT", "us")

NumberedRows = Iterator[tuple[int, list[str]]]


def export_layout(head: bytes, place: Place) -> SweepTable | Trace | None:
    """Return the layout of the export that starts with these bytes, or None if it is none."""
    text = "".join(text for _, text in text_blocks(iter([head[:_HEAD_BYTES]]), place))
    return find_layout(text.split("\n", 1000)[:1000])


def read_export(blocks: Iterator[tuple[int, str]], layout: SweepTable | Trace, log: Log) -> None:
    """Add the sweeps of the export to `log`."""
    rows = _rows(blocks, layout, log)
    if isinstance(layout, SweepTable):
        log.format, log.unit, log.american = "analyser_table", "db", layout.american
        _read_table(rows, layout, log)
    else:
        linear = re.search(r"(?<![a-z])m?w(att)?s?\b", layout.level_heading, re.IGNORECASE)
        log.format, log.unit = "analyser_trace", "linear" if linear else "db"
        _read_trace(rows, layout, log)


def _rows(blocks: Iterator[tuple[int, str]], layout: SweepTable | Trace, log: Log) -> NumberedRows:
    """Yield the number and the cells of each line under the header."""
    previous: list[str] = []
    width = len(layout.columns) + len(layout.labels) if isinstance(layout, SweepTable) else 0
    for first, text in blocks:
        for place, line in enumerate(text.split("\n"), first):
            cells = split(line.rstrip("\0"), width)
            if place <= layout.start or line.startswith("#") or not any(cells):
                continue
            if "\0" in line or (not text.endswith("\n") and _is_cut(cells, previous)):
                log.damage.add(place, "the row is cut short")
            else:
                previous = cells
                yield place, cells


def _is_cut(cells: list[str], previous: list[str]) -> bool:
    """Whether a last line with no line end stops short; an editor may just have left that out."""
    if len(cells) != len(previous):
        return len(cells) < len(previous)
    last, above = number(cells[-1]), number(previous[-1])
    # A level that lost a digit is a tenth of the one above it.
    return last is None or (above is not None and abs(last) < abs(above) / 5)


def _note_damage(place: int, cells: list[str], log: Log) -> None:
    """Note a row that cannot be read, unless it is a title or a remark, which holds no reading."""
    if cells[0][:1].isdigit() or any(re.match(r"-\d", cell) for cell in cells):
        log.damage.add(place, "each frequency needs a level, and any date needs a time")


def _read_table(rows: NumberedRows, table: SweepTable, log: Log) -> None:
    centres = _in_hertz(table.frequencies, table.unit, table.start, log)
    when = " ".join(filter(_WHEN.search, table.labels.values())).lower()
    log.utc = "utc" in when
    log.time_unit = next((word for word in re.findall("[a-z]+", when) if word in SECONDS), "")
    for place, cells in rows:
        header = None if cells[0].isdigit() and 0 in table.labels else read_header(cells, place)
        if header:  # Another export was joined on.
            table, centres = header, _in_hertz(header.frequencies, header.unit, place, log)
            continue
        values = table.levels(cells)
        stamp = _row_stamp(table.labels, cells) if when else None
        if values is None or (when and stamp is None):
            _note_damage(place, cells, log)
        else:
            _add_sweep(Row(place, log.defer(stamp) if stamp else _NO_TIME, values), centres, log)


def _row_stamp(labels: dict[int, str], cells: list[str]) -> Stamp | None:
    when, milliseconds = [], 0.0
    for column, label in labels.items():
        cell = cells[column] if column < len(cells) else ""
        if _MILLISECONDS.search(label):
            # RF Explorer writes a fraction of a second under this heading.
            if (value := number(cell)) is None or not 0 <= value < 1000:
                return None
            milliseconds = value * 1000 if value < 1 else value
        elif _WHEN.search(label):
            when.append(cell)
    stamp = parse_time(" ".join(when)) or parse_time(" ".join(when[::-1]))
    if stamp and (stamp.has_clock or stamp.number >= (1e9 if len(when) > 1 else 0)):
        return delayed(stamp, round(1000 * milliseconds)) if milliseconds else stamp
    return None


def _read_trace(rows: NumberedRows, trace: Trace, log: Log) -> None:
    points, n_columns = [], 0
    for place, cells in rows:
        n_columns = n_columns or len(cells)
        cells += [""] * (n_columns - len(cells))
        frequency, level = number(cells[trace.frequency], trace.unit), levels([cells[trace.level]])
        if frequency is None or frequency < 0 or level is None or len(cells) > n_columns:
            _note_damage(place, cells, log)
            continue
        points.append((place, frequency, level[0]))
        if not len(points) % 10_000:  # Python's numbers take 20 times the room of an array's.
            check_size((len(points), 20), "the export up to here", SPLIT, log.at(place))
    if not points:
        return
    if trace.n_traces > 1:
        warn(f"{log.source} holds {trace.n_traces} traces. Only the first was read.")
    places, written, values = np.array(points).T
    centres = _in_hertz(written, trace.unit, trace.start + 1, log)
    again = np.flatnonzero((centres[1:] == centres[0]) & (centres[:-1] != centres[0])) + 1
    for own in np.split(np.arange(len(points)), again):
        order = own[np.argsort(centres[own], kind="stable")]
        _add_sweep(Row(int(places[own[0]]), _NO_TIME, values[order]), centres[order], log)


def _in_hertz(written: NDArray[np.float64], unit: str, place: int, log: Log) -> NDArray[np.float64]:
    """Convert frequencies. With no unit, RF Explorer's are MHz and a tinySA's are Hz."""
    typical = np.quantile(written, 0.5, method="lower")
    scale = HERTZ[unit or ("mhz" if typical < _HIGHEST_MHZ else "hz")]
    if written.max() >= MAX_FREQUENCY / scale:
        cause = f"{written.max():g} is too high for a frequency."
        raise log.at(place).error("value", cause, "Mend or delete it.")
    if not unit and scale == 1 and written.max() < _SURELY_HZ:
        warn(
            f"{log.source}: the frequencies could be in Hz or kHz, and were read as Hz. To settle "
            "it, name the unit in a heading, such as 'Frequency (kHz)'."
        )
    return np.round(written * scale, 3)


def _add_sweep(row: Row, centres: NDArray[np.float64], log: Log) -> None:
    log.stated_starts.append(row.place)
    log.add_row(row, centres.tobytes(), partial(_describe, centres, row.place))


def _describe(centres: NDArray[np.float64], place: int) -> Hop:
    steps = np.diff(np.unique(centres))
    if not len(steps):
        return Hop(centres[0], 0.0, centres, place)
    # The mean undoes the rounding of frequencies, once the gaps between segments are left out.
    return Hop(centres[0], steps[steps <= 2 * np.median(steps)].mean(), centres, place)
