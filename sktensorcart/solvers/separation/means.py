"""Compress the tensor along time by averaging groups of like slots.

The mean of any group of slots obeys the same non-negative CP model as a single slot, with less
noise. So the iterations run on a few dozen means, whatever the length of the recording.
"""

from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.blocks import (
    as_block,
    blank_slots,
    fill_gaps,
    map_chunks,
    tiles,
)

N_GROUPS = 32
_LONG_RUN = 16  # slots: runs this long are added up faster than a matrix product does it


class Summary(NamedTuple):
    """Means of K groups of slots, ``(N, F, K)``, and the number of readings behind each.

    `counts` broadcasts against `means`. A mean of no readings is 0.
    """

    means: Array
    counts: Array

    @property
    def has_gaps(self) -> bool:
        """Whether sensors differ in their number of readings."""
        return len(self.counts) > 1

    @property
    def n_cells(self) -> float:
        """The number of cells that have a reading."""
        return np.count_nonzero(self.counts) * self.means.size / self.counts.size

    @property
    def sizes(self) -> Array:
        """The mean number of readings in each group's cells, ``(K,)``."""
        return self.counts.mean(axis=(0, 1))


class Levelling(NamedTuple):
    """A model of how slots differ from their group's mean.

    Gaps make each fibre average different slots of a group. With this taken out, all fibres
    describe the same mean slot.
    """

    signatures: Array  # (N * F, R)
    deviation: Array  # (T, R)


def consecutive_groups(n_slots: int) -> Indices:
    """Label each slot with one of up to `N_GROUPS` runs of equal length."""
    return np.arange(n_slots) * min(N_GROUPS, n_slots) // n_slots


def coverage(runs: Summary, n_slots: int) -> float:
    """Return the share of slots read, in the fibres that have any reading."""
    if not runs.has_gaps:
        return 1.0
    totals = runs.counts.sum(axis=2)
    return float(totals[totals > 0].mean() / n_slots)


def single_slots(Y: Any, slots: Indices) -> Summary:
    """Return a summary in which each group is one of these slots."""
    block = as_block(Y[:, :, slots])
    gaps = np.isnan(block)
    return Summary(
        np.ascontiguousarray(np.where(gaps, 0.0, block)), np.ascontiguousarray(~gaps, dtype=float)
    )


def group_means(values: np.ndarray, labels: Indices) -> Array:
    """Average the rows of `values`, ``(T, R)``, in each group."""
    sizes = np.bincount(labels)
    totals = np.zeros((len(sizes), values.shape[1]))
    np.add.at(totals, labels, values)
    return totals / sizes[:, None]


def summarise(
    Y: Any, labels: Indices, levelling: Levelling | None = None, *, skip_blank: bool = False
) -> Summary:
    """Average the slots of each group, in one pass over `Y`.

    Parameters
    ----------
    Y : array of shape (N, F, T)
    labels : ndarray of shape (T,)
    levelling : Levelling, optional
    skip_blank : bool, default=False
        Leave out slots that are zero throughout.
    """
    n_groups = int(labels.max()) + 1
    n_sensors, n_bins, n_slots = Y.shape
    nothing = Levelling(np.zeros((n_sensors * n_bins, 0)), np.zeros((n_slots, 0)))
    signatures, deviation = levelling if levelling and levelling.deviation.any() else nothing

    def add_up(chunk: Any, slots: slice) -> tuple[Indices, Array, Array]:
        groups, local = np.unique(labels[slots], return_inverse=True)
        members = np.eye(len(groups))[local]
        if skip_blank:
            blank = blank_slots(chunk)
            members[blank], local = 0.0, np.where(blank, len(groups), local)
        starts = np.flatnonzero(np.diff(local, prepend=-1))

        def by_group(tile: Array) -> Array:
            if len(starts) * _LONG_RUN > len(local):
                return tile @ members
            return np.add.reduceat(tile, starts, axis=1) @ members[starts]

        totals, counts = np.empty((n_sensors * n_bins, len(groups))), members.sum(axis=0)[None]
        shift = deviation[slots].T @ members
        for rows, tile in tiles(chunk):
            if len(counts) == 1:
                with np.errstate(invalid="ignore"):
                    totals[rows] = by_group(tile)
                if np.isfinite(totals[rows]).all():
                    if shift.size:
                        totals[rows] -= signatures[rows] @ shift
                    continue
                counts = np.repeat(counts, len(totals), axis=0)
            tile, present = fill_gaps(tile)
            if deviation.size:
                tile -= present * (signatures[rows] @ deviation[slots].T)
            totals[rows], counts[rows] = by_group(tile), by_group(present)
        return groups, totals, counts

    totals, counts = np.zeros((n_sensors * n_bins, n_groups)), np.zeros((1, n_groups))
    for groups, chunk_totals, chunk_counts in map_chunks(Y, add_up):
        if len(chunk_counts) > len(counts):
            counts = np.repeat(counts, len(chunk_counts), axis=0)
        columns = slice(groups[0], groups[-1] + 1) if np.ptp(groups) < len(groups) else groups
        totals[:, columns] += chunk_totals
        counts[:, columns] += chunk_counts
    totals /= np.maximum(counts, 1)
    shape = (n_sensors, n_bins, n_groups)
    return Summary(totals.reshape(shape), counts.reshape(shape if len(counts) > 1 else (1, 1, -1)))
