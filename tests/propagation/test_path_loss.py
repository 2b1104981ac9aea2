import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart.propagation.path_loss import check_coordinates, grid_spacing, path_loss_gains

GRID = [[0, 0], [10, 0], [0, 10], [10, 10]]


@pytest.mark.parametrize("n_dims", [2, 3])
def test_gains_follow_the_power_law(n_dims):
    rng = np.random.default_rng(0)
    sensors, grid = rng.random((4, n_dims)), rng.random((7, n_dims))
    expected = [[math.dist(sensor, point) ** -2.5 for point in grid] for sensor in sensors]
    assert_allclose(path_loss_gains(sensors, grid, 2.5, min_distance=0), expected)


def test_distances_are_clipped():
    assert_allclose(path_loss_gains([[0, 0]], GRID, 2), [[1, 0.01, 0.01, 0.005]])
    assert_allclose(path_loss_gains([[0, 0]], GRID, 2, 4), [[1 / 16, 0.01, 0.01, 0.005]])


def test_a_one_point_grid_is_not_clipped():
    assert_allclose(path_loss_gains([[0, 1e-3]], [[0, 0]], 2), [[1e6]])
    with pytest.raises(ValueError, match=r"sensors\[1\] lies on grid\[0\].*min_distance"):
        path_loss_gains([[1, 1], [0, 0]], [[0, 0]], 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": -2}, "eta"),
        ({"eta": np.nan}, "eta"),
        ({"eta": None}, "eta"),
        ({"eta": 900}, "range of float64"),
        ({"min_distance": -1}, "min_distance"),
        ({"sensors": [[1, 2, 3]]}, "same d"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        path_loss_gains(**{"sensors": [[1, 2]], "grid": GRID, "eta": 2} | options)


@pytest.mark.parametrize(
    ("grid", "spacing"),
    [
        (GRID, 10),
        (GRID * 3, 10),
        ([*GRID, [900, 900]], 10),
        (np.add(GRID, 5.4e6), 10),
        ([[1, 2]], 0),
        ([[1, 2, 3]] * 2, 0),
    ],
)
def test_grid_spacing(grid, spacing):
    assert grid_spacing(grid) == spacing


def test_checked_coordinates_are_a_float64_copy():
    points = np.ones((3, 2))
    assert not np.shares_memory(check_coordinates(points, "points"), points)
    assert check_coordinates(GRID, "points").dtype == np.float64


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ones((2, 9)), "transposed"),
        (np.ones((5, 4)), r"shape \(5, 4\)"),
        (np.ones((4, 4, 2)), "reshape"),
        (np.ones((0, 2)), "at least one"),
        ([1, 2], "single point"),
        ([[0, 0], [1, np.inf]], "row 1"),
        (np.ma.masked_equal(GRID, 10), "row 1"),
        ([[1j, 0]], "complex"),
        ([["1", "2"]], "dtype"),
        ([[1, 2], [3]], "real coordinates"),
        (None, "None"),
    ],
)
def test_bad_coordinates_are_named(value, message):
    with pytest.raises(ValueError, match=f"^places .*{message}"):
        check_coordinates(value, "places")
