"""A network that stays, and the devices that it hears on one day or another."""

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart import from_db, to_db
from sktensorcart.io import Campaign

N_BINS, STEP, FIRST_BIN = 32, 25e3, 433.5e6
START = np.datetime64("2025-06-01T00:00:00", "us")
FLOOR = 500.0**-3 / 3
AVERAGES = 16


class Area:
    """Receivers in a square kilometre, and places that send 20 to 30 dB over the floor at 500 m.

    Shadowing is 6 dB. Links are Rician over the band, differ by 1.5 dB from day to day, and fade
    by 2 dB from slot to slot. Floors are within 3 dB of each other, and 1 dB from day to day.
    """

    def __init__(self, seed, n_sensors, n_places):
        self.rng = rng = np.random.default_rng(seed)
        self.sensors = rng.uniform(0, 1000, (n_sensors, 2))
        self.places = rng.uniform(100, 900, (n_places, 2))
        root = np.linalg.cholesky(np.exp(-cdist(self.sensors, self.sensors) / 200))
        gains = np.maximum(cdist(self.sensors, self.places), 30) ** -3.0
        gains *= from_db(6 * root @ rng.normal(size=gains.shape) + rng.uniform(15, 25, n_places))
        taps = rng.normal(size=(*gains.shape, 4, 2)) @ [1, 1j] / np.sqrt(8)
        self.links = gains[..., None] * np.abs(0.75**0.5 + np.fft.fft(taps, N_BINS) / 2) ** 2
        self.floors = FLOOR * from_db(rng.uniform(-3, 3, n_sensors))

    def record(self, emitted, seconds=10, day=0):
        """Return the campaign of what is `emitted` at each place, ``(places, F, T)``."""
        rng, n_slots = self.rng, emitted.shape[2]
        links = self.links * from_db(1.5 * rng.normal(size=(*self.links.shape[:2], 1)) / 2**0.5)
        fades = from_db(2 * rng.normal(size=(*links.shape[:2], n_slots)))
        times = START + np.timedelta64(day, "D") + np.arange(n_slots) * np.timedelta64(seconds, "s")
        warmth = np.sin(2 * np.pi * np.arange(n_slots) * seconds / 86_400)
        floors = self.floors[:, None] * from_db(rng.normal(size=(len(links), 1)) / 2**0.5 + warmth)
        power = np.einsum("npf,npt,pft->nft", links, fades, emitted) + floors[:, None]
        power *= rng.gamma(AVERAGES, 1 / AVERAGES, power.shape)
        names = [f"rx{n}" for n in range(len(power))]
        frequencies = FIRST_BIN + STEP * np.arange(N_BINS)
        return Campaign(power, self.sensors, names, frequencies, times, None)


def band(centre):
    """Return a spectrum of about five bins, ``(F, 1)``."""
    spectrum = np.exp(-0.5 * np.square(np.arange(N_BINS) - centre))
    return (spectrum * (spectrum > 1e-3))[:, None]


def write_logs(campaign, folder):
    """Write the logs as rtl_power does, and return the sensors table."""
    low = int(FIRST_BIN - STEP / 2)
    hop = f"{low}, {low + int(STEP) * N_BINS}, {STEP:.2f}, {AVERAGES}"
    stamps = [str(time).replace("T", ", ") for time in campaign.times.astype("M8[s]")]
    table = ["name,x,y,file"]
    for name, (x, y), power in zip(campaign.names, campaign.sensors, campaign.tensor, strict=True):
        sweeps = (", ".join(f"{x:.2f}" for x in (*each, each[-1])) for each in to_db(power).T)
        rows = (f"{stamp}, {hop}, {levels}\n" for stamp, levels in zip(stamps, sweeps, strict=True))
        (folder / f"{name}.csv").write_text("".join(rows))
        table.append(f"{name},{x:.2f},{y:.2f},{name}.csv")
    (folder / "sensors.csv").write_text("\n".join(table) + "\n")
    return folder / "sensors.csv"
