"""Tell the scatter of a measured frequency from a grid of bins or a plan of channels."""

import numpy as np

from sktensorcart._typing import Array

_NEAR, _WIDEST = 60e-6, 400e-6  # of the frequency: what cheap crystals are off by, and all of them
_RASTER_HZ = 4.9e3  # No plan has its channels closer than 5 kHz.
_IN_ORDER = 0.75  # of the steps; those of jitter go up and down alike


def merge_channels(hertz: Array) -> Array:
    """Give all readings of a frequency that jitters one round value near their middle.

    Parameters
    ----------
    hertz : ndarray of shape (M,)
        Each row's frequency in Hz, or NaN, in the order of the table.

    Returns
    -------
    ndarray of shape (M,)
        In Hz. The bins of a sweep and the channels of a plan are as they were.
    """
    merged = hertz.copy()
    order = np.argsort(hertz, kind="stable")[: np.count_nonzero(~np.isnan(hertz))]
    rising = hertz[order]
    for near in np.split(order, np.flatnonzero(np.diff(rising) > _NEAR * rising[1:]) + 1):
        if not near.size or hertz[near[0]] == hertz[near[-1]] or _is_grid(hertz[np.sort(near)]):
            continue
        for rows in np.split(near, _channel_starts(hertz[near])):
            own = hertz[rows]
            if 0 < np.ptp(own) <= _WIDEST * own[0] and not _is_grid(hertz[np.sort(rows)]):
                # A round value is the same for each receiver's file and each part of a log.
                merged[rows] = np.round(np.median(own), -int(np.ceil(np.log10(own.std()))))
    return merged


def _is_grid(hertz: Array) -> bool:
    """Tell frequencies that were tuned to: far apart, gone through in order, or equally often."""
    values, counts = np.unique(hertz, return_counts=True)
    gaps, steps = np.diff(values), np.diff(hertz)
    rising = np.mean(steps[steps != 0] > 0)
    is_even = gaps.max() < 1.5 * gaps.min() and counts.var() <= counts.mean() / 4
    return bool(gaps.min() >= _RASTER_HZ or is_even or max(rising, 1 - rising) >= _IN_ORDER)


def _channel_starts(rising: Array) -> list[int]:
    """Find where narrow heaps of readings lie a channel apart, unlike the stragglers of one."""
    starts = np.flatnonzero(np.diff(rising) >= _RASTER_HZ) + 1
    heaps = np.split(rising, starts)
    widest = max(heap.std() for heap in heaps)
    return [
        int(start)
        for start, below, above in zip(starts, heaps, heaps[1:], strict=False)
        if above[0] - below[-1] > 3 * widest and max(len(below), len(above)) > 1
        if min(len(below), len(above)) > 2 or above[0] - below[-1] > 8 * widest
    ]
