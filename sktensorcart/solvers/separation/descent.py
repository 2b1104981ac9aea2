"""Lower the objective by alternating least squares, each cell weighed by its inverse variance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from sktensorcart._pacing import Steps, cost
from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.nonnegative import marginal_precision, solve_rows


@dataclass(frozen=True)
class Step:
    """A model after one round of updates, with the Gram matrices of each factor's rows."""

    model: Components
    grams: tuple[Array, Array, Array]

    @cached_property
    def precisions(self) -> list[Array]:
        """The inverse variance of each entry of the gains, spectra and activity."""
        return [marginal_precision(gram)[:, : self.model.rank] for gram in self.grams]

    @cached_property
    def strength(self) -> Array:
        """The chi-square, ``(R,)``, that each source explains and the others could not."""
        factors = (self.model.gains, self.model.spectra, self.model.activity)
        pairs = zip(factors, self.precisions, strict=True)
        losses = np.array([(factor**2 * precision).sum(axis=0) for factor, precision in pairs])
        losses[1, self.model.locked] = np.inf
        return losses.min(axis=0)


@dataclass(frozen=True)
class WeightedProblem:
    """Minimise, over non-negative factors and floor level, with the weights held fixed::

    sum(weights * (power - floor - signal)**2) + sum over sources of cutoff**2 * (occupied bins)
    """

    power: Array  # (N, F, K)
    weights: Array  # (N, F, K), inverse variances
    ceiling: Array | None  # (N,), of the floor's level; None holds the floor
    sparsity: float  # standard errors that a bin needs to count as occupied

    def objective(self, model: Components, cutoff: Array) -> float:
        """Evaluate the objective."""
        residual = model.signal()
        residual += model.floor[:, :, None]
        residual -= self.power
        misfit = np.vdot(np.square(residual, out=residual), self.weights)
        return float(misfit + np.square(cutoff) @ np.count_nonzero(model.spectra, axis=0))

    def cutoff(self, spectra: Array, gram: Array) -> Array:
        """Return the sparsity of each source, lowered so that it cannot erase a faint one."""
        scores = spectra * np.sqrt(np.maximum(np.einsum("fii->fi", gram), 0.0))
        return np.minimum(self.sparsity, 0.5 * scores.max(axis=0))

    def step(
        self, model: Components, cutoff: Array | None = None, *, keep_gains: bool = False
    ) -> Step:
        """Update the gains with the floor, then the spectra, then the activity."""
        rank = model.rank
        first, second, square = _pairs(rank + 1)
        fibre_gram, fibre_rhs = self._fibre_moments(model)
        # The floor rides along as one more component, steady and flat.
        spectra = np.vstack([model.spectra.T, np.ones(len(model.spectra))])
        gains = np.vstack([model.gains.T, model.level])

        products = spectra[first] * spectra[second]
        gram = (fibre_gram @ products[:, :, None])[:, :, 0].T[:, square]
        rhs = (fibre_rhs @ spectra[:, :, None])[:, :, 0].T
        gain_gram = gram[:, :rank, :rank] if self.ceiling is None else gram
        if not keep_gains:
            gains = self._solve_gains(gram, rhs, gains.T).T

        products = gains[first] * gains[second]
        gram = (products[:, None, :] @ fibre_gram)[:, 0].T[:, square]
        rhs = (gains[:, None, :] @ fibre_rhs)[:, 0].T
        del fibre_gram  # the largest array of a fit
        spectral_gram = gram[:, :rank, :rank]
        if cutoff is None:
            cutoff = self.cutoff(model.spectra, spectral_gram)
        loose = np.flatnonzero(~model.locked)
        if loose.size:
            held = spectra.T * np.append(model.locked, True)
            rhs = (rhs - np.einsum("fij,fj->fi", gram, held))[:, loose]
            gram = gram[:, loose[:, None], loose]
            spectra[loose] = solve_rows(gram, rhs, model.spectra[:, loose], cutoff[loose]).T

        model = replace(model, gains=gains[:rank].T, spectra=spectra[:rank].T, level=gains[rank])
        activity, temporal_gram = self._solve_activity(model)
        return Step(replace(model, activity=activity), (gain_gram, spectral_gram, temporal_gram))

    def _solve_gains(self, gram: Array, rhs: Array, start: Array) -> Array:
        """Return the best gains and, last, the floor's level, ``(N, R + 1)``."""
        if self.ceiling is None:
            gains, held = start, np.arange(len(start))
        else:
            gains = solve_rows(gram, rhs, start)
            held = np.flatnonzero(gains[:, -1] > self.ceiling)
            gains[held, -1] = self.ceiling[held]
        rest = rhs[held, :-1] - gram[held, :-1, -1] * gains[held, -1:]
        gains[held, :-1] = solve_rows(gram[held, :-1, :-1], rest, start[held, :-1])
        return gains

    @cached_property
    def _weighted(self) -> Array:
        return self.weights * self.power

    def _fibre_moments(self, model: Components) -> tuple[Array, Array]:
        """Sum over groups: the normal equations of each (sensor, bin) fibre, pairs packed."""
        first, second, square = _pairs(model.rank + 1)
        n_sensors, n_bins, n_groups = self.power.shape
        activity = np.vstack([model.activity.T, np.ones(n_groups)])
        rhs = activity @ self._weighted.reshape(-1, n_groups).T
        gram = (activity[first] * activity[second]) @ self.weights.reshape(-1, n_groups).T
        baseline = model.baseline.ravel()
        gram[square[-1]] *= baseline
        gram[-1] *= baseline
        rhs[-1] *= baseline
        return gram.reshape(-1, n_sensors, n_bins), rhs.reshape(-1, n_sensors, n_bins)

    def _solve_activity(self, model: Components) -> tuple[Array, Array]:
        first, second, square = _pairs(model.rank)
        gains, spectra = model.gains.T, model.spectra.T
        over_bins = (spectra[first] * spectra[second]) @ self.weights
        gram = np.einsum("npk,pn->kp", over_bins, gains[first] * gains[second])[:, square]
        rhs = spectra @ self._weighted - (spectra * model.floor[:, None]) @ self.weights
        return solve_rows(gram, np.einsum("nrk,rn->kr", rhs, gains), model.activity), gram

    def descend(
        self, start: Step, max_iter: int, tol: float, on_iteration: Callable[[], object]
    ) -> Steps[tuple[Step, list[float], bool]]:
        """Step until the objective settles; return the fit, its history and whether it did."""
        cutoff = self.cutoff(start.model.spectra, start.grams[1])
        step, history = start, [self.objective(start.model, cutoff)]
        on_iteration()
        previous, momentum = step.model, 0.0
        while len(history) < max_iter:
            yield cost(
                self.power[:, :, 0].size * max(self.power.shape[2], 2 * step.model.rank), 0.6
            )
            trial = self.step(_extrapolate(previous, step.model, momentum), cutoff)
            value = self.objective(trial.model, cutoff)
            if momentum and value > history[-1]:
                momentum = 0.0
                continue
            # The objective is a chi-square: a change far below 1 means nothing.
            settled = history[-1] - value <= tol * max(value, 1.0)
            previous, step = step.model, trial
            history.append(value)
            on_iteration()
            if settled:
                return step, history, True
            momentum = 0.4 + 0.58 * momentum
        return step, history, False


def _extrapolate(previous: Components, current: Components, momentum: float) -> Components:
    """Carry on in the direction of the last step, which shortens the crawl along valleys."""
    moved = {
        name: np.maximum(now + momentum * (now - getattr(previous, name)), 0.0)
        for name in ("gains", "spectra", "activity", "level")
        for now in [getattr(current, name)]
    }
    return replace(current, **moved)


@cache
def _pairs(size: int) -> tuple[Indices, Indices, Indices]:
    """Index the upper triangle of a symmetric matrix, and the way back to the square."""
    first, second = np.triu_indices(size)
    square = np.empty((size, size), dtype=np.intp)
    square[first, second] = square[second, first] = np.arange(len(first))
    return first, second, square
