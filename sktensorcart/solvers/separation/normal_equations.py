"""The weighted least-squares equations of each factor's rows, with the other two factors held."""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from sktensorcart._compiled import Cube, Matrix, compiled
from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.model import Components

Equations = tuple[Array, Array]  # Gram matrices (M, R, R) and right sides (M, R)


class Fibres(NamedTuple):
    """Each (sensor, bin) fibre's sums over the groups, which the gains and the spectra share.

    The floor rides along as a last component, steady and flat but for its baseline.
    """

    grams: Array  # (N, F, pairs), the lower triangles
    sides: Array  # (N, F, R + 1)
    baseline: Array  # (N, F)

    @classmethod
    def of(cls, power: Array, weights: Array, model: Components) -> Self:
        """Sum the weighted products of the model's activities, with each other and the power."""
        activity, (first, second) = with_ones(model.activity), _pairs(model.rank + 1)
        n_sensors, n_bins, n_groups = power.shape
        sides = (weights * power).reshape(-1, n_groups) @ activity
        grams = weights.reshape(-1, n_groups) @ (activity[:, first] * activity[:, second])
        shape = n_sensors, n_bins, -1
        return cls(grams.reshape(shape), sides.reshape(shape), model.baseline)

    def of_gains(self, spectra: Array) -> Equations:
        """Return each sensor's equations, given `spectra` of shape ``(F, R + 1)``."""
        assert spectra.shape == self.sides.shape[1:]
        return _fold(*self, spectra, True)

    def of_spectra(self, gains: Array) -> Equations:
        """Return each bin's equations, given `gains` of shape ``(N, R + 1)``."""
        assert gains.shape == self.sides.shape[::2]
        return _fold(*self, gains, False)


def with_ones(factor: Array) -> Array:
    """Append the floor's column to spectra or activity."""
    extended = np.ones((len(factor), factor.shape[1] + 1))
    extended[:, :-1] = factor
    return extended


def of_activity(power: Array, weights: Array, model: Components) -> Equations:
    """Return each group's equations, with the floor held."""
    assert power.shape == weights.shape == (len(model.gains), len(model.spectra), power.shape[2])
    grams, sides = _over_fibres(power, weights, model.floor, model.gains, model.spectra)
    return grams.transpose(2, 0, 1), sides.T


@cache
def _pairs(size: int) -> tuple[Indices, ...]:
    return np.tril_indices(size)


@compiled
def _fold(grams: Cube, sides: Cube, baseline: Matrix, held: Matrix, over_bins: bool) -> Equations:
    n_sensors, n_bins, size = sides.shape
    n_rows, n_pairs = n_sensors if over_bins else n_bins, grams.shape[2]
    products, packed = np.empty((len(held), n_pairs)), np.zeros((n_rows, n_pairs))
    for other in range(len(held)):
        for i in range(size):
            for j in range(i + 1):
                products[other, i * (i + 1) // 2 + j] = held[other, i] * held[other, j]
    gram, rhs = np.empty((n_rows, size, size)), np.zeros((n_rows, size))
    rank = size - 1
    first_of_floor = rank * size // 2
    for n in range(n_sensors):
        for f in range(n_bins):
            row, other, shape = n if over_bins else f, f if over_bins else n, baseline[n, f]
            for p in range(first_of_floor):
                packed[row, p] += grams[n, f, p] * products[other, p]
            for i in range(size):
                p, scale = first_of_floor + i, shape if i == rank else 1.0
                packed[row, p] += grams[n, f, p] * products[other, p] * shape * scale
                rhs[row, i] += sides[n, f, i] * held[other, i] * scale
    for row in range(n_rows):
        for i in range(size):
            for j in range(i + 1):
                gram[row, i, j] = gram[row, j, i] = packed[row, i * (i + 1) // 2 + j]
    return gram, rhs


@compiled
def _over_fibres(
    power: Cube, weights: Cube, floor: Matrix, gains: Matrix, spectra: Matrix
) -> Equations:
    """Most bins hold few of the sources, so the others are skipped. The groups come last."""
    n_sensors, n_bins, n_groups = power.shape
    rank = gains.shape[1]
    gram, rhs = np.zeros((rank, rank, n_groups)), np.zeros((rank, n_groups))
    for n in range(n_sensors):
        for f in range(n_bins):
            level = floor[n, f]
            for i in range(rank):
                own = gains[n, i] * spectra[f, i]
                if not own:
                    continue
                for k in range(n_groups):
                    rhs[i, k] += own * weights[n, f, k] * (power[n, f, k] - level)
                for j in range(i + 1):
                    both = own * gains[n, j] * spectra[f, j]
                    if both:
                        for k in range(n_groups):
                            gram[i, j, k] += both * weights[n, f, k]
    for i in range(rank):
        for j in range(i):
            for k in range(n_groups):
                gram[j, i, k] = gram[i, j, k]
    return gram, rhs
