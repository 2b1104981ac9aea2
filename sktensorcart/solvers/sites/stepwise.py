"""Many small non-negative least-squares problems in which each term must pay a penalty."""

from typing import Any, NamedTuple

import numpy as np

from sktensorcart._compiled import Cube, Flags, Matrix, OutCube, compiled, helper
from sktensorcart._typing import Array

_NEW = 1e-9  # share of a term's energy that the others must leave, or it is their twin


class Terms(NamedTuple):
    """The solutions of M problems with K terms each."""

    kept: Array  # (M, K), 0 for a term that does not pay
    free: Array  # (M, K), what each would be beside the kept ones; noise may make it negative
    precision: Array  # (M, K), of `free`


def solve_sparse(gram: Array, rhs: Array, start: Array, penalty: float) -> Terms:
    """Lower ``x'Gx - 2 x'b + penalty * count(x > 0)`` over ``x >= 0``, for each row.

    Terms enter and leave one at a time, from those of `start`. Unlike in `solve_rows`, a term
    pays only by what the others, refitted, could not explain. Shapes are as there.
    """
    assert gram.shape[:2] == rhs.shape == start.shape
    terms = np.zeros((3, *rhs.shape))
    _solve_sparse(gram, rhs, start, float(penalty), terms)
    return Terms(*terms)


@helper
def _sweep(table: Matrix, inside: Flags, size: int, pivot: int) -> None:
    """Take a term into the regression that `table` holds, or out of it."""
    scale = 1 / table[pivot, pivot]
    for j in range(size + 1):
        table[pivot, j] *= scale
    for i in range(size):
        factor = table[i, pivot]
        if i != pivot and factor != 0:
            for j in range(size + 1):
                table[i, j] -= factor * table[pivot, j]
            table[i, pivot] = -factor * scale
    table[pivot, pivot] = scale
    inside[pivot] = not inside[pivot]


@helper
def _next_move(table: Matrix, inside: Flags, size: int, penalty: float, growing: bool) -> int:
    """Return the term that pays least if it does not pay, else the best to add; -1 for none."""
    worst, best, least, most = -1, -1, penalty, penalty
    for i in range(size):
        worth = table[i, size] * abs(table[i, size]) / table[i, i]
        if inside[i] and worth < least:
            worst, least = i, worth
        elif growing and not inside[i] and table[i, i] > _NEW and worth > most:
            best, most = i, worth
    return worst if worst >= 0 else best


@compiled
def _solve_sparse(grams: Cube, rhs: Matrix, start: Matrix, penalty: float, out: OutCube) -> None:
    n_rows, n_terms = rhs.shape
    table, scales = np.empty((n_terms, n_terms + 1)), np.empty(n_terms)
    terms, inside = np.empty(n_terms, np.intp), np.empty(n_terms, np.bool_)
    for row in range(n_rows):
        size: Any = np.intp(0)  # not a literal, for which the helpers would be compiled again
        for i in range(n_terms):
            if grams[row, i, i] > 0:
                terms[size], scales[size] = i, 1 / np.sqrt(grams[row, i, i])
                size += 1
        for i in range(size):
            for j in range(size):
                table[i, j] = grams[row, terms[i], terms[j]] * scales[i] * scales[j]
            table[i, size], inside[i] = rhs[row, terms[i]] * scales[i], False
        for i in range(size):
            if start[row, terms[i]] > 0 and table[i, i] > _NEW:
                _sweep(table, inside, size, i)
        for move in range(4 * size):
            pivot = _next_move(table, inside, size, penalty, move < 3 * size)
            if pivot < 0:
                break
            _sweep(table, inside, size, pivot)
        for i in range(size):
            value, pivot_size = table[i, size] * scales[i], max(table[i, i], _NEW)
            out[0, row, terms[i]] = max(value, 0.0) if inside[i] else 0.0
            out[1, row, terms[i]] = value if inside[i] else value / pivot_size
            out[2, row, terms[i]] = (1 / pivot_size if inside[i] else pivot_size) / scales[i] ** 2
