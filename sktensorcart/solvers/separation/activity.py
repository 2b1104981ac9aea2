"""Read each known source's activity off every slot, in one pass."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dgtsv

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.blocks import fill_gaps, map_chunks, tiles
from sktensorcart.solvers.separation.model import khatri_rao
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.separation.variance import Noise

_LONG = 2000  # slots, beyond which sources are smoothed one at a time to spare memory


class SlotActivity(NamedTuple):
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

    @cached_property
    def _terms(self) -> Array:
        """The sources' signatures and then the floor, ``(N * F, R + 1)``."""
        return np.column_stack([khatri_rao(self.gains, self.spectra), self.floor.ravel()])

    @cached_property
    def _weighted(self) -> Array:
        return self._terms * self.weights.reshape(-1, 1)

    @cached_property
    def _gram(self) -> Array:
        return self._weighted.T @ self._terms

    @cached_property
    def _pair_terms(self) -> Array:
        """Each fibre's share of the Gram matrix's upper triangle, and lastly whether it counts."""
        first, second = np.triu_indices(len(self._gram))
        pairs = self._weighted[:, first] * self._terms[:, second]
        return np.column_stack([pairs, self.weights.ravel() > 0])

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        """Each matched filter's variance: a constant, and a quadratic form in the activity."""
        information = self._gram.diagonal()[:-1]
        leverage = np.square(self._weighted[:, :-1]) / np.where(information > 0, information, 1.0)
        forms = np.zeros((len(information), *self._gram.shape))
        for form, column in zip(forms, leverage.T, strict=True):
            band = np.flatnonzero(column)
            form[:] = self.noise.relative * (self._terms[band].T * column[band]) @ self._terms[band]
        forms[:, -1, -1] = 0.0  # the floor's share is in `quiet`
        return self.noise.quiet.ravel() @ leverage, forms

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches behind: they are larger than the reader."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def expected(self, activity: Array) -> Array:
        """Return the power, floor included, of slots with this activity, ``(T, N, F)``."""
        levels = np.column_stack([activity, np.ones(len(activity))])
        return (levels @ self._terms.T).reshape(-1, *self.floor.shape)

    def read(self, Y: Any, *, misfit: bool = True) -> SlotActivity:
        """Fit every slot of `Y`, ``(N, F, T)``, on its own; without `misfit`, that is left 0."""
        chunks = map_chunks(Y, partial(self._read_chunk, misfit=misfit))
        return SlotActivity(*map(np.concatenate, zip(*chunks, strict=True)))

    def _read_chunk(self, chunk: Any, _: slice, misfit: bool) -> SlotActivity:
        weights, n_slots = self.weights.ravel(), chunk.shape[2]
        rhs, energy = np.zeros((len(self._gram), n_slots)), np.zeros(n_slots)
        packed = None  # once a gap shows, each slot needs a Gram matrix of its own
        for rows, tile in tiles(chunk):
            if packed is None:
                with np.errstate(invalid="ignore"):
                    matched = self._weighted[rows].T @ tile
                if not np.isfinite(matched).all():
                    packed = np.tile(self._pair_terms[: rows.start].sum(axis=0)[:, None], n_slots)
            if packed is not None:
                tile, present = fill_gaps(tile)
                packed += self._pair_terms[rows].T @ present
                matched = self._weighted[rows].T @ tile
            rhs += matched
            if misfit:
                energy += weights[rows] @ np.square(tile)
        gram = np.empty((n_slots, *self._gram.shape))
        if packed is None:
            gram[:], n_read = self._gram, np.full(n_slots, np.count_nonzero(weights))
        else:
            first, second = np.triu_indices(len(self._gram))
            gram[:, first, second] = gram[:, second, first] = packed[:-1].T
            n_read = packed[-1]
        activity, curvature, explained = _fit_slots(gram, rhs.T)
        levels = np.column_stack([np.maximum(activity, 0.0), np.ones(len(activity))])
        constant, forms = self._spread
        spread = constant + ((levels @ forms) * levels).sum(axis=2).T
        precision = curvature / np.where(spread > 0, spread, np.inf)
        return SlotActivity(
            activity, precision, misfit * (energy - explained) / np.maximum(n_read, 1)
        )


def _fit_slots(gram: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """Solve each slot, the last term (the floor) held at 1."""
    sources, target = gram[:, :-1, :-1], rhs[:, :-1] - gram[:, :-1, -1]
    activity = solve_rows(sources, target, np.zeros_like(target))
    slope = target - np.einsum("tij,tj->ti", sources, activity)
    curvature = np.einsum("tii->ti", sources)
    explained = (activity * (target + slope)).sum(axis=1) + 2 * rhs[:, -1] - gram[:, -1, -1]
    # Undo each source's own clipping at zero, which would bias the smoothing upwards.
    return activity + slope / np.where(curvature > 0, curvature, np.inf), curvature, explained


def smooth_activity(readings: SlotActivity, lambda_c: float) -> Array:
    """Penalise squared steps between slots, sparing the steps that stand out of the noise.

    Minimises ``sum(precision * (c - reading)**2) + lambda_c * sum(stiffness * diff(c)**2)``, where
    the stiffness is reweighted to about ``1 / diff(c)**2``. Slots with no reading are bridged.
    """
    activity, precision = readings.activity.T, readings.precision.T
    if activity.size == 0 or activity.shape[1] == 1:
        return np.maximum(readings.activity, 0.0)
    if len(activity) > 1 and activity.shape[1] > _LONG:
        each = (
            SlotActivity(a[:, None], p[:, None], readings.misfit)
            for a, p in zip(activity, precision, strict=True)
        )
        return np.hstack([smooth_activity(source, lambda_c) for source in each])
    best = precision.max(axis=1, keepdims=True)
    best = np.where(best > 0, best, 1.0)
    # A slot whose few readings barely touch a source can give any value; it counts as unread.
    error = np.maximum(precision, 1e-30 * best) ** -0.5
    surely = (activity - 3 * error).max(axis=1, keepdims=True)
    informative = (error < surely) | (precision > 0.1 * best) | (surely <= 0)
    activity = activity * informative
    precision = np.maximum(informative * precision / best, 1e-14)
    read = precision > 1e-14
    variance = np.where(read, 1 / precision, 0.0)
    step_noise = np.maximum(variance[:, 1:] + variance[:, :-1], 1.0)
    smooth = _solve_chain(activity, precision, (min(lambda_c, 1.0) + 1e-9) / step_noise)
    for _ in range(4 if lambda_c else 0):
        steps = np.square(smooth[:, 1:] - smooth[:, :-1]) * best
        smooth = _solve_chain(
            activity, precision, (2 * lambda_c + 1e-9) / (steps + 0.02 * step_noise)
        )
    return np.maximum(smooth * _lost_share(activity, smooth * read, variance / best), 0.0).T


def _lost_share(activity: Array, smooth: Array, variance: Array) -> Array:
    """Return the factor, ``(R, 1)``, that restores each source's total, as far as that is sure.

    Under proportional noise a reading that is low by chance also seems precise, so smoothing sinks.
    """
    total = smooth.sum(axis=1, keepdims=True)
    lost = np.maximum(activity.sum(axis=1, keepdims=True) - total, 0.0)
    sureness = lost**2 / (lost**2 + variance.sum(axis=1, keepdims=True) + np.finfo(float).tiny)
    return 1 + sureness * lost / np.where(total > lost, total, np.inf)


def _solve_chain(values: Array, precision: Array, stiffness: Array) -> Array:
    """Solve the tridiagonal smoothing problems of all sources, ``(R, T)``, as one."""
    links = np.zeros(values.shape)
    links[:, :-1] = np.minimum(np.maximum(stiffness, 1e-12 * precision[:, 1:]), 1e10)
    between = -links.ravel()[:-1]
    diagonal = (precision + links).ravel()
    diagonal[1:] -= between
    return dgtsv(between, diagonal, between, (precision * values).ravel())[3].reshape(values.shape)
