"""scikit-learn's searches work on the estimators, and LambdaSearchCV agrees with them."""

import pickle
import runpy
import sys
import warnings

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RandomizedSearchCV,
    cross_val_score,
    validation_curve,
)

from sktensorcart import LambdaSearchCV, OnlineCartographer, StructuredCPCartographer
from sktensorcart.datasets import make_paper_scene
from sktensorcart.estimators import batch
from sktensorcart.estimators.batch import can_share_work
from sktensorcart.model_selection.candidates import choose, default_candidates
from sktensorcart.model_selection.folds import SensorReadings, reading_folds
from sktensorcart.solvers import solve
from tests.support import CHECKOUT
from tests.support.rates import passes


def small_scene(seed):
    return make_paper_scene(
        n_sensors=12, n_bins=16, n_slots=8, n_sources=1, snr_db=15, random_state=seed
    )


SCENE = small_scene(0)
Y, GAMMA, SENSORS = SCENE.Y, SCENE.gamma_m, SCENE.sensors
GRID = {"lambda_c": [1.0, 50.0]}
HALVES = KFold(2)


def make(kind=StructuredCPCartographer, **params):
    return kind(1, grid=SCENE.grid, eta=2.5, **params)


def search(model=None, grid=GRID, **options):
    return LambdaSearchCV(
        make() if model is None else model, grid, **{"cv": 2, "hold_out": "sensors"} | options
    )


def fold_scores(fitted):
    return np.transpose([fitted.cv_results_[f"split{k}_test_score"] for k in range(2)])


@pytest.fixture(scope="module")
def serial():
    return search().fit(Y, GAMMA)


@pytest.mark.filterwarnings("error:score got no geometry")
@pytest.mark.parametrize("name", ["gamma_m", "sensors"])
@pytest.mark.parametrize("kind", [StructuredCPCartographer, OnlineCartographer])
def test_every_search_scores_each_fold_with_its_own_geometry(kind, name):
    geometry, model = getattr(SCENE, name), make(kind)
    expected = [
        [
            make(kind, lambda_c=value)
            .fit(Y[train], **{name: geometry[train]})
            .score(Y[test], **{name: geometry[test]})
            for train, test in HALVES.split(Y)
        ]
        for value in GRID["lambda_c"]
    ]
    assert len(np.unique(expected)) == 4
    ours = search(model, cv=HALVES, refit=False).fit(Y, **{name: geometry})
    assert_allclose(fold_scores(ours), expected)

    y, params = (geometry, {}) if name == "gamma_m" else (None, {name: geometry})
    with config_context(enable_metadata_routing=name == "sensors"):
        for stock in (
            GridSearchCV(model, GRID, cv=2, refit=False),
            RandomizedSearchCV(model, GRID, n_iter=2, cv=2, refit=False, random_state=0),
        ):
            order = np.argsort(stock.fit(Y, y, **params).cv_results_["param_lambda_c"])
            assert_allclose(fold_scores(stock)[order], expected)
        assert_allclose(cross_val_score(model, Y, y, cv=2, params=params), expected[0])
        curve = validation_curve(
            model, Y, y, param_name="lambda_c", param_range=[50.0], cv=2, params=params
        )
        assert_allclose(curve[1], expected[1:])


def test_the_folds_rows_of_gamma_m_reach_score(monkeypatch):
    seen = []

    def score(self, Y, gamma_m=None, *, sensors=None):
        seen.append(gamma_m)
        return 0.0

    monkeypatch.setattr(StructuredCPCartographer, "score", score)
    GridSearchCV(make(), {}, cv=2, refit=False).fit(Y, GAMMA)
    assert_array_equal(seen, [GAMMA[:6], GAMMA[6:]])


@pytest.mark.parametrize("hold_out", ["sensors", "readings"])
@pytest.mark.parametrize("kind", [StructuredCPCartographer, OnlineCartographer])
def test_it_leaves_a_weight_that_flattens_the_activity(kind, hold_out):
    signal = (SCENE.gains @ SCENE.spectra.T)[:, :, None] * (np.arange(8) // 2 % 2)
    readings = (signal + SCENE.gains.min() / 10) * np.random.default_rng(0).gamma(
        64, 1 / 64, signal.shape
    )
    model = make(kind, lambda_c=1e9)
    if kind is OnlineCartographer:
        model.set_params(max_window=6)
    fitted = search(model, {"lambda_c": [1e9, 1.0]}, hold_out=hold_out).fit(readings, GAMMA)
    assert fitted.best_params_ == {"lambda_c": 1.0}
    assert list(fitted.cv_results_["rank_test_score"]) == [2, 1]
    assert (model.lambda_c, fitted.best_estimator_.lambda_c) == (1e9, 1.0)


@pytest.mark.parametrize(
    ("grid", "cv", "expected"),
    [({}, 2, "readings"), ({"lambda_p": [2]}, 2, "sensors"), ({}, HALVES, "sensors")],
)
def test_the_hold_out_follows_what_is_tuned(grid, cv, expected):
    assert LambdaSearchCV(make(), grid, cv=cv, refit=False).fit(Y, GAMMA).hold_out_ == expected


def test_it_warns_that_readings_do_not_test_the_map():
    with pytest.warns(UserWarning, match="say little about .'lambda_p'"):
        fitted = search(grid={"lambda_p": [10, 1]}, hold_out="readings").fit(Y, GAMMA)
    assert fitted.hold_out_ == "readings"


def test_each_reading_is_hidden_once_and_never_seen_by_its_fit():
    folds = list(reading_folds(SensorReadings(Y, GAMMA, None), 3, seed=0))
    for fold in folds:
        assert_array_equal(np.isnan(fold.train.Y), ~np.isnan(fold.test.Y))
    assert_array_equal(np.nansum([fold.test.Y for fold in folds], axis=0), Y)


def test_only_a_consistent_gain_displaces_the_own_setting():
    own = np.array([-1.0, -5.0, -9.0])
    scores = own + np.array([[0, 0, 0], [3, -2, 0], [0.1, 0.11, 0.12], [9, 9, np.nan]])
    assert choose(scores[:2], 0, margin=1) == 0
    assert choose(scores, 0, margin=1) == 2
    assert choose(scores, 0, margin=0) == choose(scores, None, 1) == choose(scores, 3, 1) == 1
    assert choose(np.array([own, own]), 1, margin=0) == 1


@pytest.mark.parametrize(("n_rivals", "needed"), [(1, 0.671), (6, 1.270), (100, 2.036)])
def test_a_gain_needs_more_evidence_among_more_candidates(n_rivals, needed):
    scores = np.zeros((n_rivals + 4, 5))
    scores[-3:, 0] = np.nan  # failed candidates are no rivals
    for gain, chosen in (needed - 0.002, 0), (needed + 0.002, 1):
        scores[1] = gain + np.array([-1, -1, 0, 1, 1])  # a standard deviation of 1
        assert choose(scores, 0, margin=1) == chosen


def test_gains_of_chance_seldom_displace_the_own_setting():
    tables = np.random.default_rng(0).standard_normal((500, 7, 5))
    assert np.mean([choose(scores, 0, margin=1) != 0 for scores in tables]) < 0.2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (1, 10)),
        ({"margin": 0}, (10, 1)),
        ({"hold_out": "sensors"}, (10, 1)),
        ({"grid": [{"lambda_p": [1, 10], "lambda_c": [1]}]}, (10, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:Held-out readings")
def test_readings_move_lambda_p_only_if_asked(monkeypatch, options, expected):
    def scores(models, fold):
        return [2.0 * model.lambda_p + model.lambda_c for model in models]

    monkeypatch.setattr("sktensorcart.model_selection.search.fit_and_score", scores)
    options = {"grid": None, "hold_out": "readings", "refit": False} | options
    best = search(**options).fit(Y, GAMMA).best_params_
    assert (best["lambda_p"], best["lambda_c"]) == expected


def test_a_tie_keeps_the_own_setting_wherever_it_is_in_the_grid():
    assert search(grid={"verbose": [True, False]}, refit=False).fit(Y, GAMMA).best_index_ == 1


def test_the_default_grid_varies_one_weight_at_a_time():
    own = {"lambda_p": 3.0, "lambda_b": 1.0, "lambda_c": 1.0}
    first, *others = default_candidates(make(**own).get_params())
    assert first == own
    assert [len(other.items() - own.items()) for other in others] == [1] * 7


def test_it_passes_the_best_model_through(serial):
    model = make(**serial.best_params_).fit(Y, GAMMA)
    copy = pickle.loads(pickle.dumps(serial))
    for use in (
        lambda m: m.locations_,
        lambda m: m.predict(sensors=SENSORS[:2]),
        lambda m: m.predict_map([20, 20], [3, 4], aggregate=True, return_std=True),
        lambda m: m.inverse_transform(m.transform(Y, smooth=False)),
        lambda m: m.score(Y, GAMMA),
        lambda m: m.propagation_tensor(),
    ):
        assert_allclose(use(copy), use(model))
    for without_model in clone(serial), copy.set_params(refit=False).fit(Y, GAMMA):
        with pytest.raises(NotFittedError, match="refit=True"):
            without_model.predict()


@pytest.mark.processes
def test_two_jobs_give_the_same_result_and_show_progress(serial, capsys):
    parallel = search(n_jobs=2, verbose=True).fit(Y, GAMMA)
    assert_allclose(fold_scores(parallel), fold_scores(serial), rtol=1e-9)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.processes
def test_it_runs_on_a_dask_cluster(serial):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote = search(n_jobs=-1).fit(Y, GAMMA)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(counts.values()) > 0
    assert_allclose(fold_scores(remote), fold_scores(serial), rtol=1e-9)


@pytest.mark.parametrize("hold_out", ["sensors", "readings"])
def test_a_fit_that_is_overridden_is_called_and_shares_each_folds_tensor(hold_out):
    seen = []

    class Spy(StructuredCPCartographer):
        def fit(self, Y, gamma_m=None, *, sensors=None):
            seen.append(Y)
            return super().fit(Y, gamma_m, sensors=sensors)

    search(make(Spy), hold_out=hold_out, refit=False).fit(Y, GAMMA)
    assert (len(seen), len({id(tensor) for tensor in seen})) == (4, 2)


class Plain(StructuredCPCartographer):
    def fit(self, Y, gamma_m=None, *, sensors=None):
        return super().fit(Y, gamma_m, sensors=sensors)


@pytest.mark.parametrize(("hold_out", "rank"), [("sensors", 1), ("readings", "auto")])
def test_shared_work_gives_the_scores_of_separate_fits(monkeypatch, hold_out, rank):
    grid = [
        {"lambda_b": [0.0]},
        {"lambda_c": [50.0, 1.0]},
        {"noise_floor": [0.0]},
        {"lambda_p": [10.0]},
    ]
    options = {"grid": grid, "hold_out": hold_out, "refit": False}
    searches, separate = [], solve.separate_with_steady

    def spy(Y, settings, *arguments):
        searches.append(settings.lambda_b)
        return separate(Y, settings, *arguments)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Held-out readings")
        plain = fold_scores(search(make(Plain).set_params(rank=rank), **options).fit(Y, GAMMA))
        monkeypatch.setattr(solve, "separate_with_steady", spy)
        model = make(random_state=np.random.RandomState(0)).set_params(rank=rank)
        shared = fold_scores(search(model, **options).fit(Y, GAMMA))
    assert searches == [1.0] * 4  # for each fold and each floor, under the own weight
    assert len(np.unique(shared)) == shared.size
    assert_allclose(shared[1:], plain[1:], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Held-out readings")
@pytest.mark.parametrize(("hold_out", "rank"), [("sensors", 1), ("readings", "auto")])
@passes(3, of=8)  # 77%
def test_shared_work_under_another_sparsity_is_near_a_separate_fit(hold_out, rank, seed):
    scene = small_scene(seed)
    options = {"grid": {"lambda_b": [0.0, 1.0]}, "hold_out": hold_out, "refit": False}
    plain, shared = (
        fold_scores(search(model.set_params(rank=rank), **options).fit(scene.Y, scene.gamma_m))
        for model in (make(Plain), make())
    )
    assert np.abs(shared[0] - plain[0]).max() < 0.25 * np.abs(plain[0] - plain[1]).max()


@pytest.mark.parametrize("grid", [{}, GRID])
def test_only_the_refit_is_checked(monkeypatch, grid):
    checked = []
    monkeypatch.setattr(solve, "_misfit", lambda fit: checked.append(len(fit.Y)))
    monkeypatch.setattr(batch, "check_held_out", lambda Y, fit: checked.append(len(Y)))
    search(grid=grid).fit(Y, GAMMA)
    assert checked == [len(Y), len(Y)]


def test_a_bad_weight_does_not_spoil_those_that_share_its_work(serial):
    grid = [{"lambda_c": ["high"]}, {"lambda_b": [None]}, GRID]
    with pytest.warns(FitFailedWarning, match="4 of 8 fits failed"):
        fitted = search(grid=grid, refit=False).fit(Y, GAMMA)
    assert_allclose(fold_scores(fitted)[2:], fold_scores(serial))


def test_the_paper_solver_shares_no_work():
    assert can_share_work(make())
    assert not any(map(can_share_work, [make(solver="paper"), make(OnlineCartographer)]))


def test_masks_silent_sensors_and_a_floor_for_each_sensor():
    mask = np.zeros(Y.shape, dtype=bool)
    mask[0] = mask[3, :, 2] = True
    options = {"model": make(noise_floor=np.zeros(len(Y))), "grid": {}, "refit": False}
    masked = search(**options).fit(np.ma.array(np.where(mask, 1e6, Y), mask=mask), GAMMA)
    gaps = search(**options).fit(np.where(mask, np.nan, Y), GAMMA)
    assert masked.best_score_ == pytest.approx(gaps.best_score_)
    with pytest.raises(ValueError, match="a sensor that has readings"):
        search(cv=[(np.arange(1, 12), [0])]).fit(np.where(mask, np.nan, Y), GAMMA)


def test_failed_candidates_are_reported_and_never_chosen():
    with pytest.warns(FitFailedWarning, match="2 of 4 fits failed"):
        fitted = search(grid={"lambda_p": [-1, 2]}, refit=False).fit(Y, GAMMA)
    assert fitted.best_params_ == {"lambda_p": 2}
    with pytest.raises(ValueError, match=r"(?s)Every candidate failed.*lambda_p"):
        search(grid={"lambda_p": [-1, -2]}).fit(Y, GAMMA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold_out": "slots"}, "hold_out must"),
        ({"margin": np.nan}, "margin must"),
        ({"refit": "score"}, "refit must"),
        ({"cv": 1}, "cv must"),
        ({"cv": 13}, "Lower cv"),
        ({"cv": []}, "at least one split"),
        ({"cv": HALVES, "hold_out": "readings"}, "number of folds"),
        ({"grid": []}, "param_grid is empty"),
        ({"grid": {"lambda_x": [1]}}, "lambda_x"),
        ({"model": StructuredCPCartographer}, "must be an instance"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        search(**options).fit(Y, GAMMA)


def test_geometry_is_checked_before_it_is_split():
    with pytest.raises(ValueError, match="transposed"):
        search().fit(Y, GAMMA.T)
    with pytest.raises(ValueError, match="sensors"):
        search().fit(Y)


@pytest.mark.example
def test_the_example_marks_one_of_seven_candidates(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["tuning.py", "--sources", "1", "--folds", "2"])
    runpy.run_path(str(CHECKOUT / "examples" / "tuning.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert sum("<- chosen" in line for line in lines[1:8]) == 1
    assert lines[-2].startswith("GridSearchCV chose {'lambda_p'")
    assert (tmp_path / "tuning.png").is_file()
