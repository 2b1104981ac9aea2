"""What a stream remembers of its floor, for the time when a source hides it in the whole window.

A floor in sight is estimated afresh. Under a known source in every reading it is held as
remembered, or lower if the readings are. Where a known source fills the band in only some slots, it
is held as the quiet cells show it, or the fit could trade one for the other.
"""

from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.earlier import WIDE, EarlierFloor
from sktensorcart.solvers.separation.means import CHANNELS
from sktensorcart.solvers.separation.model import Components, ratio
from sktensorcart.solvers.stream.tracks import Track

SETTLED = 8  # slots; a floor from fewer does not replace one from more
_ON = 0.25  # of a source's peak: less may be the drift of a floor, read as its activity
_HEARD = 0.25  # of the floor
_AGREEING = 3  # receivers, of which one can be the odd one


class FloorMemory(NamedTuple):
    """The floor as it was last seen."""

    power: Array  # (N, F), NaN where it never was
    n_slots: int  # behind it

    def after(self, floor: Array, read: Mask, n_slots: int) -> Self:
        """Return the memory of the `floor` of so many slots. What was not `read` stays."""
        if n_slots < min(self.n_slots, SETTLED):
            return self
        return self._replace(power=np.where(read, floor, self.power), n_slots=n_slots)

    def recalled(self, tracks: list[Track], activity: Array, quiet: Array | float) -> EarlierFloor:
        """Return it with the `tracks` that lie on it, whose `activity` is ``(K, S)``.

        `quiet` is the variance of one reading of the floor.
        """
        sources = Components.floor_only(np.zeros(len(self.power)), self.power, len(activity))
        for track, levels in zip(tracks, activity.T, strict=True):
            if track.evidence and levels.max() > _ON:
                if _is_a_gain(track.gains, track.spectrum, self.power):
                    continue
                sources = sources.add(track.gains, track.spectrum, levels * (levels > _ON))
        errors = np.sqrt(quiet / max(self.n_slots, 1))
        return EarlierFloor(self.power, errors, self.n_slots >= SETTLED, sources)


def before_gain_steps(Y: Array, reader: ActivityReader) -> Mask:
    """Flag, ``(N, T)``, each receiver's slots from before its gain stepped.

    The fit has one floor for all slots, and so takes such a step for one of the `reader`'s sources.
    """
    stale = np.zeros((len(Y), Y.shape[2]), bool)
    if len(Y) < _AGREEING or Y.shape[1] < CHANNELS or not reader.noise.relative:
        return stale
    for source, (gains, spectrum) in enumerate(zip(reader.gains.T, reader.spectra.T, strict=True)):
        if _is_a_gain(gains, spectrum, reader.floor):
            receiver = ratio(gains, reader.floor.mean(axis=1)).argmax()
            slots = np.flatnonzero(~np.isnan(Y[receiver]).all(axis=0))
            on = reader.read(Y).activity[slots, source] > 0.5
            stale[receiver, : slots[on != on[-1:]].max(initial=-1) + 1] = True
    return stale


def _is_a_gain(gains: Array, spectrum: Array, floor: Array) -> bool:
    """Tell whether a source fills the band at one receiver alone, as a step of its gain does."""
    heard = (np.outer(gains, spectrum) > _HEARD * floor).any(axis=1)
    return bool(spectrum.mean() > WIDE and np.count_nonzero(heard) == 1)
