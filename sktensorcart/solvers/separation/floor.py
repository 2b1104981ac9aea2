"""Read the noise floor off the cells that the sensors agree are quiet."""

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.loudness import QUARTILE, SURE, loudness
from sktensorcart.solvers.separation.means import CHANNELS, Means
from sktensorcart.solvers.separation.model import Components, quantile, ratio

_OUTLIER = 5.0  # standard deviations: such a spur or dip is no noise, and is kept whole
_MOST_RIPPLE = 0.7  # spread of the sensors' log power, 3 dB: a bin with more is surely no floor
_CHANNEL_RIPPLE = 0.08  # the least that is assumed between separate channels
_FULL_BAND = 0.04  # share of fibres under the floor; a sensor's lowest are then its floor
_HEADROOM = 1.1  # of the floor's level in a search, or sources not yet found would lift it


def estimate_floor(means: Means, given: Array | None) -> tuple[Components, Array | None]:
    """Return a model with no source, and the most that its floor's level may become, ``(N,)``.

    The floor is the `given` one, ``(N, F)``, which is held; or the one that the `means` show.
    """
    n_sensors, n_bins, n_groups = means.power.shape
    if given is not None:
        return Components.floor_only(np.ones(n_sensors), given, n_groups), None
    counts = means.counts * _quiet_cells(means)
    totals = np.broadcast_to(counts, means.power.shape).sum(axis=2)
    quiet, read = ratio((counts * means.power).sum(axis=2), totals), totals > 0
    level = np.maximum(quantile(quiet, read, 0.25), 0.0)
    baseline, ceiling = (
        np.ones((n_sensors, n_bins)),
        _HEADROOM * np.maximum(quantile(quiet, read, 0.75), 0.0),
    )
    errors = _relative_errors(means.power, counts, quiet, level) / np.sqrt(totals + ~read)
    floored = (level > 0) & (SURE * quantile(errors, read, 0.5) < 1)
    if floored.sum() >= max(read.any(axis=1).sum() / 2, 1):
        read = (read & (quiet > 0))[floored]
        logs = np.log(np.where(read, quiet[floored] / level[floored, None], 1.0))
        shape = _log_baseline(logs, errors[floored], read)
        # In a full band the lowest bins hold stations too, and each sensor reads less in others.
        if (logs < shape - SURE * errors[floored] - _MOST_RIPPLE)[read].mean() > _FULL_BAND:
            shape[:] = quantile(logs, read, _FULL_BAND)[:, None]
        usual = np.median(shape, axis=1)
        baseline[floored] = np.exp(shape - usual[:, None])
        level[floored] *= np.exp(usual)
        ceiling[floored] = _HEADROOM * level[floored]
    return Components.floor_only(level, baseline, n_groups), ceiling


def _quiet_cells(means: Means) -> Mask:
    """Flag, ``(F, K)``, the groups in which a bin is as quiet as it gets."""
    n_read = means.seen.sum(axis=0)
    pooled = ratio(loudness(means).sum(axis=0, dtype=float), n_read)
    sizes = np.maximum(means.sizes, 1.0)
    margin = np.sqrt(np.maximum(np.median(sizes) / sizes, 1.0) / np.maximum(n_read, 1))
    lowest = np.where(n_read > 0, pooled + margin, np.inf).min(axis=1, keepdims=True)
    return pooled - margin / 2 <= lowest


def _relative_errors(power: Array, counts: Array, quiet: Array, level: Array) -> Array:
    """Return the relative error of one quiet reading at each sensor, ``(N, 1)``."""
    counts = np.broadcast_to(counts, power.shape)
    repeats = np.count_nonzero(counts, axis=2) - 1
    if (repeats > 0).mean() > 0.5:
        squares = np.einsum("nfk,nfk->nf", counts, np.square(power - quiet[:, :, None]))
        variance = ratio(squares, repeats * np.maximum(np.abs(quiet), level[:, None]) ** 2)
        # Wilson and Hilferty's median of a chi-square
        variance /= (1 - 2 / (9 * np.maximum(repeats, 1))) ** 3
        return np.sqrt(quantile(variance, repeats > 0, 0.5))[:, None]
    # With no second slot, neighbouring bins stand in, less the shape that the sensors share.
    totals, relative = counts.sum(axis=2), ratio(quiet, level[:, None])
    if len(quiet) >= 3:
        relative = ratio(relative, quantile(relative.T, totals.T > 0, 0.5))
    changes = np.abs(np.diff(relative, axis=1)) * np.sqrt(totals[:, 1:] / 2)
    errors = quantile(changes, totals[:, 1:] * totals[:, :-1] > 0, 0.25) / QUARTILE
    return np.maximum(errors, np.median(errors))[:, None]


def _log_baseline(logs: Array, errors: Array, read: Mask) -> Array:
    """Return the floor's log shape, ``(N, F)``, from the log of each fibre's quiet power.

    A floor's shape is shared by the sensors, or is one receiver's own. A steady source lifts
    several sensors, each by another amount; the floor is carried across its bins.
    """
    n_read = np.maximum(read.sum(axis=0), 1)
    lift = np.maximum(logs - quantile(logs, read, 0.1)[:, None], 0.0) * read
    lift = np.where(read.any(axis=0), lift.sum(axis=0) / n_read, np.inf)

    def against(reference: Mask) -> tuple[Array, Array, Array]:
        """Return each sensor's level in these bins, the shape that they share, and its spread."""
        level = quantile(logs, read & reference, 0.5)[:, None]
        shared = quantile((logs - level).T, read.T, 0.5)
        raised = (
            np.square(np.maximum(logs - level - quantile((logs - level).T, read.T, 0.3), 0.0))
            * read
        )
        # One sensor's peak is a spur, unless the others are raised too.
        spur = raised.max(axis=0) * (shared < np.log(2))
        return level, shared, np.sqrt((raised.sum(axis=0) - spur) / n_read)

    # The lowest bins are floor even in a full band; the others near them give a surer level.
    lowest = lift <= np.quantile(lift, 0.1, method="lower")
    plausible = lowest | (against(lowest)[2] < _MOST_RIPPLE) & read.any(axis=0)
    _, shared, spread = against(plausible & (lift <= np.median(lift[plausible])))
    usual = max(np.quantile(spread[plausible], 0.25), np.median(errors[read]) / 2, 1e-9)
    channels = len(lift) < CHANNELS
    usual = max(usual, channels * _CHANNEL_RIPPLE)
    free = (spread < SURE * usual) | (shared < -SURE * usual)
    if len(logs) < 3:  # too few to agree
        free = shared <= np.quantile(shared, 0.5)
    skirts = binary_dilation(~free)
    free = free if channels or skirts.all() else ~skirts
    level, shared, _ = against(free)
    own = logs - level - shared
    shared_errors = errors.mean(axis=0) * np.sqrt(2 / n_read)
    return (
        level
        + _shrunk(shared[None], shared_errors[None], free[None])
        + _shrunk(own, errors, read & free)
    )


def _shrunk(values: Array, errors: Array, valid: Mask) -> Array:
    """Take the noise out of each row's `valid` entries, and bridge the others."""
    shrunk = np.zeros_like(values)
    if not valid.any():
        return shrunk
    spread, noise = np.median(np.abs(values[valid])) / 0.674, np.median(errors[valid])
    # A floor is flat until its spread beats the noise; a median's variance errs by 2.3 / root n.
    signal = max(spread**2 - noise**2 * (1 + SURE * 2.3 / np.sqrt(valid.sum())), 0.0)
    outliers = np.square(values) > _OUTLIER**2 * (signal + np.square(errors))
    values = np.where(outliers, values, values * ratio(signal, signal + np.square(errors)))
    bins = np.arange(values.shape[1])
    for row, known, target in zip(values, valid, shrunk, strict=True):
        if known.any() and not known.all():
            target[:] = np.interp(bins, bins[known], median_filter(row[known], 5, mode="mirror"))
        target[known] = row[known]
    return shrunk


def floor_is_a_source(model: Components, expected: bool) -> bool:
    """Tell whether what passed for the floor of a single bin is a source that is never off.

    One bin gives no quiet band to compare with. But floors are much alike from sensor to sensor,
    while a source's gains are not; and its fluctuations, if `model` has any, follow those gains.
    Without them, only a rank that makes a source `expected` decides. Levels whose standard
    deviation over the sensors is under 3 dB are a floor in either case.
    """
    heard = model.level > 0
    if len(model.spectra) > 1 or heard.sum() < 3:
        return False
    levels, gains = np.log(model.level[heard]), model.gains[heard]
    if levels.std() < np.log(2) or not (expected or model.rank):
        return False
    logs = np.log(gains + 1e-3 * gains.max(axis=0) + np.finfo(float).tiny)
    logs, levels = logs - logs.mean(axis=0), levels - levels.mean()
    return bool((levels @ logs > 0.6 * np.linalg.norm(logs, axis=0) * np.linalg.norm(levels)).all())
