"""Input checks shared by the baselines."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike


def check_tensor(Y: ArrayLike) -> np.ndarray:
    """Return ``Y`` as (N, F, T) floats, with NaN for each missing reading."""
    tensor = _real_array(Y, "Y")
    if tensor.ndim not in (2, 3) or tensor.size == 0:
        raise ValueError(
            f"Y has shape {tensor.shape}. It should be (n_sensors, n_bins, n_slots), or "
            "(n_sensors, n_bins) for one slot, with no empty axis."
        )
    if np.isinf(tensor).any():
        raise ValueError("Y holds infinite values. It should be finite; mark gaps with NaN.")
    readings = tensor[~np.isnan(tensor)]
    if readings.size == 0:
        raise ValueError("Every entry of Y is missing. It should hold at least one reading.")
    # Noise has zero mean, so it cannot make nearly every reading of a power negative.
    if readings.size >= 20 and np.mean(readings < 0) > 0.9:
        raise ValueError(
            "Y is nearly all negative, so it looks like dB. It should be linear power; "
            "convert it with sktensorcart.from_db."
        )
    return np.atleast_3d(tensor)


def check_complete(Y: np.ndarray, method: str) -> None:
    """Refuse a tensor with gaps on behalf of ``method``."""
    if n_missing := np.count_nonzero(np.isnan(Y)):
        raise ValueError(
            f"Y has {n_missing} missing readings (NaN), but {method} needs all of them. "
            "Fill them in, or use cp_omp or krige_slices, which skip them."
        )


def check_gains(gamma_m: ArrayLike, n_sensors: int) -> np.ndarray:
    """Return ``gamma_m`` as (N, P) floats."""
    gains = _real_array(gamma_m, "gamma_m")
    if gains.ndim != 2 or len(gains) != n_sensors:
        hint = "; is it transposed?" if gains.shape[1:] == (n_sensors,) else "."
        raise ValueError(
            f"gamma_m has shape {gains.shape} but Y has {n_sensors} sensors. "
            f"It should be (n_sensors, n_grid_points){hint}"
        )
    if not (np.isfinite(gains).all() and (gains >= 0).all() and gains.any()):
        raise ValueError(
            "gamma_m holds negative or non-finite values, or only zeros. It should hold linear "
            "gains; if they are in dB, convert them with sktensorcart.from_db."
        )
    return gains


def check_coordinates(coordinates: ArrayLike, name: str) -> np.ndarray:
    """Return ``coordinates`` as (M, d) floats."""
    array = _real_array(coordinates, name)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(f"{name} has shape {array.shape}. It should be (n, 2) or (n, 3).")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite coordinates. Remove those rows.")
    return array


def check_count(value: object, name: str) -> None:
    """Require a positive integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} should be an integer of at least 1, got {value!r}.")


def check_positive(value: object, name: str) -> None:
    """Require a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} should be a finite number above 0, got {value!r}.")


def _real_array(values: ArrayLike, name: str) -> np.ndarray:
    array: np.ma.MaskedArray = np.ma.asarray(values)
    if array.dtype.kind not in "biuf":
        hint = " For complex amplitudes pass abs(x) ** 2." if array.dtype.kind == "c" else ""
        raise ValueError(f"{name} should hold real numbers, got dtype {array.dtype}.{hint}")
    return np.asarray(np.ma.filled(array.astype(float), np.nan))
