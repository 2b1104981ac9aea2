"""Scenes with shadowing, a noise floor and the noise of real spectra."""

from typing import Any

from sktensorcart.datasets._area import Area, Transmitters
from sktensorcart.datasets._arguments import (
    Seed,
    check_count,
    check_counts,
    check_number,
    generator,
)
from sktensorcart.datasets._layout import N_PROBES, random_runs, two_bursts
from sktensorcart.datasets._scenes import Scene


def make_field_scene(
    *,
    n_sensors: int = 30,
    n_bins: int = 64,
    n_slots: int = 200,
    n_sources: int = 4,
    eta: float = 3.0,
    shadowing_db: float = 6.0,
    shadowing_range: float = 200.0,
    n_dims: int = 2,
    missing: float = 0.0,
    always_on: int = 0,
    floor_ripple_db: float = 0.0,
    unevenness: float = 0.0,
    random_state: Seed = None,
) -> Scene:
    """Simulate a square kilometre with shadowing, a noise floor and the noise of real spectra.

    Sensors and sources are uniform over the area, which a 20 x 20 grid covers. Powers are within
    5 dB of 1. Each source fills a band of a tenth to a quarter of the bins, in two bursts of a
    tenth to a quarter of the slots each; the bands and bursts of different sources may overlap.
    Each sensor's floor is within 3 dB of a third of the path gain at 500 m. Signal plus floor is
    multiplied by Gamma(16) noise of mean 1.

    Parameters
    ----------
    n_sensors, n_bins, n_slots, n_sources : int, default=30, 64, 200, 4
        N, F, T and R. With no sources ``Y`` is noise alone.
    eta : float, default=3.0
        Path-loss exponent.
    shadowing_db : float, default=6.0
        Standard deviation of the log-normal shadowing, which is independent between sources.
    shadowing_range : float, default=200.0
        Shadowing is correlated as ``exp(-distance / shadowing_range)``; 0 makes it white.
    n_dims : {2, 3}, default=2
        With 3 the area is 200 m high, and the grid has four layers.
    missing : float, default=0.0
        Fraction of each sensor's slots whose whole spectrum is NaN.
    always_on : int, default=0
        How many of the sources, counted from the first, have constant activity.
    floor_ripple_db : float, default=0.0
        Amplitude of a sinusoidal ripple of the floor across the bins, different at each sensor.
    unevenness : float, default=0.0
        Each bin of a spectrum is multiplied by a random factor within this share of 1.
    random_state : int, Generator, RandomState or None, default=None
        One seed gives the same layout and noise whatever ``missing``, ``always_on``,
        ``floor_ripple_db`` and ``unevenness`` are.

    Returns
    -------
    Scene
    """
    check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots)
    check_count("n_sources", n_sources, 0)
    check_count("always_on", always_on, 0, n_sources)
    check_number("unevenness", unevenness, below=1.0)
    area = Area(eta, shadowing_db, shadowing_range, n_dims, missing, floor_ripple_db)
    rng = generator(random_state)

    sensors, locations, probes = (
        area.draw_points(rng, count) for count in (n_sensors, n_sources, N_PROBES)
    )
    powers = 10 ** rng.uniform(-0.5, 0.5, n_sources)
    spectra = random_runs(rng, n_bins, n_sources, n_bins // 10, n_bins // 4)
    if unevenness:  # from a generator of its own, so that the rest of the scene stays
        own = generator(int(powers.sum() * 2**40))
        spectra = spectra * own.uniform(1 - unevenness, 1 + unevenness, spectra.shape)
        spectra /= spectra.max(axis=0)
    activity = two_bursts(rng, n_slots, n_sources)
    activity[:, :always_on] = 1.0
    shadowing = shadowing_db * area.draw_shadowing(rng, sensors, probes, n_sources)
    sources = Transmitters(locations, powers, spectra, activity)
    return area.observe(rng, sources, sensors, probes, shadowing)


def make_large_scene(
    *,
    n_sensors: int = 50,
    n_bins: int = 256,
    n_slots: int = 1000,
    n_sources: int = 8,
    random_state: Seed = None,
    **options: Any,
) -> Scene:
    """Simulate the field scene at a size where ``Y`` takes 102 MB.

    Parameters
    ----------
    n_sensors, n_bins, n_slots, n_sources : int, default=50, 256, 1000, 8
        N, F, T and R.
    random_state : int, Generator, RandomState or None, default=None
        Seed.
    **options
        Any other parameter of `make_field_scene`.

    Returns
    -------
    Scene
    """
    return make_field_scene(
        n_sensors=n_sensors,
        n_bins=n_bins,
        n_slots=n_slots,
        n_sources=n_sources,
        random_state=random_state,
        **options,
    )
