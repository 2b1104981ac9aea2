"""From a draft to sources with their errors, their noise and their reader."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sktensorcart._pacing import complete
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.carriers import in_carriers, is_steady
from sktensorcart.solvers.separation.counting import SPARSITY
from sktensorcart.solvers.separation.descent import Iterate, gain_errors
from sktensorcart.solvers.separation.evidence import selectivity
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, column_peaks, extent, ratio
from sktensorcart.solvers.separation.residuals import estimate_noise
from sktensorcart.solvers.separation.result import Separation, Settings
from sktensorcart.solvers.separation.sample import sample_cells
from sktensorcart.solvers.sites.descent import TiedProblem
from sktensorcart.solvers.sites.draft import Draft
from sktensorcart.solvers.sites.equations import packed, scattered
from sktensorcart.solvers.sites.reading import SparseReader
from sktensorcart.solvers.sites.rearranging import rejoined, with_purer_gains

_LOUD_CELLS = 300  # beside an even sample, in which bursts may be too rare to show their fading
_MAX_POLISHINGS = 8
_FADES_IN_BAND = 5  # independent ones


class Sites(NamedTuple):
    """R sources, and the S sites whose gains they share."""

    separation: Separation
    sites: Indices  # (R,)
    steady: Mask  # (S,)
    fading: Array  # (S,), the variance of a link's mean over the site's bins
    draft: Draft


def finish(draft: Draft, settings: Settings) -> Sites:
    """Descend to the end. A given rank keeps the strongest sources, or adds silent ones."""
    first, polished = draft, _polish(draft, settings)
    for rearranged in (rejoined, with_purer_gains):
        if (changed := rearranged(draft, polished[0].model)) is not None:
            draft, polished = changed, _polish(changed, settings)
    step, on, reader, history, converged = polished
    model = step.model
    noise = reader.noise._replace(selectivity=selectivity(draft.means, model, reader.noise))
    by_site = np.zeros((len(model.gains), draft.owners.shape[1]))
    by_site[:, draft.sites] = model.gains
    errors = gain_errors(step.grams[0], by_site, model.level, noise.fading, noise.drift)

    precision = scattered(step.grams[2].diagonal(0, 1, 2), on, model.rank)
    strength = (precision * np.square(model.activity)).sum(axis=0)
    order = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]
    kept = np.sort(order[: settings.rank])
    errors = ratio(errors[:, draft.sites[kept]], model.gains[:, kept].max(axis=0))
    sites, model = np.unique(draft.sites[kept], return_inverse=True)[1], model.select(kept)
    if settings.rank is None:
        origins, spectra = in_carriers(draft.means, model, noise)
        model = replace(model.select(origins), spectra=spectra)
        sites, errors = sites[origins], errors[:, origins]
    model = _normalised(model, sites)
    errors *= model.gains.max(axis=0)
    for _ in range(model.rank, settings.rank or 0):
        model = model.add(*map(np.zeros, draft.means.power.shape))
        sites = np.append(sites, sites.max(initial=-1) + 1)
        errors = np.column_stack([errors, np.full(len(errors), np.inf)])

    members = sites == np.unique(sites)[:, None]
    steady = ~(members & ~is_steady(model.activity)).any(axis=1)
    spans = extent((model.spectra * model.activity.sum(axis=0)) @ members.T) / len(model.spectra)
    fading = noise.gain_fading / np.maximum(_FADES_IN_BAND * spans, 1)
    reader = replace(reader, gains=model.gains, spectra=model.spectra, noise=noise)
    separation = Separation(reader, errors, np.array(history), converged)
    return Sites(separation, sites, steady, fading, first)


def _polish(
    draft: Draft, settings: Settings
) -> tuple[Iterate, Indices, SparseReader, list[float], bool]:
    """Learn the noise, read who is on, and descend under fixed weights, until the noise settles.

    Also returns who is on in each slot, the reader, the last history and whether that converged.
    """
    means, sites, model = draft.means, draft.sites, _normalised(draft.model, draft.sites)
    power, readings = means.power.T.copy(), np.where(means.seen, means.power, np.nan)
    reader, sparsity = _reader(means, model, settings.noise), SPARSITY * settings.lambda_b**0.5
    for round_ in range(_MAX_POLISHINGS):
        if round_:
            model = replace(model, activity=reader.read(readings).activity)
        weights = reader.weigh(reader.over_floor(readings), model.activity)[0]
        on = packed(model.activity > 0)
        problem = TiedProblem(power, weights, draft.ceiling, sparsity, sites, draft.owners, on)
        limits = settings.max_iter, settings.tol, settings.on_iteration
        step, history, converged = complete(problem.descend(problem.step(model), *limits))
        model, scatter = step.model, reader.scatter
        reader = _reader(means, model, settings.noise)
        # On clean data the "noise" was mostly misfit, and shrinks with each polishing.
        if round_ and reader.scatter > 0.6 * scatter:
            break
    return step, on, reader, history, converged


def _reader(means: Means, model: Components, kind: str) -> SparseReader:
    shape, unit = means.power.shape[1:], model.normalised()
    loud = np.flatnonzero(unit.spectra @ unit.activity.T > 0.05)
    loud = np.random.default_rng(0).permutation(loud)[:_LOUD_CELLS]
    cells = np.union1d(np.ravel_multi_index(sample_cells(*shape), shape), loud)
    noise = estimate_noise(means, model, kind, np.divmod(cells, shape[1]))
    weights = means.seen.any(axis=2) / noise.quiet
    return SparseReader(model.gains, model.spectra, model.floor, weights, noise)


def _normalised(model: Components, sites: Indices) -> Components:
    """Return the model with spectra that peak at 1, as does the activity of each site."""
    spectral = column_peaks(model.spectra)
    activity, peaks = model.activity * spectral, np.zeros(sites.max(initial=-1) + 1)
    np.maximum.at(peaks, sites, column_peaks(activity))
    gains, spectra = model.gains * peaks[sites], model.spectra / spectral
    return replace(model, gains=gains, spectra=spectra, activity=activity / peaks[sites])
