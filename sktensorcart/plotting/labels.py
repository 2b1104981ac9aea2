"""Keep the names on a map apart."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sktensorcart._extras import require
from sktensorcart._typing import Array

_LINE = 1.25  # font sizes
_GAP = 5.0  # points between a marker and its name
_OVER_MARKER = 10.0  # times worse than covering a marker: to cover a name, or leave the frame
_LINES_UP = (0.5, -0.5, 1.5, -1.5, 2.5, -2.5)  # nearest first


def spread(ax: Any, names: Sequence[Any], markers: Array, n_spare: int = 0) -> None:
    """Move each annotation to the side of its point that is clearest of the rest and the edge.

    `markers`, ``(M, 2)``, are points to keep clear. The first `n_spare` names are hidden if they
    would cover another.
    """
    corner = np.array([ax.get_xlim()[0], ax.get_ylim()[0]])
    sides = np.array([ax.get_xlim()[1], ax.get_ylim()[1]]) - corner
    scale = (ax.bbox.size * 72 / ax.figure.dpi / sides).min()
    centres = (markers - corner) * scale
    taken = np.hstack([centres - _GAP + 1, centres + _GAP - 1])
    frame = np.array([[0.0, 0.0, *(sides * scale)]])
    for n, name in enumerate(names):
        size = np.array([_width(name), _LINE * name.get_fontsize()])
        offsets = np.array([(x, up * size[1]) for up in _LINES_UP for x in (_GAP, -_GAP)])
        shifts = np.where(offsets[:, :1] > 0, [0, size[1] / 2], [size[0], size[1] / 2])
        lows = (name.xy - corner) * scale + offsets - shifts
        boxes = np.hstack([lows, lows + size])
        on_names = _overlaps(boxes, taken[len(markers) :])
        on_markers = np.minimum(_overlaps(boxes, taken[: len(markers)]), size.prod())
        outside = size.prod() - _overlaps(boxes, frame)
        best = int((on_markers + _OVER_MARKER * (on_names + outside)).round().argmin())
        name.set_visible(n >= n_spare or on_names[best] <= 1)
        if not name.get_visible():
            continue
        name.set(position=offsets[best], ha="left" if offsets[best, 0] > 0 else "right")
        name.set_verticalalignment("center")
        if name.arrow_patch is not None:  # A line leads to a name that is not beside its point.
            name.arrow_patch.set_visible(abs(offsets[best, 1]) > size[1])
            name.arrowprops["relpos"] = (float(offsets[best, 0] < 0), 0.5)
        taken = np.vstack([taken, boxes[best]])


def _width(name: Any) -> float:
    """Return the width of an annotation's text in points."""
    measure = require("matplotlib.textpath", "plot").text_to_path.get_text_width_height_descent
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of missing glyphs
        return float(measure(name.get_text(), name.get_fontproperties(), ismath=False)[0])


def _overlaps(boxes: Array, others: Array) -> Array:
    """Return the area that each box, ``(left, bottom, right, top)``, shares with `others`."""
    low = np.maximum(boxes[:, None, :2], others[:, :2])
    high = np.minimum(boxes[:, None, 2:], others[:, 2:])
    return np.maximum(high - low, 0).prod(axis=2).sum(axis=1)
