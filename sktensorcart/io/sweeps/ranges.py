"""Tell apart the visits that one sweep of hackrf_sweep pays to the same hop.

The program rounds each range up to whole tunings of 20 MHz, so ranges can overlap.
"""

from collections import Counter
from itertools import pairwise
from operator import eq

import numpy as np
from numpy.typing import NDArray

_TUNING = (0, 10e6, 5e6, 15e6)  # its rows' offsets in Hz, in the order written
_LONGEST_SWEEP = 3000  # rows: the whole band, twice
_SAMPLED_ROWS = 10 * _LONGEST_SWEEP


def separate_visits(
    hops: NDArray[np.int32], times: NDArray[np.datetime64], lows: NDArray[np.float64]
) -> NDArray[np.int32]:
    """Give a further number to each further visit in a sweep. `lows[hop]` is a hop's lo in Hz."""
    sample = hops[:_SAMPLED_ROWS]
    tunings = _tuning_starts(lows[sample])
    cycle = _find_cycle(sample, times, tunings) if len(tunings) else []
    turns: dict[int, list[int]] = {}
    for turn, hop in enumerate(cycle):
        turns.setdefault(hop, []).append(turn)
    if len(turns) == len(cycle) or len(cycle) > _LONGEST_SWEEP:
        return hops
    first_turns, repeated = np.full(len(lows), -1), np.zeros(len(lows), dtype=bool)
    for hop, own in turns.items():
        first_turns[hop], repeated[hop] = own[0], len(own) > 1
    # A visit takes the first of its hop's turns that follows the turn of the row before.
    following = {
        hop: [
            min(own, key=lambda later: (later - turn - 1) % len(cycle))
            for turn in range(len(cycle))
        ]
        for hop, own in turns.items()
        if len(own) > 1
    }
    taken = [(-1 - int(tunings[0])) % len(cycle), *first_turns[hops].tolist()]
    rows = np.flatnonzero(repeated[hops])
    for row, hop in zip(rows.tolist(), hops[rows].tolist(), strict=True):
        taken[row + 1] = following[hop][taken[row]]
    turn_of = np.array(taken[1:])
    numbers = np.where(turn_of == first_turns[hops], hops, len(lows) + turn_of)
    return (np.cumsum(np.bincount(numbers) > 0, dtype=np.int32) - 1)[numbers]


def _tuning_starts(lows: NDArray[np.float64]) -> NDArray[np.intp]:
    """Return the rows that start a tuning of which no row is lost."""
    count = max(len(lows) - len(_TUNING) + 1, 0)
    fits = [lows[k : k + count] - lows[:count] == offset for k, offset in enumerate(_TUNING)]
    starts: list[int] = []
    for row in np.flatnonzero(np.all(fits, axis=0)).tolist():
        # The halves of two tunings that lie 10 MHz apart look like a third.
        if not starts or row >= starts[-1] + len(_TUNING):
            starts.append(row)
    return np.array(starts, dtype=np.intp)


def _find_cycle(
    hops: NDArray[np.int32], times: NDArray[np.datetime64], tunings: NDArray[np.intp]
) -> list[int]:
    """Return the hops of the usual sweep, from the log's first whole tuning on."""
    firsts, size = hops[tunings], len(_TUNING)
    names, debuts, counts = np.unique(firsts, return_index=True, return_counts=True)
    ahead = hops[tunings[0] :]
    # The first tuning may itself come twice in a sweep, and then a rarer one marks the rounds.
    rare = names[np.where(4 * counts > counts.max(), counts, len(hops)).argmin()]
    for mark in (rare, firsts[0]):
        cycle, seen = _usual_round(hops, tunings, np.flatnonzero(firsts == mark))
        if seen >= 2 and 2 * seen * len(cycle) >= len(hops) and firsts[0] in cycle[::size]:
            turned = (cycle[k:] + cycle[:k] for k in range(0, len(cycle), size))
            return max(turned, key=lambda each: sum(map(eq, each, ahead[: len(each)].tolist())))
    # Too few sweeps agree: take the first, if it is whole and the rest of the log repeats it.
    length = size * np.r_[np.flatnonzero(ahead[::size] == firsts[0]), len(ahead)][1]
    first, own = ahead[:length], tunings[tunings < tunings[0] + length]
    if len(first) < size * (len(own) + 1) and (ahead[length:] == ahead[:-length]).all():
        waits = np.diff(times[own])
        again = np.setdiff1d(np.arange(len(own)), debuts) - 1
        # A tuning that comes again after a pause starts a sweep whose head was lost.
        if not len(again) or not (waits[again] > 2 * np.sort(waits)[(len(waits) - 1) // 2]).any():
            return first.tolist()
    # Tunings that appear only after the first has gone belong to a restart in another band.
    last = np.flatnonzero(firsts == firsts[0])[-1] or len(firsts)
    rows = tunings[np.sort(debuts[debuts <= last])]
    return hops[np.add.outer(rows, np.arange(size))].ravel().tolist()


def _usual_round(
    hops: NDArray[np.int32], tunings: NDArray[np.intp], marks: NDArray[np.intp]
) -> tuple[list[int], int]:
    """Return the commonest run of whole tunings from one mark to the next, and its count."""
    rounds: Counter[tuple[int, ...]] = Counter()
    edges = np.r_[tunings, tunings[-1] + len(_TUNING)]
    for first, last in pairwise([*marks.tolist(), len(tunings)]):
        if edges[last] - edges[first] == len(_TUNING) * (last - first):
            rounds[tuple(hops[edges[first] : edges[last]].tolist())] += 1
    usual = max(rounds, key=rounds.__getitem__, default=())
    return list(usual), rounds[usual]
