"""Cut what a site sends into sources: sets of bins that are on together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_propagation, maximum_filter1d

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.model import column_peaks, ratio
from sktensorcart.solvers.sites.mixing import Mixing
from sktensorcart.solvers.sites.patches import CellPatches

_CELLS_AT_ONCE = 4096
_CLEAR, _ALONE = 0.35, 0.8  # of a site's usual reach, and of all the sites' reach in a cell
_TOLERANCE = 0.1  # relative variance of what a source sends about a product of two factors
_JOINED = 0.6  # share of a bin that an activity must explain
_SKIRT = 2  # bins beside those in which a source is heard, which it may fill too
_RARE = 0.03  # of a site's busiest bin: a source that is heard less must be heard alone


class Sent(NamedTuple):
    """What one site sends in each cell, ``(T, F)``."""

    kept: Array  # 0 where it need not be on
    free: Array  # noise may make this negative
    variance: Array  # of `free`
    clear: Mask  # whether it is well heard
    alone: Mask  # and no other site is


class Parts(NamedTuple):
    """The K sources of one site, no two of which share a bin."""

    owners: Indices  # (F,), each bin's source, or -1
    levels: Array  # (F,), of its spectrum there
    activity: Array  # (T, K)


def sent_by(fit: Mixing, cells: CellPatches) -> list[Sent]:
    """Return what each site sends in each of the `cells`."""
    patches, penalty = cells.patches, fit.penalty
    kept, free, reach = np.zeros((3, len(patches.power), fit.n_sites))
    precision = (patches.seen / np.square(patches.floor + patches.cushion)) @ np.square(fit.gains.T)
    raised = np.flatnonzero(patches.raised)
    for some in np.array_split(raised, len(raised) // _CELLS_AT_ONCE + 1):
        part = replace(fit, patches=patches.take(some), amounts=kept[some])
        part = part.with_amounts(penalty, 1, afresh=True)
        kept[some], free[some], precision[some] = part.terms(penalty, part.mean)
        reach[some] = replace(part, amounts=kept[some]).reach
    usual = ratio(np.square(fit.reach).sum(axis=0), fit.reach.sum(axis=0))
    clear = (reach > _CLEAR * usual) & ~cells.flanks[:, None]
    alone = clear & (reach > _ALONE * reach.sum(axis=1, keepdims=True))
    variance = fit.fading / np.maximum(precision, 1e-12 * column_peaks(precision))
    shape = fit.n_sites, -1, cells.n_bins
    fields = [each.T.reshape(shape) for each in (kept, free, variance, clear, alone)]
    return [Sent(*each) for each in zip(*fields, strict=True)]


def cut_into_parts(sent: Sent) -> Parts:
    """Start a source from the busiest bin that none explains, until no such bin is left."""
    kept, free, variance, clear, alone = sent
    spread = variance + _TOLERANCE * np.square(free)
    unexplained = np.square(free) / spread
    total = (unexplained * clear).sum(axis=0)
    waiting = total * ((total > _RARE * total.max()) | alone.any(axis=0))
    owners, levels, best = np.full(len(total), -1), np.zeros(len(total)), np.zeros(len(total))
    activities: list[Array] = []
    while waiting.any():
        seed = waiting.argmax()
        activity = kept[:, seed]
        for _ in range(2):
            on = activity > 0
            course, weights = activity[on, None], 1 / spread[on]
            along, norm = ((weights * course * each).sum(axis=0) for each in (free[on], course))
            spectrum = np.maximum(ratio(along, norm), 0.0)
            fitted = course * spectrum
            left = np.square(free[on] - fitted) / (spread[on] + _TOLERANCE * np.square(fitted))
            saved = (unexplained[on] - left).sum(axis=0)
            joined = (total > 0) & (saved > _JOINED * total) & (saved > best)
            joined[seed] = True
            weights = spectrum[joined] / spread[:, joined]
            refitted = ratio((weights * free[:, joined]).sum(axis=1), weights @ spectrum[joined])
            activity = np.maximum(refitted, 0.0) * (kept[:, joined] > 0).any(axis=1)
        # A bin that is only near this source goes to any that is heard in it.
        claim = np.maximum(saved, 1e-9) * np.where(joined, 1.0, 1e-9)
        usual = (kept[on] > 0).mean(axis=0) > 0.5
        if on.sum() <= 4 < len(on):  # so few slots show only the bins that adjoin
            usual = binary_propagation(joined, mask=usual)
        near = maximum_filter1d(joined | usual, 2 * _SKIRT + 1)
        taken = joined | near & (claim > best)
        owners[taken], levels[taken], best[taken] = len(activities), spectrum[taken], claim[taken]
        activities.append(activity)
        waiting[joined] = 0.0
    return Parts(owners, levels, np.reshape(activities, (-1, len(kept))).T)
