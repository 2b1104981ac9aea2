"""Measure the streaming estimator: its targets, its window against fixed ones, and its memory.

BLE data: Daniş et al., Position-Annotated BLE RSSI Dataset.
"""

import argparse
import pickle
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product, starmap
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np
from _scoring import print_table
from joblib import Parallel, delayed
from tensorly.decomposition import parafac

from sktensorcart import OnlineCartographer, from_db
from sktensorcart.datasets import (
    MovingScene,
    Scene,
    make_field_scene,
    make_moving_scene,
    make_rough_scene,
)
from sktensorcart.datasets._rough import Roughness
from sktensorcart.metrics import grid_hit_rate, position_errors

PERIOD = 50  # slots between moves
SETTLED = 8  # slots after a move
WINDOWS = {"Adaptive": {}} | {
    f"Fixed, {size}": {"threshold": np.inf, "max_window": size} for size in (5, 20, 100)
}


class Stream(NamedTuple):
    Y: np.ndarray
    locations: np.ndarray  # (T, R, d)
    grid: np.ndarray | None
    geometry: dict


def moving(seed: int) -> Stream:
    scene = make_moving_scene(n_slots=3 * PERIOD, random_state=seed)
    return Stream(scene.Y, scene.locations, scene.grid, {"gamma_m": scene.gamma_m})


def field(seed: int) -> Stream:
    """Two steady sources keep their bands, and take the places and shadowing of other sources."""
    scene = make_field_scene(n_sources=6, n_slots=10, random_state=seed)
    sources = np.arange(6).reshape(3, 2).repeat(PERIOD, axis=0)
    power = np.einsum("ntr,fr->nft", scene.gains[:, sources], scene.spectra[:, :2])
    noise = np.random.default_rng([seed, 1]).gamma(16, 1 / 16, power.shape)
    Y = (power + scene.noise_floor[:, :, None]) * noise
    return Stream(Y, scene.locations[sources], scene.grid, {"gamma_m": scene.gamma_m})


def ble(data: dict, seed: int) -> Stream:
    """One beacon, in one bin, visits three of the measured positions."""
    chosen = np.random.default_rng(seed).choice(len(data["transmitters"]), 3, replace=False)
    Y = from_db(np.hstack(data["rss_dbm"][chosen, :, :PERIOD]).astype(float))[:, None]
    locations = data["transmitters"][chosen, None, :2].repeat(PERIOD, axis=0)
    return Stream(Y, locations, None, {"sensors": data["sensors"][:, :2]})


def follow(stream: Stream, options: dict) -> np.ndarray:
    """Return the position errors after each slot, ``(T, R)``."""
    model = OnlineCartographer(stream.locations.shape[1], grid=stream.grid, **options)
    errors = []
    for slot, truth in zip(stream.Y.transpose(2, 0, 1), stream.locations, strict=True):
        model.partial_fit(slot, **stream.geometry)
        errors.append(position_errors(truth, model.locations_))
    return np.array(errors)


def with_rough_links(scene: MovingScene, seed: int) -> MovingScene:
    """Give the moving scene the rough scene's links, under the same noise."""
    rng, clean = (
        np.random.default_rng([seed, 2]),
        make_moving_scene(snr_db=np.inf, random_state=seed),
    )
    links, Y = Roughness(selective=True, fading_db=2.0, mistuning=0.3), scene.Y - clean.Y
    for start, sensor in product(range(0, Y.shape[2], PERIOD), range(len(Y))):
        gains = clean.Y[sensor, :, start] @ scene.spectra / scene.spectra.sum(axis=0)
        spectra = gains * links._link_spectra(rng, scene.spectra)
        activity = links._link_activity(rng, np.ones((PERIOD, len(gains))))
        Y[sensor, :, start : start + PERIOD] += spectra @ activity.T
    return replace(scene, Y=Y)


def measure_targets(seed: int, rough: bool) -> tuple[float, ...]:
    scene = make_moving_scene(random_state=seed)
    scene = with_rough_links(scene, seed) if rough else scene
    ids = set()
    model, hits, updating, reading = OnlineCartographer(2, grid=scene.grid), [], 0.0, 0.0
    for slot, truth in zip(scene.Y.transpose(2, 0, 1), scene.grid_indices, strict=True):
        start = process_time()
        model.partial_fit(slot, scene.gamma_m)
        updated = process_time()
        found = model.grid_indices_
        updating, reading = updating + updated - start, reading + process_time() - updated
        ids.update(model.source_ids_)
        hits.append(grid_hit_rate(truth, found))
    window = np.ascontiguousarray(scene.Y[:, :, :PERIOD])
    start = process_time()
    parafac(window, 2, n_iter_max=100, tol=0, init="random", random_state=seed)
    rival = process_time() - start
    slots = np.arange(len(hits))
    cuts, settled = np.isin(slots, model.change_points_), slots % PERIOD >= SETTLED
    seen = np.mean([cuts[move : move + 2].any() for move in scene.change_points])
    times = updating / len(slots), (updating + reading) / len(slots), rival
    return seen, np.mean(np.array(hits)[settled]), cuts[settled].mean(), len(ids), *times


def print_targets(seeds: int) -> None:
    def row(rough: bool) -> list[str]:
        runs = Parallel(-1)(delayed(measure_targets)(seed, rough) for seed in range(seeds))
        seen, hits, cuts, ids, updating, reading, rival = np.mean(runs, axis=0)
        shares = (f"{share:.1%}" for share in (seen, hits, cuts))
        speeds = (f"{rival / time:.1f}" for time in (updating, reading))
        return ["rough" if rough else "flat", *shares, f"{ids:.1f}", *speeds]

    headings = ["Links", "Moves cut within 2 slots", "On the right point", "Settled slots cut"]
    print_table([*headings, "Ids", "Speed-up", "With reading"], map(row, (False, True)))


def measure_calm(make: Callable[..., Scene], seed: int) -> tuple[float, ...]:
    scene, model, ids = make(random_state=seed), OnlineCartographer(), set()
    false = missed = 0
    for slot, on in zip(scene.Y.transpose(2, 0, 1), scene.activity > 0, strict=True):
        ids.update(model.partial_fit(slot, sensors=scene.sensors).source_ids_)
        surplus = model.heard_.sum() - on.sum()
        false, missed = false + max(surplus, 0), missed + max(-surplus, 0)
    n_on = scene.activity.sum()
    return len(model.change_points_), len(ids), false / n_on, missed / n_on


def print_calm(seeds: int) -> None:
    def row(name: str, make: Callable[..., Scene]) -> list[str]:
        runs = np.array(Parallel(-1)(delayed(measure_calm)(make, seed) for seed in range(seeds)))
        counts = (f"{each.mean():.1f} (at most {each.max():.0f})" for each in runs.T[:2])
        return [name, *counts, *(f"{share:.1%}" for share in runs.mean(axis=0)[2:])]

    scenes = {"field": make_field_scene, "rough": make_rough_scene}
    print_table(
        ["Scene", "Cuts", "Ids", "Heard but off", "On but not heard"], starmap(row, scenes.items())
    )


def print_evenness(seeds: int) -> None:
    def row(seed: int) -> list[str]:
        scene = make_field_scene(
            n_sensors=50, n_bins=1024, n_slots=500, n_sources=8, random_state=seed
        )
        model, times = OnlineCartographer(8), []
        for slot in np.ascontiguousarray(scene.Y.transpose(2, 0, 1)):
            start = process_time()
            model.partial_fit(slot, sensors=scene.sensors)
            times.append(process_time() - start)
        ratios = np.array([np.mean(times), np.quantile(times, 0.99), max(times)]) / np.median(times)
        return [str(seed), f"{1e3 * np.median(times):.1f} ms", *(f"{x:.1f}" for x in ratios)]

    print_table(["Seed", "Median", "Mean", "99th percentile", "Longest"], map(row, range(seeds)))


def print_windows(scenes: dict[str, Callable[[int], Stream]], seeds: int) -> None:
    print(f"\n| Mean position error (m), {seeds} seeds | Slots | {' | '.join(WINDOWS)} |")
    print("|---" * (len(WINDOWS) + 2) + "|")
    age = np.arange(2 * PERIOD) % PERIOD
    for name, make in scenes.items():
        streams = [make(seed) for seed in range(seeds)]
        # Scored from the first move on.
        errors = np.array(
            [Parallel(-1)(delayed(follow)(s, o) for s in streams) for o in WINDOWS.values()]
        )[:, :, PERIOD:]
        for label, slots in (("just moved", age < SETTLED), ("settled", age >= SETTLED)):
            cells = " | ".join(f"{mean:.1f}" for mean in errors[:, :, slots].mean(axis=(1, 2, 3)))
            print(f"| {name} | {label} | {cells} |", flush=True)


def print_long_run(n_slots: int) -> None:
    """Loop a tiny scene, whose source moves every 1,000 slots."""
    scene = make_moving_scene(
        n_slots=5000, period=1000, n_sensors=6, n_bins=8, n_sources=1, random_state=0
    )
    model, stretch = OnlineCartographer(1, grid=scene.grid), max(n_slots // 5, 1)
    print("| Slots | Time per slot | Pickled state | Peak memory over 200 more |")
    print("|---|---|---|---|")
    for first in range(0, n_slots, stretch):
        start = process_time()
        for t in range(first, first + stretch):
            model.partial_fit(scene.Y[:, :, t % 5000], scene.gamma_m)
        time, state = (process_time() - start) / stretch, pickle.dumps(model)
        # On a copy, because tracing would slow the timed slots.
        tracemalloc.start()
        pickle.loads(state).partial_fit(scene.Y[:, :, (t + 1 + np.arange(200)) % 5000])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = f"{len(state) / 1e3:.0f} kB | {peak / 1e3:.0f} kB"
        print(f"| {t + 1:,} | {1e3 * time:.2f} ms | {sizes} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="ble.npz; without it BLE is left out")
    parser.add_argument("--seeds", type=int, default=12, help="for the targets; 0 skips them")
    parser.add_argument("--window-seeds", type=int, default=12, help="0 skips the windows")
    parser.add_argument("--calm-seeds", type=int, default=20, help="0 skips the still scenes")
    parser.add_argument("--timed-seeds", type=int, default=5, help="0 skips the slots' times")
    parser.add_argument("--long", type=int, nargs="?", const=100_000, help="only stream this long")
    arguments = parser.parse_args()
    if arguments.long:
        print_long_run(arguments.long)
        return
    scenes: dict[str, Callable[[int], Stream]] = {"Moving": moving, "Field": field}
    if arguments.path:
        if not arguments.path.is_file():
            parser.error(f"there is no file {arguments.path}; give the path of ble.npz")
        scenes["BLE"] = partial(ble, dict(np.load(arguments.path)))
    if arguments.seeds:
        print_targets(arguments.seeds)
    if arguments.calm_seeds:
        print_calm(arguments.calm_seeds)
    if arguments.timed_seeds:
        print_evenness(arguments.timed_seeds)
    if arguments.window_seeds:
        print_windows(scenes, arguments.window_seeds)


if __name__ == "__main__":
    main()
