"""Locate one transmitter slot by slot with calibrated receivers."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Mask
from sktensorcart.locating.likelihood import Exponent, LogGains, Matcher, student
from sktensorcart.locating.posterior import normalise
from sktensorcart.locating.survey.detection import Detection
from sktensorcart.locating.survey.prior import Ground, SurveyPrior, power_likelihood
from sktensorcart.propagation.links import log_closeness
from sktensorcart.propagation.region import Cells, Region

_DEGREES_OF_FREEDOM = 10.0  # of the Student t that lets a whole slot fit badly
_AUDIBLE = 4.0  # floor errors
_REMEMBERED_ENTRIES = 2**21
_MEDIAN_STEPS = 10
_NEGLIGIBLE = 1e-6  # share of the posterior


class SurveyedGains(NamedTuple):
    """Expected log gains from any place to N receivers: path loss plus kriged shadowing."""

    sensors: Array
    eta: float
    min_distance: float
    log_gains: Array  # (N,)
    anchors: Array  # (K, d)
    weights: Array  # (N, K)
    range: float

    def at(self, places: Array) -> tuple[Array, Array]:
        """Return the log gains, ``(N, M)``, and the share of shadowing left unknown, ``(M,)``."""
        correlation = cdist(self.anchors, places)
        correlation *= -1 / self.range
        np.exp(correlation, out=correlation)
        trend = self.eta * log_closeness(self.sensors, places, self.min_distance)
        expected = self.log_gains[:, None] + trend + self.weights @ correlation
        return expected, 1 - correlation.max(axis=0) ** 2


class Receivers(NamedTuple):
    """The state of N receivers while a transmitter is located. Arrays are ``(N,)``."""

    floors: Array
    floor_errors: Array
    variances: Array
    field_variances: Array
    gain_shifts: Array  # of the log gains, since the survey
    correlations: Array  # (N, N)


class Conditions(NamedTuple):
    """All that may have changed since the survey."""

    receivers: Receivers
    hearing: Detection
    survey_prior: SurveyPrior

    def audible(self, power: Array) -> Mask:
        """Tell in which slots of `power`, ``(N, T)``, some receiver has a signal."""
        # Where most receivers miss weak signals, the network logs packets, and never its floor.
        packets = self.hearing.limited.mean() > 0.5
        margins = 0.0 if packets else _AUDIBLE * self.receivers.floor_errors
        return np.asarray(np.any(self.receivers.floors + margins < power.T, axis=1))


class SlotPosteriors(NamedTuple):
    """What T slots say of the conditions. All but `levels` have a row for each transmitter."""

    positions: Array  # (T, d)
    covariances: Array  # (T, d, d), about the positions
    levels: Array  # (T, N), the log signal expected at each receiver, without its gain shift
    ground: Array  # (T, 3), the likelihood of each kind of ground
    power: Array  # (T, Q), and of each power
    shares: Array  # (T, N), of the signal at each receiver


class Tracker:
    """Finds each slot's posterior, keeping what does not depend on the readings."""

    n_transmitters = 1

    def __init__(self, gain_map: SurveyedGains) -> None:
        self.gain_map = gain_map
        self.shape: tuple[int, ...] = gain_map.sensors.shape[1:]  # of one slot's positions
        self.region = Region(np.vstack([gain_map.sensors, gain_map.anchors]), None)
        self._ground = Ground(gain_map.anchors, self.region.cells)
        self.region.cells = self._ground.cells
        self._coarse = self._describe(self.region.cells.centres)
        self._known: dict[bytes, Array] = {}

    def track(self, power: Array, conditions: Conditions) -> tuple[Array, Array]:
        """Return positions and covariances for `power`, ``(N, T)``; NaN where nothing was heard."""
        positions = np.full((power.shape[1], *self.shape), np.nan)
        covariances = np.full((*positions.shape, self.shape[-1]), np.nan)
        for t in np.flatnonzero(conditions.audible(power)):
            positions[t], covariances[t] = self._locate(Slot(power[:, t], conditions))
        return positions, covariances

    def examine(self, power: Array, conditions: Conditions) -> SlotPosteriors:
        """Locate the transmitter in audible slots, and keep what bears on the conditions."""
        rows = []
        for readings in power.T:
            slot = Slot(readings, conditions)
            cells, weights = self._search(slot)
            position, covariance = summarise(cells, weights)
            expected = self.gain_map.at(position[None])[0]
            levels = expected[:, 0] + slot.matcher.log_power(expected)
            table = self._recall(cells.centres)
            _, log_power, density = slot.score(table)
            odds = table[len(readings) + 1 :]
            ground = odds @ (weights / (conditions.survey_prior.ground @ odds))
            powers = power_likelihood(log_power, weights / density, slot.power_variance)
            rows.append((position, covariance, levels, ground, powers, np.ones(len(levels))))
        return SlotPosteriors(*map(np.array, zip(*rows, strict=True)))

    def _locate(self, slot: "Slot") -> tuple[Array, Array]:
        return summarise(*self._search(slot))

    def _describe(self, places: Array) -> Array:
        """Stack the log gains, the share of shadowing left unknown and the ground's odds."""
        return np.vstack([*self.gain_map.at(places), self._ground.odds(places)])

    def _recall(self, places: Array) -> Array:
        """Describe each cell once: slots mostly split the same cells."""
        if len(self._known) * max(len(self._coarse), 32) > _REMEMBERED_ENTRIES:
            self._known.clear()
        keys = [place.tobytes() for place in places]
        if new := [m for m, key in enumerate(keys) if key not in self._known]:
            columns = self._describe(places[new]).T
            self._known.update(zip((keys[m] for m in new), columns, strict=True))
        return np.array([self._known[key] for key in keys]).T

    def _search(self, slot: "Slot") -> tuple[Cells, Array]:
        """Return the cells that hold the posterior, and their weights."""
        cells, scores = self.region.refine(
            slot.score(self._coarse)[0], lambda places: slot.score(self._recall(places))[0]
        )
        weights = normalise(scores + cells.log_prior)[0]
        kept = weights > _NEGLIGIBLE
        return Cells(*(part[kept] for part in cells)), weights[kept] / weights[kept].sum()


class Slot:
    """One slot's readings, to be scored at many places."""

    def __init__(self, power: Array, conditions: Conditions) -> None:
        receivers, self._hearing, self._survey_prior = conditions
        signal = power - receivers.floors
        self._present, self._shifts = ~np.isnan(signal), receivers.gain_shifts[:, None]
        scale = np.exp(-receivers.gain_shifts)
        errors = np.where(self._present, receivers.floor_errors, np.inf)
        gains = LogGains.from_linear(np.nan_to_num(signal) * scale, errors * scale)
        spreads = np.sqrt(receivers.variances)
        self.matcher = Matcher(
            gains, receivers.correlations * np.outer(spreads, spreads), Exponent()
        )
        self.power_variance = self.matcher.power_variance.item()
        self._growth = np.mean((receivers.field_variances / receivers.variances)[gains.heard])
        self._n_contrasts = gains.heard.sum() - 1

    def score(self, table: Array) -> tuple[Array, Array, Array]:
        """Return each place's log posterior odds, log power, and that power's prior density."""
        n_sensors = len(self._present)
        expected, unknown, odds = table[:n_sensors], table[n_sensors], table[n_sensors + 1 :]
        scores, log_powers, densities = self._score(
            expected, unknown, self._survey_prior.ground @ odds, np.zeros((1, 1))
        )
        return scores, log_powers[0], densities[0]

    def score_together(self, tables: Sequence[Array], offsets: Array) -> tuple[Array, Array, Array]:
        """Score M sets of K places whose powers add, as `score` does; the last two are (K, M).

        `offsets`, ``(K, M)``, are the log powers but for a common term, which is fitted. A table
        or the offsets may have one column for all the sets.
        """
        n_sensors = len(self._present)
        terms = [np.exp(t[:n_sensors] + offset) for t, offset in zip(tables, offsets, strict=True)]
        total = reduce(np.add, terms)
        # Each place's unknown shadowing counts by its share of what the receivers get.
        shares = [(term / total).mean(axis=0) for term in terms]
        unknown = reduce(
            np.add, (share * t[n_sensors] for share, t in zip(shares, tables, strict=True))
        )
        ground = reduce(
            np.multiply, (self._survey_prior.ground @ t[n_sensors + 1 :] for t in tables)
        )
        return self._score(np.log(total), unknown, ground, offsets)

    def _score(
        self, expected: Array, unknown: Array, ground: Array, offsets: Array
    ) -> tuple[Array, Array, Array]:
        # Swap the Gaussian misfit for a Student t that widens away from the survey.
        match, widening = self.matcher.match(expected), 1 + self._growth * unknown
        fit = student(match.chi_square, self._n_contrasts, widening, _DEGREES_OF_FREEDOM)
        log_powers = match.log_power + offsets
        near, far = (
            self._survey_prior.power_density(log_powers, self.power_variance * factor)
            for factor in (1, 1 + self._growth)
        )
        densities = near + unknown * (far - near)
        scores = match.log_likelihood + 0.5 * match.chi_square + fit
        scores += np.log(densities.prod(axis=0) * ground)
        if self._hearing.limited.any():
            levels = expected + self._shifts + match.log_power
            scores += self._hearing.log_likelihood(self._present, levels)
        return scores, log_powers, densities


def summarise(cells: Cells, weights: Array) -> tuple[Array, Array]:
    """Return the point of least expected miss, and the posterior's second moment about it."""
    # That is the spatial median, by Weiszfeld's iteration. A mean falls between two likely rooms.
    within = np.square(cells.sides).sum(axis=1) / 4  # keeps it from sticking to a cell's centre
    pulls = weights
    for _ in range(_MEDIAN_STEPS):
        position = pulls @ cells.centres / pulls.sum()
        offsets = cells.centres - position
        pulls = weights / np.sqrt(np.square(offsets).sum(axis=1) + within)
    return position, (weights * offsets.T) @ offsets + np.diag(weights @ cells.sides**2 / 12)
