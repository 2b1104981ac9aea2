import math
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import metrics

pytestmark = pytest.mark.filterwarnings("error")


@given(st.integers(0, 10**6), st.integers(4, 5))
def test_matching_agrees_with_brute_force(seed, n_estimated):
    rng = np.random.default_rng(seed)
    true, estimated = rng.random((4, 2)), rng.random((n_estimated, 2))
    best = min(
        permutations(range(n_estimated), 4),
        key=lambda order: sum(map(math.dist, true, estimated[list(order)])),
    )
    assert_array_equal(metrics.match_sources(true, estimated), [range(4), best])
    distances = np.linalg.norm(true - estimated[list(best)], axis=1)
    assert_allclose(metrics.position_errors(true, estimated), distances)


def test_a_source_without_an_estimate_has_infinite_error():
    assert_array_equal(metrics.position_errors([[0, 0], [1, 0]], [[1, 0]]), [np.inf, 0])
    assert_array_equal(metrics.position_errors([[0, 0]], np.empty((0, 2))), [np.inf])
    assert_array_equal(metrics.position_errors([[0, 0]], []), [np.inf])


@pytest.mark.parametrize(
    ("true", "estimated", "rate"),
    [([1, 2], [2, 1], 1), ([1, 2], [1, 1], 0.5), ([1, 1], [1, 3], 0.5), ([1], [], 0)],
)
def test_each_estimate_scores_one_hit_at_most(true, estimated, rate):
    assert metrics.grid_hit_rate(true, estimated) == rate


def test_relative_errors():
    truth = np.array([[[3, 3, 0, 0], [4, 4, 0, 0]]]) * 1e-12
    estimate = np.array([[[3, 3, 0, 7], [4, 5, 0, 0]]]) * 1e-12
    assert_allclose(metrics.slot_errors(truth, estimate), [0, 0.2, 0, np.inf])
    assert metrics.relative_error(truth, estimate) == pytest.approx(1.0)


def test_map_error_counts_active_entries_above_the_median_floor():
    truth = np.array([[[9.0, 0.0]], [[9.0, 0.0]]])
    estimate = np.array([[[99.0, 999.0]], [[-5.0, 999.0]]])
    assert metrics.map_error_db(truth, estimate, [0.5, 1, 80]) == pytest.approx(10)
    assert metrics.map_error_db(truth, estimate, 1, [[False, True]]) == pytest.approx(30)


@pytest.mark.parametrize(
    ("metric", "arguments", "message"),
    [
        (metrics.relative_error, (np.ones((3, 1)), np.ones(3)), r"\(3, 1\).*\(3,\)"),
        (metrics.slot_errors, ([1], [np.nan]), "estimate has NaN"),
        (metrics.relative_error, ([1j], [1]), "truth should hold real"),
        (metrics.position_errors, ([[0, 0]], [[0, 0, 0]]), "same d"),
        (metrics.grid_hit_rate, ([], [1]), "empty"),
        (metrics.grid_hit_rate, ([1], [1.5]), "estimated_indices"),
        (metrics.map_error_db, ([[1]], [[1]], -90), "from_db"),
        (metrics.map_error_db, ([[1]], [[0]], 0), "positive floor"),
        (metrics.map_error_db, ([[0]], [[1]], 1), "No bin is active"),
        (metrics.map_error_db, ([[1]], [[1]], 1, [0]), "boolean"),
    ],
)
def test_bad_input_is_named(metric, arguments, message):
    with pytest.raises(ValueError, match=message):
        metric(*arguments)
