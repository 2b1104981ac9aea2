"""Measure the streaming estimator: its accuracy, or with --times its speed and its memory.

BLE data: Daniş et al., Position-Annotated BLE RSSI Dataset.

In the first table nothing moves: 4 sources switch on and off for 200 slots, under the default
settings, and shares are of the slots in which a source is on. The others give the true rank. Their
sources jump every 50 slots, and "settled" is from 8 slots after a move. The third table's streams
have 150 slots, and are scored from the first move on. Its Field has two steady sources in the field
scene, and its BLE chains three measured positions of one beacon, in one bin.
"""

import argparse
import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product, starmap
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np
from _scoring import print_quoted, print_table, range_cell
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
LINKS = {"Flat links": False, "Rough links": True}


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


def moving_scene(seed: int, rough: bool) -> MovingScene:
    scene = make_moving_scene(random_state=seed)
    return with_rough_links(scene, seed) if rough else scene


def measure_moves(seed: int, rough: bool) -> tuple[float, ...]:
    scene = moving_scene(seed, rough)
    model, hits, ids = OnlineCartographer(2, grid=scene.grid), [], set()
    for slot, truth in zip(scene.Y.transpose(2, 0, 1), scene.grid_indices, strict=True):
        model.partial_fit(slot, scene.gamma_m)
        hits.append(grid_hit_rate(truth, model.grid_indices_))
        ids.update(model.source_ids_)
    slots = np.arange(len(hits))
    cuts, settled = np.isin(slots, model.change_points_), slots % PERIOD >= SETTLED
    seen = np.mean([cuts[move : move + 2].any() for move in scene.change_points])
    return seen, np.mean(np.array(hits)[settled]), cuts[settled].mean(), len(ids)


def print_moves(seeds: range) -> None:
    def row(name: str, rough: bool) -> list[str]:
        runs = Parallel(-1)(delayed(measure_moves)(seed, rough) for seed in seeds)
        seen, hits, cuts, ids = np.mean(runs, axis=0)
        return [name, f"{seen:.0%}", f"{hits:.1%}", f"{cuts:.1%}", f"{ids:.1f}"]

    settled = "Settled: on the right point", "Settled: slots cut"
    print_table(
        [f"Moving scene, {len(seeds)} seeds", "Moves cut within 2 slots", *settled, "Ids"],
        starmap(row, LINKS.items()),
    )


def measure_calm(make: Callable[..., Scene], seed: int) -> tuple[float, ...]:
    scene, model, ids = make(random_state=seed), OnlineCartographer(), set()
    false = missed = 0
    for slot, on in zip(scene.Y.transpose(2, 0, 1), scene.activity > 0, strict=True):
        ids.update(model.partial_fit(slot, sensors=scene.sensors).source_ids_)
        surplus = model.heard_.sum() - on.sum()
        false, missed = false + max(surplus, 0), missed + max(-surplus, 0)
    n_on = scene.activity.sum()
    return len(model.change_points_), len(ids), false / n_on, missed / n_on


def print_calm(seeds: range) -> None:
    def row(name: str, make: Callable[..., Scene]) -> list[str]:
        runs = np.array(Parallel(-1)(delayed(measure_calm)(make, seed) for seed in seeds))
        counts = (f"{each.mean():.1f} (at most {each.max():.0f})" for each in runs.T[:2])
        return [name, *counts, *(f"{share:.1%}" for share in runs.mean(axis=0)[2:])]

    scenes = {"Field": make_field_scene, "Rough": make_rough_scene}
    headings = f"{len(seeds)} seeds", "Cuts", "Ids", "Heard but off", "On but not heard"
    print_table(headings, starmap(row, scenes.items()))


def window_rows(scenes: dict[str, Callable[[int], Stream]], seeds: range) -> Iterator[list[str]]:
    age = np.arange(2 * PERIOD) % PERIOD
    for name, make in scenes.items():
        streams = [make(seed) for seed in seeds]
        # Scored from the first move on.
        errors = np.array(
            [Parallel(-1)(delayed(follow)(s, o) for s in streams) for o in WINDOWS.values()]
        )[:, :, PERIOD:]
        for label, slots in (("just moved", age < SETTLED), ("settled", age >= SETTLED)):
            yield [name, label, *(f"{x:.1f}" for x in errors[:, :, slots].mean(axis=(1, 2, 3)))]


def slot_times(seed: int) -> list[float]:
    scene = make_field_scene(n_sensors=50, n_bins=1024, n_slots=500, n_sources=8, random_state=seed)
    model, times = OnlineCartographer(8), []
    for slot in np.ascontiguousarray(scene.Y.transpose(2, 0, 1)):
        start = process_time()
        model.partial_fit(slot, sensors=scene.sensors)
        times.append(process_time() - start)
    return times


def print_evenness(seeds: range) -> None:
    slot_times(0)  # warm up
    times = np.array([slot_times(seed) for seed in seeds])
    medians = np.median(times, axis=1)
    others = times.mean(axis=1), np.quantile(times, 0.99, axis=1), times.max(axis=1)
    ratios = map(range_cell, others / medians, (".1f", ".0f", ".0f"))
    longest = "Longest" if times.argmax(axis=1).any() else "Longest, the first slot"
    print_table(
        ["Median", "Mean", "99th percentile", longest],
        [[f"{range_cell(1e3 * medians, '.1f')} ms", *(f"{each} medians" for each in ratios)]],
    )


def time_moves(seed: int, rough: bool) -> np.ndarray:
    """Return the seconds of a mean slot, of reading its result, and of the rival on one window."""
    scene = moving_scene(seed, rough)
    model, times = OnlineCartographer(2, grid=scene.grid), []
    for slot in scene.Y.transpose(2, 0, 1):
        start = process_time()
        model.partial_fit(slot, scene.gamma_m)
        updated = process_time()
        _ = model.grid_indices_  # the result is put together when it is first read
        times.append((updated - start, process_time() - updated))
    window = np.ascontiguousarray(scene.Y[:, :, :PERIOD])
    start = process_time()
    parafac(window, 2, n_iter_max=100, tol=0, init="random", random_state=seed)
    return np.append(np.mean(times, axis=0), process_time() - start)


def speed_ups(seeds: range) -> dict[str, str]:
    ratios = {}
    for name, rough in LINKS.items():
        time_moves(0, rough)  # warm up
        slot, reading, rival = np.mean([time_moves(seed, rough) for seed in seeds], axis=0)
        ratios[name] = f"{rival / slot:.1f}"
        ratios[f"{name}, with reading"] = f"{rival / (slot + reading):.1f}"
    return ratios


def long_run(n_slots: int) -> dict[str, str]:
    """Loop a tiny scene, whose source moves every 1,000 slots. Time the last fifth."""
    scene = make_moving_scene(
        n_slots=5000, period=1000, n_sensors=6, n_bins=8, n_sources=1, random_state=0
    )
    model, sizes = OnlineCartographer(1, grid=scene.grid), []
    for slots in np.array_split(np.arange(n_slots), 5):
        start = process_time()
        for t in slots:
            model.partial_fit(scene.Y[:, :, t % 5000], scene.gamma_m)
        time = (process_time() - start) / len(slots)
        sizes.append(len(pickle.dumps(model)) / 1e3)
    return {
        "State, from two fifths on": f"{range_cell(sizes[1:], '.0f')} kB",
        "Slot": f"{1e3 * time:.1f} ms",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="ble.npz; without it BLE is left out")
    parser.add_argument("--seeds", type=int, default=12, help="for the moves; 0 skips them")
    parser.add_argument("--window-seeds", type=int, default=12, help="0 skips the windows")
    parser.add_argument("--calm-seeds", type=int, default=20, help="0 skips the still scenes")
    parser.add_argument("--first-seed", type=int, default=0, help="of every table")
    parser.add_argument("--times", action="store_true", help="measure speed, not accuracy")
    parser.add_argument("--timed-seeds", type=int, default=5, help="for the slots' times")
    parser.add_argument("--long", type=int, default=25_000, help="slots of the long stream")
    arguments = parser.parse_args()

    def first(count: int) -> range:
        return range(arguments.first_seed, arguments.first_seed + count)

    if arguments.times:
        print_evenness(first(arguments.timed_seeds))
        print_quoted(speed_ups(first(arguments.seeds)) | long_run(arguments.long))
        return
    scenes: dict[str, Callable[[int], Stream]] = {"Moving": moving, "Field": field}
    if arguments.path:
        if not arguments.path.is_file():
            parser.error(f"there is no file {arguments.path}; give the path of ble.npz")
        scenes["BLE"] = partial(ble, dict(np.load(arguments.path)))
    if arguments.calm_seeds:
        print_calm(first(arguments.calm_seeds))
    if arguments.seeds:
        print_moves(first(arguments.seeds))
    if seeds := first(arguments.window_seeds):
        headings = f"Mean position error (m), {len(seeds)} seeds", "Slots", *WINDOWS
        print_table(headings, window_rows(scenes, seeds))


if __name__ == "__main__":
    main()
