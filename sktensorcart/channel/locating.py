"""From the sources' gains to their sites and positions: the second step of the default solver."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.channel.carriers import Bundle, Carrier
from sktensorcart.channel.environment import Beliefs, Environment, learn_environment, update_beliefs
from sktensorcart.channel.field import FIELD_PLACES, SourceField, krige_source, received_gains
from sktensorcart.channel.hypotheses import Hypotheses
from sktensorcart.channel.links import Links
from sktensorcart.channel.population import pool_sites
from sktensorcart.channel.posterior import Likelihood, Posterior, Scorer, Search
from sktensorcart.channel.power_prior import power_factors
from sktensorcart.channel.receivers import relative_floors
from sktensorcart.channel.sites import (
    Groups,
    alike_branches,
    coincident_groups,
    join_on_grid,
    proportional_groups,
    roots,
)

# Several sources that all seem outside are far more often indoors, under a low eta. So positions
# and maps discount the outside by this factor, and only the regions do not.
_ALL_OUTSIDE = 0.15
_CORE = 0.5  # of the posterior's spread; within it the centre is a mean, and so is stable
_MEDIAN_STEPS = 6  # of Weiszfeld's iteration


class Location(NamedTuple):
    """One located source."""

    grid_index: int
    power: float
    gains: Array  # (N,), what each sensor receives: the measured gains reconciled with the model
    position: Array | None  # (d,)
    covariance: Array | None  # (d, d)
    field: SourceField
    site: int  # equal for the sources of one call that stand at one place

    def scaled(self, factor: float) -> "Location":
        """Return the same source at `factor` times the power."""
        log_power = self.field.log_power + np.log(max(factor, 1e-100))
        field = self.field._replace(log_power=log_power)
        return self._replace(power=self.power * factor, gains=self.gains * factor, field=field)


def locate_sources(
    gains: Array,
    errors: Array,
    search: Search,
    lambda_p: float,
    start: Environment | None = None,
    learn: bool = True,
    *,
    fading: Array | None = None,
    floor_levels: Array | None = None,
) -> tuple[list[Location], Environment]:
    """Locate sources from their gains, and learn the environment from them.

    Parameters
    ----------
    gains, errors : ndarray of shape (N, R)
        The gains and their standard errors; an infinite error means no reading.
    search : Search
    lambda_p : float
        Trades a departure from the model against a gain's own error.
    start : Environment, optional
        That of an earlier fit.
    learn : bool, default=True
        If False, `start` is used as it is.
    fading : ndarray of shape (N, R), optional
        The variance of the factor, of mean 1, by which each gain departs from its local mean.
    floor_levels : ndarray of shape (N,), optional
        Each sensor's noise floor, which hints at its gain; 0 where it is not known.
    """
    links = search.links
    fading = np.zeros(gains.shape) if fading is None else fading
    carriers = [Carrier.from_linear(*row) for row in zip(gains.T, errors.T, fading.T, strict=True)]
    levels = np.zeros(len(gains)) if floor_levels is None else floor_levels
    floors = relative_floors(levels * np.isfinite(errors).any(axis=1))
    groups, bundles, beliefs = _find_bundles(carriers, floors, search, start, learn)
    likelihoods = [
        beliefs.likelihood(bundle.pattern, links, index, lambda_p)
        for index, bundle in enumerate(bundles)
    ]
    sites = _find_sites(groups, likelihoods, search)
    posteriors = _sum_over_unknowns(sites, likelihoods, search, beliefs, lambda_p)
    if (learn or start is None) and _is_stale(beliefs, bundles, likelihoods, posteriors):
        # The map needs the environment that suits these positions and heights.
        site_of = {index: site for site, indices in enumerate(sites) for index in indices}
        beliefs = update_beliefs(
            beliefs,
            [
                beliefs.likelihood(each.member(0), links, r, coarse=False)
                for r, each in enumerate(bundles)
            ],
            [posteriors[site_of[index]] for index in range(len(bundles))],
            floors,
            links,
        )
    by_site = [[likelihoods[index] for index in site] for site in sites]
    posteriors = _with_like_powers(posteriors, by_site, links, beliefs.environment.exponent().mean)
    located = {}
    for site, (indices, cautious) in enumerate(zip(sites, posteriors, strict=True)):
        posterior = cautious
        if len(sites) > 1 and links.table is None:
            outside = search.region.is_outside(cautious.places)
            posterior = cautious.reweighted(_ALL_OUTSIDE**outside)
        position, covariance = _moments(posterior, cautious, links)
        point = posterior.grid_index
        if point is None:
            assert position is not None and links.grid is not None
            point = int(cdist(position[None], links.grid).argmin())
        for index in indices:
            bundle = bundles[index]
            powers = _power(likelihoods[index], posterior, links, beliefs) * np.exp(bundle.levels)
            for member, source in enumerate(groups[index]):
                field, local_mean = krige_source(
                    bundle.member(member), posterior, links, beliefs, index, lambda_p
                )
                received = received_gains(
                    gains[:, source], carriers[source], local_mean, beliefs, index, lambda_p
                )
                located[source] = Location(
                    point, float(powers[member]), received, position, covariance, field, site
                )
    return [located[source] for source in range(len(carriers))], beliefs.environment


def _find_bundles(
    carriers: Sequence[Carrier],
    floors: Array,
    search: Search,
    start: Environment | None,
    learn: bool,
) -> tuple[Groups, list[Bundle], Beliefs]:
    """Group the carriers that share their shadowing, and learn from each group once."""

    def beliefs_from(sources: list[Carrier], begin: Environment | None) -> Beliefs:
        beliefs = Beliefs.before_data(search.links, len(sources), floors, begin)
        if start is not None and not learn:
            return beliefs
        return learn_environment(sources, floors, search, beliefs)

    # Until the groups are known, one source speaks for all that may share its shadowing.
    branches = alike_branches(carriers)
    groups = [branches[root].sources for root in roots(branches)]
    beliefs = beliefs_from([carriers[group[0]] for group in groups], start)
    if len(groups) == len(carriers):
        return groups, [Bundle.of([carrier]) for carrier in carriers], beliefs
    groups = proportional_groups(
        carriers,
        branches,
        search,
        lambda carrier: beliefs.likelihood(carrier, search.links, coarse=False),
    )
    bundles = [Bundle.of([carriers[source] for source in group]) for group in groups]
    return groups, bundles, beliefs_from([each.member(0) for each in bundles], beliefs.environment)


def _find_sites(groups: Groups, likelihoods: list[Likelihood], search: Search) -> Groups:
    """Group the bundles that stand at one place."""
    if len(groups) < 2:
        return [[0]] * len(groups)
    posteriors, evidence = search.posteriors([[each] for each in likelihoods])
    sites = [[index] for index in range(len(groups))]
    # Where most carriers share a mast's shadowing, other shadowing means another mast.
    if 2 * sum(len(group) == 1 for group in groups) > sum(map(len, groups)):
        sites = coincident_groups(likelihoods, posteriors, evidence, search)
    return join_on_grid(sites, posteriors)


def _sum_over_unknowns(
    sites: Groups, likelihoods: list[Likelihood], search: Search, beliefs: Beliefs, lambda_p: float
) -> list[Posterior]:
    """Return each site's posterior, with none of the channel's statistics held."""
    links, eta = search.links, beliefs.environment.eta_prior
    # A table has no bearings or heights, and one gain says nothing of the channel.
    placed = [
        links.table is None and all(likelihoods[r].matcher.gains.heard.sum() > 1 for r in site)
        for site in sites
    ]

    def scorer(r: int, summed: bool) -> Scorer:
        if not summed:
            return likelihoods[r]
        return Hypotheses(likelihoods[r], beliefs.shapes[r], eta, links, lambda_p)

    scorers = [
        [scorer(r, summed) for r in site] for site, summed in zip(sites, placed, strict=True)
    ]
    posteriors = [each.reweighted(1.0) for each in search.posteriors(scorers, far=True)[0]]
    if sum(placed) < 2:
        return posteriors
    pooled = iter(pool_sites(list(compress(posteriors, placed)), search.region, eta))
    return [
        next(pooled) if summed else each for each, summed in zip(posteriors, placed, strict=True)
    ]


def _is_stale(
    beliefs: Beliefs,
    bundles: list[Bundle],
    likelihoods: list[Likelihood],
    posteriors: list[Posterior],
) -> bool:
    """Tell whether the environment was learnt from pooled cells, or with an eta now in doubt."""
    for bundle, likelihood in zip(bundles, likelihoods, strict=True):
        if len(likelihood.sensors) < bundle.pattern.gains.heard.sum():
            return True
    eta, variance = beliefs.environment.exponent()
    gaps = [each.weights @ each.traits.eta - eta for each in posteriors]
    return bool(variance and gaps and np.mean(gaps) ** 2 > variance)


def _with_like_powers(
    posteriors: list[Posterior], sites: list[list[Likelihood]], links: Links, eta: float
) -> list[Posterior]:
    """Reweigh the posteriors by the power prior, in which a site has one vote: its mean power."""
    heard = [s for s, site in enumerate(sites) if site[0].matcher.gains.heard.any()]
    if len(heard) < 2:
        return posteriors
    votes = power_factors(
        [
            np.mean([each.log_power(posteriors[s], links, eta) for each in sites[s]], axis=0)
            for s in heard
        ],
        [posteriors[s].weights for s in heard],
        [float(np.mean([each.matcher.power_variance for each in sites[s]])) for s in heard],
    )
    factors = dict(zip(heard, votes, strict=True))
    return [each.reweighted(factors.get(site, 1.0)) for site, each in enumerate(posteriors)]


def _power(likelihood: Likelihood, posterior: Posterior, links: Links, beliefs: Beliefs) -> float:
    """Return a power in the unit of the model gains, under the common exponent."""
    if (point := posterior.grid_index) is not None:
        posterior = posterior.reweighted(1.0 * (posterior.grid_points == point))
    sample = posterior.thinned(FIELD_PLACES)
    log_power = likelihood.log_power(sample, links, beliefs.environment.exponent().mean)
    return float(np.exp(sample.weights @ log_power)) / (links.scale if links.table is None else 1.0)


def _centre(places: Array, weights: Array) -> Array:
    """Return a smoothed spatial median, which a long, faint tail drags less than a mean."""
    centre = weights @ places
    core = _CORE**2 * weights @ np.square(places - centre).sum(axis=1)
    for _ in range(_MEDIAN_STEPS if core else 0):
        pulls = weights / np.sqrt(core + np.square(places - centre).sum(axis=1))
        centre = pulls @ places / pulls.sum()
    return centre


def _moments(
    posterior: Posterior, cautious: Posterior, links: Links
) -> tuple[Array | None, Array | None]:
    """Return the posterior's centre, and the `cautious` one's second moment about that."""
    if links.grid is None:
        return None, None
    places, weights = cautious.places, cautious.weights
    variances = weights @ np.square(cautious.sides) / 12
    if links.table is not None:
        # A table says nothing of places between its columns.
        places, variances = links.grid[places], links.cell_sides**2 / 12
    centre = _centre(places if posterior is cautious else posterior.places, posterior.weights)
    centred = places - centre
    return centre, (centred.T * weights) @ centred + np.diag(variances)
