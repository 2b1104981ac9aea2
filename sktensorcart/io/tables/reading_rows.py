"""The time and frequency of each row of a readings table."""

from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sktensorcart._spelling import setting
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.joining.recording import Band, Recording, describe_frequencies
from sktensorcart.io.messages import warn
from sktensorcart.io.tables.channels import merge_channels
from sktensorcart.io.tables.clock_steps import warn_of_repeated_hour, warn_of_reset
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.values import read_times
from sktensorcart.io.zones import both_passes, local_to_utc

__all__ = ["Rows", "group_by", "merge_channels", "rows_in_band"]


def rows_in_band(hertz: Array, band: Band | None, source: Place) -> Mask:
    """Mark the rows whose frequencies are in the band."""
    if band is None:
        return np.ones(len(hertz), dtype=bool)
    if np.isnan(hertz).all():
        remedy = f"Leave out {setting('band')}."
        raise source.error("mismatch", "there are no frequencies.", remedy, "band")
    inside = (hertz >= band[0]) & (hertz <= band[1])
    if not inside.any():
        covered = describe_frequencies(hertz[~np.isnan(hertz)])
        message = f"No readings lie in the band, which is in Hz: {source} covers {covered}."
        raise ReadError(message, source.path, kind="selection", option="band")
    return inside


class Rows:
    """The time and frequency of each row, from which recordings are cut."""

    def __init__(self, clock: Column, dayfirst: bool | None, frequencies: Array | None) -> None:
        self.clock, self.times = clock, read_times(clock, dayfirst)
        self.frequencies = None if frequencies is None else merge_channels(frequencies)
        self.n_labels = 0  # If there are labels, `frequencies` numbers them.
        self.repeats: set[int] = set()
        timed = np.flatnonzero(~np.isnat(self.times.values))
        if timed.size:
            warn_of_reset(clock.take(timed), self.times.values[timed])

    def times_of(self, rows: Indices, zone: tzinfo | None) -> tuple[NDArray[Any], bool]:
        """Return some rows' times, and whether they are UTC. One that was unreadable is NaT."""
        values = self.times.values[rows]
        timed = ~np.isnat(values)
        local = timed & ~self.times.utc[rows]
        if zone is None or not local.any():
            if local.any() and not local[timed].all():
                row, cause = rows[np.argmax(local)], "has no UTC offset, unlike others."
                self.clock.fail(row, cause, "Give the timezone.", "mismatch", "timezone")
            warn_of_repeated_hour(self.clock.source, values[local])
            return values, not local.any()
        for series in self._series(rows, np.flatnonzero(local), zone):
            values[series] = local_to_utc(values[series], zone, self.clock.take(rows[series]).at)
        return values, True

    def _series(self, rows: Indices, local: Indices, zone: tzinfo) -> list[Indices]:
        """Split local times into series whose order can settle an hour that comes twice."""
        times = self.times.values[rows[local]]
        changing = np.not_equal(*both_passes(times, zone))
        if not changing.any():
            return [local]
        hertz = np.zeros(len(local)) if self.frequencies is None else self.frequencies[rows[local]]
        groups = group_by(hertz)
        for group in groups:
            twice = group[changing[group]]
            steps = np.diff(times[twice]).astype(np.int64)
            if (steps < 0).sum() > 1:
                self.clock.fail(
                    rows[local[twice[0]]],
                    f"is in an hour when the clocks change in {zone}, and the rows are out of "
                    "order.",
                    "Put them in the order recorded, or add UTC offsets.",
                    "ambiguous",
                )
        return [local[group] for group in groups]

    def scatter(self, n: int, rows: Indices, power: Array, times: Any, utc: bool) -> Recording:
        """Return a recording from one reading per row."""
        hertz = np.full(len(rows), np.nan) if self.frequencies is None else self.frequencies[rows]
        frequencies, bins = np.unique(hertz, return_inverse=True)
        if self.n_labels:  # Every sensor has them all, so that joining merges none.
            frequencies, bins = np.arange(float(self.n_labels)), hertz.astype(np.intp)
        moments, slots = np.unique(times, return_inverse=True)
        known = ~np.isnan(power)
        where, shape = (bins[known], slots[known]), (len(frequencies), len(moments))
        total = sparse.csr_array((power[known], where), shape)
        count = sparse.csr_array((np.ones(known.sum()), where), shape)
        _, firsts = np.unique(np.ravel_multi_index(where, shape), return_index=True)
        self.repeats.update(np.delete(rows[known], firsts).tolist())
        return Recording(n, total, count, frequencies, moments, utc)

    def warn_of_repeats(self) -> None:
        """Say that readings of one sensor, frequency and time were averaged."""
        if self.repeats:
            warn(
                f"{self.clock.at(min(self.repeats))}: repeats an "
                f"earlier sensor, time and {'label' if self.n_labels else 'frequency'}. Averaged "
                f"{len(self.repeats)} such rows."
            )


def group_by(keys: NDArray[Any]) -> list[Indices]:
    """Return the positions of each distinct key, in order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
