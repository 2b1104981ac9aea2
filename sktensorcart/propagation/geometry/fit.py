"""Check the gains, try the exact law, and fall back on an approximate one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.propagation.geometry.approximate import approximate_law
from sktensorcart.propagation.geometry.exact import TOLERANCE, exact_candidates
from sktensorcart.propagation.geometry.frame import Frame, Law, frame_of, sample_columns
from sktensorcart.propagation.path_loss import check_coordinates, check_non_negative, grid_spacing

_BLOCK_ENTRIES = 2**14


class PathLossFit(NamedTuple):
    """The law ``gamma_m = scale / max(distance, min_distance)**eta`` and where the sensors are.

    Attributes
    ----------
    sensors : ndarray of shape (n_sensors, d)
        In the coordinates of the grid.
    eta : float
        Path-loss exponent.
    scale : float
        Gain at unit distance; if not ``exact``, its median over the sensors.
    min_distance : float
        Distance at which the law is clipped.
    exact : bool
        Whether every entry of ``gamma_m`` follows the law, up to float32's rounding.
    explained : float
        Share of the variance of the log gains within rows that the law explains, from 0 to 1.
    """

    sensors: Array
    eta: float
    scale: float
    min_distance: float
    exact: bool
    explained: float


def fit_path_loss(
    gamma_m: ArrayLike,
    grid: ArrayLike,
    *,
    eta: float | None = None,
    sensors: ArrayLike | None = None,
    min_distance: float | None = None,
) -> PathLossFit:
    """Find the geometry behind ``gamma_m = scale / max(distance, clip)**eta``.

    Gains that follow no such law (ray-traced, surveyed) get an approximation: least squares on
    the log gains of about 400 grid points at most, with an offset for each row, zeros left
    out, and each sensor near the peak of its row.

    Parameters
    ----------
    gamma_m : array-like of shape (n_sensors, n_grid_points)
        Non-negative linear gains.
    grid : array-like of shape (n_grid_points, d)
        Coordinates. If they lie in a plane or on a line, the gains cannot tell which side of it
        a sensor is on, and one side is chosen: above, for a level grid.
    eta : float or None, default=None
        The exponent, if known. It is kept.
    sensors : array-like of shape (n_sensors, d) or None, default=None
        The positions, if known. They are kept.
    min_distance : float or None, default=None
        The clip to report unless ``gamma_m`` shows its own. None is a tenth of the grid spacing.

    Returns
    -------
    PathLossFit
        Unknown positions need at least d + 3 grid points that are not all on one circle or
        sphere. With too few points, ``exact`` is False and ``explained`` is 0.

    Examples
    --------
    >>> from sktensorcart.datasets import make_paper_scene
    >>> scene = make_paper_scene(random_state=0)
    >>> fit = fit_path_loss(scene.gamma_m, scene.grid)
    >>> fit.exact, round(fit.eta, 9), np.allclose(fit.sensors, scene.sensors)
    (True, 2.5, True)
    """
    grid = check_coordinates(grid, "grid")
    gains = _check_gains(gamma_m, len(grid))
    known = None if sensors is None else _check_sensors(sensors, len(gains), grid.shape[1])
    eta = None if eta is None else check_non_negative(eta, "eta")
    if min_distance is None:
        min_distance = grid_spacing(grid) / 10
    min_distance = check_non_negative(min_distance, "min_distance")

    frame = frame_of(grid)
    sample = sample_columns(gains, grid, frame)
    # One canonical order of rows makes the result independent of the order that they came in.
    order = np.lexsort(sample.log_gains.T)
    sample = sample.rows(order)
    positions = None if known is None else frame.to_positions(known[order])

    def report(law: Law, exact: bool, explained: float) -> PathLossFit:
        found = frame.to_coordinates(law.positions)[np.argsort(order)] if known is None else known
        scale = float(np.exp(law.log_scale + law.eta * np.log(frame.radius)))
        return PathLossFit(found, float(law.eta), scale, min_distance, exact, explained)

    if eta != 0 and gains.min() > 0:
        for law in exact_candidates(sample, eta, positions):
            fit = report(law, True, 1.0)
            if (clip := _verified_clip(gains, grid, fit, frame)) is not None:
                return fit._replace(min_distance=clip)
    law, explained = approximate_law(sample, eta, positions, min_distance / frame.radius)
    return report(law, False, explained)


def _check_gains(gamma_m: ArrayLike, n_points: int) -> NDArray[np.floating]:
    gains = np.asarray(gamma_m)
    if gains.dtype.kind not in "iuf":
        raise ValueError(f"gamma_m should hold real power gains; got dtype {gains.dtype}.")
    if gains.ndim != 2 or gains.shape[1] != n_points or gains.size == 0:
        hint = "; is it transposed?" if gains.shape[:1] == (n_points,) and gains.ndim == 2 else "."
        raise ValueError(
            f"gamma_m has shape {gains.shape} but grid has {n_points} points. "
            f"It should be (n_sensors, n_grid_points){hint}"
        )
    if np.ma.is_masked(gamma_m) or not (gains.min() >= 0 and gains.max() < np.inf):
        raise ValueError(
            "gamma_m should be finite, non-negative and unmasked; its values run from "
            f"{gains.min():g} to {gains.max():g}. If they are in dB, convert them with from_db."
        )
    return gains


def _check_sensors(sensors: ArrayLike, n_sensors: int, n_dims: int) -> Array:
    coordinates = check_coordinates(sensors, "sensors")
    if coordinates.shape != (n_sensors, n_dims):
        raise ValueError(
            f"sensors has shape {coordinates.shape}. It should be {(n_sensors, n_dims)}: "
            "a row for each row of gamma_m, with as many coordinates as grid has."
        )
    return coordinates


def _verified_clip(
    gains: NDArray[np.floating], grid: Array, fit: PathLossFit, frame: Frame
) -> float | None:
    """Check every gain against the fit. Return the clip to report, or None on a mismatch."""
    if not 0 < fit.scale < np.inf:
        return None
    slack = TOLERANCE / 10 * frame.radius * bool(len(frame.axes))
    n_rows = max(1, _BLOCK_ENTRIES // len(grid))
    nearest = np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        clip = float(np.exp((np.log(fit.scale) - np.log(float(gains.max()))) / fit.eta))
        for start in range(0, len(gains), n_rows):
            distances = cdist(fit.sensors[start : start + n_rows], grid)
            relative = np.divide(fit.scale, gains[start : start + n_rows], dtype=np.float64)
            implied = relative ** (1 / fit.eta)
            errors = np.abs(implied - np.maximum(distances, clip))
            if not np.all(errors <= TOLERANCE * distances + slack):
                return None
            nearest = min(nearest, distances.min())
    return clip if nearest < (1 - TOLERANCE) * clip - slack else fit.min_distance
