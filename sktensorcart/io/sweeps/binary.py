"""Parse the binary logs of soapy_power and hackrf_sweep. A last record that is cut is dropped."""

import struct
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.log import MAX_FREQUENCY, SPLIT, Block, Hop, Log, Row, is_band
from sktensorcart.io.sweeps.writers import hackrf_centres

_MAX_BINS = 2**24  # in one record
_MAX_UNIX_TIME = 1e10
_DAMAGED = "The file is damaged here, or a log that was cut short was appended to."

_SOAPY_MAGIC = b"SDRFF"
_SOAPY_HEADER_BYTES = 64
# By version: start time, lo, hi, step and payload bytes.
_SOAPY_HEADERS = {1: struct.Struct("<6xdddd8xQ10x"), 2: struct.Struct("<6xd8xddd8xQ2x")}
_HACKRF_HEADER = struct.Struct("<IQQ")
_HACKRF_MAX_SPAN = 20_000_000  # its sample rate


def is_soapy_power(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a binary log of soapy_power."""
    return head.startswith(_SOAPY_MAGIC)


def read_soapy_power(chunks: Iterator[bytes], log: Log) -> None:
    """Add the records of the log to `log`."""
    log.format, log.utc, log.place_word = "soapy_power_binary", True, "byte"
    pending, place = bytearray(), 0
    for chunk in chunks:
        pending += chunk
        while len(pending) >= _SOAPY_HEADER_BYTES:
            time, low, step, count = _read_soapy_header(pending, place, log)
            size = _SOAPY_HEADER_BYTES + 4 * count
            if len(pending) < size:
                break
            values = _widen(np.frombuffer(pending[_SOAPY_HEADER_BYTES:size], dtype="<f4"))
            band = low, step, count
            log.add_row(Row(place, time, values), band, partial(_soapy_hop, *band, place))
            del pending[:size]
            place += size


def _soapy_hop(low: float, step: float, count: int, place: int) -> Hop:
    return Hop(low, step, low + np.arange(count) * step, place)


def _read_soapy_header(
    record: bytearray, place: int, log: Log
) -> tuple[np.datetime64, float, float, int]:
    """Return the start time, lo, step and number of values."""
    if not record.startswith(_SOAPY_MAGIC):
        raise log.error(place, f"a record should start with 'SDRFF'. {_DAMAGED}")
    if record[5] not in _SOAPY_HEADERS:
        raise log.error(place, f"soapy_power's versions 1 and 2 are read; got {record[5]}.")
    time, low, high, step, payload = _SOAPY_HEADERS[record[5]].unpack_from(record)
    count = payload // 4
    fits = is_band(low, high, step) and round((high - low) / step) == count
    if not fits or payload % 4 or not 0 < count <= _MAX_BINS:
        raise log.error(
            place,
            f"the record claims {payload:,} bytes of values for {low:.12g} to {high:.12g} Hz in "
            f"steps of {step:.12g} Hz. {_DAMAGED}",
        )
    if not abs(time) < _MAX_UNIX_TIME:
        raise log.error(place, f"{time:g} is not a time in Unix seconds. {_DAMAGED}")
    return np.datetime64(round(time * 1e6), "us"), low, step, count


def is_hackrf_sweep(head: bytes) -> bool:
    """Whether these bytes start with a record of ``hackrf_sweep -B``, which has no magic number."""
    if len(head) < _HACKRF_HEADER.size:
        return False
    length, low, high = _HACKRF_HEADER.unpack_from(head)
    return length % 4 == 0 and 16 < length <= 16 + 4 * _MAX_BINS and _is_hackrf_band(low, high)


def _is_hackrf_band(low: Any, high: Any) -> Any:
    return (low < high) & (high < MAX_FREQUENCY) & (high - low <= _HACKRF_MAX_SPAN)


def read_hackrf_sweep(chunks: Iterator[bytes], log: Log) -> None:
    """Add the records of the log to `log`."""
    log.format, log.place_word = "hackrf_sweep_binary", "byte"
    pending, place = bytearray(next(chunks)), 0
    count = (_HACKRF_HEADER.unpack_from(pending)[0] - 16) // 4
    record = np.dtype([("length", "<u4"), ("band", "<u8", (2,)), ("values", "<f4", (count,))])
    while True:
        if size := len(pending) - len(pending) % record.itemsize:
            _add_hackrf_records(np.frombuffer(pending[:size], dtype=record), place, log)
            del pending[:size]
            place += size
        if (chunk := next(chunks, None)) is None:
            break
        pending += chunk
    if len(pending) >= 4 and struct.unpack_from("<I", pending)[0] != record.itemsize - 4:
        raise _hackrf_error(place, log)


def _add_hackrf_records(records: NDArray[Any], first: int, log: Log) -> None:
    places = first + records.itemsize * np.arange(len(records))
    bands, count = records["band"].astype(np.float64), records["values"].shape[1]
    sound = (records["length"] == records.itemsize - 4) & _is_hackrf_band(*bands.T)
    if not sound.all():
        raise _hackrf_error(places[sound.argmin()], log)

    def describe(row: int) -> Hop:
        low, high = bands[row]
        return Hop(low, (high - low) / count, hackrf_centres(low, high, count), places[row])

    times = np.full(len(records), "NaT", dtype="datetime64[us]")
    log.add(Block(places, log.number_hops(bands, describe), times, _widen(records["values"])))


def _hackrf_error(place: int, log: Log) -> ValueError:
    return log.error(
        place,
        "this is not a record like the first of this hackrf_sweep log. The file is damaged, or "
        f"the bin width was changed. {SPLIT}",
    )


def _widen(values: NDArray[np.float32]) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return values.astype(np.float64)
