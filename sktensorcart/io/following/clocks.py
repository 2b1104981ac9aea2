"""Keep the readings of a clock that jumped ahead out of the slots. Times are in microseconds.

A gap in a receiver's times stays in doubt until the slots reach its end, and nothing is lost by
that. Readings are left out only on evidence: the clock steps back again, or stays ahead of others.

In finished logs, a jump shows only if the clock steps back or the log outlasts the others by about
that gap. The computer's clock serves only to tell a receiver that was off from one that jumped.
"""

from collections import deque
from statistics import median_high, median_low
from typing import NamedTuple

from sktensorcart.io.errors import Place
from sktensorcart.io.following.queues import NEVER, Queue, Reading
from sktensorcart.io.following.turns import Turns
from sktensorcart.io.joining.leaps import (
    WITNESSES,
    Leap,
    Pace,
    describe_moment,
    describe_span,
    rare_ones,
)
from sktensorcart.io.messages import warn

_LASTING = 3  # waits and tolerances
_REMEMBERED = 32  # gaps of each receiver


class Outlook(NamedTuple):
    """Each receiver's last time in its file, and the leaps that were seen on the way there."""

    ends: list[int]
    leaps: list[list[Leap]]


class _Look(NamedTuple):
    now: float  # seconds, on the computer's clock
    end: int
    front: int = NEVER


class Clocks:
    """Judge the gaps in the receivers' times. What must outlast a restart is in their queues."""

    def __init__(self, queues: list[Queue], labels: list[Place]) -> None:
        self._queues, self._labels, self._turns = queues, labels, Turns(len(queues))
        self._steps = [queue.step for queue in queues]
        self._usual = median_low([step for step in self._steps if step] or [0])
        self._past = [deque[Leap](maxlen=_REMEMBERED) for _ in queues]
        # Spans that took as long on the computer's clock.
        self._vouched = [deque[tuple[int, int]](maxlen=_REMEMBERED) for _ in queues]
        self._seen: dict[int, _Look] = {}  # when each receiver's last time was first seen
        self._since: dict[int, _Look] = {}  # when it began to look otherwise than it is taken
        self._leading: dict[int, _Look] = {}  # when it began to lead, with no gap to blame
        self._has_caught_up = False
        self._doubted: set[tuple[int, int]] = set()
        for n, queue in enumerate(queues):
            if queue.ahead:
                self._warn_of_jump(n)

    def pace(self, n: int) -> Pace:
        """Return a receiver's pace, as far as it is known."""
        return Pace(self._queues[n].step or self._steps[n], self._usual)

    def learn(self, n: int, step: int) -> None:
        """Note a receiver's usual step, which its queue learns only when slots are made."""
        if step != self._steps[n]:
            self._steps[n] = step
            self._usual = median_low([step for step in self._steps if step] or [0])

    def admit(self, n: int, reading: Reading, in_turn: bool) -> bool:
        """Tell whether to use a reading. If it is `in_turn`, all come in the order written."""
        queue, pace, time = self._queues[n], self.pace(n), reading.time
        leap = None if queue.last_time == NEVER else pace.leap(queue.last_time, time)
        queue.latest = time
        if in_turn:
            self._turns.note(n, time)
        was_right = not queue.ahead and not queue.gaps
        # A table's rows may just be out of order.
        may_undo = reading.kind != "rows" or self._turns.was_ahead(n, pace.tolerance)
        if leap and leap.size < 0 and may_undo:
            leaps = self._open_leaps(n)
            if (index := pace.undone(leaps, leap)) is not None:
                self._convict(n, sum(each.size for each in leaps[index:]), index, in_turn)
        if leap and (leap.size < 0 or queue.ahead or was_right):
            self._turns.restart(n, was_right)
        if not queue.is_left_out:
            if queue.newest != NEVER and (gap := pace.leap(queue.newest, time)) and gap.size > 0:
                queue.gaps.append([queue.newest, time])
                self._past[n].append(gap)
        elif leap and abs(queue.ahead + leap.size) <= pace.slack(queue.ahead):
            self._acquit(n, time)
        elif leap and not queue.ahead_by_rows:  # It may have been set right while it was off.
            queue.gaps.append([queue.newest, time])
        if in_turn and (queue.gaps or queue.ahead_by_rows):
            self._judge_turns(n)
        return not queue.is_left_out

    def settle(self, n: int, outlook: Outlook | None) -> None:
        """Judge a receiver's first gap, as the next slot would take what follows it."""
        queue = self._queues[n]
        if outlook is not None and self._judge(n, outlook, by_ends=True, due=True):
            return
        self._clear(n, queue.gaps[0][1])

    def look(self, outlook: Outlook, now: float, wait: float, by_ends: bool) -> None:
        """Compare the clocks while all is read. Readings may come `wait` seconds late."""
        for n, queue in enumerate(self._queues):
            self._time_by_computer(n, outlook.ends[n], now)
            # While files grow, one may for a moment be further on than the others.
            if queue.gaps and self._judge(n, outlook, by_ends and not self._has_caught_up):
                continue
            if queue.gaps:
                self._watch_lead(n, outlook, now, wait, by_ends)
            elif queue.ahead:
                self._watch_return(n, outlook, now, wait)
            else:
                self._watch_offset(n, outlook, now, wait)
        self._has_caught_up = True

    def _open_leaps(self, n: int) -> list[Leap]:
        queue, step = self._queues[n], self.pace(n).own
        leaps = [Leap(after, after - before - step) for before, after in queue.gaps]
        return [Leap(leaps[0].time, queue.ahead), *leaps[1:]] if leaps and queue.ahead else leaps

    def _lasting_leaps(self, n: int, outlook: Outlook) -> list[Leap]:
        """Return the leaps from the first gap on that stand at the end; none if that is undone."""
        leaps, pace, later = self._open_leaps(n), self.pace(n), outlook.leaps[n]
        times = [leap.time for leap in later]
        if leaps[-1].time in times:
            later = later[times.index(leaps[-1].time) + 1 :]
        for leap in later:
            if leap.size > 0:
                leaps.append(leap)
            elif (index := pace.undone(leaps, leap)) is not None:
                del leaps[index:]
            if not leaps:
                break
        return leaps

    def _front(
        self, n: int, outlook: Outlook, size: int = 0, due: bool = False
    ) -> tuple[int, bool] | None:
        """Return where the others end, and if together, once enough went on after the gap began."""
        queue, pace = self._queues[n], self.pace(n)
        start = (queue.gaps[0][0] if queue.gaps else queue.newest) + pace.tolerance // 2
        ends = {
            m: end
            for m, end in enumerate(outlook.ends)
            if m != n and end > start and not self._queues[m].ahead
        }
        # Two clocks that jumped must not vouch for each other; but after a pause all have gaps.
        sure = [end for m, end in ends.items() if not self._queues[m].gaps]
        taken = list(ends.values()) if due and len(sure) < WITNESSES else sure
        return pace.front(taken, size) if len(taken) >= WITNESSES else None

    def _judge(self, n: int, outlook: Outlook, by_ends: bool, due: bool = False) -> bool:
        """Judge the first gap by the files as they stand, and tell whether that settled it."""
        queue, pace, (before, after) = self._queues[n], self.pace(n), self._queues[n].gaps[0]
        if not (leaps := self._lasting_leaps(n, outlook)):
            self._convict(n, self._open_leaps(n)[0].size)
            return True
        if not queue.ahead and any(a <= before and after <= b for a, b in self._vouched[n]):
            self._clear(n, after)
            return True
        every = [
            {leap for leap in (*past, *later, *self._open_leaps(m)) if leap.size > 0}
            for m, (past, later) in enumerate(zip(self._past, outlook.leaps, strict=True))
        ]
        is_rare = after in {leap.time for leap in rare_ones(every.pop(n))}
        if not queue.ahead:
            leaps = [pace.unshared(leap, every) for leap in leaps]
        if (found := self._front(n, outlook, leaps[0].size, due)) is None:
            if due and queue.ahead:
                self._convict(n, queue.ahead)
            return due and queue.is_left_out
        lead = outlook.ends[n] - found[0]
        if lead <= pace.tolerance:
            self._clear(n, after)
            return True
        telling = by_ends and found[1] and leaps[0].size > pace.tolerance and is_rare
        if due and queue.ahead:
            self._convict(n, lead)
        elif telling and pace.explains(leaps, lead):
            self._convict(n, leaps[0].size)
        elif (
            telling
            and lead < leaps[0].size
            and not any(pace.explains(leaps[i:], lead) for i in range(1, len(leaps)))
        ):
            self._warn_of_doubt(n, lead)
        return queue.is_left_out

    def _time_by_computer(self, n: int, end: int, now: float) -> None:
        seen, tolerance = self._seen.get(n), self.pace(n).tolerance
        if seen is not None and seen.end == end:
            return
        self._seen[n] = _Look(now, end)
        if seen is None or end - seen.end <= tolerance:
            return
        if abs(end - seen.end - 1e6 * (now - seen.now)) <= tolerance:
            self._vouched[n].append((seen.end, end))

    def _watch_lead(self, n: int, outlook: Outlook, now: float, wait: float, by_ends: bool) -> None:
        """Convict a clock that the others do not catch up with, though they go on."""
        if (found := self._front(n, outlook)) is None:
            return
        look, tolerance = _Look(now, outlook.ends[n], found[0]), self.pace(n).tolerance
        first = self._since.setdefault(n, look)
        gone_on, waited = look.front - first.front, now - first.now
        if gone_on > tolerance + max(look.end - first.end, 1e6 * waited):  # They flush a backlog.
            self._since[n] = look
        elif waited >= wait and gone_on > 0 and look.end - look.front > tolerance:
            size, lead = self._open_leaps(n)[0].size, look.end - look.front
            self._convict(n, size if abs(size - lead) <= self.pace(n).slack(size) else lead)
        elif waited >= wait:
            self._judge(n, outlook, by_ends)

    def _watch_return(self, n: int, outlook: Outlook, now: float, wait: float) -> None:
        """Acquit a clock that came right without a step, as one that is slewed does."""
        end, found = outlook.ends[n], self._front(n, outlook)
        if found is None or abs(end - found[0]) > self.pace(n).tolerance:
            self._since.pop(n, None)
            return
        first = self._since.setdefault(n, _Look(now, end))
        # One that has stopped is passed by the others too.
        if now - first.now >= wait and end - first.end > self.pace(n).tolerance:
            self._acquit(n, end)

    def _watch_offset(self, n: int, outlook: Outlook, now: float, wait: float) -> None:
        """Name a clock that keeps leading, though no jump was found. It may only be prompter."""
        ends = [end for m, end in enumerate(outlook.ends) if m != n and end != NEVER]
        look, pace = _Look(now, outlook.ends[n], median_high(ends or [NEVER])), self.pace(n)
        lead = look.end - look.front
        if len(ends) < WITNESSES or lead <= pace.tolerance:
            self._leading.pop(n, None)
            return
        first = self._leading.setdefault(n, look)
        gone_on = min(look.end - first.end, look.front - first.front)
        is_lasting = now - first.now >= _LASTING * wait and gone_on > _LASTING * pace.tolerance
        if is_lasting and (n, NEVER) not in self._doubted:
            self._doubted.add((n, NEVER))
            warn(
                f"The times of {self._labels[n]} keep about {describe_span(lead)} ahead of the "
                "others'. Unless theirs take that long to arrive, its readings go into the wrong "
                "slots: set its clock right."
            )

    def _judge_turns(self, n: int) -> None:
        queue, pace = self._queues[n], self.pace(n)
        if (found := self._turns.steady_lead(n, pace.tolerance)) is None:
            return
        since, lead = found
        if queue.ahead_by_rows and lead <= pace.tolerance:
            self._acquit(n, queue.latest)
        elif queue.ahead_by_rows and lead > queue.ahead + pace.slack(lead):  # It jumped again.
            queue.ahead = lead
        elif lead > pace.tolerance:
            # Earlier gaps may be real ones, which the slots have not reached yet.
            size = 0
            for index, leap in reversed(list(enumerate(self._open_leaps(n)))):
                size += leap.size * (leap.time <= since)
                if size >= lead - pace.slack(lead):
                    size = size if size - lead <= pace.slack(size) else lead
                    self._convict(n, size, index, by_rows=True)
                    return

    def _clear(self, n: int, time: int) -> None:
        del self._queues[n].gaps[0]
        self._since.pop(n, None)
        if self._queues[n].ahead:
            self._acquit(n, time)

    def _convict(self, n: int, size: int, index: int = 0, by_rows: bool = False) -> None:
        queue = self._queues[n]
        is_news = not queue.ahead
        queue.leave_out(index, size)
        queue.ahead_by_rows = by_rows
        self._since.pop(n, None)
        if is_news:
            self._warn_of_jump(n)

    def _acquit(self, n: int, time: int) -> None:
        self._queues[n].ahead, self._queues[n].ahead_by_rows = 0, False
        self._since.pop(n, None)
        warn(
            f"The clock of {self._labels[n]} agrees with the others again at "
            f"{describe_moment(time)}, and its readings are used."
        )

    def _warn_of_jump(self, n: int) -> None:
        queue = self._queues[n]
        warn(
            f"The clock of {self._labels[n]} jumped ahead by about {describe_span(queue.ahead)} "
            f"after {describe_moment(queue.newest)}. Its readings are left out until it is set "
            "right."
        )

    def _warn_of_doubt(self, n: int, lead: int) -> None:
        before = self._queues[n].gaps[0][0]
        if (n, before) not in self._doubted:
            self._doubted.add((n, before))
            warn(
                f"The times of {self._labels[n]} have a gap after {describe_moment(before)}, and "
                f"end {describe_span(lead)} after the others'. Check its clock: if that jumped "
                "ahead, its readings may go into the wrong slots."
            )
