"""The static and moving scenes of Joneidi and Rahnavard."""

from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.datasets._arguments import (
    Seed,
    check_count,
    check_counts,
    check_number,
    generator,
    is_real,
)
from sktensorcart.datasets._layout import (
    N_PROBES,
    cell_centres,
    disjoint_runs,
    path_loss,
    random_runs,
    uniform_points,
)
from sktensorcart.datasets._multipath import rayleigh_fading
from sktensorcart.datasets._scenes import MovingScene, Scene

_PAPER_CELLS = (5, 5)
_PAPER_SPACING = 10.0
_PAPER_CLEARANCE = 3.0
_PAPER_BAND_WIDTHS = (6, 10)


def make_paper_scene(
    *,
    fading: Literal["flat", "selective"] = "flat",
    snr_db: float = 5.0,
    n_sensors: int = 15,
    n_bins: int = 64,
    n_slots: int = 100,
    n_sources: int = 4,
    eta: float = 2.5,
    random_state: Seed = None,
) -> Scene:
    """Simulate the static scene of Joneidi and Rahnavard (arXiv 1905.04284).

    Sources of equal power sit on distinct points of a 5 x 5 grid of 10 m cells. Each fills a band
    of 6 to 10 bins for a quarter to a half of the slots. Sensors are at least 3 m from any grid
    point, and each link has six Rayleigh taps.

    Parameters
    ----------
    fading : {"flat", "selective"}, default="flat"
        Scale each link by its taps' mean power, or by their frequency response.
    snr_db : float, default=5.0
        Mean squared signal over the variance of the white noise. ``inf`` adds no noise.
    n_sensors, n_bins, n_slots, n_sources : int, default=15, 64, 100, 4
        N, F, T and R.
    eta : float, default=2.5
        Path-loss exponent.
    random_state : int, Generator, RandomState or None, default=None
        One seed gives the same layout whatever ``fading`` and ``snr_db`` are.

    Returns
    -------
    Scene

    Examples
    --------
    >>> make_paper_scene(random_state=0)
    Scene(Y: (15, 64, 100), 4 sources, 25 grid points)
    """
    if fading not in ("flat", "selective"):
        raise ValueError(f"fading should be 'flat' or 'selective'; got {fading!r}.")
    grid = cell_centres(_PAPER_CELLS, _PAPER_SPACING)
    check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots)
    check_count("n_sources", n_sources, 1, len(grid))
    check_number("eta", eta)
    rng = generator(random_state)

    sensors = _clear_of_grid(rng, grid, n_sensors)
    gamma_m = path_loss(sensors, grid, eta, _PAPER_SPACING)
    indices = rng.choice(len(grid), n_sources, replace=False)
    spectra = random_runs(rng, n_bins, n_sources, *_PAPER_BAND_WIDTHS)
    activity = random_runs(rng, n_slots, n_sources, n_slots // 4, n_slots // 2)
    response = rayleigh_fading(rng, fading, n_sensors, n_bins, n_sources)
    received = gamma_m[:, None, indices] * response * spectra
    probes = uniform_points(rng, N_PROBES, _PAPER_CELLS, _PAPER_SPACING)
    return Scene(
        Y=_add_white_noise(rng, received @ activity.T, snr_db),
        sensors=sensors,
        grid=grid,
        gamma_m=gamma_m,
        eta=float(eta),
        locations=grid[indices],
        grid_indices=indices,
        powers=np.ones(n_sources),
        spectra=spectra,
        activity=activity,
        gains=received.sum(axis=1) / spectra.sum(axis=0),
        noise_floor=np.zeros((n_sensors, n_bins)),
        shadowing_db=0.0,
        shadowing_range=0.0,
        probes=probes,
        probe_gains=path_loss(probes, grid[indices], eta, _PAPER_SPACING),
    )


def make_moving_scene(
    *,
    n_slots: int = 300,
    period: int = 50,
    snr_db: float = 5.0,
    n_sensors: int = 15,
    n_bins: int = 64,
    n_sources: int = 2,
    eta: float = 2.5,
    random_state: Seed = None,
) -> MovingScene:
    """Simulate the flat paper scene with sources that are always on, on separate bands, and move.

    Parameters
    ----------
    n_slots : int, default=300
        T.
    period : int, default=50
        Slots between moves. At a move every source jumps to a grid point that was free, and the
        fading is drawn anew.
    snr_db, n_sensors, n_bins, eta, random_state
        As in `make_paper_scene`.
    n_sources : int, default=2
        R, at most 12 and at most ``n_bins``.

    Returns
    -------
    MovingScene
    """
    grid = cell_centres(_PAPER_CELLS, _PAPER_SPACING)
    check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots, period=period)
    check_count("n_sources", n_sources, 1, min(len(grid) // 2, n_bins))
    check_number("eta", eta)
    rng = generator(random_state)

    sensors = _clear_of_grid(rng, grid, n_sensors)
    gamma_m = path_loss(sensors, grid, eta, _PAPER_SPACING)
    spectra = _separate_bands(rng, n_bins, n_sources)
    signal = np.empty((n_sensors, n_bins, n_slots))
    indices = np.empty((n_slots, n_sources), dtype=np.intp)
    occupied = np.empty(0, dtype=np.intp)
    for start in range(0, n_slots, period):
        free = np.setdiff1d(np.arange(len(grid)), occupied)
        occupied = rng.choice(free, n_sources, replace=False)
        response = rayleigh_fading(rng, "flat", n_sensors, n_bins, n_sources)
        received = gamma_m[:, None, occupied] * response * spectra
        signal[:, :, start : start + period] = received.sum(axis=2, keepdims=True)
        indices[start : start + period] = occupied
    return MovingScene(
        Y=_add_white_noise(rng, signal, snr_db),
        sensors=sensors,
        grid=grid,
        gamma_m=gamma_m,
        eta=float(eta),
        spectra=spectra,
        grid_indices=indices,
        locations=grid[indices],
        powers=np.ones(n_sources),
        change_points=np.arange(period, n_slots, period),
    )


def _clear_of_grid(rng: np.random.Generator, grid: Array, count: int) -> Array:
    points = np.empty((0, 2))
    while len(points) < count:
        drawn = uniform_points(rng, count, _PAPER_CELLS, _PAPER_SPACING)
        points = np.vstack([points, drawn[cdist(drawn, grid).min(axis=1) >= _PAPER_CLEARANCE]])
    return points[:count]


def _separate_bands(rng: np.random.Generator, n_bins: int, count: int) -> Array:
    narrowest, widest = _PAPER_BAND_WIDTHS
    widths = np.minimum(rng.integers(narrowest, widest + 1, count), n_bins // count)
    return disjoint_runs(rng, n_bins, widths, gap=0)


def _add_white_noise(rng: np.random.Generator, signal: Array, snr_db: float) -> Array:
    if not is_real(snr_db) or not snr_db > -np.inf:
        raise ValueError(f"snr_db should be a number of dB, or inf for no noise; got {snr_db!r}.")
    deviation = np.sqrt(np.mean(signal**2)) * 10 ** (-snr_db / 20)
    return signal + deviation * rng.standard_normal(signal.shape)
