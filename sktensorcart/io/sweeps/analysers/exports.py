"""Add the sweeps of an analyser's export to a log."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.limits import check_size
from sktensorcart.io.messages import warn
from sktensorcart.io.sweeps.analysers.cells import levels, number, split
from sktensorcart.io.sweeps.analysers.dates import Stamp, read_stamp, settle_dates
from sktensorcart.io.sweeps.analysers.layouts import SweepTable, Trace, find_layout, read_header
from sktensorcart.io.sweeps.log import MAX_FREQUENCY, SPLIT, Hop, Log, Row
from sktensorcart.io.sweeps.stream import text_blocks
from sktensorcart.io.tables.headings import HERTZ

FORMATS = ("analyser_table", "analyser_trace")

_HEAD_BYTES = 2**20
_HIGHEST_MHZ = 3e4  # above any hand-held analyser's range, and below its lowest frequency in Hz
_SURELY_HZ = 1e6
_MILLISECONDS = re.compile(r"milli|^ms(ec)?$", re.IGNORECASE)
_WHEN = re.compile(r"date|time|day|utc", re.IGNORECASE)
_NO_TIME = np.datetime64("NaT", "us")

Rows = Iterator[tuple[int, list[str]]]


def export_layout(head: bytes, name: str) -> SweepTable | Trace | None:
    """Return the layout of the export that starts with these bytes, or None if it is none."""
    text = "".join(text for _, text in text_blocks(iter([head[:_HEAD_BYTES]]), name))
    return find_layout(text.split("\n", 1000)[:1000])


def read_export(
    blocks: Iterator[tuple[int, str]], layout: SweepTable | Trace, log: Log, dayfirst: bool | None
) -> None:
    """Add the sweeps of the export to `log`."""
    damaged: list[int] = []
    rows = _rows(blocks, layout, damaged)
    if isinstance(layout, SweepTable):
        log.format, log.unit = "analyser_table", "db"
        n_sound = _read_table(rows, layout, log, dayfirst, damaged)
    else:
        linear = re.search(r"(?<![a-z])m?w(att)?s?\b", layout.level_heading, re.IGNORECASE)
        log.format, log.unit = "analyser_trace", "linear" if linear else "db"
        n_sound = _read_trace(rows, layout, log, damaged)
    if len(damaged) > n_sound:
        raise log.error(
            damaged[0],
            f"{len(damaged)} of {len(damaged) + n_sound} rows cannot be read, from this one on. "
            "Each needs a level for every frequency, and any date needs a time. Export it again.",
        )
    if damaged:
        count = "1 damaged line" if len(damaged) == 1 else f"{len(damaged)} damaged lines"
        warn(f"{log.at(damaged[0])}: left out {count}, of which this is the first.")


def _rows(
    blocks: Iterator[tuple[int, str]], layout: SweepTable | Trace, damaged: list[int]
) -> Rows:
    """Yield the number and the cells of each line under the header."""
    previous: list[str] = []
    width = len(layout.columns) + len(layout.labels) if isinstance(layout, SweepTable) else 0
    for first, text in blocks:
        for place, line in enumerate(text.split("\n"), first):
            cells = split(line.rstrip("\0"), width)
            if place <= layout.start or line.startswith("#") or not any(cells):
                continue
            if "\0" in line or (not text.endswith("\n") and _is_cut(cells, previous)):
                damaged.append(place)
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


def _is_text(cells: list[str]) -> bool:
    """Whether a row is a title or a remark, which holds no reading."""
    return not cells[0][:1].isdigit() and not any(re.match(r"-\d", cell) for cell in cells)


def _read_table(
    rows: Rows, table: SweepTable, log: Log, dayfirst: bool | None, damaged: list[int]
) -> int:
    sweeps: list[tuple[int, NDArray[np.float64], NDArray[np.float64]]] = []
    stamps: list[Stamp] = []
    centres = _in_hertz(table.frequencies, table.unit, table.start, log)
    size, american = 0, table.american
    dated = any(map(_WHEN.search, table.labels.values()))
    for place, cells in rows:
        header = None if cells[0].isdigit() and 0 in table.labels else read_header(cells, place)
        if header:  # Another export was joined on.
            table, centres = header, _in_hertz(header.frequencies, header.unit, place, log)
            continue
        values = table.levels(cells)
        stamp = _row_stamp(table.labels, cells) if dated else None
        if values is None or (dated and stamp is None):
            damaged += [] if _is_text(cells) else [place]
            continue
        size += len(values)
        check_size((size,), f"{log.at(place)}: the export up to here", SPLIT)
        sweeps.append((place, centres, values))
        stamps += [stamp] if stamp else []
    times: NDArray[np.datetime64] = np.full(len(sweeps), _NO_TIME)
    if stamps:
        times = settle_dates(stamps, dayfirst, lambda row: log.at(sweeps[row][0]), american)
        says_utc = "utc" in " ".join(table.labels.values()).lower()
        log.utc = says_utc or all(stamp.utc for stamp in stamps)
    for (place, centres, values), time in zip(sweeps, times, strict=True):
        _add_sweep(Row(place, time, values), centres, log)
    return len(sweeps)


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
    return read_stamp(" ".join(when), milliseconds) or read_stamp(
        " ".join(when[::-1]), milliseconds
    )


def _read_trace(rows: Rows, trace: Trace, log: Log, damaged: list[int]) -> int:
    points, n_columns = [], 0
    for place, cells in rows:
        n_columns = n_columns or len(cells)
        cells += [""] * (n_columns - len(cells))
        frequency, level = number(cells[trace.frequency]), levels([cells[trace.level]])
        if frequency is None or frequency < 0 or level is None or len(cells) > n_columns:
            damaged += [] if _is_text(cells) else [place]
            continue
        points.append((place, frequency, level[0]))
        if not len(points) % 10_000:  # Python's numbers take 20 times the room of an array's.
            check_size((len(points), 20), f"{log.at(place)}: the export up to here", SPLIT)
    if not points:
        return 0
    if trace.n_traces > 1:
        warn(f"{log.name} holds {trace.n_traces} traces. Only the first was read.")
    places, written, values = np.array(points).T
    centres = _in_hertz(written, trace.unit, trace.start + 1, log)
    again = np.flatnonzero((centres[1:] == centres[0]) & (centres[:-1] != centres[0])) + 1
    for own in np.split(np.arange(len(points)), again):
        order = own[np.argsort(centres[own], kind="stable")]
        _add_sweep(Row(int(places[own[0]]), _NO_TIME, values[order]), centres[order], log)
    return len(points)


def _in_hertz(written: NDArray[np.float64], unit: str, place: int, log: Log) -> NDArray[np.float64]:
    """Convert frequencies. With no unit, RF Explorer's are MHz and a tinySA's are Hz."""
    typical = np.quantile(written, 0.5, method="lower")
    scale = HERTZ[unit or ("mhz" if typical < _HIGHEST_MHZ else "hz")]
    if written.max() >= MAX_FREQUENCY / scale:
        raise log.error(place, f"{written.max():g} is too high for a frequency. Mend or delete it.")
    if not unit and scale == 1 and written.max() < _SURELY_HZ:
        warn(
            f"{log.name}: the frequencies could be in Hz or kHz, and were read as Hz. To settle "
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
