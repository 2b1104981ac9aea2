"""Log-normal shadowing, correlated between near sensors."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.channel.kriging import add_to_diagonal

DB_PER_LN = 10 / np.log(10)  # of power: dB = DB_PER_LN * ln(power)

# The shapes that are weighed: a range, in typical distances between sensors, and a nugget.
USUAL_RANGE = 0.4
SHAPES = np.array(
    [*product(USUAL_RANGE * np.array([1 / 3, 1.0, 3.0]), (0.03, 0.3, 0.7)), (USUAL_RANGE, 1.0)]
)
SHAPE_CHANCES = np.append(np.outer([0.3, 0.4, 0.3], [0.4, 0.3, 0.15]), 0.15)
_RANGES, _RANGE_OF_SHAPE = np.unique(SHAPES[:, 0], return_inverse=True)


def shape_correlations(distances: Array, shapes: Any = slice(None)) -> Array:
    """Return correlations ``(K, n, n)`` for some of `SHAPES`, at distances in their unit."""
    nuggets, which = SHAPES[shapes, 1, None], _RANGE_OF_SHAPE[shapes]
    # Shapes share their ranges, and each range that is asked for is worked out once.
    asked = np.bincount(which, minlength=len(_RANGES)) > 0
    ranges, which = _RANGES[asked], asked.cumsum()[which] - 1
    correlations = np.exp(distances / -ranges[:, None, None]).take(which, 0)
    correlations *= 1 - nuggets[:, None]
    return add_to_diagonal(correlations, nuggets)


class Shapes(NamedTuple):
    """One source's beliefs about `SHAPES`. Arrays are ``(K,)``."""

    chances: Array  # from the other sources alone
    stds_db: Array
    best: int  # by all sources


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
        return add_to_diagonal(self.shared(distances), self.variance * self.nugget)
