"""A route's readings, row by row, and the campaigns that are made of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Array, Indices
from sktensorcart.io.campaign import Campaign
from sktensorcart.io.errors import Place
from sktensorcart.io.projection import Projection
from sktensorcart.io.routes.places import MOST_PLACES, cells_along, first_visits, strongest
from sktensorcart.io.routes.several import line_name
from sktensorcart.io.sparse_tensor import SparseTensor
from sktensorcart.propagation.pooling import cell_means
from sktensorcart.units import from_db


@dataclass(frozen=True, eq=False)
class Bin:
    """The readings of one label or, in a table without labels, of one frequency."""

    rows: Indices
    frequency: float  # Hz, or NaN
    label: str | None


@dataclass(frozen=True, eq=False)
class Route:
    """M readings in the order of their table. Unlike a tensor, it does not grow with the bins."""

    positions: Array  # (M, d), metres
    levels: Array  # (M,), dB
    times: NDArray[np.datetime64]  # (M,)
    lines: Indices  # (M,)
    bins: list[Bin]
    projection: Projection | None
    utc: bool
    columns: dict[str, str]  # the heading of each role
    source: Place | None = None
    seconds: Array | None = None  # (M,), from a midnight or NaN, if the table has no dates

    def names(self, rows: Indices) -> list[str]:
        """Name some rows by their lines."""
        return [line_name(self.source, line) for line in self.lines[rows].tolist()]

    def campaign(self, bins: Sequence[Bin], *, pooled: bool = False) -> Campaign:
        """Return some bins at the places where they were read, in the order of first visits.

        If `pooled`, more than `MOST_PLACES` give way to the middle ones of that many cells.
        """
        rows = np.concatenate([each.rows for each in bins])
        columns = np.repeat(np.arange(len(bins)), [len(each.rows) for each in bins])
        order = np.argsort(rows)
        rows, columns = rows[order], columns[order]
        firsts, places = first_visits(self.positions[rows])
        # In linear power, one lucky fade would outweigh all the other readings of a stop.
        places, columns, levels = _means(places, columns, self.levels[rows])
        shown, power = rows[firsts], from_db(levels)
        if pooled and len(shown) > MOST_PLACES:
            middles, cells = cells_along(self.positions[shown], strongest(places, levels))
            shown, places = shown[middles], cells[places]
            if len(bins) == 1:
                places, columns, levels = _means(places, columns, levels)
                power = from_db(levels)
            else:  # A mean in dB is no longer a sum of the sources' spectra.
                places, columns, power = _means(places, columns, power)
        words = {"name": "The route's tensor", "remedy": "Select a label, a band or a period."}
        shape, slots = (len(shown), len(bins), 1), np.zeros_like(places)
        tensor: Any = SparseTensor.of_entries(shape, places, columns, slots, power, **words)
        labels = [each.label for each in bins if each.label is not None]
        return Campaign(
            tensor,
            self.positions[shown],
            self.names(shown),
            np.array([each.frequency for each in bins]),
            np.fmin.reduce(self.times[rows], keepdims=True),
            self.projection,
            self.utc,
            labels or None,
            self.columns,
        )


def _means(places: Indices, columns: Indices, values: Array) -> tuple[Indices, Indices, Array]:
    """Return each distinct pair of a place and a column, and the mean of its values."""
    width = columns.max() + 1
    pairs, pair = np.unique(places * width + columns, return_inverse=True)
    return pairs // width, pairs % width, cell_means(values, pair)
