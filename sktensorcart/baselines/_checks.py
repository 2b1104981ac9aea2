"""What the baselines need of their input, beyond the estimators' checks."""

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart.estimators.inputs import check_tensor
from sktensorcart.estimators.parameters import check_number
from sktensorcart.propagation.path_loss import check_coordinates
from sktensorcart.solvers.separation.blocks import as_block, find_gaps


def whole_tensor(Y: ArrayLike) -> np.ndarray:
    """Return ``Y`` as (N, F, T) floats in memory, with NaN for each missing reading."""
    tensor = as_block(check_tensor(Y))
    if find_gaps(tensor).all():
        raise ValueError("Every entry of Y is missing. It should hold at least one reading.")
    return tensor


def check_complete(Y: np.ndarray, method: str) -> None:
    """Refuse a tensor with gaps on behalf of ``method``."""
    if n_missing := np.count_nonzero(np.isnan(Y)):
        raise ValueError(
            f"Y has {n_missing} missing readings (NaN), but {method} needs all of them. "
            "Fill them in, or use cp_omp or krige_slices, which skip them."
        )


def check_places(
    sensors: ArrayLike, points: ArrayLike, n_sensors: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of the sensors, and of the points to predict."""
    known, wanted = check_coordinates(sensors, "sensors"), check_coordinates(points, "points")
    if len(known) != n_sensors:
        raise ValueError(
            f"sensors has {len(known)} rows but Y has {n_sensors} sensors. "
            "It should have one row for each index of Y's first axis."
        )
    if wanted.shape[1] != known.shape[1]:
        raise ValueError(
            f"points has shape {wanted.shape} but sensors has shape {known.shape}. "
            "Give both the same number of coordinates."
        )
    return known, wanted


def decibels(Y: np.ndarray, min_power: float | None) -> np.ndarray:
    """Return readings in dB, raised to `min_power` or to the noise."""
    if min_power is not None:
        check_number(min_power, "min_power", zero=False)
    elif not (Y > 0).any():
        raise ValueError(
            "Y has no positive reading, so it has no value in dB. It should be linear power "
            "(see sktensorcart.from_db); or pass min_power."
        )
    else:
        min_power = np.sqrt(np.mean(Y[Y < 0] ** 2)) if (Y < 0).any() else Y[Y > 0].min()
    return 10 * np.log10(np.maximum(Y, min_power))
