"""Scenes with shadowing, a noise floor and the noise of real spectra."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.datasets._arguments import (
    Seed,
    check_count,
    check_counts,
    check_number,
    generator,
)
from sktensorcart.datasets._layout import (
    N_PROBES,
    cell_centres,
    disjoint_runs,
    path_loss,
    random_runs,
    uniform_points,
)
from sktensorcart.datasets._scenes import Scene, compose

_FIELD_CELLS = (20, 20, 4)
_FIELD_SPACING = 50.0
_FIELD_FLOOR_DISTANCE = 500.0
_FIELD_N_AVERAGES = 16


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
    random_state : int, Generator, RandomState or None, default=None
        One seed gives the same layout and noise whatever ``missing``, ``always_on`` and
        ``floor_ripple_db`` are.

    Returns
    -------
    Scene
    """
    check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots)
    check_count("n_sources", n_sources, 0)
    check_count("n_dims", n_dims, 2, 3)
    check_count("always_on", always_on, 0, n_sources)
    check_number("eta", eta)
    check_number("shadowing_db", shadowing_db)
    check_number("shadowing_range", shadowing_range)
    check_number("floor_ripple_db", floor_ripple_db)
    check_number("missing", missing, below=1.0)
    rng = generator(random_state)

    cells = _FIELD_CELLS[:n_dims]
    grid = cell_centres(cells, _FIELD_SPACING)
    sensors, locations, probes = (
        uniform_points(rng, count, cells, _FIELD_SPACING)
        for count in (n_sensors, n_sources, N_PROBES)
    )
    powers = 10 ** rng.uniform(-0.5, 0.5, n_sources)
    spectra = random_runs(rng, n_bins, n_sources, n_bins // 10, n_bins // 4)
    activity = _two_bursts(rng, n_slots, n_sources)
    activity[:, :always_on] = 1.0
    places = np.vstack([sensors, probes])
    shadowing = shadowing_db * _correlated_normal(rng, places, shadowing_range, n_sources)
    gains = powers * path_loss(places, locations, eta, _FIELD_SPACING) * 10 ** (shadowing / 10)
    floor = _FIELD_FLOOR_DISTANCE**-eta / 3 * _floor_shape(rng, n_sensors, n_bins, floor_ripple_db)
    return Scene(
        Y=_sense(rng, compose(gains[:n_sensors], spectra, activity), floor, missing),
        sensors=sensors,
        grid=grid,
        gamma_m=path_loss(sensors, grid, eta, _FIELD_SPACING),
        eta=float(eta),
        locations=locations,
        grid_indices=cdist(locations, grid).argmin(axis=1),
        powers=powers,
        spectra=spectra,
        activity=activity,
        gains=gains[:n_sensors],
        noise_floor=floor,
        shadowing_db=float(shadowing_db),
        shadowing_range=float(shadowing_range),
        probes=probes,
        probe_gains=gains[n_sensors:],
    )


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


def _two_bursts(rng: np.random.Generator, n_slots: int, count: int) -> Array:
    activity = np.ones((n_slots, count))
    if n_slots >= 3:  # Two bursts need a slot between them.
        for column in activity.T:
            widths = np.maximum(rng.integers(n_slots // 10, n_slots // 4 + 1, 2), 1)
            column[:] = disjoint_runs(rng, n_slots, widths, gap=1).sum(axis=1)
    return activity


def _correlated_normal(
    rng: np.random.Generator, places: Array, correlation_range: float, count: int
) -> Array:
    white = rng.standard_normal((len(places), count))
    if correlation_range == 0:
        return white
    correlation = np.exp(-cdist(places, places) / correlation_range)
    return np.linalg.cholesky(correlation + 1e-10 * np.eye(len(places))) @ white


def _floor_shape(rng: np.random.Generator, n_sensors: int, n_bins: int, ripple_db: float) -> Array:
    level_db = rng.uniform(-3.0, 3.0, (n_sensors, 1))
    cycles = rng.uniform(1.0, 4.0, (n_sensors, 1))
    phase = rng.random((n_sensors, 1))
    ripple = np.sin(2 * np.pi * (cycles * np.arange(n_bins) / n_bins + phase))
    return 10 ** ((level_db + ripple_db * ripple) / 10)


def _sense(rng: np.random.Generator, power: Array, floor: Array, missing: float) -> Array:
    """Add the floor, the noise and the gaps to ``power`` in place, one sensor at a time."""
    n_slots = power.shape[2]
    n_missing = min(round(missing * n_slots), n_slots - 1)
    for readings, sensor_floor in zip(power, floor, strict=True):
        readings += sensor_floor[:, None]
        readings *= rng.gamma(_FIELD_N_AVERAGES, 1 / _FIELD_N_AVERAGES, readings.shape)
        readings[:, rng.permutation(n_slots)[:n_missing]] = np.nan
    return power
