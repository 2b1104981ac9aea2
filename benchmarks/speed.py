"""Time and memory of the default fit, as ratios in one run with one BLAS thread. Run it alone."""

import tracemalloc
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter

import numpy as np
from _scoring import print_quoted, print_table, score_sources
from joblib import parallel_config
from joblib.externals.loky import get_reusable_executor
from pykrige.ok import OrdinaryKriging
from threadpoolctl import threadpool_limits

from sktensorcart import StructuredCPCartographer, to_db
from sktensorcart.datasets import (
    Scene,
    make_crowded_scene,
    make_field_scene,
    make_large_scene,
)


def seconds(work: Callable[[], object], repeats: int = 1, warm_up: bool = True) -> float:
    """Return the median time, after one call that may load or compile what the work needs."""
    if warm_up:
        work()
    times = []
    for _ in range(repeats):
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return float(np.median(times))


def two_digits(value: float) -> str:
    return f"{value:#.2g}" if value < 9.95 else f"{value:,.0f}"


def fit(scene: Scene, Y: np.ndarray | None = None, **params: object) -> StructuredCPCartographer:
    """Fit with the rank given: the paper scene from its gains, the others from positions."""
    model = StructuredCPCartographer(**{"rank": len(scene.locations)} | params)
    Y = scene.Y if Y is None else Y
    if len(scene.grid) == 25:
        return model.set_params(grid=scene.grid).fit(Y, scene.gamma_m)
    return model.fit(Y, sensors=scene.sensors)


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that the work holds at once, the second time that it is done."""
    work()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fit_crowd(scene: Scene, n_jobs: int = 1) -> tuple[float, StructuredCPCartographer]:
    start = perf_counter()
    with parallel_config("loky", inner_max_num_threads=1):
        model = fit(scene, rank="auto", n_jobs=n_jobs)
    return perf_counter() - start, model


def time_stations(count: int, n_seeds: int) -> tuple[float, float]:
    """Return the median seconds on one core, and the least share of the stations found."""
    scenes = [make_crowded_scene(n_sources=count, random_state=seed) for seed in range(n_seeds)]
    fit_crowd(scenes[0])  # warm up
    times, models = zip(*map(fit_crowd, scenes), strict=True)
    found = min(scores["true"][0] for scores in map(score_sources, scenes, models))
    return float(np.median(times)), found / count


def crowded(options: Namespace) -> None:
    """Time 10 and 100 stations; then 100 on two new workers, and on one and two in turn."""
    n_seeds = max(options.seeds // 3, 1)
    (few, many), found = np.transpose([time_stations(count, n_seeds) for count in (10, 100)])
    scene = make_crowded_scene(n_sources=100, random_state=0)
    cold, model = fit_crowd(scene, 2)
    runs = [fit_crowd(scene, n_jobs) for n_jobs in (1, 2) * max(options.seeds // 4, 1)]
    get_reusable_executor().shutdown()
    one, warm = (np.median([time for time, _ in runs[first::2]]) for first in (0, 1))
    share = "all" if min(found) == 1 else f"at least {min(found):.0%}"
    speeds = (f"{one / time:.2f} times as fast" for time in (warm, cold))
    print_table(
        (f"Stations, {share} found", "One core", "Two cores", "Two, first call"),
        [
            ["10", f"{few:.2f} s", "", ""],
            ["100", f"{many:.1f} s, {many / few:.0f} times as long", *speeds],
        ],
    )
    print_quoted({"Starting the workers": f"{cold - warm:.0f} s"})
    shift = np.abs(model.locations_ - runs[0][1].locations_).max()
    print(f"Positions on one and two cores differ by at most {shift:.1g} m.\n")


def memory(options: Namespace) -> None:
    scene = make_large_scene(random_state=0)

    def row(dtype: type) -> list[str]:
        Y = scene.Y.astype(dtype)
        share, factors = peak_bytes(lambda: fit(scene, Y)) / Y.nbytes, fit(scene, Y).gains_.dtype
        return [f"{Y.nbytes / 1e6:.0f} MB, {Y.dtype}", f"{share:.2f} of it", str(factors)]

    print_table(("Input", "Peak memory beyond it", "Factors"), map(row, (np.float64, np.float32)))


def scaling(options: Namespace) -> None:
    def grid(side: int) -> np.ndarray:
        return np.stack(np.meshgrid(*[np.linspace(0, 1000, side)] * 2), axis=-1).reshape(-1, 2)

    def timed(side: int = 0, **sizes: int) -> float:
        scenes = (make_field_scene(random_state=seed, **sizes) for seed in range(3))
        params = {"grid": grid(side)} if side else {}
        return float(np.median([seconds(partial(fit, scene, **params)) for scene in scenes]))

    def by_sensors() -> Iterator[float]:
        """Fit ever more sensors of one scene, which takes longer to simulate than to fit."""
        scene = make_field_scene(n_sensors=10_000, random_state=0)
        for count in (100, 1000, 10_000):
            work = partial(StructuredCPCartographer().fit, sensors=scene.sensors[:count])
            yield seconds(partial(work, scene.Y[:count]), 3 if count < 10_000 else 1)

    def row(label: str) -> list[str]:
        small, medium, large = times[label]
        return [label, f"{medium / small:.1f}×", f"{large / medium:.1f}×"]

    times = {
        "T 200, 2,000, 20,000": (timed(n_slots=count) for count in (200, 2000, 20_000)),
        "F 64, 640, 6,400": (timed(n_bins=count) for count in (64, 640, 6400)),
        "N 100, 1,000, 10,000, one seed": by_sensors(),
        "P 1,000, 10,000, 100,000": map(timed, (32, 100, 317)),
    }
    print_table(("Field scene with", "First ×10", "Second ×10"), map(row, times))
    scene = make_field_scene(n_sensors=1000, random_state=0)
    print_quoted({"N 1,000, P 100,000": f"{seconds(lambda: fit(scene, grid=grid(317))):.1f} s"})


def large_map(options: Namespace) -> None:
    scene = make_field_scene(random_state=0)
    model, axis = fit(scene), np.linspace(0, 1000, 500)
    points = np.stack(np.meshgrid(axis, axis), axis=-1)
    power = to_db(scene.Y[:, :, 60].sum(axis=1))
    work = partial(model.predict_map, points, t=60, aggregate=True)
    ours = seconds(work, 3)
    kriging = OrdinaryKriging(*scene.sensors.T, power, variogram_model="exponential")
    theirs = seconds(lambda: kriging.execute("grid", axis, axis), 3)
    row = f"{ours:.2f} s", f"{ours / theirs:.2f}", f"{peak_bytes(work) / 1e6:.0f} MB"
    print_table(("Time", "Over PyKrige's on that one slice", "Peak memory"), [row])


def main() -> None:
    parts = {x.__name__: x for x in (crowded, memory, scaling, large_map)}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9, help="crowded bands take a third as many")
    parser.add_argument("--only", nargs="+", default=list(parts), choices=list(parts))
    options = parser.parse_args()
    with threadpool_limits(limits=1):
        for name in options.only:
            parts[name](options)


if __name__ == "__main__":
    main()
