"""How likely a reading, or a gap, is where a signal is expected.

The signal that arrives scatters about its expectation, farther downwards than upwards. A receiver
logs it if it passes its sensitivity, unless it is lost for another reason. Just above that, noise
decides the number that is logged, so a weak reading says only that the signal was weak.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.propagation.shadowing import DB_PER_LN

OFF = np.inf  # in place of a reading: the receiver was not listening
WEAK = -np.inf  # in place of a reading: it was logged, but under the receiver's limit
STRAY = 0.002  # the chance of an outcome that nothing explains
STRAY_DENSITY = STRAY / 40  # for each dB


class NetworkModel(NamedTuple):
    """Path loss and the receivers. Arrays are ``(N,)``, and all but `losses` are in dB."""

    gains: Array  # the signal at `unit` distance from a transmitter of the usual power
    scales: Array  # of the scatter's lower tail
    depths: Array  # of the sensitivity under the limit
    losses: Array  # the share of even the strongest signals that is not logged
    limits: Array  # readings under these are weak
    eta: float
    height: float  # in the coordinates' unit; path loss levels off at this distance
    skew: float  # how many times faster the scatter's upper tail falls than its lower
    power_spread: float  # between transmissions
    unit: float

    def signals(self, sensors: Array, places: Array) -> Array:
        """Return the expected signal from M places, ``(M, N)``."""
        return self.gains + self.eta * self.closeness(cdist(places, sensors, "sqeuclidean"))

    def closeness(self, squares: Array) -> Array:
        """Return the path gain per unit of `eta` at these squared distances."""
        return float(-DB_PER_LN / 2) * np.log((squares + self.height**2) / self.unit**2)

    @property
    def spread(self) -> float:
        """The usual standard deviation of a reading, near enough."""
        return float(np.median(self.scales) * np.sqrt(1.645 + (1 + 0.645 / self.skew) / self.skew))


class ScatterTail(NamedTuple):
    """The scatter's law, a skewed logistic one, at some points z."""

    above: Array  # the chance to exceed z
    by_z: Array  # the slope of minus its log
    by_skew: Array  # and that by the log of the skew

    @classmethod
    def at(cls, z: Array, skew: float) -> "ScatterTail":
        """Evaluate it at points that count scales from about the median."""
        median = float(np.log(2 ** (1 / skew) - 1))
        z = z + median
        small = np.exp(-np.abs(z))
        softplus = skew * (np.maximum(z, 0.0) + np.log1p(small))
        by_z = skew * np.maximum(small, z > 0) / (1 + small)
        return cls(np.exp(-np.minimum(softplus, 60.0)), by_z, softplus + by_z * median_slope(skew))

    @property
    def density(self) -> Array:
        """Of z."""
        return self.above * self.by_z


def median_slope(skew: float) -> float:
    """Return how fast the median of the plain law moves with the log of the skew."""
    return float(-np.log(2) / skew / (1 - 2 ** (-1 / skew)))
