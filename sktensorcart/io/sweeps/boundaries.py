"""Find the rows at which sweeps start.

A row's hop is given as the rank of its `lo` among all in the log, so hop 0 is the lowest.
"""

import numpy as np
from numpy.typing import NDArray

# Before a hop that occurs only once, a wait is a restart if it passes both of these.
_PAUSE_SECONDS = 5.0
_PAUSE_IN_HOPS = 10


def find_sweep_starts(hops: NDArray[np.int32], times: NDArray[np.datetime64]) -> NDArray[np.bool_]:
    """Mark the rows that start a sweep: chiefly, those where a `lo` comes round again."""
    previous = _previous_visits(hops)
    # Counting from one hop keeps later sweeps in step after a row is lost.
    starts = hops == _opening_hop(hops, times)
    starts[0] = True
    starts[_new_bands(hops, previous, times)] = True
    sweep_start = np.maximum.accumulate(np.where(starts, np.arange(len(hops), dtype=np.int32), 0))
    latest = 0
    for row in np.flatnonzero(previous >= sweep_start).tolist():
        if previous[row] >= latest:
            starts[row], latest = True, row
    return starts


def _previous_visits(hops: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return for each row the last earlier row with the same hop, or -1."""
    # NumPy sorts 16-bit integers in linear time.
    order = np.argsort(hops.astype(np.min_scalar_type(hops.max())), kind="stable").astype(np.int32)
    in_order = hops[order]
    previous = np.full(len(hops), -1, dtype=np.int32)
    previous[order[1:]] = np.where(in_order[1:] == in_order[:-1], order[:-1], -1)
    return previous


def _opening_hop(hops: NDArray[np.int32], times: NDArray[np.datetime64]) -> int:
    """Return the first row's hop, unless the clock shows that the log starts inside a sweep."""
    after_tick = hops[1:][times[1:] != times[:-1]]
    if len(hops) <= hops.max() + 1 or not len(after_tick) or (after_tick != after_tick[0]).any():
        return int(hops[0])
    # A clock may tick at any hop by chance, but not at every visit to it.
    hop = int(after_tick[0])
    always = 2 <= len(after_tick) == np.count_nonzero(hops[1:] == hop)
    return hop if hop == 0 or always else int(hops[0])


def _new_bands(
    hops: NDArray[np.int32], previous: NDArray[np.int32], times: NDArray[np.datetime64]
) -> NDArray[np.intp]:
    """Return the rows where the log goes on in another band, though no `lo` has come round."""
    debuts = np.flatnonzero(previous < 0)
    debut_of = np.empty_like(debuts)
    debut_of[hops[debuts]] = debuts
    returns = np.flatnonzero(previous == debut_of.astype(np.int32)[hops])
    return_of = np.full_like(debuts, -1)
    return_of[hops[returns]] = returns

    rows = debuts[1:]
    waits = np.abs(times[rows] - times[rows - 1]) / np.timedelta64(1, "s")
    back = return_of[hops[rows]]
    # A new band's first hop comes back straight from that band, with no earlier hop between.
    own_cycle = (back >= 0) & (debut_of[hops[back - 1]] >= rows) & (waits != 0)
    # So it seems too when an early sweep lost a row, but then the hop before comes back.
    own_cycle &= (previous[rows - 1] >= 0) | (return_of[hops[rows - 1]] < 0)
    first_sweep = waits[rows < (returns[0] if len(returns) else len(hops))]
    usual = np.median(first_sweep) if len(first_sweep) else 0.0
    paused = (back < 0) & (waits > _PAUSE_SECONDS) & (waits > _PAUSE_IN_HOPS * usual)
    return rows[own_cycle | paused]
