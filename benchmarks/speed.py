"""Time and memory of the default fit, as ratios to rivals in the same run. Run it alone."""

import argparse
import tracemalloc
import warnings
from collections.abc import Callable
from time import perf_counter

import numpy as np
from pykrige.ok import OrdinaryKriging
from tensorly.decomposition import non_negative_parafac_hals, parafac

from sktensorcart import StructuredCPCartographer, to_db
from sktensorcart.datasets import Scene, make_field_scene, make_large_scene, make_paper_scene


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


def cp_als(Y: np.ndarray, rank: int) -> None:
    import pyttb

    pyttb.cp_als(pyttb.tensor(Y), rank, printitn=0)


def compare(scene: Scene, seed: int, all_rivals: bool) -> list[float]:
    Y, rank = scene.Y, len(scene.locations)
    ours = seconds(lambda: fit(scene), 3)
    gappy = np.where(np.random.default_rng(seed).random(Y.shape) < 0.3, np.nan, Y)
    factor = np.ones((Y.shape[2], rank))
    start = {"init": "random", "random_state": seed}
    return [
        ours,
        seconds(lambda: parafac(Y, rank, **start)) / ours,
        seconds(lambda: non_negative_parafac_hals(Y, rank, **start)) / ours
        if all_rivals
        else np.nan,
        seconds(lambda: cp_als(Y, rank)) / ours if all_rivals else np.nan,
        seconds(lambda: fit(scene, rank="auto")) / ours,
        seconds(lambda: fit(scene, gappy)) / ours,
        ours / seconds(lambda: Y.reshape(-1, Y.shape[2]) @ factor, 5),
    ]


def rivals(seeds: int) -> None:
    print(
        '| Scene | Fit | `parafac` | `non_negative_parafac_hals` | `cp_als` | `rank="auto"` '
        "| 30% missing | Fit over one matrix product |\n" + "|---" * 8 + "|"
    )
    makers = {"paper": make_paper_scene, "field": make_field_scene, "large": make_large_scene}
    for name, make in makers.items():
        count = max(seeds // 3, 1) if name == "large" else seeds
        runs = [compare(make(random_state=s), s, name != "large" or not s) for s in range(count)]
        ours, *ratios = np.nanmedian(runs, axis=0)
        print(
            f"| {name} | {ours * 1000:.0f} ms | {' | '.join(f'{r:.1f}×' for r in ratios)} |",
            flush=True,
        )


def memory(seeds: int) -> None:
    print("| Input | Peak memory beyond it | Factors |\n|---|---|---|")
    scene = make_large_scene(random_state=0)
    for dtype in (np.float64, np.float32):
        Y = scene.Y.astype(dtype)
        tracemalloc.start()
        model = fit(scene, Y)
        share = tracemalloc.get_traced_memory()[1] / Y.nbytes
        tracemalloc.stop()
        print(f"| {Y.nbytes / 1e6:.0f} MB, {Y.dtype} | {share:.2f} of it | {model.gains_.dtype} |")


def scaling(seeds: int) -> None:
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
        ("N 10, 100, 1,000", "n_sensors", (10, 100, 1000)),
        ("P 1,000, 10,000, 100,000", "side", (32, 100, 317)),
    ):
        small, medium, large = (timed(**{name: value}) for value in values)
        print(f"| {label} | {medium / small:.1f}× | {large / medium:.1f}× |", flush=True)
    scene = make_field_scene(n_sensors=1000, random_state=0)
    print(f"\nN 1,000 with P 100,000: {seconds(lambda: fit(scene, grid=grid(317))):.1f} s")


def large_map(seeds: int) -> None:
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


def main() -> None:
    parts = {part.__name__: part for part in (rivals, memory, scaling, large_map)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--only", nargs="*", default=list(parts), choices=list(parts))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="tensorly|pyttb")
    fit(make_paper_scene(random_state=0))  # the first call pays for imports
    for name in arguments.only:
        parts[name](arguments.seeds)
        print()


if __name__ == "__main__":
    main()
