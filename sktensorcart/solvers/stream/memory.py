"""What a stream remembers of its floor, for the time when a source hides it in the whole window."""

from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.earlier import EarlierFloor
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.stream.tracks import Track

SETTLED = 8  # slots; a floor from fewer does not replace one from more
_ON = 0.25  # of a source's peak: less may be the drift of a floor, read as its activity
_HEARD = 0.25  # of the floor


class FloorMemory(NamedTuple):
    """The floor as it was last seen."""

    power: Array  # (N, F), NaN where it never was
    n_slots: int  # behind it

    def after(self, reader: ActivityReader, n_slots: int) -> Self:
        """Return the memory after a fit to so many slots. What was not read stays as it was."""
        if n_slots < min(self.n_slots, SETTLED):
            return self
        power = np.where(reader.weights > 0, reader.floor, self.power)
        return self._replace(power=power, n_slots=n_slots)

    def recalled(self, tracks: list[Track], activity: Array, quiet: Array | float) -> EarlierFloor:
        """Return it with the `tracks` that lie on it, whose `activity` is ``(K, S)``.

        `quiet` is the variance of one reading of the floor.
        """
        sources = Components.floor_only(np.zeros(len(self.power)), self.power, len(activity))
        for track, levels in zip(tracks, activity.T, strict=True):
            if track.evidence and levels.max() > _ON and not self._may_be_a_gain(track):
                sources = sources.add(track.gains, track.spectrum, levels * (levels > _ON))
        errors = np.sqrt(quiet / max(self.n_slots, 1))
        return EarlierFloor(self.power, errors, self.n_slots >= SETTLED, sources)

    def _may_be_a_gain(self, track: Track) -> bool:
        """Tell whether a track fills the band at one receiver alone, as a step of its gain does."""
        heard = np.outer(track.gains, track.spectrum) > _HEARD * self.power
        return bool(np.count_nonzero(heard.any(axis=1)) < 2 and track.spectrum.mean() > 0.5)
