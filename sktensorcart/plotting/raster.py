"""Evaluate a model on the pixels of a map."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._typing import Array

_BLOCK_ENTRIES = 2**20
_MARGIN = 0.08  # of the longer side
_THINNEST = 0.4  # shorter side over longer


def surrounding(points: Array) -> Array:
    """Return ``(left, right, bottom, top)`` of a box with some room around `points`, ``(M, 2)``."""
    low, high = points.min(axis=0), points.max(axis=0)
    longest = (high - low).max() or 1.0
    half = np.maximum(high - low, _THINNEST * longest) / 2 + _MARGIN * longest
    return np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half]).ravel()


def check_extent(extent: ArrayLike) -> Array:
    """Return `extent` as four numbers that enclose an area."""
    box = np.asarray(extent, dtype=float)
    if box.shape != (4,) or not np.isfinite(box).all() or (box[1::2] <= box[::2]).any():
        raise ValueError(
            "extent must be (left, right, bottom, top), with left < right and bottom < top; got "
            f"{extent!r}."
        )
    return box


def network_of(model: Any) -> Array:
    """Return the places that a model's map is drawn around: its sensors, or else its grid."""
    if model.grid_ is None:
        raise ValueError(
            "This model has no coordinates to draw: it was fitted on gamma_m without a grid. "
            "Refit with grid=, or with sensors= alone."
        )
    return model.grid_ if model.sensors_ is None else model.sensors_


def slice_height(network: Array, height: float | None) -> float | None:
    """Return the z at which to slice a 3-D map, or None for a 2-D one."""
    if network.shape[1] == 3:
        return float(np.median(network[:, 2]) if height is None else height)
    if height is not None:
        raise ValueError("height slices a 3-D map, but this model's positions are 2-D. Omit it.")
    return None


def pixel_centres(extent: Array, resolution: int, height: float | None) -> Array:
    """Return near-square pixels, ``(rows, columns, d)``, `resolution` along the longer side."""
    low, sides = extent[::2], extent[1::2] - extent[::2]
    counts = np.maximum(np.round(resolution * sides / sides.max()), 1).astype(int)
    x, y = (low[k] + sides[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in range(2))
    planes = list(np.meshgrid(x, y))
    if height is not None:
        planes.append(np.full_like(planes[0], height))
    return np.stack(planes, axis=-1)


def mean_power(model: Any, places: Array, f: Any, t: Any) -> Array:
    """Return the power at `places`, ``(M, d)``, summed over bins and averaged over slots."""
    power = model.predict_map(places, f, t, aggregate=True)
    return power.reshape(len(places), -1).mean(axis=1, dtype=np.float64)


def power_and_error(model: Any, places: Array, f: Any, t: Any, weights: Any = 1.0) -> Array:
    """Return `mean_power` and its standard deviation in dB: the RMS over slots, by their power.

    In the standard deviation, each slot counts `weights` times.
    """
    power, std = (
        part.reshape(len(places), -1).astype(np.float64)
        for part in model.predict_map(places, f, t, aggregate=True, return_std=True)
    )
    shares = power * weights
    total = shares.sum(axis=1)
    error = np.sqrt((shares * std**2).sum(axis=1) / np.where(total > 0, total, np.nan))
    return np.array([power.mean(axis=1), error])


def in_blocks(model: Any, pixels: Array, f: Any, t: Any) -> list[Array]:
    """Split `pixels` into lists of places, so that a long recording needs little memory."""
    places = pixels.reshape(-1, pixels.shape[-1])
    n_slots = np.size(model.predict_map(places[0], f, t, aggregate=True))
    if not n_slots:
        raise ValueError(f"t={t!r} selects no slot. Give at least one, or None for all.")
    step = max(_BLOCK_ENTRIES // n_slots, 1)
    return [places[first : first + step] for first in range(0, len(places), step)]
