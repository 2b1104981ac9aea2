"""A source's gain at any place: path loss plus kriged shadowing."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices

FIELD_PLACES = 16  # each costs a logarithm at every point of a map
_MOST_SURPRISE = 3.0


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
    heights: Array  # (S,), at which `basis` levels off

    @property
    def blur(self) -> float:
        """The radius that each place stands for; nearer points would show it as a speck."""
        return blur_radius(self.places, self.weights)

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

    def left_out(self, basis: Array) -> tuple[Array, Array, Array]:
        """Return the log gains at `sensors`, and their mean and variance given only the others.

        `basis` is theirs, ``(n, S)``. The places are weighed afresh without each sensor.
        """
        total = self.precision.sum(axis=1)
        sureness = (self.precision.diagonal() - np.square(total) / total.sum()).clip(min=1e-12)
        misses = self.coefficients / sureness[:, None]
        surprises = np.square(misses) * sureness[:, None] / 2
        # Few places stand for the posterior, so one of them may not take all the weight.
        odds = np.exp(np.minimum(surprises - surprises.min(axis=1, keepdims=True), _MOST_SURPRISE))
        weights = self.weights * odds / (odds @ self.weights)[:, None]
        miss = (weights * misses).sum(axis=1)
        spread = (weights * np.square(misses - miss[:, None])).sum(axis=1)
        residuals = np.linalg.solve(self.precision, self.coefficients[:, 0])
        values = self.log_power[0] + self.eta[0] * basis[:, 0] + residuals
        return values, values - miss, 1 / sureness + spread


def blur_radius(places: np.ndarray, weights: Array) -> float:
    """Return the radius that each of these weighted places stands for."""
    if places.ndim == 1:
        return 0.0
    return float(np.sqrt(weights @ np.square(places - weights @ places).sum(axis=1) / FIELD_PLACES))
