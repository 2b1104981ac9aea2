"""A network that has been learnt, and the fixes that it gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from sktensorcart._typing import Array
from sktensorcart.locating.network.floors import Floors
from sktensorcart.locating.network.learning import draw_powers, learn, votes
from sktensorcart.locating.network.likelihood import NetworkModel
from sktensorcart.locating.network.places import Places
from sktensorcart.locating.network.regression import Placed
from sktensorcart.locating.network.scoring import LadderScorer
from sktensorcart.locating.network.shadowing import Anchors, fit_fields
from sktensorcart.propagation.outline import Outline
from sktensorcart.propagation.shadowing import DB_PER_LN

_LEAST_ANCHORS = 10
_CELLS = 0.25, 0.03  # of the sensors' spacing: shadowing is kriged broadly, and then in detail
_SCALE_STEP = 1.2  # between the kinds of scatter, from that on the surveyed ground outwards
_FARTHER = 2.0  # the doubt of a distance from the sensors' outline, over that distance
_LEANING = 0.5  # at most, of the way to the centroid
_MANY = 30.0  # readings, of whose errors half is shared


class Fixes(NamedTuple):
    """What M transmissions say of their places."""

    positions: Array  # (M, d)
    covariances: Array  # (M, d, d)
    outside: Array  # (M,), the chance of a place beyond the sensors


@dataclass(frozen=True)
class NetworkFit:
    """All that is needed to locate a transmission."""

    sensors: Array  # (N, d)
    floors: Floors
    network: NetworkModel
    places: Places
    shadowing: Array  # (K, N), dB
    scales: Array  # (K,), of the scatter

    @classmethod
    def of(cls, sensors: Array, db: Array, known: Array, eta: float | None) -> Self:
        """Learn from M transmissions, each heard somewhere. `known`, ``(M, d)``, has NaN rows."""
        floors = Floors.of(sensors, db)
        db, given = floors.signals(db), ~np.isnan(known[:, 0])
        network, places = learn(sensors, db, known, floors, eta)
        shape = len(places.centres), len(sensors)
        levels = [Anchors.of(known[given], side * network.unit) for side in _CELLS if given.any()]
        if not levels or len(levels[-1].places) < _LEAST_ANCHORS:
            return cls(sensors, floors, network, places, np.zeros(shape), np.ones(shape[0]))
        finest, db, known = levels[-1], db[given], known[given]
        counts = np.bincount(finest.labels)
        places = places.with_survey(finest.places, counts, finest.side, network.unit)
        powers = draw_powers(network, network.signals(sensors, known), db, votes(sensors), None)
        placed = Placed(
            db,
            cdist(known, sensors, "sqeuclidean"),
            powers[:, None],
            1 / np.sqrt(counts[finest.labels]),
        )
        shadowing, further = (
            np.zeros((len(places.centres), len(sensors))),
            np.zeros(len(places.centres)),
        )
        for anchors in levels:
            fields, nearer = fit_fields(network, placed, anchors, floors.offsets, eta)
            shadowing += fields.at(places.centres)
            further += fields.unknown(places.centres) * max(
                network.spread**2 - nearer.spread**2, 0.0
            )
            placed = placed._replace(extras=placed.extras + fields.at(finest.places)[finest.labels])
            network = nearer
        steps = np.rint(np.log1p(further / network.spread**2) / (2 * np.log(_SCALE_STEP)))
        return cls(sensors, floors, network, places, shadowing, _SCALE_STEP**steps)

    @property
    def surveyed(self) -> bool:
        """Whether the shadowing was learnt, so that what is left is each receiver's own."""
        return bool(self.shadowing.any())

    @cached_property
    def scorer(self) -> LadderScorer:
        """Scores the places."""
        return self._scorer(wary=not self.surveyed)

    def _scorer(self, wary: bool) -> LadderScorer:
        signals = self.network.signals(self.sensors, self.places.centres) + self.shadowing
        return LadderScorer(self.network, signals, votes(self.sensors), self.scales, wary)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the scorer, whose tables are large."""
        return {name: value for name, value in vars(self).items() if name != "scorer"}

    def fixes(self, db: Array) -> Fixes:
        """Locate M transmissions, ``(M, N)``, each of which some receiver heard."""
        found = [
            self.summarise(self.scorer.likelihoods(self.floors.signals(db[block]))[0])
            for block in self.scorer.blocks(len(db))
        ]
        fixes = Fixes(*map(np.concatenate, zip(*found, strict=True)))
        return fixes if self.surveyed else self._without_survey(db, fixes)

    def _without_survey(self, db: Array, fixes: Fixes) -> Fixes:
        """Allow for the shadowing that neighbours share, which the likelihood leaves out."""
        positions, covariances, outside = fixes
        network, heard, sensors = self.network, np.isfinite(db), self.sensors[:, :2]
        plane, spreads = positions[:, :2], covariances[:, :2, :2]
        levels = np.where(heard, db - network.gains, -np.inf) / DB_PER_LN
        # However many hear it, a fix errs as a range does at the distance of the loud receivers.
        squares = (softmax(levels / 2, axis=1) * cdist(plane, sensors, "sqeuclidean")).sum(axis=1)
        shared = 1 - _MANY / (heard.sum(axis=1) + _MANY)
        errors = shared * network.spread / (DB_PER_LN * max(network.eta, 2.0))
        spreads += (squares * errors**2)[:, None, None] * np.eye(2)
        # Their centroid errs in other ways, so the fix leans to it as far as its doubt allows.
        steps, doubts = softmax(levels, axis=1) @ sensors - plane, np.einsum("mii->m", spreads)
        leaning = _LEANING * (1 - outside) * doubts / (doubts + np.square(steps).sum(axis=1))
        plane += leaning[:, None] * steps
        # Beyond the sensors, a little more eta and power would do as well much farther out.
        rays, reach = plane - sensors.mean(axis=0), outside * Outline(sensors).beyond(plane)
        rays *= (_FARTHER * reach / np.maximum(np.hypot(*rays.T), network.height))[:, None]
        spreads += rays[:, :, None] * rays[:, None]
        return Fixes(positions, covariances, outside)

    def summarise(self, likelihoods: Array) -> Fixes:
        """Return the fixes for M rows of the places' `likelihoods`."""
        weights = likelihoods * self.places.prior
        weights /= weights.sum(axis=1, keepdims=True)
        return Fixes(*self.places.summarise(weights), weights @ self.places.outside.astype(float))

    def log_evidence(self, db: Array) -> Array:
        """Return the log likelihood of each of M transmissions, wherever it came from."""
        scorer = self._scorer(wary=False)
        blocks = (scorer.likelihoods(self.floors.signals(db[b])) for b in scorer.blocks(len(db)))
        return np.concatenate([best + np.log(each @ self.places.prior) for each, best in blocks])
