"""Read each known source's activity off every slot, in one pass."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dgtsv

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.blocks import map_chunks
from sktensorcart.solvers.separation.matching import match_chunk
from sktensorcart.solvers.separation.model import khatri_rao, ratio
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.separation.variance import Noise

_TOGETHER = 16  # sources that are read at once: time grows with the cube of their number
_SMOOTHED_AT_ONCE = 2**14  # slots times sources; more would cost memory


class SlotActivity(NamedTuple):
    """Unsmoothed activity, which noise may make negative."""

    activity: Array  # (T, R)
    precision: Array  # (T, R), inverse variance were the source off; 0 where nothing was read
    growth: Array  # (T, R), of the standard error with the source's activity
    misfit: Array  # (T,), mean weighted squared residual

    def select(self, sources: Any) -> "SlotActivity":
        """Keep, or reorder, the sources that an index picks."""
        activity, precision, growth = (part[:, sources] for part in self[:3])
        return SlotActivity(activity, precision, growth, self.misfit)

    def last(self, count: int) -> "SlotActivity":
        """Keep the last slots."""
        return SlotActivity(*(part[-count:] for part in self))

    @classmethod
    def joined(cls, runs: Iterable["SlotActivity"]) -> "SlotActivity":
        """Put runs of slots one after the other."""
        return cls(*map(np.concatenate, zip(*runs, strict=True)))

    @property
    def scores(self) -> Array:
        """The activity in standard errors of a source that is off."""
        return self.activity * np.sqrt(self.precision)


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

    def joined(self, labels: Indices) -> Self:
        """Add up the sources with one label, and so one spectrum. Labels rise from 0."""
        firsts = np.unique(labels, return_index=True)[1]
        if len(firsts) == len(labels):
            return self
        gains = self.gains @ np.eye(len(firsts))[labels]
        return replace(self, gains=gains, spectra=self.spectra[:, firsts])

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
    def _spread(self) -> tuple[Array, Array]:
        """Each matched filter's variance: a constant, and a quadratic form in the activity."""
        information, noise = self._gram.diagonal()[:-1], self.noise
        leverage = np.square(self._weighted[:, :-1]) / np.where(information > 0, information, 1.0)
        forms = np.zeros((len(information), *self._gram.shape))
        for form, column in zip(forms, leverage.T, strict=True):
            band = np.flatnonzero(column)
            form[:] = self.noise.relative * (self._terms[band].T * column[band]) @ self._terms[band]
        forms[:, -1, -1] = 0.0  # the floor's share is in `quiet`
        # A link's departure is shared by its bins, so only the sensors average it out.
        weighted, terms = (x.reshape(*self.floor.shape, -1) for x in (self._weighted, self._terms))
        links = ratio(np.square(weighted.swapaxes(1, 2) @ terms).sum(axis=0)[:-1].T, information).T
        wander = np.append(np.full(len(links), noise.fading + noise.flicker), noise.drift)
        np.einsum("rii->ri", forms)[:] += links * wander
        return self.noise.quiet.ravel() @ leverage, forms

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches behind: they are larger than the reader."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def expected(self, activity: Array) -> Array:
        """Return the power, floor included, of slots with this activity, ``(T, N, F)``."""
        levels = np.column_stack([activity, np.ones(len(activity))])
        return (levels @ self._terms.T).reshape(-1, *self.floor.shape)

    def read(self, Y: Any) -> SlotActivity:
        """Fit every slot of `Y`, ``(N, F, T)``, on its own."""
        rank = self.gains.shape[1]
        if rank <= _TOGETHER:
            return read_pieces(Y, [(slice(None), self)])[0]
        # Many sources are read a few at a time, each few with those that share their bins.
        order = np.argsort(self.spectra.argmax(axis=0), kind="stable")
        pieces, columns = [], []
        for own in np.array_split(order, -(-2 * rank // _TOGETHER)):
            used = np.flatnonzero(self.spectra[:, own].any(axis=1))
            bins = slice(used.min(), used.max() + 1) if used.size else slice(0, 1)
            others = np.setdiff1d(np.flatnonzero(self.spectra[bins].any(axis=0)), own)
            pieces.append((bins, self._in_bins(bins).select(np.append(own, others))))
            columns.append(len(own))
        parts = read_pieces(Y, pieces)
        activity, precision, growth = (
            np.hstack([part[field][:, :count] for part, count in zip(parts, columns, strict=True)])
            for field in range(3)
        )
        worst = np.max([part.misfit for part in parts], axis=0)
        return SlotActivity(activity, precision, growth, worst).select(np.argsort(order))

    def _in_bins(self, bins: slice) -> "ActivityReader":
        noise = self.noise._replace(quiet=self.noise.quiet[:, bins])
        return ActivityReader(
            self.gains, self.spectra[bins], self.floor[:, bins], self.weights[:, bins], noise
        )

    def read_chunk(self, chunk: Any) -> SlotActivity:
        """Fit the slots of one block."""
        assert chunk.shape[:2] == self.weights.shape
        weights, n_slots, size = self.weights.ravel(), chunk.shape[2], len(self._gram)
        sums, partial, gappy = match_chunk(chunk, self._terms, weights)
        rhs, energy = sums[:-1], sums[-1]
        if gappy.any():
            gram = partial[:-1].T.reshape(-1, size, size)
            gram = gram + np.tril(gram, -1).swapaxes(1, 2)
            gram += self._weighted[~gappy].T @ self._terms[~gappy]
        else:
            gram = np.broadcast_to(self._gram, (n_slots, size, size))
        n_read = partial[-1] + np.count_nonzero((weights > 0) & ~gappy)
        activity, curvature, explained = _fit_slots(gram, rhs.T)
        levels = np.column_stack([np.maximum(activity, 0.0), np.ones(len(activity))])
        constant, forms = self._spread
        own = np.einsum("rrr->r", forms[:, :-1, :-1])
        shared = np.einsum("rri,ti->tr", forms[:, :-1], levels) * levels[:, :-1]
        spread = ((levels @ forms) * levels).sum(axis=2).T - 2 * shared + own * levels[:, :-1] ** 2
        precision = ratio(curvature, constant + np.maximum(spread, 0.0))
        misfits = (energy - explained) / np.maximum(n_read, 1)
        return SlotActivity(activity, precision, np.sqrt(ratio(own, curvature)), misfits)


def read_pieces(Y: Any, pieces: list[tuple[slice, ActivityReader]]) -> list[SlotActivity]:
    """Read `Y` once, for each pair of some bins and their reader."""

    def read(chunk: Any, _: slice) -> list[SlotActivity]:
        return [reader.read_chunk(chunk[:, bins]) for bins, reader in pieces]

    return [SlotActivity.joined(chunks) for chunks in zip(*map_chunks(Y, read), strict=True)]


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

    Minimises ``sum((c - reading)**2 / variance) + lambda_c * sum(stiffness * diff(c)**2)``, where
    the stiffness is reweighted to about ``1 / diff(c)**2``. Slots with no reading are bridged.
    """
    if len(readings.activity) == 1:
        return np.maximum(readings.activity, 0.0)
    n_slots, rank = readings.activity.shape
    smooth, together = np.empty((n_slots, rank)), max(_SMOOTHED_AT_ONCE // n_slots, 1)
    for first in range(0, rank, together):
        some = slice(first, first + together)
        smooth[:, some] = _smooth(readings.select(some), lambda_c).T
    return smooth


def _smooth(readings: SlotActivity, lambda_c: float) -> Array:
    """Return the smooth activity of a few sources, ``(R, T)``."""
    activity, precision, growth = (part.T for part in readings[:3])
    error = ratio(1, np.sqrt(precision))
    least = np.where(error > 0, error, np.inf).min(axis=1, keepdims=True)
    unit = np.where(np.isfinite(least), least, 1.0)
    # A slot whose few readings barely touch a source can give any value; it counts as unread.
    surely = (activity - 3 * error).max(axis=1, keepdims=True)
    read = (error > 0) & ((error < np.maximum(surely, 3 * unit)) | (surely <= 0))
    activity, error = activity * read / unit, error / unit
    smooth = activity
    for round_ in range(5 if lambda_c else 1):
        # At the reading's own level, one that is low by chance would also seem precise.
        variance = np.square(error + growth * np.maximum(smooth, 0.0)) * read
        step_noise = np.maximum(variance[:, 1:] + variance[:, :-1], 1.0)
        if round_:
            stiffness = 2 * lambda_c / (np.square(np.diff(smooth)) + 0.02 * step_noise)
        else:
            stiffness = (min(lambda_c, 1.0) + 1e-9) / step_noise
        weights = np.where(read, ratio(1, variance), 1e-14 / step_noise.max(axis=1, keepdims=True))
        smooth = _solve_chain(activity, weights, stiffness)
    return np.maximum(smooth, 0.0) * unit


def _solve_chain(values: Array, precision: Array, stiffness: Array) -> Array:
    """Solve the tridiagonal smoothing problems of all sources, ``(R, T)``, as one."""
    links = np.zeros(values.shape)
    least = 1e-12 * np.minimum(precision[:, 1:], precision[:, :-1])
    links[:, :-1] = np.minimum(np.maximum(stiffness, least), 1e10)
    between = -links.ravel()[:-1]
    diagonal = (precision + links).ravel()
    diagonal[1:] -= between
    return dgtsv(between, diagonal, between, (precision * values).ravel())[3].reshape(values.shape)
