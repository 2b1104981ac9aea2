"""Lay one axis of frequency and one of time under all receivers.

An axis holds only the cells that some receiver has, so a long gap costs nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sktensorcart._typing import Array, Indices

_SLIVER = 0.02  # of a bin: logs round their frequencies, so less than this is no difference


class Share(NamedTuple):
    """The cells that one receiver fills, and the weight in each of each of its own points."""

    cells: Indices
    weights: Any


class Axis(NamedTuple):
    """The cells' frequencies or times, and each receiver's share."""

    values: NDArray[Any]
    shares: list[Share]


class _Pairs(NamedTuple):
    """Own point ``points[i]`` counts towards the cell called ``keys[i]`` with ``weights[i]``."""

    keys: NDArray[Any]
    points: Indices
    weights: Array
    size: int


def usual_step(points: NDArray[Any]) -> float:
    """Return the median distance between neighbours, or 0 for a single point."""
    steps = np.diff(np.unique(points))
    return float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0.0


def frequency_axis(axes: list[Array], widths: list[float], bin_width: float | None) -> Axis:
    """Return the receivers' shared bins, or else bins as wide as `bin_width` or their widest."""
    if bin_width is None and _identical(axes):
        return _unchanged(axes)
    steps = [width or usual_step(axis) for axis, width in zip(axes, widths, strict=True)]
    if bin_width is None:
        snapped = _snap(axes, _SLIVER * min(widths))
        if _on_one_grid(snapped, steps, strict=any(widths)):
            return _collect([_whole(axis) for axis in snapped])
    width = bin_width or max(steps)
    # The edges follow the coarsest receiver, whose bins then need no splitting.
    edge = min(
        axis[0] - min(step, width) / 2
        for axis, step in zip(axes, steps, strict=True)
        if step >= max(steps) * (1 - 1e-6)
    )
    links = [_overlaps((a - edge) / width, w / width) for a, w in zip(axes, widths, strict=True)]
    keys, shares = _collect(links)
    return Axis(edge + (keys + 0.5) * width, shares)


def time_axis(axes: list[NDArray[np.int64]], slot: int | None, *, strict: bool) -> Axis:
    """Return the receivers' shared times, or else slots as long as `slot` or their longest.

    Times are in microseconds. Without `strict`, receivers that mostly share times keep them.
    """
    if slot is None and _identical(axes):
        return _unchanged(axes)
    grid = time_grid(axes, slot, strict=strict)
    if slot is None and grid.shared:
        return _collect([_whole(axis) for axis in axes])
    lags = [grid.lag_of(axis) for axis in axes]
    if not strict and _mostly_shared(axes):  # Equal times must not part, as a packet's readings.
        lags = [grid.lag_of(max(axes, key=len))] * len(axes)
    keys, shares = _collect(
        [_whole(grid.slots_of(axis, lag)) for axis, lag in zip(axes, lags, strict=True)]
    )
    return Axis(grid.origin + keys * grid.length, shares)


class TimeGrid(NamedTuple):
    """Slots of one length, in microseconds, and whether the receivers share their times."""

    origin: int
    length: int
    shared: bool

    def lag_of(self, axis: NDArray[np.int64]) -> float | None:
        """Return the phase of a receiver that reads about once a slot, else None."""
        if self.shared or not 2 / 3 < usual_step(axis) / self.length < 3 / 2:
            return None
        phase = np.exp(2j * np.pi * ((axis - self.origin) / self.length)).mean()
        return float(np.angle(phase) / (2 * np.pi)) if abs(phase) > 0.5 else 0.0

    def slots_of(self, times: Any, lag: float | None) -> Any:
        """Number the slots; given a lag, round, so that jitter neither doubles nor empties one."""
        if lag is None:
            return (times - self.origin) // self.length
        return np.floor((times - self.origin) / self.length - lag + 0.5).astype(np.int64)


def time_grid(axes: list[NDArray[np.int64]], slot: int | None, *, strict: bool) -> TimeGrid:
    """Return slots as long as `slot`, or as the slowest receiver's."""
    steps = [usual_step(axis) for axis in axes]
    shared = _on_one_grid([np.unique(axis) for axis in axes], steps, strict=strict)
    leaders = [a for a, step in zip(axes, steps, strict=True) if slot or step == max(steps)]
    return TimeGrid(int(min(axis.min() for axis in leaders)), slot or int(max(steps)), shared)


def _identical(axes: Sequence[NDArray[Any]]) -> bool:
    return all(np.array_equal(axis, axes[0], equal_nan=True) for axis in axes)


def _mostly_shared(axes: Sequence[NDArray[Any]]) -> bool:
    counts = np.unique(np.concatenate(axes), return_counts=True)[1]
    return bool(counts[counts > 1].sum() > 0.75 * counts.sum())


def _unchanged(axes: Sequence[NDArray[Any]]) -> Axis:
    size = len(axes[0])
    return Axis(axes[0], [Share(np.arange(size), sparse.csr_array(sparse.eye(size)))] * len(axes))


def _snap(axes: list[Array], tolerance: float) -> list[Array]:
    """Give one value to frequencies that differ by rounding alone."""
    union = np.unique(np.concatenate(axes))
    kept = union[np.r_[True, np.diff(union) > tolerance]]
    snapped = [kept[np.searchsorted(kept, axis, side="right") - 1] for axis in axes]
    close = all((a - s).max() <= tolerance for a, s in zip(axes, snapped, strict=True))
    return snapped if close else axes


def _on_one_grid(axes: Sequence[NDArray[Any]], steps: list[float], *, strict: bool) -> bool:
    """Tell whether sorted axes are parts of one; if `strict`, at one resolution too."""
    known = [step for step in steps if step]
    if not known:
        return True
    if strict and max(known) > 1.5 * min(known):
        return False
    gaps = [np.quantile(np.diff(a), 0.25, method="lower") for a in axes if len(a) > 1]
    closest = np.diff(np.unique(np.concatenate(axes))).min(initial=2**62)
    if closest >= (1 - 2 * _SLIVER) * (max(known) if strict or not gaps else min(gaps)):
        return True
    fullest = max(axes, key=len)
    for axis in axes:
        inside = axis[(axis >= fullest[0]) & (axis <= fullest[-1])]
        hits = np.isin(inside, fullest).sum()
        if hits == 0 or hits < len(inside) * (1 if strict else 0.75):
            return False
    return True


def _whole(keys: NDArray[Any]) -> _Pairs:
    return _Pairs(keys, np.arange(len(keys)), np.ones(len(keys)), len(keys))


def _overlaps(centres: Array, width: float) -> _Pairs:
    """Split bins between the cells of width 1 that they overlap, which are two at most."""
    if width == 0:
        return _whole(np.floor(centres + 1e-9))
    width = min(width, 1.0)
    lower = np.floor(centres - width / 2)
    part = np.minimum((lower + 1 - (centres - width / 2)) / width, 1)
    keys, weights = np.r_[lower, lower + 1], np.r_[part, 1 - part]
    # A cell that the receiver barely touches, at the end of its band, stays a gap.
    _, cells = np.unique(keys, return_inverse=True)
    keep = (weights > _SLIVER) & (np.bincount(cells, weights)[cells] >= 0.5 - _SLIVER)
    points = np.tile(np.arange(len(centres)), 2)
    return _Pairs(keys[keep], points[keep], weights[keep], len(centres))


def _collect(links: list[_Pairs]) -> Axis:
    keys = np.unique(np.concatenate([link.keys for link in links]))
    shares = []
    for link in links:
        cells, rows = np.unique(np.searchsorted(keys, link.keys), return_inverse=True)
        weights = sparse.csr_array((link.weights, (rows, link.points)), (len(cells), link.size))
        shares.append(Share(cells, weights))
    return Axis(keys, shares)
