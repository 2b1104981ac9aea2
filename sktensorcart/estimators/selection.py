"""Check what a map is asked for: points, bins, slots, and the size of the answer."""

import math
import os
from typing import Any

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.inputs import real_array
from sktensorcart.exceptions import OutOfRangeError, TooLargeError
from sktensorcart.solvers.separation.blocks import as_block


def check_points(g: Any, n_dims: int) -> Array:
    """Return `g` as finite coordinates, ``(..., d)``."""
    points = real_array(g, "g")
    check_fits_in_memory(points.shape, "The map", "Ask for fewer places at a time.")
    points = as_block(points)
    if points.ndim == 0 or points.shape[-1] != n_dims:
        raise ValueError(
            f"g has shape {points.shape}, but the model's places have {n_dims} coordinates. It "
            f"should be ({n_dims},) or (..., {n_dims})."
        )
    if not np.isfinite(points).all():
        raise ValueError("g contains NaN or infinite coordinates; leave those points out.")
    return points


def select(index: Any, name: str, count: int, first: int = 0) -> Indices:
    """Turn an index, sequence, mask, slice or None into offsets; 0-d for a single index.

    The `count` items are numbered from `first`; negative numbers count back from the last.
    """
    stop = first + count
    covered = f"{'bins' if name == 'f' else 'slots'} {first} to {stop - 1}"
    if index is None:
        return np.arange(count)
    if isinstance(index, slice):
        try:
            index = _clipped(index, first, stop)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be an integer index ({covered}), or a slice of them with a non-zero "
                f"step; got {index!r}."
            ) from error
    chosen = np.asarray(index)
    if chosen.dtype.kind == "b" and chosen.shape == (count,):
        return np.flatnonzero(chosen)
    if chosen.ndim > 1 or (chosen.dtype.kind not in "iu" and chosen.size):
        raise ValueError(
            f"{name} must be an integer index ({covered}), a sequence of them, a slice or None; "
            f"got {index!r}."
        )
    chosen = chosen.astype(np.intp)
    offsets = np.where(chosen < 0, chosen + count, chosen - first)
    outside = (offsets < 0) | (offsets >= count)
    if outside.any():
        scope = "the current window, which holds" if first else "the model, which covers"
        raise OutOfRangeError(
            f"{name}={chosen[outside].flat[0]} is out of range: it is outside {scope} {covered} "
            f"(or {-count} to -1 from the end)."
        )
    return offsets


def _clipped(index: slice, first: int, stop: int) -> range:
    """Expand a slice. Open ends stop at `first`; an explicit start before it is left to fail."""
    numbers = range(stop)[index]
    explicit = index.start if numbers.step > 0 else index.stop
    if explicit is not None and explicit >= 0:
        return numbers[: stop - first + 1]
    ascending = numbers if numbers.step > 0 else numbers[::-1]
    kept = ascending[max(-((ascending.start - first) // ascending.step), 0) :]
    return kept if numbers.step > 0 else kept[::-1]


def check_fits_in_memory(shape: tuple[int, ...], what: str, remedy: str) -> None:
    """Refuse a float64 result that would take more than half of the machine's memory."""
    size = 8 * math.prod(shape)
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        memory = 2**35
    if size > memory / 2:
        raise TooLargeError(
            f"{what} is too large to allocate: shape {shape} needs {size / 1e9:,.0f} GB of memory. "
            f"{remedy}"
        )
