"""What must hold of a fit on any scene."""

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.batch_scenes import GRID, SOLVERS, N, assert_close, estimator, plant

pytestmark = pytest.mark.parametrize("solver", SOLVERS)
# Each example costs whole fits, and a smaller seed is no simpler a scene.
unshrunk = settings(phases=[Phase.explicit, Phase.generate])
seeds = st.integers(0, 10_000)
scenes = st.builds(
    plant,
    seeds,
    noise=st.sampled_from(["gamma", "gaussian"]),
    shadowing_db=st.just(3.0),
    missing=st.sampled_from([0.0, 0.1]),
)
units = st.floats(1, 12).flatmap(lambda power: st.sampled_from([3 * 10**power, 0.3 / 10**power]))
orders = st.permutations(range(N))
TOLERANCE = 1e-4


def assert_equivalent(model, original, places, *, power=1.0, length=1.0, shift=0.0):
    assert_array_equal(model.grid_indices_, original.grid_indices_)
    assert_close((model.locations_ - shift) / length, original.locations_, TOLERANCE)
    assert_close(model.factors_.spectral, original.factors_.spectral, TOLERANCE)
    assert_close(model.factors_.temporal, original.factors_.temporal, TOLERANCE)
    assert_close(
        model.predict_map(places * length + shift) / power, original.predict_map(places), TOLERANCE
    )


@unshrunk
@given(scene=scenes, power=units, gain=units, order=orders)
def test_units_of_power_and_gain_and_sensor_order_do_not_matter(solver, scene, power, gain, order):
    original = estimator(solver).fit(scene.Y, scene.gamma_m)
    model = estimator(solver).fit(power * scene.Y[order], gain * scene.gamma_m[order])
    assert_equivalent(model, original, scene.others, power=power)
    assert_close(model.factors_.spatial * gain / power, original.factors_.spatial, TOLERANCE)
    assert_close(model.gamma_p_ / gain, original.gamma_p_[order], TOLERANCE)
    assert_close(model.gains_ / power, original.gains_[order], TOLERANCE)


@unshrunk
@given(
    scene=scenes,
    grid=st.sampled_from([GRID, None]),
    length=st.sampled_from([1e-3, 3.28, 1e3]),
    shift=st.tuples(st.floats(1e3, 5e6), st.floats(-1e3, 0)),
    order=orders,
)
def test_unit_of_length_origin_and_sensor_order_do_not_matter(
    solver, grid, scene, length, shift, order
):
    original = estimator(solver, grid=grid).fit(scene.Y, sensors=scene.sensors)
    shift = length * np.array(shift)
    model = estimator(solver, grid=None if grid is None else length * grid + shift)
    model.fit(scene.Y[order], sensors=length * scene.sensors[order] + shift)
    assert_equivalent(model, original, scene.others, length=length, shift=shift)
    assert_close(model.gains_, original.gains_[order], TOLERANCE)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@unshrunk
@given(scene=scenes, rank=st.integers(1, 4), weights=st.tuples(*[st.sampled_from([1, 0, 30])] * 3))
def test_a_is_one_sparse_and_the_reported_objective_never_rises(solver, scene, rank, weights):
    lambdas = dict(zip(("lambda_p", "lambda_b", "lambda_c"), weights, strict=True))
    model = estimator(solver, rank=rank, max_iter=30, **lambdas).fit(scene.Y, scene.gamma_m)
    assert_array_equal(np.count_nonzero(model.factors_.spatial, axis=0), np.ones(rank))
    history = model.objective_history_
    assert np.isfinite(history).all()
    assert (np.diff(history) <= 1e-9 * abs(history[0])).all()


@unshrunk
@given(seed=seeds, rank=st.integers(1, 3), dense=st.booleans(), missing=st.sampled_from([0.0, 0.2]))
@example(seed=241, rank=2, dense=False, missing=0.0)
@example(seed=241, rank=2, dense=True, missing=0.0)
@example(seed=241, rank=2, dense=False, missing=0.2)
@example(seed=241, rank=2, dense=True, missing=0.2)
@example(seed=978, rank=1, dense=False, missing=0.0)
@example(seed=978, rank=1, dense=True, missing=0.0)
@example(seed=978, rank=1, dense=False, missing=0.2)
@example(seed=978, rank=1, dense=True, missing=0.2)
@example(seed=6772, rank=2, dense=True, missing=0.2)
@example(seed=4326, rank=2, dense=True, missing=0.2)
@example(seed=5986, rank=2, dense=False, missing=0.2)
@example(seed=165, rank=2, dense=False, missing=0.2)  # the first start overlaps silent cells
@example(seed=20, rank=3, dense=False, missing=0.0)
@example(seed=188, rank=2, dense=False, missing=0.2)  # one bin and one slot apart
@example(seed=178, rank=2, dense=True, missing=0.0)  # a source passes for a drifting floor
@example(seed=305, rank=3, dense=True, missing=0.0)  # two sites would explain nearly as much
@example(seed=263, rank=3, dense=True, missing=0.2)  # a mixture passes for mistuning
@example(seed=3008, rank=3, dense=True, missing=0.0)  # no source pays until all are fitted
def test_noiseless_sources_come_back_exactly(solver, dense, missing, seed, rank):
    scene = plant(seed, rank=rank, dense=dense, missing=missing)
    # The paper's penalties bias the factors even without noise.
    params = {"lambda_b": 0, "lambda_c": 0} if solver == "paper" else {}
    model = estimator(solver, rank=rank, **params).fit(scene.Y, scene.gamma_m)
    assert_array_equal(model.grid_indices_, scene.indices)
    assert_allclose(model.locations_, GRID[scene.indices], atol=1e-2)
    assert_allclose(model.factors_.spatial.max(axis=0), scene.powers, rtol=1e-3)
    assert_close(model.factors_.spectral, scene.B, 1e-3)
    assert_close(model.factors_.temporal, scene.C, 1e-3)
    assert_close(model.predict(), scene.signal, 1e-3)


@unshrunk
@given(scene=scenes, seed=seeds)
def test_fits_repeat_and_neither_change_nor_keep_their_inputs(solver, scene, seed):
    inputs = scene.Y, scene.gamma_m, scene.sensors, GRID, scene.floor
    Y, gamma_m, sensors, grid, floor = copies = [array.copy() for array in inputs]
    model = estimator(solver, grid=grid, noise_floor=floor, random_state=seed)
    first = model.fit(Y, gamma_m, sensors=sensors).predict_map(scene.others)
    history = model.objective_history_
    model.fit_transform(Y, gamma_m, sensors=sensors)
    model.predict(gamma_m, sensors=sensors)
    model.predict_map(grid, return_std=True)
    model.score(Y, gamma_m)
    for used, original in zip(copies, inputs, strict=True):
        assert_array_equal(used, original)
        used[...] = 0.0
    assert_array_equal(model.predict_map(scene.others), first)
    assert_array_equal(model.objective_history_, history)
    assert_array_equal(model.gamma_m_, scene.gamma_m)


def test_a_known_floor_of_zero_does_not_spoil_noiseless_recovery(solver):
    scene = plant(241)
    model = estimator(solver, noise_floor=0, lambda_b=0, lambda_c=0).fit(scene.Y, scene.gamma_m)
    assert_array_equal(model.grid_indices_, scene.indices)
    assert_close(model.predict(), scene.signal, 1e-3)
