"""Generalised least squares and kriging: the one core of the map, the survey and the baseline."""

import numpy as np
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri, dtrtrs

from sktensorcart._compiled import Cube, compiled
from sktensorcart._typing import Array


def add_to_diagonal(matrices: Array, values: Array | float) -> Array:
    """Add `values`, ``(..., n)``, to `matrices`, ``(..., n, n)``, in place, and return these."""
    diagonals = matrices.diagonal(0, -2, -1)
    diagonals.setflags(write=True)
    diagonals += values
    return matrices


class Kriging:
    """Gaussian values at n places, about a common mean that is unknown.

    Methods take `values` as ``(n, M)``: M sets of them, each with a mean of its own.

    Parameters
    ----------
    covariance : ndarray of shape (..., n, n)
        Of the values. Leading axes hold alternatives, solved together.
    errors : ndarray of shape (n,), optional
        The variances of independent errors that `covariance` does not include.
    zero_mean : bool, default=False
        Whether the mean is known to be zero instead.

    Attributes
    ----------
    contrast : ndarray of shape (..., n, n)
        Takes the estimated mean out of values, and makes them independent, of unit variance.
    mean_weights : ndarray of shape (..., n)
        What estimates the mean from values.
    mean_variance : ndarray of shape (..., 1)
        Of that estimate.
    log_norm : ndarray of shape (..., 1)
        The restricted log likelihood is ``-chi_square / 2 - log_norm``, up to a constant.
    """

    def __init__(
        self, covariance: Array, errors: Array | None = None, zero_mean: bool = False
    ) -> None:
        shape, size = covariance.shape, covariance.shape[-1]
        self._whiteners = np.array(covariance, float, order="C").reshape(-1, size, size)
        if errors is not None:
            self._whiteners.reshape(-1, size * size)[:, :: size + 1] += errors
        for index in range(len(self._whiteners)):
            dtrtri(_factorise(self._whiteners[index]), overwrite_c=1)
        contrast, rows = _estimate_mean(self._whiteners, zero_mean)
        self.contrast, rows = contrast.reshape(shape), rows.reshape(*shape[:-2], -1)
        self.mean_weights, self.mean_variance = rows[..., :size], rows[..., size:-1]
        self.log_norm, self._freedom = rows[..., -1:], size - (not zero_mean)

    @property
    def precision(self) -> Array:
        """The inverse covariance with the mean profiled out, ``(..., n, n)``."""
        return self.contrast.swapaxes(-1, -2) @ self.contrast

    @property
    def plain_precision(self) -> Array:
        """The inverse covariance, as if the mean were known, ``(..., n, n)``."""
        lower = self._whiteners.copy()
        for index in range(len(lower)):
            dlauum(lower[index].T, overwrite_c=1)  # a third of the work of a plain product
        whole = add_to_diagonal(lower + lower.swapaxes(1, 2), -lower.diagonal(0, 1, 2))
        return whole.reshape(self.contrast.shape)

    def chi_square(self, values: Array) -> Array:
        """Return the misfit about the best mean, ``(..., M)``."""
        white = self.contrast @ values
        return np.einsum("...nm,...nm->...m", white, white)

    def deviance(self, values: Array) -> Array:
        """Return -2 log restricted likelihood, ``(..., M)``, at the covariance's best scale."""
        return _deviance(self.chi_square(values), self._freedom, self.log_norm)

    def coefficients(self, values: Array) -> Array:
        """Return c, ``(..., n, M)``: a point's value is the mean plus its covariances times c."""
        return self.contrast.swapaxes(-1, -2) @ (self.contrast @ values)

    def held_out_misses(self, values: Array) -> Array:
        """Return each value less its prediction from the others, ``(..., n, M)``."""
        return self.coefficients(values) / np.square(self.contrast).sum(axis=-2)[..., None]

    def predictor(self, cross: Array) -> tuple[Array, Array]:
        """Krige m points, given their covariances with the places, ``(..., m, n)``.

        Returns the weights on the values, ``(..., m, n)``, and what these take off each point's
        variance, ``(..., m)``: less than nothing where the mean's own error outweighs them.
        """
        of_mean = self.mean_weights[..., None, :]
        weights = cross @ self.contrast.swapaxes(-1, -2) @ self.contrast + of_mean
        return weights, ((weights + of_mean) * cross).sum(axis=-1) - self.mean_variance


def zero_mean_deviance(covariance: Array, values: Array) -> float:
    """Return the `deviance` of one set of `values`, ``(n,)``, about zero, without an inverse."""
    root = _factorise(np.array(covariance, float, order="C"))
    white = dtrtrs(root, values, trans=1)[0]
    return float(_deviance(white @ white, len(values), np.log(root.diagonal()).sum()))


def _deviance(chi_square: Array, freedom: int, log_norm: Array) -> Array:
    return freedom * np.log(np.maximum(chi_square, np.finfo(float).tiny)) + 2 * log_norm


def _factorise(covariance: Array) -> Array:
    """Overwrite a matrix in C order with its Cholesky factor; return that as LAPACK views it."""
    root, failed = dpotrf(covariance.T, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("A covariance is not positive definite.")
    return root


@compiled
def _estimate_mean(whiteners: Cube, zero_mean: bool) -> tuple[Array, Array]:
    """Return K contrasts, and rows of the mean's weights, its variance and the log norm."""
    n_sets, size, _ = whiteners.shape
    contrasts, rows = np.empty((n_sets, size, size)), np.zeros((n_sets, size + 2))
    white_ones = np.empty(size)
    for k in range(n_sets):
        information = log_norm = 0.0
        for i in range(size):
            total = 0.0
            for j in range(i + 1):
                total += whiteners[k, i, j]
            for j in range(i + 1):
                rows[k, j] += total * whiteners[k, i, j]
            white_ones[i] = total
            information += total * total
            log_norm -= np.log(whiteners[k, i, i])
        variance = 0.0 if zero_mean else 1 / information
        for j in range(size):
            rows[k, j] *= variance
        for i in range(size):
            total = white_ones[i]
            for j in range(size):
                contrasts[k, i, j] = whiteners[k, i, j] - total * rows[k, j]
        rows[k, size] = variance
        rows[k, size + 1] = log_norm if zero_mean else log_norm + np.log(information) / 2
    return contrasts, rows
