"""A source's gain at any place, path loss plus kriged shadowing: the solver's third step."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.channel.environment import Environment
from sktensorcart.channel.links import Links
from sktensorcart.channel.matching import Exponent, LogGains, Matcher, weigh_perturbation
from sktensorcart.channel.posterior import Posterior

_PLACES = 16  # each costs a logarithm at every point of a map
_NODES = np.linspace(-5, 5, 81)


class SourceField(NamedTuple):
    """A source's log gain, as a mixture over S places where the source may be.

    For place ``s`` it is ``log_power[s] + eta[s] * basis + covariance @ coefficients[:, s]``,
    where `covariance` is that of the shadowing between the point and the `sensors`.
    """

    places: np.ndarray  # (S, d), or (S,) columns of a table
    weights: Array  # (S,)
    eta: Array  # (S,)
    log_power: Array  # (S,)
    sensors: Indices  # (n,)
    coefficients: Array  # (n, S)
    precision: Array  # (n, n), inverse covariance of the sensors' log gains

    @property
    def blur(self) -> float:
        """The radius that each place stands for; nearer points would show it as a speck."""
        return _blur(self.places, self.weights)

    def mean(self, basis: Array, covariance: Array) -> Array:
        """Return the log gain at M points, from `basis` ``(M, S)``, `covariance` ``(M, N)``."""
        pull = np.zeros(covariance.shape[1])
        pull[self.sensors] = self.coefficients @ self.weights
        return self.weights @ self.log_power + basis @ (self.weights * self.eta) + covariance @ pull

    def variance(self, basis: Array, covariance: Array, prior: float) -> Array:
        """Return the variance of that log gain: shadowing, power and position all being unsure."""
        covariance = covariance[:, self.sensors]
        by_place = self.log_power + self.eta * basis + covariance @ self.coefficients
        spread = np.square(by_place - (by_place @ self.weights)[:, None]) @ self.weights
        kriging = covariance @ self.precision
        unknown_power = np.square(1 - kriging.sum(axis=1)) / (self.precision.sum() or np.inf)
        shadowing = np.maximum(prior - np.einsum("mn,mn->m", kriging, covariance), 0.0)
        return spread + unknown_power + shadowing


def _blur(places: np.ndarray, weights: Array) -> float:
    if places.ndim == 1:
        return 0.0
    return float(np.sqrt(weights @ np.square(places - weights @ places).sum(axis=1) / _PLACES))


def krige_source(
    gains: LogGains,
    posterior: Posterior,
    links: Links,
    environment: Environment,
    exponent: Exponent,
    lambda_p: float,
) -> tuple[SourceField, Array]:
    """Build a source's field, and estimate its linear gain at every sensor, ``(N,)``."""
    places, weights = posterior.thinned(_PLACES)
    basis = links.basis(places)
    if blur := _blur(places, weights):
        basis = np.minimum(basis, -np.log(blur))
    covariance = environment.covariance(links, np.arange(len(basis)))
    gains, covariance = weigh_perturbation(gains, covariance, lambda_p)
    matcher = Matcher(gains, covariance, exponent)
    eta = matcher.match(basis).eta
    if gains.heard.any() and gains.faint.any():
        gains = _with_faint_as_values(gains, matcher, matcher.faint_mean(basis, eta), weights)
        matcher = Matcher(gains, covariance, exponent)
    log_power = matcher.log_power(eta * basis)
    sensors = np.flatnonzero(gains.heard)
    precision = np.linalg.inv(
        covariance[sensors[:, None], sensors] + np.diag(gains.variances[sensors])
    )
    expected = log_power + eta * basis
    coefficients = precision @ (gains.values[:, None] - expected)[sensors]
    fitted = np.exp((expected + covariance[:, sensors] @ coefficients) @ weights)
    # The field is used with the shadowing's own covariance, not the weighted one.
    undo = max(lambda_p, 1.0)
    field = SourceField(
        places, weights, eta, log_power, sensors, coefficients / undo, precision / undo
    )
    return field, fitted


def _with_faint_as_values(
    gains: LogGains, matcher: Matcher, means: Array, weights: Array
) -> LogGains:
    """Replace each upper bound with the Gaussian reading that would have the same effect."""
    faint = gains.faint
    mean = means @ weights
    prior = matcher.faint_variance[:, 0] + np.square(means - mean[:, None]) @ weights + 1e-12
    nodes = mean[:, None] + np.sqrt(prior)[:, None] * _NODES
    in_errors = np.exp(np.minimum(nodes - gains.values[faint, None], 30.0))
    scores = -0.5 * (_NODES**2 + np.square(gains.scores[faint, None] - in_errors))
    mass = np.exp(scores - scores.max(axis=1, keepdims=True))
    mass /= mass.sum(axis=1, keepdims=True)
    shift = mass @ _NODES
    kept = np.clip(mass @ _NODES**2 - shift**2, 0.05, 0.95)
    values, variances = gains.values.copy(), gains.variances.copy()
    values[faint] = mean + np.sqrt(prior) * shift / (1 - kept)
    variances[faint] = prior * kept / (1 - kept)
    return LogGains(values, variances, gains.heard | faint, np.zeros_like(faint), gains.scores)
