"""How fast a transmitter moves, from moment to moment, judged by its single fixes."""

import numpy as np

from sktensorcart._compiled import Matrix, Vector, compiled
from sktensorcart._typing import Array

# A random walk's variance in the usual interval, over a fix's: from standing still to leaping.
_PACES = np.append(0.0, 4.0 ** np.arange(-6, 5))
_CHANGE, _MOST_CHANGE = 0.005, 0.5  # the chance of another pace after the usual interval, and ever
_FREEDOM = 5.0  # of Student's t, by which one fix may be far off
_PERSISTENCE = 2.0  # fixes that err alike, and must not pass for a move


def progress(times: Array, positions: Array, variances: Array) -> Array:
    """Return how far along its way a transmitter is at T rising `times`, ``(T,)``.

    Fixes within about 1 of each other may be pooled. While it stands still, it makes none.
    """
    intervals = np.diff(times)
    if not intervals.any():
        return np.zeros(len(times))
    intervals = intervals / np.median(intervals[intervals > 0])
    usual = np.median(variances)
    points, noise = positions / np.sqrt(_PERSISTENCE * usual), variances / usual
    changes = np.minimum(_CHANGE * intervals, _MOST_CHANGE)
    # A filter notices a change of pace late, so one is run each way.
    forward = _step_likelihoods(points, noise, intervals, changes, _PACES, _FREEDOM)
    backward = _step_likelihoods(
        points[::-1], noise[::-1], intervals[::-1], changes[::-1], _PACES, _FREEDOM
    )
    chances = _smooth(np.sqrt(forward * backward[::-1]), changes)
    paces = _PACES[(chances.cumsum(axis=1) < 0.5).sum(axis=1)]
    return np.append(0.0, np.sqrt(paces * intervals).cumsum())


@compiled
def _step_likelihoods(
    points: Matrix, noise: Vector, intervals: Vector, changes: Vector, paces: Vector, freedom: float
) -> Array:
    """Return each step's likelihood under each pace, ``(T - 1, J)``, by interacting filters."""
    count, d = len(paces), points.shape[1]
    likelihoods = np.empty((len(intervals), count))
    means, variances, chances = np.empty((count, d)), np.empty(count), np.empty(count)
    common = np.empty(d)
    for j in range(count):
        variances[j], chances[j] = noise[0], 1 / count
        for axis in range(d):
            means[j, axis] = points[0, axis]
    for t in range(len(intervals)):
        spread = total = 0.0
        for axis in range(d):
            common[axis] = 0.0
            for j in range(count):
                common[axis] += chances[j] * means[j, axis]
        for j in range(count):
            spread += chances[j] * variances[j]
        for j in range(count):
            # A pace that has just been taken up starts from what all the filters believe.
            before = (1 - changes[t]) * chances[j] + changes[t] / count
            fresh, square = changes[t] / count / before, 0.0
            variance = variances[j] + fresh * (spread - variances[j]) + paces[j] * intervals[t]
            for axis in range(d):
                means[j, axis] += fresh * (common[axis] - means[j, axis])
                square += (points[t + 1, axis] - means[j, axis]) ** 2
            both = variance + noise[t + 1]
            misfit = 1 + square / (both * freedom)
            likelihoods[t, j] = np.exp(-(d * np.log(both) + (freedom + d) * np.log(misfit)) / 2)
            gain = variance / (variance + noise[t + 1] * misfit * freedom / (freedom + d))
            for axis in range(d):
                means[j, axis] += gain * (points[t + 1, axis] - means[j, axis])
            variances[j], chances[j] = (1 - gain) * variance, before * likelihoods[t, j] + 1e-300
            total += chances[j]
        for j in range(count):
            chances[j] /= total
    return likelihoods


@compiled
def _smooth(likelihoods: Matrix, changes: Vector) -> Array:
    """Return the chance of each pace in each step, given all the steps."""
    n_steps, count = likelihoods.shape
    chances, message = np.empty((n_steps, count)), np.empty(count)
    for backward in range(2):
        for j in range(count):
            message[j] = 1 / count
        for step in range(n_steps):
            t = n_steps - 1 - step if backward else step
            total = whole = 0.0
            for j in range(count):
                if not backward:
                    message[j] = (1 - changes[t]) * message[j] + changes[t] / count
                    chances[t, j] = message[j] * likelihoods[t, j] + 1e-300
                else:
                    chances[t, j] *= message[j]
                message[j] = message[j] * likelihoods[t, j] + 1e-300
                total += message[j]
                whole += chances[t, j]
            for j in range(count):
                message[j] /= total
                chances[t, j] /= whole
                if backward:
                    message[j] = (1 - changes[t]) * message[j] + changes[t] / count
    return chances
