"""Separate a tensor into sources and floor: the first step of the default solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.activity import ActivityReader, smooth_activity
from sktensorcart.solvers.separation.counting import Growth, State
from sktensorcart.solvers.separation.descent import no_progress
from sktensorcart.solvers.separation.draft import Bands, sharpen_spectra
from sktensorcart.solvers.separation.fading import find_alternate
from sktensorcart.solvers.separation.faults import (
    faulty_fibres,
    ignoring,
    without_spikes,
    zeros_are_dropouts,
)
from sktensorcart.solvers.separation.floor import floor_is_a_source, floor_only
from sktensorcart.solvers.separation.grouping import group_slots, levelling
from sktensorcart.solvers.separation.lookalikes import has_twin
from sktensorcart.solvers.separation.means import (
    N_GROUPS,
    Summary,
    consecutive_groups,
    coverage,
    group_means,
    single_slots,
    summarise,
)
from sktensorcart.solvers.separation.model import Components, column_peaks
from sktensorcart.solvers.separation.robust import median

_MAX_REGROUPINGS = 30
_SPARSE = 0.35  # with fewer readings than this share, single slots say too little
_MAX_POLISHINGS = 8


class Separation(NamedTuple):
    """Sources without positions: the reader holds their gains, their spectra and the floor."""

    reader: ActivityReader
    gain_errors: Array  # (N, R), standard errors; infinite where nothing was read
    objective_history: Array
    converged: bool


class Settings(NamedTuple):
    """What the separation needs besides the data."""

    rank: int | None  # None counts the sources
    floor: Array | None  # (N, F); None estimates it
    noise: str
    lambda_b: float
    lambda_c: float
    max_iter: int
    tol: float
    on_iteration: Callable[[], object] = no_progress

    def grow(self, summary: Summary, start: Components, uneven: bool = False) -> State:
        """Find the sources of a summary, from a `start`."""
        growth = replace(self.growth(summary), uneven=uneven)
        return growth.grow(growth.reweigh(start, regrouped=start.rank > 0), self.rank)

    def growth(self, summary: Summary) -> Growth:
        """Set up the search for sources in a summary."""
        return Growth(summary, self.noise, self.floor is None, self.lambda_b)


def _first_pass(Y: Any, skip_blank: bool) -> tuple[Any, Summary]:
    """Return `Y` without its spikes, and the means of its runs of slots."""
    labels = consecutive_groups(Y.shape[2])
    runs = summarise(Y, labels, skip_blank=skip_blank)
    if not runs.counts.any():
        raise ValueError("Y has no readings: every entry is NaN or masked.")
    cleaned = without_spikes(Y, runs)
    return (
        (Y, runs) if cleaned is Y else (cleaned, summarise(cleaned, labels, skip_blank=skip_blank))
    )


def separate(Y: Any, settings: Settings) -> tuple[Separation, Any]:
    """Decompose `Y`, ``(N, F, T)`` linear power with NaN for gaps, into non-negative sources.

    The first summary averages runs of slots. Once sources are known, slots are regrouped by
    what is on in them, which sharpens the contrast and brings out short bursts. Also returns `Y`
    as it was read, without its spikes.
    """
    n_slots = Y.shape[2]
    skip_blank = zeros_are_dropouts(Y)
    Y, summary = _first_pass(Y, skip_blank)
    faulty, share = faulty_fibres(summary), coverage(summary, n_slots)
    sparse = share < _SPARSE
    # Groups must be large enough for sensors to meet in them.
    n_groups = int(np.clip(share * n_slots, 8, N_GROUPS)) if sparse else N_GROUPS
    if n_slots <= N_GROUPS:
        summary = ignoring(summary, faulty)
        state = settings.grow(summary, floor_only(summary, settings.floor))
    else:
        state, model, reader = _draft(Y, summary, faulty, settings)
    for round_ in range(_MAX_REGROUPINGS if n_slots > N_GROUPS else 0):
        before = state
        if round_:
            model, reader = state.model, activity_reader(state.model, state)
        readings = reader.read(Y)
        activity = smooth_activity(readings, 1.0)
        labels = group_slots(readings, activity, n_groups)
        level = levelling(reader, readings, activity, labels)
        summary = ignoring(summarise(Y, labels, level, skip_blank=skip_blank), faulty)
        model = replace(model, activity=group_means(activity, labels))
        if not round_:
            model = sharpen_spectra(model, summary, reader.weights)
        state = settings.grow(summary, model, uneven=sparse)
        recount = round_ < 2 and state.proven.sum() != before.proven.sum()
        if not (recount or (summary.has_gaps and _much_quieter(state, before))):
            break
    if floor_is_a_source(state.model, state.proven, settings.rank is not None):
        return separate(Y, settings._replace(floor=np.zeros(Y.shape[:2])))
    if settings.rank is None:
        state = _without_alternates(Y, settings.growth(summary), state)
    return finish(summary, state, settings), Y


def _draft(
    Y: Any, runs: Summary, faulty: Mask, settings: Settings
) -> tuple[State, Components, ActivityReader]:
    """Fit wide bands of the runs; return that fit, and its model and reader for single bins."""
    n_slots, bands = Y.shape[2], Bands(Y.shape[1])
    share, runs = coverage(runs, n_slots), ignoring(runs, faulty)
    merged = bands.merge(runs)
    growth = replace(settings.growth(merged), draft=True, uneven=share < 0.98)
    start = growth.reweigh(floor_only(merged, bands.merge_floor(settings.floor)))
    state = growth.grow(start, settings.rank)
    if _SPARSE <= share < 0.98:
        # Sensors that read different slots of a run disagree whenever a source switches in it,
        # which hides sources that share a band. Single slots show them.
        count = min(int(N_GROUPS / share), n_slots)
        slots = (2 * np.arange(count) + 1) * n_slots // (2 * count)
        merged = bands.merge(ignoring(single_slots(Y, slots), faulty))
        growth = replace(growth, summary=merged, uneven=False)
        model = replace(
            state.model, activity=state.model.activity[consecutive_groups(n_slots)[slots]]
        )
        state = growth.grow(growth.reweigh(model, regrouped=True), settings.rank)
    model = bands.spread_model(state.model, settings.floor)
    reader = bands.spread_reader(activity_reader(state.model, state), model)
    return state, model, replace(reader, weights=reader.weights * runs.counts.any(axis=2))


def _without_alternates(Y: Any, growth: Growth, state: State) -> State:
    while has_twin(state.model, growth.summary.sizes, "spectra").any():
        activity = np.maximum(activity_reader(state.model, state).read(Y).activity, 0.0)
        alternate = find_alternate(state.model, activity)
        if alternate is None:
            break
        state = growth.settled(state, state.model.select(np.arange(state.model.rank) != alternate))
    return state


def activity_reader(model: Components, state: State) -> ActivityReader:
    """Build the reader of a model, weighing each fibre by its mean variance."""
    power = model.expected()
    variance = state.noise.variance(power, model.floor, out=power).mean(axis=2)
    fibre_weights = state.problem.weights.any(axis=2) / variance
    return ActivityReader(model.gains, model.spectra, model.floor, fibre_weights, state.noise)


def _much_quieter(state: State, before: State) -> bool:
    """Tell whether most of the apparent noise had been the model's own misfit."""
    return bool(
        median(before.problem.weights.sum(axis=(1, 2)))
        < 0.1 * median(state.problem.weights.sum(axis=(1, 2)))
    )


def finish(summary: Summary, state: State, settings: Settings) -> Separation:
    """Polish a model under its final weights. Spectra and the groups' activity peak at 1."""
    growth, sources = settings.growth(summary), state.sources
    fit = state.fit
    for round_ in range(_MAX_POLISHINGS):
        before, state = state, growth.reweigh(fit.model, complete=True)
        fit, history, converged = state.problem.descend(
            state.fit, settings.max_iter, settings.tol, settings.on_iteration
        )
        # On clean data the "noise" was mostly misfit, and shrinks with each polishing.
        cleaner = history[-1] < 0.2 * summary.n_cells
        if not cleaner or (round_ and not _much_quieter(state, before)):
            break
    background = fit.model.select(~sources).signal() @ (summary.sizes / summary.sizes.sum())
    model = fit.model.select(sources)
    peaks = column_peaks(model.spectra) * column_peaks(model.activity)
    model = replace(model.normalised(), ripple=model.ripple + background)
    reader = activity_reader(model, state)
    reader = replace(
        reader, spectra=_bridge_dead_bins(model.spectra, reader.weights.sum(axis=0) > 0)
    )
    return Separation(reader, fit.gain_errors[:, sources] * peaks, np.array(history), converged)


def _bridge_dead_bins(spectra: Array, read: np.ndarray) -> Array:
    """Interpolate over bins that no sensor read, rather than call them silent."""
    bins = np.arange(len(spectra))
    bridged = [np.interp(bins, bins[read], spectrum[read]) for spectrum in spectra.T]
    return np.reshape(bridged, spectra.shape[::-1]).T
