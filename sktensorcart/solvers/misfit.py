"""Decide whether a fit leaves too much, and find all the cells in which it does."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label, maximum

from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.checking import Leftover, Sample, without_faults
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.blocks import map_blocks

_MOST_REGIONS = 500
_TOO_SHARED = 0.02, 0.5  # mean shared error, 0.6 dB; and what fading adds by chance
_TOO_MANY = 0.01  # share of the sample's loud cells that are unexplained


def span(noun: str, first: int, last: int) -> str:
    """Return, for example, "bin 3" or "bins 3 to 5"."""
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"


class Misfit(NamedTuple):
    """What a fit leaves unexplained that several sensors share.

    It judges the sources, so their activity is smoothed as by ``lambda_c=1``, whatever is given.

    Attributes
    ----------
    shared_db : float
        The part of the error that neighbouring sensors have in common, as a root mean square over
        the cells that hold signal. On average, noise and fading add nothing to it. NaN with
        fewer than 4 sensors or 16 cells, which are not checked.
    regions : ndarray of shape (K, 4)
        The first bin, last bin, first slot and last slot of each stretch of cells that is left
        unexplained, the worst first and at most 500. There are none unless the fit warned.
    regions_db : ndarray of shape (K,)
        By how much at least two sensors read above the fit in each.
    """

    shared_db: float
    regions: Indices
    regions_db: Array

    @classmethod
    def slight(cls, shared_db: float) -> "Misfit":
        """Return a misfit that calls for no warning."""
        return cls(shared_db, np.zeros((0, 4), np.intp), np.zeros(0))

    @property
    def worst(self) -> Indices:
        """The first and last bin of the worst region; the first and last slot of all in them."""
        first, last = self.regions[0, :2]
        slots = self.regions[(self.regions[:, 0] <= last) & (self.regions[:, 1] >= first), 2:]
        return np.array([[first, last], [slots.min(), slots.max()]])

    def sentence(self, band: str, period: str, remedy: str) -> str:
        """Return the warning, given the words for the `worst` band and period."""
        return (
            f"The fit leaves signal that several sensors share unexplained, most of all in {band}, "
            f"{period}, where they read up to {self.regions_db[0]:.0f} dB more than it gives. A "
            f"source may be missing there, or taken for another, and the map wrong. {remedy}"
        )

    def in_words(self, rank_given: bool) -> str:
        """Return the warning of an estimator."""
        bins, slots = self.worst
        remedy = "Raise rank or leave it 'auto', or fit" if rank_given else "Fit"
        return self.sentence(
            span("bin", *bins),
            span("slot", *slots),
            f"{remedy} those bins and slots alone, or try OnlineCartographer if a source moves. "
            "misfit_ lists all that is left.",
        )


def _shared(sample: Sample, left: Leftover) -> tuple[float, float]:
    """Return the mean shared error in the slots that were drawn at random, and its limit."""
    shared, loss, heard = (left.mean(x, sample.fair) for x in (left.shared, left.loss, left.heard))
    # A link's fading over the band is the same in every slot, so only the sensors average it.
    return shared, _TOO_SHARED[0] + _TOO_SHARED[1] * min(loss, 1.0) / (heard + 2) ** 0.5


def is_too_much(sample: Sample, left: Leftover) -> bool:
    """Tell whether what is `left` of a `sample` calls for a warning."""
    shared, limit = _shared(sample, left)
    return shared > limit or left.mean(left.unexplained) > _TOO_MANY


def find_misfit(
    Y: Any, reader: ActivityReader, activity: Array, sample: Sample, left: Leftover
) -> Misfit:
    """Judge what is `left` of a `sample`. If it is too much, find all such cells of `Y`."""
    shared, limit = _shared(sample, left)
    shared_db = DB_PER_LN * max(shared, 0.0) ** 0.5
    if not is_too_much(sample, left):
        return Misfit.slight(shared_db)

    def regions(block: Array, slots: slice) -> Array:
        """Return each region's bounds, its highest ratio and its total deviance."""
        block = without_faults(block.reshape(*reader.floor.shape, -1), reader)
        ratios, shares = sample.compare(block, reader, activity[slots])
        cells = sample.left_in(ratios, shares)
        wrong = cells.unexplained | cells.loud & (cells.shared > shared) & (shared > limit)
        labels, count = label(wrong)
        bounds = [(f.start, f.stop - 1, t.start, t.stop - 1) for t, f in find_objects(labels)]
        bounds = np.reshape(bounds, (-1, 4)) + np.array([0, 0, 1, 1]) * slots.start
        seconds = np.partition(ratios, -2, axis=0)[-2]  # no one sensor decides
        peaks = maximum(seconds, labels, np.arange(1, count + 1))
        totals = np.bincount(labels.ravel(), (cells.loss * cells.heard).ravel())[1:]
        return _worst(np.column_stack([bounds, peaks, totals]))

    found = _worst(np.vstack(list(map_blocks(Y, regions))))
    return Misfit(shared_db, found[:, :4].astype(np.intp), DB_PER_LN * np.log(found[:, 4]))


def _worst(regions: Array) -> Array:
    return regions[np.argsort(-regions[:, -1], kind="stable")[:_MOST_REGIONS]]
