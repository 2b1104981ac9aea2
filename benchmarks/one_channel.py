"""Count and locate transmitters that share one channel at the same time."""

import argparse
from time import perf_counter

import numpy as np
from _scoring import Scores, distance_cell, oracle_positions, over_seeds, print_table, share_cell
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from sktensorcart import StructuredCPCartographer
from sktensorcart.baselines import krige_slices
from sktensorcart.datasets import (
    make_crowded_scene,
    make_field_scene,
    make_one_channel_scene,
    make_rough_scene,
)
from sktensorcart.metrics import position_errors
from sktensorcart.solvers.solve import solve_with_shadowing

APART = 200.0
VARIANTS = {
    "default": {},
    **{f"{count} sources": {"n_sources": count} for count in (2, 4, 5)},
    **{f"{count} sensors": {"n_sensors": count} for count in (18, 30, 300)},
    "one slot": {"n_slots": 1},
    "8 bins": {"n_bins": 8},
}
UNSHARED = {
    "field": make_field_scene,
    "rough": make_rough_scene,
    "10 stations": lambda **seed: make_crowded_scene(n_sources=10, **seed),
    "one source, one channel": lambda **seed: make_one_channel_scene(n_sources=1, **seed),
}


def loudest_apart(levels: np.ndarray, sensors: np.ndarray, count: int) -> np.ndarray:
    """Return the loudest sensors that lie `APART` from any louder one that was chosen."""
    chosen: list[np.ndarray] = []
    for place in sensors[np.argsort(-levels)]:
        if all(np.linalg.norm(place - other) >= APART for other in chosen):
            chosen.append(place)
    return np.array(chosen[:count])


def measure(seed: int, options: dict) -> Scores:
    scene = make_one_channel_scene(random_state=seed, **options)
    alone = make_one_channel_scene(random_state=seed, **options | {"n_sources": 1})
    count = len(scene.locations)
    told, counted, single = (
        StructuredCPCartographer(rank, noise_floor=each.noise_floor).fit(
            each.Y, sensors=each.sensors
        )
        for rank, each in ((count, scene), ("auto", scene), ("auto", alone))
    )
    true, found = linear_sum_assignment(cdist(scene.locations, told.locations_))
    miss = scene.locations[true] - told.locations_[found]
    spread = np.einsum("ri,rij,rj->r", miss, np.linalg.inv(told.location_covariances_[found]), miss)
    levels = scene.Y.mean(axis=(1, 2))
    floor = np.median(scene.noise_floor)
    truth = scene.probe_gains.sum(axis=1) + floor
    maps = (
        counted.predict_map(scene.probes, 0).mean(axis=1) + floor,
        krige_slices(levels[:, None, None], scene.sensors, scene.probes).ravel(),
    )
    ours, kriged = (np.sqrt(np.mean((10 * np.log10(each / truth)) ** 2)) for each in maps)
    return {
        "ours": np.linalg.norm(miss, axis=1),
        "oracle": np.linalg.norm(scene.locations - oracle_positions(scene), axis=1),
        "loudest": position_errors(scene.locations, loudest_apart(levels, scene.sensors, count)),
        "ellipse": spread < chi2.ppf(0.9, 2),
        "counted": [counted.rank_ == count],
        "too many": [counted.rank_ > count],
        "single": [single.rank_ == 1],
        "map": [ours],
        "kriging": [kriged],
    }


def cells(name: str, scores: Scores) -> list[str]:
    return [
        name,
        distance_cell(scores["ours"]),
        f"{np.median(scores['ours']) / np.median(scores['oracle']):.2f}",
        distance_cell(scores["loudest"]),
        *(share_cell(scores[key]) for key in ("ellipse", "counted", "too many", "single")),
        f"{scores['map'].mean() / scores['kriging'].mean():.2f}",
    ]


def time_ratio(name: str, n_seeds: int) -> float:
    """Return the solver's time with the search for shared channels and checks, over without."""
    seconds = np.zeros(2)
    for seed in range(n_seeds):
        scene = UNSHARED[name](random_state=seed)
        model = StructuredCPCartographer(
            noise_floor=scene.noise_floor if scene.Y.shape[1] == 1 else "auto"
        )
        settings = model._settings(scene.Y.shape)
        links = model._geometry(scene.Y.shape, None, scene.sensors)[1]
        solve_with_shadowing(scene.Y, links, settings, 1.0, split=True)  # warm up
        runs = np.zeros((3, 2))
        for repeat, split in np.ndindex(runs.shape):
            start = perf_counter()
            solve_with_shadowing(scene.Y, links, settings, 1.0, split=bool(split))
            runs[repeat, split] = perf_counter() - start
        seconds += runs.min(axis=0)
    return seconds[1] / seconds[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--default-seeds", type=int, help="for the first row; default: --seeds")
    parser.add_argument("--only", nargs="*", default=list(VARIANTS), choices=list(VARIANTS))
    parser.add_argument("--times", action="store_true", help="measure speed, not accuracy")
    arguments = parser.parse_args()
    if arguments.times:
        print_table(
            ["Scene", "Time, over a fit with neither"],
            ([name, f"{time_ratio(name, arguments.seeds):.2f}"] for name in UNSHARED),
        )
        return

    def row(name: str) -> list[str]:
        label, n_seeds = name, arguments.seeds
        if name == "default" and arguments.default_seeds:
            label, n_seeds = f"default ({arguments.default_seeds} seeds)", arguments.default_seeds
        return cells(label, over_seeds(measure, n_seeds, -1, VARIANTS[name]))

    print_table(
        [
            *("Scene", "Position error", "Over the oracle", "Loudest sensors", "In 90% ellipse"),
            *("Counted right", "Too many", "One source counted as one", "Map over kriging"),
        ],
        map(row, arguments.only),
    )


if __name__ == "__main__":
    main()
