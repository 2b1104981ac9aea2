"""Tell whether a sensor without a reading heard too little, or was not listening."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from sktensorcart._typing import Array, Mask
from sktensorcart.locating.likelihood import LogGains
from sktensorcart.propagation.outline import Outline
from sktensorcart.propagation.shadowing import DB_PER_LN

_FARTHER = 0.6  # how often a receiver that missed a transmission is farther than one that heard it
# Standard errors by which that must beat chance before gaps become hard bounds. Logs without a
# floor hold packets, and there they usually do.
_SURE, _SURE_OF_PACKETS = 2.5, 1.0
_LOWEST = 0.03  # quantile of the gains that stands for the sensitivity
_MINGLED = 10  # sensors that hear; beside fewer, those out of range may stand together by chance
_LOUD = 15.0 / DB_PER_LN  # over the sensitivity


def gaps_follow_the_level(sensors: Array, levels: Array, sureness: float = 0.0) -> bool:
    """Tell whether the sensors that miss a transmission lie farther from its loudest one.

    They do not if gaps are outages or collisions. `levels`, ``(M, N)``, are NaN in the gaps.
    """
    heard, gaps = np.isfinite(levels), np.isnan(levels)
    loudest = np.where(heard, levels, -np.inf).argmax(axis=1)
    heard[np.arange(len(levels)), loudest] = False
    distances = np.where(heard | gaps, cdist(sensors[loudest], sensors), np.inf)
    n_heard, n_gaps = heard.sum(axis=1), gaps.sum(axis=1)
    pairs, weights = np.maximum(n_heard * n_gaps, 1), np.minimum(n_heard, n_gaps)
    if not weights.any():  # no gaps, or none but the loudest ever hears
        return bool(gaps.any()) and not sureness
    # Mann and Whitney's statistic, and its variance by chance.
    farther = (rankdata(distances, axis=1) * gaps).sum(axis=1) - n_gaps * (n_gaps + 1) / 2
    shares = weights / weights.sum()
    error = np.sqrt(np.square(shares) @ ((n_heard + n_gaps + 1) / (12 * pairs)))
    return bool(shares @ (farther / pairs) > max(_FARTHER, 0.5 + sureness * error))


def with_gaps_as_bounds(
    sensors: Array, gains: Array, errors: Array, packets: bool, sensitivity: float | None
) -> tuple[Array, Array]:
    """Return ``(N, R)`` gains and errors in which a telling gap is a gain too faint to measure."""
    unread = ~np.isfinite(errors)
    on = ~_off_together(sensors, np.asarray(unread.all(axis=1)) & (sensitivity is None))
    unread &= on[:, None]
    if not unread.any() or sensitivity == 0:
        return gains, errors
    logs = list(map(LogGains.from_linear, gains.T, errors.T))
    # Where some sensor logs a source that it cannot hear, the silent ones are off.
    usable = [bool(x.heard.any() and (sensitivity or not x.faint.any())) for x in logs]
    logged = np.flatnonzero(usable)
    levels = np.array([np.where(each.heard, each.values, np.nan) for each in logs])[logged]
    sureness = _SURE_OF_PACKETS if packets else _SURE
    if not logged.size or not (
        sensitivity or gaps_follow_the_level(sensors[on], levels[:, on], sureness)
    ):
        return gains, errors
    gains, errors = gains.copy(), errors.copy()
    for source, own in zip(logged, levels, strict=True):
        heard, gaps = np.isfinite(own), np.flatnonzero(unread[:, source])
        limit = np.log(sensitivity) if sensitivity else np.quantile(own[heard], _LOWEST)
        # A gap amid loud readings is a lost packet, or a receiver that is off.
        near = KDTree(sensors[heard]).query(sensors[gaps], [1, min(2, heard.sum())])[1]
        weak = gaps[own[heard][near].min(axis=1) < limit + _LOUD]
        gains[weak, source], errors[weak, source] = 0.0, np.exp(limit)
    return gains, errors


def _off_together(sensors: Array, silent: Mask) -> Mask:
    """Return the `silent` sensors if they form one block, as in an outage or a test set; else none.

    Those out of range lie around the ones that hear, and shadowing mingles the two.
    """
    has_outline = sensors.shape[1] > 1  # not so those of a table with one column
    if has_outline and silent.any() and np.count_nonzero(~silent) >= _MINGLED:
        return silent & bool(Outline(sensors[silent]).beyond(sensors[~silent]).all())
    return np.zeros_like(silent)
