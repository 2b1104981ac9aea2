"""The kriging core agrees with the textbook's bordered system."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from sktensorcart import from_db, to_db
from sktensorcart.baselines import krige_slices
from sktensorcart.propagation.kriging import Kriging, zero_mean_deviance


@pytest.mark.parametrize("n_factors", [0, 1])
def test_the_core_solves_the_bordered_system(n_factors):
    rng = np.random.default_rng(0)
    places, values = rng.random((12, 2)), rng.normal(size=(9, 4))
    full = np.exp(-cdist(places, places) / 0.4) + 0.1 * np.eye(12)
    trends = np.ones((12, n_factors))
    covariance, trend = full[:9, :9], trends[:9]
    inverse = np.linalg.inv(np.block([[covariance, trend], [trend.T, np.zeros((n_factors,) * 2)]]))
    targets = np.hstack([full[9:, :9], trends[9:]])
    dual = inverse[:9, :9] @ values
    deviance = (9 - n_factors) * np.log((values * dual).sum(axis=0)) - np.linalg.slogdet(inverse)[1]

    kriging = Kriging(covariance, zero_mean=not n_factors)
    assert_allclose(kriging.deviance(values), deviance)
    assert_allclose(kriging.coefficients(values), dual)
    assert_allclose(kriging.mean_weights, inverse[9:, :9].sum(axis=0))
    assert_allclose(kriging.mean_variance, -inverse[9:, 9:].sum())
    assert_allclose(kriging.plain_precision, np.linalg.inv(covariance))
    assert_allclose(kriging.held_out_misses(values), dual / inverse.diagonal()[:9, None])
    weights, explained = kriging.predictor(full[9:, :9])
    assert_allclose(weights, targets @ inverse[:, :9])
    assert_allclose(explained, (targets @ inverse * targets).sum(axis=1))
    # The deviance is at the best scale, so a stack of scaled covariances gives it twice.
    stacked = Kriging(np.array([covariance, 3 * covariance]), zero_mean=not n_factors)
    assert_allclose(stacked.deviance(values), [deviance] * 2)
    if not n_factors:
        assert_allclose(zero_mean_deviance(covariance, values[:, 0]), deviance[0])


def waves(places):
    return 5 * np.sin(places[:, 0] / 20) * np.cos(places[:, 1] / 30)


def test_many_sensors_are_kriged_in_little_memory():
    rng = np.random.default_rng(0)
    sensors, points = rng.uniform(0, 1000, (20_000, 2)), rng.uniform(0, 1000, (200, 2))
    Y = from_db(waves(sensors) + rng.normal(0, 1, len(sensors)))[:, None, None]
    tracemalloc.start()
    predicted = krige_slices(Y, sensors, points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.std(to_db(predicted[:, 0, 0]) - waves(points)) < 0.6
    assert peak < 300e6  # one matrix of all the sensors is 3,200 MB


def test_neighbourhoods_agree_with_the_whole_system():
    rng = np.random.default_rng(0)
    sensors, points = rng.uniform(0, 300, (900, 2)), rng.uniform(0, 300, (200, 2))
    levels = waves(sensors) + rng.normal(0, 1, len(sensors))
    kriging = Kriging(0.9 * np.exp(-cdist(sensors, sensors) / 40) + 0.1 * np.eye(900))
    exact = kriging.predictor(0.9 * np.exp(-cdist(points, sensors) / 40))[0] @ levels
    predicted = krige_slices(from_db(levels)[:, None, None], sensors, points, variogram=(40, 0.1))
    assert np.std(to_db(predicted[:, 0, 0]) - exact) < 0.05
