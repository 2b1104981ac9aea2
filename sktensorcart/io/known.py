"""Read the table of transmitters whose places are known."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.files import File, PathOrBuffer
from sktensorcart.io.projection import Projection
from sktensorcart.io.sensors import PLACE_SPELLINGS, read_positions
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.columns import Column
from sktensorcart.io.tables.labels import LABEL_SPELLINGS, label_key
from sktensorcart.io.tables.loading import load_table
from sktensorcart.io.tables.roles import FREQUENCY_SPELLINGS
from sktensorcart.io.tables.sheets import read_sheets
from sktensorcart.io.tables.values import read_frequencies

_SPELLINGS = headings.spellings(
    label=LABEL_SPELLINGS,
    name="name id",
    frequency=FREQUENCY_SPELLINGS + " peak",
    **PLACE_SPELLINGS,
)
_EXPECTED = "the columns label or frequency, and latitude and longitude or x and y"
_FARTHEST = 20.0  # in the sensors' extent


class Known(NamedTuple):
    """K transmitters, named by label or by frequency."""

    positions: Array  # (K, d), as the sensors'
    labels: list[str]  # empty if they go by frequency
    frequencies: Array  # (K,) in Hz, or empty

    def places_of(self, labels: list[str]) -> Array:
        """Return the position of each of M labels, ``(M, d)``; NaN if it is not known."""
        rows = {label_key(label): row for row, label in enumerate(self.labels)}
        places = np.vstack([self.positions, np.full(self.positions.shape[1], np.nan)])
        return places[[rows.get(label_key(label), -1) for label in labels]]


def read_known(
    source: PathOrBuffer,
    sensors: Array,
    projection: Projection | None,
    by_label: bool,
    encoding: str | None = None,
) -> Known:
    """Read places in the coordinates of the `sensors`. Without z, they are at the median one's."""
    table = load_table(
        read_sheets(File(source, "<known>"), encoding), _count_headings, _EXPECTED, logged=False
    )
    found = table.by_role(_SPELLINGS)
    key = found.get("label") or found.get("name") if by_label else found.get("frequency")
    if key is None:
        case = "with labelled readings or watch" if by_label else "as the readings have no labels"
        role = "label" if by_label else "frequency"
        table.fail("columns", f"{case}, this needs a column '{role}'.")
    axes = ["x", "y"] if projection is None else ["latitude", "longitude"]
    if not found.keys() >= set(axes):
        table.fail("columns", f"it needs the columns {' and '.join(axes)}, as the sensors have.")
    if sensors.shape[1] == 3 and "z" in found and any(found["z"].texts):
        axes.append("z")
    given = read_positions({axis: found[axis] for axis in axes}, key, projection)[0]
    positions = np.tile(np.median(sensors, axis=0), (len(given), 1))
    positions[:, : len(axes)] = given
    key.refuse(
        np.abs(positions - sensors.mean(axis=0)).max(axis=1)
        > _FARTHEST * np.ptp(sensors, axis=0).max(),
        f"lies over {_FARTHEST:.0f} times the sensors' extent away from them.",
        "Check for swapped columns, or remove the row.",
    )
    if by_label:
        return Known(positions, _read_labels(key), np.empty(0))
    return Known(positions, [], read_frequencies(key, None))


def _count_headings(cells: list[str]) -> int:
    return len({_SPELLINGS.get(headings.heading_word(cell)) for cell in cells} - {None})


def _read_labels(column: Column) -> list[str]:
    rows: dict[str, int] = {}
    for row, label in enumerate(column.cells()):
        if not label:
            column.fail(row, "is empty.", "Give every row its label.")
        if (first := rows.setdefault(label_key(label), row)) != row:
            cause = f"repeats the label on line {column.lines[first]}."
            column.fail(row, cause, "Give each label one place.")
    return column.cells()
