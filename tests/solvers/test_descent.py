"""The descent of the separation, against an objective that is computed here."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart._pacing import complete
from sktensorcart.solvers.separation.descent import WeightedProblem
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.result import no_progress

floors = pytest.mark.parametrize("floor", ["held", "free", "under a ceiling"])
cases = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 2**32 - 1),
        "shape": st.tuples(*[st.integers(1, 7)] * 3),
        "rank": st.integers(1, 4),
        "missing": st.sampled_from([0.0, 0.2, 0.7]),
        "locked": st.sampled_from([0.0, 0.5, 1.0]),
        "sparsity": st.sampled_from([0.0, 1.0, 2.5]),
    }
)


def mean_power(model):
    signal = np.einsum("nr,fr,kr->nfk", model.gains, model.spectra, model.activity)
    return signal + np.einsum("n,nf->nf", model.level, model.baseline)[:, :, None]


def objective(problem, model, cutoff):
    residual = problem.power - mean_power(model)
    misfit = np.einsum("nfk,nfk,nfk->", problem.weights, residual, residual)
    return misfit + np.einsum("r,fr->", cutoff**2, model.spectra > 0)


def pose(floor, seed, shape, rank, missing=0.0, locked=0.0, sparsity=0.0):
    """Return a problem, and a start that is within its bounds but far from its solution."""
    rng = np.random.default_rng(seed)
    baseline = rng.uniform(0.5, 2, shape[:2])

    def draw():
        factors = (rng.exponential(size=(n, rank)) * (rng.random((n, rank)) < 0.8) for n in shape)
        known = 100.0 * (rng.random(rank) < locked)
        return Components(*factors, rng.uniform(0.5, 2, shape[0]), baseline, known)

    truth, start = draw(), draw()
    weights = 10 ** rng.uniform(-1, 2, shape) * (rng.random(shape) >= missing)
    # A gap holds a value that would ruin the fit, were it given any weight.
    power = np.where(weights > 0, rng.normal(mean_power(truth), 0.3), 1e3)
    ceiling = {"held": None, "free": np.full(shape[0], np.inf)}.get(floor, 1.05 * start.level)
    return WeightedProblem(power, weights, ceiling, sparsity), start


@floors
@given(case=cases, keep_gains=st.sampled_from([False, False, True]))
def test_a_plain_step_never_raises_the_objective(floor, case, keep_gains):
    problem, start = pose(floor, **case)
    cutoff = case["sparsity"] * np.linspace(1, 2, start.rank)
    model, value = start, objective(problem, start, cutoff)
    # Faults that a first long stride hides show near the minimum.
    for _ in range(15):
        model, before = problem.step(model, cutoff, keep_gains=keep_gains).model, value
        value = objective(problem, model, cutoff)
        assert value <= before + 1e-9 * max(before, 1.0)
        assert all((x >= 0).all() for x in (model.gains, model.spectra, model.activity))
        assert_array_equal(model.spectra[:, start.locked], start.spectra[:, start.locked])
        if keep_gains:
            assert_array_equal(model.gains, start.gains)
        if floor == "held" or keep_gains:
            assert_array_equal(model.level, start.level)
        else:
            assert ((model.level >= 0) & (model.level <= problem.ceiling)).all()


@floors
@pytest.mark.parametrize("seed", range(3))
def test_the_descent_ends_where_no_one_entry_can_lower_the_objective(floor, seed):
    problem, start = pose(floor, seed, (6, 7, 8), rank=2, missing=0.2)
    step, _, converged = complete(problem.descend(problem.step(start), 2000, 1e-12, no_progress))
    assert converged
    model, cutoff = step.model, np.zeros(2)
    least = objective(problem, model, cutoff)
    for name in ("gains", "spectra", "activity", "level")[: 3 if floor == "held" else 4]:
        factor, most = getattr(model, name), problem.ceiling if name == "level" else np.inf
        for nudge in 1e-3 * factor.max() * np.eye(factor.size).reshape(-1, *factor.shape):
            for moved in np.clip([factor - nudge, factor + nudge], 0, most):
                trial = replace(model, **{name: moved})
                assert objective(problem, trial, cutoff) >= least * (1 - 1e-9)


@floors
@given(case=cases, max_iter=st.sampled_from([1, 2, 5, 30]))
def test_the_descent_reports_the_objective_of_the_model_that_it_returns(floor, case, max_iter):
    problem, model = pose(floor, **case)
    start = problem.step(model)
    cutoff = problem.cutoff(start.model.spectra, start.grams[1])
    step, history, converged = complete(problem.descend(start, max_iter, 1e-6, no_progress))
    expected = [objective(problem, each.model, cutoff) for each in (start, step)]
    assert_allclose([history[0], history[-1]], expected, rtol=1e-9, atol=1e-12)
    assert (np.diff(history) <= 1e-9 * max(history[0], 1.0)).all()
    assert len(history) <= max_iter if converged else len(history) == max_iter
