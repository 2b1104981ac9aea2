"""One steady transmitter in one channel, heard along a route."""

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.datasets._arguments import Seed, check_count, check_number, generator
from sktensorcart.datasets._layout import (
    N_PROBES,
    cell_centres,
    sector_db,
    uniform_points,
    wave_field,
)
from sktensorcart.datasets._scenes import Scene, steady_scene

_CELLS, _SPACING = (20, 20), 50.0
_WAYPOINTS = 12
_BACK_LOBE_DB = 20.0  # of `sector_db`


def make_route_scene(
    *,
    n_readings: int = 1000,
    eta: float = 3.0,
    height: float = 30.0,
    shadowing_db: float = 6.0,
    shadowing_range: float = 100.0,
    pattern_db: float = 6.0,
    body_db: float = 6.0,
    unheard: float = 0.2,
    random_state: Seed = None,
) -> Scene:
    """Simulate one receiver that is driven past a steady transmitter, and logs what it hears.

    The route joins 12 random points of a square kilometre, in which the transmitter is uniform.
    Each reading has Rayleigh fading of its own, so its level in dB has a heavy lower tail.

    Parameters
    ----------
    n_readings : int, default=1000
        Readings that are tried, at even steps along the route.
    eta : float, default=3.0
        Path-loss exponent.
    height : float, default=30.0
        Of the transmitter over the receiver. Path loss levels off at about this distance.
    shadowing_db : float, default=6.0
        Standard deviation of the log-normal shadowing.
    shadowing_range : float, default=100.0
        Shadowing is correlated as ``exp(-distance / shadowing_range)``; 0 makes it white.
    pattern_db : float, default=6.0
        Front-to-back ratio of the antenna, whose pattern is that of `make_sector_scene`, scaled.
    body_db : float, default=6.0
        The same for the receiver, whose antenna turns with the route and is shaded by its carrier.
    unheard : float, default=0.2
        Share of the readings that are under the receiver's sensitivity, and are not logged.
    random_state : int, Generator, RandomState or None, default=None
        Seed.

    Returns
    -------
    Scene
        Its sensors are the places of the logged readings, in order; ``Y`` is ``(N, 1, 1)``.

    Examples
    --------
    >>> make_route_scene(random_state=0)
    Scene(Y: (800, 1, 1), 1 sources, 400 grid points)
    """
    check_count("n_readings", n_readings, 2)
    check_number("unheard", unheard, below=1.0)
    for name, value in {
        "eta": eta,
        "height": height,
        "shadowing_db": shadowing_db,
        "shadowing_range": shadowing_range,
        "pattern_db": pattern_db,
        "body_db": body_db,
    }.items():
        check_number(name, value)
    rng = generator(random_state)
    waypoints, location, probes = (
        uniform_points(rng, count, _CELLS, _SPACING) for count in (_WAYPOINTS, 1, N_PROBES)
    )
    places = np.vstack([_follow(waypoints, n_readings), probes])
    levels = shadowing_db * wave_field(rng, places, shadowing_range)[:, None]
    levels += pattern_db / _BACK_LOBE_DB * sector_db(places, location, rng.uniform(0, 2 * np.pi, 1))
    gains = np.hypot(cdist(places, location), height) ** -float(eta) * 10 ** (levels / 10)
    east, north = np.gradient(places[:n_readings], axis=0).T
    facing = np.arctan2(north, east) + rng.uniform(0, 2 * np.pi)
    body = body_db / _BACK_LOBE_DB * sector_db(location, places[:n_readings], facing)[0]
    readings = gains[:n_readings, 0] * 10 ** (body / 10) * rng.exponential(size=n_readings)
    logged = np.flatnonzero(readings >= np.quantile(readings, unheard))
    return steady_scene(
        readings[logged],
        places[logged],
        cell_centres(_CELLS, _SPACING),
        _SPACING,
        location,
        float(eta),
        gains=gains[logged],
        shadowing_db=float(shadowing_db),
        shadowing_range=float(shadowing_range),
        probes=probes,
        probe_gains=gains[n_readings:],
    )


def _follow(waypoints: Array, count: int) -> Array:
    travelled = np.append(0.0, np.linalg.norm(np.diff(waypoints, axis=0), axis=1).cumsum())
    steps = np.linspace(0.0, travelled[-1], count)
    return np.column_stack([np.interp(steps, travelled, axis) for axis in waypoints.T])
