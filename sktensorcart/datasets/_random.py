"""A whole world from each seed: its network, its devices, its links and its receivers."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d, shift
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.datasets._area import Area
from sktensorcart.datasets._arguments import Seed, check_count, generator
from sktensorcart.datasets._devices import DEVICES, Parts, draw_channel
from sktensorcart.datasets._layout import N_PROBES, cell_centres, path_loss, receiver_response
from sktensorcart.datasets._scenes import Scene

_SIDE, _SPACING = 1000.0, 50.0
_MOST_READINGS = 2**21  # of a world whose length is drawn
_N_TAPS = 5
# Each condition's chance of being present, and the range of its strength if it is.
_CONDITIONS = {
    "scatter": (0.6, 0.0, 1.0),
    "fading_db": (0.6, 0.0, 3.0),
    "mistuning": (0.3, 0.0, 0.4),
    "missed": (0.15, 0.0, 0.6),
    "gain_db": (0.5, 0.0, 3.0),
    "ripple_db": (0.5, 0.0, 1.5),
    "gaps": (0.3, 0.0, 0.3),
    "warm_up_db": (0.2, 0.0, 2.5),
    "step_db": (0.15, 0.0, 3.0),
}


@dataclass(frozen=True, eq=False, repr=False)
class RandomScene(Scene):
    """A `Scene` that also says what was drawn. A device is a site, with a source for each channel.

    Attributes
    ----------
    kinds : tuple of str
        Each site's kind: "steady", "spells", "bursts", "traffic", "hopper", "sweep" or "wide".
    conditions : dict of str to float
        The strength of each roughness, 0 if it is absent. See `make_random_scene`.
    """

    kinds: tuple[str, ...] = ()
    conditions: dict[str, float] = field(default_factory=dict)


def make_random_scene(
    *,
    n_sensors: int | None = None,
    n_devices: int | None = None,
    n_slots: int | None = None,
    random_state: Seed = None,
) -> RandomScene:
    """Simulate a square kilometre in which everything is drawn from the seed.

    Sensors are scattered, on a lattice, in a ring or in clusters. Devices are of a few kinds, and
    some share a channel. The band has 16 to 128 bins, a reading is a mean of 8 to 128 looks, eta
    is 2.5 to 3.5, and shadowing is 3 to 8 dB over 100 to 300 m. Each of these ``conditions`` is
    absent, or present at a random strength:

    - ``scatter``: the share of each link's power that fades over the band, up to Rayleigh's 1.
    - ``fading_db``: each link's log-normal fading over the slots, up to 3 dB.
    - ``mistuning``: the spread of the receivers' tuning, up to 0.4 bins.
    - ``missed``: the chance that a sweep which is out of step misses a device, up to 0.6.
    - ``gain_db``, ``ripple_db``: the receivers' gains and ripple, up to 3 and 1.5 dB.
    - ``gaps``: the share of each sensor's slots that is missing, up to 0.3.
    - ``warm_up_db``: the rise of all floors over the recording, up to 2.5 dB.
    - ``step_db``: a step in the gain of a third of the receivers, up to 3 dB.

    Parameters
    ----------
    n_sensors : int, optional
        By default 4 to 100.
    n_devices : int, optional
        By default 0 to 20.
    n_slots : int, optional
        By default 1 to 3,000, within about two million readings.
    random_state : int, Generator, RandomState or None, default=None

    Returns
    -------
    RandomScene
        Its ``gains``, ``probe_gains`` and ``probe_map()`` are the local mean.

    Examples
    --------
    >>> scene = make_random_scene(n_sensors=12, n_devices=3, random_state=0)
    >>> len(scene.sensors), len(scene.kinds)
    (12, 3)
    """
    given = {"n_sensors": (n_sensors, 1), "n_devices": (n_devices, 0), "n_slots": (n_slots, 1)}
    for name, (count, least) in given.items():
        if count is not None:
            check_count(name, count, least)
    rng = generator(random_state)
    shape, n_devices = _draw_sizes(rng, n_sensors, n_devices, n_slots)
    sensors, places = _draw_sensors(rng, shape[0]), rng.uniform(0.05, 0.95, (n_devices, 2)) * _SIDE
    kinds, devices = _draw_devices(rng, n_devices, *shape[1:])
    conditions = {
        name: float((rng.random() < chance) * rng.uniform(low, high))
        for name, (chance, low, high) in _CONDITIONS.items()
    }

    area = Area(rng.uniform(2.5, 3.5), rng.uniform(3.0, 8.0), rng.uniform(100.0, 300.0))
    probes = area.draw_points(rng, N_PROBES)
    shadowing = area.shadowing_db * area.draw_shadowing(rng, sensors, probes, n_devices)
    powers = 10 ** (rng.uniform(0.0, 1.5) + rng.uniform(0.0, 1.0, n_devices))
    gains = path_loss(np.vstack([sensors, probes]), places, area.eta, _SPACING)
    gains *= powers * 10 ** (shadowing / 10)
    floor = (_SIDE / 2) ** -area.eta / 3 * 10 ** rng.uniform(-0.3, 0.3, (shape[0], 1))
    Y, floor = _record(rng, shape, gains[: shape[0]], devices, floor, conditions)

    sites: Indices = np.repeat(np.arange(n_devices), [part.shape[1] for part, _ in devices])
    spectra, activity = (
        np.hstack([np.zeros((size, 0)), *(parts[axis] for parts in devices)])
        for axis, size in enumerate(shape[1:])
    )
    grid = cell_centres((int(_SIDE / _SPACING),) * 2, _SPACING)
    return RandomScene(
        Y=Y,
        sensors=sensors,
        grid=grid,
        gamma_m=path_loss(sensors, grid, area.eta, _SPACING),
        eta=area.eta,
        locations=places[sites],
        grid_indices=cdist(places[sites], grid).argmin(axis=1),
        powers=powers[sites],
        spectra=spectra,
        activity=activity,
        gains=gains[: shape[0], sites],
        noise_floor=floor,
        shadowing_db=area.shadowing_db,
        shadowing_range=area.shadowing_range,
        probes=probes,
        probe_gains=gains[shape[0] :, sites],
        site_labels=sites,
        kinds=kinds,
        conditions=conditions,
    )


def _draw_sizes(
    rng: np.random.Generator, n_sensors: int | None, n_devices: int | None, n_slots: int | None
) -> tuple[tuple[int, int, int], int]:
    """Return the tensor's shape and the number of devices. A given size moves no other draw."""
    drawn = np.exp(rng.uniform(np.log([4, 16, 30, 1.5]), np.log([101, 129, 3001, 22])))
    sensors, n_bins, slots, devices = drawn.astype(int).tolist()
    short, empty = rng.random(2) < (0.1, 0.04)
    slots = int(rng.choice([1, 1, 3, 10]) if short else slots)
    sensors = sensors if n_sensors is None else n_sensors
    slots = min(slots, max(_MOST_READINGS // (sensors * n_bins), 1)) if n_slots is None else n_slots
    return (sensors, n_bins, slots), min(devices, 20) * (
        not empty
    ) if n_devices is None else n_devices


def _draw_sensors(rng: np.random.Generator, count: int) -> Array:
    layout = rng.choice(["scattered", "lattice", "ring", "clusters"], p=[0.55, 0.15, 0.15, 0.15])
    points = rng.random((count, 2))
    if layout == "lattice":
        side = int(np.ceil(count**0.5))
        points = rng.permutation(cell_centres((side, side), 1 / side))[:count] + (points - 0.5) / 20
    elif layout == "ring":
        turns = np.exp(2j * np.pi * (np.arange(count) + points[:, 0] / 2) / count)
        points = 0.5 + np.column_stack([turns.real, turns.imag]) * (0.3 + points[:, 1:] / 5)
    elif layout == "clusters":
        centres = rng.uniform(0.15, 0.85, (int(rng.integers(3, 7)), 2))
        points = centres[np.arange(count) % len(centres)] + 0.3 * (points - 0.5)
    return points * _SIDE


def _draw_devices(
    rng: np.random.Generator, count: int, n_bins: int, n_slots: int
) -> tuple[tuple[str, ...], list[Parts]]:
    """Draw the devices of a band, which is home to a few kinds and shares some of its channels."""
    shares, sharing = rng.dirichlet(np.full(len(DEVICES), 0.5)), rng.uniform(0.0, 0.6)
    kinds = tuple(rng.choice(list(DEVICES), count, p=shares).tolist())
    channels: list[Array] = []
    devices = []
    for kind in kinds:
        shared = channels and rng.random() < sharing
        channels.append(
            channels[rng.integers(len(channels))] if shared else draw_channel(rng, n_bins)
        )
        spectra, activity = DEVICES[kind](rng, channels[-1], n_slots)
        devices.append((spectra, activity / activity.max()))
    return kinds, devices


def _record(
    rng: np.random.Generator,
    shape: tuple[int, int, int],
    gains: Array,
    devices: list[Parts],
    floor: Array,
    conditions: dict[str, float],
) -> tuple[Array, Array]:
    """Return the readings, and the mean floor in them."""
    n_sensors, n_bins, n_slots = shape
    looks, memory = np.exp(rng.uniform(np.log([8, 0.2]), np.log([128, 5.0])))
    level_db = conditions["gain_db"] * rng.standard_normal((n_sensors, 1))
    response = receiver_response(rng, level_db, conditions["ripple_db"], n_bins)
    time = (np.arange(n_slots) + 0.5) / n_slots
    warmth = 10 ** (conditions["warm_up_db"] * (time - 0.5) / 10)
    steps_db = conditions["step_db"] * rng.choice([-1, 0, 0, 0, 0, 1], (n_sensors, 1))
    steps = 10 ** (steps_db * (time > rng.random((n_sensors, 1))) / 10)
    Y = floor[:, :, None] * warmth * np.ones(shape)
    for readings, heard in zip(Y, gains, strict=True):
        offset = conditions["mistuning"] * rng.standard_normal()
        for gain, (spectra, activity) in zip(heard, devices, strict=True):
            over_band = _over_band(rng, n_bins, conditions["scatter"])
            received = shift(over_band * spectra, (offset, 0), order=1, mode="nearest")
            readings += (
                gain * received @ (_over_time(rng, n_slots, memory, conditions) * activity).T
            )
    Y *= response[:, :, None] * steps[:, None] * rng.gamma(looks, 1 / looks, shape)
    for readings in Y:
        readings[:, rng.permutation(n_slots)[: int(conditions["gaps"] * n_slots)]] = np.nan
    return Y, floor * response * (warmth * steps).mean(axis=1, keepdims=True)


def _over_band(rng: np.random.Generator, n_bins: int, scatter: float) -> Array:
    """Return a Rician link's power response of mean 1, ``(F, 1)``."""
    taps = rng.standard_normal((_N_TAPS, 2)) @ np.array([1, 1j]) / np.sqrt(2 * _N_TAPS)
    echoes = np.fft.fft(np.append(0, taps), n_bins)
    return np.abs(np.sqrt(1 - scatter) + np.sqrt(scatter) * echoes)[:, None] ** 2


def _over_time(
    rng: np.random.Generator, n_slots: int, memory: float, conditions: dict[str, float]
) -> Array:
    """Return a link's fading over the slots, ``(T, 1)``, of mean 1 with what a sweep misses."""
    margin = int(4 * memory) + 1
    pulse = gaussian_filter1d(1.0 * (np.arange(-margin, margin + 1) == 0), memory)
    white = rng.standard_normal(n_slots + 2 * margin)
    sigma = conditions["fading_db"] * np.log(10) / 10
    fading = np.exp(
        sigma * np.convolve(white, pulse / np.linalg.norm(pulse), "valid") - sigma**2 / 2
    )
    caught = rng.random(n_slots) >= conditions["missed"]
    return (fading * caught / (1 - conditions["missed"]))[:, None]
