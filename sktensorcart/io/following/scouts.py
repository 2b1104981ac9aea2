"""Look ahead to the files' ends, keeping only times, so that a backlog stays on the disk."""

import warnings
from collections.abc import Callable, Sequence
from datetime import tzinfo

import numpy as np

from sktensorcart.io.errors import ReadError
from sktensorcart.io.following.feeds import Feed
from sktensorcart.io.following.queues import NEVER, Queue, settled_time
from sktensorcart.io.joining.leaps import Leap, Pace
from sktensorcart.io.joining.recording import Recording


class Scout:
    """The last time and the leaps of each receiver in a feed, beyond what their queues have."""

    def __init__(self, feed: Feed, queues: dict[int, Queue]) -> None:
        self._feed, self._has_failed = feed.fork(), False
        self.ends = {n: queue.last_time for n, queue in queues.items()}
        self.leaps: dict[int, list[Leap]] = {n: [] for n in queues}

    def advance(
        self,
        select: Callable[[Recording], Recording],
        pace: Callable[[int], Pace],
        zones: Sequence[tzinfo | None],
    ) -> bool:
        """Read a piece, and tell whether it was the last."""
        if self._has_failed:
            return True
        try:
            # The feed itself will say what is wrong, when it gets there.
            with warnings.catch_warnings(action="ignore"):
                found = self._feed.read()
        except ReadError:
            self._has_failed = True
            return True
        for part in (select(recording) for recording, _ in found):
            n, own = part.sensor, pace(part.sensor)
            for stamp in part.times.astype(np.int64).tolist() if part.frequencies.size else ():
                time = settled_time(stamp, self.ends[n], zones[n])
                if self.ends[n] != NEVER and (leap := own.leap(self.ends[n], time)):
                    self.leaps[n].append(leap)
                self.ends[n] = time
        return self._feed.tail.at_end

    def close(self) -> None:
        """Let go of the file."""
        self._feed.tail.close()
