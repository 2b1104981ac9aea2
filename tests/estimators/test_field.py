"""With nothing but the sensors' positions: counting, locating, and saying how sure."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from sktensorcart import StructuredCPCartographer, path_loss_gains, to_db
from sktensorcart.datasets import make_field_scene
from sktensorcart.metrics import match_sources, position_errors
from sktensorcart.solvers.separation.means import average, consecutive_groups
from sktensorcart.solvers.separation.pieces import cut_band
from tests.support.rates import passes

SMALL = {"n_bins": 32, "n_slots": 32}


def fit(Y, sensors, **params):
    return StructuredCPCartographer(**params).fit(Y, sensors=sensors)


def one_burst(sensors, place, eta=3.0, floor=1e-10, shadowing_db=0.0, seed=0):
    rng = np.random.default_rng(seed)
    gains = path_loss_gains(sensors, [place], eta)
    gains = gains * 10 ** rng.normal(0, shadowing_db / 10, gains.shape)
    Y = np.full((len(sensors), 16, 24), floor)
    Y[:, 4:9, 6:18] += gains[:, :, None]
    return Y * rng.gamma(16, 1 / 16, Y.shape)


def fit_noise(kind, n_slots, seed):
    rng = np.random.default_rng(seed)
    shape = (20, 32, n_slots)
    floors = 10 ** rng.uniform(-1, 1, (20, 1, 1))
    Y = {
        "white": rng.normal(size=shape),
        "gamma": floors * rng.gamma(16, 1 / 16, shape),
        "exponential": floors * rng.exponential(size=shape),
        "rippled": floors * rng.gamma(16, 1 / 16, shape) * (1 + np.sin(np.arange(32))[:, None] / 3),
    }[kind]
    return fit(Y, rng.uniform(0, 1000, (20, 2))), Y


NOISES = list(product(["white", "gamma", "exponential", "rippled"], [1, 20, 150]))
NOISES.remove(("exponential", 1))


@pytest.mark.parametrize(("kind", "n_slots"), NOISES)
@passes(5, of=6)  # nearly all
def test_noise_alone_has_no_source(kind, n_slots, seed):
    model, Y = fit_noise(kind, n_slots, seed)
    assert model.rank_ == 0
    assert model.locations_.shape == (0, 2)
    assert not model.predict_map([[1, 2], [3, 4]]).any()
    assert model.transform(Y).shape == (n_slots, 0)


@passes(8, of=15)  # 82%
def test_one_slot_of_unaveraged_noise_mostly_has_no_source(seed):
    assert fit_noise("exponential", 1, seed)[0].rank_ == 0


@pytest.mark.parametrize("always_on", [0, 1])
@pytest.mark.parametrize("fading", ["common", "each link in time", "each link in frequency"])
@passes(3, of=5)  # 95% at worst
def test_a_fading_transmitter_is_one_source(fading, always_on, seed):
    scene = make_field_scene(n_sources=1, always_on=always_on, n_slots=100, random_state=seed)
    rng = np.random.default_rng(seed)
    taps = rng.normal(size=(30, 6)) + 1j * rng.normal(size=(30, 6))
    factor = {
        "common": rng.exponential(size=100),
        "each link in time": rng.exponential(size=(30, 1, 100)),
        "each link in frequency": np.abs(np.fft.fft(taps, 64))[:, :, None] ** 2 / 12,
    }[fading]
    signal = np.einsum("nr,fr,tr->nft", scene.gains, scene.spectra, scene.activity)
    Y = (signal * factor + scene.noise_floor[:, :, None]) * rng.gamma(16, 1 / 16, signal.shape)
    assert fit(Y, scene.sensors).rank_ == 1


@pytest.mark.parametrize(
    "options",
    [{"n_sources": 7}, {"always_on": 2}, {"floor_ripple_db": 2.0}, {"missing": 0.3}, {"eta": 4.0}],
    ids=str,
)
@passes(3, of=5)  # 93% at worst
def test_sources_are_counted(options, seed):
    scene = make_field_scene(n_slots=100, random_state=seed, **options)
    assert fit(scene.Y, scene.sensors).rank_ == len(scene.locations)


def test_a_one_slot_burst_in_a_long_recording_is_found():
    rng = np.random.default_rng(0)
    sensors = rng.uniform(0, 100, (10, 2))
    Y = np.full((10, 8, 5000), 1e-5)
    Y[:, 2:4, 3210] += 0.3 * path_loss_gains(sensors, [[40, 60]], 2.0)
    model = fit(Y * rng.gamma(16, 1 / 16, Y.shape), sensors)
    assert model.rank_ == 1
    assert np.flatnonzero(model.factors_.temporal > 0.2).tolist() == [3210]


@pytest.mark.parametrize("n_dims", [2, 3])
@pytest.mark.parametrize("eta", [2.0, 3.7])
def test_without_shadowing_position_and_eta_are_recovered_off_the_grid(n_dims, eta):
    sensors = np.random.default_rng(3).uniform(0, 1000, (25, n_dims))
    place = [412.3, 655.1, 371.9][:n_dims]
    model = fit(one_burst(sensors, place, eta, floor=1e-14), sensors)
    assert position_errors([place], model.locations_) < 15
    assert_allclose(model.eta_, eta, atol=0.1)


def test_ellipses_bands_and_statistics_are_calibrated():
    inside, within, etas, stds = [], [], [], []
    for seed in range(20):
        scene = make_field_scene(random_state=seed, n_sources=3, **SMALL)
        model = fit(scene.Y, scene.sensors)
        true, found = match_sources(scene.locations, model.locations_)
        for miss, covariance in zip(
            scene.locations[true] - model.locations_[found],
            model.location_covariances_[found],
            strict=True,
        ):
            inside.append(miss @ np.linalg.solve(covariance, miss) < chi2.ppf(0.9, 2))
        power, std = model.predict_map(scene.probes, return_std=True)
        truth = scene.probe_map()
        on = (truth > 0) & (power > 0)
        within.append(np.mean(np.abs(to_db(power[on] / truth[on])) < 1.645 * std[on]))
        etas.append(model.eta_)
        stds.append(model.shadowing_.std_db)
    assert 0.78 < np.mean(inside) < 0.99
    assert 0.83 < np.mean(within) < 0.96
    assert_allclose(np.median(etas), 3, atol=0.3)
    assert_allclose(np.median(stds), 6, atol=1)


@passes(4, of=6)  # 97%
def test_sensors_on_a_line_cannot_tell_the_side(seed):
    sensors = np.column_stack([np.linspace(0, 1000, 20), np.zeros(20)])
    model = fit(one_burst(sensors, [430, 150], shadowing_db=1.0, seed=seed), sensors)
    along, across = np.sqrt(model.location_covariances_[0].diagonal())
    assert abs(model.locations_[0, 0] - 430) < 30
    assert along < 30
    assert across > 100


@passes(4, of=9)  # 80%
def test_a_source_that_one_sensor_hears_has_no_bearing(seed):
    sensors = np.random.default_rng(seed).uniform(0, 1000, (12, 2))
    place = sensors[0] + [30, 0]
    clear, faint = (
        fit(one_burst(sensors, place, floor=floor, seed=seed), sensors, rank=1)
        for floor in (1e-12, 1e-5)
    )
    miss = place - faint.locations_[0]
    assert miss @ np.linalg.solve(faint.location_covariances_[0], miss) < chi2.ppf(0.99, 2)
    assert np.trace(faint.location_covariances_[0]) > 25 * np.trace(clear.location_covariances_[0])


def test_the_map_is_surest_at_the_sensors():
    scene = make_field_scene(n_sources=1, random_state=5, **SMALL)
    model = fit(scene.Y, scene.sensors)
    slot = model.factors_.temporal.argmax()
    at_sensors, far_away = (
        model.predict_map(points, t=slot, aggregate=True, return_std=True)[1]
        for points in (scene.sensors, [[5000, 5000]])
    )
    assert np.median(at_sensors) < 1 < 4 < far_away


def test_a_steady_source_in_a_single_bin_is_not_taken_for_the_floor():
    rng = np.random.default_rng(6)
    sensors = rng.uniform(0, 1000, (20, 2))
    gains = path_loss_gains(sensors, [[300, 600]], 3.0)
    model = fit(gains[:, :, None] * rng.gamma(16, 1 / 16, (20, 1, 80)), sensors, rank=1)
    assert position_errors([[300, 600]], model.locations_) < 15
    assert_allclose(model.predict().mean(axis=2), gains, rtol=0.15)


def test_the_bumps_of_a_spectrum_are_no_crowd():
    scene = make_field_scene(n_bins=256, n_slots=400, unevenness=0.4, random_state=1)
    (means,) = average(scene.Y, [(slice(None), consecutive_groups(400))], False)
    assert len(cut_band(means)) == 1
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    assert model.rank_ == 4
    assert cdist(scene.spectra.T, model.factors_.spectral.T, "cosine").min(axis=1).max() < 0.01
