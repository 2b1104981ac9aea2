"""Bands full of stations, each at a place of its own or dealt to a few masts."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._typing import Array
from sktensorcart.datasets._area import Area, Transmitters
from sktensorcart.datasets._arguments import (
    Seed,
    check_count,
    check_counts,
    check_number,
    check_share,
    generator,
)
from sktensorcart.datasets._layout import N_PROBES, two_bursts
from sktensorcart.datasets._rough import Roughness
from sktensorcart.datasets._scenes import Scene

_CHANNELS_PER_STATION = 2
_CHANNEL_BINS = 8
_STATION_SIGMA_BINS = 1.6


def make_crowded_scene(
    *,
    n_sources: int = 50,
    n_sensors: int = 30,
    n_slots: int = 100,
    random_state: Seed = None,
    **options: Any,
) -> Scene:
    """Simulate the field scene with a band full of stations that are always on.

    The band has F = 16 R bins, in channels 8 bins apart, of which a random half hold one station
    each. Spectra are Gaussian with a standard deviation of 1.6 bins. Powers are within 10 dB of 1.

    Parameters
    ----------
    n_sources, n_sensors, n_slots : int, default=50, 30, 100
        R, N and T.
    random_state : int, Generator, RandomState or None, default=None
        One seed gives the same layout and noise whatever the switches are.
    **options
        The switches of `make_rough_scene`, which here are off by default; and ``eta``,
        ``shadowing_db``, ``shadowing_range``, ``n_dims``, ``missing`` and ``floor_ripple_db`` of
        `make_field_scene`.

    Returns
    -------
    Scene

    Examples
    --------
    >>> make_crowded_scene(n_sources=10, random_state=0)
    Scene(Y: (30, 160, 100), 10 sources, 400 grid points)
    """
    check_counts(n_sources=n_sources, n_sensors=n_sensors, n_slots=n_slots)
    area, roughness = _split_options(options)
    rng = generator(random_state)

    sensors, locations, probes = (
        area.draw_points(rng, count) for count in (n_sensors, n_sources, N_PROBES)
    )
    powers, spectra = _station_powers(rng, n_sources), _station_spectra(rng, n_sources)
    sources = Transmitters(locations, powers, spectra, np.ones((n_slots, n_sources)))
    shadowing = area.shadowing_db * area.draw_shadowing(rng, sensors, probes, n_sources)
    return roughness.apply(rng, area.observe(rng, sources, sensors, probes, shadowing))


def make_masts_scene(
    *,
    n_sources: int = 50,
    n_sites: int = 4,
    n_sensors: int = 30,
    n_slots: int = 100,
    switching: float = 0.3,
    carrier_shadowing_db: float = 0.0,
    spectra: ArrayLike | None = None,
    activity: ArrayLike | None = None,
    random_state: Seed = None,
    **options: Any,
) -> Scene:
    """Simulate the crowded scene with its stations dealt evenly to a few masts.

    The carriers of a mast share its place and its shadowing. ``site_labels`` names their mast.

    Parameters
    ----------
    n_sources, n_sensors, n_slots : int, default=50, 30, 100
        R, N and T.
    n_sites : int, default=4
        Number of masts, at most R. They are uniform over the area.
    switching : float, default=0.3
        Share of the stations that are on only in two bursts, of a tenth to a quarter of the slots
        each. The others are always on.
    carrier_shadowing_db : float, default=0.0
        Standard deviation of further shadowing, independent between carriers and with the same
        range. The scene's ``shadowing_db`` is that of the two together.
    spectra : array-like of shape (F, R), optional
        Linear spectra to use instead of the Gaussian ones. Their shape overrides ``n_sources``,
        and each column is scaled to peak at 1.
    activity : array-like of shape (T, R), optional
        Linear power over the slots, which ``switching`` then interrupts. Its length overrides
        ``n_slots``, and each column is scaled to peak at 1.
    random_state : int, Generator, RandomState or None, default=None
        One seed gives the same layout and noise whatever ``switching``, ``carrier_shadowing_db``
        and the switches are.
    **options
        As in `make_crowded_scene`.

    Returns
    -------
    Scene

    Examples
    --------
    >>> scene = make_masts_scene(n_sources=10, random_state=0)
    >>> np.bincount(scene.site_labels).tolist()
    [3, 3, 2, 2]
    """
    check_counts(n_sources=n_sources, n_sensors=n_sensors, n_slots=n_slots)
    check_share("switching", switching)
    check_number("carrier_shadowing_db", carrier_shadowing_db)
    area, roughness = _split_options(options)
    rng = generator(random_state)
    shapes = _station_spectra(rng, n_sources) if spectra is None else _profiles("spectra", spectra)
    n_sources = shapes.shape[1]
    check_count("n_sites", n_sites, 1, n_sources)
    levels = np.ones((n_slots, n_sources)) if activity is None else _profiles("activity", activity)
    if levels.shape[1] != n_sources:
        raise ValueError(
            f"activity should be (n_slots, {n_sources}), a column for each source; "
            f"got shape {levels.shape}."
        )

    sensors, masts, probes = (
        area.draw_points(rng, count) for count in (n_sensors, n_sites, N_PROBES)
    )
    labels = rng.permutation(n_sources) % n_sites
    powers = _station_powers(rng, n_sources)
    sources = Transmitters(masts[labels], powers, shapes, _interrupt(rng, levels, switching))
    shadowing = area.shadowing_db * area.draw_shadowing(rng, sensors, probes, n_sites)[:, labels]
    shadowing += carrier_shadowing_db * area.draw_shadowing(rng, sensors, probes, n_sources)
    scene = roughness.apply(rng, area.observe(rng, sources, sensors, probes, shadowing))
    total_db = float(np.hypot(area.shadowing_db, carrier_shadowing_db))
    return replace(scene, site_labels=labels, shadowing_db=total_db)


def _split_options(options: dict[str, Any]) -> tuple[Area, Roughness]:
    of_area, of_roughness = ([field.name for field in fields(kind)] for kind in (Area, Roughness))
    for name in options:
        if name not in of_area + of_roughness:
            raise TypeError(
                f"{name} is no parameter of this scene; "
                f"its further options are {', '.join(of_area + of_roughness)}."
            )
    return (
        Area(**{name: options[name] for name in of_area if name in options}),
        Roughness(**{name: options[name] for name in of_roughness if name in options}),
    )


def _station_powers(rng: np.random.Generator, count: int) -> Array:
    return 10 ** rng.uniform(-1.0, 1.0, count)


def _station_spectra(rng: np.random.Generator, count: int) -> Array:
    n_channels = _CHANNELS_PER_STATION * count
    centres = _CHANNEL_BINS * rng.choice(n_channels, count, replace=False) + _CHANNEL_BINS // 2
    offsets = np.arange(_CHANNEL_BINS * n_channels)[:, None] - centres
    return np.exp(-((offsets / _STATION_SIGMA_BINS) ** 2) / 2)


def _interrupt(rng: np.random.Generator, levels: Array, share: float) -> Array:
    """Confine a share of the columns to two bursts."""
    n_slots, count = levels.shape
    switches = rng.permutation(count) < round(share * count)
    bursts = levels * two_bursts(rng, n_slots, count)
    # A given activity may be silent in both bursts, and is then switching already.
    activity = np.where(switches & bursts.any(axis=0), bursts, levels)
    return activity / activity.max(axis=0)


def _profiles(name: str, values: ArrayLike) -> Array:
    """Check given spectra or activity, and scale each column to peak at 1."""
    expected = f"{name} should be a 2-D array of linear power with a column for each source"
    try:
        columns = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}; got {type(values).__name__}: {error}.") from error
    if columns.ndim != 2 or columns.size == 0:
        raise ValueError(f"{expected}; got shape {columns.shape}.")
    usable = (np.isfinite(columns) & (columns >= 0)).all(axis=0) & columns.any(axis=0)
    if not usable.all():
        raise ValueError(
            f"{expected}; column {usable.argmin()} is all zero, or has a negative or non-finite "
            "value. Is it in dB?"
        )
    return columns / columns.max(axis=0)
