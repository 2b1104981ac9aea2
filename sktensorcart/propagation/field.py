"""A source's gain at any place: path loss plus kriged shadowing."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices

FIELD_PLACES = 16  # each costs a logarithm at every point of a map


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


def blur_radius(places: np.ndarray, weights: Array) -> float:
    """Return the radius that each of these weighted places stands for."""
    if places.ndim == 1:
        return 0.0
    return float(np.sqrt(weights @ np.square(places - weights @ places).sum(axis=1) / FIELD_PLACES))
