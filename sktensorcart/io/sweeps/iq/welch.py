"""Welch's method on blocks of samples, summed into bins that all receivers share."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, sparse

from sktensorcart._typing import Array

# With this many lines to a bin, the window's main lobe is one bin wide.
_LINES_PER_BIN = 4
_SEGMENTS_PER_MEAN = 16


def segment_length(rate: float, width: float) -> int:
    """Return the samples in one transform."""
    return int(fft.next_fast_len(math.ceil(_LINES_PER_BIN * rate / width)))


def bin_range(frequency: float, rate: float, width: float, is_complex: bool) -> range:
    """Return the bins, in multiples of `width`, whose centres a capture covers."""
    low, high = frequency - rate / 2 * is_complex, frequency + rate / 2
    return range(math.ceil(low / width), math.ceil(high / width))


def line_powers(samples: NDArray[Any], length: int) -> tuple[Array, int]:
    """Return the mean power in each line, lowest first, and the number of usable samples."""
    size = min(length, len(samples))
    n_segments = math.ceil(2 * (len(samples) - size) / size) + 1
    starts = np.linspace(0, len(samples) - size, n_segments).round().astype(int)
    window = np.sin(np.pi * np.arange(size) / size) ** 2
    with np.errstate(all="ignore"):
        centred = samples - _running_mean(samples, _SEGMENTS_PER_MEAN * length)
        lines = fft.fft(sliding_window_view(centred, size)[starts] * window, length)
        power = lines.real**2 + lines.imag**2
        usable = np.isfinite(power.sum(axis=1) * n_segments)
    if not usable.any():
        return np.zeros(length), 0
    mean = power[usable].mean(axis=0) / (length * (window @ window))
    return fft.fftshift(mean), round(len(samples) * usable.mean())


def _running_mean(samples: NDArray[Any], span: int) -> NDArray[Any]:
    """Return the receiver's own offset, which wanders and would be a spike at the centre.

    The mean of each segment would take a carrier near the centre with it; a longer `span` does not.
    """
    edges = np.linspace(0, len(samples), max(len(samples) // span, 1) + 1).astype(int)
    finite = np.isfinite(samples)
    sums = np.add.reduceat(np.where(finite, samples, 0), edges[:-1])
    counts = np.add.reduceat(finite, edges[:-1], dtype=int)
    if not (known := counts > 0).any():
        return np.zeros(1)
    middles = (edges[1:] + edges[:-1] - 1) / 2
    return np.interp(np.arange(len(samples)), middles[known], sums[known] / counts[known])


def line_shares(frequency: float, rate: float, width: float, is_complex: bool) -> Any:
    """Return the sparse matrix that sums `line_powers` into the bins of `bin_range`.

    A bin at the edge of the band is scaled up to its whole width, so that a floor stays flat.
    """
    length, bins = segment_length(rate, width), bin_range(frequency, rate, width, is_complex)
    step = rate / length / width
    lows = (frequency / width - bins.start + 0.5) + (np.arange(length) - length // 2 - 0.5) * step
    first = np.floor(lows).astype(int)
    part = np.minimum((first + 1 - lows) / step, 1)
    rows, lines = np.r_[first, first + 1], np.tile(np.arange(length), 2)
    shares = np.r_[part, 1 - part]
    # Real samples have half their power at negative frequencies.
    kept = (rows >= 0) & (rows < len(bins)) & (is_complex | (lines >= length // 2))
    rows, lines, shares = rows[kept], lines[kept], shares[kept]
    covered = np.bincount(rows, shares * step)[rows]
    shares *= (1 if is_complex else 2) / covered
    return sparse.csr_array((shares, (rows, lines)), shape=(len(bins), length))
