"""Compare predicted with recorded power on a scale that gives every sensor a say."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.separation.blocks import find_gaps, map_blocks, sample_slots
from sktensorcart.solvers.separation.model import asinh, khatri_rao


def compressed_error_db(
    Y: Any,
    gains: Array,
    spectra: Array,
    activity: Array,
    floor: Array | None,
    levels: Array | None = None,
) -> float:
    """Return the RMS difference between `Y` and a prediction, in dB above each sensor's level.

    Both go through ``asinh(power / level)``, which is the logarithm for strong readings and
    linear for noise around zero. The `levels` are those of `sensor_levels`, and do not depend on
    the model. An unknown `floor` is read off the cells that the model calls quietest.
    """
    n_sensors, n_bins, _ = Y.shape
    signatures = khatri_rao(gains, spectra)
    levels = sensor_levels(Y) if levels is None else levels
    if floor is None:
        sample, slots = sample_slots(Y)
        predicted = (signatures @ activity[slots].T).reshape(n_sensors, -1)
        floors = map(_floor, sample.reshape(n_sensors, -1), predicted, levels)
        floor = np.repeat(np.fromiter(floors, float), n_bins)
    units = np.repeat(np.where(levels > 0, levels, levels.max() or 1.0), n_bins)[:, None]
    offset = floor.reshape(-1, 1)

    def squared_error(block: Array, slots: slice) -> tuple[float, int]:
        present = np.flatnonzero(~find_gaps(block))
        expected = signatures @ activity[slots].T + offset
        read, fitted = (asinh((power / units).take(present)) for power in (block, expected))
        return np.square(read - fitted).sum(), len(present)

    total, count = np.sum(list(map_blocks(Y, squared_error)), axis=0)
    return float(DB_PER_LN * np.sqrt(total / max(count, 1)))


def sensor_levels(Y: Any) -> Array:
    """Return each sensor's median magnitude, ``(N,)``; 0 for a silent one."""
    sizes = (np.abs(readings[~np.isnan(readings)]) for readings in sample_slots(Y)[0])
    return np.array([max(np.median(x), 0.01 * x.mean()) if x.size else 0.0 for x in sizes], float)


def _floor(readings: Array, predicted: Array, level: float) -> float:
    present = ~np.isnan(readings)
    if not present.any():
        return 0.0
    readings, predicted = readings[present], predicted[present]
    quiet = predicted <= np.median(predicted) + 0.01 * level
    return max(float(np.median((readings - predicted)[quiet])), 0.0)
