"""Write a simulated scene as the files that a real campaign would leave."""

from pathlib import Path

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart._typing import Array
from sktensorcart.datasets import Scene
from sktensorcart.export.tables import Row, write_csv
from sktensorcart.io import Projection
from sktensorcart.metrics import match_sources
from sktensorcart.units import to_db

SENSORS = "sensors.csv"
TRUTH = "true-sources.csv"

_LOGS = "demo-logs"
_CENTRE = (48.15, 11.58)  # degrees
_FIRST_BIN, _STEP = 433_100_000, 25_000  # Hz
_START, _SWEEP = np.datetime64("2025-06-01T12:00:00"), np.timedelta64(10, "s")
_SAMPLES = 16


def check_no_campaign(out: Path) -> None:
    """Refuse to overwrite a sensors table that is not an earlier demo's."""
    table = out / SENSORS
    if table.is_file() and f",{_LOGS}/".encode() not in table.read_bytes():
        raise ValueError(f"The demo would overwrite {table}. Choose another --out.")


def write_campaign(scene: Scene, folder: Path) -> list[Row]:
    """Write the logs, the sensors table and the truth; return the rows of the truth."""
    projection = Projection.around(*np.array(_CENTRE)[:, None])
    middle = scene.grid.mean(axis=0)
    (folder / _LOGS).mkdir()
    sensors = _places(*projection.to_latlon(scene.sensors - middle))
    for number, (row, power) in enumerate(zip(sensors, scene.Y, strict=True), start=1):
        row |= {"name": f"rx{number:02}", "file": f"{_LOGS}/rx{number:02}.csv"}
        _write_rtl_power(folder / row["file"], power)
    write_csv(folder / SENSORS, ["name", "latitude", "longitude", "file"], sensors)

    truth = _places(*projection.to_latlon(scene.locations - middle))
    for source, row in enumerate(truth):
        bins = np.flatnonzero(scene.spectra[:, source])
        row["low_mhz"] = (_FIRST_BIN + (bins[0] - 0.5) * _STEP) / 1e6
        row["high_mhz"] = (_FIRST_BIN + (bins[-1] + 0.5) * _STEP) / 1e6
        row["power_db"] = round(float(to_db(scene.powers[source])), 2)
        row["duty_cycle"] = scene.activity[:, source].mean()
        row["received_db"] = round(float(to_db(scene.gains[:, source].max())), 2)
        row["loudest_sensor"] = sensors[scene.gains[:, source].argmax()]["name"]
        times = _START + np.flatnonzero(scene.activity[:, source]) * _SWEEP
        row["first_heard"], row["last_heard"] = str(times[0]), str(times[-1])
    write_csv(folder / TRUTH, list(truth[0]), truth)
    return truth


def positions(rows: list[Row], projection: Projection | None) -> Array:
    """Return the places of `rows` in metres, ``(R, 2)``."""
    assert projection is not None
    return projection.to_xy(*np.array([[row["latitude"], row["longitude"]] for row in rows]).T)


def beside_truth(found: list[Row], truth: list[Row], projection: Projection | None) -> list[Row]:
    """Put under each row the true source of the same band, with their distance as its error."""
    bands = ([[row["low_mhz"], row["high_mhz"]] for row in rows] for rows in (found, truth))
    pairs = dict(zip(*match_sources(*bands), strict=True))
    rows = []
    for n, row in enumerate(found):
        rows.append(row)
        if n in pairs:
            true = truth[pairs[n]]
            miss = np.linalg.norm(np.subtract(*positions([row, true], projection)))
            rows.append(true | {"source": "true", "error_radius_m": miss})
    missed = (row for n, row in enumerate(truth) if n not in pairs.values())
    rows += [row | {"source": "missed", "error_radius_m": None} for row in missed]
    return [row | {"site": n} for n, row in enumerate(rows)]  # so that none are grouped


def _places(latitude: Array, longitude: Array) -> list[dict]:
    degrees = np.column_stack([latitude, longitude]).round(7).tolist()
    return [{"latitude": north, "longitude": east} for north, east in degrees]


def _write_rtl_power(path: Path, power: Array) -> None:
    """Write ``(F, T)`` as rtl_power does: one hop a row, in dB, the last value twice."""
    hop = f"{_FIRST_BIN}, {_FIRST_BIN + len(power) * _STEP}, {_STEP:.2f}, {_SAMPLES}"
    values = ", %.2f" * (len(power) + 1)
    with errors_named(path), path.open("w", encoding="ascii", newline="\n") as log:
        for slot, levels in enumerate(to_db(power).T.tolist()):
            stamp = str(_START + slot * _SWEEP).replace("T", ", ")
            log.write(f"{stamp}, {hop}{values % (*levels, levels[-1])}\n")
