"""Give one time to the readings of one transmission, whatever the receivers' clocks say."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Indices
from sktensorcart.io.numbers import is_missing
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.labels import combined

_CLOCKS_APART = np.timedelta64(2500, "ms")  # with the rounding of stamps to whole seconds
_MOST = 0.9  # of the rows


def clock_of_records(clock: Column, sensors: Indices, labels: Indices) -> Column:
    """Give the middle one of their times to the rows of a record that lists its receivers."""
    if np.diff(clock.lines).all():
        return clock
    records = combined(clock.lines, labels)
    firsts = np.unique(combined(records, sensors), return_index=True)[1]
    # A record may instead be a batch of readings from different times.
    is_one = 2 * np.bincount(records[firsts]) > np.bincount(records)
    ranks = np.argsort(np.argsort(np.array(clock.texts, dtype=object)))[clock.codes]
    timed = np.flatnonzero(~clock.where(is_missing))
    timed = timed[np.lexsort((ranks[timed], records[timed]))]
    counts = np.bincount(records[timed], minlength=len(is_one))
    middles = np.cumsum(counts) - counts + (counts - 1) // 2
    rows, codes = (is_one & (counts > 0))[records], clock.codes.copy()
    codes[rows] = clock.codes[timed[middles[records[rows]]]]
    return replace(clock, codes=codes).take(slice(None))


def paired_times(
    times: NDArray[np.datetime64], sensors: Indices, labels: Indices
) -> NDArray[np.datetime64]:
    """Move each packet's readings to the first of them, for labels whose packets lie well apart."""
    order = np.lexsort((times, labels))
    times, sensors, labels = times[order], sensors[order], labels[order]
    starts = np.r_[True, (np.diff(times) > _CLOCKS_APART) | (np.diff(labels) != 0)]
    packets, ends = np.cumsum(starts) - 1, np.r_[starts[1:], True]
    first = times[starts][packets]
    hearings = combined(packets, sensors)
    n_heard = np.bincount(packets[np.unique(hearings, return_index=True)[1]])
    # A packet may be sent a few times over, but a receiver that reads on and on has a series.
    is_brief = times[ends] - times[starts] <= 2 * _CLOCKS_APART
    is_packet = (is_brief & (np.bincount(packets) <= 3 * n_heard))[packets]
    is_sparse = np.bincount(labels, is_packet) >= _MOST * np.bincount(labels)
    is_lone = np.bincount(labels, starts) < 2  # Nothing shows that these rows are one packet.
    moved = is_packet & (is_sparse & ~is_lone)[labels] & (n_heard > 1)[packets]
    return np.where(moved, first, times)[np.argsort(order)]
