"""A conventional CP decomposition, with each component then matched to one grid point."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from sktensorcart.baselines._checks import whole_tensor
from sktensorcart.estimators.inputs import check_gains
from sktensorcart.estimators.parameters import check_integer
from sktensorcart.solvers.paper.start import canonical_sensor_order, conventional_cp
from sktensorcart.solvers.paper.steps import MaskedTensor, one_atom_omp


class CPOMPFactors(NamedTuple):
    """The CP factors of X that `cp_omp` finds, strongest source first.

    Attributes
    ----------
    spatial : ndarray of shape (P, R)
        One non-zero in each column: the source's peak power, in the unit of ``Y / gamma_m``.
        A component that matches no grid point has none.
    spectral, temporal : ndarray of shape (F, R) and (T, R)
        Columns that peak at 1. Being unconstrained, they may dip below zero.
    """

    spatial: np.ndarray
    spectral: np.ndarray
    temporal: np.ndarray

    @property
    def grid_indices(self) -> np.ndarray:
        """The grid point of each source, (R,)."""
        return self.spatial.argmax(axis=0)

    def propagation_tensor(self) -> np.ndarray:
        """Return the estimate of X, (P, F, T)."""
        return (self.spatial[:, None] * self.spectral) @ self.temporal.T


def cp_omp(
    Y: ArrayLike,
    gamma_m: ArrayLike,
    rank: int,
    random_state: int | np.random.RandomState | None = None,
) -> CPOMPFactors:
    """Decompose Y with TensorLy's ``parafac``, then place each component by one-atom OMP.

    Parameters
    ----------
    Y : array-like of shape (N, F, T)
        Linear power above the noise floor; NaN is a missing reading.
    gamma_m : array-like of shape (N, P)
        Model gains.
    rank : int
        The number of sources, R.
    random_state : int, RandomState or None, default=None
        Seeds the columns of the start for which Y has no singular vectors.

    Returns
    -------
    CPOMPFactors
    """
    tensor = whole_tensor(Y)
    gains = check_gains(gamma_m, tensor.shape, None)
    check_integer(rank, "rank", 1)
    order = canonical_sensor_order(tensor, gains)
    order = order[~np.isnan(tensor).all(axis=(1, 2))[order]]
    unit = np.nanmax(np.abs(tensor)) or 1.0
    readings = MaskedTensor.from_tensor(tensor[order] / unit)
    received, spectra, activity = conventional_cp(readings, rank, check_random_state(random_state))
    indices, powers = one_atom_omp(received, gains[order])
    powers = powers * unit * spectra.max(axis=0) * activity.max(axis=0)
    strongest = np.argsort(-powers, kind="stable")
    spatial = np.zeros((gains.shape[1], rank))
    spatial[indices[strongest], np.arange(rank)] = powers[strongest]
    return CPOMPFactors(
        spatial, _peak_at_one(spectra)[:, strongest], _peak_at_one(activity)[:, strongest]
    )


def _peak_at_one(factor: np.ndarray) -> np.ndarray:
    peaks = factor.max(axis=0)
    return np.divide(factor, peaks, out=np.ones_like(factor), where=peaks > 0)
