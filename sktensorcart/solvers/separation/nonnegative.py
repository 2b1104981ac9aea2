"""Many small non-negative least-squares problems, solved from their Gram matrices."""

from typing import Any

import numpy as np

from sktensorcart._compiled import Cube, Flags, Matrix, Vector, compiled, helper
from sktensorcart._typing import Array, Mask

_MAX_PIVOTS = 8
# On a unit diagonal, these keep twin columns solvable.
_RIDGE, _RIDGE_OF_INVERSE = 1e-12, 1e-9


def solve_rows(
    gram: Array, rhs: Array, start: Array, cutoff: Array | float = 0.0, held: Mask | None = None
) -> Array:
    """Minimise ``x'Gx - 2 x'b + sum(cutoff**2 * (x > 0))`` over ``x >= 0``, for each row.

    Block pivoting from the support of `start`. No row ends higher than it started.

    Parameters
    ----------
    gram : ndarray of shape (M, R, R)
    rhs, start : ndarray of shape (M, R)
    cutoff : float or ndarray of shape (R,)
        An entry is kept only if it stands this many standard errors above zero.
    held : ndarray of shape (R,), optional
        The entries that stay as they start.

    Returns
    -------
    ndarray of shape (M, R)
    """
    size = rhs.shape[1]
    held = np.zeros(size, bool) if held is None else held
    assert gram.shape[:2] == rhs.shape == start.shape and len(held) == size
    return _solve_rows(gram, rhs, start, np.zeros(size) + cutoff, held)


@helper
def _unit_diagonal(gram: Cube, row: int, ridge: float, scaled: Matrix, inverse: Vector) -> None:
    """Rescale a row's Gram matrix into `scaled`, by the `inverse` norms; 0 for an empty column."""
    size = len(scaled)
    for i in range(size):
        inverse[i] = 1 / np.sqrt(gram[row, i, i]) if gram[row, i, i] > 0 else 0.0
        for j in range(i):
            scaled[i, j] = gram[row, i, j] * inverse[i]
    for i in range(size):
        for j in range(i):
            scaled[i, j] = scaled[j, i] = scaled[i, j] * inverse[j]
        scaled[i, i] = 1.0 + ridge


@helper
def _eliminate(table: Matrix, size: int, width: int, least_pivot: float) -> None:
    """Solve in place by Gauss and Jordan: `size` equations, with right sides up to `width`."""
    for i in range(size):
        scale = 1 / (table[i, i] if table[i, i] > least_pivot else least_pivot)
        for column in range(i + 1, width):
            table[i, column] *= scale
        for j in range(size):
            factor = table[j, i]
            if j != i and factor != 0:
                for column in range(i + 1, width):
                    table[j, column] -= factor * table[i, column]


@helper
def _slope(gram: Matrix, rhs: Vector, point: Vector, i: int) -> float:
    slope = rhs[i]
    for j in range(len(rhs)):
        slope -= gram[i, j] * point[j]
    return slope


@helper
def _solve_free(gram: Matrix, rhs: Vector, free: Flags, table: Matrix, solution: Vector) -> None:
    """Solve for the `free` entries, with the others at zero."""
    count: Any = np.intp(0)  # not a literal, for which the callee would be compiled again
    for i in range(len(rhs)):
        if free[i]:
            column = 0
            for j in range(len(rhs)):
                table[count, column] = gram[i, j]
                column += free[j]
            table[count, column] = rhs[i]
            count += 1
    _eliminate(table, count, count + 1, _RIDGE)
    row = 0
    for i in range(len(rhs)):
        solution[i] = table[row, count] if free[i] else 0.0
        row += free[i]


@compiled
def _solve_rows(grams: Cube, rhs: Matrix, start: Matrix, cutoff: Vector, held: Flags) -> Array:
    n_rows, size = rhs.shape
    result, gram, table = np.empty(rhs.shape), np.empty((size, size)), np.empty((size, size + 1))
    inverse, target, old, new = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    free = np.empty(size, np.bool_)
    for row in range(n_rows):
        _unit_diagonal(grams, row, _RIDGE, gram, inverse)
        for i in range(size):
            target[i] = rhs[row, i]
            for j in range(size):
                target[i] -= grams[row, i, j] * start[row, j] if held[j] else 0.0
            target[i] *= inverse[i]
            old[i] = start[row, i] / inverse[i] if inverse[i] and not held[i] else 0.0
        for i in range(size):
            free[i] = not held[i] and old[i] + _slope(gram, target, old, i) > cutoff[i]
        for _ in range(_MAX_PIVOTS):
            _solve_free(gram, target, free, table, new)
            settled = True
            for i in range(size):
                wanted = not held[i] and new[i] + _slope(gram, target, new, i) > cutoff[i]
                settled &= wanted == free[i]
                free[i] = wanted
            if settled:
                break
        for i in range(size):
            new[i] = 0.0 if new[i] < 0 else new[i]
        change = 0.0
        for i in range(size):
            slopes = _slope(gram, target, old, i) + _slope(gram, target, new, i)
            change += cutoff[i] ** 2 * ((new[i] > 0) - (old[i] > 0)) - (new[i] - old[i]) * slopes
        for i in range(size):
            best = new[i] if change <= 0 else old[i]
            result[row, i] = start[row, i] if held[i] else best * inverse[i]
    return result


@compiled
def marginal_precision(grams: Cube) -> Array:
    """Return ``1 / diag(inv(gram))``, ``(M, R)``: zero where an unknown is unobserved."""
    n_rows, size, _ = grams.shape
    precision, inverse = np.empty((n_rows, size)), np.empty(size)
    table = np.empty((size, 2 * size))
    for row in range(n_rows):
        _unit_diagonal(grams, row, _RIDGE_OF_INVERSE, table, inverse)
        for i in range(size):
            for j in range(size):
                table[i, size + j] = i == j
        _eliminate(table, size, 2 * size, _RIDGE_OF_INVERSE)
        for i in range(size):
            inflation = table[i, size + i] if table[i, size + i] > 1 else 1.0
            precision[row, i] = grams[row, i, i] / inflation if inverse[i] else 0.0
    return precision
