"""A sample of each sensor's cells, from which the variances are learnt."""

from functools import cache
from math import gcd
from typing import NamedTuple, Self

import numpy as np

from sktensorcart._compiled import Cube, Matrix, OutCube, Positions, compiled
from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components

_CELLS_PER_SENSOR = 300


class CellSample(NamedTuple):
    """The same M cells of each sensor, ``(N, M)``."""

    floor: Array
    signal: Array
    counts: Array
    residual: Array  # 0 where nothing was read

    @classmethod
    def take(cls, means: Means, model: Components, bins: Indices, groups: Indices) -> Self:
        """Take the cells at these pairs of a bin and a group."""
        assert model.floor.shape == means.power.shape[:2]
        signal = model.gains @ (model.spectra.take(bins, 0) * model.activity.take(groups, 0)).T
        taken = np.empty((3, *signal.shape))
        _take(means.power, means.counts, model.floor, signal, bins, groups, taken)
        return cls(taken[0], signal, taken[1], taken[2])


@cache
def sample_cells(n_bins: int, n_groups: int) -> tuple[Indices, Indices]:
    """Pick cells evenly, with a stride that visits every group."""
    stride = max(n_bins * n_groups // _CELLS_PER_SENSOR, 1)
    while gcd(stride, n_groups) > 1:
        stride += 1
    return np.divmod(np.arange(0, n_bins * n_groups, stride), n_groups)


@compiled
def _take(
    power: Cube,
    counts: Cube,
    floor: Matrix,
    signal: Matrix,
    bins: Positions,
    groups: Positions,
    taken: OutCube,
) -> None:
    for n in range(len(power)):
        row = n % counts.shape[0]
        for m in range(len(bins)):
            f, k = bins[m], groups[m]
            count, level = counts[row, f if counts.shape[1] > 1 else 0, k], floor[n, f]
            left = power[n, f, k] - level - signal[n, m]
            taken[0, n, m], taken[1, n, m], taken[2, n, m] = level, count, left * (count > 0)
