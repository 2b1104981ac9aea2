"""Signs that a band lives: its devices burst, hop or share channels, which means do not show."""

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.activity import ActivityReader, SlotActivity
from sktensorcart.solvers.separation.model import column_peaks, compose, cosines, ratio
from sktensorcart.solvers.sites.mixing import deviance

_LOUD = 10.0  # standard errors of activity
_OFF = 0.1  # of a burst, in the slots beside it
_BURSTING = 3  # sources
_DOUBTFUL, _SURE = 0.04, 3.0  # a shared error of 0.9 dB, and in standard errors
_FARTHEST = 6.0  # factor of an error, beyond which it counts no more
_ONE_CHANNEL = 0.6  # cosine of two spectra
_BRIEF = 3  # slots
_HOPS = 3  # sources of one site, mostly not on together


def many_burst(readings: SlotActivity) -> bool:
    """Tell whether several sources have been on for a single slot."""
    level = readings.activity
    alone = np.maximum(level[:-2], level[2:]) < _OFF * level[1:-1]
    alone &= (readings.precision[:-2] > 0) & (readings.precision[2:] > 0)
    return bool((alone & (readings.scores[1:-1] > _LOUD)).any(axis=0).sum() >= _BURSTING)


def mixes_devices(Y: Array, reader: ActivityReader, readings: SlotActivity, places: Array) -> bool:
    """Tell whether neighbouring sensors err alike from slot to slot in the bins of the sources.

    Fading differs from each sensor to the next. Devices that pass for one source do not.
    """
    spectra, read = reader.spectra, ~np.isnan(Y.T)
    floor = np.maximum(reader.floor.T, 0.0)
    signal = compose(np.maximum(readings.activity, 0.0), spectra, reader.gains)
    power, mean, quiet = (spectra.T @ np.where(read, x, 0.0) for x in (Y.T, signal + floor, floor))
    on = (readings.scores > _LOUD)[:, :, None]
    shares = on * np.maximum(1 - ratio(2 * quiet, np.maximum(power, mean)), 0.0) * (mean > 0)
    logs = np.log(np.clip(ratio(power + quiet, mean + quiet), 1 / _FARTHEST, _FARTHEST))
    logs *= shares > 0
    for axis in (0, 2):  # what a link keeps over the slots, and what a slot has at all sensors
        norms = np.square(shares).sum(axis=axis, keepdims=True)
        logs -= shares * ratio((shares * logs).sum(axis=axis, keepdims=True), norms)
    heard = np.square(shares).sum(axis=2)
    nearest = np.argsort(cdist(places, places) + np.diag(np.full(len(places), np.inf)))[:, :2]
    products = logs * logs[:, :, nearest].mean(axis=3)
    shared = products.sum() + (np.square(logs).sum(axis=2) / (heard + 2)).sum()
    error = np.sqrt(2 * np.square(products).sum())
    return bool(shared > max(_DOUBTFUL * heard.sum(), _SURE * error))


def surprises(Y: Array, reader: ActivityReader, activity: Array) -> Array:
    """Return the deviance of each slot's worst bin, less that of its worst sensor, ``(T,)``."""
    cushion = np.maximum(reader.floor.T, 0.0) + np.sqrt(reader.noise.quiet.T)
    mean = compose(np.maximum(activity, 0.0), reader.spectra, reader.gains) + reader.floor.T
    ratios = np.maximum(Y.T + cushion, cushion / 2) / (np.maximum(mean, 0.0) + cushion)
    losses = np.nan_to_num(deviance(ratios)) * (reader.weights.T > 0)
    return (losses.sum(axis=2) - losses.max(axis=2)).max(axis=1)


def is_living(spectra: Array, sites: Indices, on: Mask) -> bool:
    """Tell whether a site hops, or two share a channel. `on` is ``(T, R)``, in order of time.

    A source that has moved is two sites on one channel too, but the first does not come back.
    """
    members = sites[:, None] == np.unique(sites)
    together = (1.0 * on) @ members
    if (members.sum(axis=0) >= _HOPS * column_peaks(together)).any():
        return True
    heard = together > 0
    first, last = heard.argmax(axis=0), len(heard) - 1 - heard[::-1].argmax(axis=0)
    # Nor does one that moves fall silent between places at which it stays for a slot or two.
    brief = heard.sum(axis=0) <= _BRIEF
    mingled = (first[:, None] < last) & (first < last[:, None])
    mingled |= brief[:, None] & brief & (first[:, None] > last + _BRIEF) & ~heard.any(axis=1).all()
    sharing = members.T @ (cosines(spectra) > _ONE_CHANNEL) @ members
    present = np.outer(heard.any(axis=0), heard.any(axis=0))
    return bool(np.tril(mingled | mingled.T, -1)[sharing & present].any())
