"""Choose which slots a summary averages together, from what is on in each."""

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.activity import ActivityReader, SlotActivity
from sktensorcart.solvers.separation.means import (
    N_GROUPS,
    Levelling,
    group_means,
)
from sktensorcart.solvers.separation.model import column_peaks, khatri_rao
from sktensorcart.solvers.separation.robust import median

_CLEAN = 0.01  # relative variance of a reading
_SURE = 3.0  # standard errors


def group_slots(readings: SlotActivity, activity: Array, n_groups: int) -> Indices:
    """Group slots by who is on, by what is left unexplained, and lastly by time."""
    n_slots = len(activity)
    error = np.maximum(readings.precision.max(axis=0), np.finfo(float).tiny) ** -0.5
    peaks = column_peaks(activity)
    levels = np.arcsinh(activity / np.maximum(3 * error, 1e-3 * peaks)) / 2 + 2 * activity / peaks
    surplus = readings.misfit - median(readings.misfit)
    usual = 6 * median(np.abs(surplus)) + 1e-3
    features = [levels, np.arcsinh(np.maximum(surplus / usual, 0)), np.linspace(0, 4, n_slots)]
    return similar_groups(np.column_stack(features), n_groups)


def levelling(
    reader: ActivityReader, readings: SlotActivity, activity: Array, labels: Indices
) -> Levelling:
    """Level only clean data, and only the sources that clearly vary within groups.

    Levelling by noise would write the model into the data, where it would confirm itself.
    """
    deviation = activity - group_means(activity, labels)[labels]
    scores = np.abs(deviation) * np.sqrt(readings.precision)
    on = activity > 0.1 * activity.max(axis=0)
    sure = (on & (scores > _SURE)).sum(axis=0) > np.maximum(on.sum(axis=0) / 3, N_GROUPS / 4)
    sure &= reader.noise.relative < _CLEAN
    return Levelling(khatri_rao(reader.gains, reader.spectra), deviation * sure)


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
