"""Learn a network from its transmissions, by stochastic expectation-maximisation."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.locating.network.floors import Floors
from sktensorcart.locating.network.likelihood import WEAK, NetworkModel
from sktensorcart.locating.network.places import Places, draw
from sktensorcart.locating.network.regression import Placed, regress
from sktensorcart.locating.network.scoring import LadderScorer
from sktensorcart.propagation.outline import spacings

_ROUNDS, _ROUNDS_IF_KNOWN = 10, 5
_POWER_SPREAD, _POWER_VOTES = 5.0, 2.0  # dB between transmitters beforehand, and its weight
_USUAL_ETA, _ETA_VOTES = 3.0, 2.0  # at the start, and the places that it counts for
_FIRST_SPREAD = 12.0  # dB; the usual power is not yet known
_BUSY = 0.6  # power of the weights in the traffic: a place that is used often will be again
_JITTER = 0.3  # share of a fix's variance by which those from one place differ
_ROWS, _READINGS = 600, 30_000  # at most, in each round
_LEAST_DRAWS = 200
_ONE_PLACE = 0.05  # of the sensors' spacing: transmissions so near each other share their shadowing


def votes(sensors: Array) -> Array:
    """Return how much each receiver counts, ``(N,)``: those on one mast err together."""
    shared = np.exp(-cdist(sensors, sensors) / (0.1 * np.median(spacings(sensors))))
    return 2 / (1 + shared.sum(axis=1))


def first_guess(sensors: Array, db: Array, floors: Floors, eta: float | None) -> NetworkModel:
    """Return a network to start from."""
    levels = (
        np.where(np.isfinite(db), db, np.where(db == WEAK, floors.limits, -np.inf)) - floors.offsets
    )
    unit = float(np.median(spacings(sensors)[levels.argmax(axis=1)]))
    gains, ones = np.median(levels.max(axis=1)) - 10 + floors.offsets, np.ones(len(sensors))
    losses = np.where(np.isfinite(levels).any(axis=0), 0.1, 0.9)
    return NetworkModel(
        gains,
        4 * ones,
        (5 if floors.telling else 100) * ones,
        losses,
        floors.limits,
        eta or _apparent_eta(sensors, db - floors.offsets, unit),
        0.1 * unit,
        1.3,
        _FIRST_SPREAD,
        unit,
    )


def _apparent_eta(sensors: Array, db: Array, unit: float) -> float:
    """Return how fast levels fall around each transmission's loudest receiver.

    A start that is too steep explains flat levels by places far outside, and stays there.
    """
    strong = np.isfinite(db)
    loudest = np.where(strong, db, -np.inf).argmax(axis=1)
    loss = 5 * np.log10(cdist(sensors, sensors, "sqeuclidean") / unit**2 + 0.25)[loudest] * strong
    loss -= strong * (loss.sum(axis=1) / strong.sum(axis=1).clip(min=1))[:, None]
    slope = -np.vdot(loss, np.where(strong, db, 0.0))
    eta = np.clip(slope / max(np.vdot(loss, loss), 1.0), 1.0, _USUAL_ETA)
    # At a few places, flat levels may well come from afar.
    return float(np.average([eta, _USUAL_ETA], weights=[len(np.unique(loudest)), _ETA_VOTES]))


def place_weights(means: Array, variances: Array, reach: float) -> Array:
    """Weigh transmissions so that those from about one place count once, ``(M,)``."""
    scales = 2 * reach**2 + _JITTER * (variances[:, None] + variances)
    return 1 / np.exp(-np.minimum(cdist(means, means, "sqeuclidean") / scales, 50)).sum(axis=1)


def learn(
    sensors: Array, db: Array, known: Array, floors: Floors, eta: float | None
) -> tuple[NetworkModel, Places]:
    """Fit the network and its traffic to M transmissions, of which some are `known`, ``(M, d)``."""
    network, given = first_guess(sensors, db, floors, eta), ~np.isnan(known[:, 0])
    places = Places.around(sensors, known[given])
    districts, vote = places.districts(), votes(sensors)
    count = min(_ROWS, max(_READINGS // len(sensors), _LEAST_DRAWS))
    rng = np.random.default_rng(0)
    n_rounds = _ROUNDS_IF_KNOWN if given.all() else _ROUNDS
    for round_ in range(n_rounds):
        size = count * (2 if round_ >= n_rounds - 2 else 1)  # the last rounds leave their noise
        placed = rng.permutation(np.flatnonzero(given))[: max(size - np.sum(~given), size // 2)]
        sought = rng.permutation(np.flatnonzero(~given))[: size - len(placed)]
        rows = np.concatenate([placed, sought])
        copies = -(-_LEAST_DRAWS // len(rows))
        cells = KDTree(places.centres).query(known[placed])[1]
        exact = known[placed], np.zeros(len(placed)), districts.T[cells]
        draws = [_Draws(known[placed].repeat(copies, axis=0), *exact)]
        if sought.size:
            scorer = LadderScorer(network, network.signals(sensors, places.centres), vote)
            for block in scorer.blocks(len(sought)):
                likelihoods = scorer.likelihoods(db[sought[block]])[0]
                draws.append(_draw_places(likelihoods, places, districts, copies, rng))
        positions, means, variances, by_district = map(np.concatenate, zip(*draws, strict=True))
        weights = place_weights(means, variances, _ONE_PLACE * network.unit)
        places = places.with_traffic(districts, by_district, weights**_BUSY)
        readings, weights = db[rows.repeat(copies)], weights.repeat(copies) / copies
        powers = draw_powers(network, network.signals(sensors, positions), readings, vote, rng)
        usual = np.average(powers, weights=weights)
        squares = weights @ np.square(powers - usual) + _POWER_VOTES * _POWER_SPREAD**2
        spread = float(np.sqrt(squares / (weights.sum() + _POWER_VOTES)))
        network = network._replace(gains=network.gains + usual, power_spread=spread)
        apart = cdist(positions, sensors, "sqeuclidean")
        sample = Placed(readings, apart, (powers - usual)[:, None], weights)
        network = regress(network, sample, floors.offsets, eta)
    return network, places


class _Draws(NamedTuple):
    positions: Array  # (M * copies, d)
    means: Array  # (M, d)
    variances: Array  # (M,), summed over the axes
    by_district: Array  # (M, D), likelihoods


def _draw_places(
    likelihoods: Array, places: Places, districts: Array, copies: int, rng: np.random.Generator
) -> _Draws:
    likelihoods = likelihoods.astype(float)
    weights = likelihoods * places.prior
    weights /= weights.sum(axis=1, keepdims=True)
    picks = draw(weights, (rng.random((len(weights), 1)) + np.arange(copies)) / copies)
    means = weights @ places.centres
    variances = weights @ np.square(places.centres).sum(axis=1) - np.square(means).sum(axis=1)
    return _Draws(places.centres[picks.ravel()], means, variances, likelihoods @ districts.T)


def draw_powers(
    network: NetworkModel, signals: Array, db: Array, vote: Array, rng: np.random.Generator | None
) -> Array:
    """Draw each transmission's power, ``(M,)``, given its expected `signals` at the usual one."""
    scorer, drawn = LadderScorer(network, signals, vote), []
    for block in scorer.blocks(len(db)):
        powers, weights = scorer.powers_at(db[block], np.arange(len(db))[block])
        if rng is None:
            drawn.append((powers * weights).sum(axis=1, keepdims=True))
        else:
            drawn.append(np.take_along_axis(powers, draw(weights, rng.random((len(powers), 1))), 1))
    return np.vstack(drawn)[:, 0]
