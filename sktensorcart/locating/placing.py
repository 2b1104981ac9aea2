"""Group the sources into sites, learn the environment, and find each site's posterior."""

from collections.abc import Sequence
from functools import reduce
from itertools import compress
from statistics import fmean
from typing import NamedTuple

import numpy as np

from sktensorcart._pacing import Steps
from sktensorcart._typing import Array
from sktensorcart.locating.carriers import Bundle, Carrier
from sktensorcart.locating.environment import (
    ChannelEstimate,
    Environment,
    learn_environment,
    update_channel,
)
from sktensorcart.locating.hypotheses import Hypotheses
from sktensorcart.locating.population import pool_sites
from sktensorcart.locating.posterior import Likelihood, PositionSearch, Posterior, Scorer
from sktensorcart.locating.power_prior import power_factors
from sktensorcart.locating.sites import (
    Groups,
    alike_branches,
    coincident_groups,
    join_on_grid,
    proportional_groups,
    roots,
)
from sktensorcart.propagation.links import Links


class Placement(NamedTuple):
    """Sources in bundles that share their shadowing, and bundles in sites that share a place."""

    groups: Groups  # the sources of each bundle
    bundles: list[Bundle]
    likelihoods: list[Likelihood]  # by bundle
    sites: Groups  # the bundles of each site
    posteriors: list[Posterior]  # by site
    channel: ChannelEstimate
    floors: Array  # (N,), as `relative_floors` gives them


def place_carriers(
    carriers: Sequence[Carrier],
    floors: Array,
    search: PositionSearch,
    lambda_p: float,
    start: Environment | None,
    learn: bool,
) -> Steps[Placement]:
    """Give each carrier one place. The other arguments are those of `locate_sources`."""
    links = search.links
    yield search.cost(3.5 * len(carriers))
    groups, bundles, channel = _find_bundles(carriers, floors, search, start, learn)
    likelihoods = [
        channel.likelihood(bundle.pattern, links, index, lambda_p)
        for index, bundle in enumerate(bundles)
    ]
    yield search.cost(len(bundles))
    sites = _find_sites(groups, likelihoods, search)
    yield search.cost(2.5 * len(bundles))
    posteriors = _sum_over_unknowns(sites, likelihoods, search, channel, lambda_p)
    yield search.cost(len(bundles))
    if (learn or start is None) and _is_stale(channel, bundles, likelihoods, posteriors):
        # The map needs the environment that suits these positions and heights.
        site_of = {index: site for site, indices in enumerate(sites) for index in indices}
        by_bundle = [posteriors[site_of[index]] for index in range(len(bundles))]
        leading = [bundle.member(0) for bundle in bundles]
        channel = update_channel(channel, leading, by_bundle, floors, search)
    by_site = [[likelihoods[index] for index in site] for site in sites]
    posteriors = _with_like_powers(posteriors, by_site, links, channel.environment.exponent().mean)
    return Placement(groups, bundles, likelihoods, sites, posteriors, channel, floors)


def _find_bundles(
    carriers: Sequence[Carrier],
    floors: Array,
    search: PositionSearch,
    start: Environment | None,
    learn: bool,
) -> tuple[Groups, list[Bundle], ChannelEstimate]:
    """Group the carriers that share their shadowing, and learn from each group once."""

    def estimate_channel(sources: list[Carrier], begin: Environment | None) -> ChannelEstimate:
        channel = ChannelEstimate.before_data(search.links, len(sources), floors, begin)
        if start is not None and not learn:
            return channel
        return learn_environment(sources, floors, search, channel)

    # Until the groups are known, one source speaks for all that may share its shadowing.
    branches = alike_branches(carriers)
    groups = [branches[root].sources for root in roots(branches)]
    channel = estimate_channel([carriers[group[0]] for group in groups], start)
    if len(groups) == len(carriers):
        return groups, [Bundle.of([carrier]) for carrier in carriers], channel
    groups = proportional_groups(
        carriers,
        branches,
        search,
        lambda carrier: channel.likelihood(carrier, search.links, coarse=False),
    )
    bundles = [Bundle.of([carriers[source] for source in group]) for group in groups]
    return (
        groups,
        bundles,
        estimate_channel([each.member(0) for each in bundles], channel.environment),
    )


def _find_sites(groups: Groups, likelihoods: list[Likelihood], search: PositionSearch) -> Groups:
    """Group the bundles that stand at one place."""
    sites = [[index] for index in range(len(groups))]
    # Where most carriers share a mast's shadowing, other shadowing means another mast.
    may_coincide = 2 * sum(len(group) == 1 for group in groups) > sum(map(len, groups))
    has_points = search.links.grid_given or search.links.table is not None
    if len(groups) < 2 or not (may_coincide or has_points):
        return sites
    posteriors, evidence = search.posteriors([[each] for each in likelihoods])
    if may_coincide:
        sites = coincident_groups(likelihoods, posteriors, evidence, search)
    return join_on_grid(sites, posteriors)


def _sum_over_unknowns(
    sites: Groups,
    likelihoods: list[Likelihood],
    search: PositionSearch,
    channel: ChannelEstimate,
    lambda_p: float,
) -> list[Posterior]:
    """Return each site's posterior, with none of the channel's statistics held."""
    links, eta = search.links, channel.environment.eta_prior
    # A table has no bearings or heights, and one gain says nothing of the channel.
    placed = [
        links.table is None and all(likelihoods[r].matcher.gains.heard.sum() > 1 for r in site)
        for site in sites
    ]

    def scorer(r: int, summed: bool) -> Scorer:
        if not summed:
            return likelihoods[r]
        return Hypotheses(likelihoods[r], channel.shapes[r], eta, links, lambda_p)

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
    channel: ChannelEstimate,
    bundles: list[Bundle],
    likelihoods: list[Likelihood],
    posteriors: list[Posterior],
) -> bool:
    """Tell whether the environment was learnt from pooled cells, or with an eta now in doubt."""
    for bundle, likelihood in zip(bundles, likelihoods, strict=True):
        if len(likelihood.sensors) < bundle.pattern.gains.heard.sum():
            return True
    eta, variance = channel.environment.exponent()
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
            reduce(np.add, [each.log_power(posteriors[s], links, eta) for each in sites[s]])
            / len(sites[s])
            for s in heard
        ],
        [posteriors[s].weights for s in heard],
        [fmean(each.matcher.power_variance.item() for each in sites[s]) for s in heard],
    )
    factors = dict(zip(heard, votes, strict=True))
    return [each.reweighted(factors.get(site, 1.0)) for site, each in enumerate(posteriors)]
