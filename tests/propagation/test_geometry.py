import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from sktensorcart.propagation.geometry import fit_path_loss

pytestmark = pytest.mark.filterwarnings("error")

seeds = st.integers(0, 2**32 - 1)
etas = st.floats(1, 6)


def lattice(*cells):
    return (np.indices(cells).reshape(len(cells), -1).T + 0.5) * 10


def layout(seed=0, cells=(5, 5), n_sensors=15):
    sensors = np.random.default_rng(seed).uniform(-0.2, 1.2, (n_sensors, len(cells)))
    return sensors * cells * 10, lattice(*cells)


def law(sensors, grid, eta, clip=1.0):
    return np.maximum(cdist(sensors, grid), clip) ** -eta


@given(
    seeds,
    etas,
    st.integers(-30, 30),
    st.sampled_from([1e-3, 1.0, 1e3]),
    st.sampled_from([0.0, 5.4e6]),
    st.sampled_from([(5, 5), (2, 4), (4, 4, 2), (30, 30)]),
)
def test_recovers_any_exponent_scale_unit_and_shift(seed, eta, decades, unit, shift, cells):
    sensors, grid = ((points + shift) * unit for points in layout(seed, cells))
    fit = fit_path_loss(10.0**decades * law(sensors, grid, eta, unit), grid)
    assert fit.exact
    assert fit.explained == 1
    assert_allclose(fit.eta, eta, rtol=1e-9)
    assert_allclose(fit.scale, 10.0**decades, rtol=1e-8)
    assert_allclose(fit.sensors, sensors, rtol=0, atol=1e-8 * unit)
    assert_allclose(fit.min_distance, unit, rtol=1e-7)


@given(seeds, etas, st.sampled_from([1, 30]))
def test_float32_gains_are_exact_even_for_distant_sensors(seed, eta, spread):
    sensors, grid = layout(seed)
    sensors = sensors * spread
    fit = fit_path_loss(law(sensors, grid, eta).astype(np.float32), grid)
    assert fit.exact
    assert_allclose(fit.eta, eta, rtol=1e-3)
    assert_allclose(fit.sensors, sensors, atol=1e-3 * spread**2)


@given(seeds, etas, st.sampled_from([1e-3, 0.3, 4.0, 12.0, 22.0]))
def test_finds_the_clip_of_sensors_on_and_beside_grid_points(seed, eta, clip):
    sensors, grid = layout(seed)
    sensors[:2] = grid[12], grid[3] + clip / 3
    fit = fit_path_loss(law(sensors, grid, eta, clip), grid, min_distance=7.0)
    assert fit.exact
    assert_allclose([fit.eta, fit.min_distance], [eta, clip], rtol=1e-8)
    assert_allclose(fit.sensors, sensors, atol=1e-8)


def test_without_clipped_entries_the_clip_is_the_argument_or_a_tenth_of_the_spacing():
    sensors, grid = layout()
    gains = law(sensors, grid, 3.0, clip=0)
    assert fit_path_loss(gains, grid).min_distance == 1.0
    assert fit_path_loss(gains, grid, min_distance=0.25).min_distance == 0.25


@given(seeds, etas)
def test_one_row_with_eta_given(seed, eta):
    sensors, grid = layout(seed, n_sensors=1)
    fit = fit_path_loss(7 * law(sensors, grid, eta), grid, eta=eta)
    assert fit.exact
    assert fit.eta == eta
    assert_allclose(fit.sensors, sensors, atol=1e-8)


@given(seeds, etas)
def test_sensors_are_put_above_a_level_grid(seed, eta):
    sensors, grid = layout(seed, (5, 5, 1))
    sensors[0, 2] = 5.0
    fit = fit_path_loss(law(sensors, grid, eta), grid)
    sensors[:, 2] = 5 + abs(sensors[:, 2] - 5)
    assert fit.exact
    assert_allclose(fit.sensors, sensors, atol=1e-4)


@given(seeds, etas)
def test_float32_gains_of_a_sensor_on_a_point_of_a_level_grid(seed, eta):
    sensors, grid = layout(seed, (5, 5, 1))
    sensors[0] = grid[seed % 25]
    fit = fit_path_loss(law(sensors, grid, eta, clip=1e-3).astype(np.float32), grid)
    assert fit.exact
    assert_allclose(fit.sensors[0], sensors[0], atol=2e-3)


@pytest.mark.parametrize("cells", [(5, 5, 1), (9, 1, 1), (9, 1)])
def test_tilted_planes_and_lines_reproduce_the_gains(cells):
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()[: len(cells), : len(cells)]
    sensors, grid = (points @ turn + 5e6 for points in layout(1, cells))
    gains = law(sensors, grid, 2.7)
    fit = fit_path_loss(gains, grid)
    assert fit.exact
    assert_allclose(fit.scale * law(fit.sensors, grid, fit.eta), gains, rtol=1e-6)


@pytest.mark.parametrize(
    ("eta", "offset", "exact"),
    [
        (3.0, None, True),
        (3.01, None, False),
        (0.0, None, False),
        (None, 0.0, True),
        (None, 0.01, False),
        (3.0, 0.0, True),
        (2.0, 0.0, False),
    ],
)
def test_given_values_are_kept_and_judged(eta, offset, exact):
    sensors, grid = layout()
    sensors[0] = grid[6]
    claimed = None if offset is None else sensors + offset
    fit = fit_path_loss(law(sensors, grid, 3.0), grid, eta=eta, sensors=claimed)
    assert fit.exact is exact
    assert fit.eta == (pytest.approx(3.0, abs=0.01) if eta is None else eta)
    if claimed is not None:
        assert_array_equal(fit.sensors, claimed)


@pytest.mark.parametrize("factor", [0.0, 1.001, 1e6])
def test_one_wrong_entry_in_a_large_grid_is_not_exact(factor):
    sensors, grid = layout(cells=(100, 100), n_sensors=20)
    gains = law(sensors, grid, 2.0)
    assert fit_path_loss(gains, grid).exact
    gains[-1, 4321] *= factor
    assert not fit_path_loss(gains, grid).exact


def surveyed(shadowing_db):
    rng = np.random.default_rng(0)
    sensors, grid = rng.uniform(0, 100, (20, 2)), lattice(10, 10)
    decibels = rng.normal(0, 3, (20, 1)) + rng.normal(0, shadowing_db, (20, 100))
    return sensors, grid, 1e4 * law(sensors, grid, 3.0) * 10 ** (decibels / 10)


@pytest.mark.parametrize(("shadowing_db", "distance", "share"), [(0, 0.1, 0.99), (4, 4, 0.7)])
def test_surveyed_gains_with_zeros_are_approximated(shadowing_db, distance, share):
    sensors, grid, gains = surveyed(shadowing_db)
    gains[:, ::17] = 0
    fit = fit_path_loss(gains, grid)
    assert not fit.exact
    assert share < fit.explained <= 1
    assert fit.eta == pytest.approx(3.0, abs=0.3)
    assert np.median(np.linalg.norm(fit.sensors - sensors, axis=1)) < distance


def test_explained_and_scale_agree_with_their_definitions():
    _, grid, gains = surveyed(4)
    fit = fit_path_loss(gains, grid)
    offsets = np.log(gains / law(fit.sensors, grid, fit.eta, fit.min_distance))
    assert_allclose(fit.scale, np.exp(np.median(offsets.mean(axis=1))))
    assert_allclose(fit.explained, 1 - offsets.var(axis=1).sum() / np.log(gains).var(axis=1).sum())


def test_random_gains_are_hardly_explained():
    fit = fit_path_loss(np.random.default_rng(0).random((15, 100)), lattice(10, 10))
    assert not fit.exact
    assert fit.explained < 0.15


@pytest.mark.parametrize("shadowing_db", [None, 4])
def test_the_order_of_rows_does_not_matter(shadowing_db):
    sensors, grid, gains = surveyed(shadowing_db or 0)
    gains = law(sensors, grid, 2.2) if shadowing_db is None else gains
    fit, reversed_fit = fit_path_loss(gains, grid), fit_path_loss(gains[::-1], grid)
    assert_array_equal(fit.sensors, reversed_fit.sensors[::-1])
    assert fit[1:] == reversed_fit[1:]


@pytest.mark.parametrize("points", [[0], [0, 0], [0, 1], [0, 1, 5]])
def test_too_few_grid_points_tell_nothing(points):
    sensors, grid = layout()
    fit = fit_path_loss(law(sensors, grid[points], 3.0), grid[points])
    assert (fit.exact, fit.explained) == (False, 0)
    assert np.isfinite(fit.sensors).all()


@pytest.mark.parametrize("value", [0.0, 2.0])
def test_constant_gains_tell_nothing(value):
    fit = fit_path_loss(np.full((4, 25), value), lattice(5, 5))
    assert (fit.exact, fit.explained) == (False, 0)
    assert np.isfinite(fit.sensors).all()


@pytest.mark.parametrize(
    ("gains", "options", "message"),
    [
        (np.ones((25, 3)), {}, "transposed"),
        (np.full((3, 25), -60.0), {}, "from_db"),
        (np.full((3, 25), np.nan), {}, "finite"),
        (np.ones((3, 25), complex), {}, "real"),
        (np.ones((3, 25)), {"sensors": np.ones((4, 2))}, r"sensors has shape \(4, 2\)"),
        (np.ones((3, 25)), {"eta": -1}, "eta"),
    ],
)
def test_bad_input_is_named(gains, options, message):
    with pytest.raises(ValueError, match=message):
        fit_path_loss(gains, lattice(5, 5), **options)
