"""Add the sweeps of an analyser's export to a log."""

import re
from collections.abc import Iterator

from sktensorcart.io.encodings import text_blocks
from sktensorcart.io.errors import Place
from sktensorcart.io.numbers import SECONDS
from sktensorcart.io.sweeps.analysers.cells import is_cut, number, split, without_terminators
from sktensorcart.io.sweeps.analysers.columns import Trace
from sktensorcart.io.sweeps.analysers.layouts import SweepTable, find_layout, read_header
from sktensorcart.io.sweeps.analysers.preamble import MAX_LINES
from sktensorcart.io.sweeps.analysers.sections import NumberedRows
from sktensorcart.io.sweeps.analysers.traces import add_sweep, read_traces
from sktensorcart.io.sweeps.analysers.units import in_hertz, in_milliwatts
from sktensorcart.io.sweeps.log import Log
from sktensorcart.io.times import Stamp, delayed, parse_time

FORMATS = ("analyser_table", "analyser_trace")

_HEAD_BYTES = 2**20
_MILLISECONDS = re.compile(r"milli|^ms(ec)?$", re.IGNORECASE)
_WHEN = re.compile(r"date|time|day|utc", re.IGNORECASE)


def export_layout(head: bytes, place: Place) -> SweepTable | Trace | None:
    """Return the layout of the export that starts with these bytes, or None if it is none."""
    text = "".join(text for _, text in text_blocks(iter([head[:_HEAD_BYTES]]), place))
    return find_layout(text.split("\n", MAX_LINES)[:MAX_LINES])


def read_export(blocks: Iterator[tuple[int, str]], layout: SweepTable | Trace, log: Log) -> None:
    """Add the sweeps of the export to `log`."""
    if isinstance(layout, SweepTable):
        log.format, log.american = "analyser_table", layout.american
        width = len(layout.columns) + len(layout.labels)
        rows = _rows(blocks, layout.start, width, log)
        _read_table((row for row in rows if not row[1][0].startswith("#")), layout, log)
    else:
        log.format = "analyser_trace"
        read_traces(_rows(blocks, layout.start, 0, log), layout, log)


def _rows(blocks: Iterator[tuple[int, str]], start: int, width: int, log: Log) -> NumberedRows:
    """Yield the number and the cells of each line after the first `start`."""
    previous: list[str] = []
    for first, text in blocks:
        for place, line in enumerate(text.split("\n"), first):
            if place <= start or not line or not any(cells := split(line.rstrip("\0"), width)):
                continue
            may_be_cut = not text.endswith("\n") and not re.match("[#A-Za-z][^:]*$", cells[0])
            has_zeros = "\0" in without_terminators(line) or line.find("\0") == len(line) - 1
            if (has_zeros and (len(cells) > 1 or line[0].isdigit())) or (
                may_be_cut and is_cut(cells, previous)
            ):
                log.damage.add(place, "the row is cut short")
            else:
                previous = cells
                yield place, cells
        log.gather_rows()
        if width:
            log.refuse_if_mostly_damage(finished=False)


def _read_table(rows: NumberedRows, table: SweepTable, log: Log) -> None:
    centres = in_hertz(table.frequencies, table.unit, table.start, log)
    unit, ohms = table.preamble.level_unit, table.preamble.ohms
    when = " ".join(filter(_WHEN.search, table.labels.values())).lower()
    log.utc = "utc" in when
    log.time_unit = next((word for word in re.findall("[a-z]+", when) if word in SECONDS), "")
    for place, cells in rows:
        header = None if cells[0].isdigit() and 0 in table.labels else read_header(cells, place)
        if header:  # Another export was joined on.
            table, centres = header, in_hertz(header.frequencies, header.unit, place, log)
            continue
        values = table.levels(cells)
        stamp = _row_stamp(table.labels, cells) if when else None
        if values is None or (when and stamp is None):
            # A title or a remark holds no reading.
            if cells[0][:1].isdigit() or any(re.match(r"-\d", cell) for cell in cells):
                log.damage.add(place, "each frequency needs a level, and any date needs a time")
        else:
            values = in_milliwatts(values, unit, ohms, log)
            add_sweep(place, stamp, values, centres, log)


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
