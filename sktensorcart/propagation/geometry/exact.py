"""Read a path-loss law off gains that follow it exactly.

For the right η, ``gain ** (-2 / η)`` is a squared distance, and so is linear in ``(1, x, |x|²)``
for grid coordinates x. That gives a start with no local minima in the positions.
"""

from collections.abc import Iterator

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.propagation.geometry.frame import (
    TINY,
    TRIAL_ETAS,
    GainSample,
    Law,
    log_distance_gradients,
    log_distances_to,
    moved_by,
    squared_distances_to,
)

_MAX_SEARCH_ROWS = 8
# Relative error in distance that still counts as exact: well above float32's rounding.
TOLERANCE = 1e-5


def _solve_rows(design: Array, targets: Array) -> Array:
    """Solve one small least-squares problem a row; directions with no data get zero."""
    return np.linalg.pinv(design, 1e-11) @ targets


def exact_candidates(
    sample: GainSample, eta: float | None, positions: Array | None
) -> Iterator[Law]:
    """Yield laws that may reproduce the gains, likeliest first."""
    # Clipped entries all equal the largest gain, whatever the clip is.
    unclipped = sample.log_gains < sample.log_gains.max() - 1e-6
    sample = sample._replace(used=unclipped)
    if positions is not None:
        yield from _laws_at_known_positions(sample, eta, positions)
        return
    rich = np.flatnonzero(sample.used.sum(axis=1) >= sample.points.shape[2] + 3)
    # Gains that vary by little more than the tolerance would match any distant sensor.
    if len(rich) == 0 or np.ptp(sample.log_gains) < 100 * TOLERANCE:
        return
    search = sample.rows(rich[:: -(-len(rich) // _MAX_SEARCH_ROWS)])
    design = _quadratic_design(search)
    for trial in _search_eta(search, design) if eta is None else [eta]:
        log_scale = _log_scale_from_curvature(search, design, trial)
        if log_scale is not None and (law := _trilaterate(sample, trial, log_scale)) is not None:
            law = _polish(sample, law, fit_eta=eta is None)
            yield _cap_heights(sample, law) if sample.flat else law


def _laws_at_known_positions(
    sample: GainSample, eta: float | None, positions: Array
) -> Iterator[Law]:
    log_gains = sample.log_gains[sample.used]
    log_distances = log_distances_to(sample, positions)[sample.used]
    if len(log_gains) <= 1 + (eta is None):
        return
    if eta is None:
        centred = log_distances - log_distances.mean()
        eta = -(centred @ (log_gains - log_gains.mean())) / (centred @ centred + TINY)
    if TRIAL_ETAS[0] / 10 < eta < TRIAL_ETAS[-1] * 2:
        yield Law(positions, eta, float(np.mean(log_gains + eta * log_distances)))


def _quadratic_design(sample: GainSample) -> Array:
    """Return the columns ``(x, 1, |x|²)``, zero at unused entries: ``(N, m, k + 2)``."""
    squared = np.sum(sample.points**2, axis=2, keepdims=True)
    columns = np.concatenate([sample.points, np.ones_like(squared), squared], axis=2)
    return columns * sample.used[..., None]


def _search_eta(sample: GainSample, design: Array) -> Iterator[float]:
    """Yield the exponents for which ``gain ** (-2 / eta)`` is all but quadratic."""
    basis = np.linalg.qr(design)[0]
    used = sample.used[..., None]
    weakest = np.where(sample.used, sample.log_gains, np.inf).min(axis=1, keepdims=True)
    exponents = -2 * (sample.log_gains - weakest)[..., None] * used

    def unexplained(values: Array) -> Array:
        return values - basis @ (basis.swapaxes(1, 2) @ values)

    def misfit(etas: Array) -> Array:
        # Relative to each row's own variation, which vanishes as eta grows.
        values = np.expm1(exponents / etas)
        shares = np.sum(unexplained(values) ** 2, axis=1) / (np.sum(values**2, axis=1) + TINY)
        return shares.mean(axis=0)

    def refine(eta: float) -> float:
        for _ in range(20):
            values = np.expm1(exponents / eta)
            residual, slope = unexplained(values), unexplained((values + 1) * exponents / eta)
            step = np.clip(np.vdot(residual, slope) / (np.vdot(slope, slope) + TINY), -0.2, 0.2)
            eta = eta / (1 - step)
            if abs(step) < 1e-9:
                break
        return eta

    scan = misfit(TRIAL_ETAS)
    dips = np.flatnonzero((scan <= np.r_[np.inf, scan[:-1]]) & (scan <= np.r_[scan[1:], np.inf]))
    for dip in dips[np.argsort(scan[dips])][:3]:
        eta = refine(TRIAL_ETAS[dip])
        if eta < 2 * TRIAL_ETAS[-1] and misfit(np.array([eta]))[0] < 1e-6:
            yield float(eta)


def _log_scale_from_curvature(sample: GainSample, design: Array, eta: float) -> float | None:
    """Read the scale off the coefficient of ``|x|²``, in the row where it shows best."""
    weakest = np.where(sample.used, sample.log_gains, np.inf).min(axis=1, keepdims=True)
    values = np.exp(-2 / eta * (sample.log_gains - weakest) * sample.used)
    curvatures = _solve_rows(design, values[..., None])[:, -1, 0]
    row = curvatures.argmax()
    if curvatures[row] <= 0:
        return None
    return float(weakest[row, 0] - eta / 2 * np.log(curvatures[row]))


def _trilaterate(sample: GainSample, eta: float, log_scale: float) -> Law | None:
    """Place each sensor by its distances; None if they are absurdly long."""
    log_squared = 2 / eta * (log_scale - sample.log_gains) * sample.used
    if log_squared.max() > 30:
        return None
    design = _quadratic_design(sample)
    targets = np.exp(log_squared)[..., None] - design[..., -1:]
    coefficients = _solve_rows(design[..., :-1], targets)[..., 0]
    within = -coefficients[:, :-1] / 2
    squared_heights = np.maximum(coefficients[:, -1] - np.sum(within**2, axis=1), 0.0)
    return Law(np.column_stack([within, squared_heights * sample.flat]), eta, log_scale)


def _polish(sample: GainSample, law: Law, fit_eta: bool) -> Law:
    """Take Gauss-Newton steps on the log gains, since the linear fit magnifies their rounding."""
    # Right beside a grid point, a negligible shift changes the log gain without bound.
    log_distances = (law.log_scale - sample.log_gains) / law.eta
    weights = sample.used * np.exp(np.minimum(log_distances + np.log(100), 0.0))

    def residuals(law: Law) -> Array:
        model = law.log_scale - law.eta * log_distances_to(sample, law.positions)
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
    sample: GainSample, law: Law, weights: Array, residuals: Array, fit_eta: bool
) -> Law:
    """Step in all unknowns at once, eliminating each row's own before the two that all share."""
    own = -law.eta * weights[..., None] * log_distance_gradients(sample, law.positions, 1e-12)
    by_eta = -weights * log_distances_to(sample, law.positions) * fit_eta
    columns = np.stack([by_eta, weights, residuals], axis=2)
    absorbed = _solve_rows(own, columns)
    left = (columns - own @ absorbed).reshape(-1, 3)
    shared = np.linalg.lstsq(left[:, :2], left[:, 2], rcond=None)[0] * [fit_eta, 1]
    if abs(shared[0]) > law.eta / 2 or abs(shared[1]) > 10:
        return law
    positions = moved_by(law.positions, absorbed[..., 2] - absorbed[..., :2] @ shared)
    return Law(positions, law.eta + shared[0], law.log_scale + shared[1])


def _cap_heights(sample: GainSample, law: Law) -> Law:
    """Bound heights by the clipped entries: farther grid points hardly sense a small height."""
    positions = law.positions.copy()
    positions[:, -1] = 0.0
    squared_clip = np.exp(2 / law.eta * (law.log_scale - sample.log_gains.max()))
    room = np.where(sample.used, np.inf, squared_clip - squared_distances_to(sample, positions))
    positions[:, -1] = np.clip(room.min(axis=1), 0.0, law.positions[:, -1])
    return law._replace(positions=positions)
