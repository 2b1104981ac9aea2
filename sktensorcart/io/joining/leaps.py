"""Tell a clock that jumped ahead from a receiver that was off. Times are in microseconds.

Both leave a gap in the receiver's times. But a clock that jumped ends that much after the others,
or else steps back by as much.
"""

from collections.abc import Collection, Iterable, Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LEAST_JUMP = 30_000_000  # Buffers delay readings by less.
WITNESSES = 2  # One other receiver may be the wrong one.
_SWEEPS = 3  # The model allows for clocks this far apart.
_RARE = 3  # gaps of about one length; among more, one would match by chance
_UNITS = (("days", 86400), ("h", 3600), ("min", 60))


class Leap(NamedTuple):
    """The first time after a gap, and by how much that is later than the receiver's pace."""

    time: int
    size: int


class Pace(NamedTuple):
    """A receiver's usual step, and that of the network."""

    own: int
    usual: int

    @property
    def tolerance(self) -> int:
        """The most by which a right clock seems to be off."""
        return max(LEAST_JUMP, _SWEEPS * max(self))

    def slack(self, size: int) -> int:
        """Return how far two measures of one jump may differ."""
        return max(2 * self.tolerance // 3, size // 20)

    def leap(self, before: int, after: int) -> Leap | None:
        """Return a step's leap, which is negative if it goes back, or None for a usual step."""
        size = after - before - self.own
        return Leap(after, size) if self.own and abs(size) > self.tolerance else None

    def undone(self, leaps: Sequence[Leap], back: Leap) -> int | None:
        """Return the index of the first of the last `leaps` that a step `back` takes back."""
        total = 0
        for index, leap in reversed(list(enumerate(leaps))):
            total += leap.size
            into_gap = -back.size < total and back.time < leap.time
            if into_gap or abs(total + back.size) <= self.slack(total):
                return index
        return None

    def explains(self, leaps: Sequence[Leap], lead: int) -> bool:
        """Tell whether the first leap, alone or with all the rest, makes a clock `lead` ahead."""
        sizes = np.array([leap.size for leap in leaps])
        misses = np.minimum(np.abs(lead - sizes), np.abs(lead - sizes[::-1].cumsum()[::-1]))
        # A later leap may do so far better, and then the first is a real gap.
        most = min(self.slack(lead), misses.min() + self.slack(0))
        return lead > self.tolerance and bool(misses[0] <= most)

    def unshared(self, leap: Leap, others: Sequence[Iterable[Leap]]) -> Leap:
        """Take from a leap the time for which most `others` paused along with it."""
        start = leap.time - leap.size
        pauses = [
            max((e.size for e in own if abs(e.time - e.size - start) <= self.tolerance), default=0)
            for own in others
        ]
        return Leap(leap.time, max(leap.size - median_low(pauses or [0]), 0))

    def front(self, ends: Sequence[int], size: int = 0) -> tuple[int, bool]:
        """Return the time at which the most receivers end, and whether that is over half of them.

        Unlike the median, it is not drawn back by those that stopped one by one.
        """
        times = np.sort(ends)
        counts = np.arange(1, len(times) + 1) - np.searchsorted(times, times - self.slack(size))
        count, time = max(zip(counts.tolist(), times.tolist(), strict=True))
        return time, 2 * count > len(times)


def find_leaps(times: NDArray[np.int64], pace: Pace) -> dict[int, Leap]:
    """Return the leaps of times that are in the order written, by the index after each."""
    sizes = np.diff(times) - pace.own
    far = np.flatnonzero(np.abs(sizes) > pace.tolerance).tolist() if pace.own else []
    return {i + 1: Leap(int(times[i + 1]), int(sizes[i])) for i in far}


def first_excursion(times: NDArray[np.int64], pace: Pace) -> tuple[int, Leap, Leap] | None:
    """Return the index at which a clock jumps ahead, that leap, and the one that takes it back."""
    ahead: dict[int, Leap] = {}
    found = find_leaps(times, pace)
    for index, leap in found.items():
        if leap.size > 0:
            ahead[index] = leap
            continue
        leaps = list(ahead.values())
        if (first := pace.undone(leaps, leap)) is not None:
            start, size = list(ahead)[first], leaps[first].size
            # Rows that only came late are followed by a leap over those that came early.
            is_late_row = index + 1 in found
            if abs(size + leap.size) <= pace.slack(size) and not is_late_row:
                return start, leaps[first], leap
        ahead.clear()
    return None


def describe_excursion(ahead: Leap, back: Leap) -> str:
    """Say what a clock did, to follow its name."""
    return (
        f"jumps ahead by about {describe_span(ahead.size)} to {describe_moment(ahead.time)}, and "
        f"later back to {describe_moment(back.time)}. The readings between are in the wrong slots: "
        "correct their times, or delete them."
    )


def rare_ones(leaps: Collection[Leap]) -> list[Leap]:
    """Return those of a receiver's gaps that few others come near in length."""
    longest = sorted((leap.size for leap in leaps), reverse=True)
    common = longest[_RARE] if len(longest) > _RARE else 0
    return [leap for leap in leaps if leap.size > 2 * common]


def describe_span(microseconds: int) -> str:
    """Return, for example, "150 s" or "60 min"."""
    seconds = microseconds / 1e6
    unit, length = next((each for each in _UNITS if seconds >= 3 * each[1]), ("s", 1))
    return f"{seconds / length:,.0f} {unit}"


def describe_moment(microseconds: int) -> str:
    """Write a time to the second."""
    return str(np.datetime64(microseconds // 10**6, "s"))
