"""Part steady sources at the valleys of the spectrum.

No fading dips at every sensor, and nothing else tells the steady carriers of one mast apart.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.signal import find_peaks

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, medians
from sktensorcart.solvers.separation.variance import Noise

_STEADY = 0.9  # squared mean activity over its mean square
_RANGE_OF_NOISE = 6  # standard errors, from the lowest to the highest of many bins
_VALLEY = 0.4  # fall of the sensors' mean log power between two carriers: under 2 dB
_FAINTEST = 30.0  # chi-square of a carrier, on top of one for each sensor
_WIDE = 0.3  # mean of a spectrum that peaks at 1: such a source lies under others, not beside them
_LEAK = 0.35  # of the power in a bin: so little may be another source's misfit


def peaks_and_valleys(profile: Array, errors: Array) -> tuple[Indices, Indices]:
    """Return the peaks of a profile, those at its ends included, and the lowest points between."""
    padded, prominence = np.full(len(profile) + 2, profile.min()), np.zeros(len(profile) + 2)
    padded[1:-1], prominence[1:-1] = profile, np.maximum(_VALLEY, _RANGE_OF_NOISE * errors)
    peaks = find_peaks(padded, prominence=prominence)[0] - 1
    valleys = [low + profile[low:high].argmin() for low, high in pairwise(peaks)]
    return peaks, np.array(valleys, dtype=np.intp)


def is_steady(activity: Array, sizes: Array | None = None) -> Mask:
    """Tell which columns of `activity`, in groups of so many slots, are always on."""
    sizes = np.ones(len(activity)) if sizes is None else sizes
    duty, square = (sizes @ activity**order / sizes.sum() for order in (1, 2))
    return np.square(duty) > _STEADY * square


def without_leaks(model: Components, sizes: Array) -> Components:
    """Take from each steady source the lobes that lie, past a valley, on another steady one.

    With a share of a neighbour's bins it can fit the fading of that one's links. That gains
    little, but a stream that refits from its last result would go ever further.
    """
    steady = np.flatnonzero(is_steady(model.activity, sizes))
    spectra, peaks = model.spectra.copy(), model.spectra.argmax(axis=0)
    for source in steady[~model.locked[steady]]:
        spectrum, top = spectra[:, source], peaks[source]
        if spectrum.mean() > _WIDE * spectrum[top]:
            continue
        for other in peaks[steady]:
            way = np.arange(top, other, np.sign(other - top) or 1)
            if way.size and spectrum[way].min() < spectrum[other]:
                valley = way[spectrum[way].argmin()]
                beyond = (np.arange(len(spectrum)) - valley) * (other - top) > 0
                spectrum[beyond & (model.spectra[:, peaks == other].max(axis=1) > 0)] = 0.0
    return replace(model, spectra=spectra)


def in_carriers(means: Means, model: Components, noise: Noise) -> tuple[Indices, Array]:
    """Return the source that each carrier comes from, and the carriers' spectra."""
    sizes, widths, spectra = means.sizes, means.widths, model.spectra
    duty = sizes @ model.activity / sizes.sum()
    power = model.gains * duty * (is_steady(model.activity, sizes) & ~model.locked)
    if not power.any():
        return np.arange(model.rank), spectra
    variance = noise.quiet / (sizes.sum() * widths)
    bands, total = np.repeat(np.arange(len(widths)), widths.astype(int)), power @ spectra.T
    audible = 3 * np.sqrt(medians(variance)[:, None])
    profile = np.log1p(total / audible)
    closed = profile.mean(axis=0)[bands]
    # A notch of one bin is the receivers'.
    np.maximum(closed[1:-1], np.minimum(closed[:-2], closed[2:]), out=closed[1:-1])
    # Fading is smooth, and so has half the range of noise.
    scatter = (noise.relative + noise.flicker) / sizes.sum() + noise.fading / 4
    errors = np.full(len(bands), np.sqrt(scatter / len(power)))
    peaks, valleys = peaks_and_valleys(closed, errors)
    if not valleys.size:
        return np.arange(model.rank), spectra
    origins, carriers = list(range(model.rank)), list(spectra.T)
    lobes = np.searchsorted(bands[valleys], np.arange(len(widths)), side="right")
    heard = (model.gains * duty) @ spectra.T
    of_all = np.log1p(heard / audible).mean(axis=0)
    precision = 1 / (variance + (_LEAK**2 + noise.fading) * np.square(heard))
    scores = np.square(spectra) * (precision.T @ np.square(power))
    for source in np.flatnonzero(power.any(axis=0)):
        spectrum = spectra[:, source]
        strong = np.bincount(lobes, scores[:, source]) > _FAINTEST + len(power)
        # A neighbour's skirt is no carrier: it is highest at the valley.
        own = [
            lobe
            for lobe in np.flatnonzero(strong)
            if spectrum[bands[peaks[lobe]]] > 0.5 * spectrum[lobes == lobe].max()
        ]
        # Nor is one parted where it only yields to others, or where only they have a valley.
        for before, lobe in pairwise(own):
            between = slice(bands[peaks[before]], bands[peaks[lobe]] + 1)
            if not (_dips(np.log(spectrum[between] + 1e-9)) & _dips(of_all[between])).any():
                continue
            origins.append(int(source))
            carriers.append(spectrum * (lobes == lobe))
            carriers[source] = carriers[source] * (lobes != lobe)
    return np.array(origins, dtype=np.intp), np.reshape(carriers, (len(origins), len(lobes))).T


def _dips(profile: Array) -> Mask:
    """Flag where a log profile lies under both of its ends."""
    return profile < min(profile[0], profile[-1]) - _VALLEY / 2
