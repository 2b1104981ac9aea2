"""Search one piece of a band in compressed means, and finish its sources bin by bin."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sktensorcart._pacing import Steps, cost
from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.carriers import in_carriers, without_leaks
from sktensorcart.solvers.separation.counting import MAX_SOURCES, Counter, Fit
from sktensorcart.solvers.separation.descent import gain_errors
from sktensorcart.solvers.separation.evidence import selectivity
from sktensorcart.solvers.separation.faults import without_notches
from sktensorcart.solvers.separation.loudness import loudness
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, column_peaks, ratio
from sktensorcart.solvers.separation.result import Settings, Sources
from sktensorcart.solvers.separation.variance import Noise, spectral_leakage

_BANDS = 32
_MAX_POLISHINGS = 8
_SAMPLED_SLOTS = 1024
_MAX_GUESSES = 16  # sources that a rank demands and the data do not prove; further ones are silent


class Finished(NamedTuple):
    """A piece's sources after the final descent."""

    sources: Sources
    reader: ActivityReader
    history: list[float]
    converged: bool


@dataclass(frozen=True)
class Search:
    """The sources of one piece, found in at most `_BANDS` bands of like bins."""

    means: Means  # bin by bin
    start: Components  # bin by bin
    counter: Counter
    fit: Fit  # band by band

    @classmethod
    def run(
        cls, means: Means, start: Components, settings: Settings, ceiling: Array | None, last: bool
    ) -> Steps[Self]:
        """Search from `start`, with the floor's level held or under a `ceiling`."""
        yield cost(means.power.size)
        if settings.floor is None:
            means = without_notches(means, start.baseline)
        starts, read = _band_starts(means), means.seen.sum(axis=2) + 1e-9
        banded = means.in_bands(starts) if len(starts) < len(means.widths) else means
        floor, read = (np.add.reduceat(x, starts, axis=1) for x in (start.baseline * read, read))
        spectra = np.add.reduceat(start.spectra, starts) / banded.widths[:, None]
        expected, following = settings.rank or 0, bool(start.locked.any())
        counter = Counter(banded, settings.noise, ceiling, settings.lambda_b, expected, following)
        # One to spare, so that a poor early choice can be replaced.
        limit = MAX_SOURCES if settings.rank is None else settings.rank + 1
        in_bands = replace(start, spectra=spectra, baseline=floor / read)
        return cls(means, start, counter, (yield from counter.search(in_bands, limit, last)))

    def retried(self, settings: Settings, rank: int) -> Steps[Self]:
        """Guess up to `rank` sources, fit them all to the end, and keep those that then pay.

        One at a time, sources that are much alike pass for fading or for receivers out of tune.
        """
        n_proven = self.fit.model.rank
        rank = min(rank, n_proven + _MAX_GUESSES)
        yield cost(self.counter.means.power.size, 8 * (rank - n_proven))
        guessed = self.counter.resized(self.fit, rank).model
        fit = (yield from _polish(self.counter, guessed, settings))[0]
        return replace(self, fit=(yield from self.counter.search(fit.model, rank, last=True)))

    def in_bins(self) -> tuple[Components, Noise]:
        """Return the fit, with each bin given its band's value unless its own is known."""
        model, noise, widths = self.fit.model, self.fit.noise, self.counter.means.widths.astype(int)
        spectra = np.repeat(model.spectra, widths, axis=0)
        if model.locked.any() and len(widths) < len(spectra):
            known = self.start.spectra[:, self.start.locked]
            known = known[:, (ratio(known, np.linalg.norm(known, axis=0)).T @ spectra).argmax(0)]
            known *= ratio(spectra.sum(axis=0), known.sum(axis=0))
            spectra = np.where(model.locked, known, spectra)
        model = replace(model, spectra=spectra, baseline=self.start.baseline)
        return model, noise._replace(quiet=np.repeat(noise.quiet, widths, axis=1))

    def reader(self) -> ActivityReader:
        """Return the reader of the sources as they stand."""
        return _reader(self.means, *self.in_bins())

    def finish(
        self, settings: Settings, least: int = 0, most: int | None = None
    ) -> Steps[Finished]:
        """Descend bin by bin with `least` to `most` sources, under weights that stay fixed."""
        means, n_proven = self.means, self.fit.model.rank
        least = min(least, n_proven + _MAX_GUESSES)
        rank = int(np.clip(n_proven, least, most))
        yield cost(self.counter.means.power.size, 8 * abs(rank - n_proven))
        fit = self.counter.resized(self.fit, rank)
        yield cost(means.power.size, 1.5)
        model, noise = replace(self, fit=fit).in_bins()
        ceiling = None if self.counter.ceiling is None else np.full(len(model.level), np.inf)
        counter = replace(self.counter, means=means, ceiling=ceiling)
        if len(model.spectra) > len(fit.model.spectra):
            # Bands blur a spectrum's edges, which must not bend the gains.
            model = counter.problem(model, noise).step(model, keep_gains=True).model
        (step, noise), history, converged = yield from _polish(counter, model, settings)
        model = step.model
        if counter.following:
            model = without_leaks(model, means.sizes)
        yield cost(means.power.size)
        noise = noise._replace(selectivity=selectivity(means, model, noise))
        errors = gain_errors(step.grams[0], model.gains, model.level, noise.fading, noise.drift)
        errors *= column_peaks(model.spectra) * column_peaks(model.activity)
        model, strength = model.normalised(), step.strength * (np.arange(model.rank) < n_proven)
        sample = model.activity[means.labels[:: len(means.labels) // _SAMPLED_SLOTS | 1]]
        sources = Sources(model.gains, errors, model.spectra, strength, sample)
        if most is None:
            origins, spectra = in_carriers(means, model, noise)
            sources = sources.select(origins)._replace(spectra=spectra).normalised()
        return Finished(sources, _reader(means, model, noise), history, converged)


def _polish(
    counter: Counter, model: Components, settings: Settings
) -> Steps[tuple[Fit, list[float], bool]]:
    """Descend to the end; return the fit, the last descent's history and whether it settled."""
    means = counter.means
    for _ in range(_MAX_POLISHINGS):
        yield cost(means.power.size, 2)
        step, noise = counter.refit(model, rounds=1)
        step, history, converged = yield from counter.problem(step.model, noise).descend(
            step, settings.max_iter, settings.tol, settings.on_iteration
        )
        model = step.model
        # On clean data the "noise" was mostly misfit, and shrinks with each polishing.
        if not 1e-6 < history[-1] / means.seen.sum() < 0.2:
            break
    return Fit(step, noise), history, converged


def _band_starts(means: Means) -> Indices:
    """Cut the bins into bands, where the power changes and otherwise evenly."""
    n_bins = means.power.shape[1]
    if n_bins <= _BANDS:
        return np.arange(n_bins)
    levels, seen = loudness(means), means.seen
    pairs = seen[:, 1:] & seen[:, :-1]
    changes = np.diff(levels, axis=1) * pairs
    changes = ratio(np.einsum("nfk,nfk->f", changes, changes), pairs.sum(axis=(0, 2)))
    usual = np.median(changes)
    edges = np.sqrt(np.maximum(changes - usual - 4 * np.median(np.abs(changes - usual)), 0.0))
    # An edge needs one cut, however sharp it is.
    edges = np.minimum(edges * ratio(_BANDS, edges.sum()), 1.0)
    edges *= min(ratio(0.75 * _BANDS, edges.sum()), 1.0) if edges.any() else 0.0
    mass = np.cumsum(edges + (_BANDS - edges.sum()) / n_bins)
    return np.append(0, 1 + np.flatnonzero(np.diff(mass.astype(int), prepend=0)))


def _reader(means: Means, model: Components, noise: Noise) -> ActivityReader:
    """Build the reader of a model, weighing each fibre by its mean variance."""
    floor, activity = model.floor, model.activity
    mean = (model.gains * activity.mean(axis=0)) @ model.spectra.T
    terms = model.gains[:, None] * model.spectra
    square = ((terms @ (activity.T @ activity / len(activity))) * terms).sum(axis=2)
    variance = noise.quiet + noise.drift * np.square(floor) + 2 * noise.relative * floor * mean
    variance += (noise.relative + noise.fading + noise.flicker) * square
    leakage = spectral_leakage(model.spectra, means.widths) * np.square(activity).mean(axis=0)
    variance += noise.tuning * model.gains**2 @ leakage.T
    return ActivityReader(
        model.gains, model.spectra, floor, means.seen.any(axis=2) / variance, noise
    )
