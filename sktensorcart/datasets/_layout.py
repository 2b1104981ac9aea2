"""Places, bands, bursts and ripples that all scenes draw."""

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices

N_PROBES = 300
_WAVES = 512  # enough for their sum to be normal, and to look isotropic


def cell_centres(cells: tuple[int, ...], spacing: float) -> Array:
    return (np.indices(cells).reshape(len(cells), -1).T + 0.5) * spacing


def uniform_points(
    rng: np.random.Generator, count: int, cells: tuple[int, ...], spacing: float
) -> Array:
    return rng.random((count, len(cells))) * np.array(cells) * spacing


def path_loss(receivers: Array, sources: Array, eta: float, spacing: float) -> Array:
    return np.maximum(cdist(receivers, sources), spacing / 10) ** -float(eta)


def random_runs(
    rng: np.random.Generator, length: int, count: int, shortest: int, longest: int
) -> Array:
    """Return ``count`` columns of zeros, each with one run of ones at a random place."""
    widths = np.clip(rng.integers(shortest, longest + 1, count), 1, length)
    starts = rng.integers(0, length - widths + 1)
    position = np.arange(length)[:, None]
    return ((position >= starts) & (position < starts + widths)).astype(np.float64)


def disjoint_runs(rng: np.random.Generator, length: int, widths: Indices, gap: int) -> Array:
    """Return a column for each width, with runs of ones that lie at least ``gap`` apart."""
    slack = length - widths.sum() - gap * (len(widths) - 1)
    packed_starts = np.cumsum(widths + gap) - (widths + gap)
    starts = packed_starts + np.sort(rng.integers(0, slack + 1, len(widths)))
    position = np.arange(length)[:, None]
    return ((position >= starts) & (position < starts + widths)).astype(np.float64)


def two_bursts(rng: np.random.Generator, n_slots: int, count: int) -> Array:
    activity = np.ones((n_slots, count))
    if n_slots >= 3:  # Two bursts need a slot between them.
        for column in activity.T:
            widths = np.maximum(rng.integers(n_slots // 10, n_slots // 4 + 1, 2), 1)
            column[:] = disjoint_runs(rng, n_slots, widths, gap=1).sum(axis=1)
    return activity


def receiver_response(
    rng: np.random.Generator, level_db: Array, ripple_db: float, n_bins: int
) -> Array:
    """Return ``(N, F)`` factors: each ``(N, 1)`` level, with 1 to 4 cycles of ripple on it."""
    cycles = rng.uniform(1.0, 4.0, level_db.shape)
    phase = rng.random(level_db.shape)
    ripple = np.sin(2 * np.pi * (cycles * np.arange(n_bins) / n_bins + phase))
    return 10 ** ((level_db + ripple_db * ripple) / 10)


def wave_field(rng: np.random.Generator, places: Array, reach: float) -> Array:
    """Draw a field of variance 1 as a sum of waves, which needs no matrix of all pairs."""
    if reach == 0:
        return rng.standard_normal(len(places))
    # The spectrum of an exponential correlation is Cauchy's distribution.
    waves = rng.standard_normal((_WAVES, 2)) / np.abs(reach * rng.standard_normal((_WAVES, 1)))
    field = np.zeros(len(places))
    for wave, phase in zip(waves, rng.uniform(0, 2 * np.pi, _WAVES), strict=True):
        field += np.cos(places @ wave + phase)
    return field * np.sqrt(2 / _WAVES)


def sector_db(receivers: Array, sources: Array, bearings: Array) -> Array:
    """Return ``(N, R)`` gains in dB of antennas with a 65° beam and a back lobe 20 dB down."""
    east, north = (receivers[:, None, axis] - sources[:, axis] for axis in (0, 1))
    angles = np.angle((east + 1j * north) * np.exp(-1j * bearings), deg=True)
    return -np.minimum(12 * (angles / 65) ** 2, 20.0)
