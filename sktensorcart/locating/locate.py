"""From the sources' gains to their sites and positions: the second step of the default solver."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._pacing import Steps
from sktensorcart._typing import Array
from sktensorcart.locating.carriers import Carrier
from sktensorcart.locating.censoring import with_censoring
from sktensorcart.locating.doubt import doubting_remote
from sktensorcart.locating.environment import ChannelEstimate, Environment
from sktensorcart.locating.fields import krige_source, received_gains, with_faint_as_values
from sktensorcart.locating.gaps import with_gaps_as_bounds
from sktensorcart.locating.placing import Placement, place_carriers
from sktensorcart.locating.position import estimate_position
from sktensorcart.locating.posterior import Likelihood, PositionSearch, Posterior
from sktensorcart.locating.receivers import relative_floors
from sktensorcart.locating.smoothness import with_map_shadowing
from sktensorcart.locating.splitting import Sharing, split_components
from sktensorcart.propagation.field import FIELD_PLACES, SourceField
from sktensorcart.propagation.links import Links

# Several sources that all seem outside are far more often indoors, under a low eta. So positions
# and maps discount the outside by this factor, and only the regions do not.
_ALL_OUTSIDE = 0.15


class Location(NamedTuple):
    """One located source."""

    grid_index: int
    power: float
    gains: Array  # (N,), what each sensor receives: the measured gains reconciled with the model
    position: Array | None  # (d,)
    covariance: Array | None  # (d, d)
    field: SourceField
    site: int  # equal for the sources of one call that stand at one place
    component: int  # the column of the gains that it explains, alone or with others
    outside: float  # the chance that it stands beyond the sensors; NaN if there are no coordinates

    def scaled(self, factor: float) -> "Location":
        """Return the same source at `factor` times the power."""
        log_power = self.field.log_power + np.log(max(factor, 1e-100))
        field = self.field._replace(log_power=log_power)
        return self._replace(power=self.power * factor, gains=self.gains * factor, field=field)


def locate_sources(
    gains: Array,
    errors: Array,
    search: PositionSearch,
    lambda_p: float,
    start: Environment | None = None,
    learn: bool = True,
    *,
    fading: Array | None = None,
    floor_levels: Array | None = None,
    sharing: Sharing | None = None,
    smooth: bool = False,
) -> Steps[tuple[list[Location], Environment]]:
    """Locate sources from their gains, and learn the environment from them.

    Parameters
    ----------
    gains, errors : ndarray of shape (N, R)
        The gains and their standard errors; an infinite error means no reading.
    search : PositionSearch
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
    sharing : Sharing, optional
        If given, a column of `gains` that several places explain better than one gives several
        sources, one after the other.
    smooth : bool, default=False
        Refit the environment for the fields, given the places. It is then no `start`.
    """
    fading = np.zeros(gains.shape) if fading is None else fading
    levels = np.zeros(len(gains)) if floor_levels is None else floor_levels
    floors = relative_floors(levels * np.isfinite(errors).any(axis=1))
    packets = floor_levels is not None and not floor_levels.any()
    gains, errors = with_gaps_as_bounds(
        search.links.sites, gains, errors, packets, search.sensitivity
    )
    carriers = [Carrier.from_linear(*row) for row in zip(gains.T, errors.T, fading.T, strict=True)]
    carriers, search = doubting_remote(carriers, search)
    placed = yield from place_carriers(carriers, floors, search, lambda_p, start, learn)
    splits = {} if sharing is None else (yield from split_components(placed, search, sharing))
    yield 1.6 * search.cost(len(carriers))
    if not splits:
        placed = _for_the_map(placed, search.links) if smooth else placed
        return _whole(gains, carriers, placed, search, lambda_p), placed.channel.environment

    # The parts of a component have one residual, so only the strongest teaches the environment.
    groups, leading = placed.groups, list(carriers)
    for index, split in splits.items():
        for source in groups[index]:
            leading[source] = carriers[source].without(-split.log_shares[0], 0.0)
    placed = yield from place_carriers(leading, floors, search, lambda_p, start, learn)
    placed = _for_the_map(placed, search.links) if smooth else placed
    shared = {source for index in splits for source in groups[index]}
    located = _whole(gains, leading, placed, search, lambda_p)
    located = [each for each in located if each.component not in shared]
    bundle_of = {source: index for index, group in enumerate(placed.groups) for source in group}
    parts = [(groups[i], *part) for i, each in splits.items() for part in zip(*each, strict=True)]
    for site, (sources, cautious, log_share) in enumerate(parts, len(placed.sites)):
        spot = _Spot.of(cautious, search, site, alone=None)
        for source in sources:
            part, index = carriers[source].without(-log_share, 0.0), bundle_of[source]
            likelihood = placed.channel.likelihood(part, search.links, index, lambda_p)
            power = _power(likelihood, spot.pinned, search.links, placed.channel)
            reading = _Measured(source, gains[:, source] * np.exp(log_share), part, part, index)
            located.append(spot.locate(reading, power, placed.channel, search.links, lambda_p))
    return sorted(located, key=lambda each: each.component), placed.channel.environment


def _for_the_map(placed: Placement, links: Links) -> Placement:
    return with_censoring(with_map_shadowing(placed, links), links)


class _Measured(NamedTuple):
    """What was measured of one source."""

    component: int
    gains: Array  # (N,)
    carrier: Carrier
    pooled: Carrier  # with what the other carriers of its bundle add
    bundle: int


class _Spot(NamedTuple):
    """Where the sources of one site stand."""

    sample: Posterior  # of `FIELD_PLACES`
    pinned: Posterior  # the same, or only the grid point if they may well stand on one
    grid_index: int
    position: Array | None
    covariance: Array | None
    site: int
    outside: float

    @classmethod
    def of(
        cls, cautious: Posterior, search: PositionSearch, site: int, alone: Carrier | None
    ) -> "_Spot":
        """Summarise a posterior. `alone` has the gains, if there is no other site."""
        links, posterior = search.links, cautious
        if alone is None and links.table is None:
            beyond = search.region.is_outside(cautious.places)
            posterior = cautious.reweighted(_ALL_OUTSIDE**beyond)
        position, covariance, outside = estimate_position(posterior, cautious, search, alone)
        sample = pinned = posterior.thinned(FIELD_PLACES)
        if (point := posterior.grid_index) is None:
            assert position is not None and links.grid is not None
            point = int(cdist(position[None], links.grid).argmin())
        else:
            pinned = posterior.reweighted(posterior.grid_points == point).thinned(FIELD_PLACES)
        return cls(sample, pinned, point, position, covariance, site, outside)

    def locate(
        self,
        reading: _Measured,
        power: float,
        channel: ChannelEstimate,
        links: Links,
        lambda_p: float,
    ) -> Location:
        component, gains, carrier, pooled, bundle = reading
        sample, _, point, position, covariance, site, outside = self
        field, local_mean = krige_source(pooled, sample, links, channel, bundle, lambda_p)
        received = received_gains(gains, carrier, local_mean, channel, bundle, lambda_p)
        return Location(
            point, power, received, position, covariance, field, site, component, outside
        )


def _whole(
    gains: Array,
    carriers: list[Carrier],
    placed: Placement,
    search: PositionSearch,
    lambda_p: float,
) -> list[Location]:
    """Return one source for each carrier."""
    links, channel, located = search.links, placed.channel, {}
    for site, (indices, cautious) in enumerate(zip(placed.sites, placed.posteriors, strict=True)):
        alone = placed.bundles[indices[0]].pattern if len(placed.sites) == 1 else None
        spot = _Spot.of(cautious, search, site, alone)
        for index in indices:
            bundle = placed.bundles[index]
            power = _power(placed.likelihoods[index], spot.pinned, links, channel)
            for member, r in enumerate(placed.groups[index]):
                reading = _Measured(r, gains[:, r], carriers[r], bundle.member(member), index)
                own = float(power * np.exp(bundle.levels[member]))
                located[r] = spot.locate(reading, own, channel, links, lambda_p)
    return [located[source] for source in range(len(carriers))]


def _power(
    likelihood: Likelihood, sample: Posterior, links: Links, channel: ChannelEstimate
) -> float:
    """Return a power in the unit of the model gains, under the common exponent."""
    basis = likelihood.basis(sample, links)
    eta = np.full(len(sample.weights), channel.environment.exponent().mean)
    matcher = with_faint_as_values(likelihood.matcher, basis, eta, sample.weights)
    log_power = matcher.log_power(eta * basis)
    return float(np.exp(sample.weights @ log_power)) / (links.scale if links.table is None else 1.0)
