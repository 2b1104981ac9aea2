"""Log-normal shadowing, correlated between near sensors."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array

DB_PER_LN = 10 / np.log(10)  # of power: dB = DB_PER_LN * ln(power)


class Shadowing(NamedTuple):
    """Statistics of the gains' departure from the model.

    Attributes
    ----------
    std_db : float
        Standard deviation, in dB.
    range : float
        Distance over which the correlation falls to ``1 / e``, in the unit of the coordinates.
    nugget : float
        Share of the variance that is each sensor's own, such as fading and calibration error.
    """

    std_db: float
    range: float
    nugget: float

    @property
    def variance(self) -> float:
        """Variance of the natural logarithm of a gain."""
        return float(self.std_db / DB_PER_LN) ** 2

    def shared(self, distances: Array) -> Array:
        """Return the covariance of log gains between distinct sensors at these distances."""
        covariance = distances * (-1 / self.range)
        np.exp(covariance, out=covariance)
        covariance *= self.variance * (1 - self.nugget)
        return covariance

    def covariance(self, distances: Array) -> Array:
        """Return the covariance of log gains among sensors with ``(N, N)`` mutual distances."""
        return self.shared(distances) + self.variance * self.nugget * np.eye(len(distances))
