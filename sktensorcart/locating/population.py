"""Let the sites tell each other what they have in common: eta, beams, and standing outside.

A source at the sensors' edge with a low eta looks much like a far one with a usual eta. So these
are weighed together, and not one after the other.
"""

from collections.abc import Sequence

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.locating.hypotheses import DIRECTIONAL
from sktensorcart.locating.likelihood import LEAST_ETA, Exponent
from sktensorcart.locating.posterior import Posterior
from sktensorcart.propagation.region import OUTSIDE, Region
from sktensorcart.propagation.vectorised import exp

_SHARES = np.array([0.01, 0.95])  # of the sites that are of a kind: hardly any, or nearly all
_ETA_STEP = 0.15  # also how far the sites' exponents differ
_ETAS = np.arange(LEAST_ETA, 7.5, _ETA_STEP)
_ETA_POWERS = np.vander(_ETAS, 3)


def pool_sites(posteriors: Sequence[Posterior], region: Region, eta: Exponent) -> list[Posterior]:
    """Reweigh each site's posterior, found with the prior `eta`, by what the others say."""
    chances = _population_chances(DIRECTIONAL)
    beams = [_kind_ratios(each.traits.directional, DIRECTIONAL) for each in posteriors]
    votes = _votes([r @ each.weights for r, each in zip(beams, posteriors, strict=True)], chances)
    posteriors = [
        each.reweighted(v @ r) for each, v, r in zip(posteriors, votes, beams, strict=True)
    ]

    chances = _population_chances(OUTSIDE)[:, None] * _eta_density(eta)
    sides = [_kind_ratios(region.is_outside(each.places), OUTSIDE) for each in posteriors]
    ratios = [_eta_ratios(each, eta) for each in posteriors]
    evidence = [
        (side * each.weights) @ ratio
        for each, side, ratio in zip(posteriors, sides, ratios, strict=True)
    ]
    votes = _votes(evidence, chances)
    return [
        each.reweighted((side * (vote @ ratio.T)).sum(axis=0))
        for each, side, ratio, vote in zip(posteriors, sides, ratios, votes, strict=True)
    ]


def _population_chances(overall: float) -> Array:
    """Return the chances of `_SHARES` that give one site the `overall` chance."""
    most = (overall - _SHARES[0]) / (_SHARES[1] - _SHARES[0])
    return np.array([1 - most, most])


def _kind_ratios(is_kind: np.ndarray, overall: float) -> Array:
    """Return how much likelier each place is under each of `_SHARES`, ``(2, M)``."""
    shares = _SHARES[:, None]
    return is_kind * shares / overall + (1.0 - is_kind) * (1 - shares) / (1 - overall)


def _eta_density(prior: Exponent) -> Array:
    if not prior.variance:
        return np.ones(1)
    return np.exp(-0.5 * np.square(_ETAS - prior.mean) / prior.variance)


def _eta_ratios(posterior: Posterior, prior: Exponent) -> Array:
    """Return each place's posterior over eta, divided by the prior, ``(M, J)``."""
    if not prior.variance:
        return np.ones((len(posterior.weights), 1))
    traits = posterior.traits
    variance = np.minimum(traits.eta_variance + _ETA_STEP**2, prior.variance)
    # The log of the ratio of two normal densities is a parabola.
    own = _log_normal(traits.eta, variance)
    ratios = _ETA_POWERS @ (own - _log_normal(np.array([prior.mean]), np.array([prior.variance])))
    # A site that no common eta suits keeps the posterior that it had.
    return exp(np.maximum(ratios, np.log(_SHARES[0]), out=ratios)).T


def _log_normal(means: Array, variances: Array) -> Array:
    """Return the factors of ``x**2``, ``x`` and 1 in normal log densities, ``(3, M)``."""
    slopes = means / variances
    return np.array([-0.5 / variances, slopes, -0.5 * (means * slopes + np.log(variances))])


def _votes(evidence: Sequence[Array], chances: Array) -> list[Array]:
    """Return for each site the chances given the others' `evidence`, up to a factor."""
    logs = np.log(evidence)
    others = np.log(chances) + logs.sum(axis=0) - logs
    return [np.exp(each - each.max()) for each in others]
