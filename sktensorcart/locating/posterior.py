"""The posterior over each source's position, for known statistics of the channel."""

from collections.abc import Sequence
from functools import cache, cached_property, partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from sktensorcart._pacing import cost
from sktensorcart._parallel import LEAST_SOURCES, call_each
from sktensorcart._typing import Array, Indices
from sktensorcart.locating.candidates import Candidates
from sktensorcart.locating.carriers import LOCATING_CELLS
from sktensorcart.locating.likelihood import Matcher
from sktensorcart.propagation.axes import OwnAxes
from sktensorcart.propagation.links import Links, level_off
from sktensorcart.propagation.outline import Outline
from sktensorcart.propagation.region import Region

_SAMPLES = 32
_CELLS_PER_SENSOR = 600  # about so many places are scored in a search
_ALL_GRID_POINTS = 2000
_COLUMN_BLOCK = 4096


class Traits(NamedTuple):
    """What a source would be like at each of M places. Arrays are ``(M,)``."""

    log_likelihood: Array
    eta: Array
    eta_variance: Array
    height: Array  # at which its path loss levels off
    directional: Array  # the chance that it has a beam


class Posterior(NamedTuple):
    """Weighted places: coordinates ``(M, d)``, or a table's column numbers ``(M,)``."""

    places: np.ndarray
    weights: Array  # (M,), summing to 1
    sides: Array  # (M, d), of the cell around each place
    grid_points: Indices  # (M,), the grid point that each place is, or -1
    columns: Array  # (M, 5), the `traits`

    @property
    def traits(self) -> Traits:
        """What the source would be like at each place."""
        rows = self.columns.T
        return Traits(rows[0], rows[1], rows[2], rows[3], rows[4])  # faster than unpacking

    @property
    def grid_index(self) -> int | None:
        """The likeliest grid point, if the source may well stand on one."""
        pinned = self.weights * (self.grid_points >= 0)
        return int(self.grid_points[pinned.argmax()]) if pinned.sum() > 0.01 else None

    def reweighted(self, factors: Array | float) -> "Posterior":
        """Multiply the weights, and forget the places that no longer matter."""
        weights = self.weights * factors
        keep = (weights > 1e-9 * weights.max()).nonzero()[0]
        weights = weights[keep]
        return self._take(keep, weights / weights.sum())

    def thinned(self, count: int = _SAMPLES) -> "Posterior":
        """Return a few places, with weights, that stand for the whole."""
        counts = np.bincount(self.weights.cumsum().searchsorted(_marks(count)))
        picks = counts.nonzero()[0]
        return self._take(picks, counts[picks] / count)

    def _take(self, index: Indices, weights: Array) -> "Posterior":
        places, _, sides, points, columns = self
        return Posterior(
            places.take(index, 0),
            weights,
            sides.take(index, 0),
            points[index],
            columns.take(index, 0),
        )


@cache
def _marks(count: int) -> Array:
    return (np.arange(count) + 0.4871) / count  # off the ties of symmetric layouts


# A posterior and its log evidence; then, if there is a grid of coordinates, those on the grid.
_Found = tuple[list[Posterior], list[float]]


class Scorer(Protocol):
    """One set of gains, under some model of the channel."""

    def score(self, candidates: Candidates) -> Array:
        """Return the `Traits` of M places, ``(M, 5)``."""


class Likelihood(NamedTuple):
    """One set of gains, to be matched at the sensors that they belong to."""

    matcher: Matcher
    sensors: Indices
    scatter: Array  # (n,), the known variance of each gain beside its error

    def at(self, candidates: Candidates) -> Array:
        """Return the log likelihood of each of M places."""
        return self.matcher.match(candidates.basis(self.sensors)).log_likelihood

    def score(self, candidates: Candidates) -> Array:
        """Return the `Traits` of M places, ``(M, 5)``."""
        match = self.matcher.match(candidates.basis(self.sensors))
        traits = np.zeros((len(match.eta), len(Traits._fields)))
        traits[:, 0], traits[:, 1], traits[:, 2] = (
            match.log_likelihood,
            match.eta,
            match.eta_variance,
        )
        return traits

    def basis(self, posterior: Posterior, links: Links) -> Array:
        """Return the log gains per unit of eta from a posterior's places, ``(n, M)``."""
        return level_off(links.basis(posterior.places, self.sensors), posterior.traits.height)

    def log_power(self, posterior: Posterior, links: Links, eta: float) -> Array:
        """Return the log power that each of a posterior's places implies."""
        return self.matcher.log_power(eta * self.basis(posterior, links))


def normalise(log_weights: Array) -> tuple[Array, float]:
    """Return weights that sum to 1, and the log of their former sum."""
    peak = log_weights.max()
    weights = np.exp(log_weights - peak)
    total = weights.sum()
    weights /= total
    return weights, float(peak + np.log(total))


class PositionSearch:
    """Finds posteriors in one geometry, keeping what does not depend on the source.

    `among` expects sources among the sensors, which is enough to learn the environment from and to
    group them; `region` also reaches far beyond. A remote few widen neither, unless it is `whole`.
    """

    def __init__(
        self,
        links: Links,
        n_workers: int = 1,
        sensitivity: float | None = None,
        whole: bool = False,
    ) -> None:
        self.links, self.n_workers, self.sensitivity = links, n_workers, sensitivity
        self.sites = sites = links.sites if whole else links.core
        grid = links.grid if links.grid_given else None
        self._axes = axes = OwnAxes.of(sites) if links.table is None and grid is None else None
        if links.table is None:
            self.among = Region(sites, grid, axes=axes)
            self.region = Region(sites, None, True, axes) if grid is None else self.among

    @property
    def is_joint(self) -> bool:
        """Whether sites must be located together, to decide if they all stand on the grid."""
        return self.links.table is None and self.links.grid_given

    @cached_property
    def outline(self) -> Outline:
        """That of the sensors, if they have coordinates."""
        return Outline(self.sites, self._axes)

    def cost(self, n_searches: float) -> float:
        """Return the cost of so many searches for a source, as `_pacing` counts it."""
        return cost(_CELLS_PER_SENSOR * min(len(self.links.sites), LOCATING_CELLS), n_searches)

    def posteriors(
        self, sites: Sequence[Sequence[Scorer]], far: bool = False
    ) -> tuple[list[Posterior], Array]:
        """Locate each site from its independent likelihoods; also return its log evidence."""
        if self.links.table is None:
            tasks = [(site, self.region if far else self.among) for site in sites]
            # A search among the sensors takes no longer than sending it would.
            found = call_each(self._anywhere, tasks, self.n_workers if far else 1, LEAST_SOURCES)
        else:
            found = [self._on_table(site) for site in sites]
        free, evidence = [each[0] for each, _ in found], np.array([each[0] for _, each in found])
        if not self.is_joint:
            return free, evidence
        on_grid = np.array([each[1] for _, each in found])
        # Either all sources stand on the grid or none does; the data say which.
        odds = on_grid.sum() - evidence.sum()
        share = float(normalise(np.array([odds, 0.0]))[0][0])
        mixed = [_mix(on, off, share) for (off, on), _ in found]
        return mixed, np.logaddexp(on_grid + odds, evidence) - np.logaddexp(odds, 0.0)

    def glance(self, scorer: Scorer) -> float:
        """Return the best log likelihood at the places from which a far search starts.

        A table has no such places, so that anything is possible.
        """
        if self.links.table is not None:
            return np.inf
        return float(scorer.score(self._starts[self.region])[:, 0].max())

    def _scores(self, site: Sequence[Scorer], places: np.ndarray) -> Array:
        return _joint_scores(site, Candidates(places, self.links))

    @cached_property
    def _starts(self) -> dict[Region, Candidates]:
        """The places that every search of a region scores: its cells, and then a small grid."""
        starts = {}
        for region in (self.among, self.region):
            places = region.cells.centres
            if region.grid is not None and len(region.grid) <= _ALL_GRID_POINTS:
                places = np.vstack([places, region.grid])
            starts[region] = Candidates(places, self.links)
        return starts

    def _on_table(self, site: Sequence[Scorer]) -> _Found:
        assert self.links.table is not None
        points = np.flatnonzero(self.links.table.any(axis=0))
        blocks = np.array_split(points, -(-len(points) // _COLUMN_BLOCK))
        scores = np.concatenate([self._scores(site, block) for block in blocks])
        weights, evidence = normalise(scores[:, 0] - np.log(len(points)))
        sides = np.zeros((len(points), 1))
        return [Posterior(points, weights, sides, points, scores / len(site))], [evidence]

    def _anywhere(self, site: Sequence[Scorer], region: Region) -> _Found:
        first, n_cells = _joint_scores(site, self._starts[region]), len(region.cells.centres)
        cells, scores = region.refine(first[:n_cells], partial(self._scores, site))
        weights, evidence = normalise(scores[:, 0] + cells.log_prior)
        points = np.full(len(weights), -1)
        free = Posterior(cells.centres, weights, cells.sides, points, scores / len(site))
        if (grid := region.grid) is None:
            return [free], [evidence]
        if len(grid) <= _ALL_GRID_POINTS:
            points, scores = np.arange(len(grid)), first[n_cells:]
        else:
            points = np.unique(region.tree.query(free.thinned().places, k=16)[1])
            scores = self._scores(site, grid[points])
        weights, on_grid = normalise(scores[:, 0] - np.log(len(grid)))
        places = grid[points]
        pinned = Posterior(places, weights, np.zeros_like(places), points, scores / len(site))
        return [free, pinned], [evidence, on_grid]


def _joint_scores(site: Sequence[Scorer], candidates: Candidates) -> Array:
    """Return the sum of the members' `Traits`, which starts with their joint log likelihood."""
    return reduce(np.add, [each.score(candidates) for each in site])


def _mix(pinned: Posterior, free: Posterior, share: float) -> Posterior:
    both = Posterior(*map(np.concatenate, zip(pinned, free, strict=True)))
    return both._replace(
        weights=np.concatenate([share * pinned.weights, (1 - share) * free.weights])
    )
