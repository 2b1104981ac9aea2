"""Algorithm 1 of Joneidi and Rahnavard (arXiv 1905.04284)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktensorcart.solvers.paper.start import EXACT_FIT, canonical_sensor_order, nonnegative_start
from sktensorcart.solvers.paper.steps import (
    MaskedTensor,
    NormalEquations,
    closed_form_perturbation,
    column_norms,
    nonnegative_lasso,
    one_atom_omp,
    regularised_least_squares,
    smoothed_least_squares,
    unit_columns,
)

# At lambda = 1, the priors expect a squared relative perturbation and a roughness of a tenth.
_PRIOR_PRECISION = 10.0
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.125)
_NEGLIGIBLE_POWER = 1e-9  # relative to the strongest source


class PaperSolution(NamedTuple):
    """The result of `solve_paper`, strongest source first.

    Attributes
    ----------
    grid_indices : ndarray of shape (R,)
        The row of each non-zero of A.
    powers : ndarray of shape (R,)
        The non-zeros of A, in the unit of ``Y / gamma_m``; 0 for a component that died.
    spectra, activity : ndarray of shape (F, R) and (T, R)
        B and C: non-negative columns that peak at 1. Those of a dead component are all ones.
    perturbation : ndarray of shape (N, R)
        The columns of Γ_p at ``grid_indices``, in the unit of ``gamma_m``.
    objective_history : ndarray of shape (n_iter,)
        The objective after each iteration. It is a logarithm, free of units, and never rises.
    converged : bool
        Whether the last iteration lowered the objective by at most ``tol``.
    """

    grid_indices: np.ndarray
    powers: np.ndarray
    spectra: np.ndarray
    activity: np.ndarray
    perturbation: np.ndarray
    objective_history: np.ndarray
    converged: bool


def solve_paper(
    Y: np.ndarray,
    gamma_m: np.ndarray,
    rank: int,
    *,
    lambda_p: float,
    lambda_b: float,
    lambda_c: float,
    max_iter: int,
    tol: float,
    random_state: np.random.RandomState,
    on_iteration: Callable[[], object] | None = None,
) -> PaperSolution:
    """Fit sources on a grid by TensorLy's CP, then OMP, LASSO, smoothing and Γ_p in turn.

    With ``mse`` the mean squared residual over the ``n`` observed readings, relative to their
    own mean square, the objective is::

        log(mse + 1e-22) + (10 N lambda_p sum_p ||gamma_p[:, p]||^2 / ||gamma_m[:, p]||^2
                            +  F lambda_b sum_r ||b_r||_1 / ||b_r||_2
                            + 10 T lambda_c sum_r ||diff(c_r)||^2 / ||c_r||^2) / n

    over non-negative A, B and C, with one non-zero in each column of A. The logarithm makes each
    step the paper's, with its weight multiplied by the current ``mse``, so the penalties fade
    with the noise. Sensors, bins and slots without any reading do not count.

    OMP ignores the coupling between sources and can raise the objective. Its proposal is kept
    only if it does not; otherwise each source's move is tried alone under the same test. The
    steps for B and C are shortened until they pass that test too, since the division by the
    norm is only linearised: they are halved up to three times, and then skipped.

    One step for Γ_p follows the first OMP, or a strong source's mismatch would leak into the weak
    ones and spoil the start. A bin with no reading gets zero. A slot with none is interpolated,
    and its neighbours count as adjacent.

    Parameters
    ----------
    Y : ndarray of shape (N, F, T)
        Linear power above the noise floor; NaN is a missing reading.
    gamma_m : ndarray of shape (N, P)
        Non-negative model gains.
    rank : int
        The number of sources, R.
    lambda_p, lambda_b, lambda_c : float
        Non-negative weights, free of units.
    max_iter : int
        The most iterations to run.
    tol : float
        Stop once an iteration lowers the objective by no more than this.
    random_state : RandomState
        Seeds the start.
    on_iteration : callable, optional
        Called after each iteration.

    Returns
    -------
    PaperSolution
    """
    frame = _Scaling.around(Y, gamma_m)
    if rank == 0 or frame.power_unit == 0 or not frame.gain_units.any():
        return _no_sources(Y.shape, rank)
    problem = frame.problem(Y, gamma_m, lambda_p, lambda_b, lambda_c)
    fit = _start(problem, rank, random_state)
    history: list[float] = []
    converged = False
    while len(history) < max_iter and not converged:
        previous = fit.objective
        for step in (_update_spatial, _update_spectra, _update_activity, _update_perturbation):
            fit = step(problem, fit)
        history.append(fit.objective)
        converged = bool(previous - fit.objective <= tol)
        if on_iteration is not None:
            on_iteration()
    return frame.solution(fit.model, np.array(history), converged)


@dataclass(frozen=True)
class _Model:
    """The unknowns, in the scale where columns of Γ_M, B and C have unit norm."""

    grid_indices: np.ndarray
    powers: np.ndarray
    spectra: np.ndarray
    activity: np.ndarray
    gamma_p: np.ndarray

    def normalised(self) -> "_Model":
        spectra, spectral_norms = unit_columns(self.spectra)
        activity, temporal_norms = unit_columns(self.activity)
        powers = self.powers * spectral_norms * temporal_norms
        powers[powers < _NEGLIGIBLE_POWER * powers.max()] = 0.0
        return replace(self, powers=powers, spectra=spectra, activity=activity)


class _Attempt(NamedTuple):
    model: _Model
    noise: float
    objective: float


@dataclass(frozen=True)
class _Problem:
    """The data in the solver's scale, and the weight of each penalty at unit noise."""

    readings: MaskedTensor
    gamma_m: np.ndarray
    n_readings: int
    weight_p: float
    weight_b: float
    weight_c: float

    def factors(self, model: _Model) -> list[np.ndarray]:
        columns = self.gamma_m[:, model.grid_indices] + model.gamma_p[:, model.grid_indices]
        return [columns * model.powers, model.spectra, model.activity]

    def equations(self, model: _Model, mode: int) -> NormalEquations:
        return self.readings.normal_equations(self.factors(model), mode)

    def evaluate(self, model: _Model) -> _Attempt:
        model = model.normalised()
        alive = model.powers > 0
        noise = self.readings.mean_square_error(self.factors(model)) + EXACT_FIT
        penalty = (
            self.weight_p * np.sum(model.gamma_p**2)
            + self.weight_b * np.sum(model.spectra[:, alive])
            + self.weight_c * np.sum(_roughness(model.activity[:, alive]))
        )
        return _Attempt(model, noise, float(np.log(noise) + penalty / self.n_readings))

    def keep_better(self, fit: _Attempt, proposal: _Model) -> _Attempt:
        trial = self.evaluate(proposal)
        return trial if trial.objective <= fit.objective else fit


def _roughness(activity: np.ndarray) -> np.ndarray:
    return np.sum(np.diff(activity, axis=0) ** 2, axis=0)


def _start(problem: _Problem, rank: int, random_state: np.random.RandomState) -> _Attempt:
    """Place the CP components by OMP, and let Γ_p take up what Γ_M leaves of their gains."""
    gains, spectra, activity = factors = nonnegative_start(problem.readings, rank, random_state)
    indices, powers = one_atom_omp(gains, problem.gamma_m)
    model = _Model(indices, powers, spectra, activity, np.zeros_like(problem.gamma_m))
    # The model's residual at Γ_p = 0 is mostly mismatch; that of the CP is the noise.
    noise = problem.readings.mean_square_error(factors) + EXACT_FIT
    fit = problem.evaluate(model)
    return problem.keep_better(fit, _perturbed(problem, fit.model, noise))


def _update_spatial(problem: _Problem, fit: _Attempt) -> _Attempt:
    model = fit.model
    targets = regularised_least_squares(problem.equations(model, 0), 0.0, problem.factors(model)[0])
    indices, powers = one_atom_omp(targets, problem.gamma_m + model.gamma_p)
    everyone = np.ones(len(indices), dtype=bool)
    together = problem.keep_better(fit, _moved(model, everyone, indices, powers))
    if together is not fit:
        return together
    for source in np.flatnonzero(indices != model.grid_indices):
        alone = np.arange(len(indices)) == source
        fit = problem.keep_better(fit, _moved(fit.model, alone, indices, powers))
    return fit


def _moved(model: _Model, movers: np.ndarray, indices: np.ndarray, powers: np.ndarray) -> _Model:
    """Give ``movers`` their new points and powers, and clear Γ_p at the points left empty."""
    indices = np.where(movers, indices, model.grid_indices)
    powers = np.where(movers, powers, model.powers)
    occupied = np.isin(np.arange(model.gamma_p.shape[1]), indices[powers > 0])
    return replace(model, grid_indices=indices, powers=powers, gamma_p=model.gamma_p * occupied)


def _update_spectra(problem: _Problem, fit: _Attempt) -> _Attempt:
    spectra = fit.model.spectra
    weight = problem.weight_b * fit.noise
    grams, moments = problem.equations(fit.model, 1)
    # The slope of the penalty's denominator: shrinking a whole column earns nothing. It may
    # cancel a bin's shrinkage but not reverse it, or a barely observed bin grows into a spike.
    moments = moments + weight / 2 * np.minimum(spectra.sum(axis=0) * spectra, 1.0)
    proposal = nonnegative_lasso(NormalEquations(grams, moments), weight, spectra)
    return _step_towards(problem, fit, "spectra", proposal)


def _update_activity(problem: _Problem, fit: _Attempt) -> _Attempt:
    activity = fit.model.activity
    weight = problem.weight_c * fit.noise
    grams, moments = problem.equations(fit.model, 2)
    moments = moments + weight * _roughness(activity) * activity  # as for the spectra
    proposal = smoothed_least_squares(NormalEquations(grams, moments), weight, activity)
    return _step_towards(problem, fit, "activity", proposal)


def _step_towards(problem: _Problem, fit: _Attempt, factor: str, proposal: np.ndarray) -> _Attempt:
    """Take the longest step in one factor that does not raise the objective."""
    current = getattr(fit.model, factor)
    # The data say nothing about a dead component.
    proposal = np.where(fit.model.powers > 0, proposal, current)
    for length in _STEP_LENGTHS:
        blend = (1 - length) * current + length * proposal
        trial = problem.keep_better(fit, replace(fit.model, **{factor: blend}))
        if trial is not fit:
            return trial
    return fit


def _update_perturbation(problem: _Problem, fit: _Attempt) -> _Attempt:
    return problem.keep_better(fit, _perturbed(problem, fit.model, fit.noise))


def _perturbed(problem: _Problem, model: _Model, noise: float) -> _Model:
    gamma_p = closed_form_perturbation(
        problem.equations(model, 0),
        problem.gamma_m,
        model.grid_indices,
        model.powers,
        problem.weight_p * noise,
    )
    return _rebalanced(replace(model, gamma_p=gamma_p), problem.gamma_m)


def _rebalanced(model: _Model, gamma_m: np.ndarray) -> _Model:
    """Trade size between A and Γ, at an unchanged fit, so that Γ_p is smallest.

    Alternation alone creeps along this valley, and stops short of the true powers.
    """
    gamma = gamma_m + model.gamma_p
    overlap = np.sum(gamma * gamma_m, axis=0)
    adjustable = model.gamma_p.any(axis=0) & (overlap > 0)
    shrink = np.divide(overlap, np.sum(gamma**2, 0), out=np.ones_like(overlap), where=adjustable)
    powers = model.powers / shrink[model.grid_indices]
    return replace(model, powers=powers, gamma_p=gamma * shrink - gamma_m)


@dataclass(frozen=True)
class _Scaling:
    """The way from the caller's axes and units to the solver's, and back."""

    shape: tuple[int, ...]
    sensors: np.ndarray  # those with a reading, in canonical order
    bins: np.ndarray
    slots: np.ndarray
    power_unit: float
    gain_units: np.ndarray  # (P,)

    @classmethod
    def around(cls, Y: np.ndarray, gamma_m: np.ndarray) -> "_Scaling":
        observed = ~np.isnan(Y)
        order = canonical_sensor_order(Y, gamma_m)
        sensors = order[observed.any(axis=(1, 2))[order]]
        bins, slots = (np.flatnonzero(observed.any(axis=axes)) for axes in ((0, 2), (0, 1)))
        readings = Y[sensors][observed[sensors]]
        power_unit = float(column_norms(readings) / np.sqrt(max(readings.size, 1)))
        return cls(Y.shape, sensors, bins, slots, power_unit, column_norms(gamma_m[sensors]))

    def problem(
        self, Y: np.ndarray, gamma_m: np.ndarray, lambda_p: float, lambda_b: float, lambda_c: float
    ) -> _Problem:
        Y = np.divide(Y[np.ix_(self.sensors, self.bins, self.slots)], self.power_unit, dtype=float)
        return _Problem(
            MaskedTensor.from_tensor(Y),
            gamma_m[self.sensors] / np.where(self.gain_units > 0, self.gain_units, 1.0),
            n_readings=int(np.count_nonzero(~np.isnan(Y))),
            weight_p=lambda_p * _PRIOR_PRECISION * len(self.sensors),
            weight_b=lambda_b * len(self.bins),
            weight_c=lambda_c * _PRIOR_PRECISION * len(self.slots),
        )

    def solution(self, model: _Model, history: np.ndarray, converged: bool) -> PaperSolution:
        n_sensors, n_bins, n_slots = self.shape
        indices, alive = model.grid_indices, model.powers > 0
        gain_units = self.gain_units[indices]
        spectra = np.zeros((n_bins, len(indices)))
        spectra[self.bins] = model.spectra
        activity = np.column_stack(
            [np.interp(np.arange(n_slots), self.slots, column) for column in model.activity.T]
        )
        spectra[:, ~alive] = activity[:, ~alive] = 1.0
        spectral_peaks, temporal_peaks = spectra.max(axis=0), activity.max(axis=0)
        powers = model.powers * spectral_peaks * temporal_peaks * self.power_unit / gain_units
        perturbation = np.zeros((n_sensors, len(indices)))
        perturbation[self.sensors] = model.gamma_p[:, indices] * gain_units
        perturbation[:, ~np.isin(indices, indices[alive])] = 0.0
        order = np.argsort(-powers, kind="stable")
        return PaperSolution(
            indices[order],
            powers[order],
            (spectra / spectral_peaks)[:, order],
            (activity / temporal_peaks)[:, order],
            perturbation[:, order],
            history,
            converged,
        )


def _no_sources(shape: tuple[int, ...], rank: int) -> PaperSolution:
    n_sensors, n_bins, n_slots = shape
    return PaperSolution(
        grid_indices=np.zeros(rank, dtype=np.intp),
        powers=np.zeros(rank),
        spectra=np.ones((n_bins, rank)),
        activity=np.ones((n_slots, rank)),
        perturbation=np.zeros((n_sensors, rank)),
        objective_history=np.zeros(1),  # log 1: nothing is explained and nothing penalised
        converged=True,
    )
