"""A calibrated channel finds several planted transmitters that are on together."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from sktensorcart import calibrate, to_db
from sktensorcart.locating.survey import drift, together
from sktensorcart.locating.survey.together import JointTracker
from tests.support.campus import Campus
from tests.support.rates import passes


@pytest.fixture
def campus():
    return Campus()


@cache
def calibrated(seed):
    campus = Campus(seed=seed)
    return calibrate(campus.survey, campus.sensors, campus.route)


@pytest.fixture
def channel():
    return calibrated(0)


@pytest.fixture
def few_sets(monkeypatch):
    """Sample coarsely, for speed."""
    monkeypatch.setattr(together, "_SETS", 96)


def plant(campus, n_slots, count):
    return campus.places(n_slots * count).reshape(n_slots, count, -1)


def read(campus, true, powers, gain_db=0.0):
    """Add the transmitters' readings, each with its part of the one floor."""
    return sum(
        campus.read(true[:, k], power, -to_db(len(powers)), gain_db)
        for k, power in enumerate(powers)
    )


def misses(found, true):
    """Return each estimate less the transmitter paired with it, (T, K, d)."""
    pairs = zip(found, true, strict=True)
    return np.array([a - b[linear_sum_assignment(cdist(a, b))[1]] for a, b in pairs])


def distances(found, true):
    return np.linalg.norm(misses(found, true), axis=2)


@pytest.mark.parametrize(("count", "n_slots"), [(2, 6), (3, 5)])
def test_transmitters_are_found_inside_their_regions(campus, channel, count, n_slots):
    true = plant(campus, n_slots, count)
    Y = read(campus, true, [1.0, 0.5, 2.0][:count])
    found, covariances = channel.locate(
        Y, n_transmitters=count, return_covariance=True, correct_drift=False
    )
    assert (found.shape, covariances.shape) == ((n_slots, count, 2), (n_slots, count, 2, 2))
    lone = channel.locate(Y, correct_drift=False)[:, None]
    assert np.median(distances(found, true)) < 0.5 * np.median(np.linalg.norm(lone - true, axis=2))
    off = misses(found, true)
    squared = np.einsum("tki,tkij,tkj->tk", off, np.linalg.inv(covariances), off)
    assert np.mean(squared < chi2.ppf(0.9, 2)) >= 0.8
    assert np.median(squared) > chi2.ppf(0.1, 2)  # and the regions are not just huge


@passes(3, of=6)  # 90%
def test_the_strongest_is_first_whatever_the_other_slots(few_sets, seed):
    campus, channel = Campus(seed=seed), calibrated(seed)
    places = np.array([[250.0, 300.0], [750.0, 700.0]])
    true = np.array([places, places[::-1]])
    Y = np.dstack([read(campus, true, [4.0, 0.5]), np.full((16, 1, 1), np.nan)])
    found = channel.locate(Y, n_transmitters=2, correct_drift=False)
    assert [cdist(each, places).argmin(axis=1).tolist() for each in found[:2]] == [[0, 1], [1, 0]]
    assert np.isnan(found[2]).all()
    np.testing.assert_allclose(channel.locate(Y[..., 1], n_transmitters=2)[0], found[1])


@passes(1, of=3)  # 88%; the rest miss one of the two
def test_drift_is_told_from_a_second_transmitter(few_sets, seed):
    campus, channel = Campus(seed=seed), calibrated(seed)
    planted = np.zeros(16)
    planted[[3, 8]] = 12.0, -12.0
    Y = read(campus, plant(campus, 20, 2), [1.0, 1.0], planted)
    used = channel.reliability > 0
    tracker = JointTracker(channel._gain_map(used), 2)
    learnt = drift.correct_drift(tracker, Y[:, 0], channel._conditions(used))
    shifts = to_db(np.exp(learnt.receivers.gain_shifts))
    np.testing.assert_array_equal(np.sign(shifts), np.sign(planted))
    np.testing.assert_allclose(shifts, planted, atol=6)


def test_standing_transmitters_are_not_taken_for_drift(campus, channel, few_sets):
    Y = read(campus, plant(campus, 1, 3).repeat(3, axis=0), [1.0, 1.0, 1.0])
    used = channel.reliability > 0
    surveyed = channel._conditions(used)
    tracker = JointTracker(channel._gain_map(used), 3)
    assert drift.correct_drift(tracker, Y[:, 0], surveyed) is surveyed


def test_one_transmitter_has_no_axis_of_its_own(campus, channel):
    Y = campus.read(campus.places(2))
    np.testing.assert_array_equal(channel.locate(Y, n_transmitters=1), channel.locate(Y))
    assert channel.locate(Y, n_transmitters=1).shape == (2, 2)


@pytest.mark.parametrize("count", [0, -1, 2.0, True, None, "auto"])
def test_the_count_is_a_positive_integer(campus, channel, count):
    with pytest.raises(ValueError, match="n_transmitters must be an integer of at least 1"):
        channel.locate(campus.survey, n_transmitters=count)


def test_more_unknowns_than_receivers_are_refused(campus, channel):
    with pytest.raises(ValueError, match=r"only 16 receivers are reliable\. Ask for at most 5"):
        channel.locate(campus.survey, n_transmitters=6)
