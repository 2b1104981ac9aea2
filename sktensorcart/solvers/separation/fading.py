"""Tell a second transmitter from a component that is only the fading of the first."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.descent import Sweep, WeightedProblem
from sktensorcart.solvers.separation.lookalikes import (
    ALIKE,
    CHANNELS,
    correlation,
    cosines,
    likeness,
    log_gains,
)
from sktensorcart.solvers.separation.model import Components, column_peaks
from sktensorcart.solvers.separation.nonnegative import marginal_precision


class Echo(NamedTuple):
    """The source that fades, and whether it does so in its "activity" or its "spectra"."""

    host: int
    factor: str


def find_echo(fit: Sweep, problem: WeightedProblem, sizes: Array, uneven: bool) -> Echo | None:
    """Return the source of which the newest component is only the fading, if there is one.

    A link that fades over time adds components with the source's spectrum; one that fades over
    frequency, components with its activity. Fading is unlike from sensor to sensor, so much of
    it stays unexplained, whereas a second transmitter accounts for all of the misfit.
    In an `uneven` summary, gaps make sensors average different slots, which looks like fading.
    """
    model, weights, evidence = fit.model, problem.weights, fit.evidence
    spectral, temporal = (alike[-1] for alike in likeness(model, sizes).values())
    # Spectra that add up to one another's hold no new band.
    no_new_band = _unexplained(model.spectra) < 1 - ALIKE**2
    if not (no_new_band or ((spectral > 0.7) | (temporal > ALIKE))[:-1].any()):
        return None
    residual = problem.means - model.expected()
    for host in map(int, np.argsort(-(spectral * temporal)[:-1])):
        pair = model.select([host, -1])
        weakest = evidence[[host, -1]].min()
        if uneven and no_new_band and spectral[host] > 0.5:
            return Echo(host, "activity")
        if spectral[host] > (0.5 if no_new_band else 0.7):
            fading = _fading(pair, residual, weights, axis=1)
            deep = no_new_band and fading.depth > 0.1
            if weakest < fading.reach or (deep and _gain_correlation(pair.gains) > 0.4):
                return Echo(host, "activity")
        if temporal[host] > ALIKE and _bands_meet(pair.spectra):
            fading = _fading(pair, residual, weights, axis=2)
            likely = fading.misfit > 4 or _switch_together(pair.activity)
            if weakest < fading.reach or (likely and _gain_correlation(pair.gains) > 0):
                return Echo(host, "spectra")
    return None


def find_alternate(model: Components, activity: Array) -> int | None:
    """Return a component that is another's transmitter in a different state of fading.

    Links that change together, as when a transmitter hops within the bin, leave no misfit to
    give them away. But the two components have one spectrum and like gains, and take turns within
    the same bursts, which only the `activity` of single slots, ``(T, R)``, shows.
    """
    power = activity * model.gains.sum(axis=0)
    lately = maximum_filter1d(activity, max(len(activity) // 30, 5), axis=0)
    on = lately > 0.1 * activity.max(axis=0)
    twins = cosines(model.spectra) > ALIKE
    for lesser, host in permutations(np.argsort(power.sum(axis=0)), 2):
        pair = [lesser, host]
        if not twins[lesser, host] or _gain_correlation(model.gains[:, pair]) < 0.3:
            continue
        within = power[on[:, host], lesser].sum() > 0.85 * power[:, lesser].sum()
        both = activity[:, pair] / column_peaks(activity[:, pair])
        busy = both.sum(axis=1) > 0.1
        if within and busy.sum() > 10 and correlation(both[busy]) < -0.25:
            return int(lesser)
    return None


def _unexplained(factor: Array) -> float:
    """Return the share of the last column's energy that lies outside the others' span."""
    return float(marginal_precision(cosines(factor)[None])[0, -1])


class _Fading(NamedTuple):
    misfit: float  # mean square of the links' residuals, 1 for white noise
    depth: float  # the same, relative to the links' power
    reach: float  # the chi-square that a component could gain by fitting them


def _fading(pair: Components, residual: Array, weights: Array, axis: int) -> _Fading:
    """Measure the residual summed along `axis`, where the pair is heard."""
    signal = pair.signal()
    pull = weights * signal
    energy = (pull * signal).sum(axis=axis)
    heard = energy > max(4.0, 0.05 * energy.max())
    if not heard.any():
        return _Fading(0.0, 0.0, 0.0)
    # Sources not yet found only add power; fading also takes it away.
    scores = (pull * residual).sum(axis=axis)[heard] / np.sqrt(energy[heard])
    misfit = 2 * float(np.square(np.minimum(scores, 0.0)).mean())
    freedom = (np.sqrt(len(heard)) + np.sqrt(heard.any(axis=0).sum())) ** 2
    return _Fading(misfit, misfit / energy[heard].mean(), 4 * misfit * freedom)


def _bands_meet(spectra: Array) -> bool:
    if len(spectra) < CHANNELS:
        return False
    first, second = (spectra > 0.1 * spectra.max(axis=0)).T
    return bool((binary_dilation(first) & second).any())


def _switch_together(activity: Array) -> bool:
    switches = (activity.min(axis=0) < 0.2 * activity.max(axis=0)).all()
    return bool(len(activity) >= 6 and switches and correlation(activity) > 0.93)


def _gain_correlation(gains: Array) -> float:
    return correlation(log_gains(gains))
