"""Scenes in which the map is hard: unheard places, roaming sensors, walls, and smooth fields."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart import from_db
from sktensorcart.datasets import make_field_scene


class Levels(NamedTuple):
    """One source in one bin and slot."""

    sensors: np.ndarray
    power: np.ndarray
    probes: np.ndarray
    truth: np.ndarray


def waves(rng: np.random.Generator, places: np.ndarray, length: float, order: float) -> np.ndarray:
    """Return a field of unit variance with a Matérn correlation of this order."""
    pace = rng.normal(size=(2, 300)) / np.sqrt(rng.gamma(order, 1 / order, 300)) / length
    return np.sqrt(2 / 300) * np.cos(places @ pace + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1)


def smooth_lattice(seed: int, sensed: float, order: float) -> Levels:
    rng, cells = np.random.default_rng(seed), np.indices((50, 50)).reshape(2, -1).T * 1.0
    distances = np.linalg.norm(cells - rng.uniform(5, 45, 2), axis=1)
    power = np.hypot(distances, 2.5) ** -2.5 * from_db(5 * waves(rng, cells, 10, order))
    read = rng.permutation(len(cells))[: round(sensed * len(cells))]
    return Levels(cells[read], power[read], cells, power)


def drive(seed: int, sensitivity: float) -> Levels:
    """Streets 200 m apart, of which every third is held out. Most readings are too weak to log."""
    rng = np.random.default_rng(seed)
    streets = np.stack(np.meshgrid(np.arange(0, 2000, 25.0), np.arange(0, 2001, 200.0)), axis=-1)
    streets = np.vstack([streets, streets[..., ::-1]]) + rng.normal(0, 2, (22, 80, 2))
    places, held_out = streets.reshape(-1, 2), np.arange(22).repeat(80) % 3 == 1
    db = -120 - 37 * np.log10(np.hypot(cdist(places, rng.uniform(700, 1300, (1, 2))), 30) / 1e3)
    power = from_db(db[:, 0] + 7 * waves(rng, places, 100, 0.5) + rng.normal(0, 2, len(db)))
    logged = np.where(power > sensitivity, power, np.nan)
    return Levels(places[~held_out], logged[~held_out], places[held_out], power[held_out])


def roaming(seed: int) -> tuple:
    """Return the field scene, and its tensor with each of 20 slots read at 30 places of its own."""
    scene = make_field_scene(n_sensors=600, n_bins=32, n_slots=20, random_state=seed)
    read = np.arange(600)[:, None] % 20 == np.arange(20)
    return scene, np.where(read[:, None], scene.Y, np.nan)


def through_walls(places: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return free-space gains, less 8 dB for each wall between rooms of 10 m."""
    walls = cdist(places // 10, sources // 10, "cityblock")
    return from_db(-8 * walls) / np.maximum(cdist(places, sources), 1) ** 2
