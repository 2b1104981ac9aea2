"""What a change to a model saves, once fading that persists over a link is allowed for."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from sktensorcart._compiled import Cube, Matrix, compiled
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.allowance import (
    HIDDEN,
    RAYLEIGH,
    Allowance,
    penalty,
    persistent,
)
from sktensorcart.solvers.separation.means import CHANNELS, Means
from sktensorcart.solvers.separation.model import (
    Components,
    column_peaks,
    extent,
    median,
    novelty,
    quantile,
    ratio,
)
from sktensorcart.solvers.separation.variance import OUTLIER, Noise, misalignment

_LEAST_FADING = 0.1  # no link is known to stay within 1.4 dB over time
_LEAST_RIPPLE = 0.01  # nor a floor or a receiver's response within 0.4 dB
_WARMING = 0.6  # but all of a floor may rise or step by 3 dB
_NEW_IN_TIME = (0.1, 0.6)  # novelty of activity: fading in time begins, and in frequency ends
PLAIN = 3  # penalties: support this strong needs no closer look
_ONE_SENSOR = 0.4  # of the penalty: the most that one link's fading counts for


def evidence(
    means: Means, simpler: Components, model: Components, noise: Noise, *, plain: bool = False
) -> float:
    """Return the deviance that `model` saves over a `simpler` one, in penalties of a source.

    With `plain`, links are allowed only the fading that the `noise` shows.
    """
    if noise.drift:  # it is relative to this model's floor; the simpler one's may hold a source
        share = median(ratio(model.level, simpler.level)[simpler.level > 0])
        noise = noise._replace(drift=noise.drift * min(share, 1.0) ** 2)
    signals = simpler.signal(), model.signal()
    excess = means.power - simpler.floor[:, :, None], means.power - model.floor[:, :, None]
    leaked = misalignment(means, model, noise.tuning, noise.timing)
    drift = noise.drift * np.square(model.floor)
    change = _change(*signals, leaked, means.counts, noise.quiet, drift, OUTLIER)
    # A held spectrum costs nothing, unless it is one of two that the simpler model has merged.
    locked = model.locked.sum() > simpler.locked.sum()
    locked &= (~simpler.locked).sum() <= (~model.locked).sum()
    cost, allowing = penalty(means, locked), persistent(means, simpler, signals[0], noise, change)

    def saved(allowance: Allowance) -> Array:
        law = allowing(allowance)
        np.add(law.constant, leaked, out=law.constant)
        return law.saving(excess, signals).sum(axis=(1, 2)) / cost

    allowance = Allowance.of(noise, 0.0 if plain or locked else _LEAST_RIPPLE)
    if not plain and noise.relative and means.widths.sum() >= CHANNELS:
        in_bins = np.repeat(change.sum(axis=1), means.widths.astype(int))
        warming = _WARMING * float(extent(in_bins) / len(in_bins)) ** 4
        allowance = allowance._replace(drift=allowance.drift + warming)
    if plain:
        return float(saved(allowance).sum())
    worst = allowance._replace(fading=RAYLEIGH)
    if (total := np.minimum(saved(worst), _ONE_SENSOR).sum()) > PLAIN:
        return float(total)
    # A new spectrum in the old slots could be fading over the band; a new activity, over time.
    weight = np.sqrt(means.sizes)[:, None]
    hosts, changed = _touching(simpler, change, 0.01), _touching(model, change, 0.2)
    if noise.relative:  # the floor is a host too, flat and steady
        hosts = hosts.add(*map(np.ones, means.power.shape))
    in_time = novelty(weight * changed.activity, weight * hosts.activity)
    temporal, spectral = np.minimum(in_time / np.array(_NEW_IN_TIME), 1.0)
    over_time = HIDDEN * (noise.fading - selectivity(means, model, noise)) + _LEAST_FADING
    over_band = _spectral_slope(means, simpler, noise) * extent(change.sum(axis=1)) ** 2 / 4
    if means.widths.sum() < CHANNELS:  # separate channels are one source only if its gains agree
        over_band = np.minimum(over_band, _LEAST_FADING)
    fading = temporal * over_time + (1 - spectral) * min(over_band + 2 * _LEAST_RIPPLE, RAYLEIGH)
    allowance = allowance._replace(
        fading=min(fading, RAYLEIGH), flicker=np.sqrt(temporal) * allowance.flicker
    )
    total = np.minimum(saved(allowance), _ONE_SENSOR).sum()
    # What is new in both at once is no fading, even at one sensor.
    if total <= 1 and (new := min(in_time, novelty(changed.spectra, hosts.spectra))):
        total = max(total, new * saved(Allowance.of(noise)).sum())
    return float(total)


@compiled
def _change(
    old: Cube, new: Cube, leaked: Cube, counts: Cube, quiet: Matrix, drift: Matrix, faint: float
) -> Array:
    """Count the sensors at which each cell changes, by more than `faint` errors, ``(F, K)``."""
    n_sensors, n_bins, n_groups = old.shape
    change = np.zeros((n_bins, n_groups))
    for n in range(n_sensors):
        for f in range(n_bins):
            row, column = n % counts.shape[0], f if counts.shape[1] > 1 else 0
            for k in range(n_groups):
                count, before, after = counts[row, column, k], old[n, f, k], new[n, f, k]
                noise = leaked[n, f, k] + quiet[n, f] / (count if count > 1 else 1.0) + drift[n, f]
                change[f, k] += (after - before) ** 2 / ((after + before) ** 2 + faint**2 * noise)
    return change


def _touching(model: Components, change: Array, least: float) -> Components:
    """Keep the sources whose bins, or those beside them, hold at least a share of the `change`."""
    reach = maximum_filter1d(ratio(model.spectra, column_peaks(model.spectra)), 3, axis=0)
    return model.select(change.sum(axis=1) @ reach > least * change.sum())


def selectivity(means: Means, model: Components, noise: Noise) -> float:
    """Return the part of the links' fading that stays in time, and varies over the band."""
    factors, errors = _link_spectra(means, model, noise)
    heard = 1.0 * (errors > 0)
    links = ratio((factors * heard) @ model.spectra, heard @ model.spectra)  # each one's mean
    usual = ratio((links * model.gains) @ model.spectra.T, model.gains @ model.spectra.T)
    squares = (np.minimum(np.square(factors - usual), OUTLIER**2) - errors)[errors > 0]
    return float(np.clip(squares.sum() / max(squares.size, 1), 0.0, noise.fading))


def _spectral_slope(means: Means, model: Components, noise: Noise) -> float:
    """Return the mean squared step of a link's log factor from one band to the next.

    Where one source ends and another begins all links step, so the calmer bands are taken.
    """
    factors, errors = _link_spectra(means, model, noise)
    pairs = errors[:, 1:] * errors[:, :-1] > 0
    squares = (np.square(np.diff(np.log(factors))) - errors[:, 1:] - errors[:, :-1]) * pairs
    counts = pairs.sum(axis=0)
    steps, enough = ratio(squares.sum(axis=0), counts), counts > counts.max(initial=0) / 3
    return max(float(quantile(steps[None], enough[None], 0.25)[0]), 0.0)


def _link_spectra(means: Means, model: Components, noise: Noise) -> tuple[Array, Array]:
    """Return each fibre's power over the model's, and its variance; 0 where it is not heard."""
    matched, information = noise.matched(means, model)
    heard = (information > 3**2) & (matched > 0)
    return np.where(heard, ratio(matched, information), 1.0), ratio(heard, information)
