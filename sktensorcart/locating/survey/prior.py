"""Priors for a tracked transmitter: how closely it keeps to the survey's ground and power."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.locating.posterior import normalise
from sktensorcart.propagation.region import Cells
from sktensorcart.propagation.shadowing import DB_PER_LN

LOG_POWERS = np.arange(-50.0, 51.0) / DB_PER_LN  # relative to the survey's
_STEP = 1 / DB_PER_LN
_POWER_SPREADS = np.array([1.0, 2.0, 4.0, 8.0, 16.0]) / DB_PER_LN  # from slot to slot
_ANOTHER_POWER = 15 / DB_PER_LN  # how far another transmitter's is from the survey's
_SAME_POWER = 0.3  # the chance, before any slot is seen, that it is the survey's within 2 dB
_STRAY = 0.03  # share of slots that keep to no usual power
_REACHES = np.array([0.5, 2.0])  # on the surveyed ground and beside it, in the anchors' spacing
_GROUND_SHARES = np.array([0.5, 0.3, 0.2])  # on it, beside it, anywhere
_MOST_CELLS = 3000  # every slot is scored at all of them


class SurveyPrior(NamedTuple):
    """Shares of the time spent on, beside and off the surveyed ground, and at `LOG_POWERS`."""

    ground: Array
    power: Array

    def power_density(self, log_power: Array, variance: float) -> Array:
        """Return the prior density of estimates of the log power that have this error."""
        return np.interp(log_power, LOG_POWERS, _blurred(self.power, variance))


def power_likelihood(log_power: Array, weights: Array, variance: float) -> Array:
    """Gather weighted estimates of the log power into a likelihood at `LOG_POWERS`."""
    bins = np.rint((log_power - LOG_POWERS[0]) / _STEP).clip(0, len(LOG_POWERS) - 1).astype(int)
    return _blurred(np.bincount(bins, weights, len(LOG_POWERS)).astype(float), variance)


def _bells(variance: float) -> Array:
    """Return a Gaussian over `LOG_POWERS` around each of them, as rows that sum to 1."""
    bells = np.exp(np.square(LOG_POWERS[:, None] - LOG_POWERS) * (-0.5 / variance))
    return bells / bells.sum(axis=1, keepdims=True)


def _blurred(values: Array, variance: float) -> Array:
    bell = np.exp(LOG_POWERS**2 * (-0.5 / variance))
    return np.convolve(values, bell, "same") / np.convolve(np.ones(len(bell)), bell, "same")


def learn_prior(ground: Array, power: Array, weights: Array) -> SurveyPrior:
    """Learn from T weighted slots' likelihoods of each kind of `ground` and each `power`."""
    shares = _GROUND_SHARES
    for _ in range(30):  # EM, with the usual shares counted as one more slot
        counts = weights / (ground @ shares) @ ground * shares + _GROUND_SHARES
        shares = counts / counts.sum()
    # Sum over the mean and the spread of the power, for few slots fix neither.
    laws = np.vstack([_bells(spread**2) for spread in _POWER_SPREADS])
    laws = (1 - _STRAY) * laws + _STRAY / len(LOG_POWERS)
    means = normalise(-0.5 * (LOG_POWERS / _ANOTHER_POWER) ** 2)[0]
    prior = np.tile(means, len(_POWER_SPREADS)) * (1 - _SAME_POWER) / len(_POWER_SPREADS)
    prior[len(LOG_POWERS) + len(LOG_POWERS) // 2] += _SAME_POWER  # at the second spread
    return SurveyPrior(
        shares, normalise(np.log(prior) + np.log(laws @ power.T) @ weights)[0] @ laws
    )


def default_prior() -> SurveyPrior:
    """Return what is expected before any slot is seen."""
    return learn_prior(
        np.empty((0, len(_GROUND_SHARES))), np.empty((0, len(LOG_POWERS))), np.empty(0)
    )


class Ground:
    """The ground that a survey covered. Walls and roads confine later transmitters to it too.

    Parameters
    ----------
    anchors : ndarray of shape (K, d)
    cells : Cells
        A tiling of the whole region, with the prior of a transmitter that may be anywhere.

    Attributes
    ----------
    cells : Cells
        That tiling, finer over the surveyed ground.
    """

    def __init__(self, anchors: Array, cells: Cells) -> None:
        self._anchors, tree = anchors, KDTree(anchors)
        # Along a path the two nearest anchors are those before and after.
        spacing = np.median(tree.query(anchors, [min(3, len(anchors))])[0])
        side = cells.sides[0]
        offsets = np.array(list(product((-1 / 3, 0.0, 1 / 3), repeat=len(side)))) * side
        near = tree.query(cells.centres)[0] < spacing + np.linalg.norm(side) / 2
        if near.sum() * len(offsets) <= _MOST_CELLS:
            side = side / 3
            centres = (cells.centres[near, None] + offsets).reshape(-1, len(side))
            log_prior = np.repeat(cells.log_prior[near] - np.log(len(offsets)), len(offsets))
            fine = centres, np.tile(side, (len(centres), 1)), log_prior
            cells = Cells(
                *(np.concatenate([a[~near], b]) for a, b in zip(cells, fine, strict=True))
            )
        self.cells = cells
        self._reaches = _REACHES * max(spacing, side.max())  # no finer than the cells can see
        self._totals = self._nearness(cells.centres) @ np.exp(cells.log_prior)

    def _nearness(self, places: Array) -> Array:
        squared = cdist(places, self._anchors, "sqeuclidean").min(axis=1)
        on, near = np.exp(-0.5 * squared / self._reaches[:, None] ** 2)
        return np.array([on, near * (1 - on)])

    def odds(self, places: Array) -> Array:
        """Return each kind of ground's density over that of the cells' prior, ``(3, M)``."""
        return np.vstack([self._nearness(places) / self._totals[:, None], np.ones(len(places))])
