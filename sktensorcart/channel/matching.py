"""Match a source's log gains to those expected from candidate places, its power unknown."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from sktensorcart._typing import Array, Mask
from sktensorcart.channel.kriging import Kriging

_HEARD = 3.0  # standard errors
LEAST_ETA = 0.5  # under it, levels say nothing of distance
_LOG_TINY = -300.0  # the log power of a source that no sensor hears


class LogGains(NamedTuple):
    """One source's gains at N sensors, in natural logarithms.

    A sensor has `heard` the source, or found it too `faint` to measure, or said nothing. For a
    faint one, `values` is the log of the gain's error and `scores` the gain in such errors.
    """

    values: Array
    variances: Array
    heard: Mask
    faint: Mask
    scores: Array

    @classmethod
    def from_linear(cls, gains: Array, errors: Array) -> Self:
        """Convert gains and their standard errors; an infinite error means no reading."""
        read = np.isfinite(errors) & (errors > 0)
        errors = np.where(read, errors, 1.0)
        scores = np.where(read, np.maximum(gains, 0.0) / errors, 0.0)
        # The best sensors must fix the power even when all are marginal.
        bar = np.clip(np.sort(scores)[-3:][0], min(_HEARD / 2, scores.max()), _HEARD)
        heard = (scores >= bar) & (scores > 0)
        values = np.log(np.where(heard, gains, errors))
        return cls(values, 1 / np.maximum(scores, 1.0) ** 2, heard, read & ~heard, scores)

    def take(self, sensors: Any) -> Self:
        """Keep the sensors that an index picks."""
        return type(self)(*(field[sensors] for field in self))


class Exponent(NamedTuple):
    """A Gaussian belief about the factor on the expected log gains: the path-loss exponent."""

    mean: float = 1.0
    variance: float = 0.0


class Match(NamedTuple):
    """How well each of M places explains a source. Arrays are ``(..., M)``."""

    log_likelihood: Array
    chi_square: Array
    log_power: Array
    eta: Array
    eta_variance: Array


class Matcher:
    """Generalised least squares of one source's log gains on many candidate places.

    Parameters
    ----------
    gains : LogGains
    covariance : ndarray of shape (..., N, N)
        Of the log gains about their expectation, without `gains.variances`. Leading axes hold
        alternatives, which are matched together.
    exponent : Exponent
    """

    def __init__(self, gains: LogGains, covariance: Array, exponent: Exponent) -> None:
        self.gains, self.exponent = gains, exponent
        self._heard, self._faint = np.flatnonzero(gains.heard), np.flatnonzero(gains.faint)
        self.power_variance: Array = np.ones(1)
        if not self._heard.size:
            return
        heard, faint = self._heard, self._faint
        total = covariance.take(heard, -2).take(heard, -1) + np.diag(gains.variances[heard])
        self.kriging = kriging = Kriging(total)
        self._power, self.power_variance = kriging.trend_weights, kriging.trend_covariance[..., 0]
        if faint.size:
            self._faint_weights, explained = kriging.predictor(
                covariance[..., faint[:, None], heard]
            )
            self.faint_variance = (covariance[..., faint, faint, None] - explained).clip(min=0.0)

    @property
    def precision(self) -> Array:
        """Inverse covariance of the heard sensors' residuals, with the power profiled out."""
        return self.kriging.precision

    def match(self, basis: Array) -> Match:
        """Score places from which the log gains would be ``eta * basis``, ``(N, M)``."""
        prior, spread = self.exponent
        if not self._heard.size:
            zero = np.zeros(basis.shape[1])
            return Match(zero, zero, zero + _LOG_TINY, zero + prior, zero + spread)
        slope = basis[self._heard]
        residual = self.gains.values[self._heard, None] - prior * slope
        white = self.kriging.contrast @ residual
        chi_square = _dot(white, white)
        log_power = (self._power @ residual)[..., 0, :]
        shift, widening = np.zeros(chi_square.shape), np.ones(chi_square.shape)
        if spread:
            white_slope = self.kriging.contrast @ slope
            pull = _dot(white, white_slope)
            widening += spread * _dot(white_slope, white_slope)
            shift = np.maximum(spread * pull / widening, LEAST_ETA - prior)
            chi_square += shift * (shift * widening / spread - 2 * pull)
            log_power -= shift * (self._power @ slope)[..., 0, :]
        log_likelihood = -0.5 * (chi_square + (np.log(widening) if spread else 0))
        log_likelihood -= self.kriging.log_norm
        eta = prior + shift
        log_likelihood += self.faint_log_likelihood(basis, eta)
        return Match(log_likelihood, chi_square, log_power, eta, spread / widening)

    def faint_log_likelihood(
        self, basis: Array, eta: Array, shares: Array | float = 1.0
    ) -> Array | float:
        """Return what the faint sensors add to each place's score, given the heard ones.

        Each counts for its part of `shares`, ``(n_faint, 1)``.
        """
        if not self._faint.size:
            return 0.0
        level = self.faint_mean(basis, eta) - self.gains.values[self._faint, None]
        scores = self.gains.scores[self._faint, None]
        return (shares * _faint_log_likelihood(level, self.faint_variance, scores)).sum(axis=-2)

    def log_power(self, expected: Array) -> Array:
        """Return the best log power for each column of `expected` log gains, ``(N, M)``."""
        if not self._heard.size:
            return np.full(expected.shape[1], _LOG_TINY)
        return (self._power @ (self.gains.values[:, None] - expected)[self._heard])[..., 0, :]

    def faint_mean(self, basis: Array, eta: Array) -> Array:
        """Predict the faint sensors' log gains, ``(..., n_faint, M)``, from the heard ones."""
        unexplained = basis[self._faint] - self._faint_weights @ basis[self._heard]
        return (
            eta[..., None, :] * unexplained
            + self._faint_weights @ self.gains.values[self._heard, None]
        )


def weigh_perturbation(gains: LogGains, covariance: Array, weight: float) -> tuple[LogGains, Array]:
    """Make a departure from the model `weight` times as costly, against a gain's own error."""
    return gains._replace(variances=gains.variances * min(weight, 1.0)), covariance / max(
        weight, 1.0
    )


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...nm,...nm->...m", first, second)


def _faint_log_likelihood(level: Array, variance: Array, scores: Array) -> Array:
    """Likelihood of a gain of `scores` errors, if its true log is Gaussian around `level`.

    As a function of the true log gain it is a step, for any gain lost in the noise will do, plus
    a bump at the measured value. Both have closed forms under Gaussian blur.
    """
    lost = np.exp(-0.5 * scores**2)
    step = lost * ndtr((np.log(1.2 + scores) - level) / np.sqrt(variance + 0.2))
    centre = np.maximum(scores, 0.5)
    width = np.minimum(1 / centre**2, 0.5)
    bump = np.exp(np.square(level - np.log(centre)) * (-0.5 / (width + variance)))
    return np.log(step + (1 - lost) * np.sqrt(width / (width + variance)) * bump + 1e-30)
