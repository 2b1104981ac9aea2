"""From the sources' gains to their sites and positions: the second step of the default solver."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.channel.carriers import Bundle, Carrier
from sktensorcart.channel.environment import Beliefs, Environment, learn_environment
from sktensorcart.channel.field import FIELD_PLACES, SourceField, krige_source, received_gains
from sktensorcart.channel.links import Links
from sktensorcart.channel.posterior import Likelihood, Posterior, Search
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
    sites, posteriors = _find_sites(
        groups, likelihoods, search, beliefs.environment.exponent().mean
    )
    located = {}
    for site, (indices, posterior) in enumerate(zip(sites, posteriors, strict=True)):
        position, covariance = _moments(posterior, links)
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
        return learn_environment(sources, floors, search, beliefs, warm=start is not None)

    # Until the groups are known, one source speaks for all that may share its shadowing.
    branches = alike_branches(carriers)
    groups = [branches[root].sources for root in roots(branches)]
    beliefs = beliefs_from([carriers[group[0]] for group in groups], start)
    if len(groups) == len(carriers):
        return groups, [Bundle.of([carrier]) for carrier in carriers], beliefs
    groups = proportional_groups(
        carriers, branches, search, lambda carrier: beliefs.likelihood(carrier, search.links)
    )
    bundles = [Bundle.of([carriers[source] for source in group]) for group in groups]
    return groups, bundles, beliefs_from([each.member(0) for each in bundles], beliefs.environment)


def _find_sites(
    groups: Groups, likelihoods: list[Likelihood], search: Search, eta: float
) -> tuple[Groups, list[Posterior]]:
    """Group the bundles that stand at one place, and return each site's posterior."""
    posteriors, evidence = search.posteriors([[each] for each in likelihoods])
    sites = [[index] for index in range(len(groups))]
    # Where most carriers share a mast's shadowing, other shadowing means another mast.
    if 2 * sum(len(group) == 1 for group in groups) > sum(map(len, groups)):
        sites = coincident_groups(likelihoods, posteriors, evidence, search)
    sites = join_on_grid(sites, posteriors)
    by_site = [[likelihoods[index] for index in site] for site in sites]
    if len(sites) < len(likelihoods):
        posteriors = search.posteriors(by_site)[0]
    else:
        posteriors = [posteriors[index] for (index,) in sites]
    posteriors = [each.reweighted(1.0) for each in posteriors]
    return sites, _with_like_powers(posteriors, by_site, search.links, eta)


def _with_like_powers(
    posteriors: list[Posterior], sites: list[list[Likelihood]], links: Links, eta: float
) -> list[Posterior]:
    """Reweigh the posteriors by the power prior, in which a site has one vote: its mean power."""
    heard = [s for s, site in enumerate(sites) if site[0].matcher.gains.heard.any()]
    if len(heard) < 2:
        return posteriors
    votes = power_factors(
        [
            np.mean([each.log_power(posteriors[s].places, links, eta) for each in sites[s]], axis=0)
            for s in heard
        ],
        [posteriors[s].weights for s in heard],
        [float(np.mean([each.matcher.power_variance for each in sites[s]])) for s in heard],
    )
    factors = dict(zip(heard, votes, strict=True))
    return [each.reweighted(factors.get(site, 1.0)) for site, each in enumerate(posteriors)]


def _power(likelihood: Likelihood, posterior: Posterior, links: Links, beliefs: Beliefs) -> float:
    """Return a power in the unit of the model gains, under the common exponent."""
    if posterior.grid_index is None:
        places, weights = posterior.thinned(FIELD_PLACES)
    else:
        places, weights = links.place_of(posterior.grid_index), np.ones(1)
    log_power = likelihood.log_power(places, links, beliefs.environment.exponent().mean)
    return float(np.exp(weights @ log_power)) / (links.scale if links.table is None else 1.0)


def _moments(posterior: Posterior, links: Links) -> tuple[Array | None, Array | None]:
    """Return the posterior's mean and covariance, if there are coordinates."""
    if links.grid is None:
        return None, None
    places, weights = posterior.places, posterior.weights
    variances = weights @ np.square(posterior.sides) / 12
    if links.table is not None:
        # A table says nothing of places between its columns.
        places, variances = links.grid[places], links.cell_sides**2 / 12
    mean = weights @ places
    centred = places - mean
    return mean, (centred.T * weights) @ centred + np.diag(variances)
