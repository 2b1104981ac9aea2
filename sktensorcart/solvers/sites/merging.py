"""Join the sites that are one device, whose links fade over the band."""

from collections.abc import Iterator

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.model import ratio
from sktensorcart.solvers.sites.likeness import compare_sites, odds_of_fading, odds_of_timing
from sktensorcart.solvers.sites.mixing import Mixing
from sktensorcart.solvers.sites.patches import N_BANDS
from sktensorcart.solvers.sites.support import Case, allowance, contrast, saving, variance_of_sum

_MOST_SELECTIVE = 1.5  # variance of a log fade: about Rayleigh's
_FARTHEST = 6.0  # mean squared gap of two log gains, beyond which no fading explains it
_TIMING = -2.0, 1.5  # bounds of its log odds, as slots in a row are not independent
_PRIOR = 1.8  # log odds that two sites this alike are one: the search errs towards too many
_WITHIN_BAND = 0.1  # share of the selectivity that is left within one band


def merged(fit: Mixing, variance: float, places: Array) -> Mixing:
    """Join sites, the most alike first, where their fades can then explain the difference."""
    refused, dropped = np.zeros((fit.n_sites,) * 2, bool), np.zeros(fit.n_sites, bool)
    while fit.n_sites > 1:
        for site, host, scale in _likely_pairs(fit, places, refused):
            selectivity = max(variance, min(fit.selectivity, _MOST_SELECTIVE))
            trial = fit.merged(site, host, scale).settled(2, selectivity)
            if not _suffices(trial, fit, site, host):
                if dropped[site]:
                    continue
                # It may hold parts of several devices.
                dropped[site], trial = True, Case.of(fit, site).without().settled(3, selectivity)
                if not _suffices(trial, fit, site, host):
                    continue
            refused[host] = refused[:, host] = False
            kept = np.arange(fit.n_sites) != site
            fit, refused, dropped = trial, refused[np.ix_(kept, kept)], dropped[kept]
            break
        else:
            break
    return fit


def _likely_pairs(fit: Mixing, places: Array, refused: Mask) -> Iterator[tuple[int, int, float]]:
    """Yield a site, a larger one that may be the same device, and the ratio of their gains.

    Each pair that is looked at is marked as `refused`.
    """
    gaps, sizes = compare_sites(fit), np.square(fit.reach).sum(axis=0)
    spreads = gaps.spreads
    spreads[refused | (sizes[:, None] >= sizes)] = np.inf
    selectivity = min(fit.selectivity, _MOST_SELECTIVE)
    for pair in np.argsort(spreads, axis=None)[: np.count_nonzero(spreads < _FARTHEST)]:
        site, host = divmod(int(pair), fit.n_sites)
        refused[site, host] = refused[host, site] = True
        own, other = fit.reach[:, site], fit.reach[:, host]
        over_band = variance_of_sum(contrast(own, other), fit.patches.bands, N_BANDS / 8)
        # Sites that are in parts hide about half of the selectivity.
        fading = 0.05 + 2 * selectivity * max(over_band, 0.6)
        odds = odds_of_fading(gaps.values[site, host], gaps.heard[site, host], places, fading)
        if _PRIOR + odds + np.clip(odds_of_timing(fit.patches.slots, own, other), *_TIMING) > 0:
            yield site, host, float(np.exp(gaps.shifts[site, host]))


def _suffices(smaller: Mixing, fit: Mixing, site: int, host: int) -> bool:
    """Tell whether a fit without a site explains its patches, and its host's, about as well."""
    own, other = fit.reach[:, site], fit.reach[:, host]
    votes = np.maximum(own, np.minimum(other, ratio(own @ own, own.sum())))
    allowed = allowance(fit.patches.slots, contrast(own, other), fit.scatter)
    allowed += _WITHIN_BAND * min(fit.selectivity, _MOST_SELECTIVE)
    return saving(fit, smaller, own, votes, fit.penalty) < allowed
