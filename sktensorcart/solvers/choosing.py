"""Choose between the search in means and the search in single readings.

Means show faint sources that last, and cost little. Single readings show bursts and hops.
"""

from typing import Any, NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.checking import Leftover, Sample
from sktensorcart.solvers.misfit import is_too_much
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.sites.draft import draft_sources
from sktensorcart.solvers.sites.finishing import Sites, finish
from sktensorcart.solvers.sites.floor import without_sites
from sktensorcart.solvers.sites.reading import SparseReader
from sktensorcart.solvers.steady import Detected

_SEARCHED, _COMPARED = 2**21, 2**19  # readings, at most
_MOST_SLOTS = 1024
_DOUBTFUL = 0.04  # mean shared error: 0.9 dB
_IN_PIECES = 1.5  # sources to a site
_SHARED = 3.0  # weight of the shared error on top of the deviance, as it goes into the map
_PENALTY = 0.45  # deviance, for e times as many gain vectors
_MARGIN = 0.1, 0.15  # deviance that sites must save, and the share of what fading leaves
_EXACT = 0.002  # deviance: 0.2 dB
_BETTER_READ = 0.1  # deviance that reading each slot under its own weights must save


class Doubt(NamedTuple):
    """A fit to means, and what its check has shown."""

    found: Detected
    n_sites: int
    misfits: Array  # (T,), of every slot
    sample: Sample
    left: Leftover  # of the sample

    @property
    def has_carriers(self) -> bool:
        """Whether most of the sources are steady."""
        return bool(self.found.steady.sum() > 0.6 * len(self.found.steady))

    @property
    def n_gains(self) -> int:
        """The number of gain vectors. A mast's carriers have one, as do the parts of a channel."""
        count = len(self.found.steady)
        return min(self.n_sites, count) if self.has_carriers else count

    def is_serious(self, settings: Settings) -> bool:
        """Tell whether the fit leaves signal, has devices in pieces, or has no floor in sight."""
        reader, left = self.found.separation.reader, self.left
        if reader.floor.size > _COMPARED or self.found.band.out_of_step or not left.loud.any():
            return False
        if left.mean(left.shared) > _DOUBTFUL or left.unexplained.any():
            return True
        if is_too_much(self.sample, left) or self.n_gains > _IN_PIECES * self.n_sites:
            return True
        return self.hides_floor(settings)

    def hides_floor(self, settings: Settings) -> bool:
        """Tell whether sources that are never quite off have got into the fit's floor."""
        reader = self.found.separation.reader
        return settings.floor is None and (
            self.found.band.settings.floor is not None
            or without_sites(reader.floor, reader.gains.T) is not None
        )


def reconsider(Y: Any, doubt: Doubt, settings: Settings) -> tuple[Detected | Sites, bool]:
    """Search single readings; return the better sources, and whether to read them sparsely."""
    found, places = doubt.found, doubt.sample.places
    old = found.separation.reader
    searched, compared = (
        Sample.of(Y, old, doubt.misfits, min(size // old.floor.size, _MOST_SLOTS), places)
        for size in (_SEARCHED, _COMPARED)
    )
    fixed, kept = (compared.left_by(reader) for reader in (old, SparseReader.like(old)))
    lower = None if found.band.settings.floor is None else old.floor
    order = searched.order(doubt.misfits)
    draft = draft_sources(searched.readings, searched.slots, order, places, settings.floor, lower)
    if draft is not None:
        sites = finish(draft, settings)
        reader = sites.separation.reader
        growth = len(np.unique(sites.sites[reader.gains.any(axis=0)])) / max(doubt.n_gains, 1)
        if growth and doubt.has_carriers and len(found.band.pieces) > 1:
            # A station's modulation must not pass for many sources.
            growth = max(growth, len(sites.sites) / (_IN_PIECES * len(found.steady)))
        if growth and settings.rank is not None:  # fewer than were asked for is no merit
            growth = max(growth, 1.0)
        # Such a floor bends the gains at no cost in fit, so the sites then need only fit as well.
        # But where nothing changes in time, only geometry parts the floor from a source.
        is_as_simple = growth == 1 and len(sites.sites) <= len(found.steady)
        tie_wins = is_as_simple and not found.steady.all() and doubt.hides_floor(settings)
        if growth and is_better(compared.left_by(reader), kept, growth, compared, tie_wins):
            return sites, True
    return found, kept.mean(fixed.loss - kept.loss, compared.fair) > _BETTER_READ


def is_better(
    new: Leftover, old: Leftover, growth: float, sample: Sample, tie_wins: bool = False
) -> bool:
    """Compare two fits, of which the `new` has `growth` times as many gain vectors.

    It wins if the deviance and the shared error that it saves beat a margin, plus a penalty on the
    log of the growth. So fewer sites may fit a little worse, though not on clean data. It also wins
    if it explains most of the cells that the old one left unexplained, and is no worse elsewhere.
    With `tie_wins` there is no margin.
    """
    both = old._replace(heard=np.maximum(old.heard, new.heard))
    losses = [both.mean(each.loss, sample.fair) for each in (old, new)]
    saved, shared = losses[0] - losses[1], both.mean(old.shared - new.shared, sample.fair)
    if saved < 0 and growth < 1 / _IN_PIECES:  # pieces with gains of their own fit fading too
        saved /= 2
    if saved < 0:  # on clean data, a small loss is a large one
        saved = min(saved, _PENALTY / 3 * np.log((losses[0] + _EXACT) / (losses[1] + _EXACT)))
    saved += _SHARED * min(shared, max(saved, 0.0))
    margin = _MARGIN[0] + _MARGIN[1] * min(losses)
    # A rare burst hardly shows in a mean.
    if 3 * new.unexplained.sum() + 1 < old.unexplained.sum() and growth < 1.6:
        return saved > -margin / 2
    if tie_wins:
        margin = -min(_EXACT, losses[0])  # nothing less than exact ties with an exact fit
    return bool(saved - _PENALTY * np.log(max(growth, 0.3)) > margin)
