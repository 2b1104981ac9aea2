"""Compare predicted with recorded power on a scale that gives every sensor a say."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.separation.blocks import find_gaps, map_blocks, sample_slots
from sktensorcart.solvers.separation.model import asinh, khatri_rao


def compressed_error_db(
    Y: Any, gains: Array, spectra: Array, activity: Array, floor: Array | None
) -> float:
    """Return the RMS difference between `Y` and a prediction, in dB above each sensor's level.

    Both go through ``asinh(power / level)``, which is the logarithm for strong readings and
    linear for noise around zero. The level, a sensor's median magnitude, does not depend on the
    model. An unknown `floor` is read off the cells that the model calls quietest.
    """
    n_sensors, n_bins, _ = Y.shape
    signatures = khatri_rao(gains, spectra)
    sample, slots = sample_slots(Y)
    predicted = (signatures @ activity[slots].T).reshape(n_sensors, -1)
    levels, floors = np.transpose(
        [
            _level_and_floor(*pair)
            for pair in zip(sample.reshape(n_sensors, -1), predicted, strict=True)
        ]
    )
    levels = np.repeat(np.where(levels > 0, levels, levels.max() or 1.0), n_bins)[:, None]
    offset = (np.repeat(floors, n_bins) if floor is None else floor).reshape(-1, 1)

    def squared_error(block: Array, slots: slice) -> tuple[float, int]:
        present = ~find_gaps(block)
        expected = signatures @ activity[slots].T + offset
        difference = asinh(block / levels) - asinh(expected / levels)
        return np.square(difference).sum(where=present), present.sum()

    total, count = np.sum(list(map_blocks(Y, squared_error)), axis=0)
    return float(DB_PER_LN * np.sqrt(total / max(count, 1)))


def _level_and_floor(readings: Array, predicted: Array) -> tuple[float, float]:
    present = ~np.isnan(readings)
    if not present.any():
        return 0.0, 0.0
    readings, predicted = readings[present], predicted[present]
    level = max(np.median(np.abs(readings)), 0.01 * np.abs(readings).mean())
    quiet = predicted <= np.median(predicted) + 0.01 * level
    return float(level), max(float(np.median((readings - predicted)[quiet])), 0.0)
