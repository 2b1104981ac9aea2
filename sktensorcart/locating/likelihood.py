"""The likelihood of log gains, given those that are expected from some places.

They differ by an unknown power, and by shadowing that is correlated between sensors and of unknown
strength: Student's t. A gain too faint to measure is an upper bound. What is expected is path loss
(`hypotheses`), a sum of such terms (`mixture`), one over a floor (`steady`), or a survey's map.
"""

from math import lgamma
from typing import Any, NamedTuple, Self

import numpy as np

from sktensorcart._compiled import Cube, Matrix, Vector, compiled
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.propagation.kriging import Kriging
from sktensorcart.propagation.vectorised import log_faint_likelihood

_HEARD = 3.0  # standard errors
LEAST_ETA = 0.5  # under it, levels say nothing of distance
STRENGTH_FREEDOM = 6.0  # a source's shadowing may well be half or twice the usual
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
        best = np.sort(scores)[-3:]
        bar = min(max(best[0], min(_HEARD / 2, best[-1])), _HEARD)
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
        if not self._heard.size:
            self.power_variance: Array = np.ones(1)
            return
        heard, faint = self._heard, self._faint
        self.kriging = kriging = Kriging(_block(covariance, heard, heard), gains.variances[heard])
        self.power_variance, self._values = kriging.mean_variance, gains.values[heard]
        self._contrast = kriging.contrast.reshape(-1, len(heard), len(heard))
        self._statistics = (
            self._values,
            self._contrast @ self._values,
            kriging.mean_weights.reshape(-1, len(heard)).copy(),
            kriging.log_norm.flatten(),
        )
        if faint.size:
            weights, explained = kriging.predictor(_block(covariance, faint, heard))
            own = covariance.diagonal(0, -2, -1).take(faint, -1)
            self.faint_variance = np.maximum(own - explained, 0.0)
            self._faint_weights, self._faint_levels = weights, (weights @ self._values)[..., None]
            variances = self.faint_variance.reshape(-1, len(faint))
            self._bounds = variances, gains.values[faint], gains.scores[faint]
            self._full_shares = np.ones(len(faint))

    @property
    def precision(self) -> Array:
        """Inverse covariance of the heard sensors' residuals, with the power profiled out."""
        return self.kriging.precision

    def match(self, basis: Array) -> Match:
        """Score places from which the log gains would be ``eta * basis``, ``(N, M)``."""
        match = self.match_heard(basis)
        if self._heard.size and self._faint.size:
            match.log_likelihood[...] += self.faint_log_likelihood(basis, match.eta)
        return match

    def match_heard(self, basis: Array) -> Match:
        """Like `match`, without the faint sensors, which only add to the log likelihood."""
        prior, spread = self.exponent
        if not self._heard.size:
            zero = np.zeros(basis.shape[1])
            return Match(zero, zero, zero + _LOG_TINY, zero + prior, zero + spread)
        slope = self.at_heard(basis)
        table = _regress(slope, self._contrast @ slope, *self._statistics, prior, spread)
        table = table.reshape(len(table), *self.covariance.shape[:-2], slope.shape[1])
        return Match(table[0], table[1], table[2], table[3], table[4])  # faster than unpacking

    def faint_log_likelihood(self, basis: Array, eta: Array, shares: Array | None = None) -> Array:
        """Return what the faint sensors add to each place's score, given the heard ones.

        Each counts for its part of `shares`, ``(n_faint,)``, or else in full.
        """
        means = self.faint_mean(basis, eta)
        shares = self._full_shares if shares is None else shares
        stacked = means.reshape(len(self._contrast), len(self._faint), basis.shape[1])
        return log_faint_likelihood(stacked, *self._bounds, shares).reshape(eta.shape)

    def log_power(self, expected: Array) -> Array:
        """Return the best log power for each column of `expected` log gains, ``(N, M)``."""
        if not self._heard.size:
            return np.full(expected.shape[1], _LOG_TINY)
        return self.kriging.mean_weights @ (self._values[:, None] - self.at_heard(expected))

    def faint_mean(self, basis: Array, eta: Array) -> Array:
        """Predict the faint sensors' log gains, ``(..., n_faint, M)``, from the heard ones."""
        mean = basis.take(self._faint, 0) - self._faint_weights @ self.at_heard(basis)
        mean *= eta[..., None, :]
        mean += self._faint_levels
        return mean

    def at_heard(self, rows: Array) -> Array:
        """Keep the rows, ``(N, M)``, of the sensors that heard the source."""
        return rows if len(rows) == len(self._heard) else rows.take(self._heard, 0)


def student(
    chi_square: Array, count: int, strength: Array | float = 1.0, freedom: float = STRENGTH_FREEDOM
) -> Array:
    """Return the log likelihood of `count` whitened residuals whose variance is about `strength`.

    With infinite `freedom` and a strength of 1, this is ``-chi_square / 2``.
    """
    norm = lgamma((freedom + count) / 2) - lgamma(freedom / 2)
    misfit = (freedom + count) * np.log1p(chi_square / (freedom * strength))
    return norm - (misfit + count * np.log(strength * freedom / 2)) / 2


def weigh_perturbation(gains: LogGains, covariance: Array, weight: float) -> tuple[LogGains, Array]:
    """Make a departure from the model `weight` times as costly, against a gain's own error."""
    if weight > 1:
        return gains, covariance / weight
    return gains._replace(variances=gains.variances * weight), covariance


def _block(matrices: Array, rows: Indices, columns: Indices) -> Array:
    """Return some rows and columns, each in ascending order, of square matrices."""
    if len(rows) == matrices.shape[-1]:
        return matrices
    return matrices.take(rows, -2).take(columns, -1)


@compiled
def _regress(
    slopes: Matrix,
    white_slopes: Cube,
    values: Vector,
    white_values: Matrix,
    power_weights: Matrix,
    log_norms: Vector,
    prior: float,
    spread: float,
) -> Array:
    """Return a `Match` of the heard sensors, ``(5, K, M)``, for `slopes` ``(n, M)``."""
    n_sets, n_sensors, n_places = white_slopes.shape
    match = np.zeros((5, n_sets, n_places))
    for k in range(n_sets):
        level = 0.0
        # Rows 1 to 4 first gather the sums from which they follow.
        for i in range(n_sensors):
            value, weight = white_values[k, i], power_weights[k, i]
            level += weight * values[i]
            for m in range(n_places):
                slope = white_slopes[k, i, m]
                miss = value - prior * slope
                match[1, k, m] += miss * miss
                match[2, k, m] += weight * slopes[i, m]
                match[3, k, m] += miss * slope
                match[4, k, m] += slope * slope
        for m in range(n_places):
            chi_square, eta, variance, volume = match[1, k, m], prior, 0.0, 0.0
            if spread:
                pull, precision = match[3, k, m], match[4, k, m] + 1 / spread
                variance, volume = 1 / precision, np.log(spread * precision)
                shift = max(pull * variance, LEAST_ETA - prior)
                chi_square += shift * (shift * precision - 2 * pull)
                eta += shift
            match[0, k, m] = -0.5 * (chi_square + volume) - log_norms[k]
            match[1, k, m] = chi_square
            match[2, k, m] = level - eta * match[2, k, m]
            match[3, k, m] = eta
            match[4, k, m] = variance
    return match
