"""Pool the sources to learn the path-loss exponent, the shadowing and the receivers' gains."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from sktensorcart._parallel import LEAST_SOURCES, call_each
from sktensorcart._typing import Array, Indices
from sktensorcart.locating.carriers import LOCATING_CELLS, Carrier
from sktensorcart.locating.likelihood import Exponent, Matcher, weigh_perturbation
from sktensorcart.locating.posterior import Likelihood, PositionSearch, Posterior, normalise
from sktensorcart.locating.receivers import ReceiverGains, fit_receiver_prior
from sktensorcart.propagation.kriging import add_to_diagonal
from sktensorcart.propagation.links import Links
from sktensorcart.propagation.shadowing import (
    ALL_SHAPES,
    DB_PER_LN,
    SHAPE_CHANCES,
    SHAPES,
    USUAL_RANGE,
    Shadowing,
    Shapes,
    shape_covariances,
)
from sktensorcart.propagation.vectorised import exp

# Priors, broad enough for rooms and for open country.
_ETA = Exponent(2.7, 1.0)
_STD_DB = 5.0
_RESCALINGS = np.exp(np.linspace(-2.4, 1.6, 41))
_LEAST_STD_DB = 1e-6
_FINE_STD_DB = 6.0  # up to this shadowing, all of `LOCATING_CELLS` are of use
_FEWEST_CELLS = 48
_MAX_ROUNDS = 16
# Rounds end once the shadowing's strength changes by less than this log ratio. It need only be
# near, since the last posterior sums over it.
_SETTLED = 0.4
_SETTLED_GAIN = 3.0 / DB_PER_LN  # a receiver's step that is small beside the shadowing
_GAIN_ROUNDS = 4  # after these, a receiver on the edge of being faulty is not waited for


class Environment(NamedTuple):
    """What the sources have in common."""

    shadowing: Shadowing
    eta_prior: Exponent
    eta_evidence: Array  # (R, 2): each source's precision, and precision times mean
    receivers: ReceiverGains  # from the floors and the population, before a receiver's own readings

    def exponent(self, without: int | None = None) -> Exponent:
        """Return the belief about eta, leaving out one source so as not to count it twice."""
        mean, variance = self.eta_prior
        if not variance:
            return self.eta_prior
        others = np.arange(len(self.eta_evidence)) != (-1 if without is None else without)
        precision, weighted = others.dot(self.eta_evidence).tolist()
        precision += 1 / variance
        return Exponent(min(max((weighted + mean / variance) / precision, 1.0), 7.0), 1 / precision)


class ChannelEstimate(NamedTuple):
    """An environment, with what each of R sources says of each receiver's gain."""

    environment: Environment
    gain_evidence: Array  # (R, 2, N), as in `ReceiverGains.given`
    total_evidence: Array  # (2, N), its sum
    shapes: Sequence[Shapes]  # by source

    @classmethod
    def before_data(cls, links: Links, rank: int, floors: Array, start: Environment | None) -> Self:
        """Return the prior, or the `start` of an earlier fit."""
        none = np.zeros((2, len(floors)))
        if start is None:
            if links.table is not None:
                eta = Exponent()
            else:
                eta = _ETA if links.eta is None else Exponent(links.eta, 0.0)
            shadowing = Shadowing(_STD_DB, USUAL_RANGE * links.extent, 0.4)
            start = Environment(shadowing, eta, np.zeros((0, 2)), fit_receiver_prior(floors, none))
        if len(start.eta_evidence) != rank:
            start = start._replace(eta_evidence=np.zeros((rank, 2)))
        stds = np.full(len(SHAPES), start.shadowing.std_db)
        shapes = Shapes(SHAPE_CHANCES, stds, int(SHAPE_CHANCES.argmax()))
        return cls(start, np.zeros((rank, *none.shape)), none, [shapes] * rank)

    def receivers(self, without: int | None = None) -> ReceiverGains:
        """Return the receivers' gains, leaving out one source so as not to count it twice."""
        own = 0.0 if without is None else self.gain_evidence[without]
        return self.environment.receivers.given(self.total_evidence - own)

    def likelihood(
        self,
        carrier: Carrier,
        links: Links,
        source: int | None = None,
        weight: float = 1.0,
        coarse: bool = True,
    ) -> Likelihood:
        """Prepare to locate a `source`; `weight` trades perturbation against the gains' errors.

        With `coarse`, cells grow with the shadowing, so that path loss still shows from one to the
        next. Finer ones would be fitted by the texture of the fades, which no model has right.
        """
        n_cells = LOCATING_CELLS
        if coarse:
            wanted = n_cells * (_FINE_STD_DB / self.environment.shadowing.std_db) ** 2
            n_cells = round(min(max(wanted, _FEWEST_CELLS), n_cells))
        calibrated = carrier.without(*self.receivers(source))
        (gains, scatter), sensors = calibrated.pooled(links.sites, n_cells, by_power=coarse)
        distances = links.distances_among(sensors)
        covariance = add_to_diagonal(self.environment.shadowing.covariance(distances), scatter)
        exponent = self.environment.exponent(without=source)
        return Likelihood(
            Matcher(*weigh_perturbation(gains, covariance, weight), exponent), sensors, scatter
        )


class SampledSource(NamedTuple):
    """One source's gains at some sensors, with a sample of its likely places."""

    matcher: Matcher
    sensors: Indices
    scatter: Array  # (n,)
    basis: Array  # (n, S)
    weights: Array  # (S,)


class _Evidence(NamedTuple):
    """What one source says of the environment."""

    eta: tuple[float, float]  # a row of `Environment.eta_evidence`
    gains: Array  # (2, N), as in `ReceiverGains.given`
    shapes: Array  # log evidence, by shape and rescaling


def learn_environment(
    carriers: Sequence[Carrier], floors: Array, search: PositionSearch, channel: ChannelEstimate
) -> ChannelEstimate:
    """Alternate between the positions and the environment until the latter settles."""
    sources = dict(enumerate(carriers))
    batches = [sources] if search.is_joint else [{r: each} for r, each in sources.items()]
    for round_ in range(_MAX_ROUNDS if carriers else 0):
        old = channel.environment
        tasks = [(batch, channel, search) for batch in batches]
        found = call_each(_seek_evidence, tasks, search.n_workers, LEAST_SOURCES)
        channel = _pool(old, [each for batch in found for each in batch], floors, search.links)
        new = channel.environment
        change = abs(np.log(new.shadowing.std_db / old.shadowing.std_db))
        step = np.abs(np.sqrt(new.receivers.variances) - np.sqrt(old.receivers.variances))
        step += np.abs(new.receivers.means - old.receivers.means)
        steady = step.max() < _SETTLED_GAIN or round_ >= _GAIN_ROUNDS
        if change < _SETTLED and steady:
            break
    return channel


def update_channel(
    old: ChannelEstimate,
    carriers: Sequence[Carrier],
    posteriors: Sequence[Posterior],
    floors: Array,
    search: PositionSearch,
) -> ChannelEstimate:
    """Re-estimate the environment from the finest cells, for the sources' given posteriors."""
    tasks = [
        (carrier, posterior.thinned(), old, source, search.links)
        for source, (carrier, posterior) in enumerate(zip(carriers, posteriors, strict=True))
    ]
    evidence = call_each(_fine_evidence, tasks, search.n_workers, LEAST_SOURCES)
    return _pool(old.environment, evidence, floors, search.links)


def _seek_evidence(
    carriers: dict[int, Carrier], old: ChannelEstimate, search: PositionSearch
) -> list[_Evidence]:
    """Locate some sources, given by their numbers, and return what each then says."""
    likelihoods = [old.likelihood(each, search.links, r) for r, each in carriers.items()]
    posteriors = search.posteriors([[each] for each in likelihoods])[0]
    return [
        _evidence(likelihood, posterior.thinned(), old, source, search.links)
        for source, likelihood, posterior in zip(carriers, likelihoods, posteriors, strict=True)
    ]


def _fine_evidence(
    carrier: Carrier, sample: Posterior, old: ChannelEstimate, source: int, links: Links
) -> _Evidence:
    likelihood = old.likelihood(carrier, links, source, coarse=False)
    return _evidence(likelihood, sample, old, source, links)


def _evidence(
    likelihood: Likelihood, sample: Posterior, old: ChannelEstimate, source: int, links: Links
) -> _Evidence:
    """Weigh a source at a `sample` of its places, with a likelihood that `old` made."""
    heard = likelihood.sensors[likelihood.matcher.gains.heard]
    gains = np.zeros(old.total_evidence.shape)
    if len(heard) < 2:
        return _Evidence((0.0, 0.0), gains, np.zeros((len(SHAPES), len(_RESCALINGS))))
    sampled = SampledSource(*likelihood, likelihood.basis(sample, links), sample.weights)
    match = sampled.matcher.match_heard(sampled.basis)
    means, variances = old.receivers(source)
    assumed = ReceiverGains(means[heard], variances[heard])
    gains[:, heard] = _gain_evidence(sampled, match.eta, assumed)
    proposal = np.log(sample.weights) - sample.traits.log_likelihood
    shapes = _score_shapes(old.environment.shadowing, sampled, proposal, links)
    return _Evidence(_eta_evidence(sampled, match.eta, match.eta_variance), gains, shapes)


def _pool(
    old: Environment, evidence: Sequence[_Evidence], floors: Array, links: Links
) -> ChannelEstimate:
    """Sum what the sources say into a new estimate."""
    eta_evidence, gain_evidence, shape_scores = map(np.array, zip(*evidence, strict=True))
    total = gain_evidence.sum(axis=0)
    shadowing, shapes = _weigh_shapes(old.shadowing, shape_scores, links.extent)
    receivers = fit_receiver_prior(floors, total)
    environment = Environment(shadowing, old.eta_prior, eta_evidence, receivers)
    return ChannelEstimate(environment, gain_evidence, total, shapes)


def _gain_evidence(sampled: SampledSource, eta: Array, assumed: ReceiverGains) -> Array:
    """Measure each receiver's gain by how far its reading is from what the others predict."""
    gains, precision = sampled.matcher.gains, sampled.matcher.precision
    residuals = (gains.values[:, None] - eta * sampled.basis)[gains.heard]
    unpredictable = 1 / np.maximum(precision.diagonal(), np.finfo(float).eps)
    misses = unpredictable[:, None] * (precision @ residuals)
    miss = misses @ sampled.weights
    variance = np.maximum(unpredictable - assumed.variances, gains.variances[gains.heard])
    variance += np.square(misses - miss[:, None]) @ sampled.weights
    return np.array([1 / variance, (assumed.means + miss) / variance])


def _eta_evidence(sampled: SampledSource, eta: Array, variance: Array) -> tuple[float, float]:
    """Divide the source's posterior over eta by the belief that it started from."""
    prior = sampled.matcher.exponent
    if not prior.variance:
        return 0.0, 0.0
    mean = sampled.weights @ eta
    spread = min(float(sampled.weights @ (variance + np.square(eta - mean))), 0.98 * prior.variance)
    precision = 1 / spread - 1 / prior.variance
    implied = (mean / spread - prior.mean / prior.variance) / precision
    return precision, precision * min(max(float(implied), 0.0), 8.0)


def _score_shapes(old: Shadowing, sampled: SampledSource, proposal: Array, links: Links) -> Array:
    """Return the log evidence for each correlation shape and rescaling, by importance sampling."""
    gains, sensors = sampled.matcher.gains, sampled.sensors
    distances = links.distances_among(sensors) / links.extent
    covariances = shape_covariances(distances, ALL_SHAPES, old.variance, sampled.scatter)
    matcher = Matcher(gains, covariances, sampled.matcher.exponent)
    match = matcher.match(sampled.basis)
    freedom, misfit = gains.heard.sum() - 1, match.chi_square
    share = np.ones((len(SHAPES), 1))
    if (scatter := sampled.scatter[gains.heard]).any():
        # The scatter is known, so only the shadowing's share of the variance is rescaled.
        contrast = matcher.kriging.contrast
        residuals = (gains.values[:, None] - match.eta[:, None] * sampled.basis)[:, gains.heard]
        share -= (np.einsum("kmn,kmn->kn", contrast, contrast) @ scatter)[:, None] / freedom
        share = np.maximum(share, np.finfo(float).eps ** 0.5)
        misfit = (misfit - scatter @ np.square(matcher.kriging.coefficients(residuals))) / share
    widening = 1 + share * (_RESCALINGS**2 - 1)
    # Places come first, since NumPy sums fastest over a leading axis.
    scores = np.ascontiguousarray(misfit.T)[:, :, None] * (0.5 - 0.5 / widening)
    scores += (proposal + match.log_likelihood).T[:, :, None]
    peaks = scores.max(axis=0)
    scores -= peaks
    evidence = peaks + np.log(exp(scores).sum(axis=0))
    return evidence - 0.5 * freedom * np.log(widening)


def _weigh_shapes(old: Shadowing, scores: Array, extent: float) -> tuple[Shadowing, list[Shapes]]:
    """Sum `scores`, by source, shape and rescaling, into one shadowing and each one's odds."""
    stds = old.std_db * _RESCALINGS
    total = scores.sum(axis=0) + np.log(SHAPE_CHANCES)[:, None] - 2 * np.abs(np.log(stds / _STD_DB))
    weights = normalise(total)[0]
    within = np.exp(total - total.max(axis=1, keepdims=True))
    typical = np.maximum(np.sqrt(within @ stds**2 / within.sum(axis=1)), _LEAST_STD_DB)
    best = int(weights.sum(axis=1).argmax())
    others = total - scores
    chances = exp(others - others.max(axis=(1, 2), keepdims=True)).sum(axis=2)
    shapes = [Shapes(each, typical, best) for each in chances / chances.sum(axis=1, keepdims=True)]
    ranges, nuggets = SHAPES.T
    by_shape = weights.sum(axis=1)
    correlated = by_shape * (1 - nuggets) + 1e-9
    shadowing = Shadowing(
        std_db=max(float(np.sqrt(weights.sum(axis=0) @ stds**2)), _LEAST_STD_DB),
        range=extent * float(np.exp(correlated @ np.log(ranges) / correlated.sum())),
        nugget=min(float(by_shape @ nuggets), 1.0),
    )
    return shadowing, shapes
