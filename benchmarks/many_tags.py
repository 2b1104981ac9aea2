"""Measure the peak memory and time of `sktensorcart map` on a table of many tags (Unix only)."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _scoring import print_table

HOURS, SPACING, HEARD_BY = 8, 20.0, 5  # metres between receivers; receivers for each packet
START = np.datetime64("2024-05-01T08:00:00", "ms")


class Case(NamedTuple):
    """A table, and the options with which it is mapped."""

    n_receivers: int = 12
    tick: int = 1000  # milliseconds, to which the stamps are rounded
    walk: float = 0.0  # metres between a tag's packets
    options: tuple[str, ...] = ()


CASES = {
    "12 receivers, stamps in seconds": Case(),
    "100 receivers, stamps in milliseconds": Case(100, 1),
    "The same, moving, `--slot 0.1`": Case(100, 1, 1.0, ("--slot", "0.1")),
    "The same, with `--online`": Case(100, 1, 1.0, ("--slot", "0.1", "--online")),
}


def write_tables(folder: Path, case: Case, n_tags: int, n_rows: int, seed: int = 0) -> None:
    """Write sensors.csv and readings.csv."""
    rng, n_packets = np.random.default_rng(seed), n_rows // (n_tags * HEARD_BY)
    side = SPACING * np.sqrt(case.n_receivers)
    sensors = rng.uniform(0, side, (case.n_receivers, 2))
    names = np.array([f"gate-{n}" for n in range(case.n_receivers)])
    labels = np.array([f"tag-{m:04}" for m in range(n_tags)])
    steps = rng.normal(0, case.walk, (n_tags, n_packets, 2))
    places = rng.uniform(0, side, (n_tags, 1, 2)) + steps.cumsum(axis=1)
    turns = np.arange(n_packets) + rng.random((n_tags, 1)) + rng.uniform(0, 0.1, places.shape[:2])
    ticks = (turns * HOURS * 3_600_000 / n_packets / case.tick).astype(int)
    tables = []
    for label, own, sent in zip(labels, places, START + ticks * case.tick, strict=True):
        metres = np.linalg.norm(own[:, None] - sensors, axis=2) + 1
        levels = -45 - 25 * np.log10(metres) + rng.normal(0, 3, case.n_receivers)
        levels += rng.normal(0, 3, levels.shape)
        loudest = np.argsort(-levels, axis=1)[:, :HEARD_BY]
        heard = np.take_along_axis(levels, loudest, axis=1).round().astype(int)
        columns = {"time": sent.repeat(HEARD_BY), "sensor": names[loudest.ravel()]}
        tables.append(pd.DataFrame(columns | {"label": label, "rssi": heard.ravel()}))
    pd.concat(tables).sort_values("time").to_csv(folder / "readings.csv", index=False)
    table = pd.DataFrame({"name": names, "x": sensors[:, 0], "y": sensors[:, 1]})
    table.to_csv(folder / "sensors.csv", index=False)


def run_map(folder: Path, options: tuple[str, ...]) -> tuple[float, float]:
    """Return the command's peak resident bytes and its seconds of processor time."""
    command = [sys.executable, "-m", "sktensorcart", "map", folder / "sensors.csv", *options]
    command += ["--readings", folder / "readings.csv", "--out", folder / "out"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit("The command failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak, usage.ru_utime + usage.ru_stime


def measure(name: str, n_tags: int, n_rows: int) -> list[str]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_tables(folder, CASES[name], n_tags, n_rows)
        peak, seconds = run_map(folder, CASES[name].options)
        found = pd.read_csv(folder / "out" / "sources.csv")
        table, report = ((folder / f).stat().st_size for f in ("readings.csv", "out/report.html"))
    sizes = (f"{size / 1e6:,.0f} MB" for size in (table, peak, report))
    return [name, *sizes, f"{seconds:.0f} s", f"{len(found):,}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=400_000)
    options = parser.parse_args()
    print_table(
        ("Network", "Table", "Peak memory", "Report", "Processor time", "Tags placed"),
        (measure(name, options.tags, options.rows) for name in CASES),
    )


if __name__ == "__main__":
    main()
