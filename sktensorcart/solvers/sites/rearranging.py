"""Rearrange the sources that the descent has given one activity, which it cannot do itself."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.sparse.csgraph import connected_components

from sktensorcart.solvers.separation.model import Components, cosines, ratio
from sktensorcart.solvers.sites.draft import Draft

_ONE_ACTIVITY = 0.95  # cosine
_TAKEN = 0.9  # of the most that one site's gains could hold of another's
_NOTICEABLE = 0.1  # of a gain


def rejoined(draft: Draft, model: Components) -> Draft | None:
    """Join the sources of a site that the descent has given one activity; None if it has none."""
    alike = (cosines(model.activity) > _ONE_ACTIVITY) & (draft.sites[:, None] == draft.sites)
    count, labels = connected_components(alike)
    if count == model.rank:
        return None
    members, totals = np.eye(count)[labels], model.activity.sum(axis=0)
    firsts, weights = members.argmax(axis=0), model.spectra.sum(axis=0)[:, None] * members
    activity = model.activity @ weights
    spectra = (model.spectra * totals) @ members
    joined = replace(
        model.select(firsts), spectra=spectra, activity=ratio(activity, activity.sum(axis=0))
    )
    owners = np.where(draft.owners < 0, -1, labels[draft.owners])
    return draft._replace(model=joined, sites=draft.sites[firsts], owners=owners)


def with_purer_gains(draft: Draft, model: Components) -> Draft | None:
    """Take out of each site's gains what it holds of another's; None if that changes little.

    Two sites with one activity can trade gains for spectra at no cost. But a true site is heard
    little beside another, so the purest gains are taken.
    """
    gains, spectra, owners = model.gains.copy(), model.spectra.copy(), draft.owners.copy()
    single, totals = np.bincount(draft.sites)[draft.sites] == 1, model.activity.sum(axis=0)
    alike = (cosines(model.activity) > _ONE_ACTIVITY) & single & single[:, None]
    for mixed, pure in 2 * [
        pair for pair in permutations(np.flatnonzero(single), 2) if alike[pair]
    ]:
        if (loud := gains[:, pure] > 0).any():
            amount = _TAKEN * (gains[loud, mixed] / gains[loud, pure]).min()
            gains[:, mixed] -= amount * gains[:, pure]
            spectra[:, pure] += amount * totals[mixed] / totals[pure] * spectra[:, mixed]
            owners[spectra[:, pure] > 0, draft.sites[pure]] = pure
    if (gains >= (1 - _NOTICEABLE) * model.gains).mean(axis=0).min() > 0.9:
        return None
    return draft._replace(model=replace(model, gains=gains, spectra=spectra), owners=owners)
