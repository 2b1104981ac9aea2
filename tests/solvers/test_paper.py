"""Algorithm 1: each step against an independent solver, then properties of the whole."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import khatri_rao
from scipy.optimize import nnls
from sklearn.linear_model import Lasso, Ridge, orthogonal_mp

from sktensorcart.datasets import make_paper_scene
from sktensorcart.solvers.paper import steps
from sktensorcart.solvers.paper.algorithm import solve_paper
from tests.support.profiles import examples
from tests.support.rates import passes

pytestmark = pytest.mark.filterwarnings("error")

seeds = st.integers(0, 2**31 - 1)
few = examples(6)
with_and_without_gaps = pytest.mark.parametrize("missing", [0.0, 0.3])


def solve(Y, gamma_m, rank, **options):
    defaults = {"lambda_p": 1.0, "lambda_b": 1.0, "lambda_c": 1.0, "max_iter": 200, "tol": 1e-5}
    return solve_paper(
        Y, gamma_m, rank, random_state=np.random.RandomState(0), **defaults | options
    )


def plant(seed, rank=2, noise=0.0, shadowing=0.0, missing=0.0, shape=(8, 10, 12), indices=None):
    """Return Y, gamma_m and X for sources on 20 random grid points."""
    rng = np.random.default_rng(seed)
    offsets = rng.random((shape[0], 1, 2)) - rng.random((20, 2))
    gamma_m = (np.linalg.norm(offsets, axis=2) + 0.1) ** -2.5
    A = np.zeros((20, rank))
    indices = rng.choice(20, rank, replace=False) if indices is None else indices
    A[indices, np.arange(rank)] = rng.uniform(0.3, 1, rank)
    B, C = (np.maximum(rng.uniform(-0.3, 1, (size, rank)), 0) for size in shape[1:])
    X = np.einsum("pr,fr,tr->pft", A, B, C)
    Y = np.tensordot(gamma_m * rng.lognormal(0, shadowing, gamma_m.shape), X, axes=1)
    Y += noise * Y.std() * rng.standard_normal(shape)
    Y[rng.random(shape) < missing] = np.nan
    return Y, gamma_m, X


def propagation(solution):
    A = (np.arange(20)[:, None] == solution.grid_indices) * solution.powers
    return np.einsum("pr,fr,tr->pft", A, solution.spectra, solution.activity)


def received(solution, gamma_m):
    gains = (gamma_m[:, solution.grid_indices] + solution.perturbation) * solution.powers
    return np.einsum("nr,fr,tr->nft", gains, solution.spectra, solution.activity)


def regression(mode, missing, seed=0):
    """Return random factors, a mode's normal equations, and each row's design and targets."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((size, 3)) for size in (5, 6, 7)]
    Y = np.einsum("nr,fr,tr->nft", *factors) + rng.standard_normal((5, 6, 7))
    Y[rng.random(Y.shape) < missing] = np.nan
    design = khatri_rao(*(factor for axis, factor in enumerate(factors) if axis != mode))
    unfolded = np.moveaxis(Y, mode, 0).reshape(Y.shape[mode], -1)
    rows = [(design[~np.isnan(y)], y[~np.isnan(y)]) for y in unfolded]
    return factors[mode], steps.MaskedTensor.from_tensor(Y).normal_equations(factors, mode), rows


@given(seeds)
def test_omp_matches_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    dictionary, targets = rng.random((6, 15)) * rng.lognormal(0, 3, 15), rng.random((6, 4))
    norms = np.linalg.norm(dictionary, axis=0)
    expected = orthogonal_mp(dictionary / norms, targets, n_nonzero_coefs=1) / norms[:, None]
    indices, powers = steps.one_atom_omp(targets, dictionary)
    assert_allclose((np.arange(15)[:, None] == indices) * powers, expected)


@with_and_without_gaps
@pytest.mark.parametrize("weight", [0.1, 3.0])
def test_lasso_matches_scikit_learn(missing, weight):
    current, equations, rows = regression(1, missing)
    options = {"positive": True, "fit_intercept": False, "tol": 1e-12, "max_iter": 10**5}
    expected = [Lasso(weight / (2 * len(y)), **options).fit(X, y).coef_ for X, y in rows]
    assert_allclose(steps.nonnegative_lasso(equations, weight, current), expected, atol=1e-7)


@given(seeds, st.sampled_from([0.0, 0.3]), st.sampled_from([0.0, 0.3, 50.0]))
def test_smoothing_matches_a_dense_solve(seed, missing, weight):
    current, equations, rows = regression(2, missing, seed)
    blocks = [np.kron(np.eye(7)[[slot]], X) for slot, (X, _) in enumerate(rows)]
    differences = np.sqrt(weight) * np.kron(np.diff(np.eye(7), axis=0), np.eye(3))
    targets = np.concatenate([y for _, y in rows] + [np.zeros(len(differences))])
    expected = nnls(np.vstack([*blocks, differences]), targets)[0].reshape(7, 3)
    assert_allclose(steps.smoothed_least_squares(equations, weight, current), expected, atol=1e-7)


@with_and_without_gaps
@pytest.mark.parametrize("indices", [[7, 2, 4], [7, 2, 7]])
def test_perturbation_matches_ridge_over_the_whole_grid(missing, indices):
    _, equations, rows = regression(0, missing)
    gamma_m, powers = np.random.default_rng(1).random((5, 9)), np.array([1.0, 2.0, 0.5])
    A = (np.arange(9)[:, None] == indices) * powers
    expected = [
        Ridge(0.7, fit_intercept=False).fit(X @ A.T, y - X @ A.T @ gains).coef_
        for (X, y), gains in zip(rows, gamma_m, strict=True)
    ]
    gamma_p = steps.closed_form_perturbation(equations, gamma_m, np.array(indices), powers, 0.7)
    assert_allclose(gamma_p, expected, atol=1e-8)


@few
@given(seeds, st.integers(1, 4), st.sampled_from([0.0, 0.2]))
def test_noiseless_sources_come_back_exactly(seed, rank, missing):
    Y, gamma_m, X = plant(seed, rank, missing=missing)
    solution = solve(Y, gamma_m, rank)
    # With gaps, one fit in fifty is exact and yet runs on to max_iter.
    assert solution.converged or missing
    assert_allclose(propagation(solution), X, atol=1e-6 * X.max())


@passes(3, of=5)  # 93%
def test_sources_on_one_point_share_a_perturbation(seed):
    Y, gamma_m, _ = plant(seed, 2, noise=0.02, shadowing=0.05, indices=[3, 3])
    solution = solve(Y, gamma_m, 2)
    assert_array_equal(solution.grid_indices, [3, 3])
    assert solution.perturbation.any()
    assert_array_equal(*solution.perturbation.T)


@passes(4, of=6)  # 97%
def test_perturbation_explains_shadowing_exactly(seed):
    Y, gamma_m, _ = plant(seed, shadowing=0.3)
    assert_allclose(received(solve(Y, gamma_m, 2), gamma_m), Y, atol=1e-6 * Y.max())


@few
@given(seeds, st.tuples(*[st.sampled_from([0.0, 0.01, 1.0, 100.0])] * 3), st.integers(1, 3))
def test_the_stated_objective_is_reported_and_never_rises(seed, weights, rank):
    Y, gamma_m, _ = plant(seed, noise=0.3, shadowing=0.5, missing=0.1 * (seed % 2))
    lambda_p, lambda_b, lambda_c = weights
    fit = solve(Y, gamma_m, rank, lambda_p=lambda_p, lambda_b=lambda_b, lambda_c=lambda_c)
    (N, F, T), alive = Y.shape, fit.powers > 0
    points, first = np.unique(fit.grid_indices, return_index=True)
    B, C = fit.spectra[:, alive], fit.activity[:, alive]
    penalty = (
        10 * N * lambda_p * np.sum(fit.perturbation[:, first] ** 2 / (gamma_m**2).sum(0)[points])
        + F * lambda_b * np.sum(B / np.linalg.norm(B, axis=0))
        + 10 * T * lambda_c * np.sum(np.diff(C, axis=0) ** 2 / (C**2).sum(0))
    )
    error = np.nanmean((Y - received(fit, gamma_m)) ** 2) / np.nanmean(Y**2)
    assert fit.objective_history[-1] == pytest.approx(np.log(error) + penalty / np.sum(Y == Y))
    assert np.all(np.diff(fit.objective_history) <= 0)


@few
@given(seeds, st.sampled_from([1e-20, 1e12]), st.sampled_from([1e-9, 1e7]))
def test_units_and_sensor_order_do_not_matter(seed, power_unit, gain_unit):
    Y, gamma_m, _ = plant(seed, noise=0.1, shadowing=0.2)
    order = np.random.default_rng(seed).permutation(len(Y))
    plain = solve(Y, gamma_m, 2)
    other = solve((Y[order] * power_unit).astype(np.float32), gamma_m[order] * gain_unit, 2)
    X = propagation(plain)
    assert_allclose(propagation(other) * gain_unit / power_unit, X, atol=1e-4 * X.max())
    assert_allclose(other.perturbation / gain_unit, plain.perturbation[order], atol=1e-3)


def test_a_seed_repeats_and_inputs_are_left_alone():
    Y, gamma_m, _ = plant(0, noise=0.2, missing=0.1)
    Y.flags.writeable = gamma_m.flags.writeable = False
    for first, second in zip(solve(Y, gamma_m, 3), solve(Y, gamma_m, 3), strict=True):
        assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("lambda_p", lambda solution: np.linalg.norm(solution.perturbation)),
        ("lambda_b", lambda solution: solution.spectra.sum()),
        ("lambda_c", lambda solution: np.sum(np.diff(solution.activity, axis=0) ** 2)),
    ],
)
def test_each_weight_shrinks_what_it_penalises(name, measure):
    Y, gamma_m, _ = plant(0, noise=0.3, shadowing=0.3)
    weak, usual, strong = (measure(solve(Y, gamma_m, 2, **{name: w})) for w in (0.01, 1, 1000))
    assert weak > usual > strong
    assert strong < 0.8 * weak


def test_dead_sensors_bins_and_slots():
    Y, gamma_m, X = plant(0)
    Y[2] = Y[:, 3] = Y[:, :, 4] = np.nan
    solution = solve(Y, gamma_m, 2)
    X[:, 3] = 0
    X[:, :, 4] = (X[:, :, 3] + X[:, :, 5]) / 2
    assert_allclose(propagation(solution), X, atol=1e-6)
    assert not solution.perturbation[2].any()


AWKWARD = {
    "zeros": lambda Y, gamma_m: (0 * Y, gamma_m),
    "constant": lambda Y, gamma_m: (np.ones_like(Y), gamma_m),
    "negative": lambda Y, gamma_m: (-np.abs(Y), gamma_m),
    "one sensor": lambda Y, gamma_m: (Y[:1], gamma_m[:1]),
    "one bin": lambda Y, gamma_m: (Y[:, :1], gamma_m),
    "one slot": lambda Y, gamma_m: (Y[:, :, :1], gamma_m),
    "one reading": lambda Y, gamma_m: (np.abs(Y[:1, :1, :1]), gamma_m[:1]),
    "one grid point": lambda Y, gamma_m: (Y, gamma_m[:, :1]),
    "nothing observed": lambda Y, gamma_m: (np.nan * Y, gamma_m),
    "a tenth observed": lambda Y, gamma_m: (np.where(Y * 1e6 % 1 < 0.1, Y, np.nan), gamma_m),
    "no gains": lambda Y, gamma_m: (Y, 0 * gamma_m),
    "zero gains": lambda Y, gamma_m: (Y, gamma_m * (gamma_m > 20) * (np.arange(20) > 2)),
}


@pytest.mark.parametrize("rank", [1, 7])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_a_well_formed_solution(case, rank):
    Y, gamma_m = AWKWARD[case](*plant(0, noise=0.1, shape=(4, 5, 6))[:2])
    solution = solve(Y, gamma_m, rank, max_iter=10)
    assert all(np.isfinite(field).all() for field in solution)
    assert solution.perturbation.shape == (len(Y), rank)
    assert np.all(np.diff(solution.powers) <= 0) and solution.powers[-1] >= 0
    for factor, size in zip((solution.spectra, solution.activity), Y.shape[1:], strict=True):
        assert factor.shape == (size, rank) and factor.min() >= 0
        assert_array_equal(factor.max(axis=0), 1)
    assert np.nansum((Y - received(solution, gamma_m)) ** 2) <= np.nansum(Y**2)


def test_max_iter_is_reported_and_each_iteration_announced():
    Y, gamma_m, _ = plant(0, noise=0.3, shadowing=0.5)
    calls = []
    solution = solve(Y, gamma_m, 2, max_iter=2, tol=0.0, on_iteration=lambda: calls.append(1))
    assert not solution.converged
    assert len(calls) == len(solution.objective_history) == 2


def test_most_sources_of_the_paper_scene_are_found():
    found = []
    for seed in range(5):
        scene = make_paper_scene(n_bins=40, n_slots=50, random_state=seed)
        solution = solve(scene.Y, scene.gamma_m, 4)
        assert solution.converged
        found.append(np.isin(scene.grid_indices, solution.grid_indices))
    assert np.mean(found) >= 0.7


@passes(2, of=4)  # 92%
def test_a_barely_observed_bin_does_not_grow_into_a_spike(seed):
    scene = make_paper_scene(random_state=seed)
    Y = np.where(np.random.RandomState(seed).rand(*scene.Y.shape) < 0.9, np.nan, scene.Y)
    assert solve(Y, scene.gamma_m, 4).powers.max() < 10 * scene.powers.max()
