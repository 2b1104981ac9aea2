"""Baselines that estimate the propagation tensor one bin and slot at a time."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning

from sktensorcart.baselines._checks import check_complete, whole_tensor
from sktensorcart.estimators.inputs import check_gains
from sktensorcart.estimators.parameters import check_integer, check_number
from sktensorcart.solvers.paper.steps import unit_columns

_BLOCK_ENTRIES = 2**19


def least_squares(Y: ArrayLike, gamma_m: ArrayLike) -> np.ndarray:
    """Solve ``gamma_m @ x = y`` by least squares in each bin and slot.

    With more grid points than sensors this is the solution of least norm. It may be negative.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power, without missing readings.
    gamma_m : array-like of shape (N, P)
        Model gains.

    Returns
    -------
    ndarray of shape (P, F, T)
        The estimate of X, in the unit of ``Y / gamma_m``.
    """
    tensor = whole_tensor(Y)
    check_complete(tensor, "least_squares")
    return np.tensordot(np.linalg.pinv(check_gains(gamma_m, tensor.shape, None)), tensor, axes=1)


def lasso(Y: ArrayLike, gamma_m: ArrayLike, alpha: float = 0.2) -> np.ndarray:
    """Solve a non-negative LASSO, exactly, in each bin and slot.

    It minimises ``||y - G x||^2 / 2 + alpha ||x||_1``, where G is ``gamma_m`` with columns of
    unit norm and Y is scaled so that the largest entry of any ``G.T @ y`` is 1.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power, without missing readings.
    gamma_m : array-like of shape (N, P)
        Model gains.
    alpha : float, default=0.2
        The weight of sparsity, as a share of the weight that makes the whole estimate zero.

    Returns
    -------
    ndarray of shape (P, F, T)
        The estimate of X, in the unit of ``Y / gamma_m``.
    """
    tensor = whole_tensor(Y)
    check_complete(tensor, "lasso")
    check_number(alpha, "alpha", zero=False)
    gains = check_gains(gamma_m, tensor.shape, None)
    return _solve_slices(tensor, gains, partial(_lasso_block, alpha=alpha))


def sparse_total_least_squares(
    Y: ArrayLike,
    gamma_m: ArrayLike,
    alpha: float = 0.2,
    *,
    window: int = 1,
    max_iter: int = 100,
    tol: float = 1e-4,
) -> np.ndarray:
    """Solve the perturbed compressive sensing of Zhu, Leus and Giannakis in each bin and slot.

    It minimises ``(||y - (G + E) x||^2 + ||E||^2) / 2 + alpha ||x||_1`` over ``x >= 0`` and a
    perturbation E of each slice's own, alternating a LASSO with the closed form for E.
    G and Y are scaled as in `lasso`.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power. No reading may be missing once it is averaged over ``window``.
    gamma_m : array-like of shape (N, P)
        Model gains.
    alpha : float, default=0.2
        The weight of sparsity, as a share of the weight that makes the whole estimate zero.
    window : int, default=1
        Work on the `moving_average` of this many slots. The paper also tries 10.
    max_iter : int, default=100
        The most alternations for a slice. Reaching it gives a ConvergenceWarning.
    tol : float, default=1e-4
        A slice is done when an alternation lowers its objective by less than this share.

    Returns
    -------
    ndarray of shape (P, F, T)
        The estimate of X, in the unit of ``Y / gamma_m``.
    """
    tensor = moving_average(Y, window)
    check_complete(tensor, "sparse_total_least_squares")
    check_number(alpha, "alpha", zero=False)
    check_integer(max_iter, "max_iter", 1)
    check_number(tol, "tol", zero=False)
    solve = partial(_total_least_squares_block, alpha=alpha, max_iter=max_iter, tol=tol)
    return _solve_slices(tensor, check_gains(gamma_m, tensor.shape, None), solve)


def moving_average(Y: ArrayLike, window: int = 10) -> np.ndarray:
    """Average each slot with those just before it.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power. Missing readings (NaN) are left out of each average.
    window : int, default=10
        The number of slots in an average. The first slots use as many as there are.

    Returns
    -------
    ndarray of shape (N, F, T)
        The averages; NaN where a window holds no reading.
    """
    tensor = whole_tensor(Y)
    check_integer(window, "window", 1)
    window = min(window, tensor.shape[2])

    def trailing_sum(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, 0), (0, 0), (window - 1, 0)))
        return sliding_window_view(padded, window, axis=2).sum(axis=3)

    totals, counts = trailing_sum(np.nan_to_num(tensor)), trailing_sum(~np.isnan(tensor))
    return np.divide(totals, counts, out=np.full(tensor.shape, np.nan), where=counts > 0)


def _solve_slices(
    Y: np.ndarray, gamma_m: np.ndarray, solve: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Strip the units and call ``solve(atoms, slices)`` on blocks of slices, (S, N) to (S, P)."""
    atoms, norms = unit_columns(gamma_m)
    slices = Y.reshape(len(Y), -1).T
    unit = np.max(slices @ atoms)
    estimate = np.zeros((len(slices), len(norms)))
    if unit > 0:
        size = max(1, _BLOCK_ENTRIES // atoms.size)
        for start in range(0, len(slices), size):
            estimate[start : start + size] = solve(atoms, slices[start : start + size] / unit)
    estimate *= unit / np.where(norms > 0, norms, 1.0)
    return estimate.T.reshape(-1, *Y.shape[1:])


def _lasso_block(atoms: np.ndarray, slices: np.ndarray, alpha: float) -> np.ndarray:
    """Solve a LASSO for each slice, with one dictionary (N, P) or one each (S, N, P).

    The dual is a least-distance problem, which Lawson and Hanson reduce to one NNLS.
    """
    atoms = np.broadcast_to(atoms, (len(slices), *atoms.shape[-2:]))
    excess = np.einsum("snp,sn->sp", atoms, slices) - alpha
    systems = np.concatenate([atoms, excess[:, None]], axis=1)
    target = np.append(np.zeros(slices.shape[1]), 1.0)
    weights = np.zeros(excess.shape)
    for index in np.flatnonzero(excess.max(axis=1) > 0):
        weights[index] = nnls(systems[index], target, maxiter=30 * excess.shape[1])[0]
    return weights / (1 - np.sum(weights * excess, axis=1, keepdims=True))


def _total_least_squares_block(
    atoms: np.ndarray, slices: np.ndarray, alpha: float, max_iter: int, tol: float
) -> np.ndarray:
    estimate = _lasso_block(atoms, slices, alpha)
    objective = np.full(len(slices), np.inf)
    active = np.flatnonzero(estimate.any(axis=1))
    for _ in range(max_iter):
        x = estimate[active]
        residual = slices[active] - x @ atoms.T
        shared = residual / (1 + np.sum(x**2, axis=1, keepdims=True))
        lowered = np.sum(residual * shared, axis=1) / 2 + alpha * x.sum(axis=1)
        moving = objective[active] - lowered > tol * lowered
        objective[active] = lowered
        active = active[moving]
        if active.size == 0:
            return estimate
        perturbations = shared[moving, :, None] * x[moving, None, :]
        estimate[active] = _lasso_block(atoms + perturbations, slices[active], alpha)
    warnings.warn(
        f"sparse_total_least_squares reached max_iter={max_iter} on {active.size} slices. "
        "Raise max_iter or tol.",
        ConvergenceWarning,
        stacklevel=4,
    )
    return estimate
