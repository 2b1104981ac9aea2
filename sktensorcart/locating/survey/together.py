"""Locate several transmitters that are on together in one channel.

The posterior is that of `tracking`, with a sum of terms. No tiling holds all the sets of K places,
so an annealed population of sets stands for them. Each transmitter's place is then resolved on the
region's cells, as a lone one's is, given the others in a sample of the sets.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.locating.posterior import normalise
from sktensorcart.locating.survey.prior import power_likelihood
from sktensorcart.locating.survey.tracking import (
    Conditions,
    Slot,
    SlotPosteriors,
    SurveyedGains,
    Tracker,
    summarise,
)
from sktensorcart.propagation.shadowing import DB_PER_LN

_SETS = 768  # for each transmitter after the first
_SAMPLE = 24  # of the sets, for which every cell is scored
_SWEEPS = 3  # at each temperature
_SURVIVING = 0.5  # effective share of the sets after a step in temperature
_STEPS = np.geomspace(1e-3, 1.0, 40)  # shares of the way that is left
_FIRST_SPREAD = 8 / DB_PER_LN  # of the log powers where the annealing starts; not their prior
_LEAPS = 0.15  # share of the moves that go anywhere in the region
_LABEL_ROUNDS = 5
_RULED_OUT = 100.0  # log odds; finite, so that a set always has some cell


class _Sets(NamedTuple):
    """P sets of K transmitters."""

    places: Array  # (K, P, d)
    offsets: Array  # (K, P), the log powers less their mean
    tables: Array  # (K, P, C), what `Tracker._describe` says of the places
    log_prior: Array  # (K, P), the region's density at the places

    def take(self, sets: Indices) -> "_Sets":
        return _Sets(*(part[:, sets] for part in self))

    def score(self, slot: Slot) -> tuple[Array, Array, Array]:
        return slot.score_together([table.T for table in self.tables], self.offsets)

    @property
    def log_start(self) -> Array:
        """The log density of the offsets where the annealing starts."""
        return -0.5 * np.square(self.offsets / _FIRST_SPREAD).sum(axis=0)


class JointTracker(Tracker):
    """Finds each slot's posterior over `n_transmitters` places and powers."""

    def __init__(self, gain_map: SurveyedGains, n_transmitters: int) -> None:
        super().__init__(gain_map)
        self.n_transmitters = int(n_transmitters)
        self.shape = (self.n_transmitters, *self.shape)
        self._n_sets = _SETS * (self.n_transmitters - 1)
        centres, sides, log_prior = self.region.cells
        self._tree, self._density = KDTree(centres), log_prior - np.log(sides).sum(axis=1)
        self._box = (centres - sides / 2).min(axis=0), (centres + sides / 2).max(axis=0)

    def examine(self, power: Array, conditions: Conditions) -> SlotPosteriors:
        """Locate the transmitters in audible slots, and keep what bears on the conditions."""
        rows, n_sensors = [], len(power)
        for readings in power.T:
            slot = Slot(readings, conditions)
            sets = self._anneal(slot)
            _, log_powers, densities = sets.score(slot)
            terms = sets.tables[..., :n_sensors] + log_powers[..., None]
            levels = np.logaddexp.reduce(terms).mean(axis=0)
            odds = sets.tables[..., n_sensors + 1 :]
            ground = (odds / (odds @ conditions.survey_prior.ground)[..., None]).mean(axis=1)
            powers = [
                power_likelihood(each, 1 / (len(density) * density), slot.power_variance)
                for each, density in zip(log_powers, densities, strict=True)
            ]
            positions = np.median(sets.places, axis=1)
            covariances = [np.cov(places.T) for places in sets.places]
            shares = softmax(terms, axis=0).mean(axis=1)
            rows.append((positions, covariances, [levels], ground, powers, shares))
        return SlotPosteriors(*map(np.concatenate, zip(*rows, strict=True)))

    def _locate(self, slot: Slot) -> tuple[Array, Array]:
        sets = self._anneal(slot)
        sample = sets.take(np.arange(_SAMPLE) * self._n_sets // _SAMPLE)
        centres, order = np.median(sets.places, axis=1), np.argsort(-sets.offsets.mean(axis=1))
        found = [self._resolve(slot, sample, centres, k) for k in order]
        positions, covariances = map(np.array, zip(*found, strict=True))
        return positions, covariances

    def _resolve(self, slot: Slot, sample: _Sets, centres: Array, k: int) -> tuple[Array, Array]:
        """Summarise the mean of transmitter k's posteriors, given the rest of each set."""
        own = sample.score(slot)[0]
        others = np.delete(np.arange(len(centres)), k)

        def score(places: Array, table: Array) -> Array:
            columns = []
            for tables, offsets in zip(sample.tables.swapaxes(0, 1), sample.offsets.T, strict=True):
                terms = [table if j == k else other[:, None] for j, other in enumerate(tables)]
                columns.append(slot.score_together(terms, offsets[:, None])[0])
            scores = np.column_stack(columns) - own  # so that every set has cells split for it
            for j in others:
                swapped = _crossed(places[:, None], sample.places[j], centres[k], centres[j])
                scores[swapped] -= _RULED_OUT  # those sets are counted in their other order
            return np.column_stack([np.logaddexp.reduce(scores, axis=1), scores])

        cells, scores = self.region.refine(
            score(self.region.cells.centres, self._coarse),
            lambda places: score(places, self._recall(places)),
        )
        weights = softmax(scores[:, 1:] + cells.log_prior[:, None], axis=0)
        return summarise(cells, weights.mean(axis=1))

    def _anneal(self, slot: Slot) -> _Sets:
        """Carry sets from the region's prior to the posterior, by sequential Monte Carlo."""
        rng = np.random.default_rng(0)  # the same draws for every slot, so results repeat
        places = np.array([self._draw(rng) for _ in range(self.n_transmitters)])
        offsets = rng.normal(0, _FIRST_SPREAD, places.shape[:2])
        tables, log_prior = map(np.array, zip(*map(self._look_up, places), strict=True))
        sets = _Sets(places, offsets - offsets.mean(axis=0), tables, log_prior)
        fit, left = sets.score(slot)[0] - sets.log_start, 1.0
        while left:
            weights = softmax(left * _STEPS[:, None] * fit, axis=1)
            surviving = 1 / (self._n_sets * np.square(weights).sum(axis=1))
            step = _STEPS[np.count_nonzero(surviving[1:] > _SURVIVING)]
            picks = _pick(normalise(left * step * fit)[0])
            sets, fit, left = sets.take(picks), fit[picks], left * (1 - step)
            for k in list(range(self.n_transmitters)) * _SWEEPS:
                self._move(slot, sets, fit, k, 1 - left, rng)
        return _label(sets)

    def _move(
        self, slot: Slot, sets: _Sets, fit: Array, k: int, share: float, rng: np.random.Generator
    ) -> None:
        """Give transmitter k of each set a Metropolis step, in place, under a `share` of `fit`."""
        # Differences within the population have the posterior's own scales and directions.
        pool = np.dstack([sets.places, sets.offsets]).reshape(sets.offsets.size, -1)
        first, second = pool[rng.integers(len(pool), size=(2, self._n_sets))]
        steps = (first - second) * 10 ** rng.uniform(-1.2, 0, (self._n_sets, 1))
        leaps = rng.random(self._n_sets) < _LEAPS
        new = _Sets(*map(np.copy, sets))
        new.places[k] = np.where(leaps[:, None], self._draw(rng), sets.places[k] + steps[:, :-1])
        new.offsets[k] += steps[:, -1]
        new.offsets[:] -= new.offsets.mean(axis=0)
        new.tables[k], new.log_prior[k] = self._look_up(new.places[k])
        new_fit = new.score(slot)[0] - new.log_start
        gain = share * (new_fit - fit) + new.log_start - sets.log_start
        gain += np.where(leaps, 0.0, new.log_prior[k] - sets.log_prior[k])
        taken = gain > -rng.exponential(size=self._n_sets)
        fit[taken] = new_fit[taken]
        for part, moved in zip(sets, new, strict=True):
            part[:, taken] = moved[:, taken]

    def _draw(self, rng: np.random.Generator) -> Array:
        """Draw a place for each set from the region's prior."""
        centres, sides, log_prior = self.region.cells
        picks = rng.choice(len(centres), self._n_sets, p=np.exp(log_prior))
        return centres[picks] + sides[picks] * rng.uniform(-0.5, 0.5, sides[picks].shape)

    def _look_up(self, places: Array) -> tuple[Array, Array]:
        """Describe places, and give the region's log prior density at them."""
        inside = np.all((self._box[0] <= places) & (places <= self._box[1]), axis=1)
        density = np.where(inside, self._density[self._tree.query(places)[1]], -np.inf)
        return self._describe(places).T, density


def _pick(weights: Array) -> Indices:
    """Resample at even marks."""
    return np.searchsorted(np.cumsum(weights), (np.arange(len(weights)) + 0.5) / len(weights))


def _crossed(first: Array, second: Array, first_centre: Array, second_centre: Array) -> Mask:
    """Tell where two places would miss the two centres by less in the other order."""

    def lead(places: Array) -> Array:
        to_first, to_second = (
            np.linalg.norm(places - centre, axis=-1) for centre in (first_centre, second_centre)
        )
        return to_first - to_second

    return lead(first) > lead(second)


def _label(sets: _Sets) -> _Sets:
    """Order each set, in place, so that an index means the same transmitter in all of them."""
    # The posterior is the same in any order: a plain mean would put them all in the middle.
    centres = sets.places[:, 0].copy()
    for _ in range(_LABEL_ROUNDS):
        for i, j in combinations(range(len(centres)), 2):
            swap = _crossed(sets.places[i], sets.places[j], centres[i], centres[j])
            for part in sets:
                part[i, swap], part[j, swap] = part[j, swap], part[i, swap]
        centres = np.median(sets.places, axis=1)
    return sets
