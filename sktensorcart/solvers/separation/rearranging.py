"""Starts with one source fewer, or with purer sources."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.ndimage import maximum_filter1d

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.model import (
    Components,
    cosines,
    novelty,
    ratio,
)

_CHANNELS = 12  # fewer bins than this may be separate channels
_APART = 0.3  # share of a factor that its neighbours' do not span
_ALIKE = 0.9  # cosine, above which two sources may be mixtures of each other


def without_source(model: Components, source: int) -> list[Components]:
    """Return starts with one source fewer: merged into its nearest kin, if any, and dropped."""
    kinship = (_nearness(model) + 0.01) * (cosines(np.sqrt(model.activity)) + 0.01)
    kinship = (kinship * cosines(np.sqrt(model.gains)) * ~model.locked)[source]
    kinship[source] = 0.0
    if model.locked[source] or not kinship.any():
        return [model.without(source)]
    return [_merged(model, source, int(kinship.argmax())), model.without(source)]


def stands_apart(model: Components, source: int) -> bool:
    """Tell whether a source differs in spectrum and activity from the floor and its neighbours."""
    others = _nearness(model)[source] > 0.01
    others[source] = False
    factors = (model.spectra, model.activity)
    with_floor = (np.column_stack([x[:, others], np.ones(len(x))]) for x in factors)
    return all(
        novelty(x[:, [source]], y) > _APART for x, y in zip(factors, with_floor, strict=True)
    )


def _nearness(model: Components) -> Array:
    """Return how far each two spectra overlap or touch, from 0 to 1."""
    return cosines(maximum_filter1d(model.spectra, 3, axis=0))


def _merged(model: Components, first: int, second: int) -> Components:
    """Replace two sources with one, in whose spectrum and activity every sensor has a like say."""
    pair = model.select([first, second])
    totals = pair.gains * pair.spectra.sum(axis=0) * pair.activity.sum(axis=0)
    votes = ratio(totals, totals.sum(axis=1, keepdims=True)).sum(axis=0)
    spectrum, activity = (
        ratio(factor, factor.sum(axis=0)) @ ratio(votes, votes.sum())
        for factor in (pair.spectra, pair.activity)
    )
    return model.without(first, second).add(totals.sum(axis=1), spectrum, activity)


def one_per_channel(model: Components) -> Components | None:
    """Return a channel for each source, if there are few bins and sources enough to fill them."""
    n_bins = len(model.spectra)
    if not 1 < model.rank <= n_bins < _CHANNELS or model.locked.any():
        return None
    signal = model.signal()
    bins = np.argsort(-signal.sum(axis=(0, 2)), kind="stable")[: model.rank]
    gains = signal[:, bins].mean(axis=2)
    activity = ratio(signal[:, bins], gains[:, :, None]).mean(axis=0).T
    spectra, known = np.eye(n_bins)[:, bins], np.ones(model.rank)
    return replace(model, gains=gains, spectra=spectra, activity=activity, known=known)


def purified(model: Components) -> Components | None:
    """Return purer sources where the decomposition is not unique; None if there are none.

    Sources with one activity can trade parts of their spectra at no cost, and the reverse. Of all
    such mixtures, the sparsest is that in which each has a bin, or a slot, to itself.
    """
    gains, spectra, activity = (x.copy() for x in (model.gains, model.spectra, model.activity))
    changed = False
    # A root of the gains keeps the loudest sensor from deciding alone.
    for shared, distinct, other, likeness in (
        (activity, spectra, gains, cosines(activity)),
        (spectra, activity, gains, cosines(spectra)),
        (gains, spectra, activity, cosines(gains**0.25) ** 8),
    ):
        alike = (likeness > _ALIKE) & np.outer(~model.locked, ~model.locked)
        for mixed, pure in 2 * [pair for pair in permutations(range(model.rank), 2) if alike[pair]]:
            core = distinct[:, pure] > 0.3 * distinct[:, pure].max()
            amount = min(distinct[core, mixed] / distinct[core, pure], default=0.0)
            rest = np.maximum(distinct[:, mixed] - amount * distinct[:, pure], 0.0)
            if amount and rest.any():
                scale = shared[:, mixed].sum() / shared[:, pure].sum()
                other[:, pure] += amount * scale * other[:, mixed]
                distinct[:, mixed], changed = rest, True
    return replace(model, gains=gains, spectra=spectra, activity=activity) if changed else None
