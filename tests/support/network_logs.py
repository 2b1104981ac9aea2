"""A network in Sydney, written as its receivers would log it."""

import csv

import numpy as np
from pyproj import Geod

from sktensorcart import to_db

EARTH = Geod(ellps="WGS84")
TIMES = np.datetime64("2025-03-01T08:00:00") + 5 * np.arange(200)


def degrees(xy):
    """Return (longitude, latitude) of a place in metres from a point in Sydney."""
    return EARTH.fwd(151.2, -33.9, np.degrees(np.arctan2(*xy)), np.hypot(*xy))[:2]


def write_rows(path, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def write_logs(folder, Y, sensors, names=None):
    """Write rtl_power logs whose bin k is at 100 + k/10 MHz, and return the sensors table."""
    rows = [["name", "lat", "lon", "file"]]
    for n, (power, place) in enumerate(zip(Y, sensors, strict=True)):
        hop = [100_000_000, 100_000_000 + 100_000 * len(power), "100000.00", 16]
        sweeps = (
            [*str(time).split("T"), *hop, *levels, levels[-1]]
            for time, levels in zip(TIMES, to_db(power).T.round(2).tolist(), strict=False)
        )
        write_rows(folder / f"{n}.log", sweeps)
        rows.append([names[n] if names else f"s{n}", *degrees(place)[::-1], f"{n}.log"])
    return write_rows(folder / "sensors.csv", rows)
