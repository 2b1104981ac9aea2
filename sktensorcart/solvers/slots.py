"""The only access that the default solver has to the tensor: blocks of slots."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from sktensorcart._typing import Array

Result = TypeVar("Result")

_BLOCK_ENTRIES = 2**20
_MIN_BLOCK_SLOTS = 16
_MAX_BLOCK_SLOTS = 4096  # per-slot work arrays must stay small when slots are tiny


def as_block(readings: Any) -> Array:
    """Return readings as a float64 array with NaN for masked entries, copying only if needed."""
    if np.ma.isMaskedArray(readings):
        return np.ma.filled(readings.astype(np.float64), np.nan)
    return np.asarray(readings, dtype=np.float64)


def map_blocks(Y: Any, work: Callable[[Array, slice], Result]) -> Iterator[Result]:
    """Yield ``work(block, slots)`` for blocks of `Y` in order of time.

    Each block is a float64 ``(N * F, slots)`` matrix that `work` must not modify.
    """
    n_sensors, n_bins, n_slots = Y.shape
    width = int(np.clip(_BLOCK_ENTRIES // (n_sensors * n_bins), _MIN_BLOCK_SLOTS, _MAX_BLOCK_SLOTS))
    for first in range(0, n_slots, width):
        slots = slice(first, min(first + width, n_slots))
        yield work(as_block(Y[:, :, slots]).reshape(n_sensors * n_bins, -1), slots)


def sample_slots(Y: Any, n_entries: int = 2**16) -> tuple[Array, slice]:
    """Return evenly spaced slots of `Y` that hold about `n_entries`, and their slice."""
    n_sensors, n_bins, n_slots = Y.shape
    wanted = max(n_entries // (n_sensors * n_bins), 4)
    slots = slice(None, None, max(n_slots // wanted, 1))
    return as_block(Y[:, :, slots]), slots


def find_gaps(block: Array) -> np.ndarray:
    """Return where a block has no reading; refuse infinite readings."""
    if np.isinf(block).any():
        raise ValueError(
            "Y contains infinite values. Readings must be finite linear power; "
            "mark a missing reading with NaN."
        )
    return np.isnan(block)
