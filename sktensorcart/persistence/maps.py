"""Join the sources' fields, which differ in size, into a fixed set of arrays, and part them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sktensorcart.persistence.members import MAP, require

# A field is (places, weights, etas, log_powers, sensors, coefficients, precision, heights).
Field = tuple[np.ndarray, ...]


def join_fields(prefix: str, fields: Sequence[Field], values: dict[str, Any]) -> dict[str, Any]:
    """Return the members of a map, for the geometry in `values`."""
    places, weights, etas, log_powers, sensors, coefficients, precisions, heights = (
        [field[part] for field in fields] for part in range(8)
    )
    counts, tabulated = [len(each) for each in weights], values["tabulated"]
    kriged = np.zeros((len(fields), len(values["gains"])), dtype=bool)
    for row, indices in zip(kriged, sensors, strict=True):
        row[indices] = True
        require(np.array_equal(np.flatnonzero(row), indices), "a field's sensors are out of order")
    padded = np.zeros((sum(counts), kriged.shape[1]))
    padded[kriged.repeat(counts, axis=0)] = _joined([each.T for each in coefficients])
    return {
        f"{prefix}map_counts": counts,
        f"{prefix}map_places": None if tabulated else np.vstack([values["grid"][:0], *places]),
        f"{prefix}map_columns": _joined(places) if tabulated else None,
        f"{prefix}map_weights": _joined(weights),
        f"{prefix}map_etas": _joined(etas),
        f"{prefix}map_heights": _joined(heights),
        f"{prefix}map_log_powers": _joined(log_powers),
        f"{prefix}map_coefficients": padded,
        f"{prefix}map_kriged": kriged,
        f"{prefix}map_precisions": _joined(precisions),
    }


def split_fields(prefix: str, values: dict[str, Any]) -> Iterator[Field]:
    """Yield each source's field."""
    part = {name.removeprefix("map_"): values[prefix + name] for name in MAP}
    places = part["columns" if values["tabulated"] else "places"]
    require(places is not None, f"{prefix}map has no places that suit the geometry")
    counts, sizes = part["counts"].tolist(), part["kriged"].sum(axis=1).tolist()
    for name, axis, due in (("weights", "K", counts), ("precisions", "X", [n * n for n in sizes])):
        size, total = len(part[name]), sum(due)
        require(size == total, f"{prefix}map_{name} has size {size} on axis {axis}, not {total}")
    row = entry = 0
    for count, n, kriged in zip(counts, sizes, part["kriged"], strict=True):
        rows = slice(row, row + count)
        yield (
            np.ascontiguousarray(places[rows]),
            part["weights"][rows],
            part["etas"][rows],
            part["log_powers"][rows],
            np.flatnonzero(kriged),
            np.ascontiguousarray(part["coefficients"][rows, kriged].T),
            part["precisions"][entry : entry + n * n].reshape(n, n),
            part["heights"][rows],
        )
        row, entry = rows.stop, entry + n * n


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts, axis=None) if parts else np.zeros(0)
