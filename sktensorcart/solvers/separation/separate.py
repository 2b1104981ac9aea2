"""Separate a tensor into sources and floor: the first step of the default solver."""

from typing import Any, NamedTuple

import numpy as np

from sktensorcart._pacing import Steps, complete, cost
from sktensorcart._typing import Indices, Mask
from sktensorcart.solvers.separation.activity import SlotActivity, read_pieces, smooth_activity
from sktensorcart.solvers.separation.band import Band
from sktensorcart.solvers.separation.faults import (
    are_out_of_step,
    has_spikes,
    without_spikes,
    without_stuck,
    zeros_are_dropouts,
)
from sktensorcart.solvers.separation.means import (
    N_GROUPS,
    Means,
    average,
    consecutive_groups,
    group_means,
    similar_groups,
)
from sktensorcart.solvers.separation.model import Components, column_peaks
from sktensorcart.solvers.separation.result import Separation, Settings


class WarmStart(NamedTuple):
    """What an earlier fit knows: which slots are alike, and the sources in those groups."""

    labels: Indices  # (T,)
    known: Components


def separate(Y: Any, settings: Settings) -> tuple[Separation, Any]:
    """Decompose `Y`, ``(N, F, T)`` linear power with NaN for gaps, into non-negative sources.

    Also returns `Y` without its spikes.
    """
    band, Y = complete(search_band(Y, settings))
    return complete(band.finish(settings.rank, settings.rank or 0))[0], Y


def search_band(
    Y: Any, settings: Settings, start: WarmStart | None = None
) -> Steps[tuple[Band, Any]]:
    """Do all of `separate` but the final descent.

    The first search is in runs of slots. Slots are then regrouped by what is on in them, which
    sharpens the contrast and brings out short bursts. A warm `start` has its groups already.
    """
    labels, known = start or (consecutive_groups(Y.shape[2]), None)
    skip_blank = zeros_are_dropouts(Y)
    Y, runs = yield from _read_means(Y, labels, skip_blank, cold=start is None)
    regroup = start is None and Y.shape[2] > N_GROUPS and runs.labels.any()
    if not runs.counts.any():
        raise ValueError("Y has no readings: every entry is NaN or masked.")
    band = yield from Band.first_search(runs, settings, known, last=not regroup)
    working = runs.seen.sum(axis=(1, 2), keepdims=True) > 0
    del runs
    if regroup:
        bins = [piece.bins for piece in band.pieces]
        readers = [search.reader() for search in band.searches]
        groupings, activities = [], []
        for readings in read_pieces(Y, list(zip(bins, readers, strict=True))):
            activity = smooth_activity(readings, 1.0)
            groupings.append(group_slots(readings, activity, N_GROUPS))
            activities.append(group_means(activity, groupings[-1]))
        means = average(Y, list(zip(bins, groupings, strict=True)), skip_blank)
        means = [_without_false_precision(each, working) for each in means]
        band = yield from band.regrouped(means, activities)
    if band.floor_is_a_source():
        return (yield from search_band(Y, settings._replace(floor=np.zeros(Y.shape[:2])), start))
    return band, Y


def _without_false_precision(means: Means, working: Mask) -> Means:
    """Leave out faulty sensors, and discount groups of far more slots than a slot has readings.

    Slots are grouped partly by their noise, which biases a group's mean however large it is. So
    with N sensors and F bands, no group counts for more than ``2 N F + 16`` slots.
    """
    excess = np.maximum(means.sizes / (2 * means.power[:, :, 0].size + 16), 1.0)
    counts = means.counts if working.all() else means.counts * means.seen * working
    return means._replace(counts=counts / excess)


def _read_means(Y: Any, labels: Indices, skip_blank: bool, cold: bool) -> Steps[tuple[Any, Means]]:
    """Return `Y` without its spikes, and the means of its groups of slots without faults.

    Where sweeps are out of step, time tells no source from another, and all slots are one group.
    """
    grouping = [(slice(None), labels)]
    one_pass = cost(np.prod(Y.shape[:2]) * (Y.shape[2] / 8 + labels.max() / 2 + 1))
    yield one_pass / 3
    (means,) = average(Y, grouping, skip_blank)
    yield one_pass
    if has_spikes(Y, means):
        yield 3 * one_pass
        if cold and are_out_of_step(Y):
            grouping = [(slice(None), np.zeros_like(labels))]
        else:
            Y = without_spikes(Y)
        (means,) = average(Y, grouping, skip_blank)
    return Y, without_stuck(means)


def group_slots(readings: SlotActivity, activity: np.ndarray, n_groups: int) -> Indices:
    """Group slots by who is on, by what is left unexplained, and lastly by time."""
    error = np.maximum(readings.precision.max(axis=0), np.finfo(float).tiny) ** -0.5
    peaks = column_peaks(activity)
    levels = np.arcsinh(activity / np.maximum(3 * error, 1e-3 * peaks)) / 2 + 2 * activity / peaks
    surplus = readings.misfit - np.median(readings.misfit)
    usual = 6 * np.median(np.abs(surplus)) + 1e-3
    time = np.linspace(0, 4, len(activity))
    features = np.column_stack([levels, np.arcsinh(np.maximum(surplus / usual - 1, 0)), time])
    return similar_groups(features, n_groups)
