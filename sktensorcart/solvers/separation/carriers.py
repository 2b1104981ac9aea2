"""Part steady sources at the valleys of the spectrum.

No fading dips at every sensor, and nothing else tells the steady carriers of one mast apart.
"""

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


def in_carriers(means: Means, model: Components, noise: Noise) -> tuple[Indices, Array]:
    """Return the source that each carrier comes from, and the carriers' spectra."""
    sizes, widths, spectra = means.sizes, means.widths, model.spectra
    duty = sizes @ model.activity / sizes.sum()
    power = model.gains * duty * (is_steady(model.activity, sizes) & ~model.locked)
    if not power.any():
        return np.arange(model.rank), spectra
    variance = noise.quiet / (sizes.sum() * widths)
    bands, total = np.repeat(np.arange(len(widths)), widths.astype(int)), power @ spectra.T
    profile = np.log1p(total / (3 * np.sqrt(medians(variance)[:, None])))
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
    precision = 1 / (variance + (_LEAK**2 + noise.fading) * np.square(total))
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
        for lobe in own[1:]:
            origins.append(int(source))
            carriers.append(spectrum * (lobes == lobe))
            carriers[source] = carriers[source] * (lobes != lobe)
    return np.array(origins, dtype=np.intp), np.reshape(carriers, (len(origins), len(lobes))).T
