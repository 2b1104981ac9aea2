"""Let sources of like power sharpen each other's positions.

A source seems near and weak, or far and strong. Transmitters of one network often have like
powers, so the others hint which it is. How alike they are is learnt, and any one may differ.
"""

from collections.abc import Sequence

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.channel.shadowing import DB_PER_LN

_SPREADS = np.array([0.7, 2.0, 5.0, 15.0]) / DB_PER_LN  # equally likely beforehand
_EXCEPTIONS = 0.1  # share of sources that follow the widest spread regardless
_LEVELS = 64
_STEPS_APART = np.abs(np.arange(_LEVELS)[:, None] - np.arange(_LEVELS))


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
    means = [weight @ power for weight, power in zip(weights, log_powers, strict=True)]
    levels = np.median(means) + np.linspace(-5, 5, _LEVELS)
    gaps = np.square(levels - levels[0])
    kernels, evidence = [], []
    for power, weight, variance in zip(log_powers, weights, variances, strict=True):
        total = _SPREADS[:, None] ** 2 + variance
        by_gap = np.exp(-0.5 * gaps / total) / np.sqrt(total)
        kernels.append(
            ((1 - _EXCEPTIONS) * by_gap + _EXCEPTIONS * by_gap[-1]).take(_STEPS_APART, 1)
        )
        nearest = np.interp(power, levels, np.arange(_LEVELS)).round().astype(int)
        evidence.append(np.log(kernels[-1] @ np.bincount(nearest, weight, _LEVELS)))
    pooled = np.sum(evidence, axis=0)
    factors = []
    for power, kernel, own in zip(log_powers, kernels, evidence, strict=True):
        others = np.exp(pooled - own - (pooled - own).max())
        factors.append(np.interp(power, levels, others.ravel() @ kernel.reshape(-1, _LEVELS)))
    return factors
