"""Number sources from 0 as they are first heard, and from the lowest frequency within a slot.

The model itself is renumbered, so the tables, the pictures and model.npz cannot disagree. An id in
a stream's model that sources.csv lacks is that of a source which was never heard.
"""

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.estimators.renumbering import rename_sources, reorder_sources
from sktensorcart.export.sources import ON, slots_heard


def number_fit(model: StructuredCPCartographer, tensor: Array) -> Mask:
    """Put the columns of a `model` of `tensor` in order. Return when each is on, ``(T, R)``."""
    on = slots_heard(model, tensor)
    first = np.where(on.any(axis=0), on.argmax(axis=0), len(on))
    order = np.lexsort((_middle_bins(model.factors_.spectral), first))
    reorder_sources(model, order)
    return on[:, order]


def number_newcomers(model: OnlineCartographer, n_known: int) -> None:
    """Give the next ids to those heard in the newest slot whose ids are not yet below `n_known`."""
    new = model.heard_ & (model.source_ids_ >= n_known)
    if new.any():
        order = np.argsort(_middle_bins(model.factors_.spectral[:, new]), kind="stable")
        ids = model.source_ids_[new][order].tolist()
        rename_sources(model, {old: number for number, old in enumerate(ids, n_known)})


def _middle_bins(spectra: Array) -> Array:
    """Return the middle of each band, ``(R,)``. Noise moves it less than it moves the peak."""
    used = spectra > ON
    return (used.argmax(axis=0) + len(used) - 1 - used[::-1].argmax(axis=0)) / 2
