"""Routes past planted transmitters, as the rows of a table."""

import csv

import numpy as np

from sktensorcart.io import Projection

MAP = Projection(-33.9, 151.2)
SOURCE = np.array([130.0, 70.0])
# Five streets, driven to and fro.
PLACES = np.array(
    [(x if y % 120 else 280 - x, y) for y in range(0, 300, 60) for x in range(0, 320, 40)], float
)
HEADER = ["time", "latitude", "longitude", "rssi"]
WIGLE = (
    "MAC,SSID,AuthMode,FirstSeen,Channel,Frequency,RSSI,CurrentLatitude,CurrentLongitude,"
    "AltitudeMeters,AccuracyMeters,RCOIs,MfgrId,Type"
)


def levels(source=SOURCE, places=PLACES):
    noise = np.random.default_rng(0).normal(0, 1, len(places))
    return (-25 - 28 * np.log10(np.linalg.norm(places - source, axis=1)) + noise).round(1)


def drive(source=SOURCE, places=PLACES):
    """Return rows under `HEADER`."""
    times = np.datetime64("2025-03-01T08:00:00") + 5 * np.arange(len(places))
    columns = (times, *np.round(MAP.to_latlon(places), 7), levels(source, places))
    return [list(map(str, row)) for row in zip(*columns, strict=True)]


def write(path, header, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def write_wigle(path, heard):
    """Write the rows of each MAC, interleaved in time. Those that start with "b" are Bluetooth."""
    lines = []
    for mac, rows in heard.items():
        kind, frequency = ("BT", 7936) if mac.startswith("b") else ("WIFI", 2437)
        lines += [
            (t, f"{mac},café,[ESS],{t},6,{frequency},{level},{north},{east},31.5,4,,,{kind}")
            for t, north, east, level in rows
        ]
    top = ["WigleWifi-1.6,appRelease=2.78,model=Pixel,release=14,star=Sol,body=3,subBody=0", WIGLE]
    path.write_text("\n".join([*top, *(line for _, line in sorted(lines)), ""]), encoding="utf-8")
    return path
