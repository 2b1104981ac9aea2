"""The posterior that sums over the channel, and the map beside a source."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator
from scipy.stats import chi2

from sktensorcart import StructuredCPCartographer, from_db, load, path_loss_gains, save, to_db
from sktensorcart._pacing import complete
from sktensorcart.datasets import (
    make_lattice_scene,
    make_outside_scene,
    make_route_scene,
    make_sector_scene,
)
from sktensorcart.locating.locate import locate_sources
from sktensorcart.locating.posterior import PositionSearch
from sktensorcart.metrics import nmse
from sktensorcart.propagation.links import describe_links
from sktensorcart.propagation.region import OUTSIDE, Region


def fit(scene, **options):
    model = StructuredCPCartographer(1, noise_floor=0.0, **options)
    return model.fit(scene.Y, sensors=scene.sensors)


def inside(miss, covariance):
    return miss @ np.linalg.solve(covariance, miss) < chi2.ppf(0.9, 2)


@pytest.mark.parametrize("make", [make_sector_scene, make_outside_scene])
def test_regions_reach_sources_that_are_awkward(make):
    hits = []
    for seed in range(80):
        scene = make(n_bins=4, n_slots=4, random_state=seed)
        search = PositionSearch(describe_links(None, scene.sensors, None, None, None))
        located, _ = complete(locate_sources(scene.gains, scene.gains / 100, search, 1.0))
        for each, truth in zip(located, scene.locations, strict=True):
            hits.append(inside(each.position - truth, each.covariance))
    assert np.mean(hits) >= 0.72  # it is 0.80 for beams and 0.85 outside, give or take 0.03


@pytest.mark.parametrize("n_dims", [2, 3])
@pytest.mark.parametrize("n_sensors", [3, 300])
def test_the_prior_gives_the_outside_its_share(n_sensors, n_dims):
    region = Region(np.random.default_rng(0).random((n_sensors, n_dims)), None, far=True)
    mass = np.exp(region.cells.log_prior)
    assert_allclose([mass.sum(), mass @ region.is_outside(region.cells.centres)], [1, OUTSIDE])


def test_a_route_beats_the_loudest_reading_and_the_centroid():
    misses, hits = [], []
    for seed in range(100, 120):
        scene = make_route_scene(n_readings=300, random_state=seed)
        model, power = fit(scene), scene.Y[:, 0, 0]
        rules = scene.sensors[power.argmax()], power @ scene.sensors / power.sum()
        misses.append(np.linalg.norm([model.locations_[0], *rules] - scene.locations, axis=1))
        hits.append(inside(model.locations_[0] - scene.locations[0], *model.location_covariances_))
    assert np.mean(misses, axis=0).argmin() == 0
    assert np.mean(hits) >= 0.75


def test_the_map_beats_a_spline_in_linear_power():
    errors = []
    for seed in range(16):
        scene = make_lattice_scene(random_state=seed)
        ours = fit(scene).predict_map(scene.probes)[:, 0]
        spline = from_db(RBFInterpolator(scene.sensors, to_db(scene.Y[:, 0]))(scene.probes))
        errors.append([nmse(scene.probe_gains, each) for each in (ours, spline)])
    ours, spline = np.mean(errors, axis=0)
    assert ours < spline


def test_where_path_loss_levels_off_is_learnt_and_saved(tmp_path):
    scene = make_lattice_scene(min_distance=5.0, shadowing_db=1.0, random_state=0)
    model = fit(scene)
    power = model.predict_map(scene.probes)
    assert abs(to_db(power.max() / scene.probe_gains.max())) < 1.5
    save(model, tmp_path / "model.npz")
    assert_array_equal(load(tmp_path / "model.npz").predict_map(scene.probes), power)


def test_a_given_min_distance_holds_and_no_other_peak_is_claimed():
    sensors = np.random.default_rng(0).uniform(-25, 25, (60, 2))
    sensors = sensors[np.linalg.norm(sensors, axis=1) > 4]
    Y, source = path_loss_gains(sensors, [[0, 0]], 2.5)[:, :, None], [[0.0, 0.0]]
    told, untold = (
        StructuredCPCartographer(1, noise_floor=0.0, min_distance=given)
        .fit(Y, sensors=sensors)
        .predict_map(source)
        for given in (0.5, None)
    )
    assert_allclose(told, 0.5**-2.5, rtol=0.05)
    assert 0.99 * Y.max() < untold < 4 * Y.max()
