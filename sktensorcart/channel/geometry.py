"""Recover the sensors' positions and the path-loss law behind a matrix of gains.

For the right η, ``gain ** (-2 / η)`` is a squared distance, and so is linear in ``(1, x, |x|²)``
for grid coordinates x. That gives a start with no local minima in the positions.

The work is done in the grid's own frame, which has k axes: fewer than d for a flat grid. There a
*position* is k coordinates followed by the squared height above the grid's plane or line.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist

from sktensorcart.channel.path_loss import check_coordinates, check_non_negative, grid_spacing

__all__ = ["PathLossFit", "fit_path_loss"]

Floats = NDArray[np.float64]

_MAX_COLUMNS = 400
_MAX_SEARCH_ROWS = 8
_BLOCK_ENTRIES = 2**14
_TRIAL_ETAS = np.geomspace(0.5, 12.0, 32)
_FALLBACK_ETA = 2.0
# Relative error in distance that still counts as exact: well above float32's rounding.
_TOLERANCE = 1e-5
_TINY = 1e-100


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

    sensors: Floats
    eta: float
    scale: float
    min_distance: float
    exact: bool
    explained: float


class _Frame(NamedTuple):
    """The grid's centre, RMS radius, k principal axes, and a direction that it does not span."""

    centre: Floats
    radius: float
    axes: Floats
    normal: Floats

    def to_positions(self, coordinates: Floats) -> Floats:
        offsets = (coordinates - self.centre) / self.radius
        within = offsets @ self.axes.T
        return np.column_stack([within, np.sum((offsets - within @ self.axes) ** 2, axis=1)])

    def to_coordinates(self, positions: Floats) -> Floats:
        # The square root would blow rounding error up into a visible height.
        heights = np.sqrt(np.where(positions[:, -1:] > 1e-13, positions[:, -1:], 0.0))
        return self.centre + self.radius * (positions[:, :-1] @ self.axes + heights * self.normal)


class _Sample(NamedTuple):
    """Log gains ``(N, m)``, which of them to use, and their grid points ``(N, m, k)``."""

    log_gains: Floats
    used: NDArray[np.bool_]
    points: Floats
    flat: bool

    def rows(self, index: NDArray[np.intp]) -> "_Sample":
        return _Sample(self.log_gains[index], self.used[index], self.points[index], self.flat)


class _Law(NamedTuple):
    """Positions ``(N, k + 1)``, the exponent, and the log gain at one radius of the grid."""

    positions: Floats
    eta: float
    log_scale: float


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

    frame = _frame_of(grid)
    sample = _sample_columns(gains, grid, frame)
    # One canonical order of rows makes the result independent of the order that they came in.
    order = np.lexsort(sample.log_gains.T)
    sample = sample.rows(order)
    positions = None if known is None else frame.to_positions(known[order])

    def report(law: _Law, exact: bool, explained: float) -> PathLossFit:
        found = frame.to_coordinates(law.positions)[np.argsort(order)] if known is None else known
        scale = float(np.exp(law.log_scale + law.eta * np.log(frame.radius)))
        return PathLossFit(found, float(law.eta), scale, min_distance, exact, explained)

    if eta != 0 and gains.min() > 0:
        for law in _exact_candidates(sample, eta, positions):
            fit = report(law, True, 1.0)
            if (clip := _verified_clip(gains, grid, fit, frame)) is not None:
                return fit._replace(min_distance=clip)
    law, explained = _approximate(sample, eta, positions, min_distance / frame.radius)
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


def _check_sensors(sensors: ArrayLike, n_sensors: int, n_dims: int) -> Floats:
    coordinates = check_coordinates(sensors, "sensors")
    if coordinates.shape != (n_sensors, n_dims):
        raise ValueError(
            f"sensors has shape {coordinates.shape}. It should be {(n_sensors, n_dims)}: "
            "a row for each row of gamma_m, with as many coordinates as grid has."
        )
    return coordinates


def _frame_of(grid: Floats) -> _Frame:
    centre = grid[0] + (grid - grid[0]).mean(axis=0)
    offsets = grid - centre
    _, spreads, axes = np.linalg.svd(offsets, full_matrices=len(grid) < grid.shape[1])
    n_axes = np.count_nonzero(spreads > 1e-7 * spreads[0])
    normal = np.zeros(grid.shape[1])
    if n_axes < grid.shape[1]:
        normal = axes[-1] * np.sign(axes[-1, np.abs(axes[-1]).argmax()])
    radius = float(np.linalg.norm(spreads) / np.sqrt(len(grid)))
    return _Frame(centre, radius or 1.0, axes[:n_axes], normal)


def _sample_columns(gains: NDArray[np.floating], grid: Floats, frame: _Frame) -> _Sample:
    points = frame.to_positions(grid)[:, :-1]
    columns = np.broadcast_to(np.arange(len(grid)), gains.shape)
    if len(grid) > _MAX_COLUMNS:
        # An even stride could fall on one line of a regular grid; the extremes span every axis.
        scattered = np.random.default_rng(0).choice(len(grid), _MAX_COLUMNS, replace=False)
        shared = np.unique(np.r_[scattered, points.argmin(axis=0), points.argmax(axis=0)])
        columns = np.column_stack([np.tile(shared, (len(gains), 1)), gains.argmax(axis=1)])
    values = np.take_along_axis(gains, columns, axis=1).astype(np.float64)
    used = values > 0
    log_gains = np.log(np.where(used, values, 1.0))
    return _Sample(log_gains, used, points[columns], bool(frame.normal.any()))


def _squared_distances(sample: _Sample, positions: Floats) -> Floats:
    offsets = positions[:, None, :-1] - sample.points
    return np.einsum("nmk,nmk->nm", offsets, offsets) + positions[:, -1:]


def _log_distances(sample: _Sample, positions: Floats, clip: float = _TINY) -> Floats:
    return np.log(np.maximum(_squared_distances(sample, positions), clip**2)) / 2


def _log_distance_gradients(sample: _Sample, positions: Floats, clip: float) -> Floats:
    """Differentiate the log distances with respect to the positions: ``(N, m, k + 1)``."""
    squared = _squared_distances(sample, positions)[..., None]
    height = np.full_like(squared, 0.5 * sample.flat)
    gradients = np.concatenate([positions[:, None, :-1] - sample.points, height], axis=2)
    return gradients * (squared > clip**2) / np.maximum(squared, clip**2)


def _solve_rows(design: Floats, targets: Floats) -> Floats:
    """Solve one small least-squares problem a row; directions with no data get zero."""
    return np.linalg.pinv(design, 1e-11) @ targets


def _moved(positions: Floats, step: Floats) -> Floats:
    moved = positions + step
    moved[:, -1] = np.maximum(moved[:, -1], 0.0)
    return moved


def _exact_candidates(
    sample: _Sample, eta: float | None, positions: Floats | None
) -> Iterator[_Law]:
    """Yield laws that may reproduce the gains, likeliest first."""
    # Clipped entries all equal the largest gain, whatever the clip is.
    unclipped = sample.log_gains < sample.log_gains.max() - 1e-6
    sample = sample._replace(used=unclipped)
    if positions is not None:
        yield from _laws_at_known_positions(sample, eta, positions)
        return
    rich = np.flatnonzero(sample.used.sum(axis=1) >= sample.points.shape[2] + 3)
    # Gains that vary by little more than the tolerance would match any distant sensor.
    if len(rich) == 0 or np.ptp(sample.log_gains) < 100 * _TOLERANCE:
        return
    search = sample.rows(rich[:: -(-len(rich) // _MAX_SEARCH_ROWS)])
    design = _quadratic_design(search)
    for trial in _search_eta(search, design) if eta is None else [eta]:
        log_scale = _log_scale_from_curvature(search, design, trial)
        if log_scale is not None and (law := _trilaterate(sample, trial, log_scale)) is not None:
            law = _polish(sample, law, fit_eta=eta is None)
            yield _cap_heights(sample, law) if sample.flat else law


def _laws_at_known_positions(
    sample: _Sample, eta: float | None, positions: Floats
) -> Iterator[_Law]:
    log_gains = sample.log_gains[sample.used]
    log_distances = _log_distances(sample, positions)[sample.used]
    if len(log_gains) <= 1 + (eta is None):
        return
    if eta is None:
        centred = log_distances - log_distances.mean()
        eta = -(centred @ (log_gains - log_gains.mean())) / (centred @ centred + _TINY)
    if _TRIAL_ETAS[0] / 10 < eta < _TRIAL_ETAS[-1] * 2:
        yield _Law(positions, eta, float(np.mean(log_gains + eta * log_distances)))


def _quadratic_design(sample: _Sample) -> Floats:
    """Return the columns ``(x, 1, |x|²)``, zero at unused entries: ``(N, m, k + 2)``."""
    squared = np.sum(sample.points**2, axis=2, keepdims=True)
    columns = np.concatenate([sample.points, np.ones_like(squared), squared], axis=2)
    return columns * sample.used[..., None]


def _search_eta(sample: _Sample, design: Floats) -> Iterator[float]:
    """Yield the exponents for which ``gain ** (-2 / eta)`` is all but quadratic."""
    basis = np.linalg.qr(design)[0]
    used = sample.used[..., None]
    weakest = np.where(sample.used, sample.log_gains, np.inf).min(axis=1, keepdims=True)
    exponents = -2 * (sample.log_gains - weakest)[..., None] * used

    def unexplained(values: Floats) -> Floats:
        return values - basis @ (basis.swapaxes(1, 2) @ values)

    def misfit(etas: Floats) -> Floats:
        # Relative to each row's own variation, which vanishes as eta grows.
        values = np.expm1(exponents / etas)
        shares = np.sum(unexplained(values) ** 2, axis=1) / (np.sum(values**2, axis=1) + _TINY)
        return shares.mean(axis=0)

    def refine(eta: float) -> float:
        for _ in range(20):
            values = np.expm1(exponents / eta)
            residual, slope = unexplained(values), unexplained((values + 1) * exponents / eta)
            step = np.clip(np.vdot(residual, slope) / (np.vdot(slope, slope) + _TINY), -0.2, 0.2)
            eta = eta / (1 - step)
            if abs(step) < 1e-9:
                break
        return eta

    scan = misfit(_TRIAL_ETAS)
    dips = np.flatnonzero((scan <= np.r_[np.inf, scan[:-1]]) & (scan <= np.r_[scan[1:], np.inf]))
    for dip in dips[np.argsort(scan[dips])][:3]:
        eta = refine(_TRIAL_ETAS[dip])
        if eta < 2 * _TRIAL_ETAS[-1] and misfit(np.array([eta]))[0] < 1e-6:
            yield float(eta)


def _log_scale_from_curvature(sample: _Sample, design: Floats, eta: float) -> float | None:
    """Read the scale off the coefficient of ``|x|²``, in the row where it shows best."""
    weakest = np.where(sample.used, sample.log_gains, np.inf).min(axis=1, keepdims=True)
    values = np.exp(-2 / eta * (sample.log_gains - weakest) * sample.used)
    curvatures = _solve_rows(design, values[..., None])[:, -1, 0]
    row = curvatures.argmax()
    if curvatures[row] <= 0:
        return None
    return float(weakest[row, 0] - eta / 2 * np.log(curvatures[row]))


def _trilaterate(sample: _Sample, eta: float, log_scale: float) -> _Law | None:
    """Place each sensor by its distances; None if they are absurdly long."""
    log_squared = 2 / eta * (log_scale - sample.log_gains) * sample.used
    if log_squared.max() > 30:
        return None
    design = _quadratic_design(sample)
    targets = np.exp(log_squared)[..., None] - design[..., -1:]
    coefficients = _solve_rows(design[..., :-1], targets)[..., 0]
    within = -coefficients[:, :-1] / 2
    squared_heights = np.maximum(coefficients[:, -1] - np.sum(within**2, axis=1), 0.0)
    return _Law(np.column_stack([within, squared_heights * sample.flat]), eta, log_scale)


def _polish(sample: _Sample, law: _Law, fit_eta: bool) -> _Law:
    """Take Gauss-Newton steps on the log gains, since the linear fit magnifies their rounding."""
    # Right beside a grid point, a negligible shift changes the log gain without bound.
    log_distances = (law.log_scale - sample.log_gains) / law.eta
    weights = sample.used * np.exp(np.minimum(log_distances + np.log(100), 0.0))

    def residuals(law: _Law) -> Floats:
        model = law.log_scale - law.eta * _log_distances(sample, law.positions)
        return weights * (sample.log_gains - model)

    current = residuals(law)
    for _ in range(10):
        if np.abs(current).max() < 1e-11:
            break
        proposal = _gauss_newton_step(sample, law, weights, current, fit_eta)
        proposed = residuals(proposal)
        if not np.linalg.norm(proposed) < 0.99 * np.linalg.norm(current):
            break
        law, current = proposal, proposed
    return law


def _gauss_newton_step(
    sample: _Sample, law: _Law, weights: Floats, residuals: Floats, fit_eta: bool
) -> _Law:
    """Step in all unknowns at once, eliminating each row's own before the two that all share."""
    own = -law.eta * weights[..., None] * _log_distance_gradients(sample, law.positions, 1e-12)
    by_eta = -weights * _log_distances(sample, law.positions) * fit_eta
    columns = np.stack([by_eta, weights, residuals], axis=2)
    absorbed = _solve_rows(own, columns)
    left = (columns - own @ absorbed).reshape(-1, 3)
    shared = np.linalg.lstsq(left[:, :2], left[:, 2], rcond=None)[0] * [fit_eta, 1]
    if abs(shared[0]) > law.eta / 2 or abs(shared[1]) > 10:
        return law
    positions = _moved(law.positions, absorbed[..., 2] - absorbed[..., :2] @ shared)
    return _Law(positions, law.eta + shared[0], law.log_scale + shared[1])


def _cap_heights(sample: _Sample, law: _Law) -> _Law:
    """Bound heights by the clipped entries: farther grid points hardly sense a small height."""
    positions = law.positions.copy()
    positions[:, -1] = 0.0
    squared_clip = np.exp(2 / law.eta * (law.log_scale - sample.log_gains.max()))
    room = np.where(sample.used, np.inf, squared_clip - _squared_distances(sample, positions))
    positions[:, -1] = np.clip(room.min(axis=1), 0.0, law.positions[:, -1])
    return law._replace(positions=positions)


def _verified_clip(
    gains: NDArray[np.floating], grid: Floats, fit: PathLossFit, frame: _Frame
) -> float | None:
    """Check every gain against the fit. Return the clip to report, or None on a mismatch."""
    if not 0 < fit.scale < np.inf:
        return None
    slack = _TOLERANCE / 10 * frame.radius * bool(len(frame.axes))
    n_rows = max(1, _BLOCK_ENTRIES // len(grid))
    nearest = np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        clip = float(np.exp((np.log(fit.scale) - np.log(float(gains.max()))) / fit.eta))
        for start in range(0, len(gains), n_rows):
            distances = cdist(fit.sensors[start : start + n_rows], grid)
            relative = np.divide(fit.scale, gains[start : start + n_rows], dtype=np.float64)
            implied = relative ** (1 / fit.eta)
            errors = np.abs(implied - np.maximum(distances, clip))
            if not np.all(errors <= _TOLERANCE * distances + slack):
                return None
            nearest = min(nearest, distances.min())
    return clip if nearest < (1 - _TOLERANCE) * clip - slack else fit.min_distance


def _approximate(
    sample: _Sample, eta: float | None, known: Floats | None, clip: float
) -> tuple[_Law, float]:
    """Fit the log gains with an offset a row. Return the law and the share that it explains."""
    clip = max(clip, 1e-6)
    target = _centred(sample, sample.log_gains)
    n_unknowns = 1 + (known is None) * (sample.points.shape[2] + sample.flat)
    n_spare = np.maximum(sample.used.sum(axis=1) - n_unknowns, 0).sum() - (eta is None)
    informative = n_spare > 0 and np.abs(target).max() > 1e-9
    positions = _near_peaks(sample) if known is None else known
    if informative and known is None:
        positions = _descend(sample, target, positions, eta, clip)

    log_distances = _log_distances(sample, positions, clip)
    shape = _centred(sample, log_distances)
    if eta is None:
        eta = _best_eta(target, shape) if informative else _FALLBACK_ETA
    offsets = _row_means(sample, sample.log_gains + eta * log_distances)[sample.used.any(axis=1)]
    law = _Law(positions, eta, float(np.median(offsets)) if offsets.size else 0.0)
    if not informative:
        return law, 0.0
    return law, max(0.0, float(1 - np.sum((target + eta * shape) ** 2) / np.sum(target**2)))


def _row_means(sample: _Sample, values: Floats) -> Floats:
    counts = np.maximum(sample.used.sum(axis=1, keepdims=True), 1)
    return np.sum(values * sample.used, axis=-1, keepdims=True) / counts


def _centred(sample: _Sample, values: Floats) -> Floats:
    return (values - _row_means(sample, values)) * sample.used


def _best_eta(target: Floats, shape: Floats) -> float:
    slope = -np.vdot(target, shape) / (np.vdot(shape, shape) + _TINY)
    return float(np.clip(slope, _TRIAL_ETAS[0], _TRIAL_ETAS[-1]))


def _near_peaks(sample: _Sample) -> Floats:
    """Start each sensor among its strongest grid points, off the pole that each of them is."""
    log_gains = np.where(sample.used, sample.log_gains, -1e4)
    strongest = np.argsort(-log_gains, axis=1, kind="stable")[:, :4]
    levels = np.take_along_axis(log_gains, strongest, axis=1)
    points = np.take_along_axis(sample.points, strongest[..., None], axis=1)
    weights = np.exp((levels - levels[:, :1]) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    within = np.einsum("nm,nmk->nk", weights, points)
    spread = np.einsum("nm,nmk->n", weights, (points - within[:, None]) ** 2)
    return np.column_stack([within, spread * sample.flat])


def _descend(
    sample: _Sample, target: Floats, start: Floats, eta: float | None, clip: float
) -> Floats:
    """Alternate between the exponent and a damped Gauss-Newton step for each sensor."""
    positions = start
    shape = _centred(sample, _log_distances(sample, positions, clip))
    reach = np.full(len(start), 0.25)
    for _ in range(12):
        slope = _best_eta(target, shape) if eta is None else eta
        residuals = target + slope * shape
        gradients = _log_distance_gradients(sample, positions, clip).transpose(2, 0, 1)
        design = -slope * _centred(sample, gradients).transpose(1, 2, 0)
        transposed = design.swapaxes(1, 2)
        gram = transposed @ design
        gram += 1e-9 * (1 + gram.max(axis=(1, 2), keepdims=True)) * np.eye(start.shape[1])
        step = np.linalg.solve(gram, transposed @ residuals[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1) + _TINY
        proposal = _moved(positions, step * np.minimum(reach / length, 1.0)[:, None])
        proposed = _centred(sample, _log_distances(sample, proposal, clip))
        better = np.sum((target + slope * proposed) ** 2, axis=1) < np.sum(residuals**2, axis=1)
        # Far from the grid only a direction can be told, and a sensor would drift without end.
        better &= np.linalg.norm(proposal - start, axis=1) < 2.0
        positions = np.where(better[:, None], proposal, positions)
        shape = np.where(better[:, None], proposed, shape)
        reach = np.where(better, reach, np.minimum(reach, length) / 3)
    return positions
