"""Take out of the floor what sites that are never quite off have put into it."""

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.model import quantile, ratio
from sktensorcart.solvers.sites.stepwise import solve_sparse

_PENALTY = 2.0  # deviance that a site must save in the floor of one bin
_HIDING = 0.3  # of a fibre's floor: with more in it, the fibre says nothing of the floor
_UNLIKE = 0.8  # spread of the log of the lowest levels, 3.5 dB: like receivers differ by less


def _share_of_sites(floors: Array, receivers: Array, gains: Array) -> tuple[Array, Array]:
    """Fit `floors`, ``(F, N)``, as a multiple of the `receivers`' levels plus some sites' `gains`.

    Return the sites' share of the fit, and the log of what it leaves.
    """
    terms, mean = np.vstack([receivers, gains]), floors
    amounts: Array = np.zeros((len(floors), len(terms)))
    for _ in range(4):
        weighted = terms * ratio(1, mean * floors)[:, None]
        amounts = solve_sparse(
            weighted @ terms.T, (weighted * floors[:, None]).sum(axis=2), amounts, _PENALTY
        ).kept
        mean = np.maximum(amounts @ terms, floors / 10)
    return ratio(amounts[:, 1:] @ gains, mean), np.log(ratio(floors, mean) + (floors == 0))


def without_sites(floor: Array, gains: Array) -> Array | None:
    """Return the `floor`, ``(N, F)``, less the sites of these `gains`; None if it holds none."""
    read = floor.all(axis=1)
    if read.sum() < 4:
        return None
    floors, gains = floor[read].T, gains[:, read]
    lowest = floors.min(axis=0)
    if (spread := np.log(lowest).std()) > _UNLIKE:
        share, left = _share_of_sites(lowest[None], np.ones(len(lowest)), gains)
        if left.std() < spread / 2:
            lowered = np.minimum(lowest, np.quantile(lowest, 0.1))
            lowest = np.where(share[0] > _HIDING, lowered, lowest)
            lowest *= max(1 - np.quantile(share, 0.1), 0.1)
    # No site can pay in a bin of which the receivers' levels alone leave less than the penalty.
    uneven = len(lowest) * np.log(floors / lowest).var(axis=1) > _PENALTY / 4
    clean = np.ones(floors.T.shape, dtype=bool)
    if uneven.any():
        clean[:, uneven] = (_share_of_sites(floors[uneven], lowest, gains)[0] < _HIDING).T
    if clean.mean() > 0.98:
        return None
    lower = floor.copy()
    usual = np.where(clean.any(axis=1), quantile(floors.T, clean, 0.5), lowest)
    lower[read] = np.where(clean, floors.T, np.minimum(usual, 1.3 * lowest)[:, None])
    return lower
