"""The paper's adaptive window, and the schedule of refits within it."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.presence import FAINT_ON, HEARD, scores
from sktensorcart.solvers.separation.activity import SlotActivity, smooth_activity
from sktensorcart.solvers.separation.faults import has_started, without_faults
from sktensorcart.solvers.separation.means import group_means
from sktensorcart.solvers.separation.separate import group_slots
from sktensorcart.solvers.solution import Solution
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.identities import Signatures
from sktensorcart.solvers.stream.living import LivingBand
from sktensorcart.solvers.stream.monitor import Alarm, Monitor
from sktensorcart.solvers.stream.refit import Refit, Refitted, read_slots, slot_budget
from sktensorcart.solvers.stream.tracks import any_moved, newcomers

_GROUPS = 12  # of like slots, in a refit
_LONGEST_PAUSE = 50  # slots between refits
_REST = 3  # slots without a refit, for each one that the last was spread over
_LEAST_FREEDOM = 50  # with fewer spare readings the noise is unknown, and nothing can be tested
_YOUNG = 4  # slots


class SlotOutcome(NamedTuple):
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
        self.refit: Refit | None = None
        self.living: LivingBand | None = None
        self.readings: SlotActivity | None = None
        self.squares: Array = np.zeros(0)  # each slot's squared residual

    @property
    def first(self) -> int:
        """The number of the oldest slot."""
        return self.n_seen - len(self.slots)

    def tensor(self) -> Array:
        """Return the window as ``(N, F, W)``."""
        return np.array(self.slots, dtype=np.float64).transpose(1, 2, 0)

    def push(self, slot: Array, residual: Callable[["Window"], float] | None = None) -> SlotOutcome:
        """Take one slot, ``(N, F)``. `residual` replaces the norm that is compared with J."""
        before = len(self.slots)
        if self.follower.blank and has_started(slot):
            for index, old in enumerate(self.slots):
                self.slots[index] = old if np.nan_to_num(old).any() else np.full_like(old, np.nan)
        self.slots.append(without_faults(slot, self.slots))
        self.n_seen += 1
        if self.living is not None and self.living.is_followed:
            return self._follow_sites(self.living)
        earlier = self.follower
        if alarm := self._read_newest():
            self._answer(alarm)
        # The first slot has no earlier model to go on with.
        norm, budget = self._norm(), slot_budget(slot) if before else np.inf
        if self.threshold is None:
            cut = alarm is not None and not (self.refit and self.refit.doubt)
            cut |= self._work(budget, self._is_due())[1] or self.first < self.fresh
            norm = norm if before else self._norm()
        else:
            budget = self._work(budget, self._is_due() or norm > self.threshold)[0]
            norm = self._norm() if residual is None else residual(self)
            cut = before > 0 and norm > self.threshold and self.refit is None
        if cut:
            self._keep(1 + before // 2)
            if self.threshold is not None:
                self._work(budget, True, idle=False)
        if self.threshold is None and LivingBand.suits(self.follower, slot):
            self._look_for_sites(refitted=self.follower is not earlier)
        return SlotOutcome(norm, cut)

    def solution(self) -> Solution:
        """Describe the window by the sources that are on in it, or by as many as the rank asks."""
        assert self.readings is not None
        return self.follower.solution(self.readings, self._reported())

    def heard(self) -> set[int]:
        """Return the ids of the sources that are heard in the newest slot."""
        assert self.readings is not None
        activity, slot = np.maximum(self.readings.activity[-1:], 0.0), self.slots[-1][:, :, None]
        stands_out = scores(self.follower.separation.reader, slot, activity)[0] > HEARD
        on = self._on()[-1] & (stands_out | self._faint())
        pairs = zip(self.follower.tracks, on, strict=True)
        return {name for track, on in pairs if on and track.evidence for name in track.ids}

    def _on(self) -> Mask:
        """Tell in which slots each track is heard, ``(W, S)``."""
        assert self.readings is not None
        on = self.readings.scores > HEARD
        if (faint := self._faint()).any():  # judged with their neighbours
            readings = self.readings.select(faint)
            on[:, faint] |= (smooth_activity(readings, 1.0) > FAINT_ON) & (readings.precision > 0)
        return on

    def _faint(self) -> Mask:
        """Tell which tracks are there, but too faint to show in single slots."""
        return np.array([track.present for track in self.follower.tracks], dtype=bool) & ~self.loud

    def _reported(self) -> Indices:
        tracks, rank, on = self.follower.tracks, self.follower.settings.rank, self._on()
        last_on = (on * np.arange(1, len(on) + 1)[:, None]).max(axis=0)
        if rank is None:
            return np.flatnonzero(last_on)
        order = np.lexsort((-last_on, [not track.evidence for track in tracks]))
        sizes = np.array([len(tracks[track].ids) for track in order], dtype=np.intp)
        return np.sort(order[np.cumsum(sizes) - sizes < rank])

    def _norm(self) -> float:
        return float(np.sqrt(self.squares.sum()))

    def _is_due(self) -> bool:
        return self.n_seen > self.next_refit

    def _read(self, count: int) -> None:
        """Read the newest slots with the present model."""
        assert self.readings is not None
        readings, squares = read_slots(self.follower.separation.reader, list(self.slots)[-count:])
        self.readings = SlotActivity.joined([self.readings, readings])
        self.squares = np.append(self.squares, squares)

    def _read_newest(self) -> Alarm | None:
        """Read the newest slot, and test it if the model can bear that."""
        if self.readings is None:
            return None
        self._read(1)
        self._keep(len(self.slots))
        slot = self.slots[-1].astype(np.float64)
        read, blank = ~np.isnan(slot), self.follower.blank
        unsure = slot[read].any() if blank else self.follower.freedom < _LEAST_FREEDOM
        n_new = np.count_nonzero(read & ~self.covered)
        # While a young model's gaps are still filling, its gains rest on single readings.
        unsure = unsure or (n_new > 0 and self.monitor.support < _YOUNG)
        if unsure or n_new:
            self.next_refit = 0
        if blank or unsure or not read.any() or (self.refit is not None and self.refit.urgent):
            return None
        self.monitor.record(slot[None], self.readings.activity[-1:])
        return self.monitor.test()

    def _answer(self, alarm: Alarm) -> None:
        """Take an alarm for a change, or first try to explain it with every source in its place.

        A newcomer in a known band looks like a move, and so does the first parting of two sources
        that were fitted as one. Only a fit to the slots before and after tells them apart. But on
        steady links, once a given rank leaves no room for a newcomer, power that rose at some
        sensors and fell at others is a move at once.
        """
        n_proven = sum(track.evidence > 0 for track in self.follower.tracks)
        full = n_proven >= (self.follower.settings.rank or np.inf)
        if self.threshold is not None or self.slots[-1].shape[1] == 1:  # one bin has no such shape
            self.monitor.tolerate(alarm)
            self._change(alarm, self.n_seen)
        elif full and alarm.two_sided and self.monitor.links_are_steady:
            self._change(alarm, self.n_seen)  # neither a further source nor fading can explain it
        else:
            self._start(urgent=True, doubt=alarm)

    def _change(self, alarm: Alarm, stop: int) -> None:
        """Start afresh from an alarm that was raised by the slot before `stop`."""
        # Only the later half of the span is sure to come after the change.
        self.last_event = stop - 1 - (alarm.span - 1) // 2
        if alarm.in_known_band or self.slots[-1].shape[1] == 1:
            self.follower.restart(self.slots[-1])
        if alarm.in_known_band and self.threshold is None:
            self.fresh = self.last_event
        self._start(urgent=True)

    def _start(self, urgent: bool = False, doubt: Alarm | None = None) -> None:
        """Begin a refit to the slots that are still valid, in place of any that is under way."""
        count = min(len(self.slots), self.n_seen - self.fresh)
        labels: Indices = np.arange(count)
        activity: Array = np.zeros((count, 0))
        if self.readings is not None:
            if all(np.isnan(self.slots[-age]).all() for age in range(1, count + 1)):
                self.refit = None
                return
            readings = self.readings.last(count)
            activity = np.maximum(readings.activity, 0.0)
            if count > _GROUPS:
                activity = smooth_activity(readings, 1.0)
                labels = group_slots(readings, activity, _GROUPS)
        activity = group_means(activity, labels)
        self.refit = Refit(list(self.slots), labels, activity, self.n_seen, urgent, doubt)

    def _work(self, budget: float, due: bool, idle: bool = True) -> tuple[float, bool]:
        """Spend the budget on refits. Return the rest, and whether one showed a change."""
        if due and self.refit is None:
            self._start()
        changed = False
        while (refit := self.refit) is not None:
            result, budget = refit.advance(self.follower, budget, idle)
            if result is None:
                break
            self.refit, idle = None, False
            result.monitor.succeed(self.monitor)
            if refit.doubt is None:
                self._adopt(result, refit)
                continue
            old, new = self.follower.tracks, result.follower.tracks
            in_known_band, elsewhere = result.monitor.misfits()
            # A refit can pass a move off as fading, which steady links have ruled out.
            steady = self.monitor.links_are_steady
            no_cause = steady and not newcomers(old, new)
            unexplained = (in_known_band or no_cause) and refit.doubt.two_sided
            if not (unexplained and steady):  # a sure move must not dull the test for the next
                self.monitor.tolerate(refit.doubt)
            if unexplained or (refit.doubt.in_known_band and any_moved(old, new)):
                changed = True
                self._change(refit.doubt, refit.stop)
            else:  # a mere correction of the model cuts nothing, and hurries no refit
                if newcomers(old, new) or in_known_band or elsewhere:
                    changed, self.last_event = True, refit.stop - 1
                self._adopt(result, refit)
        return budget, changed

    def _adopt(self, result: Refitted, refit: Refit) -> None:
        self.follower, self.monitor, self.readings, self.squares, self.covered, self.loud = result
        if late := self.n_seen - refit.stop:
            self._read(late)
            self.monitor.projections.clear()
        self._keep(len(self.slots))
        # Refit often while the estimates are young, and ever less as they settle.
        age = min(len(refit.labels), refit.stop - self.last_event)
        # A move is judged against the error of the gains, which fading keeps large for longer.
        pause = 2 * age if self.monitor.links_are_steady else age
        self.next_refit = self.n_seen - 1 + max(min(pause, _LONGEST_PAUSE), _REST * late)

    def _look_for_sites(self, refitted: bool) -> None:
        """Keep the newest slot for a search for sites, and search if a refit has left doubt."""
        slot = self.slots[-1]
        living = self.living = self.living or LivingBand(Signatures.none(*slot.shape))
        living.add(self.n_seen - 1, slot, self.fresh)
        if refitted and living.is_in_doubt(self.follower, self.n_seen):
            self._search(living)

    def _follow_sites(self, living: LivingBand) -> SlotOutcome:
        """Read the newest slot. No change cuts the window, since each slot is read on its own."""
        self._read(1)
        self._keep(len(self.slots))
        assert self.readings is not None
        slot, norm = self.slots[-1], self._norm()
        living.add(self.n_seen - 1, slot, self.fresh)
        reader, activity = self.follower.separation.reader, self.readings.activity[-1:]
        if living.is_due(reader, slot, activity, self.n_seen) and not self._search(living):
            self._start(urgent=True)
        return SlotOutcome(norm, False)

    def _search(self, living: LivingBand) -> bool:
        """Follow the sites of the sample from now on, if it has any that means would not show."""
        if (follower := living.search(self.follower, self.n_seen)) is None:
            return False
        for number, slot in living.slots.items():  # less what a source sent before it moved
            if number >= self.first:
                self.slots[number - self.first] = slot
        reader, errors = follower.separation[:2]
        self.follower, self.refit = follower, None
        self.readings, self.squares = read_slots(reader, self.slots)
        self.loud = np.ones(len(follower.tracks), bool)
        self.monitor.watch(reader, errors, self.loud, len(self.slots))
        return True

    def _keep(self, count: int) -> None:
        while len(self.slots) > count:
            self.slots.popleft()
        if self.readings is not None:
            self.readings, self.squares = self.readings.last(count), self.squares[-count:]
