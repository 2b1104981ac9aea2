"""The map of a route: what one moving receiver read, and the sources that it points to."""

from typing import Any, ClassVar, Self

import numpy as np

from sktensorcart._extras import require
from sktensorcart._typing import Array
from sktensorcart.plotting.maps import MapDisplay, halo

_JUMP = 10.0  # usual steps: across a longer one, the way that was taken is not known
_LINE = {"c": "black", "lw": 1.6}
_DOT_AREA, _SMALLEST_DOT, _LARGEST_DOT = 8000.0, 16.0, 50.0  # square points; the first is in all


class RouteDisplay(MapDisplay):
    """A route, coloured by level, with the sources and their 90% ellipses.

    Use ``from_estimator(model, levels=...)``, which draws the route over the model's map on one
    scale of colours. The sensors are the route's places, in order. Parameters and attributes are
    `MapDisplay`'s; with `values` that are all NaN, there is no map under the route.
    """

    _quantity: ClassVar = "Level (dB)"

    def plot(self, ax: Any = None, *, levels: Any = None, **options: Any) -> Self:
        """Draw the route.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        levels : array-like of shape (N,)
            The level at each place, in dB. Needed the first time only.
        **options
            As in `MapDisplay.plot`.

        Returns
        -------
        self
        """
        levels = np.asarray(getattr(self, "levels", None) if levels is None else levels, float)
        if self.sensors is None:
            raise ValueError("A route needs its places. Fit the model with sensors=.")
        if levels.shape != (len(self.sensors),) or not np.isfinite(levels).any():
            raise ValueError(
                f"levels has shape {levels.shape}; it should be ({len(self.sensors)},), the dB at "
                "each place, and not all NaN."
            )
        self.levels: Array = levels
        if not {"norm", "vmin", "vmax"} & set(options):
            finite = levels[np.isfinite(levels)]
            options |= {"vmin": finite.min(), "vmax": max(finite.max(), finite.min() + 1)}
        return super().plot(ax, **options)

    def _draw_image(self, box: tuple[float, ...], colorbar: bool, options: dict[str, Any]) -> None:
        # Paler than the route, so that what was read stands out from what was inferred.
        style = {"cmap": self._colours, "interpolation": "bilinear", "alpha": 0.4} | options
        values = np.ma.masked_invalid(self.values)
        self.image_ = self.ax_.imshow(values, origin="lower", extent=box, **style)
        self.colorbar_ = None
        if colorbar:
            scale = self.ax_.scatter([], [], c=[], cmap=self.image_.cmap, norm=self.image_.norm)
            self.colorbar_ = self.figure_.colorbar(scale, ax=self.ax_, label=self._quantity)

    def _sensors_key(self) -> Any:
        line, middle = require("matplotlib.lines", "plot").Line2D, self.image_.cmap(0.5)
        return line([], [], **_LINE, marker="o", mfc=middle, mew=0.6, label="Route")

    def _draw_sensors(self) -> Any:
        places = np.asarray(self.sensors)[:, :2]
        steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
        jumps = np.flatnonzero(steps > _JUMP * (np.median(steps) if steps.size else 0)) + 1
        way = np.insert(places, jumps, np.nan, axis=0)
        self.ax_.plot(*way.T, **_LINE, path_effects=halo(4.0), zorder=2)
        size = float(np.clip(_DOT_AREA / len(places), _SMALLEST_DOT, _LARGEST_DOT))
        # One outline under all the dots: an edge on each would blacken a dense route.
        self.ax_.scatter(*places.T, s=np.full(len(places), size), c="black", lw=1.0, zorder=2.1)
        order = np.argsort(self.levels)  # the strongest on top
        colours = {"c": self.levels[order], "cmap": self.image_.cmap, "norm": self.image_.norm}
        return self._scatter(places[order], "Route", s=size, lw=0, zorder=2.2, **colours)
