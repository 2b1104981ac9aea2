"""Sources that are hard to locate: behind a sector antenna, or beyond the sensors."""

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.datasets._area import Area, Transmitters
from sktensorcart.datasets._arguments import Seed, check_count, check_counts, generator
from sktensorcart.datasets._layout import N_PROBES, sector_db
from sktensorcart.datasets._scenes import Scene

_MIDDLE = 500.0
_OUTSIDE = (750.0, 1100.0)  # from the middle
_POWER = 100.0  # so that they are heard from behind, and from afar


def make_sector_scene(
    *,
    n_sensors: int = 30,
    n_bins: int = 64,
    n_slots: int = 200,
    n_sources: int = 4,
    random_state: Seed = None,
) -> Scene:
    """Simulate the field scene with a sector antenna on each source.

    The sources are 20 dB stronger, and each has bins and slots of its own. At an angle θ from a
    random bearing, a source's gain is lowered by ``min(12 (θ / 65°)**2, 20)`` dB.

    Parameters
    ----------
    n_sensors, n_bins, n_slots, n_sources : int, default=30, 64, 200, 4
        N, F, T and R. F and T are at least R.
    random_state : int, Generator, RandomState or None, default=None
        Seed.

    Returns
    -------
    Scene
        Its ``gains`` and ``probe_gains`` include the pattern.
    """
    rng, area = generator(random_state), Area()
    sources, sensors, probes, shadowing = _draw(rng, area, n_sensors, n_bins, n_slots, n_sources)
    bearings = rng.uniform(-np.pi, np.pi, n_sources)
    pattern = sector_db(np.vstack([sensors, probes]), sources.locations, bearings)
    return area.observe(rng, sources, sensors, probes, shadowing + pattern)


def make_outside_scene(
    *,
    n_sensors: int = 30,
    n_bins: int = 64,
    n_slots: int = 200,
    n_sources: int = 4,
    random_state: Seed = None,
) -> Scene:
    """Simulate the field scene with its sources 750 to 1,100 m from the middle of the square.

    The sources are 20 dB stronger, and each has bins and slots of its own.

    Parameters
    ----------
    n_sensors, n_bins, n_slots, n_sources : int, default=30, 64, 200, 4
        N, F, T and R. F and T are at least R.
    random_state : int, Generator, RandomState or None, default=None
        Seed.

    Returns
    -------
    Scene
        Its ``grid`` covers the square, and so does not reach the sources.
    """
    rng, area = generator(random_state), Area()
    sources, sensors, probes, shadowing = _draw(rng, area, n_sensors, n_bins, n_slots, n_sources)
    angles, radii = rng.uniform(-np.pi, np.pi, n_sources), rng.uniform(*_OUTSIDE, n_sources)
    locations = _MIDDLE + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return area.observe(rng, sources._replace(locations=locations), sensors, probes, shadowing)


def _draw(
    rng: np.random.Generator, area: Area, n_sensors: int, n_bins: int, n_slots: int, n_sources: int
) -> tuple[Transmitters, Array, Array, Array]:
    """Return sources that take turns, the sensors, the probes and the shadowing in dB."""
    check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots)
    check_count("n_sources", n_sources, 1, min(n_bins, n_slots))
    sensors, locations, probes = (
        area.draw_points(rng, count) for count in (n_sensors, n_sources, N_PROBES)
    )
    powers = _POWER * 10 ** rng.uniform(-0.5, 0.5, n_sources)
    spectra, activity = (
        np.eye(n_sources)[np.arange(n) * n_sources // n] for n in (n_bins, n_slots)
    )
    shadowing = area.shadowing_db * area.draw_shadowing(rng, sensors, probes, n_sources)
    return Transmitters(locations, powers, spectra, activity), sensors, probes, shadowing
