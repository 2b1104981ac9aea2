"""Cut a crowded band into pieces of one station each, and put their sources together again."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.ndimage import uniform_filter1d

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.carriers import peaks_and_valleys
from sktensorcart.solvers.separation.loudness import loudness
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import cosines, ratio
from sktensorcart.solvers.separation.result import Sources

UNCROWDED = 8  # stations: so few are fitted together
_FEW_STEADY = 3  # of them always on, which only their bins tell apart
_STEADY, _STILL = 0.7, 0.9  # a peak's low power over its mean
_OWN_WAY = 0.1  # share of a peak's changes in time that other peaks do not explain
_ACROSS = 0.3  # of its peak: a source that both pieces find this strong at a cut goes across it
_ALIKE = 0.9  # cosine between two pieces' accounts of one source


class Piece(NamedTuple):
    """Bins that are fitted together. The `core` is its own; the margins reach the next peaks."""

    bins: slice
    core: slice

    @property
    def own(self) -> slice:
        """The core, counted from the piece's first bin."""
        return slice(self.core.start - self.bins.start, self.core.stop - self.bins.start)


def cut_band(means: Means) -> list[Piece]:
    """Cut at the valleys of the sensors' pooled power, if its peaks are many stations."""
    n_bins, counts = len(means.widths), (means.counts * means.seen).sum(axis=2, keepdims=True)
    power = ratio((means.power * means.counts).sum(axis=2, keepdims=True), counts)
    levels, n_read = (
        loudness(means._replace(power=power, counts=counts))[:, :, 0],
        (counts > 0).sum(0)[:, 0],
    )
    pooled = ratio(levels.sum(axis=0), n_read)
    # How far the sensors disagree about a step between bins tells how noisy the profile is there.
    steps = np.diff(levels, axis=1, prepend=levels[:, :1])
    noise = uniform_filter1d(ratio(steps.var(axis=0), 2 * n_read - 2), 17)
    peaks, cuts = peaks_and_valleys(pooled, np.sqrt(np.maximum(noise, 0.0)))
    at_peaks = ratio(means.power[:, peaks], power[:, peaks]).sum(axis=0)
    if not _is_crowd(at_peaks, means.seen[:, peaks].sum(axis=0)):
        return [Piece(slice(0, n_bins), slice(0, n_bins))]
    reaches = zip([0, *peaks[:-1].tolist()], [*(peaks[1:] + 1).tolist(), n_bins], strict=True)
    cores = pairwise([0, *cuts.tolist(), n_bins])
    return [Piece(slice(*bins), slice(*core)) for bins, core in zip(reaches, cores, strict=True)]


def _is_crowd(totals: Array, n_read: Array) -> bool:
    """Tell whether the peaks are many stations, from their relative power in each group."""
    levels = ratio(totals, n_read)
    lows, changes = np.quantile(levels, 0.1, axis=1), ((levels - 1) * (n_read > 0)).T
    steady, count = lows > _STEADY, len(levels)
    if count > _FEW_STEADY and n_read.any(axis=0).sum() > 2 * UNCROWDED:
        # The bumps of one spectrum switch together, even if faintly, so count the ways to switch.
        steady &= (lows > _STILL) | ((cosines(changes) ** 2 > 1 - _OWN_WAY).sum(axis=1) < 2)
        units = ratio(changes, np.linalg.norm(changes, axis=0))[:, ~steady]
        pivots = qr(units, mode="r", pivoting=True)[0].diagonal() if units.size else np.zeros(0)
        count = steady.sum() + (np.square(pivots) > _OWN_WAY).sum()
    return bool(count > UNCROWDED or steady.sum() > _FEW_STEADY)


def in_cores(pieces: list[Piece], arrays: list[Array]) -> Array:
    """Join the pieces' ``(N, bins)`` arrays into one of ``(N, F)``."""
    return np.hstack([array[:, piece.own] for piece, array in zip(pieces, arrays, strict=True)])


def join(pieces: list[Piece], parts: list[Sources]) -> Sources:
    """Keep the sources that each core holds, and unite those that are parts of one."""
    if len(pieces) == 1:
        return parts[0]
    found, n_bins = parts[0].select([])._replace(spectra=np.zeros((0, 0))), pieces[-1].core.stop
    spectra: list[Array] = []
    crossing: list[int] = []
    for piece, part in zip(pieces, parts, strict=True):
        own, arriving, crossing = piece.own, crossing, []
        for column in np.flatnonzero(part.spectra[own].max(axis=0) > 0.5):
            source, local = part.select([column]), part.spectra[:, column].copy()
            # Beyond the core a skirt only falls; what rises again is a neighbour.
            for skirt in (local[own.start :: -1], local[own.stop - 1 :]):
                np.minimum.accumulate(skirt, out=skirt)
            index = _earlier_part(source, found, arriving if local[own.start] > _ACROSS else [])
            if index is None:
                index, scale = len(spectra), 1.0
                spectra.append(np.zeros(n_bins))
                both = zip(found, source._replace(spectra=np.zeros((0, 1))), strict=True)
                found = Sources(*(np.concatenate(pair, axis=-1) for pair in both))
            else:
                here, there = (
                    np.sqrt(each.gains * each.activity.mean()).sum()
                    for each in (source, found.select([index]))
                )
                scale = ratio(here, there) ** 2
                found.strength[index] += source.strength[0]
            np.maximum(spectra[index][piece.bins], scale * local, out=spectra[index][piece.bins])
            if local[min(own.stop, len(local) - 1)] > _ACROSS:
                crossing.append(index)
    return found._replace(spectra=np.reshape(spectra, (-1, n_bins)).T).normalised()


def _earlier_part(source: Sources, found: Sources, arriving: list[int]) -> int | None:
    """Return a source with like gains that arrives across the cut, or switches as this one does."""
    related = np.isin(np.arange(len(found.strength)), arriving)
    if source.activity.min() < _ACROSS * source.activity.max():
        changes = (each.activity - each.activity.mean(axis=0) for each in (source, found))
        related |= _cosines_with(*changes) > _ALIKE
    alike = _cosines_with(np.sqrt(source.gains), np.sqrt(found.gains)) * related
    return int(alike.argmax()) if (alike > _ALIKE).any() else None


def _cosines_with(column: Array, columns: Array) -> Array:
    return ratio(column[:, 0] @ columns, np.linalg.norm(column) * np.linalg.norm(columns, axis=0))
