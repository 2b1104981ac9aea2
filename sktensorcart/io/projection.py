"""Convert between latitude and longitude, and metres on a local map."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._extras import require
from sktensorcart._typing import Array


@dataclass(frozen=True)
class Projection:
    """An azimuthal equidistant map of WGS 84, with x east and y north in metres.

    It holds at the poles and across the antimeridian. It needs the ``io`` extra.

    Attributes
    ----------
    latitude, longitude : float
        The origin, in degrees.

    Examples
    --------
    >>> projection = Projection.around([40.76, 40.78], [-111.84, -111.84])
    >>> projection.to_xy(40.78, -111.84)[1].round().item()
    1110.0
    """

    latitude: float
    longitude: float

    def __post_init__(self) -> None:
        origin = _degrees(self.latitude, self.longitude)
        if origin[0].ndim or np.isnan(origin).any():
            raise ValueError(
                "The origin should be one finite latitude and longitude. For several positions, "
                "use Projection.around."
            )

    @classmethod
    def around(cls, latitude: ArrayLike, longitude: ArrayLike) -> Self:
        """Return the projection centred on some positions.

        Parameters
        ----------
        latitude, longitude : float or array-like
            Degrees. Positions with a NaN are ignored.

        Returns
        -------
        Projection
        """
        north, east = np.radians(_degrees(latitude, longitude)).reshape(2, -1)
        # The mean of directions from the Earth's centre has no seam at 180 degrees.
        directions = np.array(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        )
        known = ~np.isnan(directions).any(axis=0)
        if not known.any():
            raise ValueError("Projection.around needs at least one position that is not NaN.")
        x, y, z = directions[:, known].mean(axis=1)
        return cls(*np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).tolist())

    @property
    def crs(self) -> str:
        """This map as a PROJ string, for GIS tools."""
        return f"+proj=aeqd +lat_0={self.latitude} +lon_0={self.longitude} +datum=WGS84 +units=m"

    def to_xy(self, latitude: ArrayLike, longitude: ArrayLike) -> Array:
        """Convert degrees to metres.

        Parameters
        ----------
        latitude, longitude : float or array-like of shape (...)
            Degrees.

        Returns
        -------
        ndarray of shape (..., 2)
            Metres east and north of the origin. NaN stays NaN.
        """
        north, east = _degrees(latitude, longitude)
        return self._apply(east, north, inverse=False)

    def to_latlon(self, xy: ArrayLike) -> tuple[Array, Array]:
        """Convert metres to degrees.

        Parameters
        ----------
        xy : array-like of shape (..., 2) or (..., 3)
            Metres east and north of the origin. A third coordinate, the height, plays no part.

        Returns
        -------
        latitude, longitude : ndarray of shape (...)
            Degrees, with longitude from -180 to 180. NaN stays NaN.
        """
        points = np.asarray(xy, dtype=float)
        if points.shape[-1:] not in ((2,), (3,)):
            raise ValueError(f"xy should have shape (..., 2); got {points.shape}.")
        east_north = self._apply(points[..., 0], points[..., 1], inverse=True)
        return east_north[..., 1][()], east_north[..., 0][()]

    def _apply(self, first: Array, second: Array, *, inverse: bool) -> Array:
        project = require("pyproj", "io").Proj(
            proj="aeqd", lat_0=self.latitude, lon_0=self.longitude, ellps="WGS84"
        )
        # pyproj takes an array of one element for a scalar, which some NumPy versions warn about.
        flat: Any = [a.ravel().tolist() if a.size == 1 else a.ravel() for a in (first, second)]
        result = np.stack(project(*flat, inverse=inverse), axis=-1).reshape(*first.shape, 2)
        result[np.isnan(first) | np.isnan(second)] = np.nan
        return result


def _degrees(latitude: ArrayLike, longitude: ArrayLike) -> tuple[Array, Array]:
    north, east = np.asarray(latitude, dtype=float), np.asarray(longitude, dtype=float)
    if north.ndim == east.ndim == 1 and north.size != east.size:
        raise ValueError(f"Got {north.size} latitudes but {east.size} longitudes.")
    if (np.abs(north) > 90).any():
        raise ValueError(
            f"A latitude should be from -90 to 90 degrees; got {north[np.abs(north) > 90][0]:g}. "
            "Are latitude and longitude swapped?"
        )
    if (np.abs(east) > 360).any():
        raise ValueError(
            f"A longitude should be within 360 degrees of 0; got {east[np.abs(east) > 360][0]:g}."
        )
    north, east = np.broadcast_arrays(north, east)
    return north, east
