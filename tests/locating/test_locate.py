"""Locating from planted gains: fading links, receivers' gains, and sources that share a site."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

from sktensorcart import OnlineCartographer, StructuredCPCartographer, load, save, to_db
from sktensorcart._pacing import complete
from sktensorcart.datasets import make_crowded_scene, make_field_scene, make_masts_scene
from sktensorcart.locating.carriers import OWN_VARIANCES, Bundle, Carrier
from sktensorcart.locating.locate import locate_sources
from sktensorcart.locating.posterior import PositionSearch
from sktensorcart.model_selection import LambdaSearchCV
from sktensorcart.propagation.links import describe_links
from sktensorcart.propagation.mapping import GainMap
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.solution import number_sites
from tests.support.rates import passes


class Planted:
    """A scene's true gains, spoilt as a separation would deliver them, and then located."""

    def __init__(self, scene, fading=0.0, gain_db=0.0, floor_db=None, links=None, told=True):
        rng = np.random.default_rng(0)
        floor_db = gain_db if floor_db is None else floor_db
        self.received = scene.gains * np.reshape(10 ** (gain_db / 10), (-1, 1))
        if fading:
            self.received *= rng.gamma(1 / fading, fading, scene.gains.shape)
        floors = scene.noise_floor[:, 0] * 10 ** (floor_db / 10)
        errors = (self.received + floors[:, None]) / 100
        gains = np.maximum(self.received + errors * rng.standard_normal(errors.shape), 0.0)
        links = links or describe_links(None, scene.sensors, None, None, None)
        hints = {"fading": np.full(gains.shape, fading), "floor_levels": floors} if told else {}
        self.located, self.environment = complete(
            locate_sources(gains, errors, PositionSearch(links), 1.0, **hints)
        )
        fields = tuple(each.field for each in self.located)
        self.map = GainMap(links, self.environment.shadowing, fields)
        self.sites = number_sites(each.site for each in self.located)
        self.gains = np.transpose([each.gains for each in self.located])
        self.positions = np.array([each.position for each in self.located])
        self.scene = scene

    def misses(self):
        return np.linalg.norm(self.positions - self.scene.locations, axis=1)

    def map_errors(self):
        return to_db(self.map.at_points(self.scene.probes)[0] / self.scene.probe_gains)


def field(seed, **options):
    return make_field_scene(n_bins=4, n_slots=4, random_state=seed, **options)


def masts(seed, **options):
    return make_masts_scene(n_slots=3, random_state=seed, **options)


def receiver_gains_db(seed):
    return 3 * np.random.default_rng(seed).standard_normal(30)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_log_of_a_fading_gain_is_unbiased_and_has_the_stated_variance():
    gains = np.random.default_rng(0).gamma(2.0, 0.5, 100_000)
    carrier = Carrier.from_linear(gains, gains / 100, np.full(len(gains), 0.5))
    assert carrier.gains.values.mean() == pytest.approx(0.0, abs=0.01)
    assert_allclose(carrier.scatter, carrier.gains.values.var(), rtol=0.03)


@passes(3, of=7)  # 84%
def test_the_map_is_the_local_mean_and_the_gains_are_what_is_received(seed):
    scene, gain_db = field(seed, n_sources=12), receiver_gains_db(seed)
    told, untold = (Planted(scene, 0.5, gain_db, told=told) for told in (True, False))
    assert np.median(np.abs(to_db(told.gains / told.received))) < 0.2
    at_sensors = told.map.at_points(scene.sensors)[0]
    assert rms(to_db(at_sensors / scene.gains)) < 0.7 * rms(to_db(told.received / scene.gains))
    assert rms(told.map_errors()) < rms(untold.map_errors())


@pytest.mark.parametrize("seed", range(3))
def test_on_clean_data_the_map_agrees_with_the_gains(seed):
    fit = Planted(field(seed))
    assert not np.any(fit.environment.receivers)
    assert_allclose(fit.map.at_points(fit.scene.sensors)[0], fit.gains, rtol=1e-6)


def test_floors_count_as_gains_only_as_far_as_the_sources_confirm_it():
    scene, gain_db = field(1, n_sources=12), receiver_gains_db(1)
    learnt = DB_PER_LN * Planted(scene, gain_db=gain_db).environment.receivers.means
    assert np.std(learnt - gain_db) < 0.7 * gain_db.std()
    noisy_sites = Planted(scene, floor_db=gain_db).environment.receivers
    assert not noisy_sites.means.any()


@pytest.mark.parametrize(("gain_db", "floor_db"), [(20, 20), (-20, -20), (20, 0), (0, 20)])
def test_one_receiver_far_off_is_harmless(gain_db, floor_db):
    scene, first = field(2, n_sources=8), np.arange(30) == 0
    clean, faulty = Planted(scene), Planted(scene, 0.0, gain_db * first, floor_db * first)
    assert faulty.misses().mean() < 1.15 * clean.misses().mean()
    assert rms(faulty.map_errors()) < 1.05 * rms(clean.map_errors())


def test_an_odd_floor_beside_a_lone_source_does_not_move_it():
    scene = field(6, n_sources=1, shadowing_db=0.0)
    nearest = scene.gains[:, 0] == scene.gains.max()
    scene.noise_floor[:] = np.median(scene.noise_floor)
    assert Planted(scene, floor_db=-7.0 * nearest).misses() < 5


def test_a_bundles_evidence_is_that_of_the_differences(monkeypatch):
    monkeypatch.setattr("sktensorcart.locating.carriers._OUTLIER_VARIANCE", 0.0)
    logs = 0.3 * np.random.default_rng(0).standard_normal((3, 8)) + np.arange(8)
    members = [Carrier.from_linear(g, g / 10, np.zeros(8)) for g in np.exp(logs)]
    contrasts = null_space(np.ones((1, 3))).T @ logs @ null_space(np.ones((1, 8)))
    variances = 0.01 + OWN_VARIANCES
    scores = -0.5 * (np.square(contrasts).sum() / variances + contrasts.size * np.log(variances))
    jacobian = -0.5 * (2 * np.log(8) + 7 * np.log(3))  # levels and pattern are means, not sums
    assert Bundle.of(members).log_evidence == pytest.approx(
        np.log(np.exp(scores).mean()) + jacobian
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("fading", "own_db"), [(0.0, 0.0), (0.0, 2.0), (0.5, 0.0)])
def test_the_carriers_of_a_mast_share_a_site(seed, fading, own_db):
    scene = masts(seed, n_sources=24, carrier_shadowing_db=own_db)
    fit = Planted(scene, fading, receiver_gains_db(seed) * (fading > 0))
    assert_array_equal(fit.sites, number_sites(scene.site_labels))
    assert len(np.unique(fit.positions, axis=0)) == 4
    assert len(np.unique([each.covariance for each in fit.located], axis=0)) == 4
    assert np.median(np.abs(to_db(fit.gains / fit.received))) < 0.2


def test_a_leak_at_one_sensor_neither_parts_a_carrier_from_its_mast_nor_enters_its_map():
    scene = masts(0, n_sources=16)
    sensor, true = scene.gains[:, 0].argmax(), scene.gains[:, 0].max()
    scene.gains[sensor, 0] *= 20
    fit = Planted(scene)
    assert_array_equal(fit.sites, number_sites(scene.site_labels))
    assert fit.map.at_points(scene.sensors)[0][sensor, 0] == pytest.approx(true, rel=0.1)


def test_shared_shadowing_counts_once():
    scene = field(3)
    copies = np.repeat(np.arange(4), [20, 1, 1, 1])
    once = Planted(scene)
    many = Planted(type(scene)(**vars(scene) | {"gains": scene.gains[:, copies]}))
    assert_array_equal(many.sites, copies)
    spreads = [np.trace(fit.located[0].covariance) for fit in (once, many)]
    assert spreads[1] == pytest.approx(spreads[0], rel=0.25)
    assert many.environment.shadowing.std_db == pytest.approx(
        once.environment.shadowing.std_db, rel=0.1
    )


@passes(3, of=9)  # 77%
def test_a_mast_whose_carriers_have_their_own_shadowing_shows_by_coincidence(seed):
    scene = masts(seed, n_sources=30, n_sites=2, shadowing_db=0.0, carrier_shadowing_db=6.0)
    fit = Planted(scene)
    assert_array_equal(fit.sites, number_sites(scene.site_labels))
    assert fit.misses().max() < 50


@pytest.mark.parametrize(("shadowing_db", "fading"), [(6.0, 0.0), (6.0, 0.5), (2.0, 0.0)])
def test_strangers_in_a_crowd_stay_apart(shadowing_db, fading):
    scene = make_crowded_scene(n_sources=40, n_slots=1, shadowing_db=shadowing_db, random_state=0)
    assert_array_equal(Planted(scene, fading).sites, np.arange(40))


@pytest.mark.parametrize("geometry", ["sensors", "grid", "table"])
def test_without_shadowing_neighbours_stay_apart_and_cotenants_join(geometry):
    scene = field(4)
    scene = type(scene)(**vars(scene) | {"gains": scene.gamma_m[:, [210, 211, 230, 210]]})
    links = describe_links(
        scene.gamma_m if geometry == "table" else None,
        None if geometry == "table" else scene.sensors,
        scene.grid if geometry == "grid" else None,
        None,
        None,
    )
    assert_array_equal(Planted(scene, links=links).sites, [0, 1, 2, 0])


def test_sources_that_nobody_hears_stay_apart():
    scene = field(5)
    search = PositionSearch(describe_links(None, scene.sensors, None, None, None))
    located, _ = complete(locate_sources(np.zeros((30, 3)), np.ones((30, 3)), search, 1.0))
    assert len({each.site for each in located}) == 3


@pytest.fixture(scope="module")
def two_masts():
    spectra, activity = np.repeat(np.eye(5, 4), 4, axis=0), np.repeat(np.eye(5, 4), 8, axis=0)
    return make_masts_scene(
        n_sites=2, spectra=spectra, activity=activity, switching=0.0, random_state=0
    )


@pytest.mark.parametrize("estimator", [StructuredCPCartographer, OnlineCartographer])
def test_estimators_label_sites(two_masts, estimator, tmp_path):
    scene = two_masts
    order = np.random.default_rng(0).permutation(40)  # so that a stream's window holds them all
    model = estimator().fit(scene.Y[:, :, order], sensors=scene.sensors)
    true = scene.site_labels[(scene.spectra.T @ model.factors_.spectral).argmax(axis=0)]
    assert model.rank_ == 4
    assert_array_equal(model.site_labels_, number_sites(true))
    assert len(np.unique(model.locations_, axis=0)) == 2
    save(model, tmp_path / "model.npz")
    assert_array_equal(load(tmp_path / "model.npz").site_labels_, model.site_labels_)


def test_the_paper_solver_labels_grid_points(two_masts):
    scene = two_masts
    gains = scene.gamma_m[:, [70, 300, 70]] * np.random.default_rng(0).lognormal(0, 0.05, (30, 3))
    Y = np.einsum("nr,fr,tr->nft", gains, np.eye(3), np.eye(3) + 0.1)
    model = StructuredCPCartographer(
        3, grid=scene.grid, noise_floor=0.0, solver="paper", random_state=0
    ).fit(Y, scene.gamma_m)
    assert sorted(model.grid_indices_) == [70, 70, 300]
    assert_array_equal(model.site_labels_, number_sites(model.grid_indices_))
    assert_array_equal(*model.location_covariances_[model.grid_indices_ == 70])


def test_a_search_passes_the_labels_through(two_masts):
    search = LambdaSearchCV(StructuredCPCartographer(4), {"lambda_p": [1.0]}, cv=2)
    search.fit(two_masts.Y, sensors=two_masts.sensors)
    assert_array_equal(search.site_labels_, search.best_estimator_.site_labels_)


def test_gains_that_noise_raised_do_not_raise_the_power():
    rng = np.random.default_rng(0)
    table = rng.uniform(0.5, 1.0, (20, 1))
    search, errors = (
        PositionSearch(describe_links(table, None, None, None, None)),
        np.ones(table.shape),
    )
    powers = []
    for _ in range(10):
        gains = np.maximum(table + rng.standard_normal(table.shape), 0.0)
        powers.append(complete(locate_sources(gains, errors, search, 1.0))[0][0].power)
    assert abs(to_db(np.median(powers))) < 2
