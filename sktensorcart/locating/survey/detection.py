"""What a gap says, at a receiver that logs only the signals that it heard."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from sktensorcart._typing import Array, Mask

_LEAST_CHANCE = 0.02  # of a gap, and of a reading: neither ever rules a place out
_EVIDENCE = 7.0  # log likelihood that two needless parameters gain once in a thousand times
_WIDTHS = (0.1, 3.0)  # from a hard limit, 0.4 dB, to one that hardly matters, 13 dB
_OUTAGES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])  # shares of the slots
_OUTAGE_PRIOR = np.array([0.9, 0.02, 0.02, 0.02, 0.04])


class Detection(NamedTuple):
    """The chance of a reading is ``(1 - loss) * expit((level - threshold) / width)``.

    Arrays are ``(N,)``. A threshold of ``-inf`` marks a receiver whose gaps say nothing.
    """

    thresholds: Array
    widths: Array
    losses: Array

    @property
    def limited(self) -> Mask:
        """Which receivers miss weak signals."""
        return np.isfinite(self.thresholds)

    def take(self, receivers: Mask) -> Self:
        """Keep some receivers."""
        return type(self)(*(field[receivers] for field in self))

    def chance(self, levels: Array) -> Array:
        """Return the chance of a reading where the log signal is expected at `levels`, (N, M)."""
        thresholds, widths, losses = (field[:, None] for field in self)
        above = expit((levels - thresholds) / widths)
        return (1 - losses) * (_LEAST_CHANCE + (1 - 2 * _LEAST_CHANCE) * above)

    def log_likelihood(self, present: Mask, levels: Array) -> Array:
        """Score M places by which receivers have a reading in one slot, ``(N,)``."""
        limited = self.limited
        chance = self.take(limited).chance(levels[limited])
        return np.log(np.where(present[limited, None], chance, 1 - chance)).sum(axis=0)

    def with_outages(self, present: Mask, levels: Array, weights: Array) -> Self:
        """Raise the losses of receivers that missed strong signals in T weighted slots."""
        chance = (1 - _OUTAGES[:, None, None]) * self.chance(levels)
        scores = np.log(np.where(present, chance, 1 - chance) + 1e-30) @ weights
        posterior = _OUTAGE_PRIOR[:, None] * np.exp(scores - scores.max(axis=0))
        outages = (_OUTAGES @ posterior / posterior.sum(axis=0)).clip(max=1 - _LEAST_CHANCE)
        return self._replace(losses=1 - (1 - self.losses) * (1 - outages))


def fit_hearing(present: Mask, levels: Array, weights: Array) -> Detection:
    """Learn from which of T weighted slots have readings, given the expected `levels`, (N, T)."""
    fits = [_fit_receiver(*pair, weights) for pair in zip(present, levels, strict=True)]
    return Detection(*np.array(fits).T)


def _fit_receiver(present: Mask, levels: Array, weights: Array) -> tuple[float, float, float]:
    loss = float(np.average(~present, weights=weights))
    unlimited = -np.inf, 1.0, loss
    if not 0 < loss < 1:
        return unlimited
    start = np.quantile(levels, loss)
    levels = levels - start

    def cost(point: Array) -> float:
        chance = Detection(*point[:, None]).chance(levels[None])[0]
        return -np.log(np.where(present, chance, 1 - chance)) @ weights

    bounds = [(levels.min() - _WIDTHS[1], levels.max()), _WIDTHS, (0.0, loss)]
    best = minimize(cost, [0.0, 0.7, loss / 4], bounds=bounds, method="L-BFGS-B")
    at_random = -np.log(np.where(present, 1 - loss, loss)) @ weights
    if at_random - best.fun < _EVIDENCE:
        return unlimited
    return start + best.x[0], best.x[1], best.x[2]
