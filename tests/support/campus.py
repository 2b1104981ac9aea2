"""A surveyed network, for calibration."""

import numpy as np

from sktensorcart import from_db


class Campus:
    """Receivers with their own gains, floors and smooth 6 dB shadowing fields; eta is 3."""

    def __init__(self, n_dims=2, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.sides = np.array([1000.0, 1000.0, 300.0])[:n_dims]
        self.sensors = self.places(16)
        self.gains = from_db(rng.uniform(-20, 20, 16))
        self.floors = self.gains * from_db(rng.uniform(-3, 3, 16)) / 600.0**3
        self.waves = rng.normal(0, 1 / 150, (16, 40, n_dims))
        self.phases = rng.uniform(0, 2 * np.pi, (16, 40, 1))
        self.route = self.places(250)
        self.survey = self.read(self.route)

    def places(self, count):
        return self.rng.uniform(0, self.sides, (count, len(self.sides)))

    def true_gains(self, places):
        shadowing = 6 * np.sqrt(2 / 40) * np.cos(self.waves @ places.T + self.phases).sum(axis=1)
        distances = np.linalg.norm(self.sensors[:, None] - places, axis=2).clip(min=5.0)
        return self.gains[:, None] * from_db(shadowing) / distances**3

    def read(self, places, power=1.0, floor_db=0.0, gain_db=0.0):
        shape = (16, len(places))
        signal = power * self.true_gains(places) * from_db(self.rng.normal(0, 2, shape))
        noise = (self.floors * from_db(floor_db))[:, None] * self.rng.gamma(100, 0.01, shape)
        return (np.reshape(from_db(gain_db), (-1, 1)) * (signal + noise))[:, None]
