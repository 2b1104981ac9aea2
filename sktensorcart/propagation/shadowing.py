"""Log-normal shadowing, correlated between near sensors."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.kriging import add_to_diagonal
from sktensorcart.propagation.vectorised import exp

DB_PER_LN = 10 / np.log(10)  # of power: dB = DB_PER_LN * ln(power)

# The shapes that are weighed: a range, in typical distances between sensors, and a nugget.
USUAL_RANGE = 0.4
SHAPES = np.array(
    [*product(USUAL_RANGE * np.array([1 / 3, 1.0, 3.0]), (0.03, 0.3, 0.7)), (USUAL_RANGE, 1.0)]
)
SHAPE_CHANCES = np.append(np.outer([0.3, 0.4, 0.3], [0.4, 0.3, 0.15]), 0.15)
_RANGES, _RANGE_OF_SHAPE = np.unique(SHAPES[:, 0], return_inverse=True)
_DECAYS, _NUGGETS = -1 / _RANGES[:, None, None], SHAPES[:, 1]
ALL_SHAPES = np.arange(len(SHAPES))


def shape_covariances(
    distances: Array,
    shapes: Indices | list[int],
    variances: Array | float,
    own: Array | float = 0.0,
) -> Array:
    """Return covariances ``(K, n, n)`` for some of `SHAPES`, at distances in their unit.

    Each shape has one of the `variances`, and each place has its `own`, ``(n,)``, beside.
    """
    which = _RANGE_OF_SHAPE[shapes]
    if len(which) > len(_RANGES):  # shapes share their ranges
        covariances = exp(distances * _DECAYS).take(which, 0)
    else:
        covariances = exp(distances * _DECAYS[which])
    nuggets = _NUGGETS[shapes] * variances
    covariances *= (variances - nuggets)[:, None, None]
    return add_to_diagonal(covariances, nuggets[:, None] + own)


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
        Length of the correlation, in the unit of the coordinates. At a `smoothness` of 0.5, the
        correlation falls to ``1 / e`` over it.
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

    @property
    def smoothness(self) -> float:
        """The order of the Matérn correlation: 0.5 (exponential), 1.5 or 2.5."""
        return 0.5

    def shared(self, distances: Array) -> Array:
        """Return the covariance of log gains between distinct sensors at these distances."""
        lags = distances * (-1 / self.range)
        covariance = exp(lags)
        if self.smoothness > 1:
            covariance *= 1 - lags + (self.smoothness > 2) * np.square(lags) / 3
        covariance *= self.variance * (1 - self.nugget)
        return covariance

    def covariance(self, distances: Array) -> Array:
        """Return the covariance of log gains among sensors with ``(N, N)`` mutual distances."""
        return add_to_diagonal(self.shared(distances), self.variance * self.nugget)


# The smoothness is no field, as programs unpack a `Shadowing` into three names.
class SmoothShadowing(Shadowing):
    """Shadowing that has a slope everywhere."""

    __slots__ = ()
    smoothness = 1.5


class SmootherShadowing(Shadowing):
    """Shadowing that has a curvature too."""

    __slots__ = ()
    smoothness = 2.5


BY_SMOOTHNESS = {0.5: Shadowing, 1.5: SmoothShadowing, 2.5: SmootherShadowing}
