"""Let sources of like power sharpen each other's positions.

A source seems near and weak, or far and strong. Transmitters of one network often have like
powers, so the others hint which it is. How alike they are is learnt, and any one may differ.
"""

from collections.abc import Sequence
from statistics import median

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sktensorcart._typing import Array
from sktensorcart.propagation.shadowing import DB_PER_LN

_SPREADS = np.array([0.7, 2.0, 5.0, 15.0]) / DB_PER_LN  # equally likely beforehand
_EXCEPTIONS = 0.1  # share of sources that follow the widest spread regardless
_LEVELS = 64
_OFFSETS = np.linspace(-5, 5, _LEVELS)  # of the levels from the median log power


def power_factors(
    log_powers: Sequence[Array], weights: Sequence[Array], variances: Sequence[float]
) -> list[Array]:
    """Return, for each source and each of its places, the other sources' vote for its power.

    Parameters
    ----------
    log_powers, weights : sequence of ndarray
        For each source, the power that each place implies and the place's posterior weight.
    variances : sequence of float
        For each source, the variance of the log power once the place is known.
    """
    means = [float(weight @ power) for weight, power in zip(weights, log_powers, strict=True)]
    levels = median(means) + _OFFSETS
    totals = _SPREADS[:, None] ** 2 + np.array(variances)[:, None, None]
    by_gap = np.exp(-0.5 * np.square(_OFFSETS - _OFFSETS[0]) / totals) / np.sqrt(totals)
    kernels = (1 - _EXCEPTIONS) * by_gap + _EXCEPTIONS * by_gap[:, -1:]  # (R, spreads, gaps)
    # By source, spread and two levels; a view, since only the gap between the levels matters.
    mirrored = np.concatenate([kernels[..., :0:-1], kernels], axis=-1)
    kernels = sliding_window_view(mirrored, _LEVELS, axis=-1)[..., ::-1, :]
    shares = [
        np.bincount(
            np.interp(power, levels, np.arange(_LEVELS)).round().astype(int), weight, _LEVELS
        )
        for power, weight in zip(log_powers, weights, strict=True)
    ]
    evidence = np.log(np.einsum("rsij,rj->rsi", kernels, shares))
    others = evidence.sum(axis=0) - evidence
    others = np.exp(others - others.max(axis=(1, 2), keepdims=True))
    votes = np.einsum("rsij,rsj->ri", kernels, others)
    return [np.interp(power, levels, vote) for power, vote in zip(log_powers, votes, strict=True)]
