"""Bad input gets an error that names the cause, and leaves a fitted model as it was."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from sktensorcart import to_db
from tests.support.batch_scenes import GRID, SCENE, SOLVERS, F, N, P, R, T, estimator, fitted

solvers = pytest.mark.parametrize("solver", SOLVERS)
Y, GAMMA_M, SENSORS = SCENE.Y, SCENE.gamma_m, SCENE.sensors


def spoilt(array, value):
    array = array.copy()
    array.flat[7] = value
    return array


BAD_DATA = {
    "dB": ({"Y": to_db(Y)}, "from_db"),
    "dB of both signs": ({"Y": to_db(Y) - np.percentile(to_db(Y), 90)}, "from_db"),
    "dB with gaps": ({"Y": spoilt(to_db(Y), np.nan)}, "from_db"),
    "dB of one slot": ({"Y": to_db(Y[:, :, 0])}, "from_db"),
    "complex": ({"Y": Y + 0j}, "Y is complex"),
    "infinite": ({"Y": spoilt(Y, np.inf)}, "Y.*infinit"),
    "minus infinity": ({"Y": spoilt(Y, -np.inf)}, "Y.*infinit"),
    "all missing": ({"Y": Y * np.nan}, "Y.*(NaN|missing)"),
    "text": ({"Y": Y.astype(str)}, "Y must hold numbers"),
    "vector": ({"Y": Y[:, 0, 0]}, "Y must be.*got shape"),
    "four axes": ({"Y": Y[..., None]}, "Y must be.*got shape"),
    "empty": ({"Y": Y[:, :, :0]}, "empty"),
    "time first": ({"Y": np.moveaxis(Y, 2, 0)}, "time its first axis"),
    "one sensor": ({"Y": Y[:1], "gamma_m": GAMMA_M[:1]}, "one sensor"),
    "no geometry": ({"gamma_m": None}, "sensors=.*gamma_m"),
    "transposed gains": ({"gamma_m": GAMMA_M.T}, "transposed"),
    "too few rows": ({"gamma_m": GAMMA_M[1:]}, f"{N - 1} rows but Y has {N}"),
    "too few columns": ({"gamma_m": GAMMA_M[:, 1:]}, f"{P - 1} columns but the grid has {P}"),
    "positions as gains": ({"gamma_m": SENSORS}, "sensors="),
    "gains in dB": ({"gamma_m": to_db(GAMMA_M)}, "gamma_m.*from_db"),
    "complex gains": ({"gamma_m": GAMMA_M + 0j}, "gamma_m is complex"),
    "infinite gain": ({"gamma_m": spoilt(GAMMA_M, np.inf)}, "gamma_m.*infinite"),
    "zero gains": ({"gamma_m": 0 * GAMMA_M}, "gamma_m is all zero"),
    "too few sensors": ({"sensors": SENSORS[1:]}, f"sensors has {N - 1} rows"),
    "transposed sensors": ({"sensors": SENSORS.T}, "sensors.*transposed"),
    "unknown position": ({"sensors": spoilt(SENSORS, np.nan)}, "sensors.*(NaN|finite)"),
    "3-D sensors": ({"sensors": SENSORS[:, [0, 1, 1]]}, "3 coordinates but the grid has 2"),
    "one place": ({"sensors": 0 * SENSORS}, "one place"),
}
BAD_PARAMETERS = {
    "rank": [0, 2.5, True, "all", None],
    "lambda_p": [-1, np.nan, "1"],
    "lambda_b": [-1, np.inf],
    "lambda_c": [-1, None],
    "grid": [GRID.T, GRID[:, 0], spoilt(GRID, np.nan)],
    "eta": [0, -2, np.nan],
    "min_distance": [0, -1],
    "solver": ["als", None],
    "noise": ["poisson"],
    "noise_floor": [-90, np.nan, "none", None, np.ones(F), np.ones((F, N))],
    "max_iter": [0, 1.5],
    "tol": [-1, np.nan],
    "random_state": [-1, "seed"],
    "verbose": ["yes"],
}


def assert_same_fit(model, original):
    assert_array_equal(model.predict_map(GRID), original.predict_map(GRID))
    assert_array_equal(model.gamma_p_, original.gamma_p_)
    assert_array_equal(model.transform(Y), original.transform(Y))
    assert model.score(Y, sensors=SENSORS) == original.score(Y, sensors=SENSORS)


@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data(case):
    changes, message = BAD_DATA[case]
    model = copy.deepcopy(fitted())
    with pytest.raises(ValueError, match=message):
        model.fit(**{"Y": Y, "gamma_m": GAMMA_M} | changes)
    assert_same_fit(model, fitted())


@pytest.mark.parametrize("name", BAD_PARAMETERS)
def test_bad_parameters(name):
    for value in BAD_PARAMETERS[name]:
        model = copy.deepcopy(fitted()).set_params(**{name: value})
        with pytest.raises(ValueError, match=name):
            model.fit(Y, GAMMA_M)
        assert_same_fit(model, fitted())


@pytest.mark.filterwarnings("error")
@solvers
def test_a_warning_raised_as_an_error_leaves_the_fit(solver):
    model = copy.deepcopy(fitted(solver)).set_params(rank=1, max_iter=1, tol=0)
    with pytest.raises(ConvergenceWarning):
        model.fit(Y, GAMMA_M)
    assert_same_fit(model, fitted(solver))


@pytest.mark.parametrize("index", [{"f": F}, {"f": -F - 1}, {"t": T}, {"t": [0, T]}])
def test_an_index_out_of_range(index):
    with pytest.raises(IndexError, match=rf"{next(iter(index))}=-?\d+ is out of range"):
        fitted().predict_map((1, 2), **index)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("predict_map", [(1, 2, 3)], "g has shape"),
        ("predict_map", [(1, np.nan)], "g contains NaN"),
        ("predict_map", [(1, 2), 2.4e9], "f must be an integer"),
        ("predict_map", [(1, 2), slice(2.4e9, 2.5e9)], "f must be an integer"),
        ("predict_map", [(1, 2), 0, slice(None, None, 0)], "t must be an integer"),
        ("predict_map", [(1, 2), 0, [[1]]], "t must be an integer"),
        ("predict", [GAMMA_M.T], "transposed"),
        ("transform", [Y[1:]], "same sensors and bins"),
        ("transform", [to_db(Y)], "from_db"),
        ("transform", [spoilt(Y, np.inf)], "infinit"),
        ("inverse_transform", [np.ones((T, R + 1))], "C must be"),
        ("inverse_transform", [np.full((T, R), np.nan)], "C must be finite"),
        ("score", [Y[:, :, 1:], GAMMA_M], "same bins and slots"),
        ("score", [Y[1:], GAMMA_M], "rows but Y has"),
    ],
)
def test_bad_arguments_of_a_fitted_model(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fitted(), method)(*arguments)


@solvers
def test_a_model_without_coordinates_points_to_predict(solver):
    model = fitted(solver, "table, no grid")
    with pytest.raises(ValueError, match=r"no coordinates.*predict\(gamma_m\)"):
        model.predict_map((1, 2))
    with pytest.raises(ValueError, match="no coordinates"):
        model.predict(sensors=SENSORS)


@solvers
def test_an_unfitted_model(solver):
    model = estimator(solver)
    with pytest.raises(ValueError, match="geometry"):
        model.fit(Y)
    calls = {
        "transform": [Y],
        "inverse_transform": [SCENE.C],
        "predict": [GAMMA_M],
        "predict_map": [(1, 2)],
        "score": [Y, GAMMA_M],
        "propagation_tensor": [],
    }
    for method, arguments in calls.items():
        with pytest.raises(NotFittedError, match="fit"):
            getattr(model, method)(*arguments)
    for attribute in ("factors_", "gamma_m_", "gamma_p_", "gains_", "locations_", "rank_"):
        assert not hasattr(model, attribute)
