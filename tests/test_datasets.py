import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from sktensorcart.channel.path_loss import path_loss_gains
from sktensorcart.datasets import (
    make_field_scene,
    make_large_scene,
    make_moving_scene,
    make_paper_scene,
)

MAKERS = [make_paper_scene, make_moving_scene, make_field_scene]


def signal(scene):
    return np.einsum("nr,fr,tr->nft", scene.gains, scene.spectra, scene.activity)


def count_runs(columns):
    return np.sum(np.diff(columns, axis=0, prepend=0) > 0, axis=0)


def within(values, low, high):
    return np.all((low <= values) & (values <= high))


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_the_seed_decides_the_scene(make, seed):
    first, again, other = (make(n_slots=8, random_state=seed(value)).Y for value in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("make", MAKERS)
def test_gamma_m_is_the_path_loss_and_the_scene_is_frozen(make):
    scene = make(random_state=0)
    assert_allclose(scene.gamma_m, path_loss_gains(scene.sensors, scene.grid, scene.eta))
    with pytest.raises(dataclasses.FrozenInstanceError):
        scene.eta = 2.0


@pytest.mark.parametrize("seed", range(5))
def test_paper_scene_follows_its_definition(seed):
    scene = make_paper_scene(snr_db=np.inf, random_state=seed)
    assert scene.Y.shape == (15, 64, 100)
    assert_array_equal(np.unique(scene.grid), [5, 15, 25, 35, 45])
    assert cdist(scene.sensors, scene.grid).min() >= 3
    assert len(set(scene.grid_indices)) == 4
    assert_array_equal(scene.locations, scene.grid[scene.grid_indices])
    assert within(scene.spectra.sum(axis=0), 6, 10)
    assert within(scene.activity.sum(axis=0), 25, 50)
    assert_allclose(scene.Y, signal(scene))


@pytest.mark.parametrize("make", [make_paper_scene, make_moving_scene])
def test_snr_is_mean_squared_signal_over_noise_variance(make):
    clean = make(snr_db=np.inf, random_state=0).Y
    noise = make(random_state=0).Y - clean
    assert 10 * np.log10(np.mean(clean**2) / noise.var()) == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(("fading", "variance"), [("flat", 1 / 6), ("selective", 1)])
def test_fading_has_the_moments_of_six_rayleigh_taps(fading, variance):
    scene = make_paper_scene(
        fading=fading, snr_db=np.inf, n_sensors=4000, n_sources=1, n_slots=1, random_state=0
    )
    in_band = scene.Y[:, scene.spectra[:, 0] > 0, 0]
    fades = in_band / scene.gamma_m[:, scene.grid_indices]
    assert_allclose([fades.mean(), fades.var()], [1, variance], rtol=0.1)
    assert_allclose(scene.gains[:, 0], in_band.mean(axis=1))


@pytest.mark.parametrize("seed", range(5))
def test_every_source_moves_at_every_change_point_and_only_then(seed):
    scene = make_moving_scene(n_slots=95, period=10, snr_db=np.inf, random_state=seed)
    assert_array_equal(scene.change_points, range(10, 95, 10))
    for changed in (*np.diff(scene.grid_indices.T), np.diff(scene.Y).any(axis=(0, 1))):
        assert_array_equal(np.flatnonzero(changed) + 1, scene.change_points)
    assert_array_equal(scene.locations, scene.grid[scene.grid_indices])
    assert scene.spectra.sum(axis=1).max() == 1


def test_fading_is_redrawn_at_a_move():
    scene = make_moving_scene(n_slots=2, period=1, snr_db=np.inf, random_state=0)
    fades = scene.Y[:, scene.spectra[:, 0].argmax()] / scene.gamma_m[:, scene.grid_indices[:, 0]]
    assert not np.allclose(fades[:, 0], fades[:, 1])


@pytest.mark.parametrize(("n_dims", "n_points"), [(2, 400), (3, 1600)])
def test_field_scene_follows_its_definition(n_dims, n_points):
    scene = make_field_scene(n_dims=n_dims, random_state=0)
    assert scene.Y.shape == (30, 64, 200)
    assert scene.grid.shape == (n_points, n_dims)
    assert within(scene.locations - scene.grid[scene.grid_indices], -25, 25)
    assert scene.powers.max() <= 10 * scene.powers.min()
    assert within(scene.spectra.sum(axis=0), 6, 16)
    assert_array_equal(count_runs(scene.activity), 2)
    assert within(10 * np.log10(scene.noise_floor * 3 * 500**3), -3, 3)
    noise = scene.Y / (signal(scene) + scene.noise_floor[..., None])
    assert_allclose([noise.mean(), noise.var()], [1, 1 / 16], rtol=0.01)


def test_sensors_and_probes_share_one_correlated_shadowing():
    scene = make_field_scene(n_sources=3000, n_bins=1, n_slots=1, random_state=0)
    places = np.vstack([scene.sensors, scene.probes[:50]])
    gains = np.vstack([scene.gains, scene.probe_gains[:50]])
    unshadowed = scene.powers * path_loss_gains(places, scene.locations, 3, min_distance=5)
    shadowing = 10 * np.log10(gains / unshadowed)
    expected = 36 * np.exp(-cdist(places, places) / 200)
    assert_allclose(shadowing @ shadowing.T / 3000, expected, atol=4)


def test_truth_tensors():
    scene = make_field_scene(n_bins=8, n_slots=10, random_state=0)
    X, power = np.zeros((400, 8, 10)), np.zeros((300, 8, 10))
    for source, point in enumerate(scene.grid_indices):
        pattern = np.outer(scene.spectra[:, source], scene.activity[:, source])
        X[point] += scene.powers[source] * pattern
        power += scene.probe_gains[:, source, None, None] * pattern
    assert_allclose(scene.propagation_tensor(), X)
    assert_allclose(scene.probe_map(), power)


def test_missing_removes_whole_spectra_and_nothing_else():
    full, gappy = (make_field_scene(missing=share, random_state=0).Y for share in (0, 0.3))
    gaps = np.isnan(gappy)
    assert_array_equal(gaps.sum(axis=2), 60)
    assert_array_equal(gaps.all(axis=1), gaps.any(axis=1))
    assert_array_equal(gappy[~gaps], full[~gaps])


def test_always_on_and_ripple():
    scene = make_field_scene(always_on=1, floor_ripple_db=2, random_state=0)
    assert_array_equal(scene.activity.all(axis=0), [True, False, False, False])
    assert_allclose(np.ptp(10 * np.log10(scene.noise_floor), axis=1), 4, atol=0.1)


def test_a_scene_without_sources_is_its_floor():
    scene = make_field_scene(n_sources=0, n_bins=8, random_state=0)
    assert_allclose(scene.Y.mean(axis=2), scene.noise_floor, rtol=0.1)
    assert_array_equal(scene.propagation_tensor(), np.zeros((400, 8, 200)))


def test_large_scene_has_its_sizes():
    scene = make_large_scene(random_state=0)
    assert (scene.Y.shape, scene.gains.shape) == ((50, 256, 1000), (50, 8))


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (make_paper_scene, "fading", "rician"),
        (make_paper_scene, "snr_db", np.nan),
        (make_paper_scene, "n_sources", 26),
        (make_paper_scene, "random_state", "seed"),
        (make_moving_scene, "period", 0),
        (make_field_scene, "n_slots", 2.5),
        (make_field_scene, "n_dims", 4),
        (make_field_scene, "missing", 1.0),
        (make_field_scene, "always_on", 5),
        (make_large_scene, "shadowing_db", -1),
    ],
)
def test_bad_parameters_are_named(make, name, value):
    with pytest.raises(ValueError, match=f"^{name} should be"):
        make(**{name: value})
