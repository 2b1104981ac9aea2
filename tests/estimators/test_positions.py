"""Positions in awkward geometry: turned axes, few sensors, far masts, gaps and shared bands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart import StructuredCPCartographer, from_db, path_loss_gains
from sktensorcart.datasets import make_field_scene, make_route_scene
from sktensorcart.metrics import position_errors
from tests.support.rates import passes

MASTS = np.array([[200.0, 250.0], [780.0, 300.0], [480.0, 800.0]])


def shadowed(rng, sensors, places, db=4.0):
    gains = path_loss_gains(sensors, places, 3.0, 15.0)
    return gains * from_db(rng.normal(0, db, gains.shape))


def fit_levels(levels, sensors):
    return StructuredCPCartographer(1, noise_floor=0.0).fit(levels[:, :, None], sensors=sensors)


@pytest.mark.parametrize("degrees", [45, 200])
@pytest.mark.parametrize("make", [make_field_scene, make_route_scene])
def test_positions_turn_with_the_axes(make, degrees):
    scene, angle = make(random_state=0), np.radians(degrees)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    plain, turned = (
        StructuredCPCartographer().fit(scene.Y, sensors=sensors)
        for sensors in (scene.sensors, scene.sensors @ turn + 300)
    )
    assert_allclose(turned.locations_, plain.locations_ @ turn + 300, atol=0.1)
    expected = turn.T @ plain.location_covariances_ @ turn
    assert_allclose(turned.location_covariances_, expected, rtol=1e-3, atol=1.0)
    assert_allclose(turned.outside_, plain.outside_, atol=1e-3)


def test_few_sensors_keep_a_source_among_them_and_a_far_one_is_outside():
    rng, misses, inside, beyond = np.random.default_rng(0), [], [], []
    for _ in range(50):
        ring = 400 * np.exp(2j * np.pi * (np.arange(6) + rng.uniform(-0.2, 0.2, 6)) / 6)
        sensors, place = np.column_stack([ring.real, ring.imag]), rng.uniform(-280, 280, (1, 2))
        model = fit_levels(levels := shadowed(rng, sensors, place), sensors)
        centroid = np.average(sensors, axis=0, weights=np.sqrt(levels[:, 0]))
        misses.append(np.linalg.norm([model.locations_[0], centroid] - place, axis=1))
        inside.append(model.outside_[0])
        sensors = rng.uniform(-500, 500, (20, 2))
        beyond.append(fit_levels(shadowed(rng, sensors, [[1200.0, 0.0]], 2.0), sensors).outside_[0])
    ours, centroid = np.mean(misses, axis=0)
    assert ours < 1.25 * centroid and np.mean(inside) < 0.2 and np.mean(beyond) > 0.5


@passes(2, of=3)
def test_a_sensor_that_heard_nothing_is_evidence_unless_gaps_fall_anywhere(seed):
    rng = np.random.default_rng(seed)
    sensors = rng.uniform(0, 1000, (120, 2))
    levels = shadowed(rng, sensors, [[300.0, 400.0]])
    for lost in (levels < np.quantile(levels, 0.7), rng.random(levels.shape) < 0.3):
        model = fit_levels(np.where(lost, np.nan, levels), sensors)
        mapped = model.predict_map(sensors[lost[:, 0]]).ravel()
        assert abs(np.median(10 * np.log10(mapped / levels[lost]))) < 3


@passes(2, of=3)
def test_a_block_of_sensors_that_is_held_out_is_no_evidence(seed):
    rng = np.random.default_rng(seed)
    sensors = rng.uniform(0, 1000, (60, 2))
    levels, lost = shadowed(rng, sensors, [[250.0, 400.0]], 2.0), sensors[:, 0] > 600
    model = fit_levels(np.where(lost[:, None], np.nan, levels), sensors)
    mapped = model.predict_map(sensors[lost]).ravel()
    assert abs(np.median(10 * np.log10(mapped / levels[lost, 0]))) < 2


@passes(2, of=4)  # 90%
@pytest.mark.filterwarnings("ignore::sktensorcart.exceptions.MisfitWarning")
def test_a_rank_goes_to_masts_that_send_in_the_same_bands(seed):
    rng = np.random.default_rng(seed)
    sensors = rng.uniform(0, 1000, (150, 2))
    Y = shadowed(rng, sensors, MASTS, 2.0) @ from_db(rng.normal(0, 3, (3, 5)))
    Y = (Y * from_db(rng.normal(0, 2, Y.shape)))[:, :, None] * rng.gamma(16, 1 / 16, (150, 5, 8))
    model = StructuredCPCartographer(3).fit(Y, sensors=sensors)
    assert position_errors(MASTS, model.locations_).max() < 80


@pytest.mark.parametrize("places", [MASTS, MASTS[[0, 0, 0]]])
def test_steady_sources_in_bands_of_their_own_keep_them(places):
    rng = np.random.default_rng(0)
    sensors, spectra = rng.uniform(0, 1000, (60, 2)), np.eye(3).repeat(2, axis=0)
    Y = (shadowed(rng, sensors, places) @ spectra.T + 1e-9)[:, :, None]
    model = StructuredCPCartographer(3, noise_floor=1e-9)
    found = model.fit(Y * rng.gamma(16, 1 / 16, (60, 6, 20)), sensors=sensors).factors_.spectral
    assert_allclose(found[:, np.argsort(found.argmax(axis=0))], spectra, atol=0.15)
