"""Put the sound lines of a damaged rtl_power_fftw hop back on its bins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.log import MAX_FREQUENCY, Log

START_LINE_BYTES = 45  # Fewer zeros cannot hide the start of another hop.
_PAIR_BYTES = 30  # the most in a line of a frequency and a value
_LEAP = 100  # steps; a frequency that lost or gained a digit lies further off


class LineRun(NamedTuple):
    """Lines that follow each other, as an array (2, n), and the zero bytes just before them."""

    place: int
    pairs: NDArray[np.float64]
    zeros: int | None  # None if there is no damage of any kind


def is_even(centres: NDArray[np.float64]) -> bool:
    """Whether frequencies are finite and rise without a leap."""
    if not (np.abs(centres) < MAX_FREQUENCY).all():
        return False
    steps = np.diff(centres)
    return not len(steps) or bool(steps.min() > 0 and steps.max() < _LEAP * steps.min())


def mend(
    pieces: list[LineRun], whole_hops: list[NDArray[np.float64]], log: Log
) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    """Return the hop's centres and values, NaN where lines are lost; None if nothing is left.

    The centres are those of the whole hop that shares most of them, if there is one.
    """
    frequencies, values = np.hstack([piece.pairs for piece in pieces])
    places = np.concatenate([piece.place + np.arange(piece.pairs.shape[1]) for piece in pieces])
    centres = max(whole_hops, key=lambda hop: np.isin(frequencies, hop).sum(), default=np.empty(0))
    if 2 * np.isin(frequencies, centres).sum() <= len(frequencies):
        centres = _own_centres(frequencies)
    kept = np.flatnonzero(np.isin(frequencies, centres))
    bins = np.searchsorted(centres, frequencies[kept])
    # The hop ends where its bins begin again, or zeros stand for more than the bins skipped.
    advances = np.diff(bins, prepend=-1)
    ends = advances <= 0
    for piece in pieces[1:]:
        row = np.searchsorted(places[kept], piece.place)
        if (piece.zeros or 0) >= START_LINE_BYTES and row < len(kept) and advances[row] > 2:
            ends[row] |= (piece.zeros or 0) > _PAIR_BYTES * advances[row]
    n_kept = int(np.r_[ends, True].argmax())
    for place in np.delete(places, kept[:n_kept]).tolist():
        log.damage.add(place, "the frequencies of a hop should be finite and rise evenly")
    mended = np.full(len(centres), np.nan)
    mended[bins[:n_kept]] = values[kept[:n_kept]]
    return (centres, mended) if n_kept else None


def _own_centres(frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the longest stretch of frequencies without a leap, with the lost ones put in."""
    known = np.unique(frequencies[np.abs(frequencies) < MAX_FREQUENCY])
    if len(known) < 2:
        return np.empty(0)  # One frequency alone may be the end of a longer one.
    steps = np.diff(known)
    step = np.quantile(steps, 0.5, method="lower")
    known = max(np.split(known, np.flatnonzero(steps > _LEAP * step) + 1), key=len)
    bins = np.r_[0, np.cumsum(np.maximum(np.rint(np.diff(known) / step), 1))]
    return np.asarray(np.interp(np.arange(bins[-1] + 1), bins, known))
