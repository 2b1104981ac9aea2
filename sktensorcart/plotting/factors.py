"""The sources' spectra and activity, each source in a lane of its own."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._typing import Array
from sktensorcart.plotting.common import (
    LITERAL,
    Display,
    check_labels,
    fitted_model,
    slot_times,
    source_ids,
    time_axis,
    whole_ticks,
    write_note,
)

_PEAK = 0.82  # of a lane's height
_ROOMY_LANE, _SMALL_TYPE = 12.0, 7.0  # points; lanes lower than the type are not all labelled
_GAP = 1.5  # usual spacings between two readings, beyond which nothing is drawn between them


class _LaneDisplay(Display):
    labels: Sequence[object] | None

    def _draw_lanes(self, x: Array, columns: Array, width: float, style: dict[str, Any]) -> None:
        """Draw `columns`, ``(len(x), R)``, from 0 to 1; `width` is that of a lone reading."""
        ax, rank = self.ax_, columns.shape[1]
        labels = check_labels(range(rank) if self.labels is None else self.labels, rank, "labels")
        edges, heights = _steps(x, columns, width)
        bases = np.arange(rank)[::-1]
        self.lines_, self.fills_ = [], []
        for source, base in enumerate(bases):
            top = base + _PEAK * heights[:, source]
            (line,) = ax.plot(edges, top, color=f"C{source}", linewidth=1.0)
            line.set(**style)
            self.lines_.append(line)
            self.fills_.append(
                ax.fill_between(edges, base, top, color=line.get_color(), alpha=0.35, lw=0)
            )
        lane = ax.bbox.height * 72 / ax.figure.dpi / max(rank, 1)
        style = {"size": _SMALL_TYPE} if lane < _ROOMY_LANE else {}
        step = int(np.ceil(_SMALL_TYPE / lane))
        ax.set_yticks(bases[::step] + _PEAK / 2, labels[::step], **LITERAL, **style)
        ax.tick_params(axis="y", length=0)
        ax.spines[["top", "right"]].set_visible(False)
        room = width if len(x) == 1 else 0.0
        ax.set(xlim=(edges[0] - room, edges[-1] + room), ylim=(-0.1, max(rank, 1)), ylabel="Source")
        if not rank:
            write_note(ax, "No sources found")


class SpectraDisplay(_LaneDisplay):
    """Each source's spectrum, in linear power from zero to its own peak.

    Parameters
    ----------
    spectra : ndarray of shape (F, R)
        Each column peaks at 1.
    frequencies : array-like of shape (F,), optional
        Bin centres in Hz, drawn in MHz. Without them, or if all are NaN, bins are numbered.
    labels : sequence of length R, optional

    Attributes
    ----------
    lines_, fills_ : list of matplotlib Line2D and PolyCollection
        One of each for a source.
    ax_, figure_ : matplotlib Axes and Figure
    """

    def __init__(
        self,
        spectra: Array,
        *,
        frequencies: ArrayLike | None = None,
        labels: Sequence[object] | None = None,
    ) -> None:
        self.spectra, self.frequencies, self.labels = spectra, frequencies, labels

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        frequencies: ArrayLike | None = None,
        labels: Sequence[object] | None = None,
        ax: Any = None,
        **line_options: Any,
    ) -> Self:
        """Draw a fitted model's spectra. See the class and `plot` for the parameters."""
        model = fitted_model(estimator)
        labels = source_ids(model) if labels is None else labels
        display = cls(model.factors_.spectral, frequencies=frequencies, labels=labels)
        return display.plot(ax, **line_options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw on `ax`, or in a new figure, with these properties of the lines; return self."""
        n_bins = len(self.spectra)
        hertz = np.full(n_bins, np.nan) if self.frequencies is None else self.frequencies
        megahertz = np.asarray(hertz, dtype=float) / 1e6
        numbered = np.isnan(megahertz).all()
        if megahertz.shape != (n_bins,) or not (numbered or np.isfinite(megahertz).all()):
            raise ValueError(
                f"frequencies must be {n_bins} finite numbers in Hz, one for each bin; got shape "
                f"{megahertz.shape}."
            )
        ax = self._use_axes(ax)
        x = np.arange(n_bins, dtype=float) if numbered else megahertz
        self._draw_lanes(x, np.asarray(self.spectra), 1.0, line_options)
        ax.set_xlabel("Frequency bin" if numbered else "Frequency (MHz)")
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
        if n_bins == 1:
            ax.set_xticks(x, [f"{x[0]:.10g}"])
        elif numbered:
            whole_ticks(ax.xaxis)
        else:
            ax.locator_params(axis="x", nbins=6)
        return self


class ActivityDisplay(_LaneDisplay):
    """Each source's activity over time, in linear power from zero to its own peak.

    Parameters
    ----------
    activity : ndarray of shape (T, R)
        Each column peaks at 1. NaN is left blank, as are gaps in `times`.
    times : array-like of shape (T,), optional
        Dates, seconds (floats or ``timedelta64``) or slot numbers (integers).
    labels : sequence of length R, optional

    Attributes
    ----------
    lines_, fills_ : list of matplotlib Line2D and PolyCollection
        One of each for a source.
    ax_, figure_ : matplotlib Axes and Figure
    """

    def __init__(
        self,
        activity: Array,
        *,
        times: ArrayLike | None = None,
        labels: Sequence[object] | None = None,
    ) -> None:
        self.activity, self.times, self.labels = activity, times, labels

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        times: ArrayLike | None = None,
        labels: Sequence[object] | None = None,
        ax: Any = None,
        **line_options: Any,
    ) -> Self:
        """Draw a fitted model's activity. See the class and `plot` for the parameters.

        A stream shows its window; `times` may be those of the window or of every slot so far.
        """
        model = fitted_model(estimator)
        activity = model.factors_.temporal
        stop = getattr(model, "n_slots_seen_", len(activity))
        return cls(
            activity,
            times=slot_times(times, stop - len(activity), stop),
            labels=source_ids(model) if labels is None else labels,
        ).plot(ax, **line_options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw on `ax`, or in a new figure, with these properties of the lines; return self."""
        times = slot_times(self.times, 0, len(self.activity))
        x = time_axis(self._use_axes(ax), times)
        one_second = 1 / 86_400 if times.dtype.kind == "M" else 1.0
        self._draw_lanes(x, np.asarray(self.activity), one_second, line_options)
        return self


def _steps(x: Array, columns: Array, width: float) -> tuple[Array, Array]:
    """Return the corners of a step around each reading, with NaN across gaps in `x`."""
    order = np.argsort(x, kind="stable")
    x, columns = x[order], columns[order]
    spacings = np.diff(x)
    if spacings.any():
        width = float(np.quantile(spacings[spacings > 0], 0.5, method="lower"))
    joined = spacings <= _GAP * width
    reach = np.where(joined, spacings, width) / 2
    edges = np.column_stack([x - np.append(width / 2, reach), x + np.append(reach, width / 2)])
    after_gaps = 2 * (np.flatnonzero(~joined) + 1)
    heights = np.insert(np.repeat(columns, 2, axis=0).astype(float), after_gaps, np.nan, axis=0)
    return np.insert(edges.ravel(), after_gaps, np.nan), heights
