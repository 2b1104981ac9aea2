import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from sktensorcart.datasets import (
    Scene,
    make_crowded_scene,
    make_field_scene,
    make_large_scene,
    make_masts_scene,
    make_moving_scene,
    make_paper_scene,
    make_random_scene,
    make_rough_scene,
)
from sktensorcart.propagation.path_loss import path_loss_gains

MAKERS = [
    make_paper_scene,
    make_moving_scene,
    make_field_scene,
    make_rough_scene,
    make_crowded_scene,
    make_masts_scene,
]
SMOOTH = {"selective": False, "fading_db": 0, "mistuning": 0, "gain_db": 0, "ripple_db": 0}
EFFECTS = {
    "selective": True,
    "fading_db": 2,
    "mistuning": 0.5,
    "catch_rate": 0.3,
    "gain_db": 3,
    "ripple_db": 1,
}


def signal(scene):
    return np.einsum("nr,fr,tr->nft", scene.gains, scene.spectra, scene.activity)


def decibels(power):
    return 10 * np.log10(power)


def rough_and_smooth(effect, **options):
    """Return a scene with one effect, and the same without it."""
    options = SMOOTH | {"random_state": 0} | options
    return make_rough_scene(**options | {effect: EFFECTS[effect]}), make_rough_scene(**options)


def received(rough, smooth):
    """Return the rough scene's signal, without the noise and floor that the two share."""
    floor = smooth.noise_floor[..., None]
    return rough.Y / smooth.Y * (signal(smooth) + floor) - floor


def link_factors(effect, **sizes):
    """Return what an effect multiplies one steady source by: (N, bins in its band, T)."""
    rough, smooth = rough_and_smooth(effect, n_sources=1, always_on=1, **sizes)
    band = smooth.spectra[:, 0] > 0
    return received(rough, smooth)[:, band] / smooth.gains[..., None]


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


@pytest.mark.parametrize("options", [{}, {"missing": 0.3, "n_dims": 3}, {"n_sources": 0}])
def test_rough_scene_with_every_effect_off_is_the_field_scene(options):
    smooth = make_rough_scene(random_state=0, **SMOOTH, **options)
    for name, value in vars(make_field_scene(random_state=0, **options)).items():
        assert_array_equal(getattr(smooth, name), value, err_msg=name)


@pytest.mark.parametrize("make", [make_rough_scene, make_crowded_scene, make_masts_scene])
@pytest.mark.parametrize("effect", EFFECTS)
def test_an_effect_changes_the_readings_but_not_the_truth_or_the_gaps(make, effect):
    options = SMOOTH | {"n_sources": 4, "n_slots": 10, "missing": 0.2, "random_state": 0}
    smooth, rough = make(**options), make(**options | {effect: EFFECTS[effect]})
    assert not np.allclose(
        rough.Y / smooth.Y, np.where(np.isnan(smooth.Y), np.nan, 1), equal_nan=True
    )
    assert_array_equal(np.isnan(rough.Y), np.isnan(smooth.Y))
    for name in vars(smooth).keys() - {"Y", "noise_floor"}:
        assert_array_equal(getattr(rough, name), getattr(smooth, name), err_msg=name)


def test_a_switch_leaves_the_other_effects_as_they_were():
    rough, links = (
        make_rough_scene(n_slots=10, random_state=0, **off)
        for off in ({}, {"gain_db": 0, "ripple_db": 0})
    )
    receivers = make_rough_scene(
        n_slots=10, selective=False, fading_db=0, mistuning=0, random_state=0
    )
    smooth = make_field_scene(n_slots=10, random_state=0)
    assert_allclose(rough.Y / links.Y, receivers.Y / smooth.Y)


def test_selective_links_have_the_response_of_six_equal_taps():
    factors = link_factors("selective", n_sensors=1500, n_slots=2)
    assert_allclose(factors[..., 0], factors[..., 1], atol=1e-9)
    response = factors[..., 0]
    assert_allclose([response.mean(), response.var()], [1, 1], rtol=0.12)
    lags = np.arange(response.shape[1])
    expected = np.abs(np.exp(2j * np.pi * np.outer(lags, range(6)) / 64).mean(axis=1)) ** 2
    assert_allclose(np.corrcoef(response.T)[0], expected, atol=0.1)


def test_fading_is_log_normal_of_mean_one_and_lasts_five_slots():
    factors = link_factors("fading_db", n_bins=1, n_slots=5000)[:, 0]
    fading = decibels(factors)
    assert_allclose([factors.mean(), fading.std()], [1, 2], rtol=0.02)
    fading -= fading.mean()
    correlation = [np.mean(fading * np.roll(fading, lag, axis=1)) / 4 for lag in range(1, 7)]
    assert_allclose(correlation, [0.8, 0.6, 0.4, 0.2, 0, 0], atol=0.03)
    assert_allclose(np.corrcoef(fading), np.eye(30), atol=0.12)


@pytest.mark.parametrize("effect", ["selective", "fading_db", "catch_rate"])
def test_the_links_of_one_sensor_fade_independently(effect):
    options = {"spectra": np.eye(64)[:, :2], "n_sites": 1, "switching": 0, "n_sensors": 300}
    smooth = make_masts_scene(n_slots=1, random_state=0, **options)
    rough = make_masts_scene(n_slots=1, random_state=0, **options, **{effect: EFFECTS[effect]})
    factors = received(rough, smooth)[:, :2, 0] / smooth.gains
    assert abs(np.corrcoef(factors.T)[0, 1]) < 0.2


def test_mistuning_shifts_all_of_a_sensors_spectra_alike():
    bins = np.arange(32)
    spectra = np.eye(32)[:, [8, 24]]
    options = {"spectra": spectra, "n_sites": 2, "n_sensors": 1000, "n_slots": 1, "random_state": 0}
    smooth = make_masts_scene(**options)
    power = received(make_masts_scene(mistuning=0.5, **options), smooth)[..., 0]
    shifts = power[:, :16] @ (bins[:16] - 8) / smooth.gains[:, 0]
    assert_allclose([shifts.mean(), shifts.std()], [0, 0.5], atol=0.05)
    triangles = np.maximum(1 - np.abs(bins - 24 - shifts[:, None]), 0)
    assert_allclose(power[:, 16:] / smooth.gains[:, 1:], triangles[:, 16:], atol=1e-6)


def test_packets_are_caught_independently_and_keep_the_mean_power():
    factors = link_factors("catch_rate", n_bins=1, n_slots=2000)[:, 0]
    caught = factors > 1
    assert_allclose(factors, caught / 0.3, atol=1e-9)
    assert caught.mean() == pytest.approx(0.3, abs=0.01)
    for axis in (0, 1):
        assert np.mean(caught & np.roll(caught, 1, axis)) == pytest.approx(0.09, abs=0.01)


def test_a_receivers_gain_scales_all_that_it_reads():
    rough, smooth = rough_and_smooth("gain_db", n_sensors=1000, n_bins=4, n_slots=3)
    gain = rough.noise_floor[:, 0] / smooth.noise_floor[:, 0]
    assert_allclose(rough.Y, smooth.Y * gain[:, None, None])
    assert_allclose([decibels(gain).mean(), decibels(gain).std()], [0, 3], atol=0.3)


def test_a_receivers_ripple_is_a_cosine_on_all_that_it_reads():
    rough, smooth = rough_and_smooth("ripple_db", n_slots=10)
    ripple = rough.noise_floor / smooth.noise_floor
    assert_allclose(rough.Y, smooth.Y * ripple[..., None])
    assert_allclose(np.ptp(decibels(ripple), axis=1), 2, atol=0.05)
    assert within(np.abs(np.fft.rfft(decibels(ripple))).argmax(axis=1), 1, 4)


def test_crowded_scene_follows_its_definition():
    scene = make_crowded_scene(random_state=0)
    assert scene.Y.shape == (30, 800, 100)
    assert_array_equal(scene.activity, 1)
    centres = scene.spectra.argmax(axis=0)
    assert len(set(centres)) == 50
    assert len(set(centres % 8)) == 1
    assert_allclose(
        scene.spectra, np.exp(-(((np.arange(800)[:, None] - centres) / 1.6) ** 2) / 2), atol=1e-12
    )
    assert within(decibels(scene.powers), -10, 10)
    assert np.ptp(decibels(scene.powers)) > 15
    assert_array_equal(scene.site_labels, range(50))
    noise = scene.Y / (signal(scene) + scene.noise_floor[..., None])
    assert_allclose([noise.mean(), noise.var()], [1, 1 / 16], rtol=0.01)


def test_carriers_of_a_mast_share_its_place_and_shadowing():
    scene = make_masts_scene(n_slots=20, random_state=0)
    assert sorted(np.bincount(scene.site_labels)) == [12, 12, 13, 13]
    together = scene.site_labels[:, None] == scene.site_labels
    assert_array_equal(cdist(scene.locations, scene.locations) == 0, together)
    for gains in (scene.gains, scene.probe_gains):
        pattern = decibels(gains / scene.powers).T
        assert_array_equal(cdist(pattern, pattern) < 1e-6, together)


@pytest.mark.parametrize(("switching", "count"), [(0, 0), (0.3, 3), (1, 10)])
def test_a_share_of_the_stations_switch(switching, count):
    scene = make_masts_scene(n_sources=10, n_sensors=2, switching=switching, random_state=0)
    assert sorted(count_runs(scene.activity)) == [1] * (10 - count) + [2] * count
    assert scene.activity.all(axis=0).sum() == 10 - count


def test_carrier_shadowing_is_each_carriers_own():
    shared, own = (
        make_masts_scene(
            spectra=np.ones((1, 2000)), n_slots=1, carrier_shadowing_db=extra, random_state=0
        )
        for extra in (0, 2.5)
    )
    extra = decibels(own.gains / shared.gains)
    expected = 2.5**2 * np.exp(-cdist(own.sensors, own.sensors) / 200)
    assert_allclose(np.cov(extra), expected, atol=0.8)
    assert (shared.shadowing_db, own.shadowing_db) == (6, 6.5)


def test_masts_take_given_spectra_and_activity():
    spectra, activity = np.random.default_rng(0).uniform(1, 5, (2, 12, 6))
    scene = make_masts_scene(spectra=spectra, activity=activity[:9], switching=0, random_state=0)
    assert scene.Y.shape == (30, 12, 9)
    assert_allclose(scene.spectra, spectra / spectra.max(axis=0))
    assert_allclose(scene.activity, activity[:9] / activity[:9].max(axis=0))


def test_switching_never_silences_a_given_activity():
    scene = make_masts_scene(
        n_sources=20, n_sensors=2, activity=np.eye(20), switching=1, random_state=0
    )
    assert_array_equal(scene.activity, np.eye(20))


def test_without_site_labels_each_source_is_its_own_site():
    parts = dict(vars(make_paper_scene(random_state=0)))
    del parts["site_labels"]
    assert_array_equal(Scene(*parts.values()).site_labels, range(4))


@pytest.mark.parametrize("make", [make_rough_scene, make_crowded_scene, make_masts_scene])
def test_an_unknown_option_is_named(make):
    with pytest.raises(TypeError, match="fading_dB"):
        make(fading_dB=1)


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
        (make_rough_scene, "selective", "no"),
        (make_rough_scene, "fading_db", -1),
        (make_rough_scene, "mistuning", np.nan),
        (make_rough_scene, "catch_rate", 0),
        (make_rough_scene, "catch_rate", 1.5),
        (make_rough_scene, "gain_db", np.inf),
        (make_rough_scene, "ripple_db", None),
        (make_rough_scene, "n_bins", 0),
        (make_crowded_scene, "n_sources", 0),
        (make_crowded_scene, "eta", -1),
        (make_crowded_scene, "mistuning", -1),
        (make_masts_scene, "n_sites", 51),
        (make_masts_scene, "switching", 1.1),
        (make_masts_scene, "carrier_shadowing_db", -1),
        (make_masts_scene, "spectra", "fm"),
        (make_masts_scene, "spectra", np.ones(8)),
        (make_masts_scene, "spectra", np.zeros((8, 4))),
        (make_masts_scene, "spectra", np.full((8, 4), -30.0)),
        (make_masts_scene, "activity", np.full((8, 50), np.nan)),
        (make_masts_scene, "activity", np.ones((8, 49))),
    ],
)
def test_bad_parameters_are_named(make, name, value):
    with pytest.raises(ValueError, match=f"^{name} should be"):
        make(**{name: value})


def test_a_random_world_is_its_truth_times_noise():
    kinds = set()
    for seed in range(30):
        scene = make_random_scene(n_sensors=6, n_slots=40, random_state=seed)
        kinds |= set(scene.kinds)
        assert len(set(scene.site_labels)) == len(scene.kinds) <= 20
        assert scene.Y.shape[::2] == (6, 40) and np.nanmin(scene.Y) > 0
        assert np.isnan(scene.Y).mean() == pytest.approx(scene.conditions["gaps"], abs=1 / 40)
        if not any(scene.conditions[name] for name in ("mistuning", "scatter", "missed")):
            mean = np.einsum("nr,fr,tr->nft", scene.gains, scene.spectra, scene.activity)
            errors = np.log(scene.Y / (mean + scene.noise_floor[:, :, None]))
            assert np.sqrt(np.nanmean(errors**2)) < 1.2
    assert kinds == {"steady", "spells", "bursts", "traffic", "hopper", "sweep", "wide"}


def test_a_random_world_follows_from_its_seed():
    first, again, other = (make_random_scene(n_slots=5, random_state=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.Y, again.Y)
    assert first.Y.shape != other.Y.shape
    assert make_random_scene(n_devices=0, n_slots=1, random_state=0).spectra.shape[1] == 0
    with pytest.raises(ValueError, match="n_sensors"):
        make_random_scene(n_sensors=0)
