"""A source that hides the floor: seen to start by a stream, or told by an earlier run's floor."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import (
    OnlineCartographer,
    StructuredCPCartographer,
    from_db,
    load,
    path_loss_gains,
    save,
)
from sktensorcart.datasets import make_moving_scene

SENSORS = np.array([[0.0, 0], [800, 0], [0, 800], [800, 800], [400, -100], [400, 900]])
GAINS = path_loss_gains(SENSORS, np.array([[250.0, 330.0]]), 3.0)[:, 0] * 500.0**3
FLOORS = from_db(np.array([0.0, 2, -1, 1, -2, 0]))
ESTIMATORS = [StructuredCPCartographer, OnlineCartographer]


def readings(sent, n_bins=16, n_sensors=6):
    """Return what a source that fills the band makes of the floors. It sends 1 at 0 dB."""
    mean = (FLOORS[:, None] + GAINS[:, None] * sent)[:n_sensors, None]
    return mean * np.random.default_rng(0).gamma(16, 1 / 16, (n_sensors, n_bins, len(sent)))


def heard_in_each(model, Y):
    return np.array([model.partial_fit(slot.T, sensors=SENSORS).heard_.any() for slot in Y.T])


@pytest.mark.parametrize(("level", "n_bins"), [(1000, 16), (1000, 1), (3, 16)])
def test_a_jammer_is_heard_until_it_stops(level, n_bins):
    time = np.arange(130)
    on = (time >= 20) & (time < 120)
    Y = readings(level * on, n_bins)
    Y[0, :, 15:60] = np.nan
    model = OnlineCartographer(max_window=20)
    heard = heard_in_each(model, Y)
    assert heard[25:120].all()
    assert not heard[125:].any()


def test_the_memory_survives_a_file_and_a_pickle(tmp_path):
    Y = readings(1000 * (np.arange(90) >= 15))
    model = OnlineCartographer(max_window=15).fit(Y[:, :, :60], sensors=SENSORS)
    save(model, tmp_path / "model.npz")
    copies = load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))
    assert model.partial_fit(Y[:, :, 60:]).heard_.tolist() == [True]
    assert_allclose(model.noise_floor_.mean(axis=1), FLOORS, rtol=0.3)
    for copy in copies:
        assert_array_equal(copy.partial_fit(Y[:, :, 60:]).gains_, model.gains_)


def test_warming_and_one_receivers_gain_are_floor():
    Y = readings(np.zeros(150)) * from_db(np.linspace(0, 2, 150))
    Y[2, :, 40:] *= 10
    assert not heard_in_each(OnlineCartographer(max_window=30), Y).any()


def drifted_floors(n_sensors):
    floors = FLOORS * from_db(np.array([2.0, -2, -10, -1, 1, 0]))
    return np.tile(floors[:n_sensors, None], 16)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("level", [0, 100])
def test_an_earlier_floor_shows_a_jammer_and_nothing_else(estimator, level):
    Y, sensors = readings(np.full(20, level), n_sensors=4), SENSORS[:4]
    model = estimator(earlier_floor=drifted_floors(4)).fit(Y, sensors=sensors)
    assert model.rank_ == (level > 0)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_earlier_floor_may_have_gaps_and_is_saved(estimator, tmp_path):
    Y, earlier = readings(np.full(12, 100)), drifted_floors(6)
    earlier[0] = earlier[3, 5] = np.nan
    save(estimator(earlier_floor=earlier).fit(Y, sensors=SENSORS), tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    assert_array_equal(model.earlier_floor, earlier)
    if estimator is OnlineCartographer:
        model.partial_fit(Y[:, :, 0])
    assert_allclose(model.gains_[:, 0] / model.gains_[1, 0], GAINS / GAINS[1], rtol=0.3)


def test_a_given_floor_overrules_an_earlier_one():
    Y = readings(np.full(12, 100))
    model = StructuredCPCartographer(
        noise_floor=Y.mean(axis=(1, 2)), earlier_floor=np.ones((6, 16))
    )
    assert model.fit(Y, sensors=SENSORS).rank_ == 0


@pytest.mark.parametrize(
    ("earlier", "advice"),
    [
        (np.ones((16, 6)), "transposed"),
        (np.ones(6), r"\(6, 16\)"),
        (np.full((6, 16), -100.0), "from_db"),
        (np.full((6, 16), np.inf), "linear power"),
        ("auto", "not numbers"),
    ],
)
def test_a_wrong_earlier_floor_is_refused(earlier, advice):
    with pytest.raises(ValueError, match=f"earlier_floor.*{advice}"):
        OnlineCartographer(earlier_floor=earlier).fit(readings(np.zeros(2)), sensors=SENSORS)


@pytest.mark.parametrize("seed", range(4))
def test_a_move_does_not_pass_for_the_drift_of_a_given_floor(seed):
    size = {"n_sensors": 8, "n_bins": 8, "n_sources": 1, "n_slots": 15}
    scene = make_moving_scene(**size, period=12, snr_db=np.inf, random_state=seed)
    Y = (scene.Y + 1e-5) * np.random.default_rng(seed).gamma(100, 0.01, scene.Y.shape)
    online = OnlineCartographer(noise_floor=1e-5, eta=2)
    for slot in Y.transpose(2, 0, 1):
        assert online.partial_fit(slot, sensors=scene.sensors).heard_.sum() == 1
