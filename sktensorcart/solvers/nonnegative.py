"""Many small non-negative least-squares problems, solved together from their Gram matrices."""

import numpy as np

from sktensorcart._typing import Array

_MAX_PIVOTS = 8
_RIDGE = 1e-12  # on a unit diagonal: keeps twin columns solvable


def unit_diagonal(gram: Array) -> tuple[Array, Array]:
    """Rescale ``(M, R, R)`` Gram matrices to a unit diagonal; also return the ``(M, R)`` norms."""
    norms = np.sqrt(np.maximum(gram.diagonal(0, 1, 2), 0.0))
    inverse = 1.0 / np.where(norms > 0, norms, np.inf)
    scaled = gram * inverse[:, :, None] * inverse[:, None, :]
    np.einsum("mii->mi", scaled)[...] = 1.0 + _RIDGE
    return scaled, norms


def marginal_precision(gram: Array) -> Array:
    """Return ``1 / diag(inv(gram))``, ``(M, R)``: zero where an unknown is unobserved."""
    scaled, norms = unit_diagonal(gram)
    np.einsum("mii->mi", scaled)[...] += 1e-9
    return norms**2 / np.maximum(np.einsum("mii->mi", np.linalg.inv(scaled)), 1.0)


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
    gram, norms = unit_diagonal(gram)
    inverse = 1.0 / np.where(norms > 0, norms, np.inf)
    rhs, start = rhs * inverse, start * norms
    start_slope = rhs - _times(gram, start)
    support = start + start_slope > cutoff
    solution = np.empty_like(start)
    rows: slice | np.ndarray = slice(None)
    identity = np.eye(rhs.shape[1])
    for _ in range(_MAX_PIVOTS):
        free, matrix, target = support[rows], gram[rows], rhs[rows]
        reduced = np.where(free[:, :, None] & free[:, None, :], matrix, identity)
        solved = np.linalg.solve(reduced, (target * free)[:, :, None])[:, :, 0]
        solution[rows] = solved
        wanted = solved + target - _times(matrix, solved) > cutoff
        unsettled = (wanted != free).any(axis=1)
        if not unsettled.any():
            break
        support[rows] = wanted
        rows = np.arange(len(rhs))[rows][unsettled]
    np.maximum(solution, 0.0, out=solution)
    step = solution - start
    change = step * (_times(gram, step) - 2 * start_slope)
    change += np.square(cutoff) * (np.sign(solution) - np.sign(start))
    return np.where(change.sum(axis=1, keepdims=True) <= 0, solution, start) * inverse


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("mij,mj->mi", matrices, vectors)
