"""The network's compiled loops and slopes, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from sktensorcart.locating.network import pace
from sktensorcart.locating.network.likelihood import OFF, WEAK, NetworkModel, ScatterTail
from sktensorcart.locating.network.regression import slopes
from sktensorcart.locating.network.scoring import LadderScorer
from sktensorcart.locating.network.shadowing import ShadowingFields

ONES = np.ones(6)
NETWORK = NetworkModel(
    -70 * ONES, 3 * ONES, 4 * ONES, 0.1 * ONES, -85 * ONES, 3.0, 20.0, 1.5, 4.0, 200.0
)


def readings(rng):
    sensors, places = rng.uniform(0, 600, (6, 2)), rng.uniform(0, 600, (40, 2))
    signals = NETWORK.signals(sensors, places)
    db = signals[:5] + rng.normal(0, 3, (5, 6))
    db[:, :3] = np.nan, WEAK, OFF
    return signals, np.where(db < -85, WEAK, db)


def log_likelihood(db, signals):
    return -slopes(NETWORK, signals[None], db[None], np.ones(1)).cost


def test_the_scatter_is_a_density_with_its_tail():
    z = np.linspace(-40, 40, 8001)
    tail = ScatterTail.at(z, 1.7)
    assert_allclose(1 - tail.density.cumsum() * 0.01, tail.above, atol=0.005)
    assert tail.above[4000] == pytest.approx(0.5)


def test_the_ladder_sums_the_likelihood_over_the_power():
    signals, db = readings(np.random.default_rng(0))
    scorer = LadderScorer(NETWORK, signals, ONES)
    prior = 0.97 * np.exp(-0.5 * (scorer.powers / 4) ** 2) / 4
    prior += 0.03 * np.exp(-0.5 * (scorer.powers / 15) ** 2) / 15
    terms = [[log_likelihood(db[0], at + power) for power in scorer.powers] for at in signals]
    plain = logsumexp(terms, b=prior * scorer.step, axis=1)
    (found,), (best,) = scorer.likelihoods(db[:1])
    likely = plain > plain.max() - 4
    assert_allclose((np.log(found) + best)[likely], plain[likely], atol=0.6)  # Rungs are coarse.


def test_the_slopes_are_those_of_the_cost():
    signals, db = readings(np.random.default_rng(0))

    def cost(**changed):
        return slopes(NETWORK._replace(**changed), signals[:5], db, np.ones(5)).cost

    found, step = slopes(NETWORK, signals[:5], db, np.ones(5)), np.exp(0.01)
    for name, slope in zip(("scales", "depths"), found.by_receiver[1:3].sum(axis=1), strict=True):
        up, down = (cost(**{name: getattr(NETWORK, name) * x}) for x in (step, 1 / step))
        assert (up - down) / 0.02 == pytest.approx(slope, abs=0.03)
    up, down = (cost(skew=1.5 * x) for x in (step, 1 / step))
    assert (up - down) / 0.02 == pytest.approx(found.by_skew, abs=0.03)
    up, down = (slopes(NETWORK, signals[:5] + x, db, np.ones(5)).cost for x in (0.05, -0.05))
    assert (up - down) / 0.1 == pytest.approx(found.by_signal.sum(), abs=0.01)


def test_shadowing_is_simple_kriging():
    rng = np.random.default_rng(0)
    anchors, places = rng.random((15, 2)), rng.random((4, 2))
    values, information = rng.normal(size=(15, 3)), rng.uniform(1, 2, (15, 3))
    found = ShadowingFields(anchors, values, information, 0.3, 2.0, 0.1).at(places)
    shared, across = (2 * np.exp(-cdist(each, anchors) / 0.3) for each in (anchors, places))
    for n in range(3):
        weights = np.linalg.solve(shared + np.diag(0.1 + 1 / information[:, n]), values[:, n])
        assert_allclose(found[:, n], across @ weights, atol=1e-5)


def test_the_paces_are_smoothed_as_a_markov_chain():
    rng = np.random.default_rng(0)
    likelihoods, changes = rng.random((3, 2)), rng.uniform(0, 0.5, 3)
    moves = [(1 - each) * np.eye(2) + each / 2 for each in changes]
    joint = np.einsum(
        "a,ab,b,bc,c->abc", likelihoods[0], moves[1], likelihoods[1], moves[2], likelihoods[2]
    )
    plain = [np.einsum(f"abc->{axis}", joint) / joint.sum() for axis in "abc"]
    assert_allclose(pace._smooth(likelihoods, changes), plain)


def test_one_pace_is_a_kalman_filter():
    points = np.random.default_rng(0).normal(size=(6, 2))
    found = pace._step_likelihoods(
        points, np.ones(6), np.ones(5), np.zeros(5), np.array([0.3]), 1e9
    )
    mean, variance = points[0], 1.0
    for point, (likelihood,) in zip(points[1:], found, strict=True):
        both = variance + 1.3
        assert likelihood == pytest.approx(
            np.exp(-np.square(point - mean).sum() / both / 2) / both, 1e-5
        )
        mean, variance = point + (mean - point) / both, 1 - 1 / both
