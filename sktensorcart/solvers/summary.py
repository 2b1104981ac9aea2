"""Compress the tensor along time by averaging groups of like slots.

The mean of any group of slots obeys the same non-negative CP model as a single slot, with less
noise. So the iterations run on a few dozen means, whatever the length of the recording.
"""

from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.slots import as_block, find_gaps, map_blocks

N_GROUPS = 32


class Summary(NamedTuple):
    """Means of K groups of slots, ``(N, F, K)``, and the number of readings behind each.

    `counts` broadcasts against `means`. A mean of no readings is 0.
    """

    means: Array
    counts: Array

    @property
    def has_gaps(self) -> bool:
        """Whether cells differ in their number of readings."""
        return self.counts.size > self.counts.shape[2]

    @property
    def sizes(self) -> Array:
        """The mean number of readings in each group's cells, ``(K,)``."""
        return self.counts.mean(axis=(0, 1))


def consecutive_groups(n_slots: int) -> Indices:
    """Label each slot with one of up to `N_GROUPS` runs of equal length."""
    return np.arange(n_slots) * min(N_GROUPS, n_slots) // n_slots


def single_slots(Y: Any, runs: Summary) -> Summary | None:
    """Return a sample of single slots if gaps would make the means of `runs` misleading.

    Sensors that read different slots of a run disagree whenever a source switches within it.
    """
    counts = runs.counts[runs.counts > 0]
    full = np.broadcast_to(runs.counts.max(axis=(0, 1)), runs.counts.shape)[runs.counts > 0]
    n_slots = Y.shape[2]
    if np.mean(counts < full) < 0.02:
        return None
    present = counts.mean() * N_GROUPS / n_slots * np.mean(runs.counts > 0)
    wanted = min(int(N_GROUPS / present), 8 * N_GROUPS, n_slots)
    slots = as_block(Y[:, :, (2 * np.arange(wanted) + 1) * n_slots // (2 * wanted)])
    gaps = np.isnan(slots)
    return Summary(
        np.ascontiguousarray(np.where(gaps, 0.0, slots)), np.ascontiguousarray(~gaps, dtype=float)
    )


def similar_groups(features: Array, n_groups: int) -> Indices:
    """Label slots, ``(T, features)``, by farthest-first clustering: rare states get a group."""
    labels = np.zeros(len(features), dtype=np.intp)
    nearest = np.square(features - features[0]).sum(axis=1)
    for group in range(1, n_groups):
        centre = nearest.argmax()
        if nearest[centre] == 0:
            break
        distance = np.square(features - features[centre]).sum(axis=1)
        labels[distance < nearest] = group
        np.minimum(nearest, distance, out=nearest)
    # Number the groups in order of time, so that a burst covers neighbouring groups.
    mean_times = group_means(np.arange(len(labels))[:, None], labels)[:, 0]
    return np.argsort(np.argsort(mean_times, kind="stable"))[labels]


def group_means(values: np.ndarray, labels: Indices) -> Array:
    """Average the rows of `values`, ``(T, R)``, in each group."""
    sizes = np.bincount(labels)
    totals = np.zeros((len(sizes), values.shape[1]))
    np.add.at(totals, labels, values)
    return totals / sizes[:, None]


def summarise(
    Y: Any, labels: Indices, signatures: Array | None = None, activity: Array | None = None
) -> Summary:
    """Average the slots of each group, in one pass over `Y`.

    Parameters
    ----------
    Y : array of shape (N, F, T)
    labels : ndarray of shape (T,)
    signatures : ndarray of shape (N * F, R), optional
    activity : ndarray of shape (T, R), optional
        A current model. Gaps make each fibre average different slots of a group; the model's
        variation within the group is taken out, so that all fibres describe the same mean slot.
    """
    n_groups = int(labels.max()) + 1
    n_sensors, n_bins, n_slots = Y.shape
    if signatures is None or activity is None:
        signatures, activity = np.zeros((n_sensors * n_bins, 0)), np.zeros((n_slots, 0))
    deviation = activity - group_means(activity, labels)[labels]

    def add_up(block: Array, slots: slice) -> tuple[Indices, Array, Array]:
        groups, local = np.unique(labels[slots], return_inverse=True)
        members = np.eye(len(groups))[:, local]
        with np.errstate(invalid="ignore"):
            totals = members @ block.T
        if np.isfinite(totals).all():
            totals -= (members @ deviation[slots]) @ signatures.T
            return groups, totals, members.sum(axis=1, keepdims=True)
        gaps = find_gaps(block)
        levelled = np.where(gaps, 0.0, block - signatures @ deviation[slots].T)
        return groups, members @ levelled.T, members @ (~gaps).T

    totals, counts = np.zeros((n_groups, n_sensors * n_bins)), np.zeros((n_groups, 1))
    for groups, block_totals, block_counts in map_blocks(Y, add_up):
        if block_counts.shape[1] > counts.shape[1]:
            counts = np.repeat(counts, block_counts.shape[1], axis=1)
        totals[groups] += block_totals
        counts[groups] += block_counts
    totals /= np.maximum(counts, 1)
    shape = (n_sensors, n_bins, n_groups)
    counts = np.ascontiguousarray(counts.T).reshape(shape if counts.shape[1] > 1 else (1, 1, -1))
    return Summary(np.ascontiguousarray(totals.T).reshape(shape), counts)
