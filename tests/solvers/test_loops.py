"""The separation's compiled loops against plain NumPy."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from sktensorcart.solvers.separation.allowance import Allowance, penalty, persistent, unexplained
from sktensorcart.solvers.separation.loudness import loudness
from sktensorcart.solvers.separation.means import average
from sktensorcart.solvers.separation.model import Components, compose, extent, quantile
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.separation.starts import propose_source, propose_splits
from sktensorcart.solvers.separation.variance import HUBER, Noise, misalignment

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
gaps = st.sampled_from([0.0, 0.05, 0.8])


def outer(gains, spectra, activity):
    return np.einsum("nr,fr,kr->nfk", gains, spectra, activity)


def at(law, signal):
    return law.constant + law.linear * signal + law.square * signal**2


def draw(rng, missing):
    """Return means of any small shape, a sparse model of them, and a noise with every part."""
    n_sensors, n_bins, n_groups = shape = rng.integers(1, [6, 6, 40])
    rank = rng.integers(0, 4)
    factors = (rng.exponential(size=(n, rank)) * (rng.random((n, rank)) < 0.7) for n in shape)
    floor = rng.uniform(0.5, 2, n_sensors), rng.uniform(0.5, 2, (n_sensors, n_bins))
    Y = rng.exponential(3, (n_sensors, n_bins, 2 * n_groups))
    Y[rng.random(Y.shape) < missing] = np.nan
    (means,) = average(Y, [(slice(None), rng.permutation(2 * n_groups) // 2)], skip_blank=False)
    noise = Noise(rng.uniform(0.1, 1, (n_sensors, n_bins)), 0.1, "gamma", *rng.uniform(0, 0.2, 5))
    return means, Components(*factors, *floor, np.zeros(rank)), noise


def test_a_loop_takes_arrays_of_any_layout_and_type():
    gains, spectra = np.arange(6).reshape(2, 3).T, np.ones((8, 2), np.float32)[::2]
    activity = np.broadcast_to([1.0, 2.0], (5, 2))
    assert_array_equal(compose(gains, spectra, activity), outer(gains, spectra, activity))


@given(rng=generators, missing=gaps, share=st.sampled_from([0.0, 0.1, 0.25, 0.5, 0.99]))
def test_a_quantile_is_that_of_the_sorted_valid_entries(rng, missing, share):
    values = rng.normal(size=rng.integers(1, 12, 2)).round(1)
    valid = rng.random(values.shape) >= missing
    rows = [np.sort(row[known]) for row, known in zip(values, valid, strict=True)]
    expected = [row[int(share * len(row))] if len(row) else 0.0 for row in rows]
    assert_array_equal(quantile(values, valid, share), expected)


@given(rng=generators, missing=gaps, dtype=st.sampled_from([np.float32, np.float64]))
def test_means_and_counts_leave_out_gaps_and_blank_slots(rng, missing, dtype):
    Y = rng.exponential(size=(3, 4, 90)).astype(dtype)
    Y[rng.random(Y.shape) < missing] = np.nan
    Y[:, :, 40] = 0.0
    labels = np.repeat(rng.permutation(9) % 4, rng.multinomial(81, [1 / 9] * 9) + 1)
    (means,) = average(Y, [(slice(1, 3), labels)], skip_blank=True)
    Y[:, :, 40] = np.nan
    for group in range(4):
        part = Y[:, 1:3, labels == group].astype(float)
        with warnings.catch_warnings(action="ignore"):  # of a mean of no readings
            assert_allclose(means.power[..., group], np.nan_to_num(np.nanmean(part, axis=2)))
        assert_array_equal(means.seen[..., group], np.isfinite(part).any(axis=2))
        if missing:
            assert_array_equal((means.counts * means.seen)[..., group], np.isfinite(part).sum(2))


@given(rng=generators)
def test_held_entries_stay_and_the_others_equal_nnls(rng):
    design, target, start = rng.random((9, 5)), rng.normal(2, 1, 9), rng.random(5)
    held = np.arange(5) % rng.integers(2, 5) == 0
    expected = start.copy()
    expected[~held] = nnls(design[:, ~held], target - design[:, held] @ start[held])[0]
    equations = (design.T @ design)[None], (target @ design)[None]
    assert_allclose(solve_rows(*equations, start[None], held=held)[0], expected, atol=1e-8)


@given(rng=generators, missing=gaps)
def test_loudness_is_an_inverse_hyperbolic_sine_of_the_power(rng, missing):
    Y = np.where(rng.random((3, 9, 20)) < missing, np.nan, rng.lognormal(0, 2, (3, 9, 20)))
    (means,) = average(Y, [(slice(None), np.arange(20))], skip_blank=False)
    for levels, power, seen in zip(loudness(means), means.power, means.seen, strict=True):
        assert not levels[~seen].any()
        scaled = np.sinh(levels[seen].astype(float))
        above = power[seen] - np.sort(power[seen])[int(0.2 * seen.sum())]
        assert_allclose(scaled, above * scaled.max() / above.max(), rtol=1e-4, atol=1e-6)


@given(rng=generators, missing=gaps)
def test_each_cell_has_the_variance_that_the_noise_states(rng, missing):
    means, model, noise = draw(rng, missing)
    gains, spectra, activity = model.gains, model.spectra, model.activity
    signal, floor, counts = outer(gains, spectra, activity), model.floor[..., None], means.counts
    beside = np.pad(spectra, ((1, 1), (0, 0)), "edge")
    leakage = np.maximum(np.maximum(beside[2:], beside[:-2]) - spectra, 0)
    lag = np.einsum("kj,kjr->kr", means.neighbours, (activity[:, None] - activity) ** 2)
    receiver = noise.quiet[..., None] + noise.relative * ((floor + signal) ** 2 - floor**2)
    expected = (receiver + noise.flicker * signal**2) / np.maximum(counts, 1)
    expected += noise.fading * signal**2 + noise.drift * floor**2
    expected += noise.tuning * outer(gains**2, leakage**2, activity**2)
    expected += noise.timing * outer(gains**2, spectra**2, lag)
    variance = at(noise.in_cells(means, model), signal)
    assert_allclose(variance, np.where(means.seen, expected, np.inf))


@given(rng=generators, missing=gaps)
def test_a_persistent_variance_grows_with_the_cells_that_a_link_spans(rng, missing):
    means, model, noise = draw(rng, missing)
    signal, law, cost = model.signal(), noise.in_cells(means, model), penalty(means)
    allowance, change = Allowance.of(noise)._replace(drift=0.0), np.ones(signal.shape[1:])
    squares = gains, spectra, activity = model.gains**2, model.spectra**2, model.activity**2
    widths, apart = extent(np.sqrt(model.spectra)), outer(*squares)
    links = signal**2 * (law.square + allowance.fading)
    share = links / (links + law.constant) / np.where(apart > 0, apart, np.inf)
    spans = np.einsum("nfk,nr,fr,kr->r", share, *squares) / cost
    offset = misalignment(means, model, allowance.tuning * spans, allowance.timing * widths)
    flicker = outer(widths * gains, spectra, activity) / np.maximum(means.counts, 1)
    fading = share * outer(spans * gains, spectra, activity) * signal**2
    expected = at(law, signal) + offset + allowance.flicker * flicker + allowance.fading * fading
    assert_allclose(
        at(persistent(means, model, signal, noise, change)(allowance), signal), expected
    )

    residual, weights = unexplained(means, model, noise)
    assert_allclose(residual, means.power - model.floor[..., None] - signal, atol=1e-12)
    assert_allclose(weights, 1 / (expected + np.square(np.maximum(residual, 0) / HUBER)))


@given(rng=generators)
def test_a_planted_residual_is_proposed_with_its_chi_square(rng):
    residual = outer(*(rng.uniform(0.2, 1, (n, 1)) for n in (6, 11, 17)))
    weights = rng.uniform(0.5, 2, residual.shape) * (rng.random(residual.shape) < 0.9)
    nothing = Components.floor_only(np.zeros(6), np.ones((6, 11)), 17)
    proposal = propose_source(nothing, residual, weights)
    assert_allclose(proposal.model.signal(), residual, rtol=0.01)
    assert_allclose(proposal.evidence, np.sum(weights * residual**2), rtol=1e-4)


@pytest.mark.parametrize(("axis", "name"), [(0, "spectra"), (1, "activity")])
def test_two_sources_that_were_fitted_as_one_are_cut_apart(axis, name):
    shape, first = [12, 20], np.arange([12, 20][axis]) < 5
    factors = [np.ones((size, 2)) for size in shape]
    factors[axis] = np.column_stack([first, ~first]) * 1.0
    power = outer(np.random.default_rng(0).uniform(0.1, 2, (8, 2)), *factors)
    nothing = Components.floor_only(np.zeros(8), np.ones((8, 12)), 20)
    one = nothing.add(power.mean(axis=(1, 2)), *map(np.ones, shape))
    proposals = propose_splits(one, power - one.signal(), np.ones(power.shape))
    assert proposals[axis].evidence > 100 * max(proposals[1 - axis].evidence, 0.01)
    assert_array_equal(getattr(proposals[axis].model, name), factors[axis][:, ::-1])
