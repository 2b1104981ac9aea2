"""Peak memory, time and results of ``sktensorcart map`` on long simulated routes (Linux only)."""

import argparse
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pandas as pd
from _scoring import print_table

from sktensorcart import to_db
from sktensorcart.datasets import make_route_scene
from sktensorcart.io import Projection

HEADINGS = "Readings", "File", "Peak memory", "Time", "Model", "Report", "Miss"
MAP = Projection(48.0, 11.0)
# The child reports its own peak: `ru_maxrss` would start from this process's.
COMMAND = """
import sys
from sktensorcart.cli import main
status = main(sys.argv[1:])
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")))
sys.exit(status)
"""


def write_route(path: Path, n_readings: int) -> np.ndarray:
    """Log one route ever more densely, ten times a second; return the transmitter's place."""
    scene = make_route_scene(n_readings=n_readings, unheard=0.0, random_state=0)
    north, east = np.round(MAP.to_latlon(scene.sensors), 7)
    times = np.datetime64("2025-03-01T08:00", "ms") + 100 * np.arange(n_readings)
    levels = to_db(scene.Y[:, 0, 0]).round(1)
    table = pd.DataFrame({"time": times, "latitude": north, "longitude": east, "rssi": levels})
    table.to_csv(path, index=False)
    return scene.locations[0]


def measure(n_readings: int, folder: Path) -> list[str]:
    route, out = folder / "route.csv", folder / "results"
    truth, start = write_route(route, n_readings), perf_counter()
    arguments = [sys.executable, "-c", COMMAND, "map", str(route), "--out", str(out)]
    printed = subprocess.run(arguments, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, peak = perf_counter() - start, 1024 * int(printed.split()[-2])
    found = pd.read_csv(out / "sources.csv").iloc[0]
    miss = np.linalg.norm(MAP.to_xy(found.latitude, found.longitude) - truth)
    file, model, report = (
        f"{path.stat().st_size / 1e6:.1f} MB"
        for path in (route, out / "model.npz", out / "report.html")
    )
    cost = f"{peak / 1e9:.2f} GB", f"{seconds:.0f} s"
    return [f"{n_readings:,}", file, *cost, model, report, f"{miss:.0f} m"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, nargs="+", default=[100_000, 1_000_000])
    counts = parser.parse_args().readings
    with TemporaryDirectory() as folder:
        measure(1000, Path(folder))  # compiles the loops
        print_table(HEADINGS, (measure(count, Path(folder)) for count in counts))


if __name__ == "__main__":
    main()
