"""Lower the objective by alternating least squares, each cell weighed by its inverse variance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktensorcart._pacing import Steps, cost
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.model import Components, ratio
from sktensorcart.solvers.separation.nonnegative import marginal_precision, solve_rows
from sktensorcart.solvers.separation.normal_equations import Fibres, of_activity, with_ones


@dataclass(frozen=True)
class Iterate:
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
        scores = spectra * np.sqrt(np.maximum(gram.diagonal(0, 1, 2), 0.0))
        return np.minimum(self.sparsity, 0.5 * scores.max(axis=0))

    def step(
        self, model: Components, cutoff: Array | None = None, *, keep_gains: bool = False
    ) -> Iterate:
        """Update the gains with the floor, then the spectra, then the activity."""
        rank, fibres = model.rank, Fibres.of(self.power, self.weights, model)
        spectra = with_ones(model.spectra)
        gains = np.concatenate([model.gains, model.level[:, None]], axis=1)

        gram, rhs = fibres.of_gains(spectra)
        gain_gram = gram[:, :rank, :rank] if self.ceiling is None else gram
        if not keep_gains:
            gains = self._solve_gains(gram, rhs, gains)

        gram, rhs = fibres.of_spectra(gains)
        del fibres  # the largest array of a fit
        spectral_gram = gram[:, :rank, :rank]
        if cutoff is None:
            cutoff = self.cutoff(model.spectra, spectral_gram)
        held = np.concatenate([model.locked, [True]])
        spectra = solve_rows(gram, rhs, spectra, np.concatenate([cutoff, [0.0]]), held)

        factors = gains[:, :rank].copy(), spectra[:, :rank].copy()
        model = Components(*factors, model.activity, gains[:, rank], model.baseline, model.known)
        temporal_gram, rhs = of_activity(self.power, self.weights, model)
        activity = solve_rows(temporal_gram, rhs, model.activity)
        return Iterate(replace(model, activity=activity), (gain_gram, spectral_gram, temporal_gram))

    def _solve_gains(self, gram: Array, rhs: Array, start: Array) -> Array:
        """Return the best gains and, last, the floor's level, ``(N, R + 1)``."""
        level = np.arange(start.shape[1]) == start.shape[1] - 1
        if self.ceiling is None:
            return solve_rows(gram, rhs, start, held=level)
        gains = solve_rows(gram, rhs, start)
        if (over := (gains[:, -1] > self.ceiling).nonzero()[0]).size:
            capped = start[over]
            capped[:, -1] = self.ceiling[over]
            gains[over] = solve_rows(gram[over], rhs[over], capped, held=level)
        return gains

    def descend(
        self, start: Iterate, max_iter: int, tol: float, on_iteration: Callable[[], object]
    ) -> Steps[tuple[Iterate, list[float], bool]]:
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


def gain_errors(gram: Array, gains: Array, level: Array, fading: float, drift: float) -> Array:
    """Return the standard errors of `gains`, ``(N, R)``; infinite where nothing was read.

    What another link or the floor does in cells that a source shares with it passes for its gain.
    """
    rank, size = gains.shape[1], gram.shape[1]
    overlap = ratio(gram, np.einsum("nii->ni", gram)[:, :, None]) * (1 - np.eye(size))
    wander = np.column_stack([fading * gains**2, drift * level**2])
    leak = (np.square(overlap) @ wander[:, :size, None])[:, :rank, 0]
    with np.errstate(divide="ignore"):
        return np.sqrt(1 / marginal_precision(gram)[:, :rank] + leak)


def _extrapolate(previous: Components, current: Components, momentum: float) -> Components:
    """Carry on in the direction of the last step, which shortens the crawl along valleys."""
    moved = {
        name: np.maximum(now + momentum * (now - getattr(previous, name)), 0.0)
        for name in ("gains", "spectra", "activity", "level")
        for now in [getattr(current, name)]
    }
    return replace(current, **moved)
