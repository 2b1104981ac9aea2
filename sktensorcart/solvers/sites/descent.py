"""The final descent, in which the sources of a site share their gains."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktensorcart._compiled import Cube, Matrix, compiled
from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.descent import Iterate, WeightedProblem
from sktensorcart.solvers.separation.model import Components, compose
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.sites.equations import gathered, of_rows, scattered


@dataclass(frozen=True)
class TiedProblem(WeightedProblem):
    """A `WeightedProblem` over single slots, ``(T, F, N)``, with each source in some cells only."""

    sites: Indices  # (R,), each source's
    owners: Indices  # (F, S), the source of each site that may fill each bin, or -1
    on: Indices  # (T, K), the sources that may be on in each slot, and then -1

    @cached_property
    def _by_bin(self) -> tuple[Array, Array]:
        """The weights and the power as ``(F, T, N)``."""
        return self.weights.swapaxes(0, 1).copy(), self.power.swapaxes(0, 1).copy()

    def objective(self, model: Components, cutoff: Array) -> float:
        """Evaluate the objective. There is a `cutoff` for each site."""
        residual = compose(model.activity, model.spectra, model.gains)
        residual += model.floor.T
        residual -= self.power
        misfit = np.vdot(np.square(residual, out=residual), self.weights)
        return float(misfit + np.square(cutoff[self.sites]) @ np.count_nonzero(model.spectra, 0))

    def cutoff(self, spectra: Array, gram: Array) -> Array:
        """Return the sparsity of each site, lowered so that it cannot erase a faint one."""
        return super().cutoff(gathered(spectra, self.owners), gram)

    def step(
        self, model: Components, cutoff: Array | None = None, *, keep_gains: bool = False
    ) -> Iterate:
        """Update the gains with the floor, then the spectra, then the activity."""
        gain_gram, gains = self._gains(model)
        model = replace(model, gains=gains[:, self.sites], level=gains[:, -1])

        (weights, power), rank = self._by_bin, model.rank
        excess = power - model.floor.T[:, None]
        spectral_gram, rhs = of_rows(weights, excess, model.gains, model.activity, self.owners)
        cutoff = self.cutoff(model.spectra, spectral_gram) if cutoff is None else cutoff
        levels = solve_rows(spectral_gram, rhs, gathered(model.spectra, self.owners), cutoff)
        spectra = scattered(levels, self.owners, rank)

        gram, rhs = of_rows(self.weights, self.power - model.floor.T, model.gains, spectra, self.on)
        activity = scattered(
            solve_rows(gram, rhs, gathered(model.activity, self.on)), self.on, rank
        )
        return Iterate(
            replace(model, spectra=spectra, activity=activity), (gain_gram, spectral_gram, gram)
        )

    def _gains(self, model: Components) -> tuple[Array, Array]:
        """Return each sensor's Gram matrix, and its best gains and floor, ``(N, S + 1)``."""
        n_sensors, n_sites = len(model.gains), self.owners.shape[1]
        sent = model.activity[:, self.owners] * gathered(model.spectra, self.owners)
        gram, rhs = _of_gains(self.weights, self.power, sent, model.baseline.T)
        start = np.zeros((n_sensors, n_sites + 1))
        start[:, self.sites], start[:, -1] = model.gains, model.level
        gram, rhs = gram.transpose(2, 0, 1).copy(), rhs.T
        gains = self._solve_gains(gram, rhs, start)
        # A floor that is held adds nothing to the gains' errors.
        return gram[:, :-1, :-1] if self.ceiling is None else gram, gains


@compiled
def _of_gains(weights: Cube, power: Cube, sent: Cube, baseline: Matrix) -> tuple[Array, Array]:
    """Return each sensor's equations, with the floor as the last term. The sensors come last."""
    n_slots, n_bins, n_sensors = power.shape
    last = sent.shape[2]
    gram, rhs = np.zeros((last + 1, last + 1, n_sensors)), np.zeros((last + 1, n_sensors))
    for t in range(n_slots):
        for f in range(n_bins):
            for n in range(n_sensors):
                pull = weights[t, f, n] * baseline[f, n]
                gram[last, last, n] += pull * baseline[f, n]
                rhs[last, n] += pull * power[t, f, n]
            for i in range(last):
                own = sent[t, f, i]
                if not own:
                    continue
                for n in range(n_sensors):
                    gram[last, i, n] += own * weights[t, f, n] * baseline[f, n]
                    rhs[i, n] += own * weights[t, f, n] * power[t, f, n]
                for j in range(i + 1):
                    both = own * sent[t, f, j]
                    for n in range(n_sensors if both else 0):
                        gram[i, j, n] += both * weights[t, f, n]
    for i in range(last + 1):
        for j in range(i):
            for n in range(n_sensors):
                gram[j, i, n] = gram[i, j, n]
    return gram, rhs
