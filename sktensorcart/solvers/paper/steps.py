"""The four steps of the paper's Algorithm 1, each working on R x R normal equations."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

# Relative ridge that keeps singular systems solvable. It pulls towards the current value,
# so it does not move a solution.
_DAMPING = 1e-11
_ROUNDING = 1e-13
_MAX_PIVOTS = 200
_FULL_EXCHANGE_TRIES = 5


class NormalEquations(NamedTuple):
    """The loss ``sum_i x[i] @ grams[i] @ x[i] - 2 * moments[i] @ x[i]`` of an (I, R) factor."""

    grams: np.ndarray  # (I, R, R)
    moments: np.ndarray  # (I, R)


class MaskedTensor(NamedTuple):
    """A sensed tensor with its gaps set to zero."""

    values: np.ndarray  # (N, F, T)
    observed: np.ndarray | None  # (N, F, T) of ones and zeros; None if nothing is missing

    @classmethod
    def from_tensor(cls, Y: np.ndarray) -> "MaskedTensor":
        """Wrap ``Y``, (N, F, T), in which NaN is a missing reading."""
        missing = np.isnan(Y)
        if not missing.any():
            return cls(Y, None)
        return cls(np.where(missing, 0.0, Y), (~missing).astype(float))

    def mean_square_error(self, factors: list[np.ndarray]) -> float:
        """Return the mean squared residual of the CP ``factors`` over the observed readings."""
        gains, spectra, activity = factors
        # Expanding the square would be cheaper, but loses half the digits of a close fit.
        residual = (gains[:, None] * spectra) @ activity.T
        residual -= self.values
        if self.observed is None:
            return float(np.vdot(residual, residual) / residual.size)
        residual *= self.observed
        return float(np.vdot(residual, residual) / self.observed.sum())

    def normal_equations(self, factors: list[np.ndarray], mode: int) -> NormalEquations:
        """Return the least-squares problem for ``factors[mode]``, the other two held fixed."""
        first, second = (factor for axis, factor in enumerate(factors) if axis != mode)
        moments = _contract(self.values, first, second, mode)
        shape = (*moments.shape, moments.shape[1])
        if self.observed is None:
            grams = np.broadcast_to((first.T @ first) * (second.T @ second), shape)
        else:
            grams = _contract(self.observed, _pairs(first), _pairs(second), mode).reshape(shape)
        return NormalEquations(grams, moments)


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """Return the norms along axis 0 in double precision, safe from overflow and underflow."""
    matrix = np.asarray(matrix, dtype=float)
    peaks = np.abs(matrix).max(axis=0, initial=0.0)
    return peaks * np.linalg.norm(matrix / np.where(peaks > 0, peaks, 1.0), axis=0)


def unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``matrix`` with columns of unit norm, and their norms. Zero columns stay zero."""
    norms = column_norms(matrix)
    return matrix / np.where(norms > 0, norms, 1.0), norms


def one_atom_omp(targets: np.ndarray, dictionary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Match each column of ``targets``, (N, R), to one column of ``dictionary``, (N, P).

    Returns the chosen columns, (R,), and their non-negative coefficients, (R,).
    """
    atoms, norms = unit_columns(dictionary)
    scores = np.where(norms[:, None] > 0, atoms.T @ targets, -np.inf)
    best = scores.max(axis=0)
    # The first of any parallel columns wins, so that rounding does not decide.
    indices = np.argmax(scores >= best - _ROUNDING * np.abs(best), axis=0)
    return indices, np.maximum(best, 0.0) / np.where(norms > 0, norms, 1.0)[indices]


def regularised_least_squares(
    equations: NormalEquations, weight: float, current: np.ndarray
) -> np.ndarray:
    """Minimise the loss plus ``weight * ||x||^2``. What it leaves free stays at ``current``."""
    identity = np.eye(current.shape[1])
    grams = equations.grams + weight * identity
    damping = _damping(np.diagonal(grams, axis1=1, axis2=2))
    moments = equations.moments + damping * current
    return np.linalg.solve(grams + damping[:, :, None] * identity, moments[:, :, None])[:, :, 0]


def nonnegative_lasso(equations: NormalEquations, weight: float, current: np.ndarray) -> np.ndarray:
    """Minimise the loss plus ``weight * ||x||_1`` over ``x >= 0``, starting from ``current``."""
    return _solve_nonnegative(_bands(equations.grams), equations.moments - weight / 2, current)


def smoothed_least_squares(
    equations: NormalEquations, weight: float, current: np.ndarray
) -> np.ndarray:
    """Minimise the loss plus ``weight * ||diff(x, axis=0)||^2`` over ``x >= 0``."""
    rank = current.shape[1]
    bands = _bands(equations.grams)
    bands[0, :-rank] += weight
    bands[0, rank:] += weight
    bands[rank, :-rank] = -weight
    return _solve_nonnegative(bands, equations.moments, current)


def closed_form_perturbation(
    equations: NormalEquations,
    gamma_m: np.ndarray,
    grid_indices: np.ndarray,
    powers: np.ndarray,
    weight: float,
) -> np.ndarray:
    """Return ``E X' (X X' + weight I)^-1``, (N, P), solving only for the occupied columns.

    ``equations`` are those of the sensor mode, whose factor is ``(gamma_m + gamma_p) @ A``.
    """
    points = np.unique(grid_indices[powers > 0])
    spatial = (points[:, None] == grid_indices) * powers  # the non-zero rows of A
    explained = np.einsum("nrs,ns->nr", equations.grams, gamma_m[:, grid_indices] * powers)
    reduced = NormalEquations(
        spatial @ equations.grams @ spatial.T, (equations.moments - explained) @ spatial.T
    )
    gamma_p = np.zeros(gamma_m.shape)
    gamma_p[:, points] = regularised_least_squares(reduced, weight, gamma_p[:, points])
    return gamma_p


def _pairs(factor: np.ndarray) -> np.ndarray:
    return (factor[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)


def _contract(tensor: np.ndarray, first: np.ndarray, second: np.ndarray, mode: int) -> np.ndarray:
    """Multiply an unfolding by the Khatri-Rao product of the other modes' factors."""
    partial = np.moveaxis(tensor, mode, 0) @ second
    return np.einsum("ijr,jr->ir", partial, first)


def _damping(diagonal: np.ndarray) -> np.ndarray:
    return _DAMPING * np.where(diagonal > 0, diagonal, 1.0)


def _bands(grams: np.ndarray) -> np.ndarray:
    """Store a block-diagonal matrix in LAPACK's lower band form, with one band to spare."""
    n_rows, rank, _ = grams.shape
    bands = np.zeros((rank + 1, n_rows, rank))
    for offset in range(rank):
        bands[offset, :, : rank - offset] = np.diagonal(grams, offset, axis1=1, axis2=2)
    return bands.reshape(rank + 1, -1)


def _solve_nonnegative(bands: np.ndarray, moments: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Minimise ``x H x - 2 moments x`` over ``x >= 0`` by block principal pivoting."""
    damping = _damping(bands[0])
    bands = np.vstack([bands[0] + damping, bands[1 : current.size]])
    target = moments.ravel() + damping * current.ravel()
    scale = np.sqrt(bands[0])
    slack = _ROUNDING * np.max(target / scale, initial=0.0)
    free = current.ravel() > 0
    fewest, tries = free.size + 1, 0
    for _ in range(_MAX_PIVOTS):
        x = _solve_free(bands, target, free)
        gradient = _banded_product(bands, x) - target
        wrong = np.flatnonzero(np.where(free, x * scale, gradient / scale) < -slack)
        if wrong.size == 0:
            break
        fewest, tries = (wrong.size, 0) if wrong.size < fewest else (fewest, tries + 1)
        if tries > _FULL_EXCHANGE_TRIES:
            # Exchanging everything can cycle; Murty's rule takes the last entry of each row.
            wrong = wrong[np.diff(wrong // current.shape[1], append=-1) != 0]
        free[wrong] = ~free[wrong]
    return np.where(x * scale > slack, x, 0.0).reshape(current.shape)


def _solve_free(bands: np.ndarray, target: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Solve the banded system with every entry outside ``free`` held at zero."""
    decoupled = bands.copy()
    for offset in range(1, len(bands)):
        decoupled[offset, :-offset] *= free[:-offset] & free[offset:]
    return solveh_banded(decoupled, target * free, lower=True, check_finite=False)


def _banded_product(bands: np.ndarray, x: np.ndarray) -> np.ndarray:
    product = bands[0] * x
    for offset in range(1, len(bands)):
        product[offset:] += bands[offset, :-offset] * x[:-offset]
        product[:-offset] += bands[offset, :-offset] * x[offset:]
    return product
