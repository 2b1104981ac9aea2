"""Pool the sources to learn the path-loss exponent, the shadowing and the odd sensors."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.channel.links import Links
from sktensorcart.channel.matching import Exponent, LogGains, Matcher
from sktensorcart.channel.posterior import normalise
from sktensorcart.channel.shadowing import Shadowing

# Priors, broad enough for rooms and for open country.
_ETA = Exponent(2.7, 1.0)
_STD_DB = 5.0
_RANGE = 0.4  # of the typical distance between sensors
_SHAPES = np.array(list(product(_RANGE * np.array([1 / 3, 1.0, 3.0]), (0.03, 0.3, 0.7, 1.0))))
_SHAPE_PRIOR = np.log(np.outer([0.3, 0.4, 0.3], [0.4, 0.3, 0.15, 0.15]).ravel())
_RESCALINGS = np.exp(np.linspace(-2.4, 1.6, 41))
_LEAST_STD_DB = 1e-6


class Environment(NamedTuple):
    """What the sources have in common."""

    shadowing: Shadowing
    eta_prior: Exponent
    eta_evidence: Array  # (R, 2): each source's precision, and precision times mean
    oddness: Array  # (N,): further variance of a sensor's log gains, if it is out of calibration

    @classmethod
    def before_data(cls, links: Links, rank: int) -> Self:
        """Return the prior."""
        if links.table is not None:
            eta = Exponent()
        else:
            eta = _ETA if links.eta is None else Exponent(links.eta, 0.0)
        shadowing = Shadowing(_STD_DB, _RANGE * links.extent, 0.4)
        return cls(shadowing, eta, np.zeros((rank, 2)), np.zeros(len(links.sites)))

    def exponent(self, without: int | None = None) -> Exponent:
        """Return the belief about eta, leaving out one source so as not to count it twice."""
        mean, variance = self.eta_prior
        if not variance:
            return self.eta_prior
        precision, weighted = self.eta_evidence[np.arange(len(self.eta_evidence)) != without].sum(0)
        precision += 1 / variance
        return Exponent(
            float(np.clip((weighted + mean / variance) / precision, 1, 7)), 1 / precision
        )

    def covariance(self, links: Links, sensors: Indices) -> Array:
        """Return the covariance of one source's log gains at these sensors."""
        distances = links.distances[sensors[:, None], sensors]
        return self.shadowing.covariance(distances) + np.diag(self.oddness[sensors])


class Sighting(NamedTuple):
    """One source's gains at some sensors, with a sample of its likely places."""

    gains: LogGains
    sensors: Indices
    matcher: Matcher
    basis: Array  # (n, S)
    weights: Array  # (S,)


def update_environment(
    old: Environment, sightings: Sequence[Sighting], links: Links
) -> Environment:
    """Re-estimate the environment from posteriors that were found under `old`."""
    evidence = np.zeros_like(old.eta_evidence)
    shape_scores = np.zeros((len(_SHAPES), len(_RESCALINGS)))
    offsets = np.zeros((2, len(old.oddness)))
    for source, sighting in enumerate(sightings):
        if sighting.gains.heard.sum() < 2:
            continue
        match = sighting.matcher.match(sighting.basis)
        evidence[source] = _eta_evidence(sighting, match.eta, match.eta_variance)
        proposal = np.log(sighting.weights) - match.log_likelihood
        shape_scores += _score_shapes(old, sighting, proposal, links)
        heard = sighting.gains.heard
        residual = sighting.gains.values[heard] - sighting.basis[heard] @ (
            match.eta * sighting.weights
        )
        precision = sighting.matcher.precision
        offsets[:, sighting.sensors[heard]] += [precision @ residual, precision.diagonal()]
    shadowing = _best_shadowing(old.shadowing, shape_scores, links.extent)
    return Environment(shadowing, old.eta_prior, evidence, _oddness(old.oddness, *offsets))


def _eta_evidence(sighting: Sighting, eta: Array, variance: Array) -> tuple[float, float]:
    """Divide the source's posterior over eta by the belief that it started from."""
    prior = sighting.matcher.exponent
    if not prior.variance:
        return 0.0, 0.0
    mean = sighting.weights @ eta
    spread = min(
        float(sighting.weights @ (variance + np.square(eta - mean))), 0.98 * prior.variance
    )
    precision = 1 / spread - 1 / prior.variance
    implied = (mean / spread - prior.mean / prior.variance) / precision
    return precision, precision * float(np.clip(implied, 0.0, 8.0))


def _score_shapes(old: Environment, sighting: Sighting, proposal: Array, links: Links) -> Array:
    """Return the log evidence for each correlation shape and rescaling, by importance sampling."""
    sensors = sighting.sensors
    ranges, nuggets = _SHAPES.T[:, :, None, None]
    distances = links.distances[sensors[:, None], sensors] / links.extent
    shapes = (1 - nuggets) * np.exp(-distances / ranges) + nuggets * np.eye(len(sensors))
    covariances = old.shadowing.variance * shapes + np.diag(old.oddness[sensors])
    match = Matcher(sighting.gains, covariances, sighting.matcher.exponent).match(sighting.basis)
    change = 0.5 * match.chi_square[:, None] * (1 - _RESCALINGS[:, None] ** -2.0)
    scores = (proposal + match.log_likelihood)[:, None] + change
    peaks = scores.max(axis=2)
    evidence = peaks + np.log(np.exp(scores - peaks[:, :, None]).sum(axis=2))
    return evidence - (sighting.gains.heard.sum() - 1) * np.log(_RESCALINGS)


def _best_shadowing(old: Shadowing, scores: Array, extent: float) -> Shadowing:
    stds = old.std_db * _RESCALINGS
    prior = _SHAPE_PRIOR[:, None] - 2 * np.abs(np.log(stds / _STD_DB))
    weights = normalise(scores + prior)[0]
    ranges, nuggets = _SHAPES.T
    by_shape = weights.sum(axis=1)
    correlated = by_shape * (1 - nuggets) + 1e-9
    return Shadowing(
        std_db=max(float(np.sqrt(weights.sum(axis=0) @ stds**2)), _LEAST_STD_DB),
        range=extent * float(np.exp(np.average(np.log(ranges), weights=correlated))),
        nugget=min(float(by_shape @ nuggets), 1.0),
    )


def _oddness(old: Array, pull: Array, precision: Array) -> Array:
    """Discount sensors whose gains, for all sources alike, defy what the others predict."""
    offset = pull / np.where(precision > 0, precision, np.inf)
    return np.where((offset * pull > 12) | ((old > 0) & (offset**2 > old / 4)), offset**2, 0.0)
