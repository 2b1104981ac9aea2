"""Cut a crowded band into pieces of one station each, and put their sources together again."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.carriers import VALLEY, peaks_and_valleys
from sktensorcart.solvers.separation.floor import loudness
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import cosines, ratio
from sktensorcart.solvers.separation.result import Sources

UNCROWDED = 8  # peaks: so few are fitted together
_ACROSS = 0.3  # of its peak: a source that both pieces find this strong at a cut goes across it
_SAME_GAINS = 0.9  # cosine between the roots of two pieces' gains for one source


class Piece(NamedTuple):
    """Bins that are fitted together. The `core` is its own; the margins reach the next peaks."""

    bins: slice
    core: slice

    @property
    def own(self) -> slice:
        """The core, counted from the piece's first bin."""
        return slice(self.core.start - self.bins.start, self.core.stop - self.bins.start)


def cut_band(means: Means) -> list[Piece]:
    """Cut at the valleys of the sensors' pooled power, if it has many peaks."""
    n_sensors, n_bins, _ = means.power.shape
    pooled = ratio(loudness(means).sum(axis=0), means.seen.sum(axis=0)).max(axis=1)
    peaks, cuts = peaks_and_valleys(pooled, max(VALLEY, 2 / np.sqrt(n_sensors)))
    if len(peaks) <= UNCROWDED:
        return [Piece(slice(0, n_bins), slice(0, n_bins))]
    reaches = zip([0, *peaks[:-1].tolist()], [*(peaks[1:] + 1).tolist(), n_bins], strict=True)
    cores = pairwise([0, *cuts.tolist(), n_bins])
    return [Piece(slice(*bins), slice(*core)) for bins, core in zip(reaches, cores, strict=True)]


def in_cores(pieces: list[Piece], arrays: list[Array]) -> Array:
    """Join the pieces' ``(N, bins)`` arrays into one of ``(N, F)``."""
    return np.hstack([array[:, piece.own] for piece, array in zip(pieces, arrays, strict=True)])


def join(pieces: list[Piece], parts: list[Sources]) -> Sources:
    """Keep the sources that each core holds, and continue those that go across a cut."""
    if len(pieces) == 1:
        return parts[0]
    found: list[Sources] = []
    spectra: list[Array] = []
    crossing: list[int] = []
    for piece, part in zip(pieces, parts, strict=True):
        own, arriving, crossing = piece.own, crossing, []
        for column in np.flatnonzero(part.spectra[own].max(axis=0) > 0.5):
            source, local = part.select([column]), part.spectra[:, column].copy()
            # Beyond the core a skirt only falls; what rises again is a neighbour.
            for skirt in (local[own.start :: -1], local[own.stop - 1 :]):
                np.minimum.accumulate(skirt, out=skirt)
            alike = [
                cosines(np.sqrt(np.hstack([source.gains, found[i].gains])))[0, 1] for i in arriving
            ]
            if local[own.start] > _ACROSS and max(alike, default=0.0) > _SAME_GAINS:
                index = arriving.pop(int(np.argmax(alike)))
                sizes = (np.sqrt(each.gains * each.duty).sum() for each in (source, found[index]))
                scaled = local[own.start :] * ratio(*sizes) ** 2
                spectra[index][piece.core.start : piece.bins.stop] = scaled
                found[index] = found[index]._replace(
                    strength=found[index].strength + source.strength
                )
            else:
                index = len(found)
                found.append(source)
                spectra.append(np.zeros(pieces[-1].core.stop))
                spectra[index][piece.bins] = local
            if local[min(own.stop, len(local) - 1)] > _ACROSS:
                crossing.append(index)
    empty = parts[0].select([])._replace(spectra=np.zeros((pieces[-1].core.stop, 0)))
    whole = (each._replace(spectra=b[:, None]) for each, b in zip(found, spectra, strict=True))
    return Sources(
        *(np.concatenate(x, axis=-1) for x in zip(empty, *whole, strict=True))
    ).normalised()
