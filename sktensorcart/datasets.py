"""Simulated radio scenes, each with the truth behind it.

N, F, T, P and R count sensors, frequency bins, time slots, grid points and sources; d counts
coordinates. Lengths are in metres and powers are linear.
"""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

__all__ = [
    "MovingScene",
    "Scene",
    "make_field_scene",
    "make_large_scene",
    "make_moving_scene",
    "make_paper_scene",
]

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Seed = int | np.random.Generator | np.random.RandomState | None

_N_PROBES = 300

_PAPER_CELLS = (5, 5)
_PAPER_SPACING = 10.0
_PAPER_CLEARANCE = 3.0
_PAPER_BAND_WIDTHS = (6, 10)
_PAPER_N_TAPS = 6

_FIELD_CELLS = (20, 20, 4)
_FIELD_SPACING = 50.0
_FIELD_FLOOR_DISTANCE = 500.0
_FIELD_N_AVERAGES = 16


@dataclass(frozen=True, eq=False, repr=False)
class Scene:
    """A sensed tensor from sources that stay in place.

    Attributes
    ----------
    Y : ndarray of shape (N, F, T)
        Sensed power. NaN marks a missing reading.
    sensors : ndarray of shape (N, d)
    grid : ndarray of shape (P, d)
        Cell centres.
    gamma_m : ndarray of shape (N, P)
        ``1 / distance**eta``, with distances clipped at a tenth of the grid spacing.
    eta : float
        Path-loss exponent.
    locations : ndarray of shape (R, d)
        Positions of the sources.
    grid_indices : ndarray of shape (R,)
        The grid point nearest to each source.
    powers : ndarray of shape (R,)
        Peak transmitted power.
    spectra : ndarray of shape (F, R)
        Each column peaks at 1.
    activity : ndarray of shape (T, R)
        Each column peaks at 1.
    gains : ndarray of shape (N, R)
        Peak power received from each source; under selective fading, its mean over the band.
    noise_floor : ndarray of shape (N, F)
        Mean of ``Y`` when every source is off.
    shadowing_db : float
        Standard deviation of the log-normal shadowing.
    shadowing_range : float
        Distance at which the shadowing's correlation falls to 1/e.
    probes : ndarray of shape (300, d)
        Random places at which to judge a map.
    probe_gains : ndarray of shape (300, R)
        Peak power at the probes, with shadowing and without multipath fading.
    """

    Y: Floats
    sensors: Floats
    grid: Floats
    gamma_m: Floats
    eta: float
    locations: Floats
    grid_indices: Indices
    powers: Floats
    spectra: Floats
    activity: Floats
    gains: Floats
    noise_floor: Floats
    shadowing_db: float
    shadowing_range: float
    probes: Floats
    probe_gains: Floats

    def propagation_tensor(self) -> Floats:
        """Return X, ``(P, F, T)``: each source's transmitted power at its nearest grid point."""
        spatial = np.zeros((len(self.grid), len(self.powers)))
        spatial[self.grid_indices, np.arange(len(self.powers))] = self.powers
        return _compose(spatial, self.spectra, self.activity)

    def probe_map(self) -> Floats:
        """Return the sources' power at the probes, ``(300, F, T)``, without noise or floor."""
        return _compose(self.probe_gains, self.spectra, self.activity)

    def __repr__(self) -> str:
        return f"Scene(Y: {self.Y.shape}, {len(self.powers)} sources, {len(self.grid)} grid points)"


@dataclass(frozen=True, eq=False, repr=False)
class MovingScene:
    """A sensed tensor from sources that are always on and jump between grid points.

    Attributes
    ----------
    Y, sensors, grid, gamma_m, eta, spectra, powers
        As in :class:`Scene`.
    grid_indices : ndarray of shape (T, R)
        Each source's grid point in each slot.
    locations : ndarray of shape (T, R, d)
        The same as coordinates.
    change_points : ndarray of shape (n_moves,)
        The first slot after each move.
    """

    Y: Floats
    sensors: Floats
    grid: Floats
    gamma_m: Floats
    eta: float
    spectra: Floats
    grid_indices: Indices
    locations: Floats
    powers: Floats
    change_points: Indices

    def __repr__(self) -> str:
        n_sources, n_moves = len(self.powers), len(self.change_points)
        return f"MovingScene(Y: {self.Y.shape}, {n_sources} sources, {n_moves} moves)"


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
    grid = _cell_centres(_PAPER_CELLS, _PAPER_SPACING)
    _check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots)
    _check_count("n_sources", n_sources, 1, len(grid))
    _check_number("eta", eta)
    rng = _generator(random_state)

    sensors = _clear_of_grid(rng, grid, n_sensors)
    gamma_m = _path_loss(sensors, grid, eta, _PAPER_SPACING)
    indices = rng.choice(len(grid), n_sources, replace=False)
    spectra = _runs(rng, n_bins, n_sources, *_PAPER_BAND_WIDTHS)
    activity = _runs(rng, n_slots, n_sources, n_slots // 4, n_slots // 2)
    response = _fading(rng, fading, n_sensors, n_bins, n_sources)
    received = gamma_m[:, None, indices] * response * spectra
    probes = _uniform_points(rng, _N_PROBES, _PAPER_CELLS, _PAPER_SPACING)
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
        probe_gains=_path_loss(probes, grid[indices], eta, _PAPER_SPACING),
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
        As in :func:`make_paper_scene`.
    n_sources : int, default=2
        R, at most 12 and at most ``n_bins``.

    Returns
    -------
    MovingScene
    """
    grid = _cell_centres(_PAPER_CELLS, _PAPER_SPACING)
    _check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots, period=period)
    _check_count("n_sources", n_sources, 1, min(len(grid) // 2, n_bins))
    _check_number("eta", eta)
    rng = _generator(random_state)

    sensors = _clear_of_grid(rng, grid, n_sensors)
    gamma_m = _path_loss(sensors, grid, eta, _PAPER_SPACING)
    spectra = _separate_bands(rng, n_bins, n_sources)
    signal = np.empty((n_sensors, n_bins, n_slots))
    indices = np.empty((n_slots, n_sources), dtype=np.intp)
    occupied = np.empty(0, dtype=np.intp)
    for start in range(0, n_slots, period):
        free = np.setdiff1d(np.arange(len(grid)), occupied)
        occupied = rng.choice(free, n_sources, replace=False)
        response = _fading(rng, "flat", n_sensors, n_bins, n_sources)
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
    _check_counts(n_sensors=n_sensors, n_bins=n_bins, n_slots=n_slots)
    _check_count("n_sources", n_sources, 0)
    _check_count("n_dims", n_dims, 2, 3)
    _check_count("always_on", always_on, 0, n_sources)
    _check_number("eta", eta)
    _check_number("shadowing_db", shadowing_db)
    _check_number("shadowing_range", shadowing_range)
    _check_number("floor_ripple_db", floor_ripple_db)
    _check_number("missing", missing, below=1.0)
    rng = _generator(random_state)

    cells = _FIELD_CELLS[:n_dims]
    grid = _cell_centres(cells, _FIELD_SPACING)
    sensors, locations, probes = (
        _uniform_points(rng, count, cells, _FIELD_SPACING)
        for count in (n_sensors, n_sources, _N_PROBES)
    )
    powers = 10 ** rng.uniform(-0.5, 0.5, n_sources)
    spectra = _runs(rng, n_bins, n_sources, n_bins // 10, n_bins // 4)
    activity = _two_bursts(rng, n_slots, n_sources)
    activity[:, :always_on] = 1.0
    places = np.vstack([sensors, probes])
    shadowing = shadowing_db * _correlated_normal(rng, places, shadowing_range, n_sources)
    gains = powers * _path_loss(places, locations, eta, _FIELD_SPACING) * 10 ** (shadowing / 10)
    floor = _FIELD_FLOOR_DISTANCE**-eta / 3 * _floor_shape(rng, n_sensors, n_bins, floor_ripple_db)
    return Scene(
        Y=_sense(rng, _compose(gains[:n_sensors], spectra, activity), floor, missing),
        sensors=sensors,
        grid=grid,
        gamma_m=_path_loss(sensors, grid, eta, _FIELD_SPACING),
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
        Any other parameter of :func:`make_field_scene`.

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


def _compose(spatial: Floats, spectra: Floats, activity: Floats) -> Floats:
    return (spatial[:, None, :] * spectra) @ activity.T


def _cell_centres(cells: tuple[int, ...], spacing: float) -> Floats:
    return (np.indices(cells).reshape(len(cells), -1).T + 0.5) * spacing


def _uniform_points(
    rng: np.random.Generator, count: int, cells: tuple[int, ...], spacing: float
) -> Floats:
    return rng.random((count, len(cells))) * np.array(cells) * spacing


def _clear_of_grid(rng: np.random.Generator, grid: Floats, count: int) -> Floats:
    points = np.empty((0, 2))
    while len(points) < count:
        drawn = _uniform_points(rng, count, _PAPER_CELLS, _PAPER_SPACING)
        points = np.vstack([points, drawn[cdist(drawn, grid).min(axis=1) >= _PAPER_CLEARANCE]])
    return points[:count]


def _path_loss(receivers: Floats, sources: Floats, eta: float, spacing: float) -> Floats:
    return np.maximum(cdist(receivers, sources), spacing / 10) ** -float(eta)


def _runs(rng: np.random.Generator, length: int, count: int, shortest: int, longest: int) -> Floats:
    """Return ``count`` columns of zeros, each with one run of ones at a random place."""
    widths = np.clip(rng.integers(shortest, longest + 1, count), 1, length)
    starts = rng.integers(0, length - widths + 1)
    position = np.arange(length)[:, None]
    return ((position >= starts) & (position < starts + widths)).astype(np.float64)


def _disjoint_runs(rng: np.random.Generator, length: int, widths: Indices, gap: int) -> Floats:
    """Return a column for each width, with runs of ones that lie at least ``gap`` apart."""
    slack = length - widths.sum() - gap * (len(widths) - 1)
    packed_starts = np.cumsum(widths + gap) - (widths + gap)
    starts = packed_starts + np.sort(rng.integers(0, slack + 1, len(widths)))
    position = np.arange(length)[:, None]
    return ((position >= starts) & (position < starts + widths)).astype(np.float64)


def _separate_bands(rng: np.random.Generator, n_bins: int, count: int) -> Floats:
    narrowest, widest = _PAPER_BAND_WIDTHS
    widths = np.minimum(rng.integers(narrowest, widest + 1, count), n_bins // count)
    return _disjoint_runs(rng, n_bins, widths, gap=0)


def _two_bursts(rng: np.random.Generator, n_slots: int, count: int) -> Floats:
    activity = np.ones((n_slots, count))
    if n_slots >= 3:  # Two bursts need a slot between them.
        for column in activity.T:
            widths = np.maximum(rng.integers(n_slots // 10, n_slots // 4 + 1, 2), 1)
            column[:] = _disjoint_runs(rng, n_slots, widths, gap=1).sum(axis=1)
    return activity


def _fading(
    rng: np.random.Generator, kind: str, n_sensors: int, n_bins: int, n_sources: int
) -> Floats:
    """Return power gains of mean 1 that broadcast to ``(N, F, R)``."""
    real, imaginary = rng.standard_normal((2, n_sensors, _PAPER_N_TAPS, n_sources))
    taps = (real + 1j * imaginary) / np.sqrt(2 * _PAPER_N_TAPS)
    if kind == "flat":
        return np.sum(np.abs(taps) ** 2, axis=1, keepdims=True)
    phases = np.outer(np.arange(n_bins) / n_bins, np.arange(_PAPER_N_TAPS))
    return np.abs(np.exp(-2j * np.pi * phases) @ taps) ** 2


def _add_white_noise(rng: np.random.Generator, signal: Floats, snr_db: float) -> Floats:
    if not _is_real(snr_db) or not snr_db > -np.inf:
        raise ValueError(f"snr_db should be a number of dB, or inf for no noise; got {snr_db!r}.")
    deviation = np.sqrt(np.mean(signal**2)) * 10 ** (-snr_db / 20)
    return signal + deviation * rng.standard_normal(signal.shape)


def _correlated_normal(
    rng: np.random.Generator, places: Floats, correlation_range: float, count: int
) -> Floats:
    white = rng.standard_normal((len(places), count))
    if correlation_range == 0:
        return white
    correlation = np.exp(-cdist(places, places) / correlation_range)
    return np.linalg.cholesky(correlation + 1e-10 * np.eye(len(places))) @ white


def _floor_shape(rng: np.random.Generator, n_sensors: int, n_bins: int, ripple_db: float) -> Floats:
    level_db = rng.uniform(-3.0, 3.0, (n_sensors, 1))
    cycles = rng.uniform(1.0, 4.0, (n_sensors, 1))
    phase = rng.random((n_sensors, 1))
    ripple = np.sin(2 * np.pi * (cycles * np.arange(n_bins) / n_bins + phase))
    return 10 ** ((level_db + ripple_db * ripple) / 10)


def _sense(rng: np.random.Generator, power: Floats, floor: Floats, missing: float) -> Floats:
    """Add the floor, the noise and the gaps to ``power`` in place, one sensor at a time."""
    n_slots = power.shape[2]
    n_missing = min(round(missing * n_slots), n_slots - 1)
    for readings, sensor_floor in zip(power, floor, strict=True):
        readings += sensor_floor[:, None]
        readings *= rng.gamma(_FIELD_N_AVERAGES, 1 / _FIELD_N_AVERAGES, readings.shape)
        readings[:, rng.permutation(n_slots)[:n_missing]] = np.nan
    return power


def _generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state should be a non-negative integer, a Generator, a RandomState or None; "
            f"got {random_state!r}."
        ) from error


def _is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_count(name: str, value: Any, least: int, most: float = np.inf) -> None:
    if not (_is_real(value) and least <= value <= most and isinstance(value, Integral)):
        allowed = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} should be an integer {allowed}; got {value!r}.")


def _check_counts(**counts: int) -> None:
    for name, value in counts.items():
        _check_count(name, value, 1)


def _check_number(name: str, value: float, below: float = np.inf) -> None:
    if not (_is_real(value) and 0 <= value < below):
        limit = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"{name} should be a number, at least 0 and {limit}; got {value!r}.")
