"""Tell from the order of a table's rows how far a receiver's clock leads the others."""

import numpy as np

_RUN = 3  # turns


class Turns:
    """A receiver's turn lasts from one of its rows until its next.

    By then the others have had their turn too, even if they all send in batches. So their last
    rows are no earlier than its previous one, unless its clock is ahead or they are always late.
    """

    def __init__(self, count: int) -> None:
        self._rows, self._times = np.zeros((2, count), dtype=np.int64)
        self._row = 0
        self._leads: list[list[tuple[int, int]]] = [[] for _ in range(count)]  # each with its time
        self._usual = [0] * count  # its lead before its last leap

    def note(self, n: int, time: int) -> None:
        """Take the next row."""
        if 0 < self._rows[n] < self._row:
            between = np.sort(self._times[self._rows > self._rows[n]])
            previous = int(self._times[n])
            self._leads[n].append((previous, previous - int(between[len(between) // 2])))
            del self._leads[n][:-_RUN]
        self._row += 1
        self._rows[n], self._times[n] = self._row, time

    def restart(self, n: int, was_right: bool) -> None:
        """Forget the leads before a leap, but for what was usual while the clock `was_right`."""
        # The last turn spans the gap, in which even late receivers catch up.
        if was_right and len(self._leads[n]) > 1:
            self._usual[n] = max(self._leads[n][-2][1], 0)
        self._leads[n].clear()

    def was_ahead(self, n: int, tolerance: int) -> bool:
        """Tell whether the receiver led in its last turn."""
        return any(lead - self._usual[n] > tolerance for _, lead in self._leads[n][-1:])

    def steady_lead(self, n: int, tolerance: int) -> tuple[int, int] | None:
        """Return when its last turns began and its lead then, if all show it ahead or none does."""
        leads = [lead - self._usual[n] for _, lead in self._leads[n]]
        if len(leads) < _RUN or min(leads) <= tolerance < max(leads):
            return None
        # A lead that melts away is that over others who are catching up on a delay.
        melts = leads[0] - leads[-1] > tolerance and leads[0] > leads[1] > leads[2]
        return None if melts else (self._leads[n][0][0], leads[0])
