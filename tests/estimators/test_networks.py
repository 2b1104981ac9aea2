"""Plant and find under fading links and imperfect receivers, in crowded bands, and on masts."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sktensorcart import StructuredCPCartographer, load, save, to_db
from sktensorcart.datasets import (
    make_crowded_scene,
    make_field_scene,
    make_masts_scene,
    make_rough_scene,
)
from sktensorcart.solvers.separation.model import cosines
from tests.support.batch_scenes import assert_close, compose
from tests.support.rates import passes

SMOOTH = {"selective": False, "fading_db": 0, "mistuning": 0, "gain_db": 0, "ripple_db": 0}
LINKS = {
    "rough": {},
    "selective": SMOOTH | {"selective": True},
    "mistuned": SMOOTH | {"mistuning": 0.5},
    "packets": SMOOTH | {"catch_rate": 0.3},
}
CROWD = {"n_sources": 12, "n_sensors": 16, "n_slots": 16}


def fit(Y, sensors, **params):
    return StructuredCPCartographer(**params).fit(Y, sensors=sensors)


def likeness(planted, found):
    """Return the cosine of each planted column, by row, with each found one."""
    return cosines(np.hstack([planted, found]))[: planted.shape[1], planted.shape[1] :]


def assert_stations_found(scene, model):
    alike = likeness(scene.spectra, model.factors_.spectral)
    assert model.rank_ == len(alike)
    assert alike.max(axis=1).min() > 0.95
    heard = scene.gains > scene.noise_floor.mean(axis=1, keepdims=True)
    gains = (model.gains_ * model.factors_.temporal.mean(axis=0))[:, alike.argmax(axis=1)]
    assert np.median(np.abs(to_db(gains[heard] / scene.gains[heard]))) < 0.5


@cache
def crowd(seed=0):
    scene = make_crowded_scene(random_state=seed, **CROWD)
    return scene, fit(scene.Y, scene.sensors)


@pytest.mark.parametrize("links", LINKS)
@passes(3, of=7)  # 85% at worst
def test_sources_are_counted_over_imperfect_links(links, seed):
    scene = make_rough_scene(n_sources=3, n_slots=100, random_state=seed, **LINKS[links])
    model = fit(scene.Y, scene.sensors)
    alike = likeness(scene.spectra, model.factors_.spectral)
    alike *= likeness(scene.activity, model.factors_.temporal)
    assert model.rank_ == 3
    # Where packets are missed, one of the three is misshapen in two scenes of five.
    assert np.sum(alike.max(axis=1) > 0.8) >= (2 if links == "packets" else 3)


@pytest.mark.parametrize("always_on", [0, 1])
@passes(3, of=5)  # 95%
def test_one_source_with_selective_fading_is_one(always_on, seed):
    scene = make_rough_scene(
        n_sources=1, always_on=always_on, n_slots=32, random_state=seed, **LINKS["selective"]
    )
    assert fit(scene.Y, scene.sensors).rank_ == 1


@pytest.mark.parametrize("seed", range(3))
def test_every_station_of_a_crowded_band_is_found(seed):
    assert_stations_found(*crowd(seed))


@pytest.mark.parametrize("gaps", ["sweeps", "readings"])
def test_a_crowded_band_may_have_gaps(gaps):
    missing = 0.3 * (gaps == "sweeps")
    scene = make_crowded_scene(random_state=3, missing=missing, **CROWD | {"n_slots": 40})
    if gaps == "readings":
        scene.Y[np.random.default_rng(0).random(scene.Y.shape) < 0.3] = np.nan
    assert_stations_found(scene, fit(scene.Y, scene.sensors))


@pytest.mark.parametrize("rank", [10, 12, 101])
def test_a_crowded_band_takes_a_rank_even_above_100(rank):
    scene = crowd()[0]
    model = fit(scene.Y, scene.sensors, rank=rank)
    assert model.rank_ == rank
    found = likeness(scene.spectra, model.factors_.spectral).max(axis=1) > 0.95
    assert found.sum() == min(rank, 12)
    assert np.isfinite(model.predict_map(scene.probes[:3])).all()


def test_a_crowded_band_in_dask_gives_the_same_fit():
    da = pytest.importorskip("dask.array")
    scene = make_crowded_scene(random_state=4, **CROWD | {"n_slots": 40})
    lazy = fit(da.from_array(scene.Y, chunks=(-1, -1, 15)), scene.sensors)
    assert_stations_found(scene, lazy)
    places = scene.probes[:3]
    assert_close(lazy.predict_map(places), fit(scene.Y, scene.sensors).predict_map(places), 1e-6)


def test_a_crowded_band_is_saved_and_loaded(tmp_path):
    scene, model = crowd()
    save(model, tmp_path / "crowd.npz")
    loaded = load(tmp_path / "crowd.npz")
    assert_array_equal(loaded.site_labels_, model.site_labels_)
    assert_close(loaded.predict_map(scene.probes[:3]), model.predict_map(scene.probes[:3]), 1e-12)
    assert_close(loaded.transform(scene.Y), model.transform(scene.Y), 1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_source_across_a_cut_stays_one(seed):
    """A burst lies under three stations of a crowded band, which is cut between them."""
    scene, rng = make_crowded_scene(random_state=seed, **CROWD), np.random.default_rng(seed)
    bins = np.arange(len(scene.spectra))
    spectra = np.exp(-(((bins[:, None] - 16 * np.arange(12) - 8) / 1.6) ** 2) / 2)
    activity = scene.activity.copy()
    spectra[:, -1], activity[:, -1] = (bins >= 66) & (bins < 110), np.arange(16) // 4 == 1
    gains = scene.gains / scene.powers * np.append(np.full(11, 10.0), 1.0)
    Y = compose(gains, spectra, activity) + scene.noise_floor[:, :, None]
    model = fit(Y * rng.gamma(16, 1 / 16, Y.shape), scene.sensors)
    assert model.rank_ == 12
    assert likeness(spectra, model.factors_.spectral).max(axis=1).min() > 0.9


def test_masts_give_their_sites():
    """The sites are meant to be right in four scenes of five."""
    right = 0
    for seed in range(5):
        scene = make_masts_scene(
            n_sources=10, n_sites=3, n_sensors=20, n_slots=16, random_state=seed
        )
        model = fit(scene.Y, scene.sensors)
        planted = scene.site_labels[likeness(scene.spectra, model.factors_.spectral).argmax(axis=0)]
        found = model.site_labels_
        same = np.array_equal(found[:, None] == found, planted[:, None] == planted)
        right += same and len(set(found)) == 3
        for site in set(found):
            assert not np.ptp(model.locations_[found == site], axis=0).any()
    assert right >= 4


def small_field(seed, **options):
    sizes = {"n_sensors": 16, "n_bins": 32, "n_slots": 60, "n_sources": 3}
    return make_field_scene(random_state=seed, **sizes | options)


@passes(3, of=4)  # 98%
def test_clocks_that_are_slots_apart_add_no_source(seed):
    scene = small_field(seed, n_slots=150)
    offsets = np.random.default_rng(seed).integers(-2, 3, len(scene.Y))
    Y = [np.roll(each, offset, axis=1) for each, offset in zip(scene.Y, offsets, strict=True)]
    assert fit(Y, scene.sensors).rank_ == 3


@passes(3, of=6)  # 90%; the rest lose a source
def test_a_logger_that_clamps_its_readings_inflates_no_gain(seed):
    scene = small_field(seed)
    Y = np.maximum(scene.Y, 3 * scene.noise_floor.mean())
    model = fit(Y, scene.sensors)
    assert model.rank_ == 3
    assert model.predict().max() < Y.max()


def test_a_comb_that_switches_as_one_is_one_source():
    scene = small_field(0, n_bins=96, n_sources=1)
    comb = (np.arange(96) % 8 < 2).astype(float)[:, None]
    Y = compose(scene.gains, comb, scene.activity) + scene.noise_floor[:, :, None]
    model = fit(Y * np.random.default_rng(0).gamma(16, 1 / 16, Y.shape), scene.sensors)
    assert model.rank_ == 1
    assert_close(model.factors_.spectral, comb, 0.15)


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_a_wide_source_is_no_crowd_of_stations(seed):
    scene = small_field(seed, n_sensors=6, n_bins=512, n_slots=4, n_sources=1, always_on=1)
    Y = compose(100 * scene.gains, scene.spectra, scene.activity) + scene.noise_floor[:, :, None]
    assert fit(Y * np.random.default_rng(seed).exponential(size=Y.shape), scene.sensors).rank_ == 1


@passes(2, of=8)  # 65%; the rest lose up to half of the stations
def test_a_band_without_a_quiet_bin_gives_all_its_stations(seed):
    scene = make_field_scene(n_sources=12, n_bins=96, n_slots=24, always_on=12, random_state=seed)
    spectra = np.exp(-np.square((np.arange(96)[:, None] - np.arange(4, 96, 8)) / 1.6) / 2)
    Y = compose(scene.gains, spectra, scene.activity) + scene.noise_floor[:, :, None]
    model = fit(Y * np.random.default_rng(seed).gamma(16, 1 / 16, Y.shape), scene.sensors)
    assert likeness(spectra, model.factors_.spectral).max(axis=1).min() > 0.95
    assert abs(np.median(to_db(model.noise_floor_ / scene.noise_floor))) < 1.5
