"""The map of power, and of its uncertainty."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._extras import require
from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.base import Index
from sktensorcart.estimators.parameters import check_integer
from sktensorcart.plotting import raster
from sktensorcart.plotting.common import (
    LITERAL,
    Display,
    check_labels,
    fitted_model,
    source_ids,
    write_note,
)
from sktensorcart.plotting.ellipses import LEVEL, error_ellipse
from sktensorcart.plotting.labels import spread
from sktensorcart.propagation.path_loss import check_coordinates
from sktensorcart.units import to_db

SOURCE_COLOUR = "#e4321b"
_BRIGHTEST = 99.5  # percentile: the few pixels on a source would take half of the colours
_ROOMY = 12  # sites that fit on a map at full size; more are drawn smaller and fainter
_MOST_LABELS = 50  # more would hide the map


class MapDisplay(Display):
    """The sources' power in dB, with the sensors, the sources and their 90% ellipses.

    Use `from_estimator`. With 3-D positions the map is a level slice, and the markers are seen
    from above. The sources of one site have one marker, ellipse and label, with their count.

    Parameters
    ----------
    values : ndarray of shape (rows, columns)
        In dB, the bottom row first. Pixels that are not finite stay blank.
    extent : (left, right, bottom, top)
    sensors, locations, true_locations : ndarray of shape (N, d), (R, d), (R', d), optional
    covariances : ndarray of shape (R, d, d), optional
    labels, sensor_names : sequence, optional
        Written beside the sources and the sensors.
    height : float, optional
        The z of the slice, for the title.
    site_labels : ndarray of shape (R,), optional
        Sources with the same label are drawn once, as the first of them.
    colours : sequence of length R, optional
        Of each source's marker, ellipse and label. By default the markers are all red.

    Attributes
    ----------
    image_ : matplotlib AxesImage
    colorbar_, legend_ : matplotlib Colorbar and Legend, or None
    sensors_, sources_, true_sources_ : matplotlib PathCollection or None
    ellipses_ : list of matplotlib Ellipse
    texts_ : list of matplotlib Annotation
        The labels of the first 50 sites, then the sensors' names. Of more than 12 sites, a label
        that would cover another is hidden.
    ax_, figure_ : matplotlib Axes and Figure
    """

    _quantity: ClassVar = "Mean power (dB)"
    _colours: ClassVar = "viridis"

    def __init__(
        self,
        values: Array,
        extent: ArrayLike,
        *,
        sensors: Array | None = None,
        locations: Array | None = None,
        covariances: Array | None = None,
        true_locations: Array | None = None,
        labels: Sequence[object] | None = None,
        sensor_names: Sequence[object] | None = None,
        height: float | None = None,
        site_labels: Indices | None = None,
        colours: Sequence[Any] | None = None,
    ) -> None:
        self.colours = colours
        self.values, self.extent, self.height = values, extent, height
        self.sensors, self.sensor_names = sensors, sensor_names
        self.locations, self.covariances, self.labels = locations, covariances, labels
        self.true_locations, self.site_labels = true_locations, site_labels

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        f: Index = None,
        t: Index = None,
        true_locations: ArrayLike | None = None,
        labels: Sequence[object] | None = None,
        sensor_names: Sequence[object] | None = None,
        extent: ArrayLike | None = None,
        height: float | None = None,
        resolution: int = 160,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw a fitted model's map, summed over the bins `f` and averaged over the slots `t`.

        Parameters
        ----------
        estimator : fitted cartographer, or a search over one
        f, t : int, sequence of int, slice or None
            As in ``predict_map``; None is all.
        true_locations : array-like of shape (R', d), optional
        labels : sequence of length R, optional
            By default the sources' columns, or their ``source_ids_`` in a stream; or, if any
            sources share a site, the sites' numbers.
        sensor_names : sequence of length N, optional
        extent : (left, right, bottom, top), optional
            By default a box around the sensors and sources.
        height : float, optional
            The z at which to slice a 3-D map; by default the sensors' median.
        resolution : int, default=160
            Pixels along the longer side.
        ax : matplotlib Axes, optional
        **options
            Passed to `plot`.

        Returns
        -------
        display
        """
        require("matplotlib", "plot")
        model = fitted_model(estimator)
        network = raster.network_of(model)
        check_integer(resolution, "resolution", 1)
        truth = None
        if true_locations is not None and np.size(true_locations):
            truth = check_coordinates(true_locations, "true_locations")
        if extent is None:
            shown = [part[:, :2] for part in (network, model.locations_, truth) if part is not None]
            extent = raster.surrounding(np.vstack(shown))
        box, height = raster.check_extent(extent), raster.slice_height(network, height)
        pixels = raster.pixel_centres(box, resolution, height)
        blocks = raster.in_blocks(model, pixels, f, t)
        values = np.concatenate([cls._evaluate(model, places, f, t) for places in blocks])
        if labels is None:
            labels = marker_labels(source_ids(model), model.site_labels_)
        return cls(
            values.reshape(pixels.shape[:2]),
            box,
            sensors=model.sensors_,
            locations=model.locations_,
            covariances=model.location_covariances_,
            true_locations=truth,
            labels=labels,
            site_labels=model.site_labels_,
            sensor_names=sensor_names,
            height=height,
        ).plot(ax, **options)

    @staticmethod
    def _evaluate(model: Any, places: Array, f: Index, t: Index) -> Array:
        return to_db(raster.mean_power(model, places, f, t))

    def plot(
        self,
        ax: Any = None,
        *,
        colorbar: bool = True,
        legend: bool = True,
        length_unit: str = "m",
        **image_options: Any,
    ) -> Self:
        """Draw the map.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, those of a new figure.
        colorbar, legend : bool, default=True
        length_unit : str, default="m"
            The unit of the coordinates, for the axes' labels.
        **image_options
            Passed to ``imshow``: for example `cmap`, `vmin` and `vmax`.

        Returns
        -------
        self
        """
        ax = self._use_axes(ax)
        left, right, bottom, top = raster.check_extent(self.extent)
        self._draw_image((left, right, bottom, top), colorbar, image_options)
        leads, counts = self._sites()
        self._draw_markers(leads, shared=bool((counts > 1).any()))
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        self._draw_texts(leads, counts)
        ax.set(xlabel=f"x ({length_unit})", ylabel=f"y ({length_unit})")
        with suppress(AttributeError):  # The caller's axes may have a format of their own.
            ax.ticklabel_format(style="plain", useOffset=False)  # A northing is read whole.
        if self.height is not None:
            ax.set_title(f"At z = {self.height:.4g} {length_unit}")
        self.legend_ = self._draw_legend() if legend else None
        return self

    def _draw_image(self, box: tuple[float, ...], colorbar: bool, options: dict[str, Any]) -> None:
        values = np.ma.masked_invalid(self.values)
        finite = values.compressed()
        style = {"cmap": self._colours, "interpolation": "bilinear"}
        if finite.size and not {"norm", "vmin", "vmax"} & set(options):
            options = options | {"vmax": np.percentile(finite, _BRIGHTEST)}
        self.image_ = self.ax_.imshow(values, origin="lower", extent=box, **style | options)
        self.colorbar_ = None
        if not finite.size:
            found = self.locations is not None and len(self.locations)
            write_note(self.ax_, "No source is on" if found else "No sources found")
        elif colorbar:
            low, high = self.image_.get_clim()
            ends = [["neither", "max"], ["min", "both"]]
            extend = ends[int(finite.min() < low)][int(finite.max() > high)]
            self.colorbar_ = self.figure_.colorbar(
                self.image_, ax=self.ax_, label=self._quantity, extend=extend
            )

    def _sites(self) -> tuple[Indices, Indices]:
        """Return each site's first source, and its number of sources."""
        rank = 0 if self.locations is None else len(self.locations)
        sites = np.arange(rank) if self.site_labels is None else np.asarray(self.site_labels)
        if sites.shape != (rank,):
            raise ValueError(
                f"site_labels has shape {sites.shape}; it should be ({rank},), one for each source."
            )
        _, leads, counts = np.unique(sites, return_index=True, return_counts=True)
        return np.sort(leads), counts[np.argsort(leads)]

    def _draw_markers(self, leads: Indices, shared: bool) -> None:
        places = None if self.locations is None else np.asarray(self.locations)[leads]
        scale = min(_ROOMY / max(len(leads), 1), 1.0) ** 0.5
        colours = self._site_colours(leads)
        self.sensors_ = self._draw_sensors()
        self.sources_ = self._scatter(
            places,
            "Site (sources)" if shared else "Source",
            marker="X",
            s=np.where(np.arange(len(leads)) < _MOST_LABELS, 64 * scale**0.5, 64 * scale),
            fc=SOURCE_COLOUR if self.colours is None else colours,
            ec="white",
            lw=0.7 * scale**0.5,
        )
        self.true_sources_ = self._scatter(
            self.true_locations,
            "True source",
            s=90 * scale,
            fc="none",
            ec="black",
            lw=scale,
            path_effects=halo(2.6 * scale),
        )
        self.ellipses_ = []
        if places is None or self.covariances is None:
            return
        ellipse = require("matplotlib.patches", "plot").Ellipse
        style = {"fill": False, "lw": scale, "path_effects": halo(2.0)}
        if scale < 1:
            style |= {"alpha": scale**0.5, "path_effects": []}
        covariances = np.asarray(self.covariances)[leads]
        for centre, covariance, colour in zip(places, covariances, colours, strict=True):
            long, short, angle = error_ellipse(covariance)
            patch = ellipse(centre[:2], 2 * long, 2 * short, angle=angle, zorder=3, **style)
            patch.set_edgecolor(colour)
            self.ellipses_.append(self.ax_.add_patch(patch))

    def _site_colours(self, leads: Indices) -> list[Any]:
        if self.colours is None:
            return [SOURCE_COLOUR] * len(leads)
        check_labels(self.colours, 0 if self.locations is None else len(self.locations), "colours")
        return [self.colours[lead] for lead in leads]

    def _draw_sensors(self) -> Any:
        return self._scatter(
            self.sensors, "Sensor", marker="^", s=30, fc="white", ec="black", lw=0.6, zorder=4
        )

    def _scatter(self, points: Array | None, label: str, **style: Any) -> Any:
        if points is None or not len(points):
            return None
        return self.ax_.scatter(*np.asarray(points).T[:2], label=label, **{"zorder": 5} | style)

    def _draw_texts(self, leads: Indices, counts: Indices) -> None:
        self.texts_, self._n_spare = [], 0
        if self.locations is not None and self.labels is not None:
            labels = check_labels(self.labels, len(self.locations), "labels")
            texts = [
                labels[lead] + f" ({count})" * int(count > 1)
                for lead, count in zip(leads, counts, strict=True)
            ]
            size = "medium" if len(leads) <= _ROOMY else "x-small"
            places = np.asarray(self.locations)[leads]
            self.texts_ += self._annotate(
                places[:_MOST_LABELS], texts[:_MOST_LABELS], weight="bold", size=size, zorder=7
            )
            if self.colours is not None:
                for text, lead in zip(self.texts_, leads, strict=False):
                    text.set_color(_darker(self.colours[lead]))
            self._n_spare = len(self.texts_) * (len(leads) > _ROOMY)
        if self.sensors is not None and self.sensor_names is not None:
            names = check_labels(self.sensor_names, len(self.sensors), "sensor_names")
            self.texts_ += self._annotate(self.sensors, names, size="x-small")
        self._spread()

    def spread_labels(self) -> None:
        """Lay the figure out, and move the labels apart again. Call it after adding to a figure."""
        figure = self.ax_.figure.figure  # the whole, if the axes are in a subfigure
        if len(self.texts_) > 1 and (engine := figure.get_layout_engine()) is not None:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # saving warns
                engine.execute(figure)
            self.ax_.apply_aspect()
            self._spread()

    def _spread(self) -> None:
        if self.texts_:
            drawn = [each for each in (self.sensors_, self.sources_) if each is not None]
            markers = np.vstack([each.get_offsets().data for each in drawn])
            spread(self.ax_, self.texts_, markers, self._n_spare)

    def _annotate(self, points: Array, texts: list[str], **style: Any) -> list[Any]:
        style |= {"textcoords": "offset points", "path_effects": halo(2.0), **LITERAL}
        style["arrowprops"] = {
            "arrowstyle": "-",
            "lw": 0.6,
            "shrinkA": 0,
            "path_effects": halo(1.6),
        }
        return [
            self.ax_.annotate(text, point[:2], (5, 4), in_layout=False, **style)
            for text, point in zip(texts, points, strict=True)
        ]

    def _sensors_key(self) -> Any:
        return self.sensors_

    def _draw_legend(self) -> Any:
        line, sources, colour = (
            require("matplotlib.lines", "plot").Line2D,
            self.sources_,
            SOURCE_COLOUR,
        )
        if self.colours is not None and sources is not None:
            colour = "0.3"  # none of the sources' own
            sources = line([], [], c=colour, ls="", marker="X", label=sources.get_label())
        handles = [m for m in (self._sensors_key(), sources, self.true_sources_) if m is not None]
        if self.ellipses_:
            handles.append(line([], [], c=colour, lw=1.0, label=f"{LEVEL:.0%} region"))
        # A fixed distance under the axes clears their label at any size of figure.
        shift = require("matplotlib.transforms", "plot").offset_copy
        return self.ax_.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0.0),
            bbox_transform=shift(self.ax_.transAxes, self.figure_, y=-30, units="points"),
            ncols=4,
            frameon=False,
            fontsize="small",
            columnspacing=0.9,
            handlelength=1.8,
            handletextpad=0.4,
        )


class UncertaintyDisplay(MapDisplay):
    """The standard deviation of the map in dB. Parameters and attributes are `MapDisplay`'s.

    Over several slots it is the root mean square of ``predict_map``'s standard deviation, each
    slot weighted by its power, so that silence does not pass for certainty.
    """

    _quantity: ClassVar = "Standard deviation (dB)"
    _colours: ClassVar = "cividis"

    @staticmethod
    def _evaluate(model: Any, places: Array, f: Index, t: Index) -> Array:
        return raster.power_and_error(model, places, f, t)[1]


def marker_labels(ids: list[int], site_labels: Indices) -> list[int]:
    """Return the number that a map shows for each source: its site's, if any site is shared."""
    return ids if len(np.unique(site_labels)) == len(ids) else site_labels.tolist()


def _darker(colour: Any) -> Array:
    """Return a shade that can be read as text on white."""
    return 0.55 * np.array(require("matplotlib.colors", "plot").to_rgb(colour))


def halo(width: float) -> list[Any]:
    """Return path effects that edge a line or text in white, to show on any colour."""
    return [require("matplotlib.patheffects", "plot").withStroke(linewidth=width, foreground="w")]
