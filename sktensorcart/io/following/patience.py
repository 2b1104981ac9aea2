"""Decide when to go on without a receiver. Only this depends on the computer's clock."""

from statistics import median_high

from sktensorcart.io.following.queues import Queue
from sktensorcart.io.following.slots import OPENING
from sktensorcart.io.joining.axes import usual_step

_GRACE = 10.0  # seconds
_MISSED_SWEEPS = 2


class Patience:
    """How long each receiver has kept the others waiting. `wait` is the limit in seconds."""

    def __init__(self, queues: list[Queue], wait: float | None) -> None:
        self._queues, self._wait = queues, wait
        self._since: dict[int, float] = {}
        self._last_heard = 0.0

    def hear(self, n: int, now: float) -> None:
        """Note that a receiver has got further."""
        # After a pause of the whole network, the first one back must not leave the rest behind.
        if self._since and now - self._last_heard > self.longest():
            self._since.clear()
        self._since.pop(n, None)
        self._last_heard = now

    def given_up(self, awaited: set[int], exhausted: set[int], now: float) -> set[int]:
        """Return the receivers not to wait for, of those whose files are `exhausted`."""
        if not any(queue.readings for queue in self._queues):
            return set()
        # The median, as one clock that runs ahead must not make all the others late.
        front = median_high(queue.newest for queue in self._queues)
        slowest = self._slowest_step()
        late = set()
        for n in exhausted:
            queue = self._queues[n]
            step = queue.step or slowest
            behind = front - queue.newest > _MISSED_SWEEPS * step
            if n not in awaited and not behind:
                continue
            # The others' readings may show at once that its sweeps are overdue.
            if now - self._since.setdefault(n, now) >= self._limit(0 if behind else step):
                late.add(n)
        return late

    def longest(self) -> float:
        """Return for how many seconds any receiver may be late."""
        return self._limit(self._slowest_step())

    def _limit(self, step: float) -> float:
        return self._wait or _GRACE + _MISSED_SWEEPS * step / 1e6

    def _slowest_step(self) -> float:
        return max(queue.step or usual_step(queue.times(OPENING)) for queue in self._queues)
