"""Time and memory of the default fit, as ratios in one run with one BLAS thread. Run it alone.

The first four parts run by default. Each of their rows has a target.
"""

import os
import subprocess
import sys
import tracemalloc
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from functools import partial
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from _scoring import print_table, score_sources
from joblib import parallel_config
from joblib.externals.loky import get_reusable_executor
from pykrige.ok import OrdinaryKriging
from tensorly.decomposition import non_negative_parafac_hals, parafac
from threadpoolctl import threadpool_limits

from sktensorcart import StructuredCPCartographer, to_db
from sktensorcart.datasets import (
    Scene,
    make_crowded_scene,
    make_field_scene,
    make_large_scene,
    make_paper_scene,
    make_rough_scene,
)

LARGE = {"n_sensors": 50, "n_bins": 256, "n_slots": 1000, "n_sources": 8}
SCENES = {  # how each is made, and its target
    "paper": (make_paper_scene, "2× `parafac`"),
    "field": (make_field_scene, "1× `cp_als`"),
    "large": (make_large_scene, "3.5× `cp_als`"),
    "large-rough": (partial(make_rough_scene, **LARGE), "2× `cp_als`"),
}


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return float(np.median(times))


def fit(scene: Scene, Y: np.ndarray | None = None, **params: object) -> StructuredCPCartographer:
    """Fit with the rank given: the paper scene from its gains, the others from positions."""
    model = StructuredCPCartographer(**{"rank": len(scene.locations)} | params)
    Y = scene.Y if Y is None else Y
    if len(scene.grid) == 25:
        return model.set_params(grid=scene.grid).fit(Y, scene.gamma_m)
    return model.fit(Y, sensors=scene.sensors)


def cp_als(Y: np.ndarray, rank: int, seed: int) -> float:
    """Return its seconds, without the copy into pyttb's own layout."""
    import pyttb

    tensor = pyttb.tensor(Y)
    np.random.seed(seed)  # noqa: NPY002 (pyttb draws its start from the global generator)
    return seconds(lambda: pyttb.cp_als(tensor, rank, printitn=0))


def peak_share(work: Callable[[], object], Y: np.ndarray) -> float:
    """Return the most memory that the work holds at once, as a share of `Y`."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / Y.nbytes


def compare(scene: Scene, seed: int) -> list[float]:
    Y, rank = scene.Y, len(scene.locations)
    ours = seconds(lambda: fit(scene, rank="auto"), 3)
    factor = np.ones((Y.shape[2], rank))
    return [
        ours,
        cp_als(Y, rank, seed) / ours,
        seconds(lambda: parafac(Y, rank, init="random", random_state=seed)) / ours,
        ours / seconds(lambda: Y.reshape(-1, Y.shape[2]) @ factor, 5),
        np.nan if seed else peak_share(lambda: fit(scene, rank="auto"), Y),
    ]


def rivals(options: Namespace) -> None:
    """Time the whole default fit, counting included, against rivals that are given the rank."""

    def rows() -> Iterator[list[str]]:
        for name in options.scenes:
            make, target = SCENES[name]
            runs = [compare(make(random_state=seed), seed) for seed in range(options.seeds)]
            ours, *ratios, products, peak = np.nanmedian(runs, axis=0)
            cells = [f"{ours * 1000:.0f} ms", *(f"{ratio:.2f}×" for ratio in ratios)]
            yield [name, *cells, target, f"{products:,.0f}", f"{peak:.2f}"]

    costs = ("Fit over one matrix product", "Peak memory over the input")
    print_table(("Scene", "Fit", "`cp_als`", "`parafac`", "Target", *costs), rows())


def fit_crowd(scene: Scene, n_jobs: int = 1) -> tuple[float, StructuredCPCartographer]:
    start = perf_counter()
    with parallel_config("loky", inner_max_num_threads=1):
        model = fit(scene, rank="auto", n_jobs=n_jobs)
    return perf_counter() - start, model


def crowded(options: Namespace) -> None:
    def rows() -> Iterator[list[str]]:
        medians = []
        for count, target in ((10, ""), (100, "at most 12×, with 94 found")):
            times, found = [], []
            for seed in range(max(options.seeds // 3, 1)):
                scene = make_crowded_scene(n_sources=count, random_state=seed)
                time, model = fit_crowd(scene)
                times.append(time)
                found.append(str(int(np.sum(score_sources(scene, model)["true"]))))
            medians.append(np.median(times))
            cells = f"{medians[-1]:.2f} s", f"{medians[-1] / medians[0]:.1f}×", ", ".join(found)
            yield [str(count), *cells, target]

    print_table(("Stations", "Fit", "Over 10 stations", "Found, by seed", "Target"), rows())


def sensors(options: Namespace) -> None:
    """Fit ever more sensors of one scene, which takes longer to simulate than to fit."""
    scene = make_field_scene(n_sensors=10_000, random_state=0)

    def rows() -> Iterator[list[str]]:
        last = None
        for count in (100, 1000, 10_000):
            work = partial(StructuredCPCartographer().fit, sensors=scene.sensors[:count])
            time = seconds(partial(work, scene.Y[:count]), 3 if count < 10_000 else 1)
            growth = [f"{time / last:.1f}×", "at most 12×"] if last else ["", ""]
            yield [f"{count:,}", f"{time:.2f} s", *growth]
            last = time

    print_table(("Sensors", "Fit", "Over the row before", "Target"), rows())


def cores(options: Namespace) -> None:
    """Fit 100 stations on two workers that have yet to start, and then on one and two in turn."""
    scene = make_crowded_scene(n_sources=100, random_state=0)
    cold, model = fit_crowd(scene, 2)
    runs = [fit_crowd(scene, n_jobs) for n_jobs in (1, 2) * max(options.seeds // 4, 1)]
    get_reusable_executor().shutdown()
    one, warm = (np.median([time for time, _ in runs[first::2]]) for first in (0, 1))
    print_table(
        ("100 stations", "Fit", "Speed over one core", "Target"),
        [
            ["one core", f"{one:.2f} s", "", ""],
            ["two, warm", f"{warm:.2f} s", f"{one / warm:.2f}×", "at least 1.6×"],
            ["two, first call", f"{cold:.2f} s", f"{one / cold:.2f}×", ""],
        ],
    )
    shift = np.abs(model.locations_ - runs[0][1].locations_).max()
    print(
        f"Starting the workers: {cold - warm:.1f} s. Positions differ by at most {shift:.1g} m.\n"
    )


def variants(options: Namespace) -> None:
    """Time other fits, and the rival that is non-negative too, as multiples of the default fit."""

    def ratios(scene: Scene, seed: int) -> list[float]:
        Y, start = scene.Y, {"init": "random", "random_state": seed}
        gappy = np.where(np.random.default_rng(seed).random(Y.shape) < 0.3, np.nan, Y)
        others = (
            partial(fit, scene),
            partial(fit, scene, gappy, rank="auto"),
            partial(non_negative_parafac_hals, Y, len(scene.locations), **start),
        )
        ours = seconds(lambda: fit(scene, rank="auto"), 3)
        return [seconds(other) / ours for other in others]

    def rows() -> Iterator[list[str]]:
        for name in options.scenes:
            runs = [ratios(SCENES[name][0](random_state=s), s) for s in range(3)]
            yield [name, *(f"{ratio:.1f}×" for ratio in np.median(runs, axis=0))]

    print_table(("Scene", "Rank given", "30% missing", "`non_negative_parafac_hals`"), rows())


def memory(options: Namespace) -> None:
    print("| Input | Peak memory beyond it | Factors |\n|---|---|---|")
    scene = make_large_scene(random_state=0)
    for dtype in (np.float64, np.float32):
        Y = scene.Y.astype(dtype)
        tracemalloc.start()
        model = fit(scene, Y)
        share = tracemalloc.get_traced_memory()[1] / Y.nbytes
        tracemalloc.stop()
        print(f"| {Y.nbytes / 1e6:.0f} MB, {Y.dtype} | {share:.2f} of it | {model.gains_.dtype} |")
    print()


def scaling(options: Namespace) -> None:
    def grid(side: int) -> np.ndarray:
        return np.stack(np.meshgrid(*[np.linspace(0, 1000, side)] * 2), axis=-1).reshape(-1, 2)

    def timed(side: int = 0, **sizes: int) -> float:
        scenes = (make_field_scene(random_state=seed, **sizes) for seed in range(3))
        params = {"grid": grid(side)} if side else {}
        return float(np.median([seconds(lambda s=s: fit(s, **params)) for s in scenes]))

    print("| Field scene with | First ×10 | Second ×10 |\n|---|---|---|")
    for label, name, values in (
        ("T 200, 2,000, 20,000", "n_slots", (200, 2000, 20000)),
        ("F 64, 640, 6,400", "n_bins", (64, 640, 6400)),
        ("P 1,000, 10,000, 100,000", "side", (32, 100, 317)),
    ):
        small, medium, large = (timed(**{name: value}) for value in values)
        print(f"| {label} | {medium / small:.1f}× | {large / medium:.1f}× |", flush=True)
    scene = make_field_scene(n_sensors=1000, random_state=0)
    print(f"\nN 1,000 with P 100,000: {seconds(lambda: fit(scene, grid=grid(317))):.1f} s\n")


def large_map(options: Namespace) -> None:
    scene = make_field_scene(random_state=0)
    model, axis = fit(scene), np.linspace(0, 1000, 500)
    points = np.stack(np.meshgrid(axis, axis), axis=-1)
    power = to_db(scene.Y[:, :, 60].sum(axis=1))
    ours = seconds(lambda: model.predict_map(points, t=60, aggregate=True), 3)
    kriging = OrdinaryKriging(*scene.sensors.T, power, variogram_model="exponential")
    theirs = seconds(lambda: kriging.execute("grid", axis, axis), 3)
    tracemalloc.start()
    model.predict_map(points, t=60, aggregate=True)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"500×500 map: {ours:.2f} s, {ours / theirs:.2f} of PyKrige's time, peak {peak:.0f} MB")


def first_import(options: Namespace) -> None:
    """Time a new process's import with no stored loops, and with them, and a fit after it."""
    script = (
        "from time import perf_counter as now; start = now(); import sktensorcart as s; "
        "imported = now() - start; scene = s.datasets.make_field_scene(random_state=0)\n"
        "def fit(): start = now(); s.StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)"
        "; return now() - start\n"
        "print(imported, fit(), fit())"
    )
    rows = []
    with TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "OPENBLAS_NUM_THREADS": "1"}
        for label in ("first", "later"):
            output = subprocess.check_output([sys.executable, "-c", script], env=environment)
            imported, first, second = map(float, output.split())
            rows.append([label, f"{imported:.1f} s", f"{first / second:.1f}×"])
    print_table(("Process", "Import", "First fit over the second"), rows)


def main() -> None:
    every = (rivals, crowded, sensors, cores, variants, memory, scaling, large_map, first_import)
    parts = {part.__name__: part for part in every}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9, help="crowded bands take a third as many")
    parser.add_argument("--only", nargs="+", default=list(parts)[:4], choices=[*parts, "all"])
    parser.add_argument("--scenes", nargs="+", default=list(SCENES), choices=list(SCENES))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="tensorly|pyttb")
    with threadpool_limits(limits=1):
        fit(make_paper_scene(random_state=0))  # the first call pays for imports
        for name in parts if "all" in options.only else options.only:
            parts[name](options)


if __name__ == "__main__":
    main()
