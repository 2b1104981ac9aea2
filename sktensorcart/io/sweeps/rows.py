"""Parse logs whose rows are ``date, time, lo, hi, step, samples, values...``."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.decimals import to_number
from sktensorcart.io.sweeps.fields import Fields, quote
from sktensorcart.io.sweeps.log import SPLIT, Block, Hop, Log, is_band
from sktensorcart.io.sweeps.stamps import is_unix_time, parse_stamps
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


def read_rows(blocks: Iterator[tuple[int, str]], log: Log) -> None:
    """Add the rows of a text log to `log`."""
    delimiter = ""
    for first, text in blocks:
        if not delimiter:
            first, text = _skip_title(text, first, log)
            if not text:
                continue
            row = text.partition("\n")[0]
            delimiter = next((mark for mark in ";\t" if row.count(mark) >= _LEADING), ",")
        # Undo a spreadsheet's quotes, delimiter and decimal commas.
        if '"' in text:
            text = text.replace('"', "")
        if delimiter != ",":
            text = text.replace(",", ".").replace(delimiter, ",")
        if text.endswith("\n"):
            _add_lines(text, first, log)
        elif _is_whole(text, log):
            _add_lines(f"{text}\n", first, log)


def _skip_title(text: str, first: int, log: Log) -> tuple[int, str]:
    """Pass over lines before the first that has readings: a title, a header, a start-up banner."""
    for match in re.finditer(r"[^\n]+", text):
        if not (line := _trim(match[0])):
            continue
        place = first + text.count("\n", 0, match.start())
        if sum(to_number(field) is not None for field in re.split(r'[,;\t"]+', line[:400])) >= 3:
            return place, text[match.start() :]
        if place > _MAX_TITLE_LINES:
            raise log.error(1, f"this does not start like a sweep log. {EXPECTED}")
    return first, ""


def _trim(line: str) -> str:
    """Remove padding, and all of a comment."""
    line = line.strip(_PADDING)
    return "" if line.startswith("#") else line


def _add_lines(text: str, first: int, log: Log) -> None:
    fields = Fields(text, ",")
    rows = fields.start_with_digit()
    if not rows.all() or fields.end_with(_PADDING).any():
        lines = list(map(_trim, text.split("\n")))
        fields = Fields("\n".join(lines), ",")
        rows = np.array(lines[:-1], dtype=object) != ""
    counts, debuts = np.unique(fields.counts[rows], return_index=True)
    for count in counts[debuts.argsort()]:
        _add_equal_lines(fields, np.flatnonzero(rows & (fields.counts == count)), first, log)


def _add_equal_lines(fields: Fields, lines: NDArray[np.intp], first: int, log: Log) -> None:
    def refuse(line: int) -> ValueError:
        return log.error(first + line, _explain(fields.line(line)))

    def describe(row: int) -> Hop:
        low, high, step, samples = leading[row].tolist()
        float_edges = "." in fields.line(lines[row]).split(",", 3)[2]
        written = RowSettings(low, high, step, samples, count - _LEADING, float_edges)
        return _describe_hop(written, places[row], log)

    places, count = first + lines, int(fields.counts[lines[0]])
    if count <= _LEADING:
        raise refuse(lines[0])
    leading = fields.repeating_numbers(lines, range(2, _LEADING), refuse)
    values = fields.numbers(lines, range(_LEADING, count), refuse)
    dates, clocks = (fields.strings(fields.firsts[lines] + column) for column in (0, 1))
    times = parse_stamps(dates, clocks, lambda row: log.at(places[row]))
    settings = leading.copy()
    settings[:, 3] = count  # The count marks a hop; the samples vary.
    hops = log.number_hops(settings, describe)
    utc = log.format == "soapy_power" or is_unix_time(dates[0], clocks[0])
    if log.blocks and utc != log.utc:
        raise log.error(places[0], f"the log changes between dates and Unix times. {SPLIT}")
    log.utc = utc
    n_bins = len(log.hops[hops[0]].centres)
    log.add(Block(places, hops, times, np.ascontiguousarray(values[:, :n_bins])))


def _explain(line: str) -> str:
    fields = line.split(",")
    if len(fields) <= _LEADING:
        return f"{quote(line)} is not a row of a sweep log. {EXPECTED} {_MEND}"
    if re.search(r"\d{4}-\d\d-\d\d,", line[1:]):
        return f"a row was cut short, and a restarted log goes on in the same line. {_MEND}"
    column = next(k for k in range(2, len(fields)) if to_number(fields[k]) is None)
    return f"field {column + 1} should be a number; got {quote(fields[column])}. {_MEND}"


def _describe_hop(row: RowSettings, place: int, log: Log) -> Hop:
    band = f"{row.low:.12g} to {row.high:.12g} Hz in steps of {row.step:.12g} Hz"
    if not is_band(row.low, row.high, row.step):
        raise log.error(place, f"{band} is not a band. {EXPECTED}")
    writer = identify_writer(row)
    if writer is None:
        raise log.error(
            place,
            f"{band} makes {row.span / row.step:.0f} bins, but the row has {row.n_values} values. "
            f"{_MEND}",
        )
    if log.format not in ("", writer):
        raise log.error(
            place,
            f"this row, with {row.n_values} values for {band}, is laid out as {writer} writes, but "
            f"line {log.hops[0].place} as {log.format} does. If either is damaged, delete it; if "
            "two logs were joined, read each on its own.",
        )
    log.format = writer
    return Hop(row.low, row.step, bin_centres(row, writer), place)


def _is_whole(line: str, log: Log) -> bool:
    """Whether a last line that has no line end shows that nothing was cut from it."""
    fields = _trim(line).split(",")
    numbers = [number for number in map(to_number, fields[2:]) if number is not None]
    if len(fields) <= _LEADING or len(numbers) < len(fields) - 2:
        return False
    low, high, step, samples, *values = numbers
    row = RowSettings(low, high, step, samples, len(values), "." in fields[2])
    writer = identify_writer(row) if is_band(low, high, step) else None
    if log.format not in ("", writer):
        return False
    if writer == "rtl_power":
        same_length = not log.hops or len(log.hops[-1].centres) == row.n_values - 1
        return same_length and fields[-2].strip() == fields[-1].strip()
    # Decibels have two decimals, except from soapy_power. Linear values have any number.
    in_db = writer == "hackrf_sweep" or (log.format == "rtl_power_keenerd" and min(values) < 0)
    return in_db and bool(_TWO_DECIMALS.fullmatch(fields[-1]))
