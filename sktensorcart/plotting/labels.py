"""Keep the names on a map apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktensorcart._typing import Array

_CHARACTER, _LINE = 0.58, 1.25  # width and height, in font sizes
_GAP = 5.0  # points between a marker and its name
_LINES_UP = (0.5, -0.5, 1.5, -1.5, 2.5, -2.5)  # nearest first


def spread(ax: Any, names: Sequence[Any], markers: Array) -> None:
    """Move each annotation to the side of its point that is clearest of the rest and the edge.

    `markers`, ``(M, 2)``, are points to keep clear. Sizes are estimated, because the figure has
    not been laid out yet.
    """
    corner = np.array([ax.get_xlim()[0], ax.get_ylim()[0]])
    sides = np.array([ax.get_xlim()[1], ax.get_ylim()[1]]) - corner
    scale = (ax.bbox.size * 72 / ax.figure.dpi / sides).min()
    centres = (markers - corner) * scale
    taken = np.hstack([centres - _GAP + 1, centres + _GAP - 1])
    frame = np.array([[0.0, 0.0, *(sides * scale)]])
    for name in names:
        size = name.get_fontsize() * np.array([_CHARACTER * len(name.get_text()), _LINE])
        offsets = np.array([(x, up * size[1]) for up in _LINES_UP for x in (_GAP, -_GAP)])
        shifts = np.where(offsets[:, :1] > 0, [0, size[1] / 2], [size[0], size[1] / 2])
        lows = (name.xy - corner) * scale + offsets - shifts
        boxes = np.hstack([lows, lows + size])
        hidden = _overlaps(boxes, taken) + size.prod() - _overlaps(boxes, frame)
        best = int(hidden.round().argmin())
        name.set(position=offsets[best], ha="left" if offsets[best, 0] > 0 else "right")
        name.set_verticalalignment("center")
        taken = np.vstack([taken, boxes[best]])


def _overlaps(boxes: Array, others: Array) -> Array:
    """Return the area that each box, ``(left, bottom, right, top)``, shares with `others`."""
    low = np.maximum(boxes[:, None, :2], others[:, :2])
    high = np.minimum(boxes[:, None, 2:], others[:, 2:])
    return np.maximum(high - low, 0).prod(axis=2).sum(axis=1)
