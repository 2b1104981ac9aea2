"""The memory of ``sktensorcart watch``, and the rows of ``--online`` against the demo's truth.

python benchmarks/watch.py memory    # Linux only
python benchmarks/watch.py rows
"""

import csv
import io
import re
import subprocess
import sys
import time
from argparse import ArgumentParser
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from _scoring import count_cell, print_table, range_cell

from sktensorcart import to_db
from sktensorcart.cli import demo, main
from sktensorcart.datasets import make_field_scene

DEMO_SEED = 1
TENTHS = 1, 2, 4, 6, 8, 10  # of the run, at which its memory is shown


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def true_sources_of(rows, truth):
    """Return, for each row, the true source nearest in band and place."""
    # A bin of 25 kHz weighs as much as some 300 m.
    names = ("low_mhz", "high_mhz", "latitude", "longitude")
    found, true = (
        np.array([[row[name] for name in names] for row in table], dtype=float) * [1, 1, 10, 7]
        for table in (rows, truth)
    )
    return np.abs(found[:, None] - true).sum(axis=2).argmin(axis=1)


def count_rows(scene, rows, owners):
    """Count the rows that are due, of a source that is off, missed and doubled; and the ids."""
    on, listed = scene.activity > 0, np.zeros(scene.activity.shape, dtype=int)
    np.add.at(listed, ([int(row["slot"]) for row in rows], owners), 1)
    doubled = (listed[on] - 1).clip(min=0).sum()
    n_ids = len({row["source"] for row in rows})
    return on.sum(), listed[~on].sum(), np.sum(listed[on] == 0), doubled, n_ids


def last_heard_errors(scene, sources, owners):
    """Return each source's error in dB, at its loudest sensor and taken back to 1 m."""
    sensors = [int(row["loudest_sensor"].removeprefix("rx")) - 1 for row in sources]
    true = to_db(np.array([scene.gains[sensors, owners], scene.powers[owners]]))
    found = [[float(row[name]) for row in sources] for name in ("received_db", "power_db")]
    return found - true


def map_online(scene):
    """Return the rows of tracks.csv, sources.csv and the truth."""
    with TemporaryDirectory() as name, redirect_stdout(io.StringIO()):
        folder = Path(name)
        demo.write_campaign(scene, folder)
        if main(["map", str(folder / demo.SENSORS), "--online", "--out", name]):
            raise SystemExit(1)
        return [read_rows(folder / each) for each in ("tracks.csv", "sources.csv", demo.TRUTH)]


def measure_rows(seed):
    """Return the counts, each id's errors, and which ids have the most rows of their source."""
    scene = make_field_scene(random_state=seed)
    rows, sources, truth = map_online(scene)
    counts = count_rows(scene, rows, true_sources_of(rows, truth))
    owners, n_rows = true_sources_of(sources, truth), Counter(row["source"] for row in rows)
    sizes = np.array([n_rows[row["source"]] for row in sources])
    chief = sizes == [sizes[owners == owner].max() for owner in owners]
    return counts, last_heard_errors(scene, sources, owners), chief


def error_cell(errors):
    return f"{range_cell(errors, '+z.1f')} dB".replace("-", "−") if errors.size else ""


def rows_column(seeds):
    counts, errors, chief = zip(*map(measure_rows, seeds), strict=True)
    due, off, missed, doubled, ids = np.transpose(counts)
    (received, power), chief = np.hstack(errors), np.hstack(chief)

    def total(counts):
        n_scenes = np.count_nonzero(counts)
        where = f", in {n_scenes} of them" if n_scenes and len(seeds) > 1 else ""
        return f"{counts.sum()}{where}"

    return {
        "Rows due in `tracks.csv`": f"{due.sum():,}",
        "Rows for a source that is off": total(off),
        "Rows missed": total(missed),
        "Rows doubled": total(doubled),
        "Ids for 4 sources": count_cell(ids),
        "Error of the last-heard `received_db`": error_cell(received[chief]),
        "Error of the last-heard `power_db`": error_cell(power[chief]),
        "Error of the extra ids' `received_db`": error_cell(received[~chief]),
    }


def report_rows(seeds):
    first, others = rows_column([DEMO_SEED]), rows_column(seeds)
    headings = "", "The demo's logs", f"{len(seeds)} more such scenes"
    print_table(headings, ([name, first[name], others[name]] for name in first))


def resident_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) / 1000


def slots_saved(out):
    state = out / ".watch" / "state.json"
    return int(re.search(r'"n_slots": (\d+)', state.read_text())[1]) if state.exists() else 0


def report_memory(n_slots, folder):
    """Let a real process work through logs of 6 receivers, 8 bins and one source."""
    size = {"n_sensors": 6, "n_bins": 8, "n_sources": 1}
    map_online(make_field_scene(**size, random_state=0))  # or the compiler's memory would count
    scene = make_field_scene(**size, n_slots=n_slots, random_state=0)
    demo.write_campaign(scene, folder)
    out, samples, done = folder / "out", [], 0
    command = [sys.executable, "-m", "sktensorcart", "watch", folder / demo.SENSORS, "--out", out]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            while done < n_slots and process.poll() is None:
                samples.append((done, resident_megabytes(process)))
                time.sleep(0.2)
                done = slots_saved(out)
        finally:
            process.terminate()
    if done < n_slots:
        raise SystemExit(f"watch ended after {done} slots, with status {process.returncode}.")
    slots, megabytes = np.transpose(samples)
    step = n_slots // 10
    medians = (np.median(megabytes[slots // step == tenth - 1]) for tenth in TENTHS)
    print_table(
        (f"In the {step:,} slots up to", *(f"{tenth * step:,}" for tenth in TENTHS)),
        [("Median resident memory, MB", *(f"{each:.0f}" for each in medians))],
    )
    n_rows = len(read_rows(out / "tracks.csv"))
    print(f"{n_rows} rows, of {np.sum(scene.activity > 0)} due; exit status {process.returncode}")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=["memory", "rows"])
    parser.add_argument("--slots", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, *range(2, 8)], help="besides 1")
    options = parser.parse_args()
    if options.figure == "rows":
        report_rows(options.seeds)
    else:
        with TemporaryDirectory() as name:
            report_memory(options.slots, Path(name))
