"""Alternating least squares on a summary, with a weight for every cell."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.nonnegative import marginal_precision, solve_rows


def no_progress() -> None:
    """Report nothing. Unlike a lambda, this can be pickled."""


@dataclass(frozen=True)
class Sweep:
    """A model after one round of updates, with the Gram matrices of each factor's rows."""

    model: Components
    grams: tuple[Array, Array, Array]

    @cached_property
    def _precisions(self) -> list[Array]:
        return [marginal_precision(gram)[:, : self.model.rank] for gram in self.grams]

    @property
    def gain_errors(self) -> Array:
        """The standard error of each gain, ``(N, R)``; infinite if it is unobserved."""
        with np.errstate(divide="ignore"):
            return self._precisions[0] ** -0.5

    @cached_property
    def evidence(self) -> Array:
        """The chi-square, ``(R,)``, that each source explains and the others could not."""
        factors = (self.model.gains, self.model.spectra, self.model.activity)
        pairs = zip(factors, self._precisions, strict=True)
        losses = np.array([(factor**2 * precision).sum(axis=0) for factor, precision in pairs])
        losses[1, self.model.locked] = np.inf
        return losses.min(axis=0)


@dataclass(frozen=True)
class WeightedProblem:
    """Minimise, over non-negative factors and floor level, with the weights held fixed::

    sum(weights * (means - expected)**2) + sum(ripple**2 / ripple_prior)
        + sum over sources of cutoff**2 * (number of occupied bins)
    """

    means: Array  # (N, F, K)
    weights: Array  # (N, F, K), inverse variances
    fits_floor: bool
    ripple_prior: Array | None  # (N, F)
    sparsity: float  # standard errors that a bin needs to count as occupied

    @property
    def threshold(self) -> float:
        """A chi-square that the best rank-one fit to pure noise does not reach."""
        return float(np.sqrt(self.means.shape).sum() ** 2 + 10)

    @property
    def locked_threshold(self) -> float:
        """The same, for a source whose spectrum is known."""
        return float(np.sqrt(self.means.shape[::2]).sum() ** 2 + 10)

    @cached_property
    def ripple_gain(self) -> Array | None:
        """Posterior variance of each fibre's ripple, ``(N, F)``."""
        if self.ripple_prior is None:
            return None
        return self.ripple_prior / (1 + self.ripple_prior * self.weights.sum(axis=2))

    def misfit(self, model: Components) -> float:
        """Evaluate the objective without the term for sparsity."""
        residual = model.expected()
        residual -= self.means
        value = np.vdot(np.square(residual, out=residual), self.weights)
        if self.ripple_prior is not None:
            prior = np.where(self.ripple_prior > 0, self.ripple_prior, np.inf)
            value += (np.square(model.ripple) / prior).sum()
        return float(value)

    def objective(self, model: Components, cutoff: Array) -> float:
        """Evaluate the objective."""
        return self.misfit(model) + np.square(cutoff) @ np.count_nonzero(model.spectra, axis=0)

    def cutoff(self, spectra: Array, gram: Array) -> Array:
        """Return the sparsity of each source, lowered so that it cannot erase a faint one."""
        scores = spectra * np.sqrt(np.maximum(np.einsum("fii->fi", gram), 0.0))
        return np.minimum(self.sparsity, 0.5 * scores.max(axis=0))

    def sweep(
        self, model: Components, cutoff: Array | None = None, *, keep_gains: bool = False
    ) -> Sweep:
        """Update the gains with the floor, then the spectra, then the activity."""
        rank = model.rank
        first, second, square = _pairs(rank + 1)
        # The floor rides along as one more component, whose activity is constant.
        raw_gram, raw_rhs = self._fibre_moments(model)
        fibre_gram, fibre_rhs = raw_gram, raw_rhs
        if self.ripple_gain is not None:
            constant = raw_gram[square[rank]]
            fibre_gram = raw_gram - constant[first] * (self.ripple_gain * constant)[second]
            fibre_rhs = raw_rhs - constant * (self.ripple_gain * raw_rhs[rank])

        spectra = np.vstack([model.spectra.T, model.shape])
        gains = np.vstack([model.gains.T, model.level])
        free = rank + self.fits_floor
        products = spectra[first] * spectra[second]
        gain_gram = (fibre_gram @ products[:, :, None])[:, :, 0].T[:, square[:free, :free]]
        rhs = (fibre_rhs @ spectra[:, :, None])[:free, :, 0].T
        if not keep_gains:
            gains[:free] = solve_rows(gain_gram, rhs, gains[:free].T).T

        products = gains[first] * gains[second]
        gram = (products[:, None, :] @ fibre_gram)[:, 0].T[:, square]
        rhs = (gains[:, None, :] @ fibre_rhs)[:, 0].T
        spectral_gram = gram[:, :rank, :rank]
        if cutoff is None:
            cutoff = self.cutoff(model.spectra, spectral_gram)
        loose = np.flatnonzero(~model.locked)
        if loose.size:
            held = spectra.T * np.append(model.locked, True)
            rhs = (rhs - np.einsum("fij,fj->fi", gram, held))[:, loose]
            gram = gram[:, loose[:, None], loose]
            spectra[loose] = solve_rows(gram, rhs, model.spectra[:, loose], cutoff[loose]).T

        ripple = model.ripple
        if self.ripple_gain is not None:
            explained = np.einsum("rnf,rn,rf->nf", raw_gram[square[rank]], gains, spectra)
            ripple = self.ripple_gain * (raw_rhs[rank] - explained)
        model = replace(
            model, gains=gains[:rank].T, spectra=spectra[:rank].T, level=gains[rank], ripple=ripple
        )
        del raw_gram, fibre_gram  # the largest arrays of a fit
        activity, temporal_gram = self.solve_activity(model)
        return Sweep(replace(model, activity=activity), (gain_gram, spectral_gram, temporal_gram))

    def _fibre_moments(self, model: Components) -> tuple[Array, Array]:
        """Sum over groups: the normal equations of each (sensor, bin) fibre, pairs packed."""
        first, second, square = _pairs(model.rank + 1)
        n_sensors, n_bins, n_groups = self.means.shape
        activity = np.vstack([model.activity.T, np.ones(n_groups)])
        rhs = activity @ (self.weights * self.means).reshape(-1, n_groups).T
        gram = (activity[first] * activity[second]) @ self.weights.reshape(-1, n_groups).T
        if not self.fits_floor:
            rhs -= gram[square[-1]] * model.ripple.ravel()
        return gram.reshape(-1, n_sensors, n_bins), rhs.reshape(-1, n_sensors, n_bins)

    def solve_activity(self, model: Components) -> tuple[Array, Array]:
        """Return the best activity for the rest of `model`, and its rows' Gram matrices."""
        first, second, square = _pairs(model.rank)
        gains, spectra = model.gains.T, model.spectra.T
        over_bins = (spectra[first] * spectra[second]) @ self.weights
        gram = np.einsum("npk,pn->kp", over_bins, gains[first] * gains[second])[:, square]
        pull = self.means - model.floor[:, :, None]
        pull *= self.weights
        over_bins = spectra @ pull
        return solve_rows(gram, np.einsum("nrk,rn->kr", over_bins, gains), model.activity), gram

    def approach(self, model: Components, goal: float) -> Sweep | None:
        """Sweep until the misfit is below `goal`; give up as soon as that looks out of reach."""
        gap = np.inf
        for _ in range(20):
            fit = self.sweep(model)
            model, before, gap = fit.model, gap, self.misfit(fit.model) - goal
            if gap < 0:
                return fit
            if gap > 0.85 * before:
                break
        return None

    def descend(
        self,
        best: Sweep,
        max_iter: int,
        tol: float,
        on_iteration: Callable[[], object] = no_progress,
    ) -> tuple[Sweep, list[float], bool]:
        """Sweep until the objective settles; return the fit, its history and whether it did."""
        cutoff = self.cutoff(best.model.spectra, best.grams[1])
        history = [self.objective(best.model, cutoff)]
        on_iteration()
        previous, momentum = best.model, 0.0
        while len(history) < max_iter:
            trial = self.sweep(_extrapolate(previous, best.model, momentum), cutoff)
            value = self.objective(trial.model, cutoff)
            gain = history[-1] - value
            # The objective is a chi-square: a change far below 1 means nothing.
            settled = gain <= tol * max(value, 1.0)
            previous = best.model
            if gain > 0:
                best = trial
            history.append(min(value, history[-1]))
            on_iteration()
            if settled and (gain >= 0 or momentum == 0):
                return best, history, True
            momentum = 0.0 if settled else 0.4 + 0.58 * momentum
        return best, history, False


def _extrapolate(previous: Components, current: Components, momentum: float) -> Components:
    """Carry on in the direction of the last sweep, which shortens the crawl along valleys."""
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
