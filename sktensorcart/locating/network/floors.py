"""Tell from a receiver's readings alone where they stop being measurements of the signal."""

from typing import NamedTuple, Self

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.locating.gaps import gaps_follow_the_level
from sktensorcart.locating.network.likelihood import OFF, WEAK
from sktensorcart.propagation.shadowing import DB_PER_LN

_ENOUGH = 20  # readings, for a receiver's quantiles
_PILED_UP = 2.5  # how much farther readings reach up than down, if they rest on a floor
_GAPPY = 0.02  # share of gaps from which a sensitivity may be in sight
_ALIKE = 4.0  # dB by which the floors of receivers with one gain differ
_FAR = 30.0  # dB
_LEAST_WEAK = 2.0  # dB over the lowest readings, up to which they are weak
_MOST_WEAK, _MOST_OVER_NOISE = 8.0, 5.0  # and at most: of packets, and where the noise is logged
_SURELY_OFF = 20.0  # minus the log of the chance of a silence


class Floors(NamedTuple):
    """What the low end of each receiver's readings shows. Arrays are ``(N,)``, in dB."""

    noise: Array  # that adds to every reading; -inf if none is seen
    limits: Array  # of the signal; readings under them are weak
    offsets: Array  # what the floors say of the receivers' gains
    telling: bool  # whether gaps say anything of the signal

    @classmethod
    def of(cls, sensors: Array, db: Array) -> Self:
        """Look at M transmissions, ``(M, N)``."""
        heard, n_sensors = np.isfinite(db), db.shape[1]
        often, shares = heard.sum(axis=0) >= _ENOUGH, [0.03, 0.1, 0.25, 0.4, 0.97]
        own = [np.quantile(db[heard[:, n], n], shares) for n in np.flatnonzero(often)]
        usual = np.median(own, axis=0) if len(own) >= 3 else np.quantile(db[heard], shares)
        quantiles = np.tile(usual, (n_sensors, 1))
        quantiles[often] = np.reshape(own, (-1, len(shares)))
        lowest, low, quarter, middle, high = quantiles.T
        telling = gaps_follow_the_level(sensors, db)
        gappy = telling & (np.isnan(db).mean(axis=0) > _GAPPY)
        noise, offsets = np.full(n_sensors, -np.inf), np.zeros(n_sensors)
        if np.median((high - middle) / (middle - lowest + 0.5)) < _PILED_UP:
            return cls(noise, np.where(gappy, low, lowest.min() - _FAR), offsets, telling)
        odd = lowest - np.median(lowest)
        offsets = odd**3 / (odd**2 + _ALIKE**2)
        limits = lowest + np.clip(
            3 * (quarter - lowest), _LEAST_WEAK, _MOST_WEAK if telling else _MOST_OVER_NOISE
        )
        noise = noise if telling else lowest
        return cls(noise, _less(limits, noise), offsets, telling)

    def signals(self, db: Array) -> Array:
        """Return readings without the noise, and with `WEAK` for those under the limits."""
        with np.errstate(invalid="ignore", divide="ignore"):
            signals = np.where(db <= self.noise, WEAK, _less(db, self.noise))
        signals = np.where(signals < self.limits, WEAK, signals)
        return signals if self.telling else np.where(np.isnan(db), OFF, signals)


def with_outages(db: Array, times: Array) -> Array:
    """Mark a receiver `OFF` while it misses far more of like transmissions than usual."""
    order = np.argsort(times, kind="stable")
    heard = np.isfinite(db[order])
    loudest = np.where(heard, db[order], -np.inf).argmax(axis=1)
    marked, counts = db.copy(), np.bincount(loudest) + 1
    for n, column in enumerate(heard.T):
        surprises = -np.log1p(-np.bincount(loudest, column) / counts)[loudest] * ~column
        silences = column.cumsum()
        off = ~column & (np.bincount(silences, surprises)[silences] > _SURELY_OFF)
        marked[order[off], n] = OFF
    return marked


def _less(db: Array, noise: Array) -> Array:
    return db + DB_PER_LN * np.log1p(-np.exp((noise - db) / DB_PER_LN))
