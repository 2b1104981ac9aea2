"""The baselines, against independent solvers and planted sources."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from sktensorcart.baselines import (
    cp_omp,
    krige_slices,
    lasso,
    least_squares,
    moving_average,
    sparse_total_least_squares,
)
from tests.support.rates import passes

pytestmark = pytest.mark.filterwarnings("error")


def cp_omp_tensor(Y, gamma_m):
    return cp_omp(Y, gamma_m, 2, random_state=0).propagation_tensor()


SLICE_METHODS = [least_squares, lasso, sparse_total_least_squares]
METHODS = [*SLICE_METHODS, cp_omp_tensor]


def plant(noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    gamma_m = (cdist(rng.random((7, 2)), rng.random((12, 2))) + 0.1) ** -2.5
    X = np.zeros((12, 4, 5))
    X[3] = 2 * np.outer([1, 0.5, 0, 0], [1, 1, 0.3, 0, 0])
    X[8] = np.outer([0, 0.4, 1, 1], [0, 0.5, 1, 1, 0])
    Y = np.tensordot(gamma_m, X, axes=1)
    return Y + noise * Y.std() * rng.standard_normal(Y.shape), gamma_m, X


def unit_free(Y, gamma_m):
    """Return the unit-norm dictionary, the scaled slices, and the factor from X to their scale."""
    norms = np.linalg.norm(gamma_m, axis=0)
    slices = Y.reshape(len(Y), -1)
    unit = np.max((gamma_m / norms).T @ slices)
    return gamma_m / norms, slices / unit, norms[:, None] / unit


def shadowed_field(n_slots=3, nugget=0.1):
    """Return Y at 25 sensors, their positions, 30 other points and the dB values there."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 100, (55, 2))
    covariance = (1 - nugget) * np.exp(-cdist(places, places) / 40) + nugget * np.eye(55)
    levels = -70 + 6 * np.linalg.cholesky(covariance) @ rng.standard_normal((55, n_slots))
    return 10 ** (levels[:25, None] / 10), places[:25], places[25:], levels[25:]


def test_least_squares_is_the_solution_of_least_norm():
    Y, gamma_m, _ = plant(0.1)
    expected = np.linalg.lstsq(gamma_m, Y[:, 1, 2], rcond=None)[0]
    assert_allclose(least_squares(Y, gamma_m)[:, 1, 2], expected)
    assert_allclose(least_squares(Y[:, :, 2], gamma_m)[:, 1, 0], expected)


@pytest.mark.parametrize("alpha", [0.01, 0.2])
def test_lasso_matches_scikit_learn(alpha):
    Y, gamma_m, _ = plant(0.1)
    atoms, slices, scale = unit_free(Y, gamma_m)
    rival = Lasso(alpha / len(Y), positive=True, fit_intercept=False, tol=1e-13, max_iter=10**6)
    estimate = lasso(Y, gamma_m, alpha).reshape(12, -1) * scale
    assert_allclose(estimate, rival.fit(atoms, slices).coef_.T, atol=1e-7)


def test_alpha_is_a_share_of_the_weight_that_zeroes_the_estimate():
    Y, gamma_m, _ = plant(0.1)
    assert lasso(Y, gamma_m, 0.999).any()
    assert not lasso(Y, gamma_m, 1.001).any()


def test_total_least_squares_minimises_its_objective_with_the_perturbation_eliminated():
    Y, gamma_m, _ = plant(0.3)
    atoms, slices, scale = unit_free(Y, gamma_m)
    estimate = sparse_total_least_squares(Y, gamma_m, 0.05, tol=1e-12).reshape(12, -1) * scale

    def objective(x, y):
        return np.sum((y - atoms @ x) ** 2) / (1 + x @ x) / 2 + 0.05 * x.sum()

    for x, y in zip(estimate.T, slices.T, strict=True):
        best = minimize(objective, np.zeros(12), (y,), bounds=[(0, None)] * 12, tol=1e-14)
        assert x.min() >= 0
        assert objective(x, y) < best.fun + 1e-8  # SciPy sometimes stops short


def test_total_least_squares_warns_at_max_iter():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        sparse_total_least_squares(*plant(0.3)[:2], max_iter=1)


def test_window_averages_the_slots_first():
    Y, gamma_m, _ = plant(0.1)
    expected = sparse_total_least_squares(moving_average(Y, 3), gamma_m)
    assert_allclose(sparse_total_least_squares(Y, gamma_m, window=3), expected)


def test_moving_average_trails_and_skips_gaps():
    Y = np.array([[[1, 3, np.nan, np.nan, 8]]])
    assert_allclose(moving_average(Y, 2), [[[1, 2, 3, np.nan, 8]]])
    assert_allclose(moving_average(np.ma.masked_invalid(Y)), [[[1, 2, 2, 2, 4]]])


@pytest.mark.parametrize("gaps", [False, True])
@passes(7, of=11)  # 92% with gaps
def test_cp_omp_recovers_planted_sources(gaps, seed):
    Y, gamma_m, X = plant(seed=seed)
    if gaps:
        Y[2] = Y[0, 1, 1] = np.nan
    factors = cp_omp(Y, gamma_m, 2, random_state=0)
    assert_array_equal(factors.grid_indices, [3, 8])
    assert_allclose(factors.spatial.max(axis=0), [2, 1], atol=1e-3)
    assert_allclose(factors.propagation_tensor(), X, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_units_and_sensor_order_do_not_matter(method):
    Y, gamma_m, _ = plant(0.1)
    Y.flags.writeable = gamma_m.flags.writeable = False
    rescaled = method(Y[::-1] * 1e-20, gamma_m[::-1] * 1e-8)
    assert_allclose(rescaled * 1e12, method(Y, gamma_m), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_silence_gives_zero(method):
    Y, gamma_m, X = plant()
    assert_array_equal(method(0 * Y, gamma_m), 0 * X)


@pytest.mark.parametrize("method", METHODS)
def test_bad_data_are_named(method):
    Y, gamma_m, _ = plant()
    for message, arguments in {
        "transposed": (Y, gamma_m.T),
        "from_db": (Y * 0 - 80, gamma_m),
        "complex": (Y * 1j, gamma_m),
        "infinite": (Y + np.inf, gamma_m),
        "Y must be .* got shape": (Y[0, 0], gamma_m),
        "gamma_m has negative": (Y, -gamma_m),
    }.items():
        with pytest.raises(ValueError, match=message):
            method(*arguments)


@pytest.mark.parametrize("method", SLICE_METHODS)
def test_slice_methods_refuse_gaps(method):
    Y, gamma_m, _ = plant()
    Y[0, 0, 0] = np.nan
    with pytest.raises(ValueError, match=f"missing readings .* {method.__name__} needs"):
        method(Y, gamma_m)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [(lasso, "alpha", np.nan), (sparse_total_least_squares, "window", 0), (cp_omp, "rank", 1.5)],
)
def test_bad_parameters_are_named(method, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        method(*plant()[:2], **{name: value})


def test_kriging_matches_pykrige():
    pykrige = pytest.importorskip("pykrige")
    Y, sensors, points, _ = shadowed_field()
    rival = pykrige.OrdinaryKriging(
        *sensors.T,
        10 * np.log10(Y[:, 0, 1]),
        variogram_model="exponential",
        variogram_parameters={"psill": 8.0, "range": 3 * 40.0, "nugget": 2.0},
    )
    predicted = krige_slices(Y, sensors, points, variogram=(40.0, 0.2))
    assert_allclose(10 * np.log10(predicted[:, 0, 1]), rival.execute("points", *points.T)[0])


@pytest.mark.parametrize("nugget", [0.05, 0.6])
def test_a_fitted_variogram_is_nearly_as_good_as_the_true_one(nugget):
    Y, sensors, points, truth = shadowed_field(300, nugget)

    def error(**options):
        predicted = 10 * np.log10(krige_slices(Y, sensors, points, **options)[:, 0])
        return np.sqrt(np.mean((predicted - truth) ** 2))

    assert error() < 1.05 * error(variogram=(40.0, nugget))


def test_kriging_ignores_units_and_shifts():
    Y, sensors, points, _ = shadowed_field()
    moved = krige_slices(Y * 1e-9, sensors * 1e3 + 5e6, points * 1e3 + 5e6)
    assert_allclose(moved * 1e9, krige_slices(Y, sensors, points))


def test_kriging_skips_missing_readings():
    Y, sensors, points, _ = shadowed_field()
    Y[4, 0, 0] = Y[1:, 0, 1] = Y[:, 0, 2] = np.nan
    predicted = krige_slices(Y, sensors, points)
    without = krige_slices(np.delete(Y, 4, axis=0), np.delete(sensors, 4, axis=0), points)
    assert_allclose(predicted[:, 0, 0], without[:, 0, 0])
    assert_allclose(predicted[:, 0, 1], Y[0, 0, 1])
    assert np.isnan(predicted[:, 0, 2]).all()


def test_kriging_raises_readings_to_the_noise_level():
    sensors = [[0, 0], [0, 0], [1, 1]]
    Y = np.array([[-2.0], [0.0], [1.0]])
    assert_allclose(krige_slices(Y, sensors, [[3, 3]]), 2)
    assert_allclose(krige_slices(Y, sensors, [[3, 3]], min_power=5), 5)


def test_kriging_names_bad_input():
    Y, sensors, points, _ = shadowed_field()
    arguments = {"Y": Y, "sensors": sensors, "points": points}
    for message, change in {
        "sensors has 24 rows": {"sensors": sensors[1:]},
        "same number of coordinates": {"points": np.ones((2, 3))},
        "points should be finite": {"points": points * np.nan},
        "no positive reading": {"Y": 0 * Y},
        "nugget from 0 to 1": {"variogram": (10, 2)},
    }.items():
        with pytest.raises(ValueError, match=message):
            krige_slices(**arguments | change)
