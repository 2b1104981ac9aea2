"""Build the model of a summary one source at a time, which also counts the sources."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.candidates import Candidate, best_candidate
from sktensorcart.solvers.components import Components
from sktensorcart.solvers.floor import estimate_ripple
from sktensorcart.solvers.lookalikes import find_echo, unmix
from sktensorcart.solvers.noise import Noise, estimate_noise
from sktensorcart.solvers.summary import Summary
from sktensorcart.solvers.weighted_cp import Sweep, WeightedProblem

MAX_AUTO_RANK = 32
_SPARSITY = 2.5  # standard errors, at lambda_b = 1


class Weighing(NamedTuple):
    """A model with the noise that it leaves and the weighted problem that follows."""

    model: Components
    noise: Noise
    problem: WeightedProblem


@dataclass(frozen=True)
class Growth:
    """The search for sources in one summary."""

    summary: Summary
    noise: str
    fits_floor: bool
    lambda_b: float

    @property
    def threshold(self) -> float:
        """A chi-square that the best rank-one fit to pure noise does not reach."""
        return float(np.sqrt(self.summary.means.shape).sum() ** 2 + 10)

    def weigh(self, model: Components, *, complete: bool = False) -> Weighing:
        """Estimate the noise under `model`, and weigh each cell by it.

        Until the model is `complete`, a cell louder than expected probably holds a source not yet
        found. It is weighed by its own power, so that it does not bend the sources found so far.
        """
        means, counts = self.summary
        expected = model.expected()
        noise = estimate_noise(self.summary, model, expected, self.noise)
        variance = noise.variance(
            expected if complete else np.maximum(expected, means), model.floor
        )
        weights = np.divide(counts, variance, out=variance)
        prior = None
        if self.fits_floor:
            model, prior = estimate_ripple(model, means - expected, weights)
        sparsity = _SPARSITY * np.sqrt(self.lambda_b)
        return Weighing(
            model, noise, WeightedProblem(means, weights, self.fits_floor, prior, sparsity)
        )

    def settle(self, problem: WeightedProblem, model: Components) -> tuple[Weighing, Sweep]:
        """Refit a changed model, reweigh, and refit again."""
        for _ in range(2):
            model = problem.sweep(model).model
        state = self.weigh(model.normalised())
        fit = self.purified(state.problem, state.problem.sweep(state.model))
        return state._replace(model=fit.model), fit

    def purified(self, problem: WeightedProblem, fit: Sweep) -> Sweep:
        """Return the unmixed model if it explains the data as well, else `fit`."""
        proposal = unmix(fit)
        if proposal is None:
            return fit
        purer = problem.sweep(problem.sweep(proposal).model)
        free = np.zeros(proposal.rank)
        loss = problem.objective(purer.model, free) - problem.objective(fit.model, free)
        return purer if loss < self.threshold else fit

    def grow(self, model: Components, rank: int | None) -> Weighing:
        """Drop the sources that the data do not support and add those they do; then meet `rank`."""
        # One to spare, so that a poor early choice can be replaced.
        limit = MAX_AUTO_RANK if rank is None else rank + 1
        state = self.weigh(model)
        state = self._pruned(*self.settle(state.problem, state.model))
        fading = state.model.select([])
        for _ in range(2 * limit):
            if state.model.rank >= limit:
                break
            candidate = self._candidate(state, fading)
            if candidate.evidence < 0.25 * self.threshold:
                break
            larger, fit = self.settle(state.problem, state.model.add(*candidate[:3]))
            evidence = fit.evidence()
            if evidence[-1] < self.threshold:
                break
            residual = self.summary.means - fit.model.expected()
            host = find_echo(fit.model, residual, larger.problem.weights, evidence)
            if host is None:
                state = self._pruned(larger, fit, evidence)
                continue
            old = state.model
            fading = fading.add(old.gains[:, host], old.spectra[:, host], old.activity[:, host])
        return state if rank is None else self._resized(state, rank, fading)

    def _resized(self, state: Weighing, rank: int, fading: Components) -> Weighing:
        """Drop the least supported sources, or add the best candidates, to reach `rank`."""
        while state.model.rank > rank:
            evidence = state.problem.sweep(state.model).evidence()
            keep = np.arange(state.model.rank) != evidence.argmin()
            state = self.settle(state.problem, state.model.select(keep))[0]
        while state.model.rank < rank:
            candidate = self._candidate(state, fading)
            state = self.settle(state.problem, state.model.add(*candidate[:3]))[0]
        return state

    def _pruned(self, state: Weighing, fit: Sweep, evidence: Array | None = None) -> Weighing:
        evidence = fit.evidence() if evidence is None else evidence
        while evidence.size and evidence.min() < self.threshold:
            keep = np.arange(len(evidence)) != evidence.argmin()
            state, fit = self.settle(state.problem, state.model.select(keep))
            evidence = fit.evidence()
        return state

    def _candidate(self, state: Weighing, fading: Components) -> Candidate:
        problem = state.problem
        if fading.rank:
            # Misfit as large as a fading source itself is no sign of another one.
            doubt = 16 * np.square(fading.signal())
            problem = replace(problem, weights=problem.weights / (1 + problem.weights * doubt))
        residual = self.summary.means - state.model.expected()
        return best_candidate(residual, problem.weights, problem.ripple_gain)
