"""The stream on living bands, beside the batch fit; and on jammers that hide the floor.

Both are told nothing but the sensors' positions. Develop on the seeds from 0, and report on those
from 10,000.

Every id that was ever heard counts, also those of the first slots. The jammers' links do not fade.
"""

import argparse
import warnings
from collections.abc import Iterator
from time import process_time
from typing import NamedTuple

import numpy as np
from _scoring import Scores, over_seeds, print_table, share_cell
from living_bands import BANDS, peaks, record_band
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sktensorcart import OnlineCartographer, StructuredCPCartographer, from_db, path_loss_gains
from sktensorcart.datasets import make_random_scene

WORLDS = "Random worlds of 10 to 40 sensors, 1 to 10 devices"
N_SLOTS = dict(zip([*list(BANDS)[:5], WORLDS], (400, 300, 120, 100, 100, 150), strict=True))


def sites_over_run(Y: np.ndarray, sensors: np.ndarray) -> tuple[int, float]:
    """Return the number of sites that a stream ever heard, and the seconds of a mean slot.

    Ids are one site if they shared a label when one of them was last reported.
    """
    model, heard, kin, seconds = OnlineCartographer(), set(), {}, 0.0
    for slot in Y.transpose(2, 0, 1):
        start = process_time()
        model.partial_fit(slot, sensors=sensors)
        seconds += process_time() - start
        ids, labels = model.source_ids_, model.site_labels_
        heard.update(ids[model.heard_])
        kin |= {name: ids[labels == label].min() for name, label in zip(ids, labels, strict=True)}
    size = max(kin, default=0) + 1
    ends = np.reshape(list(kin.items()), (-1, 2)).astype(int).T
    sites = connected_components(coo_array((np.ones(len(kin)), tuple(ends)), (size, size)))[1]
    return len({sites[name] for name in heard}), seconds / Y.shape[2]


def living_band(seed: int, name: str) -> tuple[np.ndarray, np.ndarray, int]:
    if name != WORLDS:
        Y, sent, scene = record_band(seed, name)
        return Y[:, :, : N_SLOTS[name]], scene.sensors, len(sent)
    n_sensors, n_devices = np.random.default_rng([seed, 1]).integers([10, 1], [41, 11]).tolist()
    world = make_random_scene(
        n_sensors=n_sensors, n_devices=n_devices, n_slots=N_SLOTS[name], random_state=seed
    )
    return world.Y, world.sensors, n_devices


def measure_count(number: int, first: int, name: str) -> Scores:
    Y, sensors, true = living_band(first + number, name)
    with warnings.catch_warnings(action="ignore"):
        batch = StructuredCPCartographer().fit(Y, sensors=sensors)
    sites, seconds = sites_over_run(Y, sensors)
    counts = {"true": true, "stream": sites, "batch": len(set(batch.site_labels_))}
    return {key: [value] for key, value in (counts | {"seconds": seconds}).items()}


def count_rows(n_seeds: int, first: int, n_jobs: int) -> Iterator[list[str]]:
    for name in N_SLOTS:
        scores, cells = over_seeds(measure_count, n_seeds, n_jobs, first, name), []
        for fit in ("stream", "batch"):
            right = np.abs(scores[fit] - scores["true"]) <= scores["true"] // 5
            cells += [share_cell(right), f"{np.median(scores[fit] / scores['true']):.2f}"]
        yield [name, str(N_SLOTS[name]), *cells, f"{1e3 * scores['seconds'].mean():.0f} ms"]


class Jamming(NamedTuple):
    """A source that fills the band, inside a ring of receivers."""

    level_db: float = 30.0  # over the floor at 400 m
    n_bins: int = 32
    n_sensors: int = 6
    spells: tuple[tuple[int, int], ...] = ((50, 300),)
    n_slots: int = 300
    gaps: bool = False
    step_db: float = 0.0  # of one receiver's gain, in slot 60 or since the earlier run
    earlier: bool = False  # whether floors that are up to 2 dB off are given


JAMMERS = {
    "On from slot 50": Jamming(),
    "3 dB over the floor": Jamming(level_db=3.0),
    "In one bin": Jamming(n_bins=1),
    "In three bins": Jamming(n_bins=3),
    "Stops, and comes back": Jamming(spells=((50, 200), (350, 500)), n_slots=500),
    "Gaps, and receivers that drop out": Jamming(gaps=True),
    "On from the start, 4 sensors, `earlier_floor`": Jamming(
        n_sensors=4, spells=((0, 300),), step_db=10.0, earlier=True
    ),
    "None; one gain steps by 10 dB": Jamming(spells=(), step_db=10.0),
    "None; the same, 4 sensors, `earlier_floor`": Jamming(
        n_sensors=4, spells=(), step_db=10.0, earlier=True
    ),
}


def measure_jamming(number: int, first: int, case: Jamming) -> Scores:
    """All floors warm up by 1 dB, and a narrow source switches where there is room for one."""
    rng, N, time = np.random.default_rng(first + number), case.n_sensors, np.arange(case.n_slots)
    turns = np.exp(2j * np.pi * (np.arange(N) + rng.uniform(-0.25, 0.25, N)) / N)
    sensors = np.column_stack([turns.real, turns.imag]) * rng.uniform(300, 500, (N, 1))
    gains = path_loss_gains(sensors, rng.uniform(-250, 250, (2, 2)), 3.0, min_distance=15.0)
    gains *= 400.0**3 * from_db(rng.normal(0, 5, (N, 2)) + np.array([case.level_db, 15.0]))
    on = np.array([any(start <= t < stop for start, stop in case.spells) for t in time])
    narrow = (case.n_bins > 16) * peaks(case.n_bins, np.array([6.0]), 1.5)[0] * (time % 40 < 15)
    floor = from_db(rng.uniform(-3, 3, (N, 1))) * np.ones(case.n_bins)
    Y = floor[:, :, None] * from_db(time / len(time)) + gains[:, :1, None] * on
    Y = (Y + gains[:, 1:, None] * narrow) * rng.gamma(16, 1 / 16, Y.shape)
    Y[0, :, 0 if case.earlier else 60 :] *= from_db(case.step_db)
    if case.gaps:
        Y[rng.random(Y.shape) < 0.3] = Y[1, :, 40:170] = Y[2, :, 200:] = np.nan
    model, heard = OnlineCartographer(), []
    if case.earlier:
        model.set_params(earlier_floor=floor * from_db(rng.uniform(-2, 2, (N, 1))))
    for slot in Y.transpose(2, 0, 1):
        model.partial_fit(slot, sensors=sensors)
        heard.append((model.factors_[1][:, model.heard_].mean(axis=0) > 0.3).any())
    return {"last": heard[-1:], "on": np.array(heard)[on], "off": np.array(heard)[~on]}


def jammer_rows(n_seeds: int, first: int, n_jobs: int) -> Iterator[list[str]]:
    for name, case in JAMMERS.items():
        scores = over_seeds(measure_jamming, n_seeds, n_jobs, first, case)
        shares = (f"{scores[key].mean():.1%}" if scores[key].size else "" for key in ("on", "off"))
        yield [name, share_cell(scores["last"]), *shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--only", choices=["counts", "jammers"])
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    arguments = parser.parse_args()
    setting = arguments.seeds, arguments.first, arguments.jobs
    if arguments.only != "jammers":
        headings = "Count right", "Sites over true", "Batch: count right", "Batch: sites over true"
        print_table(("Band", "Slots", *headings, "Mean slot"), count_rows(*setting))
    if arguments.only != "counts":
        headings = "Heard in the last slot", "Heard while on", "Heard while off"
        print_table(("Jammer", *headings), jammer_rows(*setting))


if __name__ == "__main__":
    main()
