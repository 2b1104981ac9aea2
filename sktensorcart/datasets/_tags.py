"""Tags that walk and rest among receivers which log only the packets that they hear."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.datasets._arguments import Seed, check_counts, generator

_SIDE, _HEIGHT = 1000.0, 10.0  # metres
_INTERVAL = 10.0  # seconds between a tag's packets
_WAVES = 64  # that make up a receiver's shadowing
_RANGE = 100.0  # metres, of the shadowing
_SHARED_RANGE = 150.0  # metres between receivers whose shadowing is alike
_SPELL = 40  # packets that a walk or a rest lasts, on average


@dataclass(frozen=True, repr=False)
class TagScene:
    """M transmissions, in order of time, with the truth.

    Attributes
    ----------
    X : ndarray of shape (M, N)
        Linear power at each receiver; NaN where it was not heard.
    sensors : ndarray of shape (N, 2)
    positions : ndarray of shape (M, 2)
        Where each was sent from, in metres.
    times : ndarray of shape (M,)
        In seconds.
    labels : ndarray of shape (M,)
        The number of its tag.
    gains : ndarray of shape (N,)
        Each receiver's linear gain.
    """

    X: Array
    sensors: Array
    positions: Array
    times: Array
    labels: Indices
    gains: Array

    def __repr__(self) -> str:
        return f"TagScene(X: {self.X.shape}, {self.labels.max() + 1} tags)"


def make_tag_scene(
    *,
    n_sensors: int = 25,
    n_tags: int = 5,
    n_packets: int = 100,
    speed: float = 1.0,
    heard: float = 0.4,
    eta: float = 3.0,
    shadowing_db: float = 5.0,
    fading_db: float = 3.0,
    gain_db: float = 3.0,
    random_state: Seed = None,
) -> TagScene:
    """Simulate tags in a square kilometre, each of its own power, that send every ten seconds.

    Parameters
    ----------
    n_sensors, n_tags, n_packets : int, default=25, 5, 100
        The last counts one tag's packets.
    speed : float, default=1.0
        Of a tag that walks, in metres a second. Each rests about a third of the time.
    heard : float, default=0.4
        The share of the readings that pass the receivers' sensitivities.
    eta : float, default=3.0
        The path-loss exponent.
    shadowing_db, fading_db, gain_db : float, default=5.0, 3.0, 3.0
        Standard deviations of what stays with a place, with a packet and with a receiver.
    random_state : int, Generator, RandomState or None, default=None
        Seed.

    Returns
    -------
    TagScene

    Examples
    --------
    >>> make_tag_scene(random_state=0)
    TagScene(X: (500, 25), 5 tags)
    """
    check_counts(n_sensors=n_sensors, n_tags=n_tags, n_packets=n_packets)
    if not 0 < heard <= 1:
        raise ValueError(f"heard is a share of the readings, above 0 and at most 1; got {heard!r}.")
    rng = generator(random_state)
    sensors = rng.uniform(0, _SIDE, (n_sensors, 2))
    positions = np.stack([_walk(rng, n_packets, speed * _INTERVAL) for _ in range(n_tags)], axis=1)
    positions, labels = positions.reshape(-1, 2), np.tile(np.arange(n_tags), n_packets)
    db = -10 * eta * np.log10(np.hypot(cdist(positions, sensors), _HEIGHT))
    db += shadowing_db * _shadowing(rng, positions, sensors) + rng.normal(0, fading_db, db.shape)
    db += rng.normal(0, 3, n_tags)[labels, None]
    if heard < 1:
        db[db < np.quantile(db, 1 - heard) + rng.normal(0, 2, n_sensors)] = np.nan
    gains = 10 ** (rng.normal(0, gain_db, n_sensors) / 10)
    times = np.arange(len(labels)) * _INTERVAL / n_tags
    return TagScene(gains * 10 ** (db / 10), sensors, positions, times, labels, gains)


def _walk(rng: np.random.Generator, count: int, stride: float) -> Array:
    spells = (rng.random(count) < 1 / _SPELL).cumsum()
    walking = (rng.random(spells[-1] + 1) < 2 / 3)[spells]
    headings = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.2, count).cumsum()
    steps = stride * walking[:, None] * np.column_stack([np.cos(headings), np.sin(headings)])
    inner = 0.9 * _SIDE  # a tag turns back near the edge
    free = rng.uniform(0, inner, 2) + steps.cumsum(axis=0)
    return 0.05 * _SIDE + inner - np.abs(free % (2 * inner) - inner)


def _shadowing(rng: np.random.Generator, places: Array, sensors: Array) -> Array:
    """Return fields of unit variance, ``(M, N)``, alike at near places and near receivers."""
    # Waves of Cauchy-distributed frequency add up to an exponential correlation.
    waves = rng.normal(size=(2, _WAVES)) / np.abs(rng.normal(size=_WAVES)) / _RANGE
    phases = places @ waves
    basis = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)
    shared = np.exp(-cdist(sensors, sensors) / _SHARED_RANGE) + 1e-9 * np.eye(len(sensors))
    return basis @ rng.normal(size=(2 * _WAVES, len(sensors))) @ np.linalg.cholesky(shared).T
