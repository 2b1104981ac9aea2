"""Tell in which slots a fitted source is on: those in which it is heard above the floor.

A fit lends a silent source a little of its neighbours' power, so a small activity proves nothing.
The readings in the source's band must themselves stand above the floor and the other sources.
"""

from typing import Any

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.blocks import read_blocks
from sktensorcart.solvers.separation.model import ratio
from sktensorcart.solvers.solution import Solution

HEARD = 5.0  # standard errors of activity, were the source off
FAINT_ON = 0.3  # of its peak, for a source that shows only over several slots
_IN_BAND = 0.1  # of a spectrum's peak
_LEAST_WANDER = 0.1**2  # relative variance: no model of a link or a floor is more exact


def slots_on(solution: Solution, Y: Any) -> Mask:
    """Tell when each source is on in the slots that were fitted, ``(N, F, T)``, as ``(T, R)``."""
    reader = solution.reader.joined(solution.components)
    activity = solution.activity[:, np.unique(solution.components, return_index=True)[1]]
    on, first = activity > FAINT_ON, 0
    for block in read_blocks(Y):
        slots = slice(first, first := first + block.shape[2])
        on[slots] |= scores(reader, block, activity[slots]) > HEARD
    # A component that only fills a given rank has no gains, and an activity of 1.
    return on[:, solution.components] & solution.gains.any(axis=0)


def scores(reader: ActivityReader, Y: Array, activity: Array) -> Array:
    """Return how far each source stands out in `Y`, ``(N, F, T)``, in standard errors, ``(T, R)``.

    It is the lesser of what its fitted `activity` and the readings say.
    """
    noise, found = reader.noise, np.zeros(activity.shape)
    for r, (gains, spectrum) in enumerate(zip(reader.gains.T, reader.spectra.T, strict=True)):
        band, slots = np.flatnonzero(spectrum > _IN_BAND), np.flatnonzero(activity[:, r] > 0)
        shape, floor = spectrum[band], reader.floor[:, band, None]
        others = activity[slots] * (np.arange(activity.shape[1]) != r)
        rest = (reader.gains[:, None] * reader.spectra[band]) @ others.T
        excess = Y[:, band[:, None], slots] - floor - rest
        variance = noise.quiet[:, band, None] + noise.relative * rest * (rest + 2 * floor)
        variance += np.finfo(np.float32).eps * np.square(floor + rest)
        counted = ~np.isnan(excess) & (reader.weights[:, band, None] > 0)
        weights = ratio(counted * shape[:, None], variance)
        norms = shape @ weights
        level, under, beside = (
            ratio((weights * part).sum(axis=1), norms)
            for part in (np.nan_to_num(excess), floor, rest)
        )
        # Fades and drift are shared by a link's bins, so only the sensors average them out.
        lasting = (noise.fading + noise.flicker + _LEAST_WANDER) * np.square(beside)
        lasting += (noise.drift + _LEAST_WANDER) * np.square(under)
        precision = norms / (1 + norms * lasting)
        information = np.square(gains) @ precision
        measured = ratio(gains @ (precision * level), information)
        found[slots, r] = np.minimum(measured, activity[slots, r]) * np.sqrt(information)
    return found
