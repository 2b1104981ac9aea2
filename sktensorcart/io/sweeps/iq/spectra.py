"""Read a SigMF recording as spectra, holding one block of samples at a time."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart._spelling import either
from sktensorcart._typing import Array
from sktensorcart.io.errors import Place
from sktensorcart.io.limits import check_size
from sktensorcart.io.messages import warn
from sktensorcart.io.sweeps.iq import slots, welch
from sktensorcart.io.sweeps.iq.metadata import Capture, Metadata, Position, one_position
from sktensorcart.io.sweeps.iq.storage import open_recording

BLOCK_SAMPLES = 2**18
# One width for nearly all receivers, as the power in a bin depends on it.
_USUAL_WIDTH, _FEWEST_BINS, _MOST_BINS = 1e4, 16, 2**16
_USUAL_SLOT, _LOOKS_PER_SLOT = 100_000, 100  # microseconds; a slot's length times a bin's width
_MOST_CHANNELS, _LONGEST_SEGMENT = 1024, 2**22
_READ_BYTES = 2**22


class WelchSettings(NamedTuple):
    """The width of a bin in Hz, the length of a slot in microseconds, and the channel."""

    bin_width: float | None = None
    slot: int | None = None
    channel: int | None = None


class Spectra(NamedTuple):
    """The fields of a `Sweep`."""

    power: Array
    frequencies: Array
    times: NDArray[np.datetime64]
    utc: bool
    format: str
    bin_width: float
    position: Position | None


def read_position(paths: list[Path], place: Place) -> Position | None:
    """Return where one receiver's recordings were made, without reading their samples."""
    positions = []
    for path in paths:
        with open_recording(path) as stored:
            positions += Metadata(stored).positions()
    return one_position(positions, place)


def read_spectra(path: Path, settings: WelchSettings) -> Spectra:
    """Return the power in each bin and slot, with 1 for a complex tone of full scale."""
    with open_recording(path) as stored:
        meta = Metadata(stored)
        channel = _choose_channel(meta, settings.channel)
        file, size = stored.open_samples(meta.dataset)
        captures = meta.captures(size)
        width = _choose_width(captures, meta, settings.bin_width)
        pieces = _cut(captures, width, settings.slot, meta.place)
        power, bins, ticks = _average(pieces, width, _Samples(file, meta, channel), meta)
    times = ticks.astype("datetime64[us]")
    if not meta.has_times:
        times[:] = np.datetime64("NaT", "us")
    position = one_position(meta.positions(), meta.place)
    return Spectra(power, bins * width, times, meta.utc, "sigmf", width, position)


def _choose_channel(meta: Metadata, channel: int | None) -> int:
    count = meta.n_channels
    if count > _MOST_CHANNELS:
        cause = f"core:num_channels is {count:,}; the limit is {_MOST_CHANNELS:,}."
        raise meta.place.error("size", cause, "Correct the metadata.")
    if channel is None and count > 1:
        advice = either(" read_sweep takes another as channel=1, and so on.", "")
        warn(f"{meta.place}: only the first of its {count} channels is read.{advice}")
    if channel is not None and channel >= count:
        cause = f"there is no channel {channel}."
        raise meta.place.error("mismatch", cause, f"Give one from 0 to {count - 1}.", "channel")
    return channel or 0


def _choose_width(captures: list[Capture], meta: Metadata, width: float | None) -> float:
    rates = [capture.rate for capture in captures]
    if not rates:
        raise meta.place.error("empty", "the recording holds no samples.", "Record it again.")
    if width is None:
        width = _USUAL_WIDTH
        while max(rates) / width > _MOST_BINS:
            width *= 10
        while max(rates) / width < _FEWEST_BINS:
            width /= 10
    least, most = 4 * max(rates) / _LONGEST_SEGMENT, min(rates) / (2 if meta.is_complex else 4)
    if not least <= width <= most:
        cause = f"bins of {width:g} Hz do not suit {min(rates):g} samples a second."
        remedy = f"Give read_sweep a bin_width from {least:g} to {most:g}."
        raise meta.place.error("mismatch", cause, remedy, "bin_width")
    return width


def _cut(
    captures: list[Capture], width: float, slot: int | None, place: Place
) -> list[slots.Excerpt]:
    if slot is not None and slot * width < 1e6:
        cause = f"a slot of {slot / 1e6:g} s is too short to tell bins of {width:g} Hz apart."
        raise place.error("mismatch", cause, "Give a longer slot or a wider bin_width.", "slot")
    long = [capture for capture in captures if capture.n_samples >= capture.rate / width]
    if not long:
        cause = f"no capture lasts the {1 / width:g} s that bins of {width:g} Hz need."
        raise place.error(
            "empty", cause, "Record for longer, or give read_sweep a wider bin_width."
        )
    if len(long) < len(captures):
        warn(f"{place}: left out {len(captures) - len(long):,} captures too short for a spectrum.")
    if slot is None and slots.is_hopping(long):
        return slots.by_sweep(long)
    slot = slot or max(_USUAL_SLOT, round(1e6 * _LOOKS_PER_SLOT / width))
    n_slots = sum(1e6 * capture.n_samples / capture.rate / slot for capture in long)
    shape = max(long[0].rate / width, 100), n_slots  # A piece itself costs as much as 100 bins.
    check_size(shape, "the bins by slots", "Split the recording.", place)
    return slots.by_slot(long, slot)


class _Samples:
    """One channel of a dataset, with full scale at 1."""

    def __init__(self, file: IO[bytes], meta: Metadata, channel: int) -> None:
        self._file, self._meta, self._channel = file, meta, channel

    def blocks(self, piece: slots.Excerpt, length: int) -> Iterator[NDArray[Any]]:
        """Yield a piece in blocks of one size, none shorter than a segment of `length`."""
        self._file.seek(piece.capture.byte + piece.start * self._meta.stride)
        n_blocks = math.ceil(piece.n_samples / max(BLOCK_SAMPLES, 2 * length))
        for start, stop in pairwise(piece.n_samples * k // n_blocks for k in range(n_blocks + 1)):
            step = _READ_BYTES // self._meta.stride
            yield np.concatenate(
                [self._read(min(step, stop - at)) for at in range(start, stop, step)]
            )

    def _read(self, count: int) -> NDArray[Any]:
        meta = self._meta
        data = self._file.read(count * meta.stride)
        if len(data) < count * meta.stride:
            raise meta.place.error("damage", "the samples end early.", "Copy the file again.")
        stored = np.frombuffer(data, meta.component).reshape(count, meta.n_channels, -1)
        with np.errstate(invalid="ignore"):
            parts = stored[:, self._channel].astype(np.float64, order="C")
        if meta.component.kind != "f":
            # The offset of unsigned samples goes with their mean.
            parts /= 2.0 ** (8 * meta.component.itemsize - 1)
        return (parts.view(np.complex128) if meta.is_complex else parts)[:, 0]


def _average(
    pieces: list[slots.Excerpt], width: float, samples: _Samples, meta: Metadata
) -> tuple[Array, NDArray[np.int64], NDArray[np.int64]]:
    """Return the power, ``(F, T)``, its bins in multiples of `width`, and its times."""
    tunings = {(piece.capture.frequency, piece.capture.rate) for piece in pieces}
    ranges = {tuning: welch.bin_range(*tuning, width, meta.is_complex) for tuning in tunings}
    bins = np.unique(np.concatenate([np.arange(r.start, r.stop) for r in ranges.values()]))
    times, columns = np.unique([piece.time for piece in pieces], return_inverse=True)
    shape = len(bins), len(times)
    check_size(shape, "the bins by slots", "Split the recording.", meta.place)
    total, weight = np.zeros(shape, order="F"), np.zeros(shape, order="F")
    line_shares, n_lost = lru_cache(maxsize=64)(welch.line_shares), 0
    for piece, column in zip(pieces, columns, strict=True):
        tuning = piece.capture.frequency, piece.capture.rate
        first = int(np.searchsorted(bins, ranges[tuning].start))
        cells = slice(first, first + len(ranges[tuning])), column
        shares = line_shares(*tuning, width, meta.is_complex)
        if piece.n_samples < max(piece.capture.rate / width, 2):
            continue
        for block in samples.blocks(piece, shares.shape[1]):
            lines, count = welch.line_powers(block, shares.shape[1])
            total[cells] += count * (shares @ lines)
            weight[cells] += count
            n_lost += len(block) - count
    if not weight.any():
        cause = "no stretch of its samples is free of values that are not numbers."
        raise meta.place.error("damage", cause, "Check core:datatype and its byte order.")
    if n_lost:
        warn(f"{meta.place}: left out about {n_lost:,} samples around ones that are not numbers.")
    with np.errstate(invalid="ignore"):
        total /= weight
    return total, bins, times
