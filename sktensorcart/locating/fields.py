"""Fit each source's field to its gains and its posterior: the solver's third step."""

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.locating.carriers import Carrier
from sktensorcart.locating.environment import ChannelEstimate
from sktensorcart.locating.likelihood import LogGains, Matcher, weigh_perturbation
from sktensorcart.locating.posterior import Posterior
from sktensorcart.propagation.field import FIELD_PLACES, SourceField, blur_radius
from sktensorcart.propagation.kriging import add_to_diagonal
from sktensorcart.propagation.links import Links, level_off
from sktensorcart.propagation.pooling import KRIGING_CELLS

_BLOCK = 256  # sensors at a time, to spare memory
# In typical distances between sensors, and equally likely beforehand.
_HEIGHTS = np.geomspace(0.005, 0.3, 20)
_HIGH = 0.95  # a quantile: in linear power, too high a peak costs far more than too low a one
_NODES = np.linspace(-5, 5, 81)


def krige_source(
    carrier: Carrier,
    sample: Posterior,
    links: Links,
    channel: ChannelEstimate,
    source: int,
    lambda_p: float,
) -> tuple[SourceField, Array]:
    """Build a source's field, and estimate its local mean log gain at every sensor, ``(N,)``.

    The `sample` is its posterior, thinned to `FIELD_PLACES`.
    """
    places, weights = sample.places, sample.weights
    everywhere = links.basis(places)
    if blur := blur_radius(places, weights):
        everywhere = np.minimum(everywhere, -np.log(blur))
    calibrated = carrier.without(*channel.receivers(source))
    (gains, scatter), cells = calibrated.pooled(links.sites, KRIGING_CELLS)
    exponent = channel.environment.exponent(without=source)
    shadowing = channel.environment.shadowing.covariance(links.distances_among(cells))
    gains, covariance = weigh_perturbation(
        gains, add_to_diagonal(shadowing.copy(), scatter), lambda_p
    )
    matcher = Matcher(gains, covariance, exponent)
    heights = _heights(matcher, everywhere[cells], links, blur * np.sqrt(FIELD_PLACES))
    everywhere = level_off(everywhere, heights)
    basis = everywhere[cells]
    eta = matcher.match_heard(basis).eta
    matcher = with_faint_as_values(matcher, basis, eta, weights)
    gains = matcher.gains
    log_power = matcher.log_power(eta * basis)
    sensors = gains.heard.nonzero()[0]
    precision = matcher.kriging.plain_precision if sensors.size else np.zeros((0, 0))
    expected = log_power + eta * basis
    coefficients = precision @ (gains.values[:, None] - expected)[sensors]
    # The field is used with the shadowing's own covariance, not the weighted one.
    undo = max(lambda_p, 1.0)
    precision /= undo
    field = SourceField(
        places,
        weights,
        eta,
        log_power,
        cells[sensors],
        coefficients / undo,
        precision,
        heights,
    )
    local_mean, pull = (log_power + eta * everywhere) @ weights, field.coefficients @ weights
    local_mean[cells] += shadowing @ np.bincount(sensors, pull, len(cells))
    others = (np.bincount(cells, minlength=len(everywhere)) == 0).nonzero()[0]
    for first in range(0, len(others), _BLOCK):
        rows = others[first : first + _BLOCK]
        distances = cdist(links.sites[rows], links.sites[field.sensors])
        local_mean[rows] += channel.environment.shadowing.shared(distances) @ pull
    if len(cells) == KRIGING_CELLS:
        # A cell's mean has lost what is each sensor's own.
        own = channel.environment.shadowing.variance * channel.environment.shadowing.nugget
        local_mean += own / (own + calibrated.variances) * (calibrated.gains.values - local_mean)
    return field, local_mean


def _heights(matcher: Matcher, basis: Array, links: Links, spread: float) -> Array:
    """Return the distance at which path loss levels off, for each of the places in `basis`.

    The sensors rule out heights much above the nearest one's distance, and often no others. One of
    the largest that are left gives the lowest peak that fits. Averaging over the places flattens
    the peak within their `spread` already, which is not done twice.
    """
    if not links.levels_off:
        return np.zeros(basis.shape[1])
    heights = links.extent * _HEIGHTS
    bases = level_off(basis[:, None], heights[:, None]).reshape(
        len(basis), len(heights) * basis.shape[1]
    )
    scores = matcher.match(bases).log_likelihood.reshape(len(heights), -1)
    weights = np.exp(scores - scores.max(axis=0)) + np.finfo(float).tiny
    below = np.cumsum(weights, axis=0)
    # The height at which `below` reaches each level, interpolated: each step counts in part.
    wanted = np.array([0.5, _HIGH])[:, None, None] * below[-1]
    passed = (wanted - below[:-1]).clip(0.0, weights[1:]) / weights[1:]
    middle, high = heights[0] + (heights[1:] - heights[:-1]) @ passed
    return np.sqrt(np.maximum(high**2 - spread**2, middle**2))


def received_gains(
    measured: Array,
    carrier: Carrier,
    local_mean: Array,
    channel: ChannelEstimate,
    source: int,
    lambda_p: float,
) -> Array:
    """Put each link's fading and each receiver's gain back on the local mean, ``(N,)``.

    What a `measured` gain has beyond the local mean is shared between those and its error.
    """
    receivers = channel.receivers(source)
    gains, scatter = weigh_perturbation(*carrier.without(*receivers), lambda_p)
    received = local_mean + receivers.means
    heard, faint = gains.heard, gains.faint & (scatter > 0)
    error_share = gains.variances / np.maximum(gains.variances + scatter, np.finfo(float).tiny)
    received[heard] = np.log(measured[heard]) - (error_share * (gains.values - local_mean))[heard]
    if faint.any():
        spread = np.sqrt(scatter[faint])
        received[faint] += spread * _faint_moments(gains.take(faint), local_mean[faint], spread)[0]
    return np.exp(received)


def _faint_moments(gains: LogGains, mean: Array, spread: Array) -> tuple[Array, Array]:
    """Return the mean and variance of normal log gains, in `spread`s, once they were faint."""
    nodes = mean[:, None] + spread[:, None] * _NODES
    in_errors = np.exp(np.minimum(nodes - gains.values[:, None], 30.0))
    scores = -0.5 * (_NODES**2 + np.square(gains.scores[:, None] - in_errors))
    mass = np.exp(scores - scores.max(axis=1, keepdims=True))
    mass /= mass.sum(axis=1, keepdims=True)
    shift = mass @ _NODES
    return shift, mass @ _NODES**2 - shift**2


def with_faint_as_values(matcher: Matcher, basis: Array, eta: Array, weights: Array) -> Matcher:
    """Replace each upper bound with the Gaussian reading that would have the same effect.

    Without them a power is too high: of the marginal gains, only those that noise raised are heard.
    """
    gains = matcher.gains
    if not (gains.heard.any() and gains.faint.any()):
        return matcher
    means = matcher.faint_mean(basis, eta)
    faint = gains.faint
    mean = means @ weights
    prior = matcher.faint_variance + np.square(means - mean[:, None]) @ weights + 1e-12
    shift, kept = _faint_moments(gains.take(faint), mean, np.sqrt(prior))
    kept = np.clip(kept, 0.05, 0.95)
    values, variances = gains.values.copy(), gains.variances.copy()
    values[faint] = mean + np.sqrt(prior) * shift / (1 - kept)
    variances[faint] = prior * kept / (1 - kept)
    gains = LogGains(values, variances, gains.heard | faint, np.zeros_like(faint), gains.scores)
    return Matcher(gains, matcher.covariance, matcher.exponent)
