"""The batch estimator's attributes, methods and parameters, with both solvers."""

import pickle
import warnings

import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sktensorcart import from_db, path_loss_gains
from sktensorcart.datasets import make_paper_scene
from sktensorcart.metrics import relative_error
from tests.support.batch_scenes import (
    ETA,
    GEOMETRIES,
    GRID,
    SCENE,
    SOLVERS,
    F,
    N,
    P,
    R,
    T,
    assert_close,
    compose,
    estimator,
    fitted,
    plant,
    plant_clearly,
)
from tests.support.rates import passes

solvers = pytest.mark.parametrize("solver", SOLVERS)
geometries = pytest.mark.parametrize("geometry", GEOMETRIES)


@geometries
@solvers
def test_the_attributes_agree_with_each_other(solver, geometry):
    model = fitted(solver, geometry)
    A, B, C = model.factors_
    n_points = len(model.grid_) if geometry == "sensors, no grid" else P
    assert model.factors_._fields == ("spatial", "spectral", "temporal")
    assert (model.rank_, A.shape, B.shape, C.shape) == (R, (n_points, R), (F, R), (T, R))
    assert min(A.min(), B.min(), C.min()) >= 0
    assert_array_equal(np.nonzero(A.T), [np.arange(R), model.grid_indices_])
    assert (np.diff(A.max(axis=0)) <= 0).all()
    assert_allclose([B.max(axis=0), C.max(axis=0)], 1)
    assert model.gamma_m_.shape == model.gamma_p_.shape == (N, n_points)
    assert not np.delete(model.gamma_p_, model.grid_indices_, axis=1).any()
    assert_close(model.gains_, (model.gamma_m_ + model.gamma_p_) @ A, 1e-10)
    assert_close(model.propagation_tensor(), tensorly.cp_to_tensor((None, model.factors_)), 1e-12)
    assert model.noise_floor_.shape == (N, F)
    assert model.objective_history_.shape == (model.n_iter_,)
    assert model.n_features_in_ == F


@geometries
@solvers
def test_every_geometry_finds_the_sources(solver, geometry):
    model = fitted(solver, geometry)
    assert relative_error(SCENE.signal, model.predict()) < 0.1
    if geometry != "sensors, no grid":
        assert_array_equal(model.grid_indices_, SCENE.indices)
    if geometry == "table, no grid":
        assert model.grid_ is model.locations_ is model.location_covariances_ is model.eta_ is None
    else:
        if (solver, geometry) != ("paper", "sensors, no grid"):  # that has a rate, below
            assert_allclose(model.locations_, GRID[SCENE.indices], atol=5)
        assert model.eta_ == pytest.approx(ETA, abs=0.5)
        assert model.location_covariances_.shape == (R, 2, 2)
        assert (np.linalg.eigvalsh(model.location_covariances_) >= 0).all()


@passes(3, of=7)  # 83%
def test_the_paper_solver_finds_the_sources_on_a_laid_grid(seed):
    scene = plant_clearly(seed, noise="gamma", looks=256, shadowing_db=0.5)
    model = estimator("paper", grid=None).fit(scene.Y, sensors=scene.sensors)
    assert_allclose(model.locations_, GRID[scene.indices], atol=5)


@geometries
@solvers
def test_the_methods_agree_with_the_factors(solver, geometry):
    model = fitted(solver, geometry)
    _, B, C = model.factors_
    assert_close(model.inverse_transform(C[:7]), compose(model.gains_, B, C[:7]), 1e-12)
    assert_close(model.predict(), model.inverse_transform(C), 1e-12)
    assert_close(model.transform(SCENE.Y), C, 0.1)
    rows = {name: value[:3] for name, value in GEOMETRIES[geometry][1].items()}
    if solver == "paper":
        assert_close(
            model.predict(**rows), compose(model.gamma_m_[:3] @ model.factors_[0], B, C), 1e-6
        )
    else:
        assert_close(model.predict(**rows), model.predict()[:3], 0.1)


@pytest.mark.parametrize(
    ("solver", "eta", "scale"),
    [("shadowing", 1.6, 1e-7), ("shadowing", 5.0, 300.0), ("paper", 3.37, 1.0)],
)
def test_path_loss_gains_give_away_eta_and_the_sensors(solver, eta, scale):
    scene = plant(eta=eta)
    model = estimator(solver).fit(scene.Y, scale * scene.gamma_m)
    assert model.eta_ == pytest.approx(eta, rel=1e-7)
    assert_allclose(model.sensors_, scene.sensors, atol=1e-5)
    assert_array_equal(model.gamma_m_, scale * scene.gamma_m)


@solvers
def test_given_eta_and_min_distance_build_the_gains(solver):
    model = fitted(solver, "sensors", eta=2.2, min_distance=4.0)
    assert model.eta_ == 2.2
    assert_allclose(model.gamma_m_, path_loss_gains(SCENE.sensors, GRID, 2.2, 4.0))


@solvers
def test_gains_that_ignore_distance_will_do(solver):
    table = np.random.default_rng(0).lognormal(0, 1.5, (N + 3, P))
    Y = compose(table[:, SCENE.indices] * SCENE.powers, SCENE.B, SCENE.C)
    model = estimator(solver).fit(Y[:N], table[:N])
    assert_array_equal(model.grid_indices_, SCENE.indices)
    assert_close(model.predict(table[N:]), Y[N:], 0.05)


@solvers
def test_a_laid_grid_surrounds_the_sensors(solver):
    grid = fitted(solver, "sensors, no grid").grid_
    assert (grid.min(axis=0) < SCENE.sensors.min(axis=0)).all()
    assert (grid.max(axis=0) > SCENE.sensors.max(axis=0)).all()


@pytest.mark.parametrize(
    ("bins", "slots"),
    [
        ([(8, 15), (7, 16), (24, 34), (58, 64)], [(2, 42), (6, 48), (21, 66), (1, 51)]),
        ([(29, 35), (29, 38), (47, 55), (45, 51)], [(46, 79), (43, 81), (47, 93), (31, 79)]),
    ],
    ids=["both ends", "one end"],
)
@passes(4, of=7)  # 90%, and 30% if mixtures are not undone
def test_sources_in_nearly_the_same_bins_and_slots_are_not_left_mixed(bins, slots, seed):
    scene = make_paper_scene(random_state=seed)
    B, C = (
        np.transpose([np.isin(np.arange(size), range(*run)) for run in runs])
        for size, runs in ((64, bins), (100, slots))
    )
    signal = compose(scene.gains / np.linalg.norm(scene.gains, axis=0), B, C)
    Y = np.random.default_rng(seed).normal(signal, np.sqrt(np.mean(signal**2) / from_db(5)))
    model = estimator(rank=4, grid=scene.grid).fit(Y, scene.gamma_m)
    order = np.corrcoef(scene.gains.T, model.gains_.T)[:4, 4:].argmax(axis=1)
    assert_array_equal(model.factors_.spectral[:, order] > 0.5, B)


def test_three_dimensions():
    grid = np.vstack([np.insert(GRID, 2, height, axis=1) for height in (0, 10)])
    sensors = np.column_stack([SCENE.sensors, np.linspace(-3, 13, N)])
    Y = compose(path_loss_gains(sensors, grid[[5, 26]], ETA) * [2, 1], SCENE.B, SCENE.C)
    model = estimator(grid=grid, eta=ETA).fit(Y, sensors=sensors)
    assert_allclose(model.locations_, grid[[5, 26]], atol=1)
    assert model.predict_map(sensors).shape == Y.shape


@solvers
def test_the_map_is_path_loss_or_follows_the_sensors(solver):
    model = fitted(solver, "scaled path loss")
    if solver == "paper":
        places = np.vstack([SCENE.others, GRID])
        gains = 1e-4 / np.maximum(np.linalg.norm(places[:, None] - GRID, axis=2), 1.0) ** ETA
        expected = np.einsum("gp,pft->gft", gains, model.propagation_tensor())
        assert_allclose(model.predict_map(places), expected, rtol=1e-6)
    else:
        assert_close(model.predict_map(SCENE.sensors), model.predict(), 0.05)
        assert np.isfinite(model.predict_map(np.vstack([GRID, model.locations_]))).all()


@solvers
def test_places_may_be_given_as_points_or_as_gains(solver):
    model, gamma_m = fitted(solver), path_loss_gains(SCENE.others, GRID, ETA)
    predicted = model.predict_map(SCENE.others)
    assert_close(model.predict(sensors=SCENE.others), predicted, 1e-12)
    assert_close(model.predict(gamma_m), predicted, 1e-6)
    truth = compose(gamma_m[:, SCENE.indices] * SCENE.powers, SCENE.B, SCENE.C)
    assert relative_error(truth, predicted) < 0.4


INDICES = [
    None,
    3,
    -1,
    np.int64(5),
    [4],
    [7, 2, 2],
    (1, -3),
    [],
    slice(2, 99, 3),
    slice(None, None, -2),
    slice(-4, None),
    slice(9, 2, -1),
]


@pytest.mark.parametrize("g", [(12.0, 30.5), SCENE.others[:1], SCENE.others.reshape(2, 2, 2)])
def test_bins_and_slots_are_selected_independently(g):
    model = fitted()
    whole = model.predict_map(g)
    assert whole.shape == (*np.shape(g)[:-1], F, T)
    for f in INDICES:
        for t in INDICES:
            bins, slots = (
                np.arange(size)
                if i is None
                else np.arange(size)[list(i) if isinstance(i, tuple) else i]
                for i, size in ((f, F), (t, T))
            )
            expected = whole.take(bins, axis=-2).take(slots, axis=-1)
            summed = whole.take(np.ravel(bins), axis=-2).sum(axis=-2).take(slots, axis=-1)
            for aggregate, wanted in ((False, expected), (True, summed)):
                actual = model.predict_map(g, f, t, aggregate=aggregate)
                assert np.shape(actual) == np.shape(wanted)
                assert_allclose(actual, wanted)


@solvers
def test_one_point_bin_and_slot_give_floats(solver):
    model, (f, t) = fitted(solver), (SCENE.B[:, 0].argmax(), SCENE.C[:, 0].argmax())
    power, std = model.predict_map((12.0, 30.5), f, t, return_std=True)
    assert type(power) is type(std) is float
    assert power == model.predict_map((12.0, 30.5), f, t) > 0
    assert 0 < std < 10
    power, std = model.predict_map(SCENE.others, aggregate=True, return_std=True)
    assert power.shape == std.shape == (len(SCENE.others), T)


@solvers
def test_transform_reads_new_slots(solver):
    model, C = fitted(solver), np.random.default_rng(0).uniform(0.2, 2, (9, R))
    Y = model.inverse_transform(C) + model.noise_floor_[:, :, None]
    Y[:3, :, 4] = np.nan
    assert_close(model.transform(Y, smooth=False), C, 1e-6)
    steady = np.repeat(Y[:, :, :1], 5, axis=2)
    steady[:, :, 2] = np.nan
    assert_close(model.transform(steady), np.tile(C[0], (5, 1)), 1e-6)
    assert_close(model.transform(Y[:, :, 2]), C[2:3], 1e-6)
    assert_array_equal(
        estimator(solver).fit_transform(SCENE.Y, SCENE.gamma_m), model.transform(SCENE.Y)
    )


@solvers
def test_score_prefers_the_right_geometry_and_warns_without_one(solver):
    model = estimator(solver).fit(SCENE.Y[:9], SCENE.gamma_m[:9])
    Y, gamma_m, sensors = SCENE.Y[9:], SCENE.gamma_m[9:], SCENE.sensors[9:]
    score = model.score(Y, gamma_m)
    assert model.score(Y, np.roll(gamma_m, 1, axis=0)) < score < 0
    assert model.score(Y, sensors=sensors) == pytest.approx(score, rel=1e-5)
    with pytest.warns(UserWarning, match="only spectra and activity"):
        assert score < model.score(Y) < 0
    for nothing in (0.0, np.nan):
        assert np.isfinite(model.score(np.full_like(Y, nothing), gamma_m))


def test_grid_search_holds_out_sensors():
    search = GridSearchCV(estimator(), {"rank": [1, 2]}, cv=2, refit=False, error_score="raise")
    assert search.fit(SCENE.Y, SCENE.gamma_m).best_params_ == {"rank": 2}


@solvers
def test_a_pickled_model_gives_the_same_map(solver):
    model = fitted(solver)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_map(GRID), model.predict_map(GRID))


@solvers
def test_auto_counts_the_sources_and_finds_none_in_noise(solver):
    assert fitted(solver, rank="auto").rank_ == R
    noise = np.random.default_rng(0).gamma(16, 1 / 16, (N, F, T))
    model = estimator(solver, rank="auto").fit(noise, sensors=SCENE.sensors)
    assert (model.rank_, model.locations_.shape) == (0, (0, 2))
    assert model.transform(noise).shape == (T, 0)
    assert_array_equal(model.predict_map(GRID), np.zeros((P, F, T)))
    assert np.isfinite(model.score(noise, sensors=SCENE.sensors))


@solvers
def test_a_matrix_is_one_slot(solver):
    scene = plant(rank=1, dense=True)
    model = estimator(solver, rank=1, noise_floor=0).fit(scene.Y[:, :, 0], scene.gamma_m)
    assert_array_equal(model.grid_indices_, scene.indices)
    assert_close(model.predict(), scene.Y[:, :, :1], 0.05)


@solvers
def test_single_precision_stays_single(solver):
    model = estimator(solver).fit(SCENE.Y.astype(np.float32), SCENE.gamma_m)
    assert model.predict_map(GRID).dtype == model.factors_.spectral.dtype == np.float32
    assert_close(model.predict(), fitted(solver).predict(), 1e-3)


@solvers
def test_missing_readings_may_be_nan_or_masked(solver):
    gaps = np.random.default_rng(0).random((N, F, T)) < 0.2
    gaps[0] = gaps[1, 3] = gaps[:, :, 11] = True
    model = estimator(solver).fit(np.where(gaps, np.nan, SCENE.Y), SCENE.gamma_m)
    masked = estimator(solver).fit(
        np.ma.array(np.where(gaps, -999.0, SCENE.Y), mask=gaps), SCENE.gamma_m
    )
    assert_close(masked.predict(), model.predict(), 1e-9)
    assert_array_equal(model.grid_indices_, SCENE.indices)
    assert relative_error(SCENE.signal[1:, :, 12:], model.predict()[1:, :, 12:]) < 0.1
    assert_allclose(model.gains_[0], SCENE.gains[0], rtol=0.7)


@pytest.mark.parametrize(
    ("solver", "shape"),
    [("shadowing", ()), ("shadowing", (N,)), ("shadowing", (N, F)), ("paper", (N, F))],
)
def test_a_given_floor_is_kept_and_left_out_of_the_map(solver, shape):
    floor = np.median(SCENE.gains) * np.random.default_rng(0).uniform(0.5, 2, shape)
    spread = np.broadcast_to(np.transpose(floor), (F, N)).T
    model = estimator(solver, noise_floor=floor).fit(
        SCENE.signal + spread[:, :, None], SCENE.gamma_m
    )
    assert_allclose(model.noise_floor_, spread)
    assert relative_error(SCENE.signal, model.predict()) < 0.1


@solvers
def test_the_floor_is_estimated_unless_it_is_zero(solver):
    assert_allclose(fitted(solver).noise_floor_ / SCENE.floor[:, None], 1, atol=0.1)
    assert not fitted(solver, noise_floor=0).noise_floor_.any()


@pytest.mark.parametrize(
    ("solver", "truth", "noise"),
    [
        ("shadowing", "gaussian", "auto"),
        ("shadowing", "gamma", "auto"),
        ("shadowing", "gaussian", "gamma"),
        ("shadowing", "gamma", "gaussian"),
        ("paper", "gaussian", "gaussian"),
    ],
)
def test_noise_models(solver, truth, noise):
    scene = plant_clearly(noise=truth, looks=128)
    model = estimator(solver, noise=noise).fit(scene.Y, scene.gamma_m)
    assert model.noise_ == (truth if noise == "auto" else noise)
    assert_array_equal(model.grid_indices_, scene.indices)
    assert relative_error(scene.signal, model.predict()) < 0.1


def roughness(C):
    # Not squared, or the planted steps would drown the jitter; nor on the scale of a noisy peak.
    return np.abs(np.diff(C / np.linalg.norm(C, axis=0), axis=0)).sum()


def spectral_penalty(model):
    # The paper's solver penalises ‖b‖₁ / ‖b‖₂; the default one, the number of occupied bins.
    B = model.factors_.spectral
    if model.solver == "paper":
        return (B / np.linalg.norm(B, axis=0)).sum()
    return np.count_nonzero(B)


@pytest.mark.parametrize(
    ("name", "penalised"),
    [
        ("lambda_p", lambda model: np.linalg.norm(model.gamma_p_ / model.gamma_m_)),
        ("lambda_b", spectral_penalty),
        ("lambda_c", lambda model: roughness(model.factors_.temporal)),
    ],
)
@solvers
@passes(2, of=5)  # 87% at worst
def test_each_weight_shrinks_what_it_penalises(solver, name, penalised, seed):
    scene = plant_clearly(seed, noise="gamma", looks=64, shadowing_db=1.0)

    def fit(weight):
        return estimator(solver, **{name: weight}).fit(scene.Y, scene.gamma_m)

    # The default lambda_b already leaves just the planted bins, and no weight removes those.
    exact = (solver, name) == ("shadowing", "lambda_b")
    free, usual, heavy = fit(0), fit(1), fit(1e4 if name == "lambda_c" else 100)
    assert penalised(free) > penalised(fit(0.1) if exact else usual) > penalised(heavy)
    if exact:
        assert_array_equal(usual.factors_.spectral > 0, scene.B > 0)
    assert relative_error(scene.signal, free.predict()) < 0.1


@solvers
def test_only_reaching_max_iter_warns(solver):
    with pytest.warns(ConvergenceWarning, match="max_iter=1") as caught:
        assert estimator(solver, max_iter=1, tol=0).fit(SCENE.Y, SCENE.gamma_m).n_iter_ == 1
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimator(solver).fit(SCENE.Y, SCENE.gamma_m)


def test_only_verbose_shows_progress(capsys):
    estimator(rank=1).fit(SCENE.Y, SCENE.gamma_m)
    assert not any(capsys.readouterr())
    estimator(rank=1, verbose=True).fit(SCENE.Y, SCENE.gamma_m)
    assert "Fitting" in capsys.readouterr().err
