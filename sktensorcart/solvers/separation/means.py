"""Compress the tensor by averaging groups of like slots, and bands of like bins.

Such a mean obeys the same model as a single reading, with less noise. So the search runs on a few
thousand cells a sensor, whatever the size of the recording.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._compiled import Cube, Matrix, OutCube, OutMatrix, Positions, compiled
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.blocks import (
    blank_slots,
    lies_slot_by_slot,
    map_chunks,
    refuse_infinite,
    slot_tiles,
    tiles,
)
from sktensorcart.solvers.separation.model import ratio

N_GROUPS = 32
CHANNELS = 8  # fewer bins than this are separate channels, and no spectrum
_NEAR = 3  # slots: how far apart two receivers' clocks may be


class Means(NamedTuple):
    """Mean power in F bands and K groups of slots. A mean of no readings is 0."""

    power: Array  # (N, F, K)
    counts: Array  # the readings behind each mean; broadcasts against `power`
    widths: Array  # (F,), bins in each band
    labels: Indices  # (T,), each slot's group
    neighbours: Array  # (K, K), the share of the slots near a group's that lie in each group

    @property
    def seen(self) -> Mask:
        """Which cells have a reading, ``(N, F, K)``."""
        return np.broadcast_to(self.counts > 0, self.power.shape)

    @property
    def sizes(self) -> Array:
        """The mean number of slots read in each group, ``(K,)``."""
        return (self.counts / self.widths[:, None]).mean(axis=(0, 1))

    def cut(self, bins: slice) -> "Means":
        """Keep these bins."""
        counts = self.counts[:, bins] if self.counts.shape[1] > 1 else self.counts
        power = np.ascontiguousarray(self.power[:, bins])
        return self._replace(power=power, counts=counts, widths=self.widths[bins])

    def in_bands(self, starts: Indices) -> "Means":
        """Average the bins from each of `starts` to the next."""
        counts = self.counts + np.zeros((len(self.widths), 1))
        totals, counts = (np.add.reduceat(x, starts, axis=1) for x in (self.power * counts, counts))
        widths = np.add.reduceat(self.widths, starts)
        return self._replace(power=ratio(totals, counts), counts=counts, widths=widths)


def consecutive_groups(n_slots: int) -> Indices:
    """Label each slot with one of up to `N_GROUPS` runs of equal length."""
    return np.arange(n_slots) * min(N_GROUPS, n_slots) // n_slots


def similar_groups(features: Array, n_groups: int) -> Indices:
    """Label slots, ``(T, features)``, by farthest-first clustering: rare states get a group."""
    labels = _farthest_first(features.T, n_groups)
    # Number the groups in order of time, so that a burst covers neighbouring groups.
    mean_times = group_means(np.arange(len(labels))[:, None], labels)[:, 0]
    return np.argsort(np.argsort(mean_times, kind="stable"))[labels]


@compiled
def _farthest_first(features: Matrix, n_groups: int) -> Indices:
    n_features, n_slots = features.shape
    labels, nearest, distance = np.empty(n_slots, np.intp), np.empty(n_slots), np.empty(n_slots)
    centre = 0
    for group in range(n_groups):
        for t in range(n_slots):
            distance[t] = 0.0
        for i in range(n_features):
            middle = features[i, centre]
            for t in range(n_slots):
                distance[t] += (features[i, t] - middle) ** 2
        centre = 0
        for t in range(n_slots):
            if group == 0 or distance[t] < nearest[t]:
                labels[t], nearest[t] = group, distance[t]
            centre = t if nearest[t] > nearest[centre] else centre
        if not nearest[centre] > 0:
            break
    return labels


def group_means(values: np.ndarray, labels: Indices) -> Array:
    """Average the rows of `values`, ``(T, R)``, in each group."""
    sizes = np.bincount(labels)
    totals = np.zeros((len(sizes), values.shape[1]))
    np.add.at(totals, labels, values)
    return totals / sizes[:, None]


def average(Y: Any, groupings: Sequence[tuple[slice, Indices]], skip_blank: bool) -> list[Means]:
    """Average `Y`, ``(N, F, T)``, in one pass, for each pair of some bins and their slots' labels.

    With `skip_blank`, slots that are zero throughout are left out.
    """

    def add_up(chunk: Any, slots: slice) -> list[tuple[Array, Array]]:
        kept = ~blank_slots(chunk) if skip_blank else True
        return [
            _add_up(chunk[:, bins], np.where(kept, labels[slots], -1), labels.max() + 1)
            for bins, labels in groupings
        ]

    chunks = map_chunks(Y, add_up)
    sums = next(chunks)
    for more in chunks:
        sums = [(np.add(a, b, out=a), m + n) for (a, m), (b, n) in zip(sums, more, strict=True)]
    for totals, counts in sums:
        totals /= np.maximum(counts, 1)
    return [
        Means(power, counts, np.ones(power.shape[1]), labels, _neighbours(labels))
        for (power, counts), (_, labels) in zip(sums, groupings, strict=True)
    ]


def single_slots(readings: Array) -> Means:
    """Return `readings`, ``(N, F, T)`` with NaN for gaps, as groups of one slot each."""
    gaps, labels = np.isnan(readings), np.arange(readings.shape[2])
    counts = 1.0 * ~gaps if gaps.any() else np.ones((1, 1, len(labels)))
    power = np.ascontiguousarray(np.where(gaps, 0.0, readings))
    return Means(power, counts, np.ones(readings.shape[1]), labels, np.zeros((len(labels),) * 2))


def _neighbours(labels: Indices) -> Array:
    pairs = np.zeros((labels.max() + 1,) * 2)
    for lag in range(1, _NEAR + 1):
        np.add.at(pairs, (labels[lag:], labels[:-lag]), 1.0)
    pairs += pairs.T
    return ratio(pairs, pairs.sum(axis=1, keepdims=True))


def _add_up(chunk: Any, labels: Indices, n_groups: int) -> tuple[Array, Array]:
    """Return each group's total and number of readings. Slots labelled -1 are in none."""
    add = _slot_by_slot if lies_slot_by_slot(chunk) else _fibre_by_fibre
    totals, missing = add(chunk, labels, n_groups)
    counts = np.bincount(labels[labels >= 0], minlength=n_groups).astype(float)[None, None]
    return np.ascontiguousarray(totals), (
        np.ascontiguousarray(counts - missing) if missing.any() else counts
    )


def _fibre_by_fibre(chunk: Any, labels: Indices, n_groups: int) -> tuple[Array, Array]:
    starts = np.flatnonzero(np.diff(labels, prepend=-2, append=-2))
    shape = (*chunk.shape[:2], n_groups)
    totals, missing = (np.zeros((shape[0] * shape[1], n_groups)) for _ in range(2))
    for rows, tile in tiles(chunk):
        if not _add_runs(tile, labels, starts, totals[rows], missing[rows]):
            refuse_infinite(tile)
    return totals.reshape(shape), missing.reshape(shape)


def _slot_by_slot(chunk: Any, labels: Indices, n_groups: int) -> tuple[Array, Array]:
    totals, missing = (np.zeros((n_groups, *chunk.shape[:2])) for _ in range(2))
    for slots, tile in slot_tiles(chunk):
        if not _add_slots(tile, labels[slots], totals, missing):
            refuse_infinite(tile)
    return totals.transpose(1, 2, 0), missing.transpose(1, 2, 0)


@compiled
def _add_slots(tile: Cube, labels: Positions, totals: OutCube, missing: OutCube) -> bool:
    """Add each slot to its group, and count its gaps. Tell whether all sums are finite."""
    n_slots, n_sensors, n_bins = tile.shape
    finite = True
    for t in range(n_slots):
        group, counted = max(labels[t], 0), labels[t] >= 0
        for n in range(n_sensors):
            total, gaps = 0.0, 0
            for f in range(n_bins):
                gap = np.isnan(tile[t, n, f])
                value = 0.0 if gap else tile[t, n, f]
                totals[group, n, f] += value if counted else 0.0
                total += value
                gaps += gap
            finite &= abs(total) < np.inf
            for f in range(n_bins if gaps and counted else 0):
                missing[group, n, f] += np.isnan(tile[t, n, f])
    return finite


@compiled
def _add_runs(
    tile: Matrix, labels: Positions, starts: Positions, totals: OutMatrix, missing: OutMatrix
) -> bool:
    """Add each run of slots to its group, and count its gaps. Tell whether all sums are finite."""
    finite = True
    for row in range(len(tile)):
        for run in range(len(starts) - 1):
            first, stop, group = (
                np.uintp(starts[run]),
                np.uintp(starts[run + 1]),
                labels[starts[run]],
            )
            total, gaps = 0.0, 0.0
            for t in range(first, stop):
                gap = np.isnan(tile[row, t])
                total += 0.0 if gap else tile[row, t]
                gaps += 1.0 if gap else 0.0
            finite &= abs(total) < np.inf
            if group >= 0:
                totals[row, group] += total
                if gaps:
                    missing[row, group] += gaps
    return finite
