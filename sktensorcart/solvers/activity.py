"""Read each known source's activity off every slot, in one pass."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import solve_banded

from sktensorcart._typing import Array
from sktensorcart.solvers.components import khatri_rao
from sktensorcart.solvers.noise import Noise
from sktensorcart.solvers.nonnegative import solve_rows
from sktensorcart.solvers.slots import find_gaps, map_blocks


class Readings(NamedTuple):
    """Unsmoothed activity, which noise may make negative."""

    activity: Array  # (T, R)
    precision: Array  # (T, R), inverse variance; 0 where nothing was read
    misfit: Array  # (T,), mean weighted squared residual


@dataclass(frozen=True)
class ActivityReader:
    """Weighted least squares of a slot on fixed sources."""

    gains: Array  # (N, R)
    spectra: Array  # (F, R)
    floor: Array  # (N, F)
    weights: Array  # (N, F), 0 for a fibre to ignore
    noise: Noise

    def select(self, sources: Any) -> Self:
        """Keep, or reorder, the sources that an index picks."""
        return replace(self, gains=self.gains[:, sources], spectra=self.spectra[:, sources])

    def read(self, Y: Any) -> Readings:
        """Fit every slot of `Y`, ``(N, F, T)``, on its own."""
        rank = self.gains.shape[1]
        terms = np.column_stack([khatri_rao(self.gains, self.spectra), self.floor.ravel()])
        weights = self.weights.ravel()
        weighted = terms * weights[:, None]
        full_gram = weighted.T @ terms
        first, second = np.triu_indices(rank + 1)
        pairs: list[Array] = []

        def fit_block(block: Array, _: slice) -> tuple[Array, Array, Array]:
            with np.errstate(invalid="ignore"):
                rhs = block.T @ weighted
            gram = np.broadcast_to(full_gram, (len(rhs), rank + 1, rank + 1))
            n_read = np.count_nonzero(weights)
            if not np.isfinite(rhs).all():
                gaps = find_gaps(block)
                block, present = np.where(gaps, 0.0, block), (~gaps).astype(float)
                if not pairs:
                    pairs.append(
                        np.column_stack([weighted[:, first] * terms[:, second], weights > 0])
                    )
                packed = present.T @ pairs[0]
                gram, n_read = np.empty(gram.shape), packed[:, -1]
                gram[:, first, second] = gram[:, second, first] = packed[:, :-1]
                rhs = block.T @ weighted
            energy = np.einsum("it,it,i->t", block, block, weights)
            activity, curvature, explained = _fit_slots(gram, rhs)
            return activity, curvature, (energy - explained) / np.maximum(n_read, 1)

        activity, curvature, misfit = map(
            np.concatenate, zip(*map_blocks(Y, fit_block), strict=True)
        )
        spread = self._score_variance(terms, np.square(weighted[:, :rank]), activity)
        spread /= np.where(full_gram.diagonal() > 0, full_gram.diagonal(), 1.0)[:rank]
        return Readings(activity, curvature / np.where(spread > 0, spread, np.inf), misfit)

    def _score_variance(self, terms: Array, leverage: Array, activity: Array) -> Array:
        """Return the variance of each source's matched filter, which grows with the power."""
        variance = np.tile(self.noise.quiet.ravel() @ leverage, (len(activity), 1))
        levels = np.column_stack([np.maximum(activity, 0.0), np.ones(len(activity))])
        for source, column in enumerate(leverage.T):
            moments = (terms.T * column) @ terms
            moments[-1, -1] = 0.0  # the floor's share is in `quiet`
            variance[:, source] += self.noise.relative * ((levels @ moments) * levels).sum(axis=1)
        return variance


def _fit_slots(gram: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """Solve each slot, the last term (the floor) held at 1."""
    sources, target = gram[:, :-1, :-1], rhs[:, :-1] - gram[:, :-1, -1]
    activity = solve_rows(sources, target, np.zeros_like(target))
    slope = target - np.einsum("tij,tj->ti", sources, activity)
    curvature = np.einsum("tii->ti", sources)
    explained = (activity * (target + slope)).sum(axis=1) + 2 * rhs[:, -1] - gram[:, -1, -1]
    # Undo each source's own clipping at zero, which would bias the smoothing upwards.
    return activity + slope / np.where(curvature > 0, curvature, np.inf), curvature, explained


def smooth_activity(readings: Readings, lambda_c: float) -> Array:
    """Penalise squared steps between slots, sparing the steps that stand out of the noise.

    Minimises ``sum(precision * (c - reading)**2) + lambda_c * sum(stiffness * diff(c)**2)``, where
    the stiffness is reweighted to about ``1 / diff(c)**2``. Slots with no reading are bridged.
    """
    activity, precision = readings.activity.T, readings.precision.T
    if activity.size == 0 or activity.shape[1] == 1:
        return np.maximum(readings.activity, 0.0)
    best = precision.max(axis=1, keepdims=True)
    best = np.where(best > 0, best, 1.0)
    precision = np.maximum(precision / best, 1e-14)
    read = precision > 1e-14
    variance = np.where(read, 1 / precision, 0.0)
    step_noise = np.maximum(variance[:, 1:] + variance[:, :-1], 1.0)
    smooth = _solve_chain(activity, precision, (min(lambda_c, 1.0) + 1e-9) / step_noise)
    for _ in range(4 if lambda_c else 0):
        steps = np.square(np.diff(smooth)) * best
        smooth = _solve_chain(
            activity, precision, (2 * lambda_c + 1e-9) / (steps + 0.02 * step_noise)
        )
    return np.maximum(smooth.T, 0.0)


def _solve_chain(values: Array, precision: Array, stiffness: Array) -> Array:
    """Solve the tridiagonal smoothing problems of all sources, ``(R, T)``, as one."""
    links = np.pad(np.clip(stiffness, 1e-12 * precision[:, 1:], 1e10), ((0, 0), (0, 1))).ravel()
    before = np.roll(links, 1)
    bands = np.array([-before, precision.ravel() + links + before, -links])
    solved = solve_banded((1, 1), bands, (precision * values).ravel(), check_finite=False)
    return solved.reshape(values.shape)
