"""Generalised least squares and kriging: the one core of the map, the survey and the baseline."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri, dtrtrs

from sktensorcart._typing import Array


def add_to_diagonal(matrices: Array, values: Array | float) -> Array:
    """Add `values`, ``(..., n)``, to `matrices`, ``(..., n, n)``, in place, and return these."""
    diagonals = matrices.diagonal(0, -2, -1)
    diagonals.setflags(write=True)
    diagonals += values
    return matrices


def _transposed(matrices: Array) -> Array:
    """View a stack of matrices, ``(K, n, n)``, in the order that LAPACK overwrites."""
    return matrices.reshape(-1, *matrices.shape[-2:]).swapaxes(1, 2)


class Kriging:
    """Gaussian values at n places, about a trend whose p factors are unknown.

    Methods take `values` as ``(n, M)``: M sets of them, each with factors of its own.

    Parameters
    ----------
    covariance : ndarray of shape (..., n, n)
        Of the values, their errors included. Leading axes hold alternatives, solved together.
    trend : ndarray of shape (n, p), optional
        By default a constant, which is ordinary kriging. With no columns, the mean is zero.

    Attributes
    ----------
    trend_covariance : ndarray of shape (..., p, p)
        Of the estimated factors.
    log_norm : ndarray of shape (..., 1)
        The restricted log likelihood is ``-chi_square / 2 - log_norm``, up to a constant.
    """

    def __init__(self, covariance: Array, trend: Array | None = None) -> None:
        self._root = np.array(covariance, float, order="C")
        for root in _transposed(self._root):
            if dpotrf(root, overwrite_a=1)[1]:
                raise np.linalg.LinAlgError("A covariance is not positive definite.")
        ones = np.ones((covariance.shape[-1], 1))
        self.log_norm = np.log(self._root.diagonal(0, -2, -1)) @ ones
        self._trend = self._whitener @ ones if trend is None else self.whiten(trend)
        information = self._trend.swapaxes(-1, -2) @ self._trend
        if information.shape[-1] == 1:  # the usual case, and LAPACK's overhead would show
            self.trend_covariance = 1 / information
            self.log_norm += 0.5 * np.log(information[..., 0])
        else:
            self.trend_covariance = np.linalg.inv(information)
            self.log_norm += 0.5 * np.linalg.slogdet(information)[1][..., None]

    @cached_property
    def _whitener(self) -> Array:
        whitener = self._root.copy()
        for root in _transposed(whitener):
            dtrtri(root, overwrite_c=1)
        return whitener

    def whiten(self, values: Array) -> Array:
        """Turn values into independent ones of unit variance, ``(..., n, M)``."""
        if self._root.ndim > 2 or "_whitener" in vars(self):
            return self._whitener @ values
        # One solve costs far less than the inverse, which a search for a covariance never needs.
        return dtrtrs(self._root.T, values, trans=1)[0] if values.size else values

    @cached_property
    def trend_weights(self) -> Array:
        """What estimates the trend's factors from values, ``(..., p, n)``."""
        return self.trend_covariance @ self._trend.swapaxes(-1, -2) @ self._whitener

    @cached_property
    def contrast(self) -> Array:
        """What takes the estimated trend out of values and whitens them, ``(..., n, n)``."""
        # BLAS is slow at the outer product that one factor asks for.
        product = np.multiply if self._trend.shape[-1] == 1 else np.matmul
        trend = product(self._trend, self.trend_weights)
        return np.subtract(self._whitener, trend, out=trend)

    @property
    def precision(self) -> Array:
        """The inverse covariance with the trend profiled out, ``(..., n, n)``."""
        return self.contrast.swapaxes(-1, -2) @ self.contrast

    @property
    def plain_precision(self) -> Array:
        """The inverse covariance, as if the trend were known, ``(..., n, n)``."""
        lower = self._whitener.copy()
        for whitener in _transposed(lower):
            dlauum(whitener, overwrite_c=1)  # a third of the work of a plain product
        return add_to_diagonal(lower + lower.swapaxes(-1, -2), -lower.diagonal(0, -2, -1))

    def chi_square(self, values: Array) -> Array:
        """Return the misfit about the best trend, ``(..., M)``."""
        white = self.whiten(values)
        white = white - self._trend @ (
            self.trend_covariance @ (self._trend.swapaxes(-1, -2) @ white)
        )
        return np.einsum("...nm,...nm->...m", white, white)

    def deviance(self, values: Array) -> Array:
        """Return -2 log restricted likelihood, ``(..., M)``, at the covariance's best scale."""
        n_places, n_factors = self._trend.shape[-2:]
        misfit = np.maximum(self.chi_square(values), np.finfo(float).tiny)
        return (n_places - n_factors) * np.log(misfit) + 2 * self.log_norm

    def coefficients(self, values: Array) -> Array:
        """Return c, ``(..., n, M)``: a point's value is its trend plus its covariances times c."""
        return self.contrast.swapaxes(-1, -2) @ (self.contrast @ values)

    def held_out_misses(self, values: Array) -> Array:
        """Return each value less its prediction from the others, ``(..., n, M)``."""
        return self.coefficients(values) / np.square(self.contrast).sum(axis=-2)[..., None]

    def predictor(self, cross: Array, trend: Array | None = None) -> tuple[Array, Array]:
        """Krige m points, given their covariances ``(..., m, n)`` and trend ``(m, p)``.

        Returns the weights on the values, ``(..., m, n)``, and what these take off each point's
        variance, ``(..., m, 1)``: less than nothing where the trend's own error outweighs them.
        """
        link = cross @ self._whitener.swapaxes(-1, -2)
        unmet = (1.0 if trend is None else trend) - link @ self._trend
        doubt = (unmet @ self.trend_covariance * unmet).sum(axis=-1, keepdims=True)
        explained = np.square(link).sum(axis=-1, keepdims=True) - doubt
        return link @ self._whitener + unmet @ self.trend_weights, explained
