"""Build the model of a summary one source at a time, which also counts the sources."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.descent import Sweep, WeightedProblem
from sktensorcart.solvers.separation.fading import Echo, find_echo
from sktensorcart.solvers.separation.floor import estimate_ripple, floor_like
from sktensorcart.solvers.separation.lookalikes import (
    has_twin,
    merge_same_place,
    one_per_channel,
    unmix,
)
from sktensorcart.solvers.separation.means import Summary
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.starts import (
    Proposal,
    propose_burst,
    propose_source,
    propose_split,
)
from sktensorcart.solvers.separation.variance import (
    Noise,
    cell_weights,
    estimate_noise,
    evened_out,
    without_false_precision,
)

MAX_AUTO_RANK = 32
_SPARSITY = 2.5  # standard errors, at lambda_b = 1


# Further variance of the cells of sources that fade, by the factor in which they do.
Doubt = dict[str, Array]


class State(NamedTuple):
    """A fit, with the noise and the weighted problem under which it was made."""

    fit: Sweep
    noise: Noise
    problem: WeightedProblem
    sources: Mask  # (R,): False for a component that is part of the floor

    @property
    def model(self) -> Components:
        """The fitted components."""
        return self.fit.model

    @property
    def proven(self) -> Mask:
        """Which components explain more than noise could."""
        problem = self.problem
        bar = np.where(self.model.locked, problem.locked_threshold, problem.threshold)
        return self.fit.evidence >= bar


@dataclass(frozen=True)
class Growth:
    """The search for sources in one summary."""

    summary: Summary
    noise: str
    fits_floor: bool
    lambda_b: float
    draft: bool = False  # the fit only serves to group the slots, so haste costs nothing
    uneven: bool = False  # sensors read different slots of a group, and no model levels them

    def reweigh(
        self, model: Components, *, complete: bool = False, regrouped: bool = False
    ) -> State:
        """Estimate the noise under `model`, weigh each cell by it, and refit once.

        Until the model is `complete`, cells that may hold other sources are discounted.
        In a `regrouped` summary the activity is the roughest factor, so it is refitted first.
        """
        expected = model.expected()
        noise = estimate_noise(self.summary, model, expected, self.noise, complete)
        weights = cell_weights(self.summary, noise, expected, model.floor, complete)
        if self.uneven:
            weights = evened_out(self.summary, weights)
        if not self.draft:
            weights = without_false_precision(self.summary, weights)
        means, prior = self.summary.means, None
        if self.fits_floor:
            model, prior = estimate_ripple(
                model, np.subtract(means, expected, out=expected), weights
            )
        del expected  # as large as the summary
        sparsity = _SPARSITY * np.sqrt(self.lambda_b * noise.dispersion)
        problem = WeightedProblem(means, weights, self.fits_floor, prior, sparsity)
        if regrouped:
            model = replace(model, activity=problem.solve_activity(model)[0])
        return self._state(problem.sweep(model.normalised()), noise, problem)

    def grow(self, state: State, rank: int | None, *, fill: bool = True) -> State:
        """Drop the sources that the data do not support, add those they do, then meet `rank`.

        Without `fill`, the result may have fewer sources than `rank`.
        """
        # One to spare, so that a poor early choice can be replaced.
        limit = MAX_AUTO_RANK if rank is None else rank + (not self.draft)
        state = self._pruned(self.settled(state))
        doubt: Doubt = {}
        n_polishings = 0
        setbacks: Counter[Echo | None] = Counter()
        while state.sources.sum() < limit and state.model.rank < limit + MAX_AUTO_RANK:
            bar = 0.5 * state.problem.threshold
            proposals = [each for each in self._proposals(state, doubt) if each.evidence > bar]
            # A faint proposal may be no more than what the last sweeps left undone.
            faint = proposals and proposals[0].evidence < 0.1 * state.fit.evidence.min(
                initial=np.inf
            )
            if faint and state.model.rank and n_polishings < limit:
                n_polishings += 1
                state, gain = self._converged(state)
                if gain > proposals[0].evidence / 2:
                    continue
            larger = self._larger(state, proposals)
            if larger is None:
                break
            echo = find_echo(larger.fit, larger.problem, self.summary.sizes, self.uneven)
            if echo is None:
                before, state = state, self._pruned(larger)
                setbacks[echo] += state.model.rank <= before.model.rank
            else:
                # Misfit as large as a fading source itself is no sign of another one.
                fading = larger.model.select([echo.host, -1]).signal()
                fading = fading.max(axis=2, keepdims=True) if setbacks[echo] else fading
                doubt[echo.factor] = doubt.get(echo.factor, 0.0) + 16 * np.square(fading)
                setbacks[echo] += 1
            if setbacks[echo] > 2:
                break
        if self.draft:
            return self._converged(self.reweigh(state.model))[0]
        state = self._pruned(self._confirmed(self._without_redundant(state)))
        if rank is None:
            return state
        return self.resized(state, rank if fill else min(rank, int(state.sources.sum())), doubt)

    def _state(self, fit: Sweep, noise: Noise, problem: WeightedProblem) -> State:
        sources = np.ones(fit.model.rank, dtype=bool)
        if self.fits_floor:
            sources = ~floor_like(fit, self.summary.sizes)
        return State(fit, noise, problem, sources)

    def settled(self, state: State, model: Components | None = None) -> State:
        """Refit a changed `model`, reweigh, and unmix if that explains the data as well."""
        if model is not None and not self.draft:
            model = state.problem.sweep(model).model
        state = self.reweigh(state.model if model is None else state.problem.sweep(model).model)
        if self.draft:
            return state
        proposal = unmix(
            state.fit, self.summary.sizes, state.problem.threshold, state.noise.dispersion > 1
        )
        if proposal is None:
            return state
        return self._if_as_good(state, proposal, state.noise.dispersion) or state

    def _if_as_good(self, state: State, model: Components, leniency: float = 1.0) -> State | None:
        problem = state.problem
        fit = problem.approach(model, problem.misfit(state.model) + leniency * problem.threshold)
        return None if fit is None else self._state(fit, state.noise, problem)

    def _proposals(self, state: State, doubt: Doubt) -> list[Proposal]:
        problem = state.problem
        residual = self.summary.means - state.model.expected()

        def weights(*factors: str) -> Array:
            extra = [doubt[factor] for factor in factors if factor in doubt]
            return (
                problem.weights / (1 + problem.weights * sum(extra)) if extra else problem.weights
            )

        proposals = [
            propose_source(state.model, residual, weights(*doubt), problem.ripple_gain),
            *(
                propose_split(state.model, residual, weights(name), name)
                for name in ("spectra", "activity")
            ),
        ]
        return sorted(proposals, key=lambda proposal: -proposal.evidence)

    def _converged(self, state: State) -> tuple[State, float]:
        """Sweep until little is gained; also return the chi-square gained."""
        problem = state.problem
        fit, history, _ = problem.descend(state.fit, 8, problem.threshold / problem.means.size)
        return self._state(fit, state.noise, problem), history[0] - history[-1]

    def _larger(self, state: State, proposals: list[Proposal]) -> State | None:
        """Return the model with one more component, if the data support one."""
        for proposal in proposals:
            larger = self.settled(state, proposal.model)
            beyond_doubt = larger.fit.evidence[-1] > 10 * state.problem.threshold
            if beyond_doubt or self._if_as_good(larger, state.model) is None:
                return larger
        return None

    def _without(self, state: State, among: Mask) -> Components:
        """Return the model without the least supported of these components."""
        weakest = np.where(among, state.fit.evidence, np.inf).argmin()
        return state.model.select(np.arange(len(among)) != weakest)

    def _pruned(self, state: State) -> State:
        while (weak := ~state.proven).any():
            state = self.settled(state, self._without(state, weak))
        return state

    def _confirmed(self, state: State) -> State:
        """Retest marginal sources on all residuals: the short ones understate skewed noise."""
        while (marginal := state.fit.evidence < 5 * state.problem.threshold).any():
            retest = self.reweigh(state.model, complete=True)
            weak = marginal & ~retest.proven
            if not weak.any():
                break
            state = self.settled(state, self._without(state, weak))
        return state

    def _without_redundant(self, state: State) -> State:
        """Drop components that are pieces of others, which only a refit without them reveals."""
        while True:
            doubtful = ~state.model.locked & (state.fit.evidence < 30 * state.problem.threshold)
            twins = doubtful & has_twin(state.model, self.summary.sizes, "spectra", "activity")
            smaller = self._if_as_good(state, self._without(state, twins)) if twins.any() else None
            if smaller is None and (merged := merge_same_place(state.model)) is not None:
                smaller = self._if_as_good(state, merged)
            if smaller is None:
                return state
            state = self.settled(smaller)

    def resized(self, state: State, rank: int, doubt: Doubt) -> State:
        """Drop the least supported sources, or add the best proposals, to reach `rank`."""
        sources = state.sources
        while sources.sum() > rank:
            weakest = np.where(sources, state.fit.evidence, np.inf).argmin()
            keep = np.arange(len(sources)) != weakest
            state, sources = self.settled(state, state.model.select(keep)), sources[keep]
        while sources.sum() < rank:
            state = self._with_best_guess(state, doubt)
            sources = np.append(sources, True)
        fades = sources.all() and state.noise.dispersion > 1
        if fades and (separate := one_per_channel(state.model)) is not None:
            # Slow fading rewards mixtures, so the plain explanation wins unless it is far worse.
            state = self._if_as_good(state, separate, 2 * state.noise.dispersion) or state
        return state._replace(sources=sources)

    def _with_best_guess(self, state: State, doubt: Doubt) -> State:
        """Add a source that the data do not prove, because the rank demands one."""
        problem = state.problem
        best = self._proposals(state, doubt)[0]
        if best.evidence < 0.75 * problem.threshold:
            residual = self.summary.means - state.model.expected()
            weights = problem.weights / (1 + problem.weights * sum(doubt.values()))
            best = propose_burst(state.model, residual, weights)
        if best.evidence < 0.5:  # not even noise is left to fit
            best = best._replace(model=state.model.add(*map(np.zeros, problem.means.shape)))
        return self._state(problem.sweep(best.model), state.noise, problem)
