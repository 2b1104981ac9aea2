"""Missed and false events of ``sktensorcart watch``, a real process, over a simulated day.

It is killed once on the way, and started again. Linux only.
"""

import json
import subprocess
import sys
import time
from argparse import ArgumentParser
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from _days import N_BINS, Area, band, write_logs
from _scoring import print_table, range_cell
from watch import resident_megabytes, slots_saved

SECONDS, N_SENSORS = 30, 12
HOUR = 3600 // SECONDS
N_SLOTS = 24 * HOUR
CARRIER, STEPPER, VISITOR, MOVER, REMOTE, BEACON, JAMMER = 3, 8, 13, 18, 23, 28, None
LATEST = HOUR // 4  # slots after it is due


def make_day(seed):
    """Return the campaign, and the events that are due: kind, device and slot."""
    area = Area(seed, N_SENSORS, 8)
    rng, slots = area.rng, np.arange(N_SLOTS)
    comes, moves, goes, jams = (
        np.array([4, 9, 13, 18]) * HOUR + rng.integers(HOUR, size=4)
    ).tolist()
    pressed = (rng.random(N_SLOTS) < 0.1) & (slots < goes + HOUR)
    devices = [
        (CARRIER, slots >= 0),
        (STEPPER, np.repeat(rng.choice([1, 4, 20], 24), HOUR)),
        (VISITOR, (slots >= comes) & (slots < goes)),
        (MOVER, slots < moves),
        (MOVER, slots >= moves),
        (REMOTE, pressed),
        (BEACON, (slots % 20 < 2) & (slots > comes + HOUR)),
        (JAMMER, (slots >= jams) & (slots < jams + 2 * HOUR)),
    ]
    spectra = [np.full((N_BINS, 1), 0.3) if at is JAMMER else band(at) for at, _ in devices]
    emitted = np.array(spectra) * np.array([on for _, on in devices])[:, None]
    due = [("appeared", at, int(np.argmax(on > 0))) for at, on in devices[:4] + devices[5:]]
    due += [("moved", MOVER, moves), ("gone", VISITOR, goes), ("gone", JAMMER, jams + 2 * HOUR)]
    presses = np.flatnonzero(pressed)
    due.append(
        ("gone", REMOTE, int(presses[-1] + max(4 * (np.diff(presses).max() - 1), HOUR // 2)))
    )
    return area.record(emitted, SECONDS), due


def device_of(event):
    if event["high_mhz"] - event["low_mhz"] > 0.25:
        return JAMMER
    return CARRIER + 5 * round(((event["peak_mhz"] - 433.5) / 0.025 - CARRIER) / 5)


def score(events, due):
    """Return the kinds of the events that are missed, and of those that are false."""
    missed, false = list(due), []
    for event in events:
        causes = [
            each
            for each in missed
            if each[:2] == (event["event"], device_of(event))
            and 0 <= event["slot"] - each[2] <= LATEST
        ]
        if causes:
            missed.remove(causes[0])
        else:
            false.append(event["event"])
    return [kind for kind, *_ in missed], false


def watch_until(table, out, n_slots, samples):
    """Start the command, and return it once it has saved so many slots."""
    command = [sys.executable, "-m", "sktensorcart", "watch", table, "--out", out]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while (done := slots_saved(out)) < n_slots:
        if process.poll() is not None:
            raise SystemExit(f"watch ended after {done} slots, with status {process.returncode}.")
        samples.append(resident_megabytes(process))
        time.sleep(0.2)
    return process


def measure(seed):
    campaign, due = make_day(seed)
    with TemporaryDirectory() as name:
        table, out, megabytes = write_logs(campaign, Path(name)), Path(name) / "out", []
        with watch_until(table, out, N_SLOTS // 3, []) as process:
            process.kill()
        before = (out / "events.jsonl").read_text()
        with watch_until(table, out, N_SLOTS, megabytes) as process:
            process.terminate()
        after = (out / "events.jsonl").read_text()
    events = [json.loads(line) for line in after.splitlines()]
    if not after.startswith(before) or [e["number"] for e in events] != list(range(len(events))):
        raise SystemExit(f"The kill lost, doubled or changed an event of seed {seed}.")
    return due, *score(events, due), max(megabytes)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    due, missed, false, megabytes = zip(*map(measure, seeds), strict=True)
    due = [[kind for kind, *_ in each] for each in due]
    counts = [Counter(kind for day in each for kind in day) for each in (due, missed, false)]
    kinds = "appeared", "moved", "gone", "returned"
    rows = ([f"`{kind}`", *(str(each[kind]) for each in counts)] for kind in kinds)
    print_table((f"In {len(seeds)} days", "Due", "Missed", "False"), rows)
    peaks = f"{range_cell(megabytes, '.0f')} MB"
    print_table(("Quoted", "Value"), [("Peak memory", peaks)])
