"""The positions and maps of sources that were each fitted alone."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._typing import Array, Indices
from sktensorcart._words import counted
from sktensorcart.estimators.selection import check_fits_in_memory, check_points
from sktensorcart.estimators.source_map import SourceMap


class SourceMaps:
    """The position and map of every label, or of every frequency of a route.

    It is the `maps` of a `CampaignMap`, and what `load` returns for ``sources.npz``. The R sources
    are in the order of ``sources.csv``.

    Attributes
    ----------
    names_ : list of str
        Each one's label or, for example, "Site 3": the names of the bands of ``sources.tif``.
    source_ids_ : ndarray of shape (R,)
        Their numbers in ``sources.csv``.
    locations_ : ndarray of shape (R, d)
        In metres, in the coordinates of the campaign's sensors.
    location_covariances_ : ndarray of shape (R, d, d)
    outside_ : ndarray of shape (R,)
        The chance that each stands beyond the sensors.
    """

    def __init__(
        self,
        names: list[str],
        ids: Indices,
        locations: Array,
        covariances: Array,
        outside: Array,
        gains: Sequence[SourceMap],
    ) -> None:
        self.names_, self.source_ids_, self.outside_ = names, ids, outside
        self.locations_, self.location_covariances_, self._gains = locations, covariances, gains

    def __repr__(self) -> str:
        return f"SourceMaps({counted(len(self.names_), 'source')})"

    def predict_map(self, g: ArrayLike, name: str | None = None) -> Array:
        """Predict each source's power at any place.

        Parameters
        ----------
        g : array-like of shape (d,) or (..., d)
            Places, in metres.
        name : str, optional
            One of `names_`, which drops the last axis. By default, all of them.

        Returns
        -------
        ndarray of shape ``g.shape[:-1] + (R,)``
            Linear power, in the unit of the readings.
        """
        if name is not None and not (isinstance(name, str) and name in self.names_):
            raise ValueError(
                f"name must be one of names_, such as {self.names_[0]!r}; got {name!r}."
            )
        gains = self._gains if name is None else [self._gains[self.names_.index(name)]]
        points = check_points(g, self.locations_.shape[1])
        shape = points.shape[:-1] + (len(gains),) * (name is None)
        check_fits_in_memory(shape, "The map", "Ask for one name, or fewer places, at a time.")
        places = points.reshape(-1, points.shape[-1])
        power = np.empty((len(places), len(gains)))
        for r, gain in enumerate(gains):
            power[:, r] = gain.power(places)
        return power.reshape(shape)


def gains_of(maps: SourceMaps) -> Sequence[SourceMap]:
    """Return each source's map."""
    return maps._gains
