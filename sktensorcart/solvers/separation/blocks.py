"""The only access that the default solver has to the tensor: blocks of slots.

Arrays, memory maps, Zarr and Dask arrays are therefore one case, and none is ever held whole.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from sktensorcart._typing import Array, Indices, Mask

Result = TypeVar("Result")

_BLOCK_ENTRIES = 2**20
_TILE_ENTRIES = 2**17  # as float64 this stays in the cache
_MIN_BLOCK_SLOTS = 16
_LEAST_ROW = 16  # bins
_VIEW_SLOTS = 1024  # of a view, which costs no memory: long rows are read faster
_MAX_BLOCK_SLOTS = 4096  # per-slot work arrays must stay small when slots are tiny
_CHUNKS_AT_ONCE = 16  # bounds the results that wait to be added up

# glibc hands freed memory back to the system, and faults it in again for the next work array, until
# it has seen one large block freed. This block is never touched, so it costs nothing.
np.empty(2**24, dtype=np.uint8)


def is_dask(Y: Any) -> bool:
    """Tell a Dask array without importing Dask."""
    return hasattr(Y, "__dask_graph__") and hasattr(Y, "to_delayed")


def as_block(readings: Any) -> Array:
    """Return readings as a float64 array with NaN for masked entries, copying only if needed."""
    if is_dask(readings):
        readings = readings.compute()
    if np.ma.isMaskedArray(readings):
        return np.ma.filled(readings.astype(np.float64), np.nan)
    return np.asarray(readings, dtype=np.float64)


def without_mask(Y: Any) -> Any:
    """Return a Dask array with NaN for masked entries, which its own operations would unmask."""
    dtype = np.dtype(np.float32 if Y.dtype == np.float32 else np.float64)
    return Y.map_blocks(_filled, dtype, meta=np.empty((0,) * Y.ndim, dtype))


def _filled(chunk: Any, dtype: np.dtype) -> Array:
    return np.ma.filled(chunk.astype(dtype, copy=False), np.nan)


def read_blocks(Y: Any) -> Iterator[Array]:
    """Yield `Y` as float64 ``(N, F, slots)`` blocks in order of time, reading each chunk once."""
    chunks: Iterator[Any]
    if is_dask(Y):
        chunks = (chunk.compute() for chunk in _whole_slots(Y).to_delayed().ravel())
    else:
        chunks = map_chunks(Y, lambda chunk, _: chunk)
    for chunk in chunks:
        for slots in _runs(0, chunk.shape[2], _block_width(chunk)):
            yield as_block(chunk[:, :, slots])


def map_chunks(Y: Any, work: Callable[[Any, slice], Result]) -> Iterator[Result]:
    """Yield ``work(chunk, slots)`` in order of time, for ``(N, F, slots)`` chunks as stored.

    `work` must not modify its chunk. For a Dask array it runs wherever Dask schedules it.
    """
    if is_dask(Y):
        return _map_dask(Y, work)
    return (work(Y[:, :, slots], slots) for slots in _chunk_runs(Y))


def _chunk_runs(Y: Any) -> Iterator[slice]:
    width = max(_block_width(Y), _VIEW_SLOTS if isinstance(Y, np.ndarray) else 0)
    if hasattr(Y, "chunks") and Y.chunks:  # Zarr and HDF5 decode a stored chunk whole
        width = max(width // Y.chunks[2], 1) * Y.chunks[2]
    return _runs(0, Y.shape[2], width)


def _whole_slots(Y: Any) -> Any:
    return Y.rechunk({0: -1, 1: -1, 2: "auto" if Y.numblocks[:2] != (1, 1) else Y.chunks[2]})


def _map_dask(Y: Any, work: Callable[[Any, slice], Result]) -> Iterator[Result]:
    import dask

    Y = _whole_slots(Y)
    stops = np.cumsum(Y.chunks[2]).tolist()
    shared = dask.delayed([work], traverse=False)  # sent once, not with every task
    tasks = [
        dask.delayed(_call)(shared, chunk, stop - size, stop)
        for chunk, size, stop in zip(Y.to_delayed().ravel(), Y.chunks[2], stops, strict=True)
        if size
    ]
    for batch in _runs(0, len(tasks), _CHUNKS_AT_ONCE):
        for results in dask.compute(*tasks[batch]):
            yield from results


def _call(
    shared: list[Callable[[Any, slice], Result]], chunk: Any, first: int, stop: int
) -> list[Result]:
    width = max(_block_width(chunk), _VIEW_SLOTS)
    return [
        shared[0](chunk[:, :, slots.start - first : slots.stop - first], slots)
        for slots in _runs(first, stop, width)
    ]


def map_blocks(Y: Any, work: Callable[[Array, slice], Result]) -> Iterator[Result]:
    """Like `map_chunks`, but each block is a float64 ``(N * F, slots)`` matrix of modest size."""

    def in_blocks(chunk: Any, slots: slice) -> list[Result]:
        return [
            work(
                as_block(chunk[:, :, part]).reshape(-1, part.stop - part.start),
                slice(slots.start + part.start, slots.start + part.stop),
            )
            for part in _runs(0, chunk.shape[2], _block_width(chunk))
        ]

    return (result for results in map_chunks(Y, in_blocks) for result in results)


def tiles(chunk: Any) -> Iterator[tuple[slice, Array]]:
    """Cut a chunk into cache-sized float64 matrices, each some rows of its ``(N * F, slots)``."""
    n_sensors, n_bins, width = chunk.shape
    height = max(_TILE_ENTRIES // width, 1)
    for sensors in _runs(0, n_sensors, max(height // n_bins, 1)):
        for bins in _runs(0, n_bins, height):
            rows = slice(
                sensors.start * n_bins + bins.start, (sensors.stop - 1) * n_bins + bins.stop
            )
            yield rows, as_block(chunk[sensors, bins]).reshape(-1, width)


def lies_slot_by_slot(chunk: Any) -> bool:
    """Tell a chunk that is stored with slots first, as a logger writes it, in rows worth a loop."""
    if not isinstance(chunk, np.ndarray) or chunk.shape[1] < _LEAST_ROW or chunk.shape[2] == 1:
        return False
    return abs(chunk.strides[2]) > max(map(abs, chunk.strides[:2]))


def slot_tiles(chunk: Any) -> Iterator[tuple[slice, Array]]:
    """Cut such a chunk into cache-sized float64 arrays, each some of its ``(slots, N, F)``."""
    for slots in _runs(0, chunk.shape[2], max(_TILE_ENTRIES // chunk[:, :, 0].size, 1)):
        yield slots, as_block(chunk[:, :, slots]).transpose(2, 0, 1)


def _block_width(Y: Any) -> int:
    return min(max(_BLOCK_ENTRIES // (Y.shape[0] * Y.shape[1]), _MIN_BLOCK_SLOTS), _MAX_BLOCK_SLOTS)


def _runs(first: int, stop: int, length: int) -> Iterator[slice]:
    return (slice(start, min(start + length, stop)) for start in range(first, stop, length))


def sample_slots(Y: Any, n_entries: int = 2**16) -> tuple[Array, slice]:
    """Return evenly spaced slots of `Y` that hold about `n_entries`, and their slice."""
    n_sensors, n_bins, n_slots = Y.shape
    wanted = max(n_entries // (n_sensors * n_bins), 4)
    slots = slice(None, None, max(n_slots // wanted, 1))
    return as_block(Y[:, :, slots]), slots


def slots_with_readings(tensor: Array) -> Mask:
    """Tell which slots, ``(T,)``, any sensor read. Activity in the others is only a guess."""
    return np.any([~np.isnan(readings).all(axis=0) for readings in tensor], axis=0)


def blank_slots(chunk: Any) -> Mask:
    """Flag the slots of a chunk that hold nothing but zeros and gaps."""
    blank = np.ones(chunk.shape[2], dtype=bool)
    for readings in chunk:
        for fibres in (readings[:1], readings):  # one bin clears most slots
            blank[blank] = ~(np.abs(as_block(fibres[:, blank])) > 0).any(axis=0)
        if not blank.any():
            break
    return blank


def refuse_infinite(block: Array) -> None:
    """Raise a ValueError if a reading is infinite."""
    if np.isinf(block).any():
        raise ValueError(
            "Y contains infinite values. Readings must be finite linear power; "
            "mark a missing reading with NaN."
        )


def find_gaps(block: Array) -> np.ndarray:
    """Return where a block has no reading; refuse infinite readings."""
    refuse_infinite(block)
    return np.isnan(block)


def take_slots(Y: Any, slots: Indices) -> Array:
    """Return some rising `slots` of `Y` as a float64 block. Only their chunks are read."""
    if isinstance(Y, np.ndarray) or is_dask(Y):
        return as_block(Y[:, :, slots])
    runs = (slots[(run.start <= slots) & (slots < run.stop)] for run in _chunk_runs(Y))
    return np.dstack(
        [as_block(Y[:, :, run[0] : run[-1] + 1])[:, :, run - run[0]] for run in runs if run.size]
    )
