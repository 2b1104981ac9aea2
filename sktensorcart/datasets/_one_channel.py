"""Transmitters that share one channel at the same time."""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from sktensorcart.datasets._area import Area, Transmitters
from sktensorcart.datasets._arguments import Seed, check_count, check_counts, generator
from sktensorcart.datasets._layout import N_PROBES
from sktensorcart.datasets._scenes import Scene

_APART = 250.0
_MOST_SOURCES = 8  # more are seldom drawn so far apart


def make_one_channel_scene(
    *,
    n_sensors: int = 100,
    n_bins: int = 1,
    n_slots: int = 20,
    n_sources: int = 3,
    random_state: Seed = None,
    **options: Any,
) -> Scene:
    """Simulate the field scene with sources that fill the same bins and are always on.

    Their tensor has rank one. They stand at least 250 m apart, and their powers are within 3 dB
    of 1. No bin or slot shows the floor alone, so pass the scene's ``noise_floor`` to a fit.

    Parameters
    ----------
    n_sensors, n_bins, n_slots, n_sources : int, default=100, 1, 20, 3
        N, F, T and R. R is at most 8.
    random_state : int, Generator, RandomState or None, default=None
        Seed.
    **options
        ``eta``, ``shadowing_db``, ``shadowing_range``, ``n_dims``, ``missing`` and
        ``floor_ripple_db`` of `make_field_scene`.

    Returns
    -------
    Scene

    Examples
    --------
    >>> make_one_channel_scene(random_state=0)
    Scene(Y: (100, 1, 20), 3 sources, 400 grid points)
    """
    check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots)
    check_count("n_sources", n_sources, 1, _MOST_SOURCES)
    rng, area = generator(random_state), Area(**options)
    sensors, locations, probes = (
        area.draw_points(rng, count) for count in (n_sensors, n_sources, N_PROBES)
    )
    while (pdist(locations) < _APART).any():
        locations = area.draw_points(rng, n_sources)
    powers = 10 ** rng.uniform(-0.3, 0.3, n_sources)
    spectra, activity = (np.ones((size, n_sources)) for size in (n_bins, n_slots))
    shadowing = area.shadowing_db * area.draw_shadowing(rng, sensors, probes, n_sources)
    sources = Transmitters(locations, powers, spectra, activity)
    return area.observe(rng, sources, sensors, probes, shadowing)
