"""Power-law path loss between points, and checks of their coordinates."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

__all__ = ["check_coordinates", "check_non_negative", "grid_spacing", "path_loss_gains"]


def path_loss_gains(
    sensors: ArrayLike, grid: ArrayLike, eta: float, min_distance: float | None = None
) -> NDArray[np.float64]:
    """Compute the gain ``1 / distance**eta`` from every grid point to every sensor.

    Parameters
    ----------
    sensors : array-like of shape (n_sensors, d)
        Coordinates, d = 2 or 3, in any unit of length.
    grid : array-like of shape (n_grid_points, d)
        Coordinates in the same unit.
    eta : float
        Path-loss exponent: 2 in free space, 3 to 4 among buildings.
    min_distance : float or None, default=None
        Shorter distances count as this one, so that a sensor on a grid point has a finite gain.
        None is a tenth of the grid spacing; a grid of one point has no spacing and no clip.

    Returns
    -------
    ndarray of shape (n_sensors, n_grid_points)
        Linear power gains, to pass as ``gamma_m``.

    Examples
    --------
    >>> path_loss_gains([[0, 0]], [[2, 0], [4, 0]], eta=2).tolist()
    [[0.25, 0.0625]]
    """
    sensors = check_coordinates(sensors, "sensors")
    grid = check_coordinates(grid, "grid")
    if sensors.shape[1] != grid.shape[1]:
        raise ValueError(
            f"sensors has shape {sensors.shape} but grid has shape {grid.shape}. Both should be "
            "(n_points, d) with the same d, 2 or 3."
        )
    eta = check_non_negative(eta, "eta")
    if min_distance is None:
        min_distance = grid_spacing(grid) / 10
    distances = cdist(sensors, grid)
    np.maximum(distances, check_non_negative(min_distance, "min_distance"), out=distances)
    if not distances.all():
        sensor, point = np.argwhere(distances == 0)[0]
        raise ValueError(
            f"sensors[{sensor}] lies on grid[{point}], where its gain is infinite. "
            "Pass a positive min_distance."
        )
    with np.errstate(over="ignore", under="ignore"):
        gains = np.power(distances, -eta, out=distances)
    if gains.min() == 0 or gains.max() == np.inf:
        raise ValueError(
            f"With eta={eta:g} the gains leave the range of float64. Check eta, which is usually "
            "2 to 4, or use a unit of length that brings the distances nearer to 1."
        )
    return gains


def grid_spacing(grid: ArrayLike) -> float:
    """Measure the median distance from a grid point to its nearest distinct neighbour.

    Parameters
    ----------
    grid : array-like of shape (n_grid_points, d)
        Coordinates, regular or not. A repeated point counts once.

    Returns
    -------
    float
        In the unit of ``grid``; 0.0 if there are no two distinct points.
    """
    points = check_coordinates(grid, "grid")
    points = points[np.lexsort(points.T)]
    points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    if len(points) < 2:
        return 0.0
    distances, _ = KDTree(points, balanced_tree=False).query(points, k=[2])
    return float(np.median(distances))


def check_coordinates(value: ArrayLike, name: str) -> NDArray[np.float64]:
    """Return ``value`` as finite coordinates, or raise a ValueError that says what is wrong.

    Parameters
    ----------
    value : array-like of shape (n_points, d)
        At least one point, with d = 2 or 3.
    name : str
        The argument's name, for error messages.

    Returns
    -------
    ndarray of shape (n_points, d)
        A float64 copy.
    """
    expected = f"{name} should be real coordinates of shape (n_points, 2) or (n_points, 3)"
    if value is None:
        raise ValueError(f"{expected}; got None.")
    try:
        array = np.asanyarray(value)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"its dtype is {array.dtype}")
        points = np.array(np.ma.filled(array.astype(np.float64), np.nan), order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}, but {error}.") from error
    if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) == 0:
        raise ValueError(f"{expected}; got shape {points.shape}.{_shape_hint(points.shape, name)}")
    if not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise ValueError(
            f"{name} should be finite, but row {row} is {points[row].tolist()}. "
            "Remove or correct the points whose coordinates are NaN, masked or infinite."
        )
    return points


def check_non_negative(value: object, name: str) -> float:
    """Return ``value`` as a float, or raise a ValueError unless it is finite and at least 0."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} should be a finite number, at least 0; got {value!r}.")
    return float(value)


def _shape_hint(shape: tuple[int, ...], name: str) -> str:
    if 0 in shape:
        return " Give at least one point."
    if shape in ((2,), (3,)):
        return f" For a single point, pass [{name}]."
    if len(shape) == 2 and shape[0] in (2, 3):
        return " Is it transposed?"
    if len(shape) > 2 and shape[-1] in (2, 3):
        return f" Flatten it with {name}.reshape(-1, {shape[-1]})."
    return ""
