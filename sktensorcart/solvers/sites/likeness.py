"""Weigh whether two sites are one device, whose links fade over the band.

Fading differs from each sensor to the next. Two places differ in path loss and shadowing, which
neighbouring sensors share. And the parts of one device switch together, or take turns.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.model import ratio
from sktensorcart.solvers.sites.mixing import Mixing

_FADINGS = np.geomspace(0.05, 4.0, 10)  # variances of the log ratio of one device's gains
_PLACES = np.array([1.0, 2.5, 6.0])  # and of two devices', which is 4 to 11 dB
_OWN = np.array([0.1, 0.4])  # shares of that which a sensor has to itself
_REACH = 0.6  # of the typical distance between sensors, over which they share the rest
_DOUBT = 0.6  # of the log of the fading's variance, under Student's t
_MOST_SENSORS = 48
_HEARD = 0.35  # share of a reading


class Gaps(NamedTuple):
    """How the log gains of each two sites differ, once they are scaled alike."""

    values: Array  # (S, S, N), drawn towards 0 where the floor hides both
    heard: Array  # (S, S, N), the share of the louder one in what is read
    shifts: Array  # (S, S), the log of the first over the second

    @property
    def spreads(self) -> Array:
        """The mean square at a sensor that hears well, ``(S, S)``; infinite with too few."""
        count = np.square(self.heard).sum(axis=2)
        return np.where(count > 1.5, ratio(np.square(self.values).sum(axis=2), count - 1), np.inf)


def compare_sites(fit: Mixing) -> Gaps:
    """Compare each two sites as they are usually heard, down to what the floor hides of either."""
    votes, seen = np.square(fit.reach), fit.patches.seen
    logs = np.log(fit.amounts + (fit.amounts == 0))
    usual = ratio((votes * logs).sum(axis=0), votes.sum(axis=0))
    under = ratio(votes.T @ (np.log(fit.base) * seen), votes.T @ seen)
    levels, read = fit.gains * np.exp(usual[:, None] - under), votes.T @ seen > 0
    shares, offsets, read = levels / (1 + levels), under - under[:, None], read & read[:, None]
    both = np.square(shares[:, None] * shares) * read
    first, second = np.log(levels + 0.1)[:, None], np.log(levels + 0.1) + offsets
    shifts = ratio((both * (first - second)).sum(axis=2), both.sum(axis=2))[:, :, None]
    lowest = np.maximum(offsets + shifts, 0.0) - np.log(2)
    first, second = np.logaddexp(first, lowest), np.logaddexp(second + shifts, lowest)
    heard = (1 - np.exp(lowest - np.maximum(first, second))) * read
    heard *= (both.sum(axis=2) > 0.05)[:, :, None]
    return Gaps((first - second) * read, heard, shifts[:, :, 0] + usual - usual[:, None])


def odds_of_fading(values: Array, heard: Array, places: Array, fading: float) -> float:
    """Return the log odds that a pair's gaps are `fading` of about this variance, not places."""
    best = np.argsort(-heard, kind="stable")[: min(np.count_nonzero(heard > _HEARD), _MOST_SENSORS)]
    if len(best) < 2:
        return 0.0
    weights = heard[best]
    size = np.sqrt(2 * places.var(axis=0).sum()) or 1.0
    scales, axes = np.linalg.eigh(np.exp(-cdist(places[best], places[best]) / (_REACH * size)))
    scales = np.maximum(scales, 0.0)
    gaps, level = axes.T @ (values[best] / weights), axes.sum(axis=0)

    def log_density(variances: Array) -> Array:
        """Of independent `gaps` of these variances, about any common level."""
        precision = (level**2 / variances).sum(axis=-1)
        squares = (gaps**2 / variances).sum(axis=-1)
        squares -= (gaps * level / variances).sum(axis=-1) ** 2 / precision
        return -(squares + np.log(variances).sum(axis=-1) + np.log(precision)) / 2

    prior = -2.5 * np.log1p(np.square(np.log(_FADINGS / fading) / _DOUBT) / 4)
    prior = prior - logsumexp(prior)
    shapes = _OWN[:, None] + (1 - _OWN[:, None]) * scales
    apart = (_PLACES[:, None, None] * shapes).reshape(-1, 1, len(best))
    one = logsumexp(prior + log_density(_FADINGS[:, None] + 0 * scales))
    two = logsumexp(prior + log_density(_FADINGS[:, None] + apart), b=1 / len(apart))
    return float(one - two)


def odds_of_timing(slots: Indices, first: Array, second: Array) -> float:
    """Return the log odds that two sites take turns or switch together, rather than apart."""
    index = np.unique(slots, return_inverse=True)[1]
    peaks = np.zeros((2, index.max() + 1))
    np.maximum.at(peaks[0], index, first * (first > second))
    np.maximum.at(peaks[1], index, second * (second > first))
    on = peaks > 0.3 * ratio(np.square(peaks).sum(axis=1), peaks.sum(axis=1))[:, None]
    rare, common = sorted(on, key=np.sum)
    both, count, share = (rare & common).sum(), rare.sum(), np.clip(common.mean(), 0.02, 0.95)
    if both >= 0.85 * common.sum():
        return float(-both * np.log(max(common.mean(), 0.02)))
    # Of two that take turns, a tenth as many slots as by chance seem to hold both.
    return float(both * np.log(0.1) + (count - both) * np.log((1 - 0.1 * share) / (1 - share)))
