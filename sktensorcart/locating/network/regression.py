"""Fit the network to transmissions whose places and powers are given."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from sktensorcart._typing import Array
from sktensorcart.locating.network.likelihood import (
    OFF,
    STRAY,
    STRAY_DENSITY,
    WEAK,
    NetworkModel,
    ScatterTail,
    median_slope,
)
from sktensorcart.propagation.shadowing import DB_PER_LN

# How far receivers differ in gain, and in the logs of scale and depth and the log odds of a loss.
_DIFFERENCES = np.array([4.0, 0.15, 0.5, 1.0])[:, None]
_FREEDOM = 2.0  # of Student's t, by which one receiver may differ far more
# Eta, the log of the height in units, and the log of the skew.
_USUAL = np.array([3.0, np.log(0.1), np.log(1.3)])
_DOUBTS = np.array([0.8, 0.3, 0.3])
_STEPS = 10
_USUAL_SCALE, _SCALE_DOUBT = np.log(3.7), 0.3  # of the log of the typical receiver's
_LEAST_SCALE = 0.3  # dB


class Placed(NamedTuple):
    """M transmissions with all that is not the network's."""

    db: Array  # (M, N)
    squares: Array  # (M, N), of the distances
    extras: Array  # (M, N) or (M, 1): the power, and any shadowing that is known
    weights: Array  # (M,)


class Slopes(NamedTuple):
    """The weighted cost of some readings, and its slopes."""

    cost: float
    by_signal: Array  # (M, N)
    by_receiver: Array  # (4, N), in the order of `_DIFFERENCES`
    by_skew: float


def slopes(network: NetworkModel, signals: Array, db: Array, weights: Array) -> Slopes:
    """Return minus the log likelihood of `db`, given the expected `signals`, with its slopes."""
    # Single precision halves the time.
    fields: list[Any] = [*(each.astype(np.float32) for each in network[:5]), *network[5:]]
    network = NetworkModel(*fields)
    signals, db, weights = (each.astype(np.float32) for each in (signals, db, weights))
    skew, kept, scales = network.skew, 1 - network.losses, network.scales
    strong, weak, gap = np.isfinite(db), db == WEAK, np.isnan(db)
    # A gap or a weak reading takes the tail at the sensitivity, and the others one at their level.
    z = (np.where(strong, db, network.limits - network.depths) - signals) / scales
    tail = ScatterTail.at(z, skew)
    mass = kept * np.where(strong, tail.density / scales, np.where(gap, -tail.above, tail.above))
    falls = tail.by_z - strong * (1 - tail.by_z / skew)
    by_z, by_skew = -mass * falls, -mass * tail.by_skew
    by_skew += strong * mass * (1 + (1 - tail.by_z / skew) * median_slope(skew))
    by_scale, by_depth = -by_z * z - strong * mass, -by_z * ~strong * (network.depths / scales)

    n = weak.nonzero()[1]
    z = (network.limits[n] - signals[weak]) / scales[n]
    tail = ScatterTail.at(z, skew)
    over = kept[n] * tail.above
    mass[weak] -= over
    by_z[weak] += over * tail.by_z
    by_scale[weak] -= over * tail.by_z * z
    by_skew[weak] += over * tail.by_skew

    chances = mass + gap + np.where(strong, np.float32(STRAY_DENSITY), np.float32(STRAY))
    weights = weights[:, None] * (db != OFF)
    cost, factors = -(weights * np.log(chances)).sum(dtype=float), -weights / chances
    by_signal = -factors * by_z / scales
    sums = [np.einsum("mn,mn->n", factors, each) for each in (by_scale, by_depth, mass)]
    rows = np.array([by_signal.sum(axis=0), *sums[:2], -network.losses * sums[2]])
    return Slopes(float(cost), by_signal, rows, float(np.vdot(factors, by_skew)))


def regress(
    network: NetworkModel, placed: Placed, offsets: Array, eta: float | None
) -> NetworkModel:
    """Move the network towards its posterior mode. Gains are alike but for their `offsets`."""
    placed = Placed(*(each.astype(np.float32) for each in placed))
    expected = np.outer([1, 0, 0, 0], offsets)
    own = _rows(network) - expected
    common = np.median(own, axis=1)
    start = np.concatenate([(own - common[:, None]).ravel(), common, _shared(network)])
    # Steps are scaled by rough standard errors, so that all parameters move at once.
    counts = placed.weights @ ~(np.isnan(placed.db) | (placed.db == OFF)) + 1
    errors = np.array([network.spread, 0.8, 1.5, 3.0])
    own_errors = 1 / np.sqrt(counts / errors[:, None] ** 2 + 1 / _DIFFERENCES**2)
    shared_errors = 1 / np.sqrt(
        counts.sum() / np.array([errors[0] / 3, 8.0, 3.0]) ** 2 + 1 / _DOUBTS**2
    )
    shared_errors[0] *= eta is None
    scales = np.concatenate([own_errors.ravel(), errors / np.sqrt(counts.sum()), shared_errors])

    def unpack(steps: Array) -> tuple[NetworkModel, Array, Array]:
        point = start + scales * steps
        differences, common, shared = point[:-7].reshape(4, -1), point[-7:-3, None], point[-3:]
        return _network(network, expected + differences + common, shared), differences, shared

    def cost(steps: Array) -> tuple[float, Array]:
        trial, differences, shared = unpack(steps)
        closeness = trial.closeness(placed.squares)
        signals = trial.gains + trial.eta * closeness + placed.extras
        fit = slopes(trial, signals, placed.db, placed.weights)
        levelled = trial.height**2 / (placed.squares + trial.height**2)
        by_height = -DB_PER_LN * trial.eta * np.vdot(fit.by_signal, levelled)
        by_shared = np.array([np.vdot(fit.by_signal, closeness), by_height, fit.by_skew])
        odd, doubted = differences / _DIFFERENCES, (shared - _USUAL) / _DOUBTS
        value = (
            fit.cost
            + (_FREEDOM + 1) / 2 * np.log1p(odd**2 / _FREEDOM).sum()
            + doubted @ doubted / 2
        )
        by_own = fit.by_receiver + (_FREEDOM + 1) * odd / (_FREEDOM + odd**2) / _DIFFERENCES
        gradient = np.concatenate(
            [by_own.ravel(), fit.by_receiver.sum(axis=1), by_shared + doubted / _DOUBTS]
        )
        # Few readings are soon fitted too well. Many outweigh this prior, which has heavy tails.
        wide = (start[-6] + scales[-6] * steps[-6] - _USUAL_SCALE) / _SCALE_DOUBT
        gradient[-6] += wide / np.hypot(1, wide / 2) / _SCALE_DOUBT
        return value + 4 * np.hypot(1, wide / 2), gradient * scales

    # One round may not go so far that the places which it was given no longer hold.
    reach = np.array([20.0, 1.0, 1.0, 3.0])
    reach = np.concatenate([reach.repeat(len(offsets)), reach, np.ones(3)])
    bounds = np.outer(reach / np.where(scales > 0, scales, np.inf), [-1, 1])
    options = {"maxfun": _STEPS, "maxiter": _STEPS}
    steps = minimize(
        cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    found = unpack(steps)[0]
    # The gains have taken up some of the scatter, as much as they are themselves in doubt.
    hidden = 1 / ((counts - 1) / found.spread**2 + 1 / _DIFFERENCES[0] ** 2) / found.spread**2
    found = found._replace(scales=found.scales * np.sqrt(1 + hidden))
    return found._replace(
        scales=np.maximum(found.scales, _LEAST_SCALE),
        depths=found.depths.clip(0.1, 100),
        losses=found.losses.clip(1e-3, 1 - 1e-3),
        eta=max(found.eta, 0.5) if eta is None else eta,
    )


def _rows(network: NetworkModel) -> Array:
    gains, scales, depths, losses = network[:4]
    return np.array([gains, np.log(scales), np.log(depths), logit(losses)])


def _shared(network: NetworkModel) -> Array:
    return np.array([network.eta, np.log(network.height / network.unit), np.log(network.skew)])


def _network(old: NetworkModel, rows: Array, shared: Array) -> NetworkModel:
    gains, scales, depths, losses = rows[0], *np.exp(rows[1:3]), expit(rows[3])
    height, skew = old.unit * float(np.exp(shared[1])), float(np.exp(shared[2]))
    rest = old.limits, float(shared[0]), height, skew, old.power_spread, old.unit
    return NetworkModel(gains, scales, depths, losses, *rest)
