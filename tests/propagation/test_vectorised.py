"""Locating's compiled loops, against the plain formulas that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, softmax

from sktensorcart.locating.candidates import harmonics
from sktensorcart.locating.hypotheses import PATTERN_STDS, _beam_share, _loss_products
from sktensorcart.propagation.links import log_closeness
from sktensorcart.propagation.region import Region
from sktensorcart.propagation.vectorised import average_regressions, exp, log, log_faint_likelihood


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_exp_and_log_are_exact_to_rounding(rng):
    powers = np.array([rng.uniform(-700, 700, 1001), rng.normal(size=1001)]).T
    assert_allclose(exp(powers), np.exp(powers), rtol=2e-13)
    numbers = np.append(np.exp(powers), 1 + 1e-9 * powers)
    assert_allclose(log(numbers), np.log(numbers), rtol=2e-15)


@pytest.mark.parametrize("copies", [0, 1, 16])  # few numbers are not taken as vectors
def test_exp_and_log_keep_their_limits(copies):
    inf, nan = np.inf, np.nan
    powers, results = np.tile([[-inf, -800, 0, 800, inf, nan], [0, 0, 1, inf, inf, nan]], copies)
    assert_array_equal(exp(powers), results)
    numbers, results = np.tile([[0, 1, inf, nan], [-inf, 0, inf, nan]], copies)
    assert_array_equal(log(numbers), results)


@pytest.mark.parametrize("n_dims", [2, 3])
def test_closeness_is_the_log_of_a_clipped_distance(rng, n_dims):
    points, places = rng.random((5, n_dims)), rng.random((37, n_dims))
    expected = -np.log(np.maximum(cdist(points, places), 0.3))
    assert_allclose(log_closeness(points, places, 0.3), expected, atol=1e-14)
    with pytest.raises(ValueError, match="shape"):
        log_closeness(points, places[:, 1:], 0.3)


def test_a_gain_lost_in_the_noise_is_a_normal_step():
    means = np.linspace(-20, 20, 401)
    scores = log_faint_likelihood(means[None, None], [[0.8]], [-np.log(1.2)], [0.0], [0.5])
    assert_allclose(scores[0], 0.5 * np.log(ndtr(-means) + 1e-30), atol=1e-8)


def test_heights_and_beams_give_the_products_of_dense_algebra(rng):
    sensors, places, y = rng.random((9, 2)), rng.random((21, 2)), rng.normal(size=9)
    contrasts = rng.normal(size=(2, 9, 9)) @ (np.eye(9) - 1 / 9)
    precisions = contrasts.swapaxes(1, 2) @ contrasts
    basis, waves = log_closeness(sensors, places, 0.0), harmonics(sensors, places)
    ceilings = np.array([np.inf, 2.0, 0.7])
    clipped = np.minimum(basis, ceilings[:, None, None])
    products = _loss_products(basis, precisions @ basis, precisions, precisions @ y, ceilings)
    assert_allclose(products[:2], np.einsum("i,kij,hjm->khm", y, precisions, clipped), atol=1e-12)
    assert_allclose(
        products[2:], np.einsum("him,kij,hjm->khm", clipped, precisions, clipped), atol=1e-12
    )

    share = _beam_share(waves, precisions[0] @ waves, y, basis, ceilings, PATTERN_STDS)
    for m in range(len(places)):
        patterns, b = waves[:, :, m].T * PATTERN_STDS, clipped[:, :, m]
        pulled = precisions[0] @ patterns
        system = np.eye(4) + patterns.T @ pulled
        taken = pulled @ np.linalg.solve(system, pulled.T)
        log_volume = np.linalg.slogdet(system)[1] / 2
        expected = y @ taken @ y, b @ taken @ y, np.diag(b @ taken @ b.T), log_volume
        assert_allclose(share[:, :, m], np.broadcast_arrays(*expected))


def test_regressions_of_a_known_slope_are_averaged_by_students_t(rng):
    y, b = rng.normal(size=(2, 8, 3, 21))
    log_weights, marks = rng.normal(size=(3, 21)), rng.random((3, 2))
    sums = np.array([(y * y).sum(0), (y * b).sum(0), (b * b).sum(0), log_weights])
    scores = log_weights - 7 * np.log((6 + np.square(y - 2 * b).sum(0)) / 14)
    evidence, slope, variance, *means = average_regressions(sums, marks, 6.0, 14.0, 2.0, 0.0, 0.5)
    assert_allclose(evidence, logsumexp(scores, axis=0))
    assert_allclose(means, marks.T @ softmax(scores, axis=0))
    assert (slope == 2).all() and not variance.any()


@pytest.mark.parametrize("n_dims", [2, 3])
def test_refined_cells_still_tile_the_region_and_resolve_a_sharp_peak(rng, n_dims):
    def score(places):
        return -0.5 * np.square((places - 0.4) / 1e-3).sum(axis=1)

    region = Region(rng.random((20, n_dims)), None)
    cells, scores = region.refine(score(region.cells.centres), score)
    assert_allclose(scores, score(cells.centres))
    assert_allclose(cells.sides.prod(axis=1).sum(), region.cells.sides.prod(axis=1).sum())
    assert_allclose(np.exp(cells.log_prior).sum(), 1.0)
    weights = softmax(scores + cells.log_prior)
    assert weights.max() < 0.1
    assert_allclose(weights @ cells.centres, 0.4, atol=1e-4)
