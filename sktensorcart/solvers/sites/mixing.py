"""Each patch as the floor plus a few sites, under the deviance of fading links."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.model import column_peaks, ratio
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.sites import patch_sums
from sktensorcart.solvers.sites.patches import N_BANDS, Patches
from sktensorcart.solvers.sites.stepwise import Terms, solve_sparse

_PRESENCE = 7.0  # chi-square that a site must save in a patch
_LOUD = 2.0  # relative excess: a louder reading pulls no harder
_LEAST_SCATTER, _RAYLEIGH = 0.02, 1.2  # deviances of one reading
_MISSED = 0.3  # of its mean: where sweeps miss bursts, a lower reading has missed this one
_HEADROOM = 1.1  # of the floor's level, or sites not yet found would lift it


def deviance(ratios: Array) -> Array:
    """Return the gamma deviance of readings over their means, logarithmic for loud ones."""
    logs = np.log(ratios)
    beyond = np.maximum(logs - float(np.log(1 + _LOUD)), 0.0)  # a float keeps single precision
    return 2 * (np.minimum(ratios, 1 + _LOUD) - 1 - logs + (1 + _LOUD) * beyond)


@dataclass(frozen=True)
class Mixing:
    """S sites, and how much each patch holds of each."""

    patches: Patches
    gains: Array  # (S, N)
    fades: Array  # (B, S, N), the log of each link's factor in each band
    amounts: Array  # (C, S)
    level: Array  # (N,), of the floor
    hold_floor: bool
    misses: bool = False  # whether a sweep may miss what is sent
    selectivity: float = 0.0  # the variance that the fades show

    @classmethod
    def floor_only(cls, patches: Patches, hold_floor: bool) -> Self:
        """Return a fit with no site."""
        n_patches, n_sensors = patches.power.shape
        gains, fades = np.zeros((0, n_sensors)), np.zeros((N_BANDS, 0, n_sensors))
        return cls(patches, gains, fades, np.zeros((n_patches, 0)), np.ones(n_sensors), hold_floor)

    @property
    def n_sites(self) -> int:
        """S."""
        return len(self.gains)

    @cached_property
    def links(self) -> Array:
        """The gains in each band, ``(B, S, N)``."""
        return self.gains * np.exp(self.fades)

    @cached_property
    def base(self) -> Array:
        """The mean of each reading with no site on, ``(C, N)``."""
        return self.level * self.patches.floor + self.patches.cushion

    @cached_property
    def mean(self) -> Array:
        """The mean of each reading, ``(C, N)``."""
        mean = np.array(self.base, order="C")
        patch_sums.add_sites(self.links, self.patches.bands, self.amounts, mean)
        return mean

    @cached_property
    def losses(self) -> Array:
        """The deviance of each reading, ``(C, N)``."""
        ratios = self.patches.power / self.mean
        return deviance(np.maximum(ratios, _MISSED) if self.misses else ratios) * self.patches.seen

    @cached_property
    def heard(self) -> Array:
        """The squared share of signal in each reading, by which its fading counts, ``(C, N)``."""
        return np.square(1 - self.base / self.mean) * self._caught(self.mean)

    @cached_property
    def reach(self) -> Array:
        """The number of sensors at which each site makes up each patch, ``(C, S)``."""
        inverse = self._caught(self.mean) / self.mean
        return patch_sums.squared_shares(self.links, self.patches.bands, self.amounts, inverse)

    @cached_property
    def scatter(self) -> float:
        """The deviance of a loud reading in the median patch, which rare sites do not raise."""
        heard, seen = self.heard.sum(axis=1), self.patches.seen.sum(axis=1)
        if not heard.any():
            return _LEAST_SCATTER
        free = np.maximum(1 - np.count_nonzero(self.amounts, axis=1) / np.maximum(seen, 1), 0.25)
        losses, norms = (np.einsum("cn,cn->c", x, self.heard) for x in (self.losses, self.heard))
        each = ratio(losses, norms * free)
        order = np.argsort(each)
        middle = order[np.searchsorted(np.cumsum(heard[order]), heard.sum() / 2)]
        return max(float(each[middle]), _LEAST_SCATTER)

    @property
    def fading(self) -> float:
        """As much of the `scatter` as fading could give."""
        return min(self.scatter, _RAYLEIGH)

    @property
    def penalty(self) -> float:
        """The deviance that a site must save to be on in a patch."""
        return _PRESENCE * self.fading

    @property
    def missed(self) -> float:
        """The share of readings that show only the floor where a site should be loud."""
        loud = (self.mean > 6 * self.base) * self.patches.seen
        return float(ratio((loud * (self.patches.power < 1.3 * self.base)).sum(), loud.sum()))

    def _caught(self, mean: Array) -> Array:
        seen = self.patches.seen
        return seen * (self.patches.power > _MISSED * mean) if self.misses else seen

    def _weights(self, mean: Array) -> Array:
        """Return the weights under which least squares has the slope of the deviance."""
        return self._caught(mean) / (mean * np.maximum(mean, (self.patches.power - mean) / _LOUD))

    def take(self, patches: Any) -> Self:
        """Keep the patches that an index picks."""
        return replace(self, patches=self.patches.take(patches), amounts=self.amounts[patches])

    def select(self, sites: Any) -> Self:
        """Keep the sites that an index picks."""
        gains, fades, amounts = self.gains[sites], self.fades[:, sites], self.amounts[:, sites]
        return replace(self, gains=gains, fades=fades, amounts=amounts)

    def add(self, gains: Array) -> Self:
        """Append a site that no patch holds yet."""
        fades = np.pad(self.fades, [(0, 0), (0, 1), (0, 0)])
        amounts = np.pad(self.amounts, [(0, 0), (0, 1)])
        return replace(self, gains=np.vstack([self.gains, gains]), fades=fades, amounts=amounts)

    def merged(self, site: int, host: int, scale: float) -> Self:
        """Hand a site's patches to a host, whose gains times `scale` are like its own."""
        own, other = (
            np.bincount(self.patches.bands, np.square(self.reach[:, each]), N_BANDS)[:, None]
            for each in (site, host)
        )
        share, present = ratio(own, own + other), np.sqrt(own + other)
        links = share * self.links[:, site] / scale + (1 - share) * self.links[:, host]
        gains, fades, amounts = self.gains.copy(), self.fades.copy(), self.amounts.copy()
        gains[host] = ratio((present * links).sum(axis=0), present.sum())
        fades[:, host] = np.log(np.maximum(ratio(links, gains[host]), 0.02)) * (present > 0)
        amounts[:, host] += scale * amounts[:, site]
        fit = replace(self, gains=gains, fades=fades, amounts=amounts)
        return fit.select(np.arange(self.n_sites) != site)

    def terms(self, penalty: float, mean: Array) -> Terms:
        """Solve each patch under the weights that go with this `mean`."""
        shape, excess = self.amounts.shape, self.patches.power - self.base
        gram, rhs = np.empty((*shape, self.n_sites)), np.empty(shape)
        weights = self._weights(mean)
        patch_sums.of_amounts(self.links, self.patches.bands, weights, excess, gram, rhs)
        return solve_sparse(gram, rhs, self.amounts, penalty)

    def with_amounts(self, penalty: float, rounds: int = 1, afresh: bool = False) -> Self:
        """Refit the amounts; `afresh`, from the readings alone."""
        fit = self
        if afresh:
            fit = replace(fit, amounts=np.zeros(fit.amounts.shape))
            mean = np.maximum(fit.patches.power, fit.base)
            if self.misses:  # a sensor that shows nothing may have missed it
                mean = np.where(mean < 1.5 * fit.base, np.inf, mean)
            fit = replace(fit, amounts=fit.terms(penalty / 4, mean).kept)
        for _ in range(rounds):
            fit = replace(fit, amounts=fit.terms(penalty, fit.mean).kept)
        return fit

    def with_gains(self) -> Self:
        """Refit the gains, and the floor's level."""
        patches, weights = self.patches, self._weights(self.mean)
        gram, rhs = patch_sums.of_gains(
            np.exp(self.fades), patches.bands, self.amounts, weights, patches.power - self.base
        )
        gains = solve_rows(gram.transpose(2, 0, 1), rhs.T, self.gains.T).T
        peaks = column_peaks(self.amounts)
        fit = replace(self, gains=gains * peaks[:, None], amounts=self.amounts / peaks)
        if self.hold_floor:
            return fit
        pull = weights * patches.floor
        slope, curvature = (
            np.einsum("cn,cn->n", pull, each) for each in (patches.power - fit.mean, patches.floor)
        )
        level = np.clip(self.level + ratio(slope, curvature), self.level / 2, _HEADROOM)
        return replace(fit, level=level)

    def with_fades(self, variance: float, scatter: float) -> Self:
        """Refit the links' factors over the band, whose logs have this `variance` beforehand.

        Only the patches that a site leads teach it, or it could take on another site's part.
        """
        weights, bands = self._weights(self.mean), self.patches.bands
        leading = self.amounts * (self.reach == self.reach.max(axis=1, keepdims=True))
        slope, curvature = (
            self.links * patch_sums.by_band(bands, leading, weights * each, N_BANDS)
            for each in (self.patches.power - self.mean, self.mean - self.base)
        )
        logs = self.fades + np.log(np.clip(1 + ratio(slope, curvature), 0.2, 3.0))
        trust = curvature / (curvature + 2 * scatter / variance)
        centre = ratio((trust * logs).sum(axis=0), trust.sum(axis=0))
        freedom = (trust.sum(axis=0) - trust.max(axis=0)).sum()
        shown = float(ratio((trust * np.square(logs - centre)).sum(), freedom))
        gains, fades = self.gains * np.exp(centre), trust * (logs - centre)
        return replace(self, gains=gains, fades=fades, selectivity=shown)

    def settled(self, rounds: int, variance: float = 0.0) -> Self:
        """Refit everything in turn; the fades too, if they are given a `variance`."""
        fit, penalised = self, self
        for _ in range(rounds if fit.n_sites else 0):
            fit = fit.with_gains()
            if variance:
                fit = penalised = fit.with_fades(variance, penalised.fading)
            fit = fit.with_amounts(penalised.penalty)
        return fit
