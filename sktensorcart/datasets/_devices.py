"""What the devices of a random world send: each kind as a sum of rank-one parts."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.datasets._layout import random_runs

Parts = tuple[Array, Array]  # spectra (F, K) and activity (T, K)


def draw_channel(rng: np.random.Generator, n_bins: int) -> Array:
    """Return a bell or a flat top, ``(F, 1)``, of up to a fifth of the band."""
    half_width = rng.uniform(0.8, max(n_bins / 10, 1.0))
    offsets = np.abs(np.arange(n_bins)[:, None] - rng.uniform(0, n_bins - 1)) / half_width
    spectrum = np.exp(-(offsets**2)) if rng.random() < 0.5 else 1.0 * (offsets <= 1)
    return spectrum * (spectrum > 1e-3) / spectrum.max()


def _steady(rng: np.random.Generator, channel: Array, n_slots: int) -> Parts:
    return channel, np.ones((n_slots, 1))


def _spells(rng: np.random.Generator, channel: Array, n_slots: int) -> Parts:
    runs = random_runs(rng, n_slots, int(rng.integers(1, 4)), n_slots // 12, n_slots // 3)
    return channel, runs.max(axis=1, keepdims=True)


def _bursts(rng: np.random.Generator, channel: Array, n_slots: int) -> Parts:
    period = int(np.clip(rng.integers(6, 60), 1, max(n_slots // 3, 1)))
    length = max(min(int(rng.integers(1, 3)), period // 3), 1)
    return channel, 1.0 * ((np.arange(n_slots)[:, None] + rng.integers(period)) % period < length)


def _traffic(rng: np.random.Generator, channel: Array, n_slots: int) -> Parts:
    demand = gaussian_filter1d(rng.standard_normal(n_slots), rng.uniform(0.5, 6.0))
    busy = demand >= np.quantile(demand, rng.uniform(0.5, 0.9))
    beacons = 0.02 * (rng.random() < 0.5)
    return channel, (beacons + busy * rng.uniform(0.3, 1.0, n_slots))[:, None]


def _in_turn(n_bins: int, width: int, visits: Indices, on: Mask) -> Parts:
    """Return a part for each channel of this `width` that is visited while the device is on."""
    used = np.unique(visits[on])
    spectra = np.arange(n_bins)[:, None] // width == used
    return 1.0 * spectra, 1.0 * ((visits[:, None] == used) & on[:, None])


def _hopper(rng: np.random.Generator, channel: Array, n_slots: int) -> Parts:
    width = int(rng.integers(2, 5))
    n_channels = max(len(channel) // width, 1)
    plan = rng.permutation(n_channels)[: rng.integers(min(3, n_channels), n_channels + 1)]
    chances = rng.random(n_slots)
    on = chances <= max(rng.uniform(0.2, 0.8), chances.min())
    return _in_turn(len(channel), width, rng.choice(plan, n_slots), on)


def _sweep(rng: np.random.Generator, channel: Array, n_slots: int) -> Parts:
    width, dwell = int(rng.integers(1, 4)), int(rng.integers(1, 4))
    n_channels = max(len(channel) // width, 1)
    span = int(rng.integers(max(n_channels // 4, 1), n_channels + 1))
    steps = (np.arange(n_slots) // dwell + rng.integers(span)) % span
    visits = rng.integers(n_channels - span + 1) + steps
    return _in_turn(len(channel), width, visits, np.ones(n_slots, bool))


def _wide(rng: np.random.Generator, channel: Array, n_slots: int) -> Parts:
    n_bins = len(channel)
    shape = np.exp(gaussian_filter1d(rng.standard_normal(n_bins), rng.uniform(1.0, 6.0)))
    spectrum = shape[:, None] * random_runs(rng, n_bins, 1, n_bins // 2, n_bins)
    activity = (_spells if rng.random() < 0.5 else _traffic)(rng, channel, n_slots)[1]
    return spectrum / spectrum.max(), activity


DEVICES: dict[str, Callable[[np.random.Generator, Array, int], Parts]] = {
    "steady": _steady,
    "spells": _spells,
    "bursts": _bursts,
    "traffic": _traffic,
    "hopper": _hopper,
    "sweep": _sweep,
    "wide": _wide,
}
