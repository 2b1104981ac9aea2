"""Bands in which devices burst and hop, receivers as they are, and the warning of a misfit."""

import warnings
from functools import cache

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import StructuredCPCartographer, from_db, load, path_loss_gains, save, to_db
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.solvers.solve import WeightPath
from tests.support.living_scenes import PLACES, SENSORS, heard, hoppers, remotes, site_misses
from tests.support.rates import passes

pytestmark = pytest.mark.filterwarnings("error")
HOPPERS = hoppers(0)


def fit(Y, sensors=SENSORS, **parameters):
    return StructuredCPCartographer(**parameters).fit(Y, sensors=sensors)


@cache
def hopping():
    return fit(HOPPERS.Y)


def n_sites(model):
    return len(set(model.site_labels_))


def test_remotes_on_one_channel_are_each_found_with_their_bursts():
    scene = remotes(0)
    model = fit(scene.Y)
    assert model.rank_ == n_sites(model) == 5
    assert site_misses(model, scene.places).max() < 150
    own = np.linalg.norm(scene.places[:, None] - model.locations_, axis=2).argmin(axis=1)
    found, sent = model.factors_.temporal[:, own] > 0.2, scene.sent.any(axis=1).T
    assert (found != sent).sum() <= 0.1 * sent.sum()


def test_a_hopper_is_one_site_with_a_source_for_each_channel():
    model = hopping()
    assert n_sites(model) == 3 and 33 <= model.rank_ <= 40
    assert site_misses(model, HOPPERS.places).max() < 150
    _, spectra, activity = model.factors_
    assert_allclose([spectra.max(axis=0), activity.max(axis=0)], 1.0)
    for site in range(3):
        own = model.site_labels_ == site
        assert not np.ptp(model.locations_[own], axis=0).any()
        device = np.linalg.norm(PLACES - model.locations_[own][0], axis=1).argmin()
        sent = (spectra[:, own] * model.gains_[:, own].mean(axis=0)) @ activity[:, own].T
        found, true = sent > 0.1 * HOPPERS.gains[:, device].mean(), HOPPERS.sent[device] > 0
        assert (found != true).sum() <= 0.1 * true.sum()


def test_hoppers_keep_the_contracts_of_a_fit():
    model = hopping()
    powers, _, activity = model.factors_
    assert_allclose((model.gamma_m_ + model.gamma_p_) @ powers, model.gains_, rtol=1e-6)
    assert_allclose(model.transform(HOPPERS.Y), activity, atol=1e-6)
    assert (np.diff(model.objective_history_) <= 0).all()
    truth = np.einsum("nr,rft->nft", HOPPERS.gains, HOPPERS.sent)
    errors = to_db((1 + model.inverse_transform(activity)) / (1 + truth))[truth > 0]
    assert np.sqrt(np.mean(errors**2)) < 2.0


def test_the_next_slots_of_hoppers_are_read():
    longer = hoppers(1, n_slots=200)
    model = fit(longer.Y[:, :, :150])
    read = model.inverse_transform(model.transform(longer.Y[:, :, 150:])).mean(axis=0)
    true = longer.sent[:, :, 150:].any(axis=0)
    assert ((read > 10) != true).sum() <= 0.1 * true.sum()


def test_a_saved_model_of_hoppers_reads_slots_as_before(tmp_path):
    save(hopping(), tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    assert_array_equal(loaded.transform(HOPPERS.Y), hopping().transform(HOPPERS.Y))
    assert loaded.misfit_.shared_db == hopping().misfit_.shared_db


@pytest.mark.parametrize("kind", ["memory map", "Dask", "other unit"])
def test_hoppers_are_the_same_however_they_are_stored(kind, tmp_path):
    np.save(tmp_path / "Y.npy", HOPPERS.Y)
    Y = {
        "memory map": np.load(tmp_path / "Y.npy", mmap_mode="r"),
        "Dask": da.from_array(HOPPERS.Y, chunks=(20, 24, 60)),
        "other unit": HOPPERS.Y * 2.0**-50,
    }[kind]
    model = fit(Y)
    assert_array_equal(model.site_labels_, hopping().site_labels_)
    assert_allclose(model.locations_, hopping().locations_, atol=1.0)


def test_hoppers_are_found_through_gaps_and_a_dead_sensor():
    Y = np.where(np.random.default_rng(0).random((20, 1, 150)) < 0.2, np.nan, HOPPERS.Y)
    Y[7] = np.nan
    model = fit(Y)
    assert n_sites(model) == 3 and site_misses(model, HOPPERS.places).max() < 150


def test_hoppers_are_found_with_a_table_of_gains_and_no_positions():
    grid = np.vstack([PLACES, SENSORS + 125])
    table = path_loss_gains(SENSORS, grid, 3.0) * np.linspace(0.5, 2, 20)[:, None]
    model = StructuredCPCartographer().fit(
        HOPPERS.Y * np.linspace(0.5, 2, 20)[:, None, None], table
    )
    assert n_sites(model) == 3


def test_other_weights_go_on_from_the_same_sites():
    path = WeightPath()

    def fit_along(**weights):
        return StructuredCPCartographer(**weights)._fit_along(path, HOPPERS.Y, None, SENSORS)

    usual = fit_along()
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        sparse = fit_along(lambda_b=100.0)  # may drop true bins, and then says so
    rough = fit_along(lambda_c=0.0)
    assert_array_equal(usual.gains_, hopping().gains_)
    assert n_sites(sparse) == n_sites(rough) == 3
    assert np.count_nonzero(sparse.factors_[1]) <= np.count_nonzero(usual.factors_[1])
    assert_allclose(rough.transform(HOPPERS.Y, smooth=False), rough.factors_[2], atol=1e-3)


@pytest.mark.parametrize("rank", [5, 7])
def test_a_given_rank_is_kept_among_remotes(rank):
    scene = remotes(1)
    model = fit(scene.Y, rank=rank)
    assert model.rank_ == rank and site_misses(model, scene.places).max() < 150


def test_a_textbook_tensor_gives_its_three_components():
    rng = np.random.default_rng(0)
    spectra, activity = rng.random((40, 3)), rng.random((60, 3))
    gains = heard(np.ones((3, 1, 1)), rng).gains
    Y = 1 + 10 * np.einsum("nr,fr,tr->nft", gains, spectra, activity)
    model = fit(Y * rng.gamma(1000, 1e-3, Y.shape))
    assert model.rank_ == 3
    for planted, found in zip((spectra, activity), model.factors_[1:], strict=True):
        assert np.corrcoef(planted.T, found.T)[:3, 3:].max(axis=1).min() > 0.99


@passes(3, of=4)  # 98%
def test_one_exact_source_is_one_source(seed):
    rng = np.random.default_rng(seed)
    sensors = rng.uniform(0, 1000, (30, 2))
    Y = path_loss_gains(sensors, PLACES[4:], 3.0)[:, :, None] * rng.random((16, 1)) * rng.random(20)
    model = fit(Y, sensors)
    assert model.rank_ == 1 and site_misses(model, PLACES[4:]) < 20


@pytest.mark.parametrize("kind", ["warm-up", "steps"])
def test_floors_that_drift_are_no_source(kind):
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 100)
    drift_db = 2 * time if kind == "warm-up" else 3 * (time > rng.random((20, 1, 1)))
    assert fit(from_db(drift_db) * rng.gamma(100, 0.01, (20, 32, 100))).rank_ == 0


def test_a_source_that_fills_the_band_is_no_drift():
    scene = heard(np.ones((1, 32, 1)) * (np.arange(100) >= 50) / 10, np.random.default_rng(0), 0.0)
    assert fit(scene.Y).rank_ == 1


def test_a_rippled_floor_in_one_slot_is_rarely_a_source():
    def has_source(rng):
        floors = from_db(rng.uniform(-10, 10, (20, 1))) * (1 + np.sin(np.arange(32)) / 3)
        return fit(floors * rng.gamma(16, 1 / 16, floors.shape)).rank_ > 0

    assert sum(has_source(np.random.default_rng(seed)) for seed in range(30)) <= 2


def test_sweeps_that_each_catch_other_bursts_hear_one_source():
    rng, around = np.random.default_rng(0), [4, 7, 9, 10, 12, 15]
    gains = 2e10 * path_loss_gains(SENSORS[around], [[420.0, 300.0]], 3.0)
    Y = 1 + gains[:, :, None] * (np.arange(24) // 4 == 3)[:, None] * (
        rng.random((6, 1, 400)) < 0.03
    )
    model = fit(Y * rng.gamma(16, 1 / 16, Y.shape), SENSORS[around])
    assert model.rank_ == 1
    assert np.ptp(to_db(model.gains_ / gains)) < 7
    assert np.linalg.norm(model.locations_[0] - [420, 300]) < 150


def test_remotes_that_few_of_many_sensors_hear_are_not_out_of_step():
    scene, rng = remotes(0), np.random.default_rng(0)
    Y = 1 + np.einsum("nr,rft->nft", scene.gains / 60, scene.sent)
    assert n_sites(fit(Y * rng.gamma(16, 1 / 16, Y.shape))) == 5


@pytest.mark.parametrize("bins", [[12], [12, 13]])
def test_a_glitch_that_recurs_in_the_same_bins_is_still_a_spike(bins):
    rng, sent = np.random.default_rng(0), np.zeros((2, 24, 400))
    sent[0, 3:7, :260] = sent[1, 3:7, 140:] = 1
    scene = heard(sent, rng)
    scene.Y[:, bins] += 300 * (rng.random((20, 1, 400)) < 0.002)
    model = fit(scene.Y)
    assert model.rank_ == 2 and site_misses(model, scene.places).max() < 150


def test_a_lone_burst_that_fits_a_source_is_no_spike():
    """One sensor hears the source 200 times as well as any other."""
    rng, on = np.random.default_rng(0), (np.arange(96) < 30) | (np.arange(96) == 70)
    Y = np.ones((20, 16, 96))
    Y[:, 4:8] += np.append(200.0, rng.uniform(0, 0.8, 19))[:, None, None] * on
    Y[0, 5, 80] = 200.0
    activity = fit(Y * rng.gamma(50, 1 / 50, Y.shape), rank=1).factors_.temporal[:, 0]
    assert activity[70] > 0.7 and activity[80] < 0.1


def test_a_burst_80_db_over_the_noise_keeps_its_level():
    sent = 1e6 * (np.arange(16) // 4 == 1)[None, :, None] * (np.arange(60) % 20 == 7)
    scene = heard(sent, np.random.default_rng(0), 0.0)
    # In half of such scenes the fit warns of a misfit of 1 to 2 dB in the silent slots.
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        model = fit(scene.Y)
    assert abs(np.median(to_db(model.gains_ / (1e6 * scene.gains)))) < 1


def two_spells():
    sent = np.zeros((2, 24, 80))
    sent[0, 2:10, :50], sent[1, 15:19, 30:45] = 3.0, 1.0
    return heard(sent, np.random.default_rng(0)).Y


def test_a_source_that_is_left_out_gives_a_warning_with_its_band_and_period(tmp_path):
    with pytest.warns(MisfitWarning, match=r"bins 15 to 18, slots 30 to 44, .* Raise rank") as said:
        model = fit(two_spells(), rank=1)
    assert said[0].filename == __file__
    assert model.misfit_.regions.tolist() == [[15, 18, 30, 44]]
    assert 20 < model.misfit_.regions_db[0] < 40
    save(model, tmp_path / "model.npz")
    assert_array_equal(load(tmp_path / "model.npz").misfit_.regions, model.misfit_.regions)


def test_a_right_fit_gives_no_warning():
    for misfit in (fit(two_spells()).misfit_, hopping().misfit_):
        assert misfit.regions.shape == (0, 4) and misfit.shared_db < 1


def test_a_fit_that_is_not_checked_does_not_claim_to_be_right():
    assert np.isnan(fit(two_spells()[:3], SENSORS[:3], rank=1).misfit_.shared_db)
    assert fit(two_spells(), rank=1, solver="paper").misfit_ is None


def test_a_warning_that_is_an_error_leaves_the_model_as_it_was():
    model = fit(HOPPERS.Y[:, :, :1] * 0 + 1.0, rank=1)
    before = model.gains_
    with warnings.catch_warnings(action="error"), pytest.raises(MisfitWarning):
        model.fit(two_spells(), sensors=SENSORS)
    assert_array_equal(model.gains_, before)


@passes(2, of=6)  # 75%; the rest have too few
def test_five_hoppers_over_measured_links_are_about_five_sites(data_dir, seed):
    data, rng = np.load(data_dir / "lille_spectra.npz"), np.random.default_rng(seed)
    sensors, senders = np.split(rng.permutation(221)[:30], [25])
    links = np.nan_to_num(from_db(data["rss_db"][sensors][:, :, senders].astype(float)))
    sent = np.arange(16)[:, None] == rng.integers(40, size=(5, 1, 300))
    Y = (np.einsum("nfr,rft->nft", links, sent) + from_db(-95)) * rng.gamma(
        16, 1 / 16, (25, 16, 300)
    )
    with warnings.catch_warnings(action="ignore", category=MisfitWarning):
        assert 4 <= n_sites(fit(Y, data["sensors"][sensors, :2])) <= 7
