"""Separate a sample of single slots: first who hears each site, then what it sends."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.floor import estimate_floor
from sktensorcart.solvers.separation.means import Means, single_slots
from sktensorcart.solvers.separation.model import Components, quantile, ratio
from sktensorcart.solvers.sites.equations import scattered
from sktensorcart.solvers.sites.floor import without_sites
from sktensorcart.solvers.sites.parts import cut_into_parts, sent_by
from sktensorcart.solvers.sites.patches import CellPatches
from sktensorcart.solvers.sites.search import find_sites

_CUSHION = 0.5  # of the floor, which is known no better
_RANGE = 1e-4  # of a sensor's usual reading: nothing lower counts
_ALIKE = 2.0  # factor by which like receivers' floors differ
_HEADROOM = 1.5  # of the floor's level in the final descent


class Draft(NamedTuple):
    """R sources that share the gains of S sites, before the final descent."""

    means: Means  # of single slots
    model: Components
    sites: Indices  # (R,)
    owners: Indices  # (F, S), the source of each site that may fill each bin, or -1
    ceiling: Array | None  # (N,), of the floor's level; None holds the floor


def draft_sources(
    readings: Array,
    slots: Indices,
    order: Indices,
    places: Array,
    given: Array | None,
    lower: Array | None,
) -> Draft | None:
    """Find the sources in some slots; None if there are none.

    Parameters
    ----------
    readings : ndarray of shape (N, F, T)
    slots, order : ndarray of shape (T,)
        Their numbers in the recording, and the order in which the search takes them up.
    places : ndarray of shape (N, d)
    given, lower : ndarray of shape (N, F) or None
        A floor that is held; and one from which a steady source has been taken.
    """
    means, held = single_slots(readings), given is not None
    floor = np.maximum(estimate_floor(means, given)[0].floor, 0.0)
    rows = readings.reshape(len(readings), -1)
    quietest = quantile(rows, ~np.isnan(rows), 0.02)
    usual = quantile(np.abs(rows), np.abs(rows) > 0, 0.5)
    # Noise that goes below 0 is additive, and no floor says how large it is.
    least = np.maximum(-2 * quietest, _RANGE * np.where(usual > 0, usual, usual.max()))
    if lower is not None and not held:
        floor, quietest = _hidden(np.clip(lower, floor.min(axis=1)[:, None] / 100, floor), quietest)
    for last in (held, True):
        cushion = _CUSHION * floor.T + least
        cells = CellPatches.of(readings.T[order], slots[order], floor.T, cushion)
        fit = find_sites(cells.joined(), held, places)
        if not fit.n_sites:
            return None
        if last or (lower := without_sites(floor, fit.gains)) is None:
            break
        floor, quietest = (
            _hidden(lower, quietest) if cells.patches.raised.mean() > 0.7 else (lower, quietest)
        )

    parts = [cut_into_parts(each) for each in sent_by(fit, cells)]
    counts = np.array([each.activity.shape[1] for each in parts])
    if not counts.any():
        return None
    owners = np.column_stack([each.owners for each in parts])
    owners = np.where(owners < 0, -1, owners + np.cumsum(counts) - counts)
    sites = np.repeat(np.arange(fit.n_sites), counts)
    model = Components(
        gains=fit.gains.T[:, sites],
        spectra=scattered(np.column_stack([each.levels for each in parts]), owners, len(sites)),
        activity=np.hstack([each.activity for each in parts])[np.argsort(order)],
        level=fit.level,
        baseline=floor if given is None else given,
        known=np.zeros(len(sites)),
    )
    ceiling = _HEADROOM * np.maximum(ratio(quietest, np.median(floor, axis=1)), 1.0)
    return Draft(means, model, sites, owners, None if held else ceiling)


def _hidden(floor: Array, quietest: Array) -> tuple[Array, Array]:
    """Return a flat floor and the most that it may become, where few cells are quiet.

    Part of any source would pass for floor. But receivers are alike, so the quieter ones bound it.
    """
    bound = _ALIKE * np.quantile(quietest[quietest > 0], 0.1) if quietest.max() > 0 else np.inf
    flat = np.minimum(floor.min(axis=1, keepdims=True), bound) * np.ones(floor.shape)
    return flat, np.minimum(quietest, bound)
