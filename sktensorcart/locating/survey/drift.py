"""Estimate what has changed since the survey, from the readings being located."""

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.locating.posterior import normalise
from sktensorcart.locating.survey.fit import FLOOR_QUANTILE
from sktensorcart.locating.survey.prior import learn_prior
from sktensorcart.locating.survey.tracking import Conditions, Receivers, SlotPosteriors, Tracker
from sktensorcart.propagation.shadowing import DB_PER_LN

_POSITIONS = 120  # that are located in each round
_ROUNDS = 3
_LEAST_PLACES = 3.0
_SHIFTS = np.arange(-21.0, 22.0, 1.5) / DB_PER_LN
_TYPICAL_DRIFT = 6.0 / DB_PER_LN
_DRIFT_CHANCE = 0.3
_LEAST_FLOOR_DRIFT = 2.0 / DB_PER_LN


def correct_drift(tracker: Tracker, power: Array, surveyed: Conditions) -> Conditions:
    """Alternate between locating a sample of `power`, ``(N, T)``, and refitting the conditions."""
    slots = np.flatnonzero(~np.isnan(power).all(axis=0))
    if len(slots) < _LEAST_PLACES:
        return surveyed
    count = tracker.n_transmitters
    sample = np.linspace(0, len(slots) - 1, min(len(slots), _POSITIONS // count))
    power = power[:, slots[sample.astype(int)]]
    conditions = surveyed
    for _ in range(_ROUNDS):
        audible = power[:, conditions.audible(power)]
        if not audible.size:
            break
        track = tracker.examine(audible, conditions)
        by_receiver = _place_weights(track, tracker.gain_map.range)
        weights = np.median(by_receiver, axis=0)
        # At one place, drift cannot be told from the shadowing there.
        if weights.sum() < _LEAST_PLACES:
            break
        receivers = _refit(audible, track, by_receiver, surveyed.receivers)
        levels = (track.levels + receivers.gain_shifts).T
        hearing = surveyed.hearing.with_outages(~np.isnan(audible), levels, weights)
        # Slots at one place share its shadowing but not its fading: more than one, less than all.
        survey_prior = learn_prior(track.ground, track.power, np.sqrt(weights).repeat(count))
        conditions = Conditions(receivers, hearing, survey_prior)
    return conditions


def _place_weights(track: SlotPosteriors, reach: float) -> Array:
    """Weigh slots so that those which may share a place, and so its shadowing, count once.

    The weights are ``(N, T)``: a transmitter that stays matters to the receivers that hear it best.
    """
    spread = np.einsum("tii->t", track.covariances)
    scale = (reach / 4) ** 2 + spread[:, None] + spread
    shared = np.exp(-cdist(track.positions, track.positions, "sqeuclidean") / scale)
    shares = track.shares.T.reshape(*track.levels.T.shape, -1)  # (N, T, K)
    shared = shared.reshape(shares.shape[1:] * 2)
    alike = (np.einsum("tk,tksj,sj->ts", each, shared, each) for each in shares)
    return np.array([each.diagonal() / each.sum(axis=1) for each in alike])


def _refit(power: Array, track: SlotPosteriors, weights: Array, surveyed: Receivers) -> Receivers:
    floors, errors, variances, _, gain_shifts, _ = refitted = Receivers(*map(np.copy, surveyed))
    varied = weights.sum(axis=1) >= _LEAST_PLACES
    for n in np.flatnonzero((power > 0).any(axis=1) & (floors > 0) & varied):
        used = power[n] > 0
        readings, levels = power[n, used] / floors[n], track.levels[used, n] - np.log(floors[n])
        error, variance = errors[n] / floors[n], variances[n] + surveyed.field_variances[n] / 2
        rise, shift, doubt = _posterior_shifts(
            np.log(readings), levels, weights[n, used], error**2, variance
        )
        # As in the survey, the weakest readings bound the floor.
        ceiling = np.log(np.quantile(readings, FLOOR_QUANTILE))
        rise = np.clip(rise, min(ceiling, 0.0), ceiling)
        # The model's own faults pass for small drifts, which cost more to correct than to leave.
        factor = np.exp(rise) if abs(rise) > _LEAST_FLOOR_DRIFT else 1.0
        floors[n] *= factor
        errors[n] *= factor
        if shift**2 > variances[n] / 2 + 2 * doubt:
            gain_shifts[n] = shift
            # A gain that has moved may have done so in only some of the slots.
            heard = readings > 2 * factor
            misses = np.log(readings[heard] - factor) - levels[heard] - shift
            variances[n] = max(variances[n], np.square(misses).sum() / max(heard.sum(), 1))
        variances[n] += doubt
    return refitted


def _posterior_shifts(
    readings: Array, levels: Array, weights: Array, floor_variance: float, variance: float
) -> tuple[float, float, float]:
    """Return one receiver's shifts of floor and gain, and the variance of the second.

    `readings` and the expected signal `levels` are logarithms, relative to the surveyed floor.
    """
    floor, gain = _SHIFTS[:, None, None], _SHIFTS[None, :, None]
    # Three-point Gauss-Hermite moments of the log of floor plus shadowed signal.
    low, middle, high = (
        np.logaddexp(floor, levels + gain + step * np.sqrt(3 * variance)) for step in (-1, 0, 1)
    )
    mean = (low + 4 * middle + high) / 6
    spread = ((low - mean) ** 2 + 4 * (middle - mean) ** 2 + (high - mean) ** 2) / 6
    spread += floor_variance + 0.02
    cost = 3 * np.log1p((readings - mean) ** 2 / (5 * spread)) + 0.5 * np.log(spread)
    posterior = normalise(_log_prior() - cost @ weights)[0]
    floors, gains = posterior.sum(axis=1), posterior.sum(axis=0)
    shift = gains @ _SHIFTS
    return floors @ _SHIFTS, shift, gains @ (_SHIFTS - shift) ** 2


def _log_prior() -> Array:
    """Prior of (floor, gain) shifts: none, the floor alone, both as one, or each its own."""
    moved = normalise(-0.5 * (_SHIFTS / _TYPICAL_DRIFT) ** 2)[0]
    still = (_SHIFTS == 0).astype(float)
    drifted = (np.outer(moved, still) + np.diag(moved) + np.outer(moved, moved)) / 3
    return np.log((1 - _DRIFT_CHANCE) * np.outer(still, still) + _DRIFT_CHANCE * drifted)
