"""The noise floor's start, and its departures from flatness."""

from dataclasses import replace

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.descent import Sweep
from sktensorcart.solvers.separation.lookalikes import correlation, log_gains
from sktensorcart.solvers.separation.means import Summary
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.separation.robust import median

_MAD_TO_STD = 1.4826


def floor_only(summary: Summary, given: Array | None) -> Components:
    """Return a model with no source: the `given` floor ``(N, F)``, or a low quantile a sensor."""
    n_sensors, n_bins, n_groups = summary.means.shape
    level = np.zeros(n_sensors)
    if given is None:
        cells = np.where(summary.counts > 0, summary.means, np.inf).reshape(n_sensors, -1)
        cells = np.sort(cells, axis=1)
        low = cells[np.arange(n_sensors), np.isfinite(cells).sum(axis=1) // 5]
        level = np.where(np.isfinite(low), np.maximum(low, 0.0), 0.0)
    return Components(
        gains=np.zeros((n_sensors, 0)),
        spectra=np.zeros((n_bins, 0)),
        activity=np.zeros((n_groups, 0)),
        level=level,
        shape=np.ones(n_bins),
        ripple=np.zeros((n_sensors, n_bins)) if given is None else given,
        locked=np.zeros(0, dtype=bool),
    )


def floor_like(fit: Sweep, sizes: Array) -> Mask:
    """Flag steady components that belong to the receivers and not to any transmitter.

    They are the same multiple of the floor everywhere (ripple), flat over all bins, or at
    one sensor only (a spur).
    """
    model = fit.model
    floored = model.level > 0
    if floored.mean() < 0.8 or len(floored) < 4:
        return np.zeros(model.rank, dtype=bool)
    shares = sizes / sizes.sum()
    steady = np.square(shares @ model.activity) > 0.9 * (shares @ np.square(model.activity))
    if not steady.any():
        return steady
    relative = model.gains[floored] / model.level[floored, None]
    ripple = (relative.std(axis=0) < 0.45 * relative.mean(axis=0)) & (relative.mean(axis=0) < 3)
    if len(sizes) < 4:  # in so few slots anything is steady
        return steady & ripple
    runner_up, best = np.sort(model.gains / fit.gain_errors, axis=0)[-2:]
    flat = model.spectra.mean(axis=0) ** 2 > 0.85 * np.square(model.spectra).mean(axis=0)
    return steady & (
        ripple | (flat & (len(model.shape) >= 8)) | ((runner_up < 4) & (best > 10 * runner_up))
    )


def floor_is_a_source(model: Components, proven: Mask, expected: bool) -> bool:
    """Tell whether what passed for the floor of a single bin is a source that is never off.

    One bin gives no quiet band to compare with. But floors are much alike from sensor to sensor,
    while a source's gains are not; and its fluctuations, if any are `proven`, follow those gains.
    Without them, only a rank that makes a source `expected` decides.
    """
    heard = model.level > 0
    if len(model.shape) > 1 or heard.sum() < 3:
        return False
    levels = np.log(model.level[heard])
    if levels.std() < np.log(2) or not (expected or proven.any()):
        return False
    gains = model.gains[heard][:, proven]
    return all(
        correlation(np.column_stack([levels, column])) > 0.6 for column in log_gains(gains).T
    )


def estimate_ripple(
    model: Components, residual: Array, weights: Array
) -> tuple[Components, Array | None]:
    """Find the floor's shape that sensors share, and the size of each one's own ripple.

    A source that is always on also lifts a band, but by a different multiple of the floor at each
    sensor. So only bins on which the sensors agree shape the floor.

    Returns
    -------
    model : Components
        With the new shape.
    prior : ndarray of shape (N, F) or None
        Variance of the remaining ripple; None if there is none.
    """
    n_sensors, n_bins = model.ripple.shape
    precision = weights.sum(axis=2)
    sharpness = model.level[:, None] * np.sqrt(precision)  # the floor, in standard errors
    usable = median(sharpness, axis=1) > 3
    if n_bins < 8 or usable.sum() < max(n_sensors / 2, 1):
        return _with_shape(model, np.ones(n_bins)), None
    offset = np.einsum("nfk,nfk->nf", weights, residual) / np.where(precision > 0, precision, 1.0)
    model, free_floor = _return_steady_part(model, model.floor + offset, usable)
    departure = free_floor[usable] / model.level[usable, None]
    departure -= median(departure, axis=1)[:, None]
    error = 1 / np.maximum(sharpness[usable], 1e-3)

    model, traded = _trade_with_steady(model, median(departure, axis=0), usable)
    departure -= traded
    common = median(departure, axis=0)
    spread = _MAD_TO_STD * median(np.abs(departure - common), axis=0)
    usual = np.maximum(median(error, axis=0), median(spread))
    agreed = spread < np.maximum(2 * usual, 0.15 * np.abs(common))
    clear = agreed & (np.abs(common) > 5 * usual / np.sqrt(usable.sum()))
    if usable.sum() < 3 or not clear.any():
        agreed = np.zeros(n_bins, dtype=bool)
    elif clear.mean() < 0.2:
        agreed = clear
    shape = np.maximum(1 + common * agreed, 1e-3)

    own = np.abs(departure - (shape - 1))
    shaped = _with_shape(model, shape)
    # In a fibre of one cell, ripple cannot be told from noise, and would swallow it.
    repeated = np.count_nonzero(weights) > 1.5 * np.count_nonzero(precision)
    if not repeated or _MAD_TO_STD * median(own / error) < 1.3:
        return shaped, None
    variance = max((_MAD_TO_STD * median(own)) ** 2 - median(error) ** 2, 0.0)
    return replace(shaped, ripple=model.floor - shaped.floor), variance * shaped.floor**2


def _with_shape(model: Components, shape: Array) -> Components:
    return replace(model, shape=shape, ripple=np.zeros_like(model.ripple))


def _trade_with_steady(model: Components, common: Array, usable: Mask) -> tuple[Components, Array]:
    """Flatten the floor's `common` shape under steady components; also return what was taken.

    Such a component can trade any multiple of the floor with the shape at no cost, so an early
    error in the shape would confirm itself for ever.
    """
    means = model.activity.mean(axis=0)
    relative = model.gains[usable] * means / model.level[usable, None]
    ripple = relative.std(axis=0) < 0.6 * relative.mean(axis=0)
    steadiness = np.where(ripple, 0.5, 0.85) * np.square(model.activity).mean(axis=0)
    steady = np.flatnonzero(means**2 > steadiness)
    if not steady.size:
        return model, np.zeros_like(common)
    amounts = np.linalg.lstsq(model.spectra[:, steady], common, rcond=0.05)[0]
    amounts = np.clip(
        amounts, -median(relative[:, steady], axis=0), np.where(ripple[steady], 0.0, np.inf)
    )
    gains, traded = model.gains.copy(), model.spectra[:, steady] @ amounts
    gains[:, steady] += np.outer(model.level, amounts / means[steady])
    return replace(model, gains=np.maximum(gains, 0.0), shape=model.shape - traded), traded


def _return_steady_part(model: Components, floor: Array, usable: Mask) -> tuple[Components, Array]:
    """Give back to a source that is never off the steady power that the ripple took from it."""
    if not model.rank or not model.ripple.any():
        return model, floor
    signatures = model.gains[:, None] * model.spectra
    terms = np.dstack([signatures, floor])[usable] / model.level[usable, None, None]
    terms = (terms - terms.mean(axis=1, keepdims=True)).reshape(-1, model.rank + 1)
    design, target = terms[:, :-1], terms[:, -1]
    gram, rhs = (design.T @ design)[None], (target @ design)[None]
    scatter = (target - design @ solve_rows(gram, rhs, np.zeros_like(rhs))[0]).std()
    steady = solve_rows(gram, rhs, np.zeros_like(rhs), 10 * scatter)[0]
    taken = signatures @ steady
    model = replace(model, activity=model.activity + steady, ripple=model.ripple - taken)
    return model, floor - taken
