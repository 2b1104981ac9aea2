"""The posterior over each source's position, for known statistics of the channel."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.channel.links import Links
from sktensorcart.channel.matching import Matcher
from sktensorcart.channel.region import Region

_SAMPLES = 32
_ALL_GRID_POINTS = 2000
_COLUMN_BLOCK = 4096


class Posterior(NamedTuple):
    """Weighted places: coordinates ``(M, d)``, or a table's column numbers ``(M,)``."""

    places: np.ndarray
    weights: Array  # (M,), summing to 1
    sides: Array  # (M, d), of the cell around each place
    grid_points: Indices  # (M,), the grid point that each place is, or -1

    @property
    def grid_index(self) -> int | None:
        """The likeliest grid point, if the source may well stand on one."""
        pinned = self.weights * (self.grid_points >= 0)
        return int(self.grid_points[pinned.argmax()]) if pinned.sum() > 0.01 else None

    def reweighted(self, factors: Array | float) -> "Posterior":
        """Multiply the weights, and forget the places that no longer matter."""
        weights = self.weights * factors
        keep = weights > 1e-9 * weights.max()
        kept = Posterior(*(field[keep] for field in self))
        return kept._replace(weights=weights[keep] / weights[keep].sum())

    def thinned(self, count: int = _SAMPLES) -> tuple[np.ndarray, Array]:
        """Return a few places, with weights, that stand for the whole."""
        marks = (np.arange(count) + 0.4871) / count  # off the ties of symmetric layouts
        picks = np.searchsorted(np.cumsum(self.weights), marks)
        counts = np.bincount(picks)
        picks = np.flatnonzero(counts)
        return self.places[picks], counts[picks] / count


class Likelihood(NamedTuple):
    """One set of gains, to be matched at the sensors that they belong to."""

    matcher: Matcher
    sensors: Indices
    scatter: Array  # (n,), the known variance of each gain beside its error

    def at(self, places: np.ndarray, links: Links) -> Array:
        """Return the log likelihood of each of M places."""
        return self.matcher.match(links.basis(places, self.sensors)).log_likelihood

    def log_power(self, places: np.ndarray, links: Links, eta: float) -> Array:
        """Return the log power that each of M places implies."""
        return self.matcher.log_power(eta * links.basis(places, self.sensors))


def normalise(log_weights: Array) -> tuple[Array, float]:
    """Return weights that sum to 1, and the log of their former sum."""
    peak = log_weights.max()
    weights = np.exp(log_weights - peak)
    total = weights.sum()
    return weights / total, float(peak + np.log(total))


class Search:
    """Finds posteriors in one geometry, keeping what does not depend on the source."""

    def __init__(self, links: Links) -> None:
        self.links = links
        if links.table is None:
            self.region = Region(links.sites, links.grid if links.grid_given else None)
            self._coarse_basis = links.basis(self.region.cells.centres)

    def posteriors(self, sites: Sequence[Sequence[Likelihood]]) -> tuple[list[Posterior], Array]:
        """Locate each site from its independent likelihoods; also return its log evidence."""
        locate = self._anywhere if self.links.table is None else self._on_table
        found = [locate(site) for site in sites]
        free, evidence = [each for each, _ in found], np.array([each for _, each in found])
        if self.links.table is not None or not self.links.grid_given:
            return free, evidence
        pinned = [self._on_grid(site, near) for site, near in zip(sites, free, strict=True)]
        on_grid = np.array([each for _, each in pinned])
        # Either all sources stand on the grid or none does; the data say which.
        odds = on_grid.sum() - evidence.sum()
        share = float(normalise(np.array([odds, 0.0]))[0][0])
        mixed = [_mix(on, off, share) for (on, _), off in zip(pinned, free, strict=True)]
        return mixed, np.logaddexp(on_grid + odds, evidence) - np.logaddexp(odds, 0.0)

    def _scores(self, site: Sequence[Likelihood], places: np.ndarray) -> Array:
        return reduce(np.add, (each.at(places, self.links) for each in site))

    def _on_table(self, site: Sequence[Likelihood]) -> tuple[Posterior, float]:
        assert self.links.table is not None
        columns = np.flatnonzero(self.links.table.any(axis=0))
        blocks = np.array_split(columns, -(-len(columns) // _COLUMN_BLOCK))
        scores = np.concatenate([self._scores(site, block) for block in blocks])
        weights, evidence = normalise(scores - np.log(len(columns)))
        return Posterior(columns, weights, np.zeros((len(columns), 1)), columns), evidence

    def _anywhere(self, site: Sequence[Likelihood]) -> tuple[Posterior, float]:
        coarse = (each.matcher.match(self._coarse_basis[each.sensors]) for each in site)
        cells, scores = self.region.refine(
            reduce(np.add, (match.log_likelihood for match in coarse)), partial(self._scores, site)
        )
        weights, evidence = normalise(scores + cells.log_prior)
        return Posterior(cells.centres, weights, cells.sides, np.full(len(weights), -1)), evidence

    def _on_grid(self, site: Sequence[Likelihood], near: Posterior) -> tuple[Posterior, float]:
        grid = self.links.grid
        assert grid is not None
        points = np.arange(len(grid))
        if len(grid) > _ALL_GRID_POINTS:
            points = np.unique(self.region.tree.query(near.thinned()[0], k=16)[1])
        weights, evidence = normalise(self._scores(site, grid[points]) - np.log(len(grid)))
        return Posterior(grid[points], weights, np.zeros_like(grid[points]), points), evidence


def _mix(pinned: Posterior, free: Posterior, share: float) -> Posterior:
    return Posterior(
        np.concatenate([pinned.places, free.places]),
        np.concatenate([share * pinned.weights, (1 - share) * free.weights]),
        np.concatenate([pinned.sides, free.sides]),
        np.concatenate([pinned.grid_points, free.grid_points]),
    )
