"""The whole default fit beside plain decompositions that are given the rank. Run it alone.

Times are summed over the seeds, as the rivals stop after very different numbers of iterations.
`cp_als` and `parafac` have their default settings, and start at random.
"""

import logging
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np
import pyttb
from _scoring import print_quoted, print_table, range_cell
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from speed import fit, peak_bytes, seconds, two_digits
from tensorly.decomposition import non_negative_parafac_hals, parafac
from threadpoolctl import threadpool_limits

from sktensorcart.datasets import (
    Scene,
    make_field_scene,
    make_large_scene,
    make_paper_scene,
    make_rough_scene,
)

SHAPED = "Large, shaped spectra"
SCENES = {
    "Paper": make_paper_scene,
    "Field": make_field_scene,
    "Large": make_large_scene,
    SHAPED: partial(make_large_scene, unevenness=0.3),
    "Large, rough": partial(make_rough_scene, n_sensors=50, n_bins=256, n_slots=1000, n_sources=8),
}
BEST = "TensorLy's HALS, helped, 40 iterations, restarted until right"
RECOVERED = 0.98  # cosine with a planted spectrum
Run = tuple[float, np.ndarray]  # seconds, and the spectra


def timed(decompose: Callable[[], np.ndarray]) -> Run:
    start = perf_counter()
    spectra = decompose()
    return perf_counter() - start, spectra


def cp_als(Y: np.ndarray, rank: int, seed: int) -> Run:
    """The copy into pyttb's own layout is not timed."""
    tensor = pyttb.tensor(Y)
    np.random.seed(seed)  # noqa: NPY002 (pyttb draws its start from the global generator)
    return timed(lambda: pyttb.cp_als(tensor, rank, printitn=0)[0].factor_matrices[1])


def gcp_opt(Y: np.ndarray, rank: int, seed: int) -> Run:
    tensor = pyttb.tensor(Y / np.median(Y[:, ::7, ::7], axis=(1, 2), keepdims=True))
    np.random.seed(seed)  # noqa: NPY002
    work = partial(pyttb.gcp_opt, tensor, rank + 1, Objectives.GAMMA, LBFGSB(maxiter=25))
    return timed(lambda: work(printitn=0)[0].factor_matrices[1])


def tensorly(Y: np.ndarray, rank: int, seed: int) -> Run:
    return timed(lambda: parafac(Y, rank, init="random", random_state=seed).factors[1])


def hals(Y: np.ndarray, rank: int, seed: int) -> Run:
    start = {"init": "random", "random_state": seed, "n_iter_max": 40, "tol": 1e-5}
    return timed(lambda: non_negative_parafac_hals(Y, rank, **start).factors[1])


def helped(
    rival: Callable[[np.ndarray, int, int], Run], Y: np.ndarray, rank: int, seed: int
) -> Run:
    """Scale the sensors alike, and add a component for the floor."""
    return rival(Y / Y.std(axis=(1, 2), keepdims=True), rank + 1, seed)


# With the most seeds that each is run on.
RIVALS = {
    "pyttb's `cp_als`": (cp_als, 99),
    "TensorLy's `parafac`": (tensorly, 3),
    "`cp_als`, helped": (partial(helped, cp_als), 99),
    "pyttb's `gcp_opt`, gamma loss, helped, 25 iterations": (gcp_opt, 1),
}


def count_recovered(scene: Scene, spectra: np.ndarray) -> int:
    cosines = np.nan_to_num(np.abs(1 - cdist(scene.spectra.T, spectra.T, "cosine")))
    return int((cosines[linear_sum_assignment(cosines, maximize=True)] > RECOVERED).sum())


def until_all_recovered(scene: Scene, seed: int) -> Run:
    """Restart the best rival until the truth says that it is right, ten times at most."""
    total, rank = 0.0, len(scene.locations)
    for start in range(10):
        time, spectra = helped(hals, scene.Y, rank, seed + 100 * start)
        total += time
        if count_recovered(scene, spectra) == rank:
            break
    return total, spectra


def compare(name: str, seed: int) -> dict[str, float]:
    """Return seconds and counts of spectra. Only the shaped scene meets every rival."""
    scene = SCENES[name](random_state=seed)
    Y, rank, default = scene.Y, len(scene.locations), partial(fit, scene, rank="auto")
    factor = np.ones((Y.shape[2], rank))
    found = {"recovered": count_recovered(scene, default().factors_[1]), "MB": Y.nbytes / 1e6}
    found["fit"] = seconds(default, 2, warm_up=False)
    found["product"] = seconds(lambda: Y.reshape(-1, Y.shape[2]) @ factor, 3)
    if not seed:
        found["peak"] = peak_bytes(default) / Y.nbytes
    for rival, (run, n_seeds) in RIVALS.items():
        is_quick = run is cp_als or (run is tensorly and Y.nbytes < 1e7)
        if is_quick or (name == SHAPED and seed < n_seeds):
            found[rival], spectra = run(Y, rank, seed)
            found[f"{rival} recovered"] = count_recovered(scene, spectra)
    if name == SHAPED:
        found[BEST], spectra = until_all_recovered(scene, seed)
        found[f"{BEST} recovered"] = count_recovered(scene, spectra)
        gappy = np.where(np.random.default_rng(seed).random(Y.shape) < 0.3, np.nan, Y)
        logged = Y.transpose(2, 0, 1).copy().transpose(1, 2, 0)
        found["30% missing"] = seconds(partial(default, gappy), warm_up=False)
        found["Slots first"] = seconds(partial(default, logged), 2)
    return found


def over_fit(runs: list[dict[str, float]], key: str) -> float:
    own = [run for run in runs if key in run]
    return sum(run[key] for run in own) / sum(run["fit"] for run in own) if own else np.nan


def scene_row(name: str, runs: list[dict[str, float]]) -> list[str]:
    megabytes, ratios = runs[0]["MB"], [over_fit(runs, rival) for rival in list(RIVALS)[:2]]
    return [
        name,
        f"{megabytes:.{int(megabytes < 1)}f} MB",
        f"{1000 * np.mean([run['fit'] for run in runs]):.0f} ms",
        *("" if np.isnan(ratio) else f"{two_digits(ratio)}×" for ratio in ratios),
        two_digits(1 / over_fit(runs, "product")),
        two_digits(runs[0]["peak"]),
    ]


def rival_row(name: str, runs: list[dict[str, float]]) -> list[str]:
    time, count = ("fit", "recovered") if name == "sktensorcart" else (name, f"{name} recovered")
    counts = [run[count] for run in runs if count in run]
    return [
        name,
        str(len(counts)),
        f"{two_digits(over_fit(runs, time))}×",
        f"{np.mean(counts):.1f}",
    ]


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=7)
    n_seeds = parser.parse_args().seeds
    warnings.filterwarnings("ignore", module="tensorly|pyttb")
    logging.disable(logging.WARNING)  # pyttb reports each copy that it makes
    with threadpool_limits(limits=1):
        compare("Paper", 0)  # warms up the rivals
        runs = {name: [compare(name, seed) for seed in range(n_seeds)] for name in SCENES}
    costs = "Fit in matrix products", "Peak memory over the input"
    print_table(
        ("Scene", "Size", "Fit", "`cp_als`", "`parafac`", *costs),
        (scene_row(*each) for each in runs.items()),
    )
    print_table(
        ("Method", "Seeds", "Time", "Spectra recovered, of 8"),
        (rival_row(name, runs[SHAPED]) for name in ("sktensorcart", BEST, *RIVALS)),
    )
    quoted = {key: f"{over_fit(runs[SHAPED], key):.2f}" for key in ("30% missing", "Slots first")}
    by_seed = (over_fit([run], "pyttb's `cp_als`") for run in runs[SHAPED])
    print_quoted(quoted | {"cp_als by seed": range_cell(by_seed, ".1f")})


if __name__ == "__main__":
    main()
