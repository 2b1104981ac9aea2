"""The default solver's linear algebra against dense, independent solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from sktensorcart.locating.likelihood import Exponent, LogGains, Matcher
from sktensorcart.solvers.separation.activity import (
    ActivityReader,
    SlotActivity,
    _solve_chain,
    smooth_activity,
)
from sktensorcart.solvers.separation.nonnegative import marginal_precision, solve_rows
from sktensorcart.solvers.separation.variance import Noise

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def normal_equations(designs, targets):
    return (
        np.einsum("mni,mnj->mij", designs, designs),
        np.einsum("mni,mn->mi", designs, targets),
    )


@pytest.mark.parametrize("warm", [False, True])
@given(rng=generators, rank=st.integers(1, 8), alike=st.booleans())
def test_solve_rows_equals_nnls(warm, rng, rank, alike):
    designs = rng.random((20, 30, rank)) if alike else rng.normal(size=(20, 30, rank))
    targets = np.einsum("mni,mi->mn", designs, rng.normal(0.5, 1, (20, rank)))
    targets += rng.normal(size=targets.shape)
    expected = [nnls(*problem)[0] for problem in zip(designs, targets, strict=True)]
    units = 10 ** rng.uniform(-6, 6, rank)
    start = warm * rng.random((20, rank)) / units
    solution = solve_rows(*normal_equations(designs * units, targets), start)
    assert_allclose(solution * units, expected, atol=1e-8)


@given(rng=generators, cutoff=st.floats(0, 3))
def test_solve_rows_never_ends_above_its_start(rng, cutoff):
    designs = rng.random((20, 4, 6))
    designs[:, :, 1], designs[:, :, 2] = designs[:, :, 0], 0.0
    gram, rhs = normal_equations(designs, rng.normal(2, 2, (20, 4)))
    start = rng.random((20, 6)) * (rng.random((20, 6)) < 0.5)

    def cost(x):
        smooth = np.einsum("mi,mij,mj->m", x, gram, x) - 2 * (x * rhs).sum(axis=1)
        return smooth + cutoff**2 * (x > 0).sum(axis=1)

    solution = solve_rows(gram, rhs, start, cutoff)
    assert (solution >= 0).all()
    assert not solution[:, 2].any()
    assert (cost(solution) <= cost(start) + 1e-8).all()


def test_the_cutoff_counts_standard_errors():
    gram, rhs = np.diag([4.0, 4.0, 100.0])[None], np.array([[3.8, 4.2, 21.0]])
    assert_allclose(solve_rows(gram, rhs, np.zeros((1, 3)), 2.0), [[0, 1.05, 0.21]])


@given(rng=generators)
def test_marginal_precision_inverts_the_diagonal_of_the_inverse(rng):
    gram, _ = normal_equations(rng.random((5, 20, 4)), np.zeros((5, 20)))
    expected = 1 / np.einsum("mii->mi", np.linalg.inv(gram))
    assert_allclose(marginal_precision(gram), expected, rtol=1e-6)


@given(rng=generators, rank=st.integers(1, 4), n_slots=st.integers(2, 30))
def test_the_chain_solve_equals_a_dense_solve_of_each_source(rng, rank, n_slots):
    values, precision = rng.normal(size=(rank, n_slots)), 10 ** rng.uniform(-4, 0, (rank, n_slots))
    stiffness = 10 ** rng.uniform(-3, 3, (rank, n_slots - 1))
    steps = np.diff(np.eye(n_slots), axis=0)
    expected = [
        np.linalg.solve(np.diag(p) + steps.T @ np.diag(s) @ steps, p * v)
        for v, p, s in zip(values, precision, stiffness, strict=True)
    ]
    assert_allclose(_solve_chain(values, precision, stiffness), expected, atol=1e-8)


def test_smoothing_removes_noise_keeps_a_step_and_bridges_a_gap():
    truth = np.repeat([1.0, 3.0], 50)[:, None]
    noisy, precision = np.random.default_rng(0).normal(truth, 0.1), np.full(truth.shape, 100.0)
    noisy[20:25] = precision[20:25] = 0.0
    readings, read = (
        SlotActivity(noisy, precision, np.zeros(truth.shape), np.ones(100)),
        precision > 0,
    )
    smooth = smooth_activity(readings, 1.0)
    assert np.std(smooth - truth) < 0.7 * np.std((noisy - truth)[read])
    assert_allclose(smooth, truth, atol=0.3)
    assert_allclose(smooth_activity(readings, 0.0)[read], noisy[read], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("length", [1, 3, 20])
def test_smoothing_keeps_bursts_whose_noise_grows_with_their_level(length, seed):
    rng, growth, error = np.random.default_rng(seed), 0.3, 0.004
    on = np.repeat(rng.random((600 // length, 1)) < 0.3, length, axis=0)
    noisy = rng.normal(on * rng.gamma(growth**-2, growth**2, on.shape), error)
    precision, growths = np.full(on.shape, error**-2), np.full(on.shape, growth)
    smooth = smooth_activity(SlotActivity(noisy, precision, growths, np.ones(600)), 1.0)
    assert np.mean(smooth[on] > 0.3) > 0.97
    assert smooth[~on].max() < 5 * error
    if length > 1:
        assert smooth[on].mean() == pytest.approx(1, abs=0.15)
        assert np.mean((smooth[on] - 1) ** 2) < np.mean((noisy[on] - 1) ** 2)


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("layout", ["apart", "all overlap", "neighbours overlap"])
@pytest.mark.parametrize("rank", [17, 40])
def test_many_sources_read_piecewise_equal_a_dense_nnls(rank, layout, missing):
    rng, n_sensors, n_bins = np.random.default_rng(rank), 8, 4 * rank
    reach = {"apart": 1, "neighbours overlap": 3, "all overlap": n_bins}[layout]
    near = np.abs(np.arange(n_bins)[:, None] - 4 * rng.permutation(rank) - 2) <= reach
    spectra, gains = near * rng.random(near.shape), rng.lognormal(size=(n_sensors, rank))
    floor, weights = rng.uniform(0.5, 2, (2, n_sensors, n_bins))
    activity = rng.random((6, rank)) * (rng.random((6, rank)) < 0.7)
    # A piece sees only part of a neighbour that shares its bins, so it weighs noise otherwise.
    std = 0.0 if layout == "neighbours overlap" else 0.1
    Y = rng.normal(np.einsum("nr,fr,tr->nft", gains, spectra, activity) + floor[:, :, None], std)
    Y[rng.random(Y.shape) < missing] = np.nan
    reader = ActivityReader(gains, spectra, floor, weights, Noise(1 / weights, 0.0, "gaussian"))
    readings, root = reader.read(Y), np.sqrt(weights)
    design = np.einsum("nf,nr,fr->nfr", root, gains, spectra)
    expected = [
        nnls(design[~np.isnan(slot)], (root * (slot - floor))[~np.isnan(slot)])[0]
        for slot in Y.transpose(2, 0, 1)
    ]
    assert_allclose(np.maximum(readings.activity, 0), expected, atol=1e-8)


@pytest.mark.parametrize("missing", [0.0, 0.3])
@given(rng=generators)
def test_a_slot_read_alone_equals_it_read_with_others(missing, rng):
    gains, spectra = rng.lognormal(size=(5, 3)), rng.random((7, 3)) * (rng.random((7, 3)) < 0.7)
    floor, weights = rng.uniform(0.5, 2, (2, 5, 7))
    reader = ActivityReader(gains, spectra, floor, weights, Noise(1 / weights, 0.1, "gamma"))
    Y = np.where(rng.random((5, 7, 4)) < missing, np.nan, rng.exponential(3, (5, 7, 4)))
    alone = SlotActivity.joined(reader.read(Y[:, :, [slot]]) for slot in range(4))
    for part, expected in zip(alone, reader.read(Y), strict=True):
        assert_allclose(part, expected, rtol=1e-7, atol=1e-9)


def matching_problem(rng, n_sensors=9):
    """Return log gains, of which the first is unread, their covariance, and candidates' bases."""
    basis = rng.normal(size=(n_sensors, 5))
    gains = np.exp(3 * basis[:, 0] + rng.normal(size=n_sensors))
    errors = gains * rng.uniform(0.01, 0.2, n_sensors)
    errors[0] = np.inf
    root = rng.normal(size=(n_sensors, n_sensors))
    return LogGains.from_linear(gains, errors), root @ root.T + np.eye(n_sensors), basis


@given(rng=generators, spread=st.sampled_from([0.0, 0.05]))
def test_the_matcher_equals_dense_generalised_least_squares(rng, spread):
    gains, covariance, basis = matching_problem(rng)
    match = Matcher(gains, covariance, Exponent(3.0, spread)).match(basis)
    for place, slope in enumerate(basis[1:].T):
        # A Gaussian belief about the exponent is one more term of the covariance.
        total = covariance[1:, 1:] + np.diag(gains.variances[1:]) + spread * np.outer(slope, slope)
        inverse, residual = np.linalg.inv(total), gains.values[1:] - 3.0 * slope
        log_power = (inverse @ residual).sum() / inverse.sum()
        residual -= log_power
        chi_square = residual @ inverse @ residual
        log_norm = np.linalg.slogdet(total)[1] + np.log(inverse.sum())
        assert_allclose(match.log_power[place], log_power, atol=1e-9)
        assert_allclose(match.chi_square[place], chi_square)
        assert_allclose(match.eta[place], 3.0 + spread * slope @ inverse @ residual)
        assert_allclose(match.log_likelihood[place], -0.5 * (chi_square + log_norm))


@given(rng=generators)
def test_a_faint_sensor_is_predicted_by_ordinary_kriging(rng):
    gains, covariance, basis = matching_problem(rng)
    matcher = Matcher(gains._replace(faint=~gains.heard), covariance, Exponent(3.0))
    system = np.pad(covariance[1:, 1:] + np.diag(gains.variances[1:]), (0, 1), constant_values=1)
    system[-1, -1] = 0.0
    target = np.append(covariance[0, 1:], 1.0)
    weights = np.linalg.solve(system, target)
    expected = 3 * basis[0] + weights[:-1] @ (gains.values[1:, None] - 3 * basis[1:])
    assert_allclose(matcher.faint_mean(basis, np.full(5, 3.0))[0], expected)
    assert_allclose(matcher.faint_variance.item(), covariance[0, 0] - weights @ target)


@given(rng=generators)
def test_stacked_covariances_match_as_they_do_alone(rng):
    gains, covariance, basis = matching_problem(rng)
    gains, exponent = gains._replace(faint=~gains.heard), Exponent(3.0, 0.3)
    stack = np.array([covariance, 2 * np.eye(len(covariance))])
    alone = [Matcher(gains, each, exponent).match(basis) for each in stack]
    assert_allclose(Matcher(gains, stack, exponent).match(basis), np.swapaxes(alone, 0, 1))
