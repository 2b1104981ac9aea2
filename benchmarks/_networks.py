"""Measured networks: fixed receivers, and transmissions from known places."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyproj import Proj

NAMES = {
    "zebra_finch": "Zebra finch",
    "antwerp": "Antwerp",
    "ble_tracks": "BLE walks",
    "lille": "Lille",
    "powder": "POWDER",
    "warsaw": "Warsaw",
}


class Recording(NamedTuple):
    sensors: np.ndarray  # (N, d), metres
    db: np.ndarray  # (M, N), NaN where not heard
    places: np.ndarray  # (M, d)
    times: np.ndarray | None = None  # (M,), seconds
    labels: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> "Recording":
        return Recording(self.sensors, *(None if x is None else x[rows] for x in self[1:]))

    def locatable(self, most: int = 2000) -> "Recording":
        """Return up to `most` of the transmissions that three sensors heard, evenly spread."""
        rows = np.flatnonzero(np.isfinite(self.db).sum(axis=1) >= 3)
        return self.take(rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)])

    @property
    def power(self) -> np.ndarray:
        return 10 ** (self.db / 10)

    def centroids(self) -> np.ndarray:
        weights = np.nan_to_num(self.power)
        return weights @ self.sensors / weights.sum(axis=1, keepdims=True)


def powder(folder: Path) -> tuple[Recording, pd.DataFrame]:
    """Return every slot, and the table that says what each is."""
    sensors, slots, readings = (
        pd.read_csv(folder / "powder" / f"{name}.csv")
        for name in ("sensors", "transmitters", "readings")
    )
    project = Proj(proj="aeqd", lat_0=sensors.latitude.mean(), lon_0=sensors.longitude.mean())
    sites, places = (np.column_stack(project(t.longitude, t.latitude)) for t in (sensors, slots))
    times = pd.to_datetime(slots.time, format="ISO8601")
    seconds = (times - times.min()).dt.total_seconds().to_numpy()
    return Recording(sites, readings[sensors.name].to_numpy(), places, seconds), slots


def load(folder: Path, name: str) -> Recording:
    if name == "powder":
        recording, slots = powder(folder)
        return recording.take(((slots["count"] == 1) & (slots.stationary == 0)).to_numpy())
    data = np.load(folder / f"{name}.npz")
    keys = ("test_dbm", "test_positions") if name == "warsaw" else ("rss_db", "transmitters")
    sensors, db, places = (data[key].astype(float) for key in ("sensors", *keys))
    return Recording(sensors, db.T, places, data.get("times"), data.get("track"))
