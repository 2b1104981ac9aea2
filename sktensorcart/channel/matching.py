"""Match a source's log gains to those expected from candidate places, its power unknown."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.channel.kriging import Kriging, add_to_diagonal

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
        self.gains, self.covariance, self.exponent = gains, covariance, exponent
        self._heard, self._faint = gains.heard.nonzero()[0], gains.faint.nonzero()[0]
        self.power_variance: Array = np.ones(1)
        if not self._heard.size:
            return
        heard, faint = self._heard, self._faint
        self.kriging = kriging = Kriging(
            add_to_diagonal(_block(covariance, heard, heard), gains.variances[heard])
        )
        self._power, self.power_variance = kriging.trend_weights, kriging.trend_covariance[..., 0]
        self._values = gains.values[heard, None]
        self._white = kriging.contrast @ self._values
        self._level = (self._power @ self._values)[..., 0]
        if faint.size:
            self._faint_weights, explained = kriging.predictor(_block(covariance, faint, heard))
            self.faint_variance = np.maximum(covariance[..., faint, faint, None] - explained, 0.0)
            self._faint_levels = self._faint_weights @ self._values
            self._bounds = _Bounds.of(
                gains.values[faint, None], gains.scores[faint, None], self.faint_variance
            )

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
        slope = self._at_heard(basis)
        white_slope = self.kriging.contrast @ slope
        white = white_slope * -prior
        white += self._white
        chi_square = _dot(white, white)
        if spread:
            pull = _dot(white, white_slope)
            precision = _dot(white_slope, white_slope) + 1 / spread
            shift = np.maximum(pull / precision, LEAST_ETA - prior)
            chi_square += shift * (shift * precision - 2 * pull)
            eta, variance = prior + shift, 1 / precision
            log_likelihood = -0.5 * (chi_square + np.log(spread * precision))
        else:
            variance = np.zeros(chi_square.shape)
            eta, log_likelihood = variance + prior, -0.5 * chi_square
        log_likelihood -= self.kriging.log_norm
        if self._faint.size:
            log_likelihood += self.faint_log_likelihood(basis, eta)
        log_power = self._level - eta * (self._power @ slope)[..., 0, :]
        return Match(log_likelihood, chi_square, log_power, eta, variance)

    def faint_log_likelihood(self, basis: Array, eta: Array, shares: Array | None = None) -> Array:
        """Return what the faint sensors add to each place's score, given the heard ones.

        Each counts for its part of `shares`, ``(n_faint,)``, or else in full.
        """
        each = self._bounds.log_likelihood(self.faint_mean(basis, eta))
        return each.sum(axis=-2) if shares is None else shares @ each

    def log_power(self, expected: Array) -> Array:
        """Return the best log power for each column of `expected` log gains, ``(N, M)``."""
        if not self._heard.size:
            return np.full(expected.shape[1], _LOG_TINY)
        return (self._power @ (self._values - self._at_heard(expected)))[..., 0, :]

    def faint_mean(self, basis: Array, eta: Array) -> Array:
        """Predict the faint sensors' log gains, ``(..., n_faint, M)``, from the heard ones."""
        mean = basis.take(self._faint, 0) - self._faint_weights @ self._at_heard(basis)
        mean *= eta[..., None, :]
        mean += self._faint_levels
        return mean

    def _at_heard(self, rows: Array) -> Array:
        return rows if len(rows) == len(self._heard) else rows.take(self._heard, 0)


def weigh_perturbation(gains: LogGains, covariance: Array, weight: float) -> tuple[LogGains, Array]:
    """Make a departure from the model `weight` times as costly, against a gain's own error."""
    if weight > 1:
        return gains, covariance / weight
    return gains._replace(variances=gains.variances * weight), covariance


def _block(matrices: Array, rows: Indices, columns: Indices) -> Array:
    """Copy some rows and columns, each in ascending order, of square matrices."""
    if len(rows) == matrices.shape[-1]:
        return matrices.copy()
    return matrices.take(rows, -2).take(columns, -1)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...nm,...nm->...m", first, second)


class _Bounds(NamedTuple):
    """The likelihood of gains too faint to measure, whose true logs are Gaussian.

    As a function of the true log gain it is a step, for any gain lost in the noise will do, plus
    a bump at the measured value. Both have closed forms under Gaussian blur.
    """

    edge: Array
    steepness: Array
    step_height: Array
    centre: Array
    curvature: Array
    bump_height: Array

    @classmethod
    def of(cls, log_errors: Array, scores: Array, variance: Array) -> Self:
        """Prepare for gains of `scores` errors, whose true logs have that `variance`."""
        lost, centre = np.exp(-0.5 * scores**2), np.maximum(scores, 0.5)
        width = np.minimum(1 / centre**2, 0.5)
        return cls(
            edge=log_errors + np.log(1.2 + scores),
            steepness=1 / np.sqrt(variance + 0.2),
            step_height=lost,
            centre=log_errors + np.log(centre),
            curvature=-0.5 / (width + variance),
            bump_height=(1 - lost) * np.sqrt(width / (width + variance)),
        )

    def log_likelihood(self, means: Array) -> Array:
        """Score the true logs' `means`, ``(..., n, M)``."""
        step, bump = self.edge - means, means - self.centre
        step *= self.steepness
        ndtr(step, out=step)
        step *= self.step_height
        bump *= bump
        bump *= self.curvature
        np.exp(bump, out=bump)
        bump *= self.bump_height
        step += bump
        step += 1e-30
        return np.log(step, out=step)
