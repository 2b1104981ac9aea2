"""What a site saves that the others could not, against what fading over time could."""

from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.model import ratio
from sktensorcart.solvers.sites.mixing import Mixing

_LEAST_SAVING = 0.1  # deviance at each sensor: no link is known to stay within 1.4 dB
_OF_SCATTER = 0.3  # share of the scatter that one more site can always take out
_OF_CHANCE = 2.0  # times the scatter of a mean over a site's slots
_MEMORY = 3.0  # slots, over which a link may fade alike
_AUDIBLE = 1.8  # over the floor and its cushion, at two sensors: more than a floor drifts


def variance_of_sum(weights: Array, places: Indices, length: float) -> float:
    """Return the variance of a weighted sum of a process whose correlation falls over `length`."""
    places, index = np.unique(places, return_inverse=True)
    sums = np.bincount(index, weights)
    places, sums = places[sums != 0], sums[sums != 0]
    return float(sums @ np.exp(-np.abs(places[:, None] - places) / length) @ sums)


def contrast(reach: Array, other: Array) -> Array:
    """Return the weights of the difference between two sites' means over their patches."""
    return ratio(reach, reach.sum()) - ratio(other, other.sum())


def allowance(slots: Indices, weights: Array, scatter: float, share: float = _OF_SCATTER) -> float:
    """Return the saving that fading gives two sites whose patches have this `contrast`."""
    return _LEAST_SAVING + scatter * (share + _OF_CHANCE * variance_of_sum(weights, slots, _MEMORY))


def saving(fit: Mixing, rest: Mixing, reach: Array, votes: Array, penalty: float) -> float:
    """Return the deviance that a site of this `reach` saves at each sensor that hears it.

    `rest` is the fit of the same patches without it, and each patch counts by its `votes`.
    """
    # The sensor that gains most is left out: a site is shared, and a spur or a deep fade is not.
    total = np.sort(votes @ (rest.losses - fit.losses))[:-1].sum()
    terms = np.count_nonzero(rest.amounts, axis=1) - np.count_nonzero(fit.amounts, axis=1)
    total += penalty * reach @ (terms - np.clip(terms, 0, 1))
    sensors = reach + (fit.heard.sum(axis=1) - reach) / 4 + 2
    return float(ratio(total, reach @ sensors))


class Case(NamedTuple):
    """The patches that hold a site, with it and without it."""

    fit: Mixing
    site: int
    own: Mask  # (C,)
    inside: Mixing  # of those patches
    rest: Mixing  # likewise, without the site
    votes: Array  # its reach in them, where it is audible

    @classmethod
    def of(cls, fit: Mixing, site: int) -> Self:
        """Refit a site's patches by the others."""
        own = fit.amounts[:, site] > 0
        inside, others = fit.take(own), np.arange(fit.n_sites) != site
        rest = inside.select(others).with_amounts(fit.penalty, 4, afresh=True)
        second = np.sort(fit.gains[site] / fit.base.mean(axis=0))[-2]
        votes = inside.reach[:, site] * (inside.amounts[:, site] * second > _AUDIBLE)
        return cls(fit, site, own, inside, rest, votes)

    def without(self) -> Mixing:
        """Return the fit of all patches without the site."""
        smaller = self.fit.select(np.arange(self.fit.n_sites) != self.site)
        smaller.amounts[self.own] = self.rest.amounts
        return smaller

    def support(self, scatter: float, share: float = _OF_SCATTER) -> float:
        """Return the site's saving over its allowance."""
        fit, others = self.fit, np.delete(np.arange(self.fit.n_sites), self.site)
        taken = self.votes @ (self.rest.reach - self.inside.reach[:, others])
        reach = fit.reach[:, self.site]
        host = fit.reach[:, others[taken.argmax()]] if (taken > 0).any() else 0 * reach
        saved = saving(self.inside, self.rest, self.votes, self.votes, fit.penalty)
        return saved / allowance(fit.patches.slots, contrast(reach, host), scatter, share)
