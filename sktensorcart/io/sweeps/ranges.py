"""Tell apart the visits that one sweep of hackrf_sweep pays to the same hop.

The program rounds each range up to whole tunings of 20 MHz, so ranges can overlap.
"""

from collections import Counter
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_TUNING = (0, 10e6, 5e6, 15e6)  # its rows' offsets in Hz, in the order written
_LONGEST_SWEEP = 3000  # rows: the whole band, twice
_SAMPLED_ROWS = 10 * _LONGEST_SWEEP


def separate_visits(hops: NDArray[np.int32], lows: NDArray[np.float64]) -> NDArray[np.int32]:
    """Give a further number to each further visit in a sweep. `lows[hop]` is a hop's lo in Hz."""
    sample = hops[:_SAMPLED_ROWS]
    tunings = _tuning_starts(lows[sample])
    cycle = _find_cycle(sample, tunings) if len(tunings) else []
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
