"""Add and remove sources for as long as each saves more than noise and fading could."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktensorcart._pacing import Steps, cost
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.allowance import penalty, unexplained
from sktensorcart.solvers.separation.carriers import in_carriers, without_leaks
from sktensorcart.solvers.separation.descent import Iterate, WeightedProblem
from sktensorcart.solvers.separation.evidence import PLAIN, evidence
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.rearranging import (
    one_per_channel,
    purified,
    stands_apart,
    traded,
    without_source,
)
from sktensorcart.solvers.separation.residuals import estimate_noise
from sktensorcart.solvers.separation.starts import (
    Proposal,
    propose_burst,
    propose_source,
    propose_splits,
)
from sktensorcart.solvers.separation.variance import Noise

MAX_SOURCES = 32  # in one piece of the band
SPARSITY = 2.5  # standard errors, at lambda_b = 1
_NOISE_FIT = 0.75  # penalties: a start that promises less may be noise
_WELL_KNOWN = 20  # penalties: more evidence would not sharpen a spectrum
_START_MISFIT = 0.01  # relative variance: no start is right to better than 10%
_MAX_SETTLINGS = 10


class Fit(NamedTuple):
    """A model, with the noise under which it was fitted."""

    step: Iterate
    noise: Noise

    @property
    def model(self) -> Components:
        """The fitted components."""
        return self.step.model


@dataclass(frozen=True)
class Counter:
    """The search for the sources of some means."""

    means: Means
    kind: str
    ceiling: Array | None  # (N,), of the floor's level; None holds the floor
    lambda_b: float
    expected: int  # a given rank, or 0. It bounds the false sources, so more starts can be tried.
    following: bool = False  # whether the search goes on from an earlier one, as a stream's does

    def problem(self, model: Components, noise: Noise) -> WeightedProblem:
        """Weigh each cell by its inverse variance under `model`."""
        weights, sparsity = noise.weights(self.means, model), SPARSITY * self.lambda_b**0.5
        return WeightedProblem(self.means.power, weights, self.ceiling, sparsity)

    def refit(self, model: Components, noise: Noise | None = None, rounds: int = 2) -> Fit:
        """Take a few steps under `noise`, or under the noise that `model` leaves."""
        noise = noise or estimate_noise(self.means, model, self.kind)
        for _ in range(rounds):
            step = self.problem(model, noise).step(model.normalised())
            model = step.model
        return Fit(step, noise)

    def settle(self, model: Components, noise: Noise) -> Fit:
        """Refit a changed model, and then its noise: given a rank, while that was mostly misfit."""
        old = self._started(model, noise)
        fit = self.refit(old.model)
        for _ in range(_MAX_SETTLINGS - 1 if self.expected else 0):
            if (fit.step.strength <= 2 * old.step.strength).all():
                break
            old, fit = fit, self.refit(fit.model)
        return fit

    def search(self, start: Components, limit: int, last: bool) -> Steps[Fit]:
        """Add the sources that pay their penalty, up to `limit`; the `last` search retests each."""
        size = self.means.power.size
        yield cost(size, 12)
        fit, failures = self.refit(start, rounds=2 if start.rank else 1), 0
        # A held spectrum is let go once these means show it as well.
        outgrown = fit.step.strength > np.minimum(
            fit.model.known, _WELL_KNOWN * penalty(self.means)
        )
        if (outgrown & fit.model.locked).any():
            fit = self.refit(replace(fit.model, known=fit.model.known * ~outgrown))
        fit = self._without_weak(fit)
        while fit.model.rank < limit and failures < 3:
            yield cost(size, 12)
            if (larger := self._larger(fit, limit)) is None:
                break
            rank, fit = fit.model.rank, self._without_weak(self._purer(larger))
            failures += fit.model.rank <= rank
        fit = self._purer(fit)
        if not last:
            return fit
        # Undoing a mixture may leave nothing to the source that had made up for it.
        return (yield from self._pruned(self._without_weak(self._traded(fit))))

    def resized(self, fit: Fit, rank: int) -> Fit:
        """Drop the least supported sources, or add the best guesses, to reach `rank`."""
        while fit.model.rank > rank:
            trials = [t for source in range(fit.model.rank) for t in self._smaller(fit, source)]
            nearest = min(trials, key=lambda trial: self._evidence(trial.model, fit))
            fit = self._purer(self.refit(nearest.model))
        if fit.model.rank < (parted := self._in_carriers(fit.model, fit.noise)).rank <= rank:
            fit = self.refit(parted, fit.noise, 1)
        while fit.model.rank < rank:
            best = self._proposals(fit)[0]
            if best.evidence < _NOISE_FIT * penalty(self.means):
                best = propose_burst(fit.model, *self._unexplained(fit))
            if best.evidence < 0.5:  # not even noise is left to fit
                best = best._replace(model=fit.model.add(*map(np.zeros, self.means.power.shape)))
            fit = self._traded(self._purer(self._started(best.model, fit.noise)))
        # Slow fading rewards mixtures, which must therefore pay as a further source would.
        if (channels := one_per_channel(fit.model)) is not None:
            plain = self.settle(channels, fit.noise)
            return plain if self._evidence(plain.model, fit) < 1 else fit
        return fit

    def _started(self, model: Components, noise: Noise) -> Fit:
        """Refit a start. Held to a noise near 0, it would shrink to lie under every reading."""
        return self.refit(model, noise._replace(fading=max(noise.fading, _START_MISFIT)))

    def _evidence(self, simpler: Components, fit: Fit, plain: bool = False) -> float:
        return evidence(self.means, simpler, fit.model, fit.noise, plain=plain)

    def _unexplained(self, fit: Fit) -> tuple[Array, Array]:
        """Return the residual, with weights under which no one cell or fading link stands out."""
        return unexplained(self.means, fit.model, fit.noise)

    def _proposals(self, fit: Fit) -> list[Proposal]:
        """Return starts with one more source, the most promising first."""
        given = fit.model, *self._unexplained(fit)
        starts = [propose_source(*given), *propose_splits(*given)]
        return sorted(starts, key=lambda start: -start.evidence)

    def _in_carriers(self, model: Components, noise: Noise) -> Components:
        if self.following:
            model = without_leaks(model, self.means.sizes)
        origins, spectra = in_carriers(self.means, model, noise)
        return replace(model.select(origins), spectra=spectra)

    def _larger(self, fit: Fit, limit: int) -> Fit | None:
        if fit.model.rank < (parted := self._in_carriers(fit.model, fit.noise)).rank <= limit:
            trial = self._without_weak(self.settle(parted, fit.noise))
            if trial.model.rank > fit.model.rank:
                return trial
        # Starts in noise promise under half the penalty. But what passes for fading now may be two
        # sources in one, which hides their promise. So may misalignment, if sources are missing.
        missing = fit.model.rank < self.expected
        hidden = 5 * fit.noise.fading + missing * (2 * fit.noise.tuning + fit.noise.timing)
        least = penalty(self.means) * max(0.45 - hidden, 0.05)
        for proposal in self._proposals(fit):
            if proposal.evidence < least:
                break
            trial = self.settle(proposal.model, fit.noise)
            if self._evidence(fit.model, trial) > 1:
                return trial
        return None

    def _purer(self, fit: Fit) -> Fit:
        model = purified(fit.model)
        if model is None:
            return fit
        trial = self.refit(model, fit.noise)
        return trial if self._evidence(trial.model, fit, plain=True) < 1 else fit

    def _traded(self, fit: Fit) -> Fit:
        """Undo a mixture whose misfit passed for receivers out of tune or out of step."""
        if (model := traded(fit.model)) is None:
            return fit
        trial = self.settle(model, fit.noise)
        # Refitting noise gains under half a penalty.
        return trial if self._evidence(fit.model, trial, plain=True) > 0.5 else fit

    def _without_weak(self, fit: Fit) -> Fit:
        """Drop the sources that would not pay even if all misfit were white noise."""
        while fit.model.rank:
            penalties = np.where(fit.model.locked, penalty(self.means, True), penalty(self.means))
            margins = fit.step.strength / penalties
            if margins.min() >= 0.5:
                break
            fit = self.refit(fit.model.without(int(margins.argmin())))
        return fit

    def _smaller(self, fit: Fit, source: int) -> Iterator[Fit]:
        """Yield fits without a source: with it merged into its nearest kin, and dropped."""
        for start in without_source(fit.model, source):
            yield self.refit(self._unstuck(start, fit.noise), fit.noise)

    def _unstuck(self, model: Components, noise: Noise) -> Components:
        """Take a step weighed as if every source were on.

        Where a model has one off, the sensors at which it fades weigh most, and hold it off.
        """
        on = np.maximum(model.activity, model.activity.max(axis=0, initial=0.0) / 2)
        return self.problem(replace(model, activity=on), noise).step(model).model

    def _pruned(self, fit: Fit) -> Steps[Fit]:
        """Drop the sources that the others, refitted, make needless."""
        model, strength = fit.model, fit.step.strength
        n_carriers = self._in_carriers(model, fit.noise).rank

        def simpler(other: Components) -> bool:
            """The penalty is paid by the carrier, so merging two saves none."""
            return self._in_carriers(other, fit.noise).rank < n_carriers

        for source in np.argsort(strength):
            if strength[source] > PLAIN * penalty(self.means) and (
                stands_apart(model, source) or not simpler(without_source(model, source)[0])
            ):
                continue
            yield cost(self.means.power.size, 8)
            for smaller in self._smaller(fit, source):
                support = self._evidence(smaller.model, fit) if simpler(smaller.model) else PLAIN
                if support <= 1:
                    return (yield from self._pruned(self.refit(smaller.model)))
                if support > PLAIN:
                    break
        return fit
