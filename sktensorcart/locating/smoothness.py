"""Learn the shadowing's smoothness for the map, where sensors are dense enough to show it."""

from functools import cache
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.locating.placing import Placement
from sktensorcart.propagation.links import Links, level_off
from sktensorcart.propagation.pooling import KRIGING_CELLS
from sktensorcart.propagation.shadowing import BY_SMOOTHNESS, DB_PER_LN, Shadowing

_FEWEST, _MOST = 32, 300  # sensors that heard a source
_SOURCES = 3
_RANGES = np.geomspace(0.015, 1.0, 7)  # in typical distances between sensors
_NUGGETS = np.array([1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8])
_HEIGHTS = np.array([0.01, 0.03, 0.06, 0.12, 0.25])  # likewise
_CLEAN = 0.03  # of the shadowing's variance: larger errors of the gains hide its smoothness
_CLEAR = 4.0  # log likelihood by which a shape must beat the one that the positions were found with


class _DenseGains(NamedTuple):
    """One source's log gains at n sensors, with the path loss from some likely places."""

    distances: Array  # (n, n)
    columns: Array  # (n, 2 + S): ones, the log gains, and the path loss per unit of eta
    error: float  # the usual variance of a gain that is known not to be shadowing


class _RangeFit(NamedTuple):
    """The best nugget and variance for one smoothness and range."""

    score: float
    length: int  # index of the range
    nugget: float
    variance: float


def with_map_shadowing(placed: Placement, links: Links) -> Placement:
    """Return the placement with the shadowing that best explains the gains, given the places."""
    old = placed.channel.environment.shadowing
    if links.table is not None or not (samples := _samples(placed, links)):
        return placed
    if (error := np.mean([each.error for each in samples])) > _CLEAN * old.variance:
        return placed
    # A range under the sensors' spacing is only another name for a nugget.
    spacing = np.median(np.partition(samples[0].distances, 1)[:, 1])
    lengths = links.extent * _RANGES[links.extent * _RANGES > spacing / 2]
    to_beat = _fits(samples, old._replace(nugget=0.0), np.array([old.nugget]))[0].max() + _CLEAR
    best, rougher, start = old, -np.inf, int(lengths.searchsorted(old.range))
    for kind in BY_SMOOTHNESS.values() if lengths.size else ():
        # A smoother shape fits with a shorter range.
        fit = _best_range(samples, kind, lengths, max(start - 1, 0))
        if fit.score > to_beat:
            shared, own = fit.variance * (1 - fit.nugget), fit.variance * fit.nugget
            own = max(own - error, _NUGGETS[0] * shared)
            std_db, nugget = DB_PER_LN * np.sqrt(shared + own), own / (shared + own)
            best = kind(float(std_db), float(lengths[fit.length]), float(nugget))
            to_beat = fit.score
        if fit.score < rougher - _CLEAR / 4:  # a still smoother one would do worse again
            break
        rougher, start = fit.score, fit.length
    environment = placed.channel.environment._replace(shadowing=best)
    return placed._replace(channel=placed.channel._replace(environment=environment))


def _best_range(
    samples: list[_DenseGains], kind: type[Shadowing], lengths: Array, index: int
) -> _RangeFit:
    """Climb from one of the `lengths` to the best, since each costs an eigendecomposition."""

    @cache
    def fit(index: int) -> _RangeFit:
        scores, variances = _fits(samples, kind(DB_PER_LN, lengths[index], 0.0), _NUGGETS)
        best = scores.argmax()
        return _RangeFit(scores[best], index, _NUGGETS[best], variances[best])

    for step in (-1, 1):
        while 0 <= index + step < len(lengths) and fit(index + step).score > fit(index).score:
            index += step
    return fit(index)


def _samples(placed: Placement, links: Links) -> list[_DenseGains]:
    samples: list[_DenseGains] = []
    for (index, *_), posterior in zip(placed.sites, placed.posteriors, strict=True):
        carrier = placed.bundles[index].pattern
        if carrier.gains.heard.sum() < _FEWEST or len(samples) == _SOURCES:
            continue
        calibrated = carrier.without(*placed.channel.receivers(index))
        carrier, cells = calibrated.pooled(links.sites, KRIGING_CELLS)
        # Gains that are far less sure than the others would pass for roughness.
        variances = carrier.variances
        clear = np.flatnonzero(variances <= 4 * np.median(variances[carrier.gains.heard]) + 1e-3)
        clear = clear[np.sort(np.argsort(-carrier.gains.values[clear], kind="stable")[:_MOST])]
        basis = links.basis(posterior.thinned(8).places, cells[clear])
        bases = [level_off(basis, height) for height in links.extent * _HEIGHTS]
        columns = np.column_stack([np.ones(len(clear)), carrier.gains.values[clear], *bases])
        columns[:, 1:] -= columns[:, 1:].mean(axis=0)
        distances = links.distances_among(cells[clear])
        samples.append(_DenseGains(distances, columns, float(variances[clear].mean())))
    return samples


def _fits(samples: list[_DenseGains], shape: Shadowing, nuggets: Array) -> tuple[Array, Array]:
    """Return the restricted log likelihood and the best variance under each nugget."""
    misfits, volumes, count = np.zeros(len(nuggets)), np.zeros(len(nuggets)), 0
    for distances, columns, _ in samples:
        values, vectors = np.linalg.eigh(shape.shared(distances) / shape.variance)
        weights = 1 / (np.outer(1 - nuggets, values.clip(min=0.0)) + nuggets[:, None])
        turned = vectors.T @ columns
        # Take out the power, and then eta along each path loss.
        with_ones, with_gains = (weights * turned[:, k] @ turned for k in (0, 1))
        squares = weights @ np.square(turned) - np.square(with_ones) / with_ones[:, :1]
        with_gains -= with_ones * with_ones[:, 1:2] / with_ones[:, :1]
        explained = np.square(with_gains[:, 2:]) / np.maximum(squares[:, 2:], 1e-12)
        misfits += np.maximum(squares[:, 1] - explained.max(axis=1), 1e-12)
        volumes += np.log(with_ones[:, 0]) - np.log(weights).sum(axis=1)
        count += len(values) - 1
    return -(count * np.log(misfits) + volumes) / 2, misfits / count
