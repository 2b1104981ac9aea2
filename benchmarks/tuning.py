"""How good the search's choice is, judged by the truth, and how fast the search is."""

import argparse
import time

import numpy as np
from _scoring import print_quoted, print_table, range_cell
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

from sktensorcart import LambdaSearchCV, StructuredCPCartographer
from sktensorcart.datasets import make_paper_scene
from sktensorcart.metrics import relative_error
from sktensorcart.model_selection.candidates import choose, default_candidates, unseen_by_readings

CANDIDATES = default_candidates(StructuredCPCartographer().get_params())
BEST, DEFAULTS, SEARCH = "Best on the grid", "Defaults", "The search"
POOR, MENDED = "Always lambda_c=0.1", "The search, from lambda_c=0.1"


def measure(snr_db: float, seed: int, hold_out: str) -> dict[str, float]:
    """Return the error of X for each way of choosing the weights."""
    scene = make_paper_scene(snr_db=snr_db, random_state=seed)
    truth, errors = scene.propagation_tensor(), []
    for params in CANDIDATES:
        model = StructuredCPCartographer(4, grid=scene.grid, **params).fit(scene.Y, scene.gamma_m)
        errors.append(relative_error(truth, model.propagation_tensor()))
    found = {BEST: min(errors), DEFAULTS: errors[0]}
    model = StructuredCPCartographer(4, grid=scene.grid)
    search = LambdaSearchCV(model, hold_out=hold_out, refit=False).fit(scene.Y, scene.gamma_m)
    unseen = unseen_by_readings(CANDIDATES) if hold_out == "readings" else []
    folds = [search.cv_results_[f"split{k}_test_score"] for k in range(search.n_splits_)]
    found[SEARCH] = errors[search.best_index_]
    for margin in (0, 2):
        found[f"With a margin of {margin}"] = errors[choose(np.transpose(folds), 0, margin, unseen)]
    # The same candidates, were the estimator's own setting a poor one.
    poor = CANDIDATES.index(CANDIDATES[0] | {"lambda_c": 0.1})
    found[MENDED] = errors[choose(np.transpose(folds), poor, 1, unseen)]
    for params, error in zip(CANDIDATES[1:], errors[1:], strict=True):
        found[next(f"Always {k}={v:g}" for k, v in params.items() if v != 1)] = error
    return found


def decibels(value: float) -> str:
    return f"{value:g} dB".replace("-", "−")


def choice(seeds: range, seconds: float, hold_out: str, snrs: list[float], all_rows: bool) -> None:
    runs, start = {decibels(snr_db): [] for snr_db in snrs}, time.process_time()
    for seed in seeds:
        for snr_db in snrs:
            runs[decibels(snr_db)].append(measure(snr_db, seed, hold_out))
        if time.process_time() - start > seconds:
            break
    names = list(runs[decibels(snrs[0])][0])
    # Each is (SNRs, seeds).
    errors = {x: np.array([[run[x] for run in each] for each in runs.values()]) for x in names}
    best, n_seeds = errors[BEST], errors[BEST].shape[1]

    def row(name: str) -> list[str]:
        means = errors[name].mean(axis=1)
        if name == BEST:
            return [name, *(f"{mean:.3f}" for mean in means), ""]
        cells = map("{:.3f} ({:.0%})".format, means, means / best.mean(axis=1) - 1)
        return [name, *cells, ", ".join(map(str, np.sum(errors[name] <= 1.1 * best, axis=1)))]

    print(f"{n_seeds} seeds\n")
    within = f"Seeds within 10% of the best, {' and '.join(runs)}"
    shown = names if all_rows else (BEST, DEFAULTS, SEARCH, POOR, MENDED)
    print_table(("Choice", *runs, within), map(row, shown))
    quoted = {}
    for snr, chosen, usual in zip(runs, errors[SEARCH], errors[DEFAULTS], strict=True):
        ratio = chosen.mean() / usual.mean()
        error = np.std(chosen - ratio * usual, ddof=1) / np.sqrt(n_seeds) / usual.mean()
        quoted[f"Ratio at {snr}"] = f"{ratio:.3f} ± {error:.3f}"
    print_quoted(quoted)


def speed(seeds: range) -> None:
    """Compare CPU time with `GridSearchCV`'s, on 5 folds and with the refit."""
    grid = dict.fromkeys(("lambda_b", "lambda_c"), (0.1, 1, 10))
    seconds = {GridSearchCV: [], LambdaSearchCV: []}
    for seed in seeds:
        scene = make_paper_scene(snr_db=-5, random_state=seed)
        model = StructuredCPCartographer(4, grid=scene.grid)
        LambdaSearchCV(model, grid, cv=2).fit(scene.Y, scene.gamma_m)  # warm up
        for kind, times in seconds.items():
            start = time.process_time()
            kind(model, grid, cv=5).fit(scene.Y, scene.gamma_m)
            times.append(time.process_time() - start)
    theirs, ours = map(np.array, seconds.values())
    ratios = f"{theirs.sum() / ours.sum():.1f}", range_cell(theirs / ours, ".1f")
    print_table(("Times as fast as `GridSearchCV`", "By seed"), [ratios])


def jobs() -> None:
    """Time one search with 1 and with 2 jobs, the workers' start included."""
    scene = make_paper_scene(random_state=0)
    model = StructuredCPCartographer(4, grid=scene.grid)
    grid = dict.fromkeys(("lambda_p", "lambda_b", "lambda_c"), (0.1, 0.3, 1, 3, 10))
    LambdaSearchCV(model, cv=2).fit(scene.Y, scene.gamma_m)  # warm up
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
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=np.inf, help="CPU time to stop after")
    parser.add_argument("--all-rows", action="store_true", help="every margin and candidate")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    with threadpool_limits(limits=1):
        if arguments.only in (None, "choice"):
            choice(seeds, arguments.seconds, arguments.hold_out, arguments.snr, arguments.all_rows)
        if arguments.only in (None, "speed"):
            speed(seeds[:3])
        if arguments.only in (None, "jobs"):
            jobs()


if __name__ == "__main__":
    main()
