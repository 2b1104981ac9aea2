"""Small tables of four sensors, as a logger writes them."""

import numpy as np

from sktensorcart import to_db
from sktensorcart.io import read_campaign

NAMES = ["roof", "yard", "mast", "shed"]
SENSORS = "name,x,y\nroof,0,0\nyard,90,0\nmast,0,90\nshed,90,90\n"
START = np.datetime64("2025-02-11T08:00:00")
# Whole dBm, (T, N): a floor that most readings lie on, and a tail towards the strong end.
RSSI = np.round(np.random.default_rng(3).exponential(7, (24, 4)) - 96)
TIMES = START + 10 * np.arange(len(RSSI))


def stamp(time):
    return str(time).replace("T", " ")


def wide(levels=RSSI, times=TIMES):
    rows = (",".join([stamp(t), *map(str, row)]) for t, row in zip(times, levels, strict=False))
    return ["time," + ",".join(NAMES), *rows]


def long(levels=RSSI, times=TIMES):
    times = np.broadcast_to(np.reshape(times, (len(times), -1)), np.shape(levels))
    cells = np.ndindex(np.shape(levels))
    return ["time,sensor,rssi", *(f"{stamp(times[i])},{NAMES[i[1]]},{levels[i]}" for i in cells)]


def read(folder, lines, sensors=SENSORS, **options):
    (folder / "s.csv").write_text(sensors)
    content = lines if isinstance(lines, bytes) else "\n".join([*lines, ""]).encode()
    (folder / "r.csv").write_bytes(content)
    return read_campaign(folder / "s.csv", folder / "r.csv", **options)


def assert_levels(campaign, expected=RSSI):
    np.testing.assert_allclose(to_db(campaign.tensor[:, 0]).T, expected, atol=1e-9)
