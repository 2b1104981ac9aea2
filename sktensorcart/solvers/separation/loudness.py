"""Put every sensor on one scale: linear within the noise, and logarithmic far above it."""

import numpy as np

from sktensorcart._compiled import Cube, OutSingles, Vector, compiled
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import quantile, ratio

SURE = 3.0  # standard errors
QUARTILE = 0.319  # the lower quartile of a standard normal variable's magnitude
_FARTHEST = 1e30  # single precision holds this, and its inverse


def loudness(means: Means) -> Array:
    """Return the inverse hyperbolic sine of each cell's scaled power, in single precision.

    It is 0 at a sensor's low level and for a missing cell, and its noise is about ``1 / SURE``.
    """
    power, seen = means.power, means.seen
    step = max(power[0].size // 2048, 1) | 1  # a sample will do
    rows, present = power.reshape(len(power), -1), seen.reshape(len(power), -1)
    sample, pairs = rows[:, ::step], present[:, :-1:step] & present[:, 1::step]
    level = quantile(sample, present[:, ::step], 0.2)
    noise = quantile(np.abs(rows[:, :-1:step] - rows[:, 1::step]), pairs, 0.25)
    noise /= np.sqrt(2) * QUARTILE
    if not noise.all():
        usual = ratio(np.abs(sample).sum(axis=1), present[:, ::step].sum(axis=1))
        noise = np.where(noise > 0, noise, 1e-3 * usual)
    levels = np.empty(power.shape, np.float32)
    _before_log(power, means.counts, level, ratio(1, SURE * noise), levels)
    return np.log(levels, out=levels)  # five times as fast as in double precision


@compiled
def _before_log(
    power: Cube, counts: Cube, level: Vector, scale: Vector, levels: OutSingles
) -> None:
    n_sensors, n_bins, n_groups = power.shape
    for n in range(n_sensors):
        low, unit = level[n], scale[n]
        for f in range(n_bins):
            row, column = n % counts.shape[0], f if counts.shape[1] > 1 else 0
            for k in range(n_groups):
                x = (power[n, f, k] - low) * unit * (counts[row, column, k] > 0)
                size = np.float32(min(abs(x) + np.sqrt(x * x + 1), _FARTHEST))
                levels[n, f, k] = size if x > 0 else np.float32(1) / size
