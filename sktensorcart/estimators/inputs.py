"""Check the tensor and the geometry that users pass."""

import sys
import warnings
from typing import Any

import numpy as np
from scipy.sparse import issparse

from sktensorcart._typing import Array
from sktensorcart.estimators.axes import in_named_order, is_labelled
from sktensorcart.propagation.path_loss import check_coordinates
from sktensorcart.solvers.separation.blocks import (
    as_block,
    find_gaps,
    is_dask,
    sample_slots,
    without_mask,
)

_ESTIMATORS = "sktensorcart.estimators."
_LARGEST = 1e60  # fourth powers must stay within double precision


def real_array(value: Any, name: str) -> np.ndarray:
    """Return `value` as an array of real numbers, keeping its type, mask and memory."""
    if issparse(value):
        raise TypeError(f"{name} is sparse, which is not supported; pass {name}.toarray().")
    try:
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            array = np.ma.array(value)
        if array.dtype.kind == "O":
            if pandas := sys.modules.get("pandas"):  # Its NA does not convert to a float.
                array = array.copy()
                np.asarray(array)[pandas.isna(np.asarray(array))] = np.nan
            array = array.astype(np.float64)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {name} is complex, but it must be real power. For "
            f"amplitudes or IQ samples, pass abs({name}) ** 2."
        )
    if array.dtype.kind not in "iufb":
        raise ValueError(f"{name} must hold numbers; got values of type {array.dtype}.")
    return array


def check_tensor(Y: Any) -> Any:
    """Return `Y` as ``(N, F, T)`` without copying it. Only a sample of its values is read here."""
    tensor = as_tensor(Y)
    check_linear_power(sample_slots(tensor)[0])
    return tensor


def as_tensor(Y: Any) -> Any:
    """Return `Y` as ``(N, F, T)``, checked for its type and shape alone."""
    if is_labelled(Y):
        Y = in_named_order(Y, "Y")
    if hasattr(Y, "chunks"):  # Dask, Zarr or HDF5: read later, block by block
        real_array(np.zeros(0, Y.dtype), "Y")
        if np.isnan(Y.shape).any():
            raise ValueError("Y has chunks of unknown size; call Y.compute_chunk_sizes() first.")
        Y = without_mask(Y) if is_dask(Y) else Y
        Y = Y if len(Y.shape) == 3 else np.asarray(Y)
    else:
        Y = real_array(Y, "Y")
    if Y.ndim not in (2, 3) or 0 in Y.shape:
        raise ValueError(
            "Y must be (n_sensors, n_bins, n_slots), or (n_sensors, n_bins) for one slot, with no "
            f"empty axis; got shape {Y.shape}. Reshape your data."
        )
    return Y[:, :, None] if Y.ndim == 2 else Y


def check_linear_power(sample: Array) -> None:
    """Refuse readings, ``(N, F, T)``, that are infinite, of extreme size, or look like dB."""
    sample = sample.reshape(len(sample), -1)
    present = ~find_gaps(sample)
    values = np.where(present, sample, 0.0)
    size = np.abs(values).max()
    if size and not 1 / _LARGEST < size < _LARGEST:
        raise ValueError(
            f"Y reaches {size:.1e}, but must lie within 1e-60 to 1e60. Rescale it: any unit of "
            "linear power will do."
        )
    counts = present.sum(axis=1)
    if values.min() >= 0:
        return
    # Noise scatters readings around zero; it does not hold a sensor's mean below zero.
    values, counts = values[counts > 0], counts[counts > 0]
    rms = np.sqrt(np.square(values).sum(axis=1) / counts)
    tilt = values.sum(axis=1) / counts / np.where(rms > 0, rms, 1.0)
    overall = tilt.mean() < -0.3 - 4 / np.sqrt(counts.sum())
    some = np.mean(tilt < -0.6 - 3 / np.sqrt(counts)) > 0.2
    # A few readings may all be negative by chance, but not all alike in the range of dB values.
    few = (
        values.max() <= 0 and values.min() > -200 and np.median(values) < min(-20, values.min() / 2)
    )
    if overall or some or few:
        raise ValueError(
            f"Y looks like dB: its values run from {values.min():.4g} to {values.max():.4g}, and "
            "more are negative than noise can explain. Y must be linear power: convert it with "
            "sktensorcart.from_db. (If you subtracted a floor, it was too high.)"
        )


def check_gains(gamma_m: Any, shape: tuple[int, ...] | None, n_points: int | None) -> Array:
    """Return a private float copy of `gamma_m`, checked against Y's `shape` and the grid."""
    gains = np.array(as_block(real_array(gamma_m, "gamma_m")))
    expected = "It should be (n_sensors, n_grid_points)"
    if gains.ndim != 2 or not gains.size:
        raise ValueError(f"gamma_m has shape {gains.shape}. {expected}.")
    n_rows, n_columns = gains.shape
    if shape is not None and n_rows != shape[0]:
        hint = "; is it transposed?" if n_columns == shape[0] else f".{_axis_hint(n_rows, shape)}"
        raise ValueError(
            f"gamma_m has {n_rows} rows but Y has {shape[0]} sensors. {expected}{hint}"
        )
    if n_points is not None and n_columns != n_points:
        hint = "; is it transposed?" if n_rows == n_points else "."
        hint += " Pass positions as sensors=." if n_columns in (2, 3) else ""
        raise ValueError(
            f"gamma_m has {n_columns} columns but the grid has {n_points} points. {expected}{hint}"
        )
    if not np.isfinite(gains).all():
        raise ValueError(
            "gamma_m contains NaN or infinite values. If a sensor stands on a grid point, build "
            "the gains with path_loss_gains, which clips the distance."
        )
    if gains.min() < 0:
        raise ValueError(
            "gamma_m has negative values, but gains are linear. If they are in dB, convert them "
            "with sktensorcart.from_db; if they are positions, pass them as sensors=."
        )
    if not gains.any():
        raise ValueError(
            "gamma_m is all zero, so no sensor could hear a source. Pass positive gains."
        )
    return gains


def check_sensors(sensors: Any, shape: tuple[int, ...] | None, n_dims: int | None) -> Array:
    """Return a private copy of `sensors`, checked against Y's `shape` and the grid's dimensions."""
    positions = np.array(check_coordinates(sensors, "sensors"))
    if shape is not None and len(positions) != shape[0]:
        raise ValueError(
            f"sensors has {len(positions)} rows but Y has {shape[0]} sensors. It should be "
            f"(n_sensors, 2 or 3).{_axis_hint(len(positions), shape)}"
        )
    if n_dims is not None and positions.shape[1] != n_dims:
        raise ValueError(
            f"sensors has {positions.shape[1]} coordinates but the grid has {n_dims}. Give both in "
            "the same space."
        )
    return positions


def check_network(shape: tuple[int, ...], gamma_m: Array | None, sensors: Array | None) -> None:
    """Refuse a network that cannot locate anything, and warn of unprojected coordinates."""
    if gamma_m is None and sensors is None:
        raise ValueError(
            "fit needs the geometry: pass the sensors' positions as sensors=, or the model gains "
            "as gamma_m (see path_loss_gains)."
        )
    if shape[0] == 1:
        raise ValueError(
            "Y has 1 sample along axis 0, and one sensor cannot locate anything. Record with at "
            "least three sensors at different places, as Y of shape (n_sensors, n_bins, n_slots)."
        )
    if sensors is None:
        return
    if not np.ptp(sensors, axis=0).any():
        raise ValueError(
            "All sensors are at one place, which cannot locate anything. Check the positions, or "
            "record at three or more places."
        )
    warn_of_degrees(sensors, "sensors")


def caller_level() -> int:
    """Return the `stacklevel` that points a warning at whoever called into the estimators."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_ESTIMATORS):
        frame, level = frame.f_back, level + 1
    return level


def warn_of_degrees(points: Array, name: str) -> None:
    """Warn of coordinates that look unprojected."""
    extent, centre = np.ptp(points[:, :2], axis=0).max(), np.abs(points[:, :2].mean(axis=0))
    near_earth = 2 < centre.max() <= 180 and centre.min() <= 90
    if near_earth and 0 < extent < min(1, centre.max() / 20):
        warnings.warn(
            f"The coordinates in {name} look like latitude and longitude in degrees, in which "
            "distances are distorted. Project them to metres first, with "
            "sktensorcart.io.Projection.",
            stacklevel=caller_level(),
        )


def warn_of_positions(gamma_m: Array) -> None:
    """Warn of gains that have the shape of coordinates."""
    if gamma_m.shape[1] in (2, 3):
        warnings.warn(
            f"gamma_m has {gamma_m.shape[1]} columns, so it is taken for gains from as many grid "
            "points. If it holds the sensors' positions, pass them as sensors=.",
            stacklevel=caller_level(),
        )


def _axis_hint(n_sensors: int, shape: tuple[int, ...]) -> str:
    if n_sensors not in shape[1:]:
        return ""
    return (
        f" Y has shape {shape}: is time its first axis? It must be (n_sensors, n_bins, n_slots); "
        "reorder it with numpy.moveaxis."
    )
