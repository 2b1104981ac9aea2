"""Levels that follow distance are a source, even if it is never off; floors that differ are not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from sktensorcart import StructuredCPCartographer, from_db, to_db
from sktensorcart.datasets import make_field_scene
from tests.support.rates import passes

seeds = pytest.mark.parametrize("seed", range(3))
SPECTRA = {
    "one bin": np.ones(1),
    "every bin": np.ones(16),
    "a wide hump": np.exp(-np.square(np.linspace(-1, 1, 32)) / 2),
}


def record(scene, spectrum, n_slots, seed):
    power = scene.gains[:, :1] * spectrum + scene.noise_floor[:, :1]
    return power[:, :, None] * np.random.default_rng(seed).gamma(
        16, 1 / 16, (*power.shape, n_slots)
    )


@pytest.mark.parametrize("n_slots", [1, 40])
@pytest.mark.parametrize("spectrum", SPECTRA)
@passes(3, of=6)  # 90%
def test_a_steady_source_is_found_with_defaults(spectrum, n_slots, seed):
    scene = make_field_scene(n_sources=1, n_bins=1, n_slots=1, shadowing_db=3, random_state=seed)
    Y = record(scene, SPECTRA[spectrum], n_slots, seed)
    model = StructuredCPCartographer().fit(Y, sensors=scene.sensors)
    assert model.rank_ == 1
    miss = model.locations_[0] - scene.locations[0]
    assert np.linalg.norm(miss) < 150
    assert miss @ np.linalg.solve(model.location_covariances_[0], miss) < chi2.ppf(0.999, 2)
    loud = scene.gains[:, 0] > 10 * scene.noise_floor[:, 0]
    assert_allclose(
        to_db(model.predict()[loud].mean(axis=(1, 2)) / Y[loud].mean(axis=(1, 2))), 0, atol=1.5
    )


@seeds
def test_one_slot_of_one_bin_shows_a_source_over_a_given_floor(seed):
    scene = make_field_scene(n_sources=1, n_bins=1, n_slots=1, random_state=seed)
    model = StructuredCPCartographer(noise_floor=scene.noise_floor)
    assert model.fit(scene.Y, sensors=scene.sensors).rank_ == 1


@passes(4, of=10)  # 78%; the rest take it for the floor
def test_a_steady_source_in_every_bin_is_found_under_others(seed):
    scene = make_field_scene(n_sources=3, n_bins=32, n_slots=32, random_state=seed)
    Y = record(scene, np.ones(32), 32, seed)
    Y += np.einsum(
        "nr,fr,tr->nft", *(x[:, 1:] for x in (scene.gains, scene.spectra, scene.activity))
    )
    model = StructuredCPCartographer().fit(Y, sensors=scene.sensors)
    assert model.rank_ == 3
    assert model.factors_.spectral.min(axis=0).max() > 0.7


@pytest.mark.parametrize("spread_db", [0, 3, 10])
@pytest.mark.parametrize("n_slots", [1, 20])
def test_floors_that_merely_differ_are_no_source(spread_db, n_slots):
    found = 0
    for seed in range(20):
        scene = make_field_scene(n_sources=0, n_bins=1, n_slots=n_slots, random_state=seed)
        Y = scene.Y * from_db(np.random.default_rng(seed).normal(0, spread_db, (30, 1, 1)))
        found += StructuredCPCartographer().fit(Y, sensors=scene.sensors).rank_ > 0
    assert found <= 2


@passes(6, of=7)  # nearly all
def test_one_loud_receiver_is_no_source(seed):
    scene = make_field_scene(n_sources=2, n_bins=32, n_slots=32, random_state=seed)
    scene.Y[0] *= 100
    assert StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors).rank_ == 2


@passes(4, of=7)  # 90%
def test_gaps_at_the_quiet_sensors_show_that_there_is_no_floor(seed):
    rng, sensors = np.random.default_rng(seed), 100.0 * np.array(list(np.ndindex(4, 4)))
    mean = -25 - 28 * np.log10(np.linalg.norm(sensors - [230, 215], axis=1))
    levels = mean[:, None, None] + rng.normal(0, 1.5, (16, 1, 40))
    heard = np.where(levels > -85, from_db(levels), np.nan)
    model = StructuredCPCartographer().fit(heard, sensors=sensors)
    assert model.rank_ == 1 and np.linalg.norm(model.locations_[0] - [230, 215]) < 30

    floors = from_db(rng.uniform(-88, -82, (16, 1, 1)) + levels - mean[:, None, None])
    lossy = np.where(rng.random(floors.shape) < rng.random((16, 1, 1)), floors, np.nan)
    assert StructuredCPCartographer().fit(lossy, sensors=sensors).rank_ == 0
