"""Parse logs whose rows are ``date, time, lo, hi, step, samples, values...``."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.log import SPLIT, Block, Hop, Log, is_band
from sktensorcart.io.sweeps.stamps import STAMP_DTYPE, is_unix_time, parse_stamps
from sktensorcart.io.sweeps.tables import first_refused, is_number, load_table, quote, to_number
from sktensorcart.io.sweeps.writers import RowSettings, bin_centres, identify_writer

EXPECTED = (
    "Logs of rtl_power, rx_power, hackrf_sweep and soapy_power have rows of 'date, time, lo, hi, "
    "step, samples, values...'; rtl_power_fftw and the binary logs are also read."
)
_MEND = "Mend or delete that line."
_LEADING = 6  # fields before the values
_MAX_TITLE_LINES = 50
_PADDING = ", \t\x00\x1a"
_TWO_DECIMALS = re.compile(r"\s*-?\d+\.\d\d")


def read_rows(blocks: Iterator[tuple[int, list[str], str]], log: Log) -> None:
    """Add the rows of a text log to `log`."""
    delimiter = ""
    for first, lines, unended in blocks:
        if not delimiter:
            skipped = _count_title_lines(lines, first, log)
            first, lines = first + skipped, lines[skipped:]
            delimiter = _find_delimiter(lines[0] if lines else unended)
        if lines:
            _add_lines(_with_commas(lines, delimiter), first, log)
        if unended:
            _add_if_whole(_with_commas([unended], delimiter)[0], first, log)


def _count_title_lines(lines: list[str], first: int, log: Log) -> int:
    """Count the lines before the first that has readings: a title, a header, a start-up banner."""
    for index, line in enumerate(lines):
        fields = re.split(r'[,;\t"]+', line[:400])
        if sum(map(is_number, fields)) >= 3 and not line.startswith("#"):
            return index
        if first + index > _MAX_TITLE_LINES and not _is_blank(line):
            raise log.error(1, f"this does not start like a sweep log. {EXPECTED}")
    return len(lines)


def _find_delimiter(line: str) -> str:
    return next((mark for mark in ";\t," if line.count(mark) >= _LEADING), "," if line else "")


def _with_commas(lines: list[str], delimiter: str) -> list[str]:
    """Undo a spreadsheet's quotes, delimiter and decimal commas."""
    if delimiter != ",":
        lines = [line.replace(",", ".").replace(delimiter, ",") for line in lines]
    return [line.replace('"', "") for line in lines] if '"' in "".join(lines) else lines


def _is_blank(line: str) -> bool:
    return line.lstrip(_PADDING)[:1] in ("", "#")


def _add_lines(lines: list[str], first: int, log: Log) -> None:
    try:
        # Nearly always, all lines are rows of one length.
        table = _load(lines)
    except ValueError:
        table = None
    if table is not None and not any(line[0] == "#" for line in lines):
        _add_table(table, lines, first + np.arange(len(lines)), log)
        return
    lines = [line.strip(_PADDING) for line in lines]
    by_length = defaultdict(list)
    for index, line in enumerate(lines):
        if line and line[0] != "#":
            by_length[line.count(",")].append(index)
    for indices in by_length.values():
        _add_equal_lines([lines[index] for index in indices], first + np.array(indices), log)


def _add_equal_lines(lines: list[str], places: NDArray[np.int64], log: Log) -> None:
    try:
        table = _load(lines)
    except ValueError:
        index = first_refused(lines, _load)
        raise log.error(places[index], _explain(lines[index])) from None
    _add_table(table, lines, places, log)


def _load(lines: list[str]) -> NDArray[Any]:
    count = lines[0].count(",") + 1 - _LEADING
    # NumPy allocates for all lines at the length of the first.
    if count < 1 or count * len(lines) > sum(map(len, lines)):
        raise ValueError("Too few fields.")
    fields = [*STAMP_DTYPE, ("settings", "f8", (4,)), ("values", "f8", (count,))]
    return load_table(lines, np.dtype(fields), ",")


def _explain(line: str) -> str:
    fields = line.split(",")
    if len(fields) <= _LEADING:
        return f"{quote(line)} is not a row of a sweep log. {EXPECTED} {_MEND}"
    if re.search(r"\d{4}-\d\d-\d\d,", line[1:]):
        return f"a row was cut short, and a restarted log goes on in the same line. {_MEND}"
    for column, field in enumerate(fields[2:], start=3):
        if not is_number(field):
            return f"field {column} should be a number; got {quote(field)}. {_MEND}"
    return f"{quote(line)} cannot be read as a row. {_MEND}"


def _add_table(table: NDArray[Any], lines: list[str], places: NDArray[np.int64], log: Log) -> None:
    times = parse_stamps(table["date"], table["time"], lambda row: log.at(places[row]))
    settings = table["settings"].copy()
    settings[:, 3] = table["values"].shape[1]  # The count marks a hop; the samples vary.
    hops = log.number_hops(settings, lambda row: _describe_hop(lines[row], places[row], log))
    utc = log.format == "soapy_power" or is_unix_time(table["date"][0])
    if log.blocks and utc != log.utc:
        raise log.error(places[0], f"the log changes between dates and Unix times. {SPLIT}")
    log.utc = utc
    n_bins = len(log.hops[hops[0]].centres)
    log.add(Block(places, hops, times, table["values"][:, :n_bins].copy()))


def _read_settings(line: str) -> RowSettings:
    fields = line.split(",", _LEADING)
    low, high, step, samples = map(to_number, fields[2:_LEADING])
    return RowSettings(low, high, step, samples, fields[-1].count(",") + 1, "." in fields[2])


def _describe_hop(line: str, place: int, log: Log) -> Hop:
    row = _read_settings(line)
    band = f"{row.low:.12g} to {row.high:.12g} Hz in steps of {row.step:.12g} Hz"
    if not is_band(row.low, row.high, row.step):
        raise log.error(place, f"{band} is not a band. {EXPECTED}")
    writer = identify_writer(row)
    if writer is None:
        raise log.error(
            place,
            f"{band} makes {row.span / row.step:.0f} bins, but the row has {row.count} values. "
            f"{_MEND}",
        )
    if log.format not in ("", writer):
        raise log.error(
            place,
            f"this row, with {row.count} values for {band}, is laid out as {writer} writes, but "
            f"line {log.hops[0].place} as {log.format} does. If either is damaged, delete it; if "
            "two logs were joined, read each on its own.",
        )
    log.format = writer
    return Hop(row.low, row.step, bin_centres(row, writer), place)


def _add_if_whole(line: str, place: int, log: Log) -> None:
    """Keep a last line that has no line end only if it shows that nothing was cut from it."""
    try:
        table = _load([line])
    except ValueError:
        return
    row = _read_settings(line)
    writer = identify_writer(row) if is_band(row.low, row.high, row.step) else None
    if writer is None or log.format not in ("", writer):
        return
    before, last = line.rsplit(",", 2)[1:]
    if writer == "rtl_power":
        same_length = not log.hops or len(log.hops[-1].centres) == row.count - 1
        whole = same_length and before.strip() == last.strip()
    elif writer == "hackrf_sweep":
        whole = bool(_TWO_DECIMALS.fullmatch(last))
    else:
        # Linear values have any number of decimals, so only a row in dB shows its end.
        values = line.split(",")[_LEADING:]
        in_db = log.format == "rtl_power_keenerd" and bool((table["values"] < 0).any())
        whole = in_db and all(map(_TWO_DECIMALS.fullmatch, values))
    if whole:
        _add_table(table, [line], np.array([place]), log)
