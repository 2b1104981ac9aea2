"""Tell apart the visits that one sweep of hackrf_sweep pays to the same hop.

The program rounds each range up to whole tunings of 20 MHz, so ranges can overlap.
"""

from collections import Counter
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_TUNING = (0, 10e6, 5e6, 15e6)  # its rows' offsets in Hz, in the order written
_SAMPLED_ROWS = 50_000  # ten sweeps of the widest band


def separate_visits(hops: NDArray[np.int32], lows: NDArray[np.float64]) -> NDArray[np.int32]:
    """Give a further number to each further visit in a sweep. `lows[hop]` is a hop's lo in Hz."""
    sample = hops[:_SAMPLED_ROWS]
    tunings = _tuning_starts(lows[sample])
    cycle = _find_cycle(sample, tunings) if len(tunings) else []
    turns: dict[int, list[int]] = {}
    for turn, hop in enumerate(cycle):
        turns.setdefault(hop, []).append(turn)
    if len(turns) == len(cycle):
        return hops
    numbers, turn = hops.tolist(), -1 - int(tunings[0])
    for row, hop in enumerate(numbers):
        if own := turns.get(hop):
            if len(own) == 1:
                turn = own[0]
                continue
            turn = min(((later - turn - 1) % len(cycle), later) for later in own)[1]
            numbers[row] = hop if turn == own[0] else len(lows) + turn
    return np.unique(numbers, return_inverse=True)[1].astype(np.int32)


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


def _find_cycle(hops: NDArray[np.int32], tunings: NDArray[np.intp]) -> list[int]:
    """Return the hops of the usual sweep, from the log's first whole tuning on."""
    firsts = hops[tunings]
    names, counts = np.unique(firsts, return_counts=True)
    # The first tuning may itself come twice in a sweep, and then a rarer one marks the rounds.
    rare = names[np.where(4 * counts > counts.max(), counts, len(hops)).argmin()]
    cycle, seen = _usual_round(hops, tunings, np.flatnonzero(firsts == rare))
    if seen >= 2 and 2 * seen * len(cycle) > len(hops) and firsts[0] in cycle[:: len(_TUNING)]:
        ahead = hops[tunings[0] : tunings[0] + len(cycle)].tolist()
        turned = (cycle[k:] + cycle[:k] for k, hop in enumerate(cycle) if hop == firsts[0])
        return max(turned, key=lambda each: np.equal(each[: len(ahead)], ahead).sum())
    return _usual_round(hops, tunings, np.r_[np.flatnonzero(firsts == firsts[0]), len(firsts)])[0]


def _usual_round(
    hops: NDArray[np.int32], tunings: NDArray[np.intp], marks: NDArray[np.intp]
) -> tuple[list[int], int]:
    """Return the commonest run of whole tunings from one mark to the next, and its count."""
    rounds: Counter[tuple[int, ...]] = Counter()
    edges = np.r_[tunings, tunings[-1] + len(_TUNING)]
    for first, last in pairwise(marks.tolist()):
        if edges[last] - edges[first] == len(_TUNING) * (last - first):
            rounds[tuple(hops[edges[first] : edges[last]].tolist())] += 1
    usual = max(rounds, key=lambda each: rounds[each] * len(each), default=())
    return list(usual), rounds[usual]
