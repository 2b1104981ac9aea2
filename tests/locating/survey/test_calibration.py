"""Calibration recovers planted channels, and locates with them."""

import dataclasses
import pickle
import re
import runpy
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.stats import chi2

from sktensorcart import Channel, StructuredCPCartographer, calibrate, from_db, to_db
from tests.support import CHECKOUT
from tests.support.campus import Campus

EXAMPLE = str(CHECKOUT / "examples" / "powder.py")


def error(found, true):
    """The median miss. A transmitter too faint to be heard counts as the worst."""
    return np.median(np.nan_to_num(np.linalg.norm(found - true, axis=1), nan=np.inf))


@pytest.fixture
def campus():
    return Campus()


@pytest.fixture(scope="module")
def channel():
    campus = Campus()
    return calibrate(campus.survey, campus.sensors, campus.route)


def test_the_planted_channel_is_recovered(campus, channel):
    assert channel.eta == pytest.approx(3, abs=0.4)
    assert np.median(np.abs(to_db(channel.noise_floor / campus.floors))) < 1
    assert np.std(to_db(channel.sensor_gains / campus.gains)) < 3
    assert channel.reliability.min() > 0.5
    grid = campus.places(300)
    true = campus.true_gains(grid)
    misses = to_db(channel.gain_matrix(grid) / true)[true > campus.floors[:, None]]
    assert np.sqrt(np.mean(misses**2)) < 3  # half the shadowing


@pytest.mark.parametrize("power", [0.3, 1.0, 100.0])
def test_locate_at_any_power_with_honest_covariances(campus, channel, power):
    true = campus.places(60)
    Y = campus.read(true, power)
    found, covariances = channel.locate(Y, return_covariance=True)
    assert error(found, true) < 40
    squared = np.einsum("ti,tij,tj->t", found - true, np.linalg.inv(covariances), found - true)
    assert 0.2 < np.mean(squared < chi2.ppf(0.5, 2)) < 0.85


def test_three_dimensions():
    campus = Campus(3)
    true = campus.places(20)
    channel = calibrate(campus.survey, campus.sensors, campus.route)
    found = channel.locate(campus.read(true), correct_drift=False)
    assert error(found, true) < 70
    assert np.corrcoef(found[:, 2], true[:, 2])[0, 1] > 0.6


def test_unheard_stuck_and_wild_receivers_do_no_harm(campus):
    def spoil(Y):
        Y[0], Y[1], Y[2] = np.nan, 1e-3, from_db(campus.rng.normal(-40, 15, Y.shape[2]))
        return Y

    channel = calibrate(spoil(campus.survey), campus.sensors, campus.route)
    healthy = calibrate(campus.survey[3:], campus.sensors[3:], campus.route)
    true = campus.places(10)
    Y = spoil(campus.read(true))
    Y[0] = 1.0
    assert not channel.reliability[:3].any()
    assert (channel.gain_matrix(true) > 0).all()
    assert error(channel.locate(Y), healthy.locate(Y[3:])) < 5


@pytest.mark.parametrize("drifted", ["floor_db", "gain_db"])
def test_drift_is_corrected(campus, channel, drifted):
    true = campus.places(60)
    Y = campus.read(true, **{drifted: np.resize([12.0, 0.0, -6.0, 8.0], 16)})
    corrected = error(channel.locate(Y), true)
    assert corrected < 0.6 * error(channel.locate(Y, correct_drift=False), true)


def test_drift_correction_does_no_harm(campus, channel):
    true = campus.places(60)
    Y = campus.read(true)
    plain = channel.locate(Y, correct_drift=False)
    assert error(channel.locate(Y), true) < 1.1 * error(plain, true)
    np.testing.assert_allclose(channel.locate(Y[:, :, 0]), plain[:1])
    still = campus.read(np.repeat(true[:1], 30, axis=0))
    np.testing.assert_allclose(channel.locate(still), channel.locate(still, correct_drift=False))


def test_empty_and_silent_slots_give_nan(campus, channel):
    Y = campus.read(campus.places(3))
    Y[:, :, 0], Y[:, 0, 1] = np.nan, campus.floors
    found, covariances = channel.locate(Y, return_covariance=True)
    assert np.isnan(found).all(axis=1).tolist() == [True, True, False]
    assert np.isnan(covariances).all(axis=(1, 2)).tolist() == [True, True, False]


def test_a_narrow_signal_in_many_bins_with_gaps(campus):
    def spread(Y):
        floors = campus.floors[:, None, None]
        Y = floors + (Y - floors) * np.array([0, 0, 1, 5, 2, 0, 0, 0])[:, None]
        return np.ma.array(Y, mask=campus.rng.random(Y.shape) < 0.2)

    channel = calibrate(spread(campus.survey), campus.sensors, campus.route)
    true = campus.places(30)
    assert error(channel.locate(spread(campus.read(true))), true) < 50


def test_the_gain_matrix_feeds_the_estimator(campus, channel):
    rng = campus.rng
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1000, 26)] * 2), axis=-1).reshape(-1, 2)
    true = campus.places(3)
    spectra, activity = np.repeat(np.eye(3), 4, axis=0), rng.random((60, 3)) < 0.5
    Y = np.einsum("nr,fr,tr->nft", 10 * campus.true_gains(true), spectra, activity)
    Y += campus.floors[:, None, None] * rng.gamma(100, 0.01, Y.shape)
    model = StructuredCPCartographer(grid=grid).fit(Y, channel.gain_matrix(grid))
    assert model.rank_ == 3
    assert np.linalg.norm(model.locations_[:, None] - true, axis=2).min(axis=0).max() < 60


def test_a_channel_is_immutable_and_survives_pickle_and_npz(campus, channel, tmp_path):
    np.savez(tmp_path / "channel.npz", **dataclasses.asdict(channel))
    with np.load(tmp_path / "channel.npz") as stored:
        copies = [Channel(**stored), pickle.loads(pickle.dumps(channel))]
    Y = campus.read(campus.places(2))
    for copy in copies:
        np.testing.assert_array_equal(copy.locate(Y), channel.locate(Y))
        with pytest.raises(dataclasses.FrozenInstanceError):
            copy.eta = 2.0
        with pytest.raises(ValueError, match="read-only"):
            copy.sensor_gains[0] = 1.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda Y, s, t: (to_db(Y), s, t), "looks like dB"),
        (lambda Y, s, t: (Y[:, 0], s, t), r"Y\[:, None, :\]"),
        (lambda Y, s, t: (Y, s[1:], t), "sensors has 15 rows"),
        (lambda Y, s, t: (Y, s, t[1:]), "transmitters has 249 rows"),
        (lambda Y, s, t: (Y, s, t[:, [0, 1, 1]]), "transmitters has 3 coordinates"),
        (lambda Y, s, t: (Y, s, t * np.nan), "transmitters"),
        (lambda Y, s, t: (Y[:, :, :5], s, t[:5]), "5 distinct places"),
        (lambda Y, s, t: (Y, s, t[::-1]), "follows the distance"),
        (lambda Y, s, t: (Y * np.nan, s, t), "at 0 receivers"),
    ],
)
def test_a_bad_survey_is_explained(campus, change, message):
    with pytest.raises(ValueError, match=message):
        calibrate(*change(campus.survey, campus.sensors, campus.route))


def test_bad_input_to_a_channel_is_explained(campus, channel):
    with pytest.raises(ValueError, match=r"Y\[:, None, :\]"):
        channel.locate(campus.survey[:, 0])
    with pytest.raises(ValueError, match="looks like dB"):
        channel.locate(to_db(campus.survey))
    with pytest.raises(ValueError, match="grid has 3 coordinates"):
        channel.gain_matrix(np.ones((4, 3)))


@pytest.mark.example
def test_the_example_locates_in_the_measured_data(data_dir, tmp_path, monkeypatch, capsys):
    if not (data_dir / "powder").is_dir():
        pytest.skip(f"no {data_dir / 'powder'}")
    monkeypatch.setattr(sys, "argv", [EXAMPLE, str(data_dir / "powder"), str(tmp_path / "a.png")])
    runpy.run_path(EXAMPLE, run_name="__main__")
    printed = capsys.readouterr().out
    assert float(re.search(r"Median error: (\d+) m", printed)[1]) <= 120
    assert "Mitchell et al." in printed
    assert imread(tmp_path / "a.png").std() > 0.1


def test_the_example_names_a_wrong_path(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [EXAMPLE, "nowhere"])
    with pytest.raises(SystemExit):
        runpy.run_path(EXAMPLE, run_name="__main__")
    assert "nowhere" in capsys.readouterr().err
