"""The strongest reading in each bin of a watcher's recent slots, for its report."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from sktensorcart._disk import errors_named, replace_file
from sktensorcart._typing import Array
from sktensorcart.cli.watching.state import Moment


class Waterfall:
    """Kept apart from the state, which is saved far more often. A lost slot is only left blank."""

    def __init__(self, path: Path, n_slots: int) -> None:
        self._path, self._n_slots = path, n_slots
        self._peaks: dict[int, Array] = {}  # by time, the oldest first
        with suppress(OSError, ValueError, EOFError), path.open("rb") as file:
            times, peaks = np.load(file), np.load(file)
            self._peaks = dict(zip(times.tolist(), peaks, strict=True))

    def add(self, time: int, power: Array) -> None:
        """Take one slot, ``(N, F)``, and forget the oldest."""
        self._peaks[time] = np.fmax.reduce(power).astype(np.float32)
        if len(self._peaks) > self._n_slots:
            del self._peaks[next(iter(self._peaks))]

    def peaks(self, recent: list[Moment], n_bins: int) -> Array:
        """Return the readings of these slots, ``(F, T)``."""
        return _table([self._peaks.get(moment.time, np.empty(0)) for moment in recent], n_bins).T

    def save(self) -> None:
        """Keep the readings for the next run."""
        draft, rows = self._path.with_suffix(".new"), list(self._peaks.values())
        with errors_named(self._path, draft), draft.open("wb") as file:
            np.save(file, list(self._peaks))
            np.save(file, _table(rows, max(map(len, rows), default=0)))
        replace_file(draft, self._path)


def _table(rows: list[Array], n_bins: int) -> Array:
    """Stack slots, of which the earlier lack the bins of labels that came later."""
    table = np.full((len(rows), n_bins), np.nan, dtype=np.float32)
    for row, peaks in zip(table, rows, strict=True):
        row[: len(peaks)] = peaks[:n_bins]
    return table
