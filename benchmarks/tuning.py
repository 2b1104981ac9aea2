"""How good the search's choice is, judged by the truth, and how fast the search is."""

import argparse
import time

import numpy as np
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

from sktensorcart import LambdaSearchCV, StructuredCPCartographer
from sktensorcart.datasets import make_paper_scene
from sktensorcart.metrics import relative_error
from sktensorcart.model_selection.candidates import choose, default_candidates

CANDIDATES = default_candidates(StructuredCPCartographer().get_params())


def measure(snr_db: float, seed: int, hold_out: str) -> dict[str, float]:
    """Return the error of X for each way of choosing the weights."""
    scene = make_paper_scene(snr_db=snr_db, random_state=seed)
    truth, errors = scene.propagation_tensor(), []
    for params in CANDIDATES:
        model = StructuredCPCartographer(4, grid=scene.grid, **params).fit(scene.Y, scene.gamma_m)
        errors.append(relative_error(truth, model.propagation_tensor()))
    found = {"Best on the grid": min(errors), "Defaults": errors[0]}
    model = StructuredCPCartographer(4, grid=scene.grid)
    search = LambdaSearchCV(model, hold_out=hold_out, refit=False).fit(scene.Y, scene.gamma_m)
    folds = [search.cv_results_[f"split{k}_test_score"] for k in range(search.n_splits_)]
    for margin in (0, 1, 2):
        found[f"Search, margin {margin}"] = errors[choose(np.transpose(folds), 0, margin)]
    for params, error in zip(CANDIDATES[1:], errors[1:], strict=True):
        found[next(f"Always {k}={v:g}" for k, v in params.items() if v != 1)] = error
    return found


def choice(seeds: range, seconds: float, hold_out: str, snrs: list[float]) -> None:
    runs, start = {snr_db: [] for snr_db in snrs}, time.process_time()
    for seed in seeds:
        for snr_db, results in runs.items():
            results.append(measure(snr_db, seed, hold_out))
        if time.process_time() - start > seconds:
            break
    print(f"{len(runs[snrs[0]])} seeds\n")
    print("| SNR | Choice | Mean error | Over the best | Minus the defaults' | Within 10% |")
    print("|---|---|---|---|---|---|")
    for snr_db, results in runs.items():
        errors = {name: np.array([run[name] for run in results]) for name in results[0]}
        best = errors["Best on the grid"]
        for name, error in errors.items():
            change = error - errors["Defaults"]
            print(
                f"| {snr_db:g} dB | {name} | {error.mean():.3f} "
                f"| {error.mean() / best.mean() - 1:.1%} "
                f"| {change.mean():+.3f} ± {change.std(ddof=1) / np.sqrt(len(change)):.3f} "
                f"| {np.sum(error <= 1.1 * best)} of {len(error)} |"
            )


def speed(seeds: range) -> None:
    """Compare CPU time with `GridSearchCV`'s, on 5 folds and with the refit."""
    grid = dict.fromkeys(("lambda_b", "lambda_c"), (0.1, 1, 10))
    seconds = {GridSearchCV: [], LambdaSearchCV: []}
    for seed in seeds:
        scene = make_paper_scene(snr_db=-5, random_state=seed)
        model = StructuredCPCartographer(4, grid=scene.grid).fit(scene.Y, scene.gamma_m)  # warm up
        for kind, times in seconds.items():
            start = time.process_time()
            kind(model, grid, cv=5).fit(scene.Y, scene.gamma_m)
            times.append(time.process_time() - start)
    theirs, ours = map(np.array, seconds.values())
    print(f"Times as fast as GridSearchCV: {theirs.sum() / ours.sum():.1f}")
    print(f"By seed: {np.round(theirs / ours, 1)}")


def jobs() -> None:
    """Time one search with 1 and with 2 jobs, the workers' start included."""
    scene = make_paper_scene(random_state=0)
    model = StructuredCPCartographer(4, grid=scene.grid)
    grid = dict.fromkeys(("lambda_p", "lambda_b", "lambda_c"), (0.1, 0.3, 1, 3, 10))
    seconds = []
    for n_jobs in (1, 2):
        start = time.perf_counter()
        search = LambdaSearchCV(model, grid, n_jobs=n_jobs).fit(scene.Y, scene.gamma_m)
        seconds.append(time.perf_counter() - start)
        print(f"n_jobs={n_jobs}: {seconds[-1]:.1f} s, chose {search.best_params_}")
    print(f"Speed-up: {seconds[0] / seconds[1]:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("choice", "speed", "jobs"))
    parser.add_argument("--hold-out", choices=("readings", "sensors"), default="readings")
    parser.add_argument("--snr", type=float, nargs="+", default=[5, -5], help="in dB")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=np.inf, help="CPU time to stop after")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    with threadpool_limits(limits=1):
        if arguments.only in (None, "choice"):
            choice(seeds, arguments.seconds, arguments.hold_out, arguments.snr)
        if arguments.only in (None, "speed"):
            speed(seeds[:3])
        if arguments.only in (None, "jobs"):
            jobs()


if __name__ == "__main__":
    main()
