"""How often a run tells what has changed since its baseline, a day earlier."""

import warnings
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from _days import N_BINS, Area, band
from _scoring import print_table

from sktensorcart import OnlineCartographer, StructuredCPCartographer, map_campaign
from sktensorcart.export.files import write_data

N_SLOTS = 120
CENTRES = 4, 12, 20, 28
CHANGES = "New", "New on a known channel", "Moved", "Gone", "A jammer from the start", "None"


def spells(rng):
    on = rng.random(N_SLOTS // 10) < 0.4
    on[rng.integers(len(on))] = True
    return np.repeat(on, 10)


def emitted(rng, change):
    """Three devices send from the first three places; the fourth place is for the `change`."""
    power = np.zeros((4, N_BINS, N_SLOTS))
    power[0] = band(CENTRES[0])
    power[1], power[2] = (band(centre) * spells(rng) for centre in CENTRES[1:3])
    if change.startswith("New"):
        power[3] = band(CENTRES[3 if change == "New" else 1]) * spells(rng)
    elif change == "Moved":
        power[[2, 3]] = power[[3, 2]]
    elif change == "Gone":
        power[2] = 0
    elif change == "A jammer from the start":
        power[3] = 0.3
    return power


def is_right(mapped, change):
    """Tell whether the change, and nothing else, is reported."""
    sources = mapped.sources
    news = sources[sources["status"] != "known"]
    if change in ("Gone", "None"):
        return news.empty and len(mapped.gone) == (change == "Gone")
    status, centre = {"Moved": ("moved", 2), "New": ("new", 3)}.get(change, ("new", 1))
    if list(news["status"]) != [status] or len(mapped.gone):
        return False
    megahertz = 433.5 + 0.025 * CENTRES[centre]
    return change.endswith("start") or news["low_mhz"].item() < megahertz < news["high_mhz"].item()


def measure(seed, n_sensors, estimator):
    area = Area(seed, n_sensors, 4)
    with TemporaryDirectory() as name:
        earlier = map_campaign(area.record(emitted(area.rng, "None")), estimator)
        write_data(Path(name), earlier._found)  # the pictures would take most of the time
        days = (area.record(emitted(area.rng, change), day=1) for change in CHANGES)
        runs = (map_campaign(day, estimator, baseline=name) for day in days)
        return [is_right(*pair) for pair in zip(runs, CHANGES, strict=True)]


def row(name, estimator, n_sensors, seeds):
    shares = np.mean([measure(seed, n_sensors, estimator) for seed in seeds], axis=0)
    return name, str(n_sensors), *(f"{share:.0%}" for share in shares)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    batch, stream = StructuredCPCartographer(), OnlineCartographer()
    runs = ("`map`", batch, 20), ("`map`", batch, 6), ("`--online`", stream, 20)
    print_table(("Run", "Sensors", *CHANGES), (row(*run, seeds) for run in runs))
