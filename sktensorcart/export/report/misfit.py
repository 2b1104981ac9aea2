"""How well a model explains each sensor."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.separation.blocks import as_block

_MOST_SLOTS = 500
_FEWEST_FOR_A_LINE = 5  # sensors
_BAD_RATIO, _BAD_EXCESS_DB = 1.5, 0.5  # over the typical sensor's misfit
_BAD_OFFSET_DB, _BAD_OFFSET_RATIO = 10.0, 5.0


class Heard(NamedTuple):
    """The K places that hear a source. Of a route's many, that may be very few."""

    places: Indices  # (K,), ascending
    db: Array  # (K,)

    @classmethod
    def at(cls, places: Indices, db: Array) -> Self:
        """Keep the places that have a finite level."""
        order = np.argsort(places)
        order = order[np.isfinite(db[order])]
        return cls(places[order], db[order])


def misfit_db(model: Any, tensor: Any) -> Array:
    """Return the RMS of readings less model at each sensor, ``(N,)``; NaN without readings.

    As in `score`, power is compared as ``asinh(power / level)``, since noise may be negative.
    """
    slots = slice(None, None, -(-tensor.shape[2] // _MOST_SLOTS))
    _, spectra, activity = model.factors_
    misfit = np.full(tensor.shape[0], np.nan)
    for n, (gains, floor) in enumerate(zip(model.gains_, model.noise_floor_, strict=True)):
        readings = as_block(tensor[n, :, slots])
        present = ~np.isnan(readings)
        if present.any():
            expected = ((spectra * gains) @ activity[slots].T + floor[:, None])[present]
            sizes = np.abs(readings[present])
            level = max(np.median(sizes), 1e-6 * sizes.mean()) or expected.mean() or 1.0
            errors = np.arcsinh(readings[present] / level) - np.arcsinh(expected / level)
            misfit[n] = DB_PER_LN * np.sqrt(np.mean(np.square(errors)))
    return misfit


def offset_db(places: Array, positions: Sequence[Array], levels: Sequence[Heard]) -> Array:
    """Return by how many dB the sources' `levels` at each place lie above path loss on average.

    A fit takes a receiver's wrong gain or position for shadowing, so its misfit does not show them.
    """
    total, count = np.zeros((2, len(places)))
    for position, (heard, db) in zip(positions, levels, strict=True):
        metres = np.linalg.norm(places[heard] - position, axis=1)
        if len(heard) >= _FEWEST_FOR_A_LINE and np.median(metres) > 0:
            # Close by, distance is mostly the error of the source's position.
            line = np.vander(np.log(np.maximum(metres, np.median(metres) / 10)), 2)
            total[heard] += db - line @ np.linalg.lstsq(line, db, None)[0]
            count[heard] += 1
    return total / np.where(count > 0, count, np.nan)


def badly_explained(misfit: Array, offset: Array) -> Mask:
    """Flag the sensors that stand out from the others by either measure."""
    usual, spread = _median(misfit), _median(np.abs(offset))
    fits_badly = misfit > max(_BAD_RATIO * usual, usual + _BAD_EXCESS_DB)
    return fits_badly | (np.abs(offset) > max(_BAD_OFFSET_DB, _BAD_OFFSET_RATIO * spread))


def _median(values: Array) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else 0.0
