"""Sources that share one channel at the same time are told apart by geometry."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from sktensorcart import StructuredCPCartographer, load, path_loss_gains, save
from sktensorcart.datasets import make_one_channel_scene, make_sector_scene
from sktensorcart.metrics import position_errors
from tests.support.rates import passes

PLACES = np.array([[200.0, 250.0], [780.0, 300.0], [480.0, 800.0]])
FLOOR = 1e-9


def plant(places=PLACES, powers=(2.0, 1.0, 0.5), n_sensors=80, shadowing_db=2.0, seed=0):
    """Return sensors and each source's gains."""
    rng = np.random.default_rng(seed)
    sensors = rng.uniform(0, 1000, (n_sensors, 2))
    gains = path_loss_gains(sensors, places, 3.0, 5.0) * powers
    return sensors, gains * 10 ** (rng.normal(0, shadowing_db / 10, gains.shape))


def sense(gains, spectra=None, activity=None):
    rank = gains.shape[1]
    spectra = np.ones((1, rank)) if spectra is None else spectra
    activity = np.ones((12, rank)) if activity is None else activity
    power = np.einsum("nr,fr,tr->nft", gains, spectra, activity) + FLOOR
    return power * np.random.default_rng(1).gamma(16, 1 / 16, power.shape)


def fit(Y, sensors, rank="auto", **options):
    return StructuredCPCartographer(rank, noise_floor=FLOOR, **options).fit(Y, sensors=sensors)


@pytest.fixture(scope="module")
def three():
    """A fit of a scene so clear that its three sources are always found."""
    sensors, gains = plant(n_sensors=120, shadowing_db=1.0)
    Y = sense(gains)
    return fit(Y, sensors), Y, gains


@passes(3, of=8)  # 75%
def test_each_source_has_its_place_power_region_and_map(seed):
    sensors, gains = plant(seed=seed)
    model = fit(sense(gains), sensors)
    assert model.component_labels_.tolist() == [0, 0, 0]
    assert model.site_labels_.tolist() == [0, 1, 2]
    miss = model.locations_ - PLACES  # strongest first
    assert np.linalg.norm(miss, axis=1).max() < 40
    spread = np.einsum("ri,rij,rj->r", miss, np.linalg.inv(model.location_covariances_), miss)
    assert spread.max() < 9.2
    errors_db = 10 * np.log10(model.factors_.spatial.sum(axis=0) / [2, 1, 0.5])
    assert np.abs(errors_db - errors_db.mean()).max() < 1.5  # they scatter by 0.5 dB over seeds
    assert np.median(np.abs(10 * np.log10(model.gains_ / gains))) < 2.5
    mapped = model.predict(sensors=model.sensors_)[:, 0].mean(axis=1)
    assert np.median(np.abs(10 * np.log10(mapped / gains.sum(axis=1)))) < 0.5


def test_the_parts_share_their_activity_and_add_up_to_the_readings(three):
    model, Y, _ = three
    A, B, C = model.factors_
    assert (np.count_nonzero(A, axis=0) == 1).all()
    assert np.ptp(B, axis=1).max() == np.ptp(C, axis=1).max() == 0
    np.testing.assert_allclose((model.gamma_m_ + model.gamma_p_) @ A, model.gains_, rtol=1e-6)
    np.testing.assert_allclose(model.transform(Y), C, rtol=0.02)
    halved = model.transform((Y - FLOOR) / 2 + FLOOR)
    assert np.ptp(halved, axis=1).max() == 0
    np.testing.assert_allclose(halved, C / 2, rtol=0.05)
    rebuilt = model.inverse_transform(C).mean(axis=2) + FLOOR
    np.testing.assert_allclose(rebuilt, Y.mean(axis=2), rtol=0.2)


def test_a_saved_model_reads_new_slots_as_before(three, tmp_path):
    model, Y, _ = three
    save(model, tmp_path / "model.npz")
    opened = load(tmp_path / "model.npz")
    np.testing.assert_array_equal(opened.component_labels_, model.component_labels_)
    np.testing.assert_array_equal(opened.transform(Y[:, :, :3]), model.transform(Y[:, :, :3]))


def test_units_and_the_order_of_sensors_do_not_matter(three):
    model, Y, _ = three
    other = StructuredCPCartographer(noise_floor=FLOOR * 1e6)
    other.fit(Y[::-1] * 1e6, sensors=model.sensors_[::-1] / 1000)
    np.testing.assert_allclose(other.locations_ * 1000, model.locations_, atol=1.0)


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
@passes(3, of=4)  # 95% with two, which must stand in for the third as well
def test_a_given_rank_is_kept(seed, rank):
    sensors, gains = plant(n_sensors=120, shadowing_db=1.0, seed=seed)
    model = fit(sense(gains), sensors, rank)
    assert model.rank_ == rank
    assert np.sum(position_errors(PLACES, model.locations_) < 60) >= min(rank, 3) - (rank < 3)


@passes(3, of=6)  # 87%
def test_one_slot_is_enough(seed):
    sensors, gains = plant(seed=seed)
    assert position_errors(PLACES, fit(sense(gains)[:, :, 0], sensors).locations_).max() < 50


@passes(2, of=5)  # 88%
def test_sources_that_switch_together_are_split_beside_one_that_does_not(seed):
    sensors, gains = plant(seed=seed)
    spectra = np.repeat([[1, 1, 0], [0, 0, 0], [0, 0, 1]], 4, axis=0)
    activity = np.repeat([[1, 1, 0], [0, 0, 0], [1, 1, 1], [0, 0, 1]], 5, axis=0)
    for rank in ("auto", 3):
        model = fit(sense(gains, spectra, activity), sensors, rank)
        assert model.component_labels_.tolist() == [0, 0, 1]
        assert np.linalg.norm(model.locations_ - PLACES, axis=1).max() < 40
        np.testing.assert_allclose(model.factors_.temporal, activity, atol=0.15)


@passes(3, of=5)  # 95%
def test_a_table_of_gains_is_split_on_its_columns(seed):
    sensors, gains = plant(seed=seed)
    grid = np.vstack([PLACES, np.random.default_rng(seed + 100).uniform(0, 1000, (60, 2))])
    table = path_loss_gains(sensors, grid, 3.0, 5.0)
    model = StructuredCPCartographer(noise_floor=FLOOR).fit(sense(gains), table)
    assert model.grid_indices_.tolist() == [0, 1, 2]


@passes(4, of=6)  # nearly all
def test_shadowing_is_no_second_source(seed):
    scene = make_one_channel_scene(n_sources=1, random_state=seed)
    model = StructuredCPCartographer(noise_floor=scene.noise_floor)
    assert model.fit(scene.Y, sensors=scene.sensors).rank_ == 1


def test_a_loud_receiver_is_no_second_source():
    sensors, gains = plant(PLACES[:1], 1.0)
    gains[np.linalg.norm(sensors - PLACES[1], axis=1).argmin()] *= 300
    assert fit(sense(gains), sensors).rank_ == 1


@passes(3, of=6)  # 92%
def test_a_beam_is_no_second_source(seed):
    scene = make_sector_scene(n_sensors=80, n_bins=1, n_slots=9, n_sources=1, random_state=seed)
    model = StructuredCPCartographer(noise_floor=scene.noise_floor)
    assert model.fit(scene.Y, sensors=scene.sensors).rank_ == 1


@passes(3, of=5)  # 95%
def test_too_few_sensors_leave_one_source_with_a_wide_region(seed):
    sensors, gains = plant(n_sensors=8, shadowing_db=6.0, seed=seed)
    model = fit(sense(gains), sensors)
    assert model.rank_ == 1
    assert np.trace(model.location_covariances_[0]) > 150**2


def test_the_scene_has_rank_one_and_sources_well_apart():
    scene = make_one_channel_scene(n_sources=5, n_bins=3, random_state=0)
    assert scene.Y.shape == (100, 3, 20)
    assert (scene.spectra == 1).all() and (scene.activity == 1).all()
    assert pdist(scene.locations).min() >= 250
    assert np.abs(10 * np.log10(scene.powers)).max() <= 3
    with pytest.raises(ValueError, match="n_sources"):
        make_one_channel_scene(n_sources=30)
