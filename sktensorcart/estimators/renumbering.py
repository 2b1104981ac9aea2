"""Give a fitted model's sources other numbers, and change nothing else."""

from dataclasses import replace

import numpy as np

from sktensorcart._typing import Indices
from sktensorcart.estimators.attributes import set_fit, solution_of, terms_of
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer, state_of
from sktensorcart.solvers.solution import number_sites


def reorder_sources(model: StructuredCPCartographer, order: Indices) -> None:
    """Make source ``order[r]`` column r of `model`."""
    fit = solution_of(model)
    gain_map, posterior_map = (
        replace(each, fields=tuple(each.fields[column] for column in order))
        for each in (fit.gain_map, fit.posterior_map)
    )
    reordered = replace(
        fit,
        site_labels=number_sites(fit.site_labels[order]),
        components=number_sites(fit.components[order]),
        grid_indices=fit.grid_indices[order],
        powers=fit.powers[order],
        gains=fit.gains[:, order],
        spectra=fit.spectra[:, order],
        activity=fit.activity[:, order],
        locations=None if fit.locations is None else fit.locations[order],
        covariances=None if fit.covariances is None else fit.covariances[order],
        outside=fit.outside[order],
        reader=fit.reader.select(order),
        gain_map=gain_map,
        posterior_map=gain_map if fit.posterior_map is fit.gain_map else posterior_map,
    )
    set_fit(model, reordered, terms_of(model))


def rename_sources(model: OnlineCartographer, new_ids: dict[int, int]) -> None:
    """Give some of a stream's sources `new_ids`. Any that had those take the ones set free."""
    if all(old == new for old, new in new_ids.items()):
        return
    taken, freed = set(new_ids.values()), set(new_ids)
    ids = new_ids | dict(zip(sorted(taken - freed), sorted(freed - taken), strict=True))
    window = state_of(model).window
    window.follower.tracks = [
        track._replace(ids=tuple(ids.get(old, old) for old in track.ids))
        for track in window.follower.tracks
    ]
    if window.living is not None:
        retired = window.living.retired
        renamed = np.array([ids.get(old, old) for old in retired.ids], dtype=np.intp)
        window.living.retired = retired._replace(ids=renamed)
    if window.refit is not None:
        window.refit = window.refit.restarted()
    set_fit(model, None, terms_of(model))
