"""Each receiver's unknown gain: a random effect that all sources share.

A receiver's log floor, about the median, is its log gain plus a part of its own. So its log gain
is normal about ``slope * floor``. The slope and the spread are learnt from all receivers, and a
few receivers may be far off in their gain, their floor or both.
"""

from itertools import product
from statistics import median
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from sktensorcart._typing import Array
from sktensorcart.locating.posterior import normalise
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.propagation.vectorised import exp, log

# The share of the floors' variance that is gain, and the spread of gain that spares the floor,
# such as an antenna's. The first pair is a calibrated network.
_SLOPES, _ANTENNA_STDS = np.array(
    list(product((0.0, 0.25, 0.5, 0.75, 1.0), np.array([0.0, 1.5, 3.0, 6.0]) / DB_PER_LN))
).T
# A correction parts the map from the readings, so it needs strong evidence.
_CALIBRATED = 0.95
FAULT_VARIANCE = (15.0 / DB_PER_LN) ** 2  # a wrong gain setting, or a loose cable
_STATE_CHANCES = np.array([0.95, 0.01, 0.02, 0.02])  # sound; off in floor, in gain, in both
_RULED_OUT = 0.01  # the chance under which an odd floor is no longer taken to hint at an odd gain
_LEAST_FLOOR_STD = 0.5 / DB_PER_LN  # floors that a user gives may all be equal


class ReceiverGains(NamedTuple):
    """Independent normal beliefs about N receivers' log gains."""

    means: Array
    variances: Array

    def given(self, evidence: Array) -> Self:
        """Add `evidence`, ``(2, N)``: a precision, and that times a measured log gain."""
        if not np.count_nonzero(self.variances):
            return self
        precision, weighted = evidence[0], evidence[1]
        shrink = 1 / (1 + self.variances * np.maximum(precision, 0.0))
        return type(self)(
            shrink * (self.means + self.variances * weighted), shrink * self.variances
        )


def relative_floors(levels: Array) -> Array:
    """Return the log floors about their median, ``(N,)``; NaN where a level is not positive."""
    known = np.isfinite(levels) & (levels > 0)
    floors = np.full(len(levels), np.nan)
    if known.any():
        logs = np.log(levels[known])
        floors[known] = logs - median(logs.tolist())
    return floors


def fit_receiver_prior(floors: Array, evidence: Array) -> ReceiverGains:
    """Return what floors and the population say of each gain, learnt from all the `evidence`."""
    known = ~np.isnan(floors)
    spread = median(np.abs(floors[known]).tolist()) / ndtri(0.75) if known.any() else 0.0
    means, variances, log_chances = _states(np.where(known, floors, 0.0), float(spread))
    precision, weighted = evidence
    measured = weighted / np.where(precision > 0, precision, np.inf)
    widening = 1 + variances * precision
    scores = log_chances - 0.5 * (precision * (measured - means) ** 2 / widening + log(widening))
    peaks = scores.max(axis=0)
    weights = exp(scores - peaks)
    by_sensor = peaks + log(weights.sum(axis=0))
    prior = np.full(len(_SLOPES), (1 - _CALIBRATED) / (len(_SLOPES) - 1))
    prior[0] = _CALIBRATED
    populations = normalise(by_sensor.sum(axis=1) + np.log(prior))[0]
    # Calibrated or not, and off in gain or not, are decided, so that clean data stay untouched.
    populations[slice(1, None) if populations[0] > 0.5 else 0] = 0.0
    weights *= populations[:, None] / weights.sum(axis=0)
    chances = weights.sum(axis=1) / populations.sum()
    # An odd floor leaves the gain open until the readings tell, or a position would adapt to it.
    weights[2:] *= (chances[0] < 0.5) & (chances[2:].sum(axis=0) > _RULED_OUT)
    weights /= weights.sum(axis=(0, 1))
    mean = (weights * means).sum(axis=(0, 1))
    return ReceiverGains(mean, (weights * (variances + (means - mean) ** 2)).sum(axis=(0, 1)))


def _states(floors: Array, spread: float) -> tuple[Array, Array, Array]:
    """Return a gain's mean and variance, and the log chance, by state, population and sensor."""
    slope, antenna = _SLOPES[:, None], np.square(_ANTENNA_STDS[:, None])
    usual = max(spread, _LEAST_FLOOR_STD) ** 2
    sound = slope * (1 - slope) * spread**2 + antenna
    means = np.zeros((len(_STATE_CHANCES), len(slope), len(floors)))
    means[::2], means[3] = slope * floors, floors
    variances = [sound, slope * spread**2 + antenna, sound + FAULT_VARIANCE, usual + antenna]
    floor_variances = usual + FAULT_VARIANCE * np.array([0, 1, 0, 1])[:, None, None]
    log_chances = np.log(_STATE_CHANCES)[:, None, None] - 0.5 * (
        floors**2 / floor_variances + np.log(floor_variances)
    )
    return means, np.array(variances), log_chances
