"""Arrays and axes as the plain lists that the report's script reads."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart._words import printable
from sktensorcart.export.report.axes import ReportAxis


def listed(values: Array, decimals: int) -> list[Any]:
    """Return rounded lists, with None for what is not finite."""
    rounded = values.astype(float).round(decimals).astype(object)
    rounded[~np.isfinite(values)] = None
    return rounded.tolist()


def listed_axis(axis: ReportAxis) -> dict[str, Any]:
    """Return an axis as the script takes it."""
    return {
        "title": axis.title,
        "kind": axis.kind,
        "dateless": axis.is_dateless,
        "edges": axis.edges.tolist(),
        "names": axis.names and list(map(printable, axis.names)),
    }


def cell_sums(axis: ReportAxis, values: Array) -> list[float]:
    """Return the sum in each cell, to three digits."""
    sums = np.nan_to_num(axis.pool(np.nan_to_num(values), np.add))
    return [float(f"{value:.3g}") for value in sums.tolist()]
