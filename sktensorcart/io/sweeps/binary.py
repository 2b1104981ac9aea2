"""Parse the binary logs of soapy_power and hackrf_sweep. A last record that is cut is dropped."""

import re
import struct
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.damage import ZEROS
from sktensorcart.io.sweeps.log import MAX_FREQUENCY, SPLIT, Block, Hop, Log, Row, is_band
from sktensorcart.io.sweeps.writers import hackrf_centres

_MAX_BINS = 2**24  # in one record
_MAX_UNIX_TIME = 1e10
_TELLING_BYTES = 2**12
_ZERO_VALUES = bytes(8)  # No receiver measures exactly 0 in two bins running.

_SOAPY_MAGIC = b"SDRFF"
_SOAPY_HEADER_BYTES = 64
# By version: start time, lo, hi, step and payload bytes.
_SOAPY_HEADERS = {1: struct.Struct("<6xdddd8xQ10x"), 2: struct.Struct("<6xd8xddd8xQ2x")}
_HACKRF_HEADER = struct.Struct("<IQQ")
_LIKE_HACKRF_HEADER = re.compile(rb"(?=[^\0].\0\0(?:.{5}\0\0\0){2})", re.DOTALL)
_HACKRF_BATCH = 2**12  # records; each damaged place costs one batch's work
_HACKRF_SPAN = 5_000_000
_HACKRF_MAX_SPAN = 20_000_000  # its sample rate


def is_soapy_power(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a binary log of soapy_power."""
    start = head.lstrip(b"\0")[:_TELLING_BYTES]
    return start.startswith(_SOAPY_MAGIC) or bool(re.search(_SOAPY_MAGIC + b"[\1\2]", start))


def read_soapy_power(chunks: Iterator[bytes], log: Log) -> None:
    """Add the records of the log to `log`."""
    log.format, log.utc, log.place_word = "soapy_power_binary", True, "byte"
    pending, place, in_damage = bytearray(), 0, False
    for chunk in chain(chunks, [None]):
        pending += chunk or b""
        while size := _next_soapy_piece(pending, at_end=chunk is None):
            piece = bytes(pending[:size])
            del pending[:size]
            if piece.startswith(_SOAPY_MAGIC):
                cause, in_damage = _add_soapy_record(piece, place, chunk is None, log), False
            else:
                cause = "" if in_damage else "a record should start with 'SDRFF'"
            if cause:
                log.damage.add(place, cause)
                in_damage = True
            place += size
        log.refuse_if_mostly_damage(finished=False)


def _next_soapy_piece(pending: bytearray, at_end: bool) -> int:
    """Return how many bytes precede the next record, or 0 if more must be read to tell."""
    if mark := re.compile(_SOAPY_MAGIC + b"[\0-\x08]").search(pending, 1):
        return mark.start()
    if at_end:
        return len(pending)
    # No record is this long, so the bytes need not be held.
    return len(pending) - _SOAPY_HEADER_BYTES if len(pending) > 5 * _MAX_BINS else 0


def _add_soapy_record(piece: bytes, place: int, is_last: bool, log: Log) -> str:
    """Add the record with which the piece starts. Return what is damaged, if anything."""
    cut = "" if is_last else "the record was cut short"
    if len(piece) < _SOAPY_HEADER_BYTES:
        return cut
    if piece[5] not in _SOAPY_HEADERS:
        return f"soapy_power's versions 1 and 2 are read; got {piece[5]}"
    time, low, high, step, payload = _SOAPY_HEADERS[piece[5]].unpack_from(piece)
    count, size = payload // 4, _SOAPY_HEADER_BYTES + payload
    fits = is_band(low, high, step) and round((high - low) / step) == count
    if not fits or payload % 4 or not 0 < count <= _MAX_BINS:
        return (
            f"the record claims {payload:,} bytes of values for {low:.12g} to {high:.12g} Hz in "
            f"steps of {step:.12g} Hz"
        )
    if not abs(time) < _MAX_UNIX_TIME:
        return f"{time:g} is not a time in Unix seconds"
    if len(piece) < size:
        return cut
    body, after = piece[_SOAPY_HEADER_BYTES:size], piece[size:]
    after = b"" if is_last and _SOAPY_MAGIC.startswith(after) else after
    if _ZERO_VALUES in body or (after and body.endswith(b"\0")):
        return ZEROS
    if after and not after.startswith(_ZERO_VALUES):
        # What was put in may as well lie among the values as after them.
        return "other bytes lie in the record or after it"
    values = _widen(np.frombuffer(body, dtype="<f4"))
    row, band = Row(place, np.datetime64(round(time * 1e6), "us"), values), (low, step, count)
    log.add_row(row, band, lambda: Hop(low, step, low + np.arange(count) * step, place))
    if after:
        log.damage.add(place + size, ZEROS)
    return ""


def is_hackrf_sweep(head: bytes) -> bool:
    """Whether these bytes start with a record of ``hackrf_sweep -B``, which has no magic number."""
    return _first_hackrf_record(head) is not None


def _first_hackrf_record(head: bytes) -> int | None:
    if _starts_hackrf_record(head, 0):
        return 0
    start = len(head) - len(head.lstrip(b"\0"))
    return _find_hackrf_record(head[: start + _TELLING_BYTES], start)


def _starts_hackrf_record(data: bytes | bytearray, start: int) -> bool:
    if len(data) < start + _HACKRF_HEADER.size:
        return False
    length, low, high = _HACKRF_HEADER.unpack_from(data, start)
    return length % 4 == 0 and 16 < length <= 16 + 4 * _MAX_BINS and _is_hackrf_band(low, high)


def _find_hackrf_record(data: bytes | bytearray, start: int) -> int | None:
    """Search after damage, where only the exact span that the program writes is proof enough."""
    for match in _LIKE_HACKRF_HEADER.finditer(data, start):
        _, low, high = _HACKRF_HEADER.unpack_from(data, match.start())
        if high - low == _HACKRF_SPAN and _starts_hackrf_record(data, match.start()):
            return match.start()
    return None


def _is_hackrf_band(low: Any, high: Any) -> Any:
    return (low < high) & (high < MAX_FREQUENCY) & (high - low <= _HACKRF_MAX_SPAN)


def read_hackrf_sweep(chunks: Iterator[bytes], log: Log) -> None:
    """Add the records of the log to `log`."""
    log.format, log.place_word = "hackrf_sweep_binary", "byte"
    head = next(chunks)
    first = _first_hackrf_record(head) or 0
    count = (_HACKRF_HEADER.unpack_from(head, first)[0] - 16) // 4
    record = np.dtype([("length", "<u4"), ("band", "<u8", (2,)), ("values", "<f4", (count,))])
    pending, place, in_damage = bytearray(), 0, first > 0
    if in_damage:
        log.damage.add(0, "this is not a record of hackrf_sweep")
    for chunk in chain([head], chunks, [None]):
        pending += chunk or b""
        while True:
            if in_damage:
                found = _find_hackrf_record(pending, 0)
                size = max(len(pending) - _HACKRF_HEADER.size, 0) if found is None else found
                in_damage = stop = found is None
            else:
                size, in_damage = _take_hackrf_records(pending, record, place, chunk is None, log)
                stop = not size
            del pending[:size]
            place += size
            if stop:
                break
        log.refuse_if_mostly_damage(finished=False)


def _take_hackrf_records(
    data: bytearray, record: np.dtype[Any], place: int, at_end: bool, log: Log
) -> tuple[int, bool]:
    """Add the leading sound records. Return the bytes used, and whether damage comes next.

    Only the header that follows a record shows that nothing was put into it or cut from it.
    """
    size, header = record.itemsize, _HACKRF_HEADER.size
    length = struct.pack("<I", size - 4)
    if _starts_hackrf_record(data, 0) and not data.startswith(length):
        raise log.at(place).error(
            "mismatch", "the bin width of this hackrf_sweep log changes.", SPLIT
        )
    n_records = min(max(len(data) - header * (not at_end), 0) // size, _HACKRF_BATCH)
    if not n_records:
        return 0, False
    records = np.frombuffer(data[: n_records * size], dtype=record)
    bands, zeros = records["band"].astype(np.float64), records["values"] == 0
    sound = (records["length"] == size - 4) & _is_hackrf_band(*bands.T)
    sound &= ~(zeros[:, 1:] & zeros[:, :-1]).any(axis=1)
    n_sound = n_records if sound.all() else int(sound.argmin())
    end = n_sound * size
    after = data[end : end + header]
    cut_header = len(after) < header and length.startswith(after[:4])
    if n_sound and (cut_header or _starts_hackrf_record(after, 0)):
        _add_hackrf_records(records[:n_sound], place, log)
        return end, False
    if n_sound and not (after.startswith(_ZERO_VALUES) and data[end - 1]):
        n_sound -= 1
    if n_sound:
        _add_hackrf_records(records[:n_sound], place, log)
    log.damage.add(place + n_sound * size, "this is not a whole record of hackrf_sweep")
    return n_sound * size + 1, True


def _add_hackrf_records(records: NDArray[Any], first: int, log: Log) -> None:
    places = first + records.itemsize * np.arange(len(records))
    bands, count = records["band"].astype(np.float64), records["values"].shape[1]

    def describe(row: int) -> Hop:
        low, high = bands[row]
        return Hop(low, (high - low) / count, hackrf_centres(low, high, count), places[row])

    times = np.full(len(records), "NaT", dtype="datetime64[us]")
    log.add(Block(places, log.number_hops(bands, describe), times, _widen(records["values"])))


def _widen(values: NDArray[np.float32]) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return values.astype(np.float64)
