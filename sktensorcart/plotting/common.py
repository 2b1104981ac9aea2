"""What the displays share: axes, labels, and reading a model."""

from collections.abc import Iterable
from datetime import UTC
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sktensorcart._extras import require
from sktensorcart._words import printable
from sktensorcart.estimators.base import BaseCartographer

# Text properties under which a "$" or a backslash in a name is just a character.
LITERAL = {"parse_math": False, "usetex": False}


class Display:
    """Base of the displays.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    def _use_axes(self, ax: Any) -> Any:
        if ax is None:
            ax = require("matplotlib.pyplot", "plot").subplots(layout="compressed")[1]
        elif not isinstance(ax, require("matplotlib.axes", "plot").Axes):
            raise TypeError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}.")
        self.ax_, self.figure_ = ax, ax.figure
        return ax


def fitted_model(estimator: Any) -> Any:
    """Return a fitted cartographer: `estimator` itself, or a search's best."""
    model = getattr(estimator, "best_estimator_", estimator)
    if not isinstance(model, BaseCartographer):
        raise TypeError(
            "estimator must be a fitted StructuredCPCartographer or OnlineCartographer, or a "
            f"search that was fitted with refit=True; got {type(estimator).__name__}."
        )
    check_is_fitted(model)
    return model


def source_ids(model: Any) -> list[int]:
    """Return each source's number: its lasting id in a stream, or else its column."""
    return [int(number) for number in getattr(model, "source_ids_", range(model.rank_))]


def check_labels(labels: Iterable[object], count: int, name: str) -> list[str]:
    """Return `count` labels as printable text."""
    texts = [printable(label) for label in labels]
    if len(texts) != count:
        raise ValueError(f"{name} has {len(texts)} entries; it needs {count}, one for each.")
    return texts


def write_note(ax: Any, text: str) -> None:
    """Say in the middle of `ax` why there is nothing to see."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", bbox=box, zorder=9)


def whole_ticks(axis: Any) -> None:
    """Tick an axis of counts at integers only."""
    locator = require("matplotlib.ticker", "plot").MaxNLocator
    axis.set_major_locator(locator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def slot_times(times: ArrayLike | None, first: int, stop: int) -> np.ndarray:
    """Return the times of slots `first` to ``stop - 1``, given for those or for all from 0."""
    if times is None:
        return np.arange(first, stop)
    values = np.asarray(times)
    if values.dtype.kind in "OU":
        values = values.astype("datetime64[us]")
    if values.shape not in ((stop,), (stop - first,)):
        either = f", or ({stop},) for the whole stream" if first else ""
        raise ValueError(
            f"times has shape {values.shape}; it should be ({stop - first},), one for each "
            f"slot{either}."
        )
    if values.dtype.kind in "Mm" and np.isnat(values).all():  # logs that hold no times
        return np.arange(first, stop)
    if np.isnan(values).any():
        raise ValueError("times has missing values. Give every slot's time, or None.")
    return values[first - stop :]


def time_axis(ax: Any, times: np.ndarray) -> np.ndarray:
    """Label the x axis for dates, slot numbers (integers) or seconds; return the coordinates."""
    if times.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        # matplotlib takes bare times for UTC, so any other zone would shift them.
        ax.xaxis_date(UTC)
        locator = dates.AutoDateLocator(UTC, minticks=3, maxticks=8)
        labels = dates.ConciseDateFormatter(locator, UTC)
        ax.xaxis.set(major_locator=locator, major_formatter=labels)
        ax.set_xlabel("Time")
        return dates.date2num(times)
    if times.dtype.kind in "iu":
        whole_ticks(ax.xaxis)
        ax.set_xlabel("Slot")
        return times.astype(float)
    ax.set_xlabel("Time (s)")
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times
