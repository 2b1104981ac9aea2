"""Links of equal Rayleigh taps."""

import numpy as np

from sktensorcart._typing import Array

_N_TAPS = 6


def rayleigh_fading(
    rng: np.random.Generator, kind: str, n_sensors: int, n_bins: int, n_sources: int
) -> Array:
    """Return power gains of mean 1 that broadcast to ``(N, F, R)``."""
    real, imaginary = rng.standard_normal((2, n_sensors, _N_TAPS, n_sources))
    taps = (real + 1j * imaginary) / np.sqrt(2 * _N_TAPS)
    if kind == "flat":
        return np.sum(np.abs(taps) ** 2, axis=1, keepdims=True)
    phases = np.outer(np.arange(n_bins) / n_bins, np.arange(_N_TAPS))
    return np.abs(np.exp(-2j * np.pi * phases) @ taps) ** 2
