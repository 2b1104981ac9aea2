"""Locating among walls, with receivers that log only the packets they heard."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsRegressor

from sktensorcart import calibrate, from_db, to_db
from tests.support.rates import passes

ROOM = 6.0


class Office:
    """Twelve rooms, eight of them in use, with 4 dB walls, fading and 5% of packets lost."""

    def __init__(self, sensitivity_dbm, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.sensitivity_dbm = sensitivity_dbm
        self.rooms = rng.permutation(np.argwhere(np.ones((4, 3))))
        self.sensors = rng.uniform(0, [4 * ROOM, 3 * ROOM], (8, 2))
        self.route = self.places(300)
        self.survey = self.read(self.route)
        self.channel = calibrate(self.survey, self.sensors, self.route)

    def places(self, count, rooms=slice(8)):
        chosen = self.rng.choice(self.rooms[rooms], count)
        return ROOM * (chosen + self.rng.uniform(0.15, 0.85, (count, 2)))

    def read(self, places, power_db=0.0):
        walls = cdist(self.sensors // ROOM, places // ROOM, "cityblock")
        db = power_db - 45 - 20 * np.log10(np.hypot(cdist(self.sensors, places), 1)) - 4 * walls
        db += to_db(self.rng.gamma(2, 0.5, db.shape))
        db[(db < self.sensitivity_dbm) | (self.rng.random(db.shape) < 0.05)] = np.nan
        return from_db(db)[:, None]

    def fingerprints(self, Y):
        survey, test = (np.nan_to_num(to_db(Z[:, 0].T), nan=-90) for Z in (self.survey, Y))
        return KNeighborsRegressor(5, weights="distance").fit(survey, self.route).predict(test)


_office = cache(Office)


def surveyed(sensitivity_dbm=-200.0, seed=0):
    """Calibrate each office once, and give each test a copy with its own generator."""
    return deepcopy(_office(sensitivity_dbm, seed))


def error(found, true):
    return np.median(np.nan_to_num(np.linalg.norm(found - true, axis=1), nan=np.inf))


@pytest.mark.parametrize("sensitivity_dbm", [-200.0, -76.0])
@passes(2, of=4)  # 90%
def test_locate_beats_fingerprints(sensitivity_dbm, seed):
    office = surveyed(sensitivity_dbm, seed)
    true = office.places(150)
    Y = office.read(true)
    assert error(office.channel.locate(Y), true) < error(office.fingerprints(Y), true)


def test_a_sensitivity_is_learnt_only_where_there_is_one():
    sensitivities = surveyed(-76.0).channel.detection[:, 0]
    assert np.mean(sensitivities > 0) > 0.7
    assert np.median(to_db(sensitivities[sensitivities > 0])) == pytest.approx(-76, abs=5)
    sensitivities, _, losses = surveyed().channel.detection.T
    assert not sensitivities.any()
    assert losses.mean() == pytest.approx(0.05, abs=0.02)


def test_a_dead_receiver_does_not_repel_the_transmitter():
    office = surveyed(-76.0)
    true = office.places(100)
    Y = office.read(true)
    Y[0] = np.nan
    without = calibrate(office.survey[1:], office.sensors[1:], office.route)
    assert error(office.channel.locate(Y), true) < 1.15 * error(without.locate(Y[1:]), true)


@pytest.mark.parametrize("spread_db", [0.0, 10.0])
def test_another_power_is_learnt(spread_db):
    office = surveyed()
    true = office.places(100)
    Y = office.read(true)
    changed = Y * from_db(office.rng.normal(-6, spread_db, 100))
    allowed = 1.5 if spread_db else 1.1  # a power that varies says nothing of the place
    usual = error(office.channel.locate(Y), true)
    assert error(office.channel.locate(changed), true) < allowed * usual


def test_a_transmitter_is_followed_into_rooms_that_were_not_surveyed():
    office = surveyed()
    true = office.places(60, slice(8, None))
    Y = office.read(true)
    assert error(office.channel.locate(Y), true) < 0.8 * error(office.fingerprints(Y), true)


def test_two_copies_of_a_receiver_err_together():
    office = surveyed()
    twice = [0, *range(8)]
    correlations = calibrate(office.survey[twice], office.sensors[twice], office.route).correlations
    assert correlations[0, 1] > 0.5
    assert np.abs(correlations[0, 2:]).max() < 0.3
