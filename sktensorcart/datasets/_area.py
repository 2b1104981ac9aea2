"""The square kilometre in which the field scene and its relatives are set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.datasets._arguments import check_count, check_number
from sktensorcart.datasets._layout import cell_centres, path_loss, receiver_response, uniform_points
from sktensorcart.datasets._scenes import Scene, compose

_CELLS = (20, 20, 4)
_SPACING = 50.0
_FLOOR_DISTANCE = 500.0
_N_AVERAGES = 16


class Transmitters(NamedTuple):
    """What is sent, and from where. The fields are those of `Scene`."""

    locations: Array
    powers: Array
    spectra: Array
    activity: Array


@dataclass(frozen=True)
class Area:
    """How power travels and is sensed. The fields are parameters of `make_field_scene`."""

    eta: float = 3.0
    shadowing_db: float = 6.0
    shadowing_range: float = 200.0
    n_dims: int = 2
    missing: float = 0.0
    floor_ripple_db: float = 0.0

    def __post_init__(self) -> None:
        check_count("n_dims", self.n_dims, 2, 3)
        for name in ("eta", "shadowing_db", "shadowing_range", "floor_ripple_db"):
            check_number(name, getattr(self, name))
        check_number("missing", self.missing, below=1.0)

    def draw_points(self, rng: np.random.Generator, count: int) -> Array:
        return uniform_points(rng, count, _CELLS[: self.n_dims], _SPACING)

    def draw_shadowing(
        self, rng: np.random.Generator, sensors: Array, probes: Array, count: int
    ) -> Array:
        """Return ``count`` correlated fields of variance 1, at the sensors and then the probes."""
        places = np.vstack([sensors, probes])
        white = rng.standard_normal((len(places), count))
        if self.shadowing_range == 0:
            return white
        correlation = np.exp(-cdist(places, places) / self.shadowing_range)
        return np.linalg.cholesky(correlation + 1e-10 * np.eye(len(places))) @ white

    def observe(
        self,
        rng: np.random.Generator,
        sources: Transmitters,
        sensors: Array,
        probes: Array,
        shadowing: Array,
    ) -> Scene:
        """Sense the sources through ``shadowing``, in dB at the sensors and then the probes."""
        locations, powers, spectra, activity = sources
        n_sensors = len(sensors)
        grid = cell_centres(_CELLS[: self.n_dims], _SPACING)
        path_gains = path_loss(np.vstack([sensors, probes]), locations, self.eta, _SPACING)
        gains = powers * path_gains * 10 ** (shadowing / 10)
        level_db = rng.uniform(-3.0, 3.0, (n_sensors, 1))
        floor_shape = receiver_response(rng, level_db, self.floor_ripple_db, len(spectra))
        floor = _FLOOR_DISTANCE**-self.eta / 3 * floor_shape
        return Scene(
            Y=_sense(rng, compose(gains[:n_sensors], spectra, activity), floor, self.missing),
            sensors=sensors,
            grid=grid,
            gamma_m=path_loss(sensors, grid, self.eta, _SPACING),
            eta=float(self.eta),
            locations=locations,
            grid_indices=cdist(locations, grid).argmin(axis=1),
            powers=powers,
            spectra=spectra,
            activity=activity,
            gains=gains[:n_sensors],
            noise_floor=floor,
            shadowing_db=float(self.shadowing_db),
            shadowing_range=float(self.shadowing_range),
            probes=probes,
            probe_gains=gains[n_sensors:],
        )


def _sense(rng: np.random.Generator, power: Array, floor: Array, missing: float) -> Array:
    """Add the floor, the noise and the gaps to ``power`` in place, one sensor at a time."""
    n_slots = power.shape[2]
    n_missing = min(round(missing * n_slots), n_slots - 1)
    for readings, sensor_floor in zip(power, floor, strict=True):
        readings += sensor_floor[:, None]
        readings *= rng.gamma(_N_AVERAGES, 1 / _N_AVERAGES, readings.shape)
        readings[:, rng.permutation(n_slots)[:n_missing]] = np.nan
    return power
