"""A route's readings, row by row, and the campaigns that are made of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Array, Indices
from sktensorcart.io.campaign import Campaign
from sktensorcart.io.errors import Place
from sktensorcart.io.limits import check_size
from sktensorcart.io.projection import Projection
from sktensorcart.io.routes.several import line_name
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

    def names(self, rows: Indices) -> list[str]:
        """Name some rows by their lines."""
        return [line_name(self.source, line) for line in self.lines[rows]]

    def campaign(self, bins: Sequence[Bin]) -> Campaign:
        """Return some bins at the places where they were read, in the order of first visits."""
        rows = np.concatenate([each.rows for each in bins])
        columns = np.repeat(np.arange(len(bins)), [len(each.rows) for each in bins])
        order = np.argsort(rows)
        rows, columns = rows[order], columns[order]
        firsts, places = first_visits(self.positions[rows])
        shape = (len(firsts), len(bins), 1)
        check_size(shape, "The route's tensor", "Select a label, a band or a period.")
        cells, cell = np.unique(places * len(bins) + columns, return_inverse=True)
        tensor = np.full(shape, np.nan)
        # In linear power, one lucky fade would outweigh all the other readings of a stop.
        tensor.flat[cells] = from_db(np.bincount(cell, self.levels[rows]) / np.bincount(cell))
        labels = [each.label for each in bins if each.label is not None]
        return Campaign(
            tensor,
            self.positions[rows[firsts]],
            self.names(rows[firsts]),
            np.array([each.frequency for each in bins]),
            np.sort(self.times[rows])[:1],
            self.projection,
            self.utc,
            labels or None,
            self.columns,
        )


def first_visits(positions: Array) -> tuple[Indices, Indices]:
    """Return the first row at each distinct position, in order, and each row's place in those."""
    _, firsts, places = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[places.ravel()]
