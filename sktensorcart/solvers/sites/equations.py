"""The least-squares equations of many sources, few of which share a bin or a slot.

Arrays of readings are ``(T, F, N)`` here, so that the sums run over neighbouring numbers.
"""

import numpy as np

from sktensorcart._compiled import Cube, IndexMatrix, Matrix, OutCube, OutMatrix, compiled
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.normal_equations import Equations


def packed(present: Mask) -> Indices:
    """List the columns that are `present` in each row, and then -1 to the longest list's end."""
    order = np.argsort(~present, axis=1, kind="stable")[:, : max(present.sum(axis=1).max(), 1)]
    return np.where(np.take_along_axis(present, order, axis=1), order, -1)


def gathered(factor: Array, lists: Indices) -> Array:
    """Return the entries of each row that its list names; 0 past its end."""
    return np.take_along_axis(factor, lists, axis=1) * (lists >= 0)


def scattered(values: Array, lists: Indices, rank: int) -> Array:
    """Undo `gathered`."""
    factor = np.zeros((len(lists), rank + 1))
    np.put_along_axis(factor, lists, values, axis=1)
    return factor[:, :rank].copy()


def of_rows(
    weights: Array, excess: Array, gains: Array, held: Array, unknown: Indices
) -> Equations:
    """Return the equations of the sources that `unknown` lists in each row of the first axis.

    `held` is the factor of the second axis, and `gains` are ``(N, R)``.
    """
    assert weights.shape == excess.shape == (len(unknown), len(held), len(gains))
    gram, rhs = np.zeros((*unknown.shape, unknown.shape[1])), np.zeros(unknown.shape)
    _of_rows(weights, excess, gains.T, held, unknown, gram, rhs)
    return gram, rhs


@compiled
def _of_rows(
    weights: Cube,
    excess: Cube,
    gains: Matrix,
    held: Matrix,
    unknown: IndexMatrix,
    gram: OutCube,
    rhs: OutMatrix,
) -> None:
    n_rows, n_columns, n_sensors = weights.shape
    pull, present = np.empty(n_sensors), np.empty(unknown.shape[1], np.intp)
    for row in range(n_rows):
        for column in range(n_columns):
            count = 0
            for i in range(unknown.shape[1]):
                first = unknown[row, i]
                if first < 0 or not held[column, first]:
                    continue
                present[count], total = i, 0.0
                count += 1
                for n in range(n_sensors):
                    pull[n] = weights[row, column, n] * gains[first, n] * held[column, first]
                    total += pull[n] * excess[row, column, n]
                rhs[row, i] += total
                for earlier in range(count):
                    j, total = present[earlier], 0.0
                    second = unknown[row, j]
                    for n in range(n_sensors):
                        total += pull[n] * gains[second, n]
                    gram[row, i, j] += total * held[column, second]
                    gram[row, j, i] = gram[row, i, j]


def matched(weights: Array, left: Array, gains: Array, spectra: Array) -> tuple[Array, Array]:
    """Return each source's product with what is `left` of a slot, and with itself, ``(T, R)``."""
    assert weights.shape == left.shape == (len(left), len(spectra), len(gains))
    return _matched(weights, left, gains.T, spectra, packed(spectra > 0))


@compiled
def _matched(
    weights: Cube, left: Cube, gains: Matrix, spectra: Matrix, sources: IndexMatrix
) -> tuple[Array, Array]:
    n_slots, n_bins, n_sensors = weights.shape
    slope, curvature = np.zeros((n_slots, len(gains))), np.zeros((n_slots, len(gains)))
    for t in range(n_slots):
        for f in range(n_bins):
            for i in range(sources.shape[1]):
                r, along, norm = sources[f, i], 0.0, 0.0
                if r < 0:
                    break
                for n in range(n_sensors):
                    pull = weights[t, f, n] * gains[r, n]
                    along += pull * left[t, f, n]
                    norm += pull * gains[r, n]
                slope[t, r] += along * spectra[f, r]
                curvature[t, r] += norm * spectra[f, r] ** 2
    return slope, curvature
