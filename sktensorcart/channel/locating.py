"""From the sources' gains to their positions: the second step of the default solver."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.channel.environment import Environment, Sighting, update_environment
from sktensorcart.channel.field import SourceField, krige_source
from sktensorcart.channel.links import Links
from sktensorcart.channel.matching import LogGains, Matcher, weigh_perturbation
from sktensorcart.channel.posterior import Posterior, Search
from sktensorcart.channel.power_prior import power_factors

_NEAREST_SENSORS = 128  # farther ones add little but cubic cost
_MAX_ROUNDS = 16


class Location(NamedTuple):
    """One located source."""

    grid_index: int
    power: float
    gains: Array  # (N,), the measured gains reconciled with the model
    position: Array | None  # (d,)
    covariance: Array | None  # (d, d)
    field: SourceField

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
) -> tuple[list[Location], Environment]:
    """Locate sources from their gains and standard errors, ``(N, R)``.

    The environment is learnt from the sources themselves, from the `start` of an earlier fit.
    Without `learn`, that start is used as it is.
    """
    links = search.links
    observed = [LogGains.from_linear(*pair) for pair in zip(gains.T, errors.T, strict=True)]
    subsets = [_nearest_sensors(source, links) for source in observed]
    local = [source.take(subset) for source, subset in zip(observed, subsets, strict=True)]
    environment = Environment.before_data(links, len(local))
    if start is not None:
        same = start.eta_evidence.shape == environment.eta_evidence.shape
        environment = start if same else start._replace(eta_evidence=environment.eta_evidence)
    if learn or start is None:
        environment = _learn_environment(local, subsets, search, environment, start is not None)
    matchers = _matchers(local, subsets, links, environment, lambda_p)
    locations = []
    posteriors = [each.reweighted(1.0) for each in search.posteriors(matchers, subsets)]
    posteriors = _with_like_powers(
        posteriors, matchers, subsets, links, environment.exponent().mean
    )
    for source, posterior in enumerate(posteriors):
        exponent = environment.exponent(without=source)
        field, fitted = krige_source(
            observed[source], posterior, links, environment, exponent, lambda_p
        )
        position, covariance = _moments(posterior, links)
        index = posterior.grid_index
        if index is None:
            assert position is not None and links.grid is not None
            index = int(cdist(position[None], links.grid).argmin())
        places, weights = field.places, field.weights
        if posterior.grid_index is not None:
            places, weights = links.place_of(index), np.ones(1)
        power = _power(matchers[source], subsets[source], places, weights, links, environment)
        locations.append(Location(index, power, fitted, position, covariance, field))
    return locations, environment


def _with_like_powers(
    posteriors: list[Posterior],
    matchers: list[Matcher],
    subsets: list[Indices],
    links: Links,
    eta: float,
) -> list[Posterior]:
    heard = [source for source, matcher in enumerate(matchers) if matcher.gains.heard.any()]
    if len(heard) < 2:
        return posteriors
    votes = power_factors(
        [matchers[r].log_power(eta * links.basis(posteriors[r].places, subsets[r])) for r in heard],
        [posteriors[r].weights for r in heard],
        [matchers[r].power_variance.item() for r in heard],
    )
    factors = dict(zip(heard, votes, strict=True))
    return [each.reweighted(factors.get(source, 1.0)) for source, each in enumerate(posteriors)]


def _power(
    matcher: Matcher,
    sensors: Indices,
    places: np.ndarray,
    weights: Array,
    links: Links,
    environment: Environment,
) -> float:
    """Return a source's power in the unit of the model gains, under the common exponent."""
    log_power = matcher.log_power(environment.exponent().mean * links.basis(places, sensors))
    return float(np.exp(weights @ log_power)) / (links.scale if links.table is None else 1.0)


def _nearest_sensors(gains: LogGains, links: Links) -> Indices:
    read = np.flatnonzero(gains.heard | gains.faint)
    if len(read) <= _NEAREST_SENSORS:
        return read
    loudest = np.argsort(np.where(gains.heard, gains.values, -np.inf))[-5:]
    remoteness = np.median(links.distances[loudest][:, read], axis=0)
    return np.sort(read[np.argsort(remoteness)[:_NEAREST_SENSORS]])


def _matchers(
    local: list[LogGains],
    subsets: list[Indices],
    links: Links,
    environment: Environment,
    weight: float,
) -> list[Matcher]:
    """Build each source's matcher; `weight` trades the perturbation against the gains' errors."""
    return [
        Matcher(
            *weigh_perturbation(gains, environment.covariance(links, sensors), weight),
            environment.exponent(without=source),
        )
        for source, (gains, sensors) in enumerate(zip(local, subsets, strict=True))
    ]


def _learn_environment(
    local: list[LogGains],
    subsets: list[Indices],
    search: Search,
    environment: Environment,
    warm: bool,
) -> Environment:
    """Alternate between the positions and the environment until the latter settles."""
    links = search.links
    for round_ in range(_MAX_ROUNDS if local else 0):
        matchers = _matchers(local, subsets, links, environment, 1.0)
        samples = [posterior.thinned() for posterior in search.posteriors(matchers, subsets)]
        sightings = [
            Sighting(gains, sensors, matcher, links.basis(places, sensors), weights)
            for gains, sensors, matcher, (places, weights) in zip(
                local, subsets, matchers, samples, strict=True
            )
        ]
        old, environment = environment, update_environment(environment, sightings, links)
        change = abs(np.log(environment.shadowing.std_db / old.shadowing.std_db))
        same_sensors = np.array_equal(environment.oddness > 0, old.oddness > 0)
        if (round_ or warm) and change < (0.4 if warm else 0.15) and (same_sensors or round_ > 3):
            break
    return environment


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
