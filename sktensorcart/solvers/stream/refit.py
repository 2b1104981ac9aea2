"""One refit of a stream, spread over as many slots as it takes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._pacing import Steps, cost
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.activity import ActivityReader, SlotActivity
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.monitor import SPANS, Alarm, Monitor

_LEAST_WORK = 1.5e6  # in a slot
_SMALL, _WHOLE_REFIT = 4096, 6e6  # up to so many readings a refit is brief, and not worth a delay
_WORK_PER_CELL = 30  # about four times what it takes to read and test a slot
_READING, _TESTING = 0.5, 2.0  # of a slot, in rounds of the descent
_LOUD = 10.0  # standard errors of activity


def slot_budget(slot: Array) -> float:
    """Return the cost of refitting that one slot bears."""
    return _WHOLE_REFIT if slot.size <= _SMALL else max(_LEAST_WORK, _WORK_PER_CELL * slot.size)


def read_slots(reader: ActivityReader, slots: Sequence[Array]) -> tuple[SlotActivity, Array]:
    """Return the activity in ``(N, F)`` slots, and their squared residuals."""
    stacked = np.array(slots, dtype=np.float64)
    readings = reader.read(stacked.transpose(1, 2, 0))
    residual = reader.expected(np.maximum(readings.activity, 0.0))
    residual -= stacked
    return readings, np.nansum(np.square(residual, out=residual), axis=(1, 2))


class Refitted(NamedTuple):
    """A new model, with what it says of the slots that it was given."""

    follower: Follower
    monitor: Monitor
    readings: SlotActivity
    squares: Array  # (W,)
    covered: Mask  # (N, F), where it had readings
    loud: Mask  # (S,), the tracks that show in single slots


@dataclass
class Refit:
    """A refit under way. Its fields decide all its steps, so a copy can retake them and go on."""

    slots: list[Array]  # the window as it was
    labels: Indices  # (T,), the groups of the newest T of them, which are fitted
    activity: Array  # (K, S), the tracks' in those groups
    stop: int  # the number of the slot after them
    urgent: bool  # whether the old model is known to be wrong
    doubt: Alarm | None  # an alarm that this refit may explain without a move
    n_taken: int = 0
    _running: tuple[Steps[Refitted], float] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the generator, which cannot be pickled."""
        return vars(self) | {"_running": None}

    def restarted(self) -> "Refit":
        """Return a copy that retakes its steps, as it must once the sources have other ids."""
        return replace(self, _running=None)

    def advance(self, follower: Follower, left: float, idle: bool) -> tuple[Refitted | None, float]:
        """Take the steps that the budget `left` allows, and one in any case if the slot is `idle`.

        Returns the result, if that was reached, and what is then left of the budget.
        """
        running, self._running = self._running, None  # an interrupted generator cannot go on
        steps, due = running or (self._steps(follower), 0.0)
        to_retake = 0 if running else self.n_taken + 1
        while to_retake or idle or due <= left:
            if to_retake:
                to_retake -= 1
            else:
                idle, left, self.n_taken = False, left - due, self.n_taken + 1
            try:
                due = next(steps)
            except StopIteration as stop:
                return stop.value, left
        self._running = steps, due
        return None, left

    def _steps(self, follower: Follower) -> Steps[Refitted]:
        # The generator holds no reference to this refit, so dropping that frees it at once.
        return _refit(follower, self.slots, self.labels, self.activity)


def _refit(
    follower: Follower, slots: list[Array], labels: Indices, activity: Array
) -> Steps[Refitted]:
    count, size = len(labels), slots[0].size
    yield cost(count * size, _READING / 6)
    recent = np.array(slots[-count:], dtype=np.float64)
    read = ~np.isnan(recent)
    support, covered = int(read.any(axis=(1, 2)).sum()), np.any(read, axis=0)
    if not support:
        recent[:] = 0.0  # until the first reading, the model is silence
    follower = yield from follower.refitted(recent.transpose(1, 2, 0), labels, activity)
    separation, budget = follower.separation, slot_budget(slots[0])

    parts, at_once = [], int(budget / (2 * _READING * size))
    for first in range(0, len(slots), at_once):
        some = slots[first : first + at_once]
        yield cost(len(some) * size, _READING)
        parts.append(read_slots(separation.reader, some))
    readings = SlotActivity.joined([part[0] for part in parts])
    loud = readings.scores[-count:].max(axis=0) > _LOUD

    tail = int(min(count, SPANS[-1], budget / (4 * _TESTING * size)))
    yield cost(tail * size, _TESTING)
    monitor = Monitor()
    known = np.array([track.evidence > 0 for track in follower.tracks], dtype=bool)
    monitor.watch(separation.reader, separation.gain_errors, known, max(support, 1))
    monitor.record(np.array(slots[-tail:], dtype=np.float64), readings.activity[-tail:])
    squares = np.concatenate([part[1] for part in parts])
    return Refitted(follower, monitor, readings, squares, covered, loud)
