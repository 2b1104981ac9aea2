"""The paper's adaptive window, and the schedule of refits within it."""

from collections import deque
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.activity import SlotActivity
from sktensorcart.solvers.solution import Solution
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.monitor import SPANS, Alarm, Monitor
from sktensorcart.solvers.stream.tracks import any_moved

_LONGEST_PAUSE = 50  # slots between refits
_LEAST_FREEDOM = 50  # with fewer spare readings the noise is unknown, and nothing can be tested
_YOUNG = 4  # slots
_ON = 5.0  # standard errors of activity


class Step(NamedTuple):
    """What one slot did: the residual norm before any cut, and whether it cut the window."""

    residual: float
    cut: bool


class Window:
    """The recent slots of a stream, with their model.

    Parameters
    ----------
    follower : Follower
    threshold : float or None
        The paper's J; None leaves the decision to the `Monitor`.
    capacity : int
    """

    def __init__(self, follower: Follower, threshold: float | None, capacity: int) -> None:
        self.follower, self.threshold, self.monitor = follower, threshold, Monitor()
        self.slots: deque[Array] = deque(maxlen=capacity)
        self.n_seen = 0
        self.fresh = 0  # slots before this one describe a scene that is gone
        self.last_event = self.next_refit = 0
        self.readings: SlotActivity | None = None
        self.squares: Array = np.zeros(0)  # each slot's squared residual

    @property
    def first(self) -> int:
        """The number of the oldest slot."""
        return self.n_seen - len(self.slots)

    def tensor(self) -> Array:
        """Return the window as ``(N, F, W)``."""
        return np.array(self.slots, dtype=np.float64).transpose(1, 2, 0)

    def push(self, slot: Array, residual: Callable[["Window"], float] | None = None) -> Step:
        """Take one slot, ``(N, F)``. `residual` replaces the norm that is compared with J."""
        before = len(self.slots)
        if self.follower.blank and slot.shape[1] >= 4 and np.nan_to_num(slot).any() and slot.all():
            # Power in every bin shows a floor, so the zeros so far were receivers not yet running.
            for index in range(before):
                self.slots[index] = np.full_like(slot, np.nan)
        self.slots.append(
            np.full_like(slot, np.nan) if self._is_dropout(slot) else _without_stuck(slot)
        )
        self.n_seen += 1
        alarm = self._read_newest()
        if alarm and self.threshold is None and (grown := self._without_a_move(alarm)):
            return self._adopt(grown, before)
        if alarm:
            self._react(alarm)
        due = self.n_seen > self.next_refit
        if self.threshold is None:
            norm = np.inf if not before else self._norm()
            cut = alarm is not None or self.first < self.fresh
        else:
            if due or self._norm() > self.threshold:
                self._refit()
            norm = self._norm() if residual is None else residual(self)
            due = cut = before > 0 and norm > self.threshold
        if cut:
            self._keep(1 + before // 2)
        if due:
            self._refit()
        return Step(norm if np.isfinite(norm) else self._norm(), cut)

    def solution(self) -> Solution:
        """Describe the window by the sources that are on in it, or by as many as the rank asks."""
        assert self.readings is not None
        return self.follower.solution(self.readings, self._reported(self.readings))

    def _reported(self, readings: SlotActivity) -> Indices:
        tracks, rank = self.follower.tracks, self.follower.settings.rank
        on = readings.activity * np.sqrt(readings.precision) > _ON
        last_on = (on * np.arange(1, len(on) + 1)[:, None]).max(axis=0)
        # A source too faint to show in single slots is on for as long as refits find it.
        faint = np.array([track.present for track in tracks], dtype=bool) & ~self.loud
        last_on[faint] = len(on)
        if rank is None:
            return np.flatnonzero(last_on)
        proven = [track.evidence > 0 for track in tracks]
        return np.sort(np.lexsort((-last_on, np.logical_not(proven)))[:rank])

    def _is_dropout(self, slot: Array) -> bool:
        """Tell a slot of zeros from receivers that have shown a floor."""
        if self.readings is None or slot.shape[1] < 4 or (np.abs(slot) > 0).any():
            return False
        reader = self.follower.separation.reader
        return bool(np.median(reader.floor) > 1e-3 * np.median(reader.gains.sum(axis=1)))

    def _norm(self) -> float:
        return float(np.sqrt(self.squares.sum()))

    def _read(self, slots: Array) -> tuple[SlotActivity, Array]:
        """Return the activity in `slots`, ``(T, N, F)``, and their squared residuals."""
        reader = self.follower.separation.reader
        readings = reader.read(slots.transpose(1, 2, 0))
        residual = reader.expected(np.maximum(readings.activity, 0.0))
        residual -= slots
        return readings, np.nansum(np.square(residual, out=residual), axis=(1, 2))

    def _read_newest(self) -> Alarm | None:
        """Read the newest slot with the present model, and test it if the model can bear that."""
        if self.readings is None:
            return None
        slot = self.slots[-1][None].astype(np.float64)
        readings, squares = self._read(slot)
        self.readings = SlotActivity(
            *map(np.concatenate, zip(self.readings, readings, strict=True))
        )
        self.squares = np.append(self.squares, squares)
        self._keep(len(self.slots))
        read = ~np.isnan(slot[0])
        blank = self.follower.blank
        unsure = slot[0][read].any() if blank else self.follower.freedom < _LEAST_FREEDOM
        n_new = np.count_nonzero(read & ~self.covered)
        # While a young model's gaps are still filling, its gains rest on single readings.
        unsure = unsure or (n_new > 0 and self.monitor.support < _YOUNG)
        if unsure or n_new:
            self.next_refit = 0
        if blank or unsure or not read.any():
            return None
        self.monitor.record(slot, readings.activity)
        return self.monitor.test()

    def _without_a_move(self, alarm: Alarm) -> "Window | None":
        """Return a refitted copy, if that explains the alarm with every source in its place.

        A newcomer in a known band looks like a move, and so does the first parting of two sources
        that were fitted as one. Only a fit to the slots before and after tells them apart.
        """
        assert self.readings is not None
        slot = self.slots[-1].astype(np.float64)
        if slot.shape[1] == 1:  # one bin has no shape to tell a newcomer by
            return None
        known = [track for track in self.follower.tracks if track.evidence]
        blur = slot.shape[1] / min((track.evidence for track in known), default=np.inf)
        if alarm.moved and not self.monitor.reshaped(slot, self.readings.activity[-1], blur):
            return None
        trial = copy(self)
        trial.follower, trial.monitor = copy(self.follower), copy(self.monitor)
        trial.monitor.projections = copy(self.monitor.projections)
        trial.last_event = self.n_seen - 1
        trial._refit()
        explained = trial.monitor.fits() and not any_moved(known, trial.follower.tracks)
        return trial if explained or not alarm.moved else None

    def _adopt(self, trial: "Window", before: int) -> Step:
        """Go on from a refitted copy. Unless it only mended known sources, cut the window."""
        known = {track.id for track in self.follower.tracks if track.evidence}
        norm = self._norm()
        vars(self).update(vars(trial))
        new = any(track.evidence and track.id not in known for track in self.follower.tracks)
        cut = new or self.first < self.fresh or not self.monitor.fits()
        if cut:
            self._keep(1 + before // 2)
        return Step(norm, cut)

    def _react(self, alarm: Alarm) -> None:
        self.next_refit = 0
        # Only the later half of the span is sure to come after the change.
        self.last_event = self.n_seen - 1 - (alarm.span - 1) // 2
        if alarm.moved or self.slots[-1].shape[1] == 1:
            self.follower.restart(self.slots[-1])
        if alarm.moved and self.threshold is None:
            self.fresh = self.last_event

    def _keep(self, count: int) -> None:
        while len(self.slots) > count:
            self.slots.popleft()
        if self.readings is not None:
            self.readings = SlotActivity(*(part[-count:] for part in self.readings))
            self.squares = self.squares[-count:]

    def _refit(self) -> None:
        slots = np.array(self.slots, dtype=np.float64)
        count = min(len(slots), self.n_seen - self.fresh)
        recent = slots[-count:]
        read = ~np.isnan(recent)
        support = int(read.any(axis=(1, 2)).sum())
        if not support:
            if self.readings is not None:
                return
            recent = np.zeros_like(recent)  # until the first reading, the model is silence
        readings = self.readings and SlotActivity(*(part[-count:] for part in self.readings))
        self.follower.refit(recent.transpose(1, 2, 0), readings)
        self.covered = read.any(axis=0)
        self.readings, self.squares = self._read(slots)
        scores = self.readings.activity * np.sqrt(self.readings.precision)
        self.loud = scores[-count:].max(axis=0) > 2 * _ON

        separation = self.follower.separation
        known = np.array([track.evidence > 0 for track in self.follower.tracks], dtype=bool)
        self.monitor.watch(separation.reader, separation.gain_errors, known, max(support, 1))
        tail = min(count, SPANS[-1])
        self.monitor.record(slots[-tail:], self.readings.activity[-tail:])
        # Refit often while the estimates are young, and ever less as they settle.
        age = min(count, self.n_seen - self.last_event)
        self.next_refit = self.n_seen - 1 + min(age, _LONGEST_PAUSE)


def _without_stuck(slot: Array) -> Array:
    """Return a copy, with no readings for sensors that give one constant while most vary."""
    slot = np.array(slot)
    constant = (slot == slot[:, :1]).all(axis=1)
    if slot.shape[1] >= 8 and constant.mean() < 0.5:
        slot[constant] = np.nan
    return slot
