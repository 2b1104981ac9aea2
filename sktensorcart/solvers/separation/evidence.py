"""What a change to a model saves, once fading that persists over a link is allowed for."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.means import CHANNELS, Means
from sktensorcart.solvers.separation.model import (
    Components,
    column_peaks,
    compose,
    novelty,
    quantile,
    ratio,
)
from sktensorcart.solvers.separation.variance import OUTLIER, Noise, Variance, misalignment

# A fit hides part of the variance that it is judged by. These multiples of what it leaves restore
# that; a tuning or a clock has few degrees of freedom, so one more source hides most of it.
_HIDDEN, _HIDDEN_OFFSET = 2.0, 6.0
_FLICKER_SHARE = 0.7  # of a source's price: what a fit to flicker gains, per unit of its variance
_RAYLEIGH = 0.7  # the deviance a cell that one more source can take out of Rayleigh fading
_LEAST_FADING = 0.1  # no link is known to stay within 1.4 dB over time
_LEAST_RIPPLE = 0.01  # nor a floor or a receiver's response within 0.4 dB
_NEW_IN_TIME = (0.1, 0.6)  # novelty of activity: fading in time begins, and in frequency ends
PLAIN = 3  # prices: support this strong needs no closer look
_ONE_SENSOR = 0.4  # of the price: the most that one link's fading counts for


class Allowance(NamedTuple):
    """The relative variances that a change could be made of, rather than of a source."""

    fading: float
    flicker: float
    tuning: float
    timing: float
    drift: float

    @classmethod
    def of(cls, noise: Noise, ripple: float = 0.0) -> Self:
        """Return what the `noise` shows, with a least `ripple` of the receivers."""
        return cls(
            min(_HIDDEN * noise.fading, _RAYLEIGH),
            _FLICKER_SHARE * noise.flicker,
            min(_HIDDEN_OFFSET * noise.tuning + ripple, _RAYLEIGH),
            _HIDDEN_OFFSET * min(noise.timing, 1.0),
            _HIDDEN * noise.drift + ripple,
        )


def price(means: Means, locked: bool = False) -> float:
    """Return a chi-square that the best source fitted to pure noise does not reach."""
    n_sensors, n_bins, n_groups = np.sqrt(means.power.shape)
    return float((n_sensors + n_groups + (not locked) * n_bins) ** 2 + 10)


def persistent(
    means: Means, model: Components, noise: Noise, change: Array
) -> Callable[[Allowance], Variance]:
    """Return, for any allowance, the variance against which a `change` to `model` is judged.

    The change is ``(F, K)``. A link may be off in all of its cells at once, so its variance grows
    with their number.
    """
    law, cost = noise.in_cells(means, model), price(means)
    gains, spectra, activity = map(np.square, (model.gains, model.spectra, model.activity))
    squares = np.square(model.signal()) * (means.counts > 0)
    apart = compose(gains, spectra, activity)
    apart[apart <= 0] = np.inf
    # Links fade alike only in the bins that change and a few beside them.
    widths = _extent(np.sqrt(model.spectra))
    reach = np.minimum(ratio(1.5 * _extent(change.sum(axis=1)), widths), 1.0) / cost
    flicker = compose(widths * gains, spectra, activity)
    flicker *= means.widths[:, None] / np.maximum(means.counts, 1)
    drift = len(gains) * _extent(change.ravel()) / cost * np.square(model.floor)[:, :, None]

    def allowing(allowance: Allowance) -> Variance:
        share = squares * (law.square + allowance.fading)
        share /= share + law.constant
        share /= apart
        spans = reach * np.einsum("nfr,nr,fr->r", share @ activity, gains, spectra)
        share *= compose(allowance.fading * spans * gains, spectra, activity)
        constant = misalignment(means, model, allowance.tuning * spans, allowance.timing * widths)
        constant += law.constant
        constant += allowance.flicker * flicker
        constant += allowance.drift * drift
        return Variance(constant, law.linear, law.square + share)

    return allowing


def evidence(
    means: Means, simpler: Components, model: Components, noise: Noise, *, plain: bool = False
) -> float:
    """Return the deviance that `model` saves over a `simpler` one, in prices of a source.

    With `plain`, links are allowed only the fading that the `noise` shows.
    """
    signals = simpler.signal(), model.signal()
    excess = means.power - simpler.floor[:, :, None], means.power - model.floor[:, :, None]
    spilt = misalignment(means, model, noise.tuning, noise.timing)
    faint = OUTLIER**2 * (spilt + noise.at_floor(means, model))
    change = (np.square(signals[1] - signals[0]) / (np.square(sum(signals)) + faint)).sum(axis=0)
    locked = model.locked.sum() > simpler.locked.sum()
    cost, allowing = price(means, locked), persistent(means, simpler, noise, change)

    def saved(allowance: Allowance) -> Array:
        law = allowing(allowance)
        saving = law._replace(constant=law.constant + spilt).saving(excess, signals)
        return (saving * (means.counts > 0)).sum(axis=(1, 2)) / cost

    if plain or locked:
        return float(saved(Allowance.of(noise)).sum())
    worst = Allowance.of(noise, _LEAST_RIPPLE)._replace(fading=_RAYLEIGH)
    if (total := np.minimum(saved(worst), _ONE_SENSOR).sum()) > PLAIN:
        return float(total)
    # A new spectrum in the old slots could be fading over the band; a new activity, over time.
    weight = np.sqrt(means.sizes)[:, None]
    hosts, changed = _touching(simpler, change, 0.01), _touching(model, change, 0.2)
    if noise.relative:  # the floor is a host too, flat and steady
        hosts = hosts.add(*map(np.ones, means.power.shape))
    in_time = novelty(weight * changed.activity, weight * hosts.activity)
    temporal, spectral = np.minimum(in_time / np.array(_NEW_IN_TIME), 1.0)
    over_time = _HIDDEN * (noise.fading - selectivity(means, model, noise)) + _LEAST_FADING
    over_band = _spectral_slope(means, simpler, noise) * _extent(change.sum(axis=1)) ** 2 / 4
    if means.widths.sum() < CHANNELS:  # separate channels are one source only if its gains agree
        over_band = np.minimum(over_band, _LEAST_FADING)
    fading = temporal * over_time + (1 - spectral) * min(over_band + 2 * _LEAST_RIPPLE, _RAYLEIGH)
    allowance = Allowance.of(noise, _LEAST_RIPPLE)
    allowance = allowance._replace(
        fading=min(fading, _RAYLEIGH), flicker=np.sqrt(temporal) * allowance.flicker
    )
    total = np.minimum(saved(allowance), _ONE_SENSOR).sum()
    # What is new in both at once is no fading, even at one sensor.
    if total <= 1 and (new := min(in_time, novelty(changed.spectra, hosts.spectra))):
        total = max(total, new * saved(Allowance.of(noise)).sum())
    return float(total)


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
    law = noise._replace(fading=0.0, flicker=0.0, tuning=0.0, timing=0.0).in_cells(means, model)
    signal = model.signal()
    pull = law.at(signal)
    del law  # each of its parts is as large as the means
    np.divide(signal * (means.counts > 0), pull, out=pull)
    excess = means.power - model.floor[:, :, None]
    matched, information = (np.einsum("nfk,nfk->nf", pull, x) for x in (excess, signal))
    heard = (information > 3**2) & (matched > 0)
    return np.where(heard, ratio(matched, information), 1.0), ratio(heard, information)


def _extent(factor: Array) -> Array:
    """Return the number of entries that each column fills."""
    return ratio(np.square(factor.sum(axis=0)), np.square(factor).sum(axis=0))
