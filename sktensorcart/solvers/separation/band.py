"""The sources of a whole band: each piece's search, and the result that they give together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sktensorcart._pacing import Result, Steps, cost
from sktensorcart._parallel import LEAST_PIECES, step_each
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.carriers import is_steady
from sktensorcart.solvers.separation.earlier import floor_under_sources
from sktensorcart.solvers.separation.floor import estimate_floor, floor_is_a_source
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.pieces import UNCROWDED, Piece, cut_band, in_cores, join
from sktensorcart.solvers.separation.result import Separation, Settings, Sources, no_progress
from sktensorcart.solvers.separation.search import Finished, Search


@dataclass(frozen=True)
class Band:
    """The pieces of a band, with the search of each."""

    pieces: list[Piece]
    searches: list[Search]
    settings: Settings
    recalled: bool = False  # whether sources hide the floor, so that an earlier one is held

    @classmethod
    def first_search(
        cls, means: Means, settings: Settings, known: Components | None = None, *, last: bool = True
    ) -> Steps[Self]:
        """Find the floor, cut the band if it is crowded, and search each piece."""
        yield cost(means.power.size, 2)
        start, ceiling, held = _find_floor(means, settings)
        settings = settings if held is None else settings._replace(floor=held)
        if known is not None:
            start = replace(known, level=start.level, baseline=start.baseline)
        whole = slice(0, len(means.widths))
        few = settings.rank is not None and settings.rank <= UNCROWDED
        pieces = [Piece(whole, whole)] if few else cut_band(means)
        if len(pieces) > 1 and ceiling is not None:  # a floor's ripple is no crowd
            levelled = cut_band(means._replace(power=means.power / start.baseline[:, :, None]))
            pieces = levelled if len(levelled) == 1 else pieces
        # Only the whole band is sure to have quiet bins that show the floor.
        ceiling = ceiling if len(pieces) == 1 else None
        tasks = []
        for bins, _ in pieces:
            part = replace(start, spectra=start.spectra[bins], baseline=start.baseline[:, bins])
            tasks.append((means.cut(bins), part.select(part.spectra.any(axis=0)), ceiling, last))
        return cls(pieces, (yield from _search_each(tasks, settings)), settings, held is not None)

    def regrouped(self, means: list[Means], activities: list[Array]) -> Steps[Self]:
        """Go on in each piece's other `means`, given its sources' activity in them."""
        tasks, settings, recalled = [], self.settings, self.recalled
        for old, part, activity in zip(self.searches, means, activities, strict=True):
            start, ceiling = replace(old.in_bins()[0], activity=activity), old.counter.ceiling
            # A source that is on in every run has hidden the floor so far.
            if ceiling is not None or (recalled and len(means) == 1):
                floor, ceiling, held = _find_floor(part, settings._replace(floor=None))
                settings, recalled = settings._replace(floor=held), held is not None
                start = replace(start, level=floor.level, baseline=floor.baseline)
            tasks.append((part, start, ceiling, True))
        searches = yield from _search_each(tasks, settings)
        return replace(self, searches=searches, settings=settings, recalled=recalled)

    def retried(self, rank: int) -> Steps[Self | None]:
        """Return the band with more proven sources, if a start from `rank` of them proves more."""
        if len(self.searches) > 1:  # a rank says nothing of any one piece
            return None
        (old,) = self.searches
        new = yield from old.retried(self.settings, rank)
        return replace(self, searches=[new]) if new.fit.model.rank > old.fit.model.rank else None

    def with_sparsity(self, lambda_b: float) -> Self:
        """Return the same searches, to be finished under another weight on the spectra."""
        searches = [
            replace(x, counter=replace(x.counter, lambda_b=lambda_b)) for x in self.searches
        ]
        return replace(self, searches=searches, settings=self.settings._replace(lambda_b=lambda_b))

    def with_free_floor(self) -> Self | None:
        """Let go of a guessed floor's level, if all sources change in time and so show it."""
        search, *others = self.searches
        model = search.fit.model
        if others or not model.rank or is_steady(model.activity).any():
            return None
        free = replace(search.counter, ceiling=np.ones(len(model.level)))
        return replace(self, searches=[replace(search, counter=free)])

    @property
    def out_of_step(self) -> bool:
        """Whether several slots were searched as one, since the sensors caught different ones."""
        labels = self.searches[0].means.labels
        return len(labels) > 1 and not labels.any()

    def first_floor(self) -> Array:
        """Return the floor that the searches began with, which no source has traded with."""
        return in_cores(self.pieces, [search.start.floor for search in self.searches])

    def count_readings(self) -> Array:
        """Return the number of each sensor's readings, ``(N,)``, in a band of one piece."""
        means = self.searches[0].means
        return np.broadcast_to(means.counts, means.power.shape).sum(axis=(1, 2))

    def finish(self, rank: int | None, least: int) -> Steps[tuple[Separation, Sources]]:
        """Return from `least` to `rank` sources."""
        limits = (least, rank) if len(self.pieces) == 1 else ()
        tasks = [(search, *limits) for search in self.searches]
        parts = yield from _in_each_piece(_finish, tasks, self.settings)
        sources = join(self.pieces, [part.sources for part in parts])
        sources = _with_count(sources, int(np.clip(len(sources.strength), least, rank)))
        readers = [part.reader for part in parts]
        floor = in_cores(self.pieces, [reader.floor for reader in readers])
        weights = in_cores(self.pieces, [reader.weights for reader in readers])
        quiet = in_cores(self.pieces, [reader.noise.quiet for reader in readers])
        noises = sorted((reader.noise for reader in readers), key=lambda x: x.fading + x.flicker)
        noise = noises[len(noises) // 2]._replace(quiet=quiet)
        spectra = _bridge_dead_bins(sources.spectra, weights.sum(axis=0) > 0)
        length = max(len(part.history) for part in parts)
        histories = [np.pad(x.history, (0, length - len(x.history)), "edge") for x in parts]
        reader = ActivityReader(sources.gains, spectra, floor, weights, noise)
        converged = all(part.converged for part in parts)
        separation = Separation(reader, sources.gain_errors, np.sum(histories, axis=0), converged)
        return separation, sources

    def floor_is_a_source(self) -> bool:
        """Tell whether the floor that was found is a source that is never off."""
        model, expected = self.searches[0].fit.model, self.settings.rank is not None
        return self.settings.floor is None and floor_is_a_source(model, expected)


def _find_floor(means: Means, settings: Settings) -> tuple[Components, Array | None, Array | None]:
    """Return what `estimate_floor` does, and the earlier floor if that has to be held."""
    start, ceiling = estimate_floor(means, settings.floor)
    if settings.floor is not None or settings.earlier is None:
        return start, ceiling, None
    held = floor_under_sources(start.floor, means.seen, settings.earlier)
    return (start, ceiling, None) if held is None else (*estimate_floor(means, held), held)


def _in_each_piece(
    work: Callable[..., Steps[Result]], tasks: list[tuple[Any, ...]], settings: Settings
) -> Steps[list[Result]]:
    """Return ``work(settings, *task)`` for each piece's task."""
    n_workers = settings.n_workers if len(tasks) >= LEAST_PIECES else 1
    # A progress bar cannot be sent to a worker, so there a piece counts as one step.
    sent = settings if n_workers == 1 else settings._replace(on_iteration=no_progress)
    results = yield from step_each(work, [(sent, *task) for task in tasks], n_workers, LEAST_PIECES)
    for _ in range(len(tasks) if n_workers > 1 else 0):
        settings.on_iteration()
    return results


def _search_each(tasks: list[tuple[Any, ...]], settings: Settings) -> Steps[list[Search]]:
    """Run `_search` on each task. The power, most of a search's size, is not sent back."""
    searches = yield from _in_each_piece(_search, tasks, settings)
    return [_with_power(each, task[0].power) for each, task in zip(searches, tasks, strict=True)]


def _search(
    settings: Settings, means: Means, start: Components, ceiling: Array | None, last: bool
) -> Steps[Search]:
    search = yield from Search.run(means, start, settings, ceiling, last)
    assert search.means.power is means.power
    return _with_power(search, np.empty(0))


def _with_power(search: Search, power: Array) -> Search:
    means, counter = search.means._replace(power=power), search.counter
    if counter.means is search.means:  # so few bins are not put into bands
        counter = replace(counter, means=means)
    return replace(search, means=means, counter=counter)


def _finish(settings: Settings, search: Search, *limits: Any) -> Steps[Finished]:
    return search.finish(settings, *limits)


def _with_count(sources: Sources, count: int) -> Sources:
    """Keep the strongest sources, or add silent ones."""
    missing = count - len(sources.strength)
    if missing <= 0:
        return sources.select(np.sort(np.argsort(-sources.strength, kind="stable")[:count]))
    padded = Sources(*(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)]) for x in sources))
    padded.gain_errors[:, -missing:] = np.inf
    return padded


def _bridge_dead_bins(spectra: Array, read: np.ndarray) -> Array:
    """Interpolate over bins that no sensor read, rather than call them silent."""
    bins = np.arange(len(spectra))
    bridged = [np.interp(bins, bins[read], spectrum[read]) for spectrum in spectra.T]
    return np.reshape(bridged, spectra.shape[::-1]).T
