"""The loops of the search in single readings, against plain NumPy and SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.variance import HUBER, Noise
from sktensorcart.solvers.sites import patch_sums
from sktensorcart.solvers.sites.descent import TiedProblem
from sktensorcart.solvers.sites.equations import gathered, matched, of_rows, packed, scattered
from sktensorcart.solvers.sites.likeness import odds_of_fading, odds_of_timing
from sktensorcart.solvers.sites.reading import SparseReader
from sktensorcart.solvers.sites.stepwise import solve_sparse

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def sparse(rng, *shape):
    return rng.exponential(size=shape) * (rng.random(shape) < 0.6)


def regression(rng):
    design, target = rng.random((12, 5)), rng.normal(0.5, 1, 12)
    return design, target, (design.T @ design)[None], (design.T @ target)[None]


@given(generators)
def test_without_a_penalty_the_solution_is_scipys(rng):
    design, target, gram, rhs = regression(rng)
    kept = solve_sparse(gram, rhs, sparse(rng, 1, 5), 1e-12).kept[0]
    assert_allclose(kept, nnls(design, target)[0], atol=1e-5)


@given(generators)
def test_a_term_is_kept_if_it_pays_beside_the_others(rng):
    design, target, gram, rhs = regression(rng)
    kept, free, precision = (x[0] for x in solve_sparse(gram, rhs, sparse(rng, 1, 5), 0.5))
    for term in range(5):
        terms = np.union1d(np.flatnonzero(kept), [term])
        inverse = np.linalg.inv(gram[0][np.ix_(terms, terms)])[terms == term][0]
        assert_allclose(free[term], inverse @ design[:, terms].T @ target, atol=1e-9)
        assert_allclose(precision[term], 1 / inverse[terms == term])
    assert_array_equal(kept > 0, free * np.abs(free) * precision > 0.5)


@given(generators)
def test_sums_over_patches(rng):
    links, bands, amounts = rng.random((3, 4, 5)), rng.integers(3, size=7), sparse(rng, 7, 4)
    (weights, excess), own = rng.random((2, 7, 5)), links[bands]
    power, mean = amounts[:, :, None] * own, excess.copy()
    patch_sums.add_sites(links, bands, amounts, mean)
    assert_allclose(mean, excess + power.sum(axis=1))
    shares = patch_sums.squared_shares(links, bands, amounts, weights)
    assert_allclose(shares, np.square(power * weights[:, None]).sum(axis=2))
    sums = np.einsum("cb,cs,cn->bsn", np.eye(3)[bands], amounts, excess)
    assert_allclose(patch_sums.by_band(bands, amounts, excess, 3), sums)
    gram, rhs = np.empty((7, 4, 4)), np.empty((7, 4))
    patch_sums.of_amounts(links, bands, weights, excess, gram, rhs)
    assert_allclose(gram, np.einsum("cn,cin,cjn->cij", weights, own, own))
    assert_allclose(rhs, np.einsum("cn,cin->ci", weights * excess, own))
    gram, rhs = patch_sums.of_gains(links, bands, amounts, weights, excess)
    assert_allclose(gram, np.einsum("cn,cin,cjn->ijn", weights, power, power))
    assert_allclose(rhs, np.einsum("cn,cin->in", weights * excess, power))


@given(generators)
def test_equations_of_a_few_among_many_sources(rng):
    gains, spectra, present = rng.random((5, 6)), sparse(rng, 4, 6), rng.random((3, 6)) < 0.5
    (weights, excess), lists = rng.random((2, 3, 4, 5)), packed(present)
    whole = np.einsum("tfn,ni,fi,nj,fj->tij", weights, gains, spectra, gains, spectra)
    sides = np.einsum("tfn,ni,fi->ti", weights * excess, gains, spectra)
    assert_allclose(matched(weights, excess, gains, spectra), (sides, whole.diagonal(0, 1, 2)))
    gram, rhs = of_rows(weights, excess, gains, spectra, lists)
    assert_allclose(scattered(rhs, lists, 6), sides * present)
    assert_allclose(rhs, gathered(sides, lists))
    for row, own in enumerate(present):
        assert_allclose(gram[row, : own.sum(), : own.sum()], whole[row][np.ix_(own, own)])


@given(generators)
def test_each_reading_is_weighed_by_its_own_variance(rng):
    gains, spectra, activity = rng.random((5, 3)), sparse(rng, 4, 3), sparse(rng, 6, 3)
    floor, quiet, excess = rng.random((5, 4)), 0.1 + rng.random((5, 4)), 4 * rng.random((6, 4, 5))
    excess[0, 1] = np.nan
    reader = SparseReader(gains, spectra, floor, 1 / quiet, Noise(quiet, 0.1, "gamma", 0.2, 0.3))
    each = np.einsum("tr,fr,nr->rtfn", activity, spectra, gains)
    signal = each.sum(axis=0)
    std = np.sqrt(quiet.T + 0.5 * np.square(each).sum(0) + 0.1 * signal * (signal + 2 * floor.T))
    expected = 1 / (std * np.maximum(std, (excess - signal) / HUBER)), excess - signal
    assert_allclose(reader.weigh(excess, activity), np.nan_to_num(expected))


@given(generators)
def test_a_tied_step_solves_for_the_gains_and_never_climbs(rng):
    sites, owners = np.array([0, 0, 1]), np.array([[0, 2], [0, 2], [1, -1], [1, 2]])
    spectra, activity = scattered(0.1 + rng.random((4, 2)), owners, 3), sparse(rng, 9, 3) + 0.01
    floor = rng.random(5), 0.5 + rng.random((5, 4))
    model = Components(rng.random((5, 2))[:, sites], spectra, activity, *floor, np.zeros(3))
    power, weights = 3 * rng.random((2, 9, 4, 5))
    problem = TiedProblem(
        power, weights, np.full(5, np.inf), 1.0, sites, owners, packed(activity > 0)
    )
    stepped, cutoff = problem.step(model, np.ones(2)).model, np.ones(2)
    assert problem.objective(stepped, cutoff) <= problem.objective(model, cutoff)
    assert_array_equal(stepped.gains[:, 0], stepped.gains[:, 1])
    sent = np.einsum("tr,fr,rs->tfs", activity, spectra, np.eye(2)[sites]).reshape(-1, 2)
    root = np.sqrt(weights[:, :, 0]).ravel()
    design = np.column_stack([sent, np.tile(floor[1][0], 9)]) * root[:, None]
    best = nnls(design, power[:, :, 0].ravel() * root)[0]
    assert_allclose([*stepped.gains[0, 1:], stepped.level[0]], best, atol=1e-7)


def test_gaps_that_neighbours_share_are_two_places_and_white_ones_are_fading():
    rng = np.random.default_rng(0)
    places = rng.random((40, 2))
    white, sloped = rng.normal(0, 1.2, 40), 4 * places[:, 0] + rng.normal(0, 0.3, 40)
    assert odds_of_fading(white, np.ones(40), places, 1.0) > 0
    assert odds_of_fading(sloped, np.ones(40), places, 1.0) < -5


def test_parts_of_a_device_take_turns_or_switch_together():
    rng, slots = np.random.default_rng(0), np.tile(np.arange(200), 2)
    first, chance = rng.random((2, 200)) < 0.4
    for second, related in ((~first, True), (first, True), (chance, False)):
        reach = np.append(first, np.zeros(200)), np.append(np.zeros(200), second)
        assert (odds_of_timing(slots, *reach) > 0) == related
