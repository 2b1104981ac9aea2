"""Maps where they are hard, and their standard deviations."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from sktensorcart import OnlineCartographer, StructuredCPCartographer, from_db, load, save, to_db
from sktensorcart.baselines import krige_slices, nmf_splines, spline_slices
from sktensorcart.datasets import make_field_scene, make_lattice_scene
from sktensorcart.exceptions import MapWarning
from sktensorcart.model_selection import LambdaSearchCV
from sktensorcart.propagation.field import SourceField
from sktensorcart.propagation.kriging import Kriging
from tests.support.rates import passes


def rms_db(power, truth):
    return np.sqrt(np.mean(to_db(power / truth) ** 2))


def in_band(power, std, truth):
    return np.mean(np.abs(to_db(power / truth)) < 1.645 * std)


def fit_levels(power, sensors, **options):
    model = StructuredCPCartographer(1, noise_floor=0.0, **options)
    return model.fit(power[:, None, None], sensors=sensors)


@passes(2, of=3)
def test_smooth_shadowing_is_mapped_as_well_as_by_a_spline(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 50, (500, 2))
    waves = np.cos(places @ rng.normal(0, 0.1, (2, 50)) + rng.uniform(0, 7, 50)).sum(axis=1)
    power = np.hypot(cdist(places, [[20, 30]])[:, 0], 3) ** -2.5 * from_db(waves)
    model = fit_levels(power[:150], places[:150])
    spline = spline_slices(power[:150, None], places[:150], places[150:]).ravel()
    assert model.shadowing_.smoothness > 1 and len(model.shadowing_) == 3
    assert rms_db(model.predict_map(places[150:], 0, 0), power[150:]) < rms_db(spline, power[150:])


@pytest.mark.filterwarnings("error::sktensorcart.exceptions.MapWarning")
@pytest.mark.parametrize("given", [False, True])
@passes(2, of=4)
def test_what_went_unheard_is_mapped_as_weak_and_unsure(seed, given):
    scene = make_lattice_scene(
        sensed=0.15, shadowing_range=3.0, shadowing_db=6.0, random_state=seed
    )
    power, truth = scene.Y[:, 0, 0], scene.probe_gains[:, 0]
    limit = np.quantile(power, 0.7)
    logged = np.where(power > limit, power, np.nan)
    model = fit_levels(logged, scene.sensors, sensitivity=limit if given else None)
    mapped, std = model.predict_map(scene.probes, 0, 0, return_std=True)
    assert np.mean((mapped > limit) == (truth > limit)) > 0.8 and in_band(mapped, std, truth) > 0.75
    ignoring = fit_levels(logged, scene.sensors, sensitivity=0).predict_map(scene.probes, 0, 0)
    assert rms_db(mapped, truth) < rms_db(ignoring, truth)


@passes(2, of=4)
def test_slots_that_are_read_at_other_places_borrow_from_each_other(seed):
    scene = make_field_scene(n_sensors=240, n_bins=16, n_slots=12, n_sources=2, random_state=seed)
    Y = np.where((np.arange(240)[:, None] % 12 == np.arange(12))[:, None], scene.Y, np.nan)
    probes, floor = scene.probes[:40], np.median(scene.noise_floor)
    truth = np.einsum("mr,fr,tr->mft", scene.probe_gains[:40], scene.spectra, scene.activity)
    ours = StructuredCPCartographer().fit(Y, sensors=scene.sensors).predict_map(probes) + floor
    on, kriged = truth > floor / 10, krige_slices(Y, scene.sensors, probes)
    assert rms_db(ours[on], truth[on] + floor) < 0.85 * rms_db(kriged[on], truth[on] + floor)


@pytest.mark.filterwarnings("ignore::sktensorcart.exceptions.MapWarning")
@passes(2, of=3)
def test_transform_reads_roaming_sensors_as_the_fit_does(seed):
    scene = make_field_scene(n_sensors=120, n_bins=12, n_slots=12, n_sources=2, random_state=seed)
    Y = np.where((np.arange(120)[:, None] % 12 == np.arange(12))[:, None], scene.Y, np.nan)
    model = StructuredCPCartographer().fit(Y, sensors=scene.sensors)
    assert_allclose(model.transform(Y), model.factors_.temporal, atol=0.2)


@passes(2, of=4)
def test_a_map_through_walls_uses_the_table_and_says_that_it_guesses(seed):
    def traced(places, sources):
        walls = cdist(places // 10, sources // 10, "cityblock")
        return from_db(-8 * walls) / np.maximum(cdist(places, sources), 1) ** 2

    rng, grid = np.random.default_rng(seed), np.indices((20, 20)).reshape(2, -1).T * 2.0 + 1
    sensors, probes = np.split(rng.uniform(0, 40, (220, 2)), [20])
    source = grid[[rng.integers(400)]]
    Y = traced(sensors, source)[:, :, None] * np.outer(np.arange(8) < 3, np.arange(12) < 4) + 1e-10
    model = StructuredCPCartographer(grid=grid)
    model.fit(Y * rng.gamma(50, 0.02, Y.shape), traced(sensors, grid), sensors=sensors)
    with pytest.warns(MapWarning, match=r"predict\(gamma_m\)"):
        power, std = model.predict_map(probes, 1, 1, return_std=True)
    truth = traced(probes, source)[:, 0]
    assert rms_db(power, truth) < 5.5 and in_band(power, std, truth) > 0.7


def test_a_sensor_is_left_out_as_kriging_without_it_would():
    rng = np.random.default_rng(0)
    sensors, values, basis = rng.random((8, 2)), rng.normal(size=(8, 1)), rng.normal(size=(8, 1))
    covariance = np.exp(-cdist(sensors, sensors)) + 0.1 * np.eye(8)
    kriging, one = Kriging(covariance), np.ones(1)
    residuals = values - 2 * basis
    fit = kriging.mean_weights @ residuals, np.arange(8), kriging.coefficients(residuals)
    field = SourceField(np.zeros((1, 2)), one, 2 * one, *fit, kriging.plain_precision, 0 * one)
    read, means, variances = field.left_out(basis)
    weights, explained = Kriging(covariance[1:, 1:]).predictor(covariance[:1, 1:])
    assert_allclose(read, values[:, 0])
    assert_allclose(means[0], 2 * basis[0, 0] + weights[0] @ residuals[1:, 0])
    assert_allclose(variances[0], covariance[0, 0] - explained[0])


@passes(2, of=3)
def test_the_held_out_error_is_that_of_sensors_that_are_held_out(seed):
    scene = make_field_scene(n_sensors=120, n_bins=16, n_slots=20, n_sources=2, random_state=seed)
    model = StructuredCPCartographer().fit(scene.Y[:60], sensors=scene.sensors[:60])
    on = scene.spectra @ scene.activity.T > 0.1
    ours = model.predict_map(scene.sensors[60:]) + np.median(model.noise_floor_)
    kriged = krige_slices(scene.Y[:60], scene.sensors[:60], scene.sensors[60:])
    errors = [rms_db(each[:, on], scene.Y[60:][:, on]) for each in (ours, kriged)]
    assert_allclose([model.held_out_db_, model.kriging_db_], errors, rtol=0.3)


@pytest.mark.filterwarnings("ignore::sktensorcart.exceptions.MisfitWarning")
def test_a_map_that_is_worse_than_kriging_says_so():
    rng = np.random.default_rng(0)
    sensors = rng.uniform(0, 1000, (40, 2))
    slopes = rng.normal(0, 0.015, (2, 8 * 12))  # Each reading has a field of its own.
    Y = from_db((sensors - 500) @ slopes).reshape(40, 8, 12)
    with pytest.warns(MapWarning, match="kriging only by"):
        model = StructuredCPCartographer(1, noise_floor=0.0).fit(Y, sensors=sensors)
    assert model.held_out_db_ > 2 * model.kriging_db_
    with pytest.warns(MapWarning) as caught:
        LambdaSearchCV(model, {"lambda_c": [0.1, 1.0]}).fit(Y, sensors=sensors)
    assert sum(each.category is MapWarning for each in caught) == 1  # of the final fit


@pytest.mark.parametrize("estimator", [StructuredCPCartographer, OnlineCartographer])
def test_a_data_array_goes_by_its_labels_and_positions(estimator, tmp_path):
    scene = make_field_scene(n_sensors=8, n_bins=8, n_slots=6, n_sources=1, random_state=0)
    places = {n: ("sensor", x, {"units": "m"}) for n, x in zip("xy", scene.sensors.T, strict=True)}
    Y = xarray.DataArray(scene.Y, places | {"sensor": list("abcdefgh")}, ("sensor", "bin", "slot"))
    model = estimator(1).fit(Y)
    save(model, tmp_path / "model.npz")
    for each in (model, load(tmp_path / "model.npz")):
        assert_array_equal(each.transform(Y[::-1].transpose()), model.transform(scene.Y))
    assert model.score(Y[::-1]) == model.score(scene.Y[::-1], sensors=scene.sensors[::-1])
    with pytest.raises(ValueError, match=r"differ from those of the fit in \['a'"):
        model.transform(Y[1:])


def test_a_data_array_goes_by_its_labels_where_a_table_stands_for_its_positions():
    scene = make_field_scene(n_sensors=8, n_bins=8, n_slots=6, n_sources=1, random_state=0)
    places = {n: ("sensor", x, {"units": "m"}) for n, x in zip("xy", scene.sensors.T, strict=True)}
    Y = xarray.DataArray(scene.Y, places | {"sensor": list("abcdefgh")}, ("sensor", "bin", "slot"))
    table = cdist(scene.sensors, scene.probes[:30]) ** -3.0
    one, other = (OnlineCartographer(1).fit(Y, table).partial_fit(x) for x in (Y, Y[::-1]))
    assert_array_equal(one.factors_.temporal, other.factors_.temporal)
    model = StructuredCPCartographer(1).fit(Y, table)
    with pytest.warns(UserWarning, match="no geometry"):
        assert model.score(Y) == model.score(scene.Y)


def test_positions_in_the_place_of_gains_are_named():
    scene = make_field_scene(n_sensors=8, n_bins=8, n_slots=6, n_sources=1, random_state=0)
    with pytest.warns(UserWarning, match="pass them as sensors="):
        StructuredCPCartographer(1).fit(scene.Y, scene.sensors)


def test_splines_pass_through_readings_and_keep_a_slope_in_db():
    sensors, points = np.split(np.random.default_rng(0).uniform(0, 100, (30, 2)), [20])
    sensors[1] = sensors[0]

    def power(places):
        gains = from_db(places @ [[0.05, -0.03], [0.02, 0.04]])
        return (gains @ [[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]])[:, :, None]

    Y = power(sensors)
    assert rms_db(nmf_splines(Y, sensors, points, 2), power(points)) < 1
    Y[3, 0], Y[2:, 1] = np.nan, np.nan
    splined = spline_slices(Y, sensors, points)
    assert_allclose(splined[:, [0, 2, 3]], power(points)[:, [0, 2, 3]])
    assert np.isnan(splined[:, 1]).all()
    with pytest.raises(ValueError, match="missing readings"):
        nmf_splines(Y, sensors, points, 2)
