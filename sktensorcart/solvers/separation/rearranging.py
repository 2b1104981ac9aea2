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
_OVERLAPPING = 0.2  # cosine
_TRADING = (0.7, 0.999)  # cosines: two sources may be mixed, and yet the data can tell
_WORTH_TRADING = 0.3  # of the source that gains by it


def without_source(model: Components, source: int) -> list[Components]:
    """Return starts with one source fewer: merged into its nearest kin, if any, and dropped."""
    kinship = (_nearness(model) + 0.01) * (cosines(np.sqrt(model.activity)) + 0.01)
    # Held spectra that overlap and are on together may be the pieces of one source.
    together = (cosines(model.activity) > _ALIKE) & (cosines(model.spectra) > _OVERLAPPING)
    free = np.outer(~model.locked, ~model.locked) | together
    kinship = (kinship * cosines(np.sqrt(model.gains)) * free)[source]
    kinship[source] = 0.0
    if not kinship.any():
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
    """Return a channel for each source, if there are few bins and sources enough to fill them.

    The search prefers it to a mixture, unless that saves a source's penalty.
    """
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
            amount = _content(distinct[:, mixed], distinct[:, pure])
            rest = np.maximum(distinct[:, mixed] - amount * distinct[:, pure], 0.0)
            if amount and rest.any():
                scale = shared[:, mixed].sum() / shared[:, pure].sum()
                other[:, pure] += amount * scale * other[:, mixed]
                distinct[:, mixed], changed = rest, True
    return replace(model, gains=gains, spectra=spectra, activity=activity) if changed else None


def traded(model: Components) -> Components | None:
    """Return the other end of the trade that `purified` makes; None if no pair could make it.

    Of two sources in nearly the same slots, one may have taken over the other's share of their
    common bins, and so a part of its gains. The same goes for nearly the same bins.
    """
    gains, best, most = model.gains, None, _WORTH_TRADING
    for name, shared in (("spectra", model.activity), ("activity", model.spectra)):
        factor, likeness = getattr(model, name), cosines(shared)
        pairs = (likeness > _TRADING[0]) & (likeness < _TRADING[1])
        pairs &= cosines(maximum_filter1d(factor, 3, axis=0)) > 0.01
        for mixed, pure in np.argwhere(pairs & np.outer(~model.locked, ~model.locked)):
            amount = _content(gains[:, mixed], gains[:, pure])
            moved = amount * factor[:, mixed] * shared[:, mixed].sum() / shared[:, pure].sum()
            if (share := moved.sum() / factor[:, pure].sum()) > most:
                new_gains, new_factor = gains.copy(), factor.copy()
                new_gains[:, mixed] = np.maximum(gains[:, mixed] - amount * gains[:, pure], 0.0)
                new_factor[:, pure] += moved
                best, most = replace(model, gains=new_gains, **{name: new_factor}), share
    return best


def _content(mixed: Array, pure: Array) -> float:
    """Return the largest multiple of `pure` that `mixed` holds, where `pure` is strong."""
    core = pure > 0.3 * pure.max()
    return float(min(mixed[core] / pure[core], default=0.0))
