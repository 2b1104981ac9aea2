"""Many small non-negative least-squares problems in which each term must pay a penalty."""

from typing import NamedTuple

import numpy as np

from sktensorcart._compiled import Cube, Flags, Matrix, OutCube, Vector, compiled, helper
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
def _sweep(
    gram: Matrix, table: Matrix, diagonal: Vector, sides: Vector, inside: Flags, pivot: int
) -> None:
    """Take a term into the regression, or out of it.

    Few terms are ever inside, so `table` holds the swept rows of those alone. Of the others, only
    the `diagonal` and the right `sides` are kept up.
    """
    size, leaving = len(sides), inside[pivot]
    if not leaving:
        for j in range(size):
            table[pivot, j] = gram[pivot, j]
        for i in range(size):
            factor = gram[pivot, i]
            for j in range(size if inside[i] else 0):
                table[pivot, j] -= factor * table[i, j]
        for i in range(size):
            table[pivot, i] = -table[i, pivot] if inside[i] else table[pivot, i]
    scale = 1 / diagonal[pivot]
    side = sides[pivot] * scale
    for i in range(size):
        own = table[pivot, i]
        factor = table[i, pivot] if inside[i] else -own if leaving else own
        sides[i] -= factor * side
        diagonal[i] -= factor * own * scale
        if inside[i] and i != pivot:
            for j in range(size):
                table[i, j] -= factor * scale * table[pivot, j]
            table[i, pivot] = -factor * scale
    for j in range(size):
        table[pivot, j] *= scale
    table[pivot, pivot] = diagonal[pivot] = scale
    sides[pivot], inside[pivot] = side, not leaving


@compiled
def _solve_sparse(grams: Cube, rhs: Matrix, start: Matrix, penalty: float, out: OutCube) -> None:
    n_rows, size = rhs.shape
    table, inside = np.empty((size, size)), np.empty(size, np.bool_)
    diagonal, sides = np.empty(size), np.empty(size)
    for row in range(n_rows):
        gram, n_terms = grams[row], 0
        for i in range(size):
            diagonal[i], sides[i], inside[i] = gram[i, i], rhs[row, i], False
            n_terms += gram[i, i] > 0
        for move in range(-size, 4 * n_terms):
            pivot = move + size  # The first moves take in the terms of the start.
            if move >= 0:
                # The term that pays least leaves if it does not pay; else the best one enters.
                worst, best, least, most = -1, -1, penalty, penalty
                for i in range(size):
                    worth = sides[i] * abs(sides[i]) / diagonal[i]
                    if inside[i] and worth < least:
                        worst, least = i, worth
                    elif not inside[i] and worth > most and diagonal[i] > _NEW * gram[i, i]:
                        best, most = i, worth
                pivot = worst if worst >= 0 or move >= 3 * n_terms else best
                if pivot < 0:
                    break
            elif not (start[row, pivot] > 0 and diagonal[pivot] > _NEW * gram[pivot, pivot]):
                continue
            _sweep(gram, table, diagonal, sides, inside, pivot)
        for i in range(size):
            if inside[i]:
                out[0, row, i], out[1, row, i] = max(sides[i], 0.0), sides[i]
                out[2, row, i] = 1 / max(diagonal[i], _NEW / gram[i, i])
            elif gram[i, i] > 0:
                out[2, row, i] = max(diagonal[i], _NEW * gram[i, i])
                out[1, row, i] = sides[i] / out[2, row, i]
