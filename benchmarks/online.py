"""Measure the streaming estimator: its targets, its window against fixed ones, and its memory.

BLE data: Daniş et al., Position-Annotated BLE RSSI Dataset.
"""

import argparse
import pickle
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np
from tensorly.decomposition import parafac

from sktensorcart import OnlineCartographer, from_db
from sktensorcart.datasets import make_field_scene, make_moving_scene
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


def measure_targets(seed: int) -> tuple[float, ...]:
    scene = make_moving_scene(random_state=seed)
    model, hits, updating, reading = OnlineCartographer(2, grid=scene.grid), [], 0.0, 0.0
    for slot, truth in zip(scene.Y.transpose(2, 0, 1), scene.grid_indices, strict=True):
        start = process_time()
        model.partial_fit(slot, scene.gamma_m)
        updated = process_time()
        found = model.grid_indices_
        updating, reading = updating + updated - start, reading + process_time() - updated
        hits.append(grid_hit_rate(truth, found))
    window = np.ascontiguousarray(scene.Y[:, :, :PERIOD])
    start = process_time()
    parafac(window, 2, n_iter_max=100, tol=0, init="random", random_state=seed)
    rival = process_time() - start
    slots = np.arange(len(hits))
    cuts, settled = np.isin(slots, model.change_points_), slots % PERIOD >= SETTLED
    seen = np.mean([cuts[move : move + 2].any() for move in scene.change_points])
    times = updating / len(slots), (updating + reading) / len(slots), rival
    return seen, np.mean(np.array(hits)[settled]), cuts[settled].mean(), *times


def print_targets(seeds: int) -> None:
    seen, hits, cuts, *times, rival = np.mean([measure_targets(s) for s in range(seeds)], axis=0)
    print(f"| Moving scene, {seeds} seeds | Measured |\n|---|---|")
    print(f"| Moves that cut the window within 2 slots | {seen:.1%} |")
    print(f"| Sources on the right grid point, from {SETTLED} slots after a move | {hits:.1%} |")
    print(f"| Cuts in those settled slots | {cuts:.2%} |")
    print(f"| 100 iterations of TensorLy's `parafac` on 50 slots | {1e3 * rival:.0f} ms |")
    for name, time in zip(("Time per slot", "The same, reading the result"), times, strict=True):
        print(f"| {name} | {1e3 * time:.1f} ms, {rival / time:.1f} times faster |", flush=True)


def print_windows(scenes: dict[str, Callable[[int], Stream]], seeds: int) -> None:
    print(f"\n| Mean position error (m), {seeds} seeds | Slots | {' | '.join(WINDOWS)} |")
    print("|---" * (len(WINDOWS) + 2) + "|")
    age = np.arange(2 * PERIOD) % PERIOD
    for name, make in scenes.items():
        streams = [make(seed) for seed in range(seeds)]
        # Scored from the first move on.
        errors = np.array([[follow(s, o)[PERIOD:] for s in streams] for o in WINDOWS.values()])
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
    parser.add_argument("--window-seeds", type=int, default=4, help="0 skips the windows")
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
    if arguments.window_seeds:
        print_windows(scenes, arguments.window_seeds)


if __name__ == "__main__":
    main()
