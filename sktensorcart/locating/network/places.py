"""The places that are tried, and where transmitters tend to be among them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.propagation.outline import Outline, spacings

_CELLS, _CELLS_PER_SENSOR, _MOST_CELLS = 2000, 15, 8000
_REACH = 4.0  # the side of the ground that is searched, in the sensors' extent
_OUTSIDE = 0.06  # the chance beforehand of a place beyond the sensors
_DISTRICTS = 100
_DISTRICT = 0.8  # its width, in the largest gap between districts
_PRIOR_PLACES = 10.0  # transmissions that the even prior counts for
_MEDIAN_STEPS = 4
_BESIDE = np.array([0.12, 0.35])  # of the sensors' spacing: reaches around surveyed places
_LEAST_SHARES = np.array([0.0, 0.15, 0.3, 0.2])  # at those places, within each reach, and anywhere


@dataclass(frozen=True)
class Places:
    """K boxes, or surveyed points, with the chance beforehand of each."""

    centres: Array  # (K, d)
    sides: Array  # (K, d)
    prior: Array  # (K,)
    outside: Mask  # (K,)

    @classmethod
    def around(cls, sensors: Array, known: Array) -> Self:
        """Tile the ground, finest near the sensors. Transmitters are expected among `known` too."""
        points = np.vstack([sensors, known])
        centres, sides = _tile(sensors, points)
        outline = Outline(sensors)
        margin = outline.fringe
        beyond = Outline(points).beyond(centres)
        volumes = sides.prod(axis=1)
        among = volumes * np.exp(-0.5 * np.square(beyond / margin))
        # Farther out, each doubling of the distance is as likely as the last.
        radius = np.linalg.norm(np.ptp(points[:, :2], axis=0)) / 2
        far = volumes * (beyond > margin) / np.square(beyond + radius)
        prior = (1 - _OUTSIDE) * among / among.sum() + _OUTSIDE * far / far.sum()
        return cls(centres, sides, prior, outline.beyond(centres) > margin)

    @property
    def volumes(self) -> Array:
        """Of the boxes, ``(K,)``."""
        return self.sides.prod(axis=1)

    def districts(self) -> Array:
        """Return the prior as it is, and then in D overlapping districts, ``(D + 1, K)``."""
        near = np.flatnonzero(self.prior / self.volumes > 1e-2 * (self.prior / self.volumes).max())
        scales = self.sides[:, :2].prod(axis=1) ** 0.5
        middles, gaps = [], np.full(len(self.centres), np.inf)
        for _ in range(_DISTRICTS):
            middles.append(near[gaps[near].argmax()])
            gaps = np.minimum(gaps, cdist(self.centres, self.centres[middles[-1:]])[:, 0] / scales)
        widths = _DISTRICT * gaps[near].max() * scales[middles]
        nearness = cdist(self.centres[middles], self.centres) / widths[:, None]
        parts = np.vstack(
            [self.prior, np.exp(-0.5 * np.minimum(np.square(nearness), 60)) * self.volumes]
        )
        return parts / parts.sum(axis=1, keepdims=True)

    def with_traffic(self, districts: Array, likelihoods: Array, weights: Array) -> Self:
        """Weigh the districts by M transmissions' `likelihoods` in each, ``(M, D + 1)``."""
        shares = np.append(0.5, np.full(len(districts) - 1, 0.5 / (len(districts) - 1)))
        for _ in range(20):
            counts = shares * (weights / (likelihoods @ shares) @ likelihoods)
            counts[0] += _PRIOR_PLACES
            shares = counts / counts.sum()
        return replace(self, prior=shares @ districts)

    def with_survey(self, anchors: Array, counts: Indices, side: float, unit: float) -> Self:
        """Add surveyed places, and expect transmitters as near them as they are to each other."""
        visits, widths = counts / counts.sum(), np.array([side, *(unit * _BESIDE)])
        tree, cells = KDTree(anchors[:, :2]), KDTree(self.centres).query(anchors)[1]
        areas = self.sides[:, :2].prod(axis=1)

        def densities(places: Array, own: int) -> Array:
            apart, near = tree.query(places[:, :2], np.arange(1 + own, min(len(anchors), 100) + 1))
            bells = (
                np.exp(-0.5 * np.square(apart / width)) / (2 * np.pi * width**2) for width in widths
            )
            return np.array([(bell * visits[near]).sum(axis=1) for bell in bells])

        held_out = np.vstack([densities(anchors, 1), (self.prior / areas)[cells]]).T
        shares = np.full(len(widths) + 1, 1 / (len(widths) + 1))
        for _ in range(30):
            shares *= (1 / (held_out @ shares)) @ held_out / len(anchors)
        shares = (1 - _LEAST_SHARES.sum()) * shares + _LEAST_SHARES
        parts = densities(self.centres, 0)[1:] * areas + 1e-300
        prior = shares[1:-1] @ (parts / parts.sum(axis=1, keepdims=True)) + shares[-1] * self.prior
        return type(self)(
            np.vstack([self.centres, anchors]),
            np.vstack([self.sides, np.minimum(2 * side, self.sides[cells])]),
            np.concatenate([prior, shares[0] * visits]),
            np.concatenate([self.outside, self.outside[cells]]),
        )

    def summarise(self, weights: Array) -> tuple[Array, Array]:
        """Return the points of least expected miss, and second moments about them.

        `weights` are M posteriors, ``(M, K)``. The results are ``(M, d)`` and ``(M, d, d)``.
        """
        d = self.centres.shape[1]
        moments = weights @ self._powers
        means, seconds = moments[:, :d], moments[:, d:].reshape(-1, d, d)
        spreads = seconds - means[:, :, None] * means[:, None]
        # That is the spatial median, by Weiszfeld's iteration. A mean falls between two rooms.
        core = 0.05 * np.einsum("mii->m", spreads)[:, None]
        picks = _draw_evenly(weights, 128)
        points, positions = self.centres[picks], means
        for _ in range(_MEDIAN_STEPS):
            pulls = 1 / np.sqrt(np.square(points - positions[:, None]).sum(axis=2) + core)
            positions = np.einsum("ms,msi->mi", pulls, points) / pulls.sum(axis=1, keepdims=True)
        shifts = positions - means
        return positions, spreads + shifts[:, :, None] * shifts[:, None]

    @cached_property
    def _powers(self) -> Array:
        """Each box's mean, and its second moments, ``(K, d + d * d)``."""
        squares = self.centres[:, :, None] * self.centres[:, None]
        squares += np.square(self.sides)[:, :, None] * np.eye(self.sides.shape[1]) / 12
        return np.hstack([self.centres, squares.reshape(len(squares), -1)])


def draw(weights: Array, marks: Array) -> Indices:
    """Return the columns, ``(M, S)``, at which each row's running sum passes its `marks`."""
    sums, rows = np.cumsum(weights, axis=1, dtype=float), np.arange(len(weights))[:, None]
    marks = marks * sums[:, -1:] + 2 * rows
    sums += 2 * rows
    return np.searchsorted(sums.ravel(), marks).clip(max=sums.size - 1) - rows * sums.shape[1]


def _draw_evenly(weights: Array, count: int) -> Indices:
    return draw(weights, (np.arange(count) + 0.4871) / count)


def _tile(sensors: Array, points: Array) -> tuple[Array, Array]:
    """Halve the boxes that are largest beside their distance to the sensors, again and again."""
    low, high = points.min(axis=0), points.max(axis=0)
    extent = (high - low).max() or 1.0
    sides = np.maximum(high - low, 1e-3 * extent)
    sides[:2] = _REACH * extent * np.array([1.0, 1.0 - 1e-3])
    centres, sides = ((low + high) / 2)[None], sides[None]
    tree, least = KDTree(sensors), 0.25 * np.median(spacings(sensors))
    wanted = min(_CELLS + _CELLS_PER_SENSOR * len(sensors), _MOST_CELLS)

    def coarseness(centres: Array, sides: Array) -> Array:
        distances = tree.query(centres, min(3, len(sensors)))[0]
        reach = np.sqrt((distances[:, 0] + least) * (distances[:, -1] + least))
        return sides.max(axis=1) / reach

    coarse, bar = coarseness(centres, sides), 0.5
    while len(centres) < wanted:
        split = coarse > bar
        if not split.any():
            bar *= 0.9
            continue
        halves, shifts = sides[split], np.zeros((split.sum(), sides.shape[1]))
        longest = np.arange(len(halves)), halves.argmax(axis=1)
        halves[longest] /= 2
        shifts[longest] = halves[longest] / 2
        parts, halves = (
            np.vstack([centres[split] - shifts, centres[split] + shifts]),
            np.tile(halves, (2, 1)),
        )
        coarse = np.append(coarse[~split], coarseness(parts, halves))
        centres, sides = np.vstack([centres[~split], parts]), np.vstack([sides[~split], halves])
    order = np.lexsort(centres.T)
    return centres[order], sides[order]
