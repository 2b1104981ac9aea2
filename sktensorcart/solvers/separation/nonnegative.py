"""Many small non-negative least-squares problems, solved together from their Gram matrices."""

from functools import cache

import numpy as np

from sktensorcart._typing import Array, Mask

_MAX_PIVOTS = 8
_TINY = np.finfo(float).tiny
_RIDGE = 1e-12  # on a unit diagonal: keeps twin columns solvable


def _unit_diagonal(gram: Array, ridge: float) -> tuple[Array, Array, Array]:
    """Rescale ``(M, R, R)`` Gram matrices; also return the ``(M, R)`` norms and their inverses."""
    norms = np.sqrt(np.maximum(gram.diagonal(0, 1, 2), 0.0))
    inverse = (norms > 0) / np.maximum(norms, _TINY)
    scaled = np.multiply(gram, inverse[:, :, None], order="C")
    scaled *= inverse[:, None, :]
    size = gram.shape[1]
    scaled.reshape(len(gram), size * size)[:, :: size + 1] = 1.0 + ridge
    return scaled, norms, inverse


def marginal_precision(gram: Array) -> Array:
    """Return ``1 / diag(inv(gram))``, ``(M, R)``: zero where an unknown is unobserved."""
    scaled, norms, _ = _unit_diagonal(gram, 1e-9)
    return norms**2 / np.maximum(np.linalg.inv(scaled).diagonal(0, 1, 2), 1.0)


def solve_rows(gram: Array, rhs: Array, start: Array, cutoff: Array | float = 0.0) -> Array:
    """Minimise ``x'Gx - 2 x'b + sum(cutoff**2 * (x > 0))`` over ``x >= 0``, for each row.

    Block pivoting from the support of `start`. No row ends higher than it started.

    Parameters
    ----------
    gram : ndarray of shape (M, R, R)
    rhs, start : ndarray of shape (M, R)
    cutoff : float or ndarray of shape (R,)
        An entry is kept only if it stands this many standard errors above zero.

    Returns
    -------
    ndarray of shape (M, R)
    """
    if not rhs.size:
        return start
    gram, norms, inverse = _unit_diagonal(gram, _RIDGE)
    rhs, start = rhs * inverse, start * norms
    start_slope = rhs - _times(gram, start)
    solution = _pivoted(gram, rhs, start + start_slope > cutoff, cutoff, _MAX_PIVOTS)
    np.maximum(solution, 0.0, out=solution)
    step = solution - start
    change = step * (_times(gram, step) - 2 * start_slope)
    change += np.square(cutoff) * (np.sign(solution) - np.sign(start))
    return np.where(change.sum(axis=1, keepdims=True) <= 0, solution, start) * inverse


def _pivoted(gram: Array, rhs: Array, free: Mask, cutoff: Array | float, pivots: int) -> Array:
    """Solve on the `free` entries, and again for the rows that then want other entries."""
    reduced = np.where(free[:, :, None] & free[:, None, :], gram, _identity(rhs.shape[1]))
    solved = np.linalg.solve(reduced, (rhs * free)[:, :, None])[:, :, 0]
    wanted = solved + rhs - _times(gram, solved) > cutoff
    rows = (wanted != free).any(axis=1).nonzero()[0]
    if rows.size and pivots > 1:
        solved[rows] = _pivoted(gram[rows], rhs[rows], wanted[rows], cutoff, pivots - 1)
    return solved


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]
