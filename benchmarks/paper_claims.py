"""Measure each claim of Joneidi and Rahnavard (arXiv 1905.04284) over many seeds.

Entries are medians over the seeds, with the quartiles in brackets, or shares. A band or a run of
slots is right if its factor exceeds one half exactly there. The fits that vary λ_p use tol=1e-9.
A sparse rival's weight is chosen by the truth once for X and again for the map; its false peak is
that of the weight for X.

Each stream has one move, after 30 slots, and goes on for 20 more. The delay is the median time from
the move to the first cut, and false cuts are those before the move. Its errors are means, over the
slots after the move, of the error of X in the newest slot.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
from _scoring import print_table

from sktensorcart.datasets import Scene, make_moving_scene
from sktensorcart.metrics import grid_hit_rate, relative_error, slot_errors

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
import paper
from paper import DEFAULT, LAMBDAS, MAP_SLOT, MAX_WINDOW, PAPER, SOLVERS

AFTER_MOVE = 20  # slots
Measures = dict[Any, dict[str, Any]]  # by method, then by quantity


def false_peak(scene: Scene, X: np.ndarray) -> float:
    """Return the most power at a silent point in MAP_SLOT, over that of the strongest source."""
    truth, found = (x[:, :, MAP_SLOT - 1].sum(axis=1) for x in (scene.propagation_tensor(), X))
    return float(max(found[truth == 0].max(), 0.0) / truth.max())


def measure_methods(scene: Scene) -> Measures:
    result, truth = paper.compare(scene), scene.propagation_tensor()
    measures: Measures = {}
    for name, X in result.tensors.items():
        strongest = np.argsort(X.sum(axis=(1, 2)))[-len(scene.powers) :]
        measures[name] = {
            "error": relative_error(truth, X),
            "slot errors": slot_errors(truth, X),
            "hits": grid_hit_rate(scene.grid_indices, strongest),
            "map": paper.map_error(paper.map_of(scene, truth), result.maps[name]),
            "false peak": false_peak(scene, X),
        }
    for name, factors in result.factors.items():
        A, B, C = paper.in_true_order(scene, factors)
        measures[name] |= {
            "points": A.argmax(axis=0) == scene.grid_indices,
            "bands": np.all((B > 0.5) == scene.spectra, axis=0),
            "slots": np.all((C > 0.5) == scene.activity, axis=0),
        }
    return measures


def measure_lambda_p(scene: Scene) -> Measures:
    truth = scene.propagation_tensor()
    return {
        (name, value): {
            "iterations": model.n_iter_,
            "unfinished": model.n_iter_ == model.max_iter,
            "error": relative_error(truth, model.propagation_tensor()),
        }
        for name in SOLVERS
        for value, model in paper.vary_lambda_p(scene, name).items()
    }


def measure_stream(seed: int) -> Measures:
    """Move the sources once, as soon as the window is full: the paper solver is slow."""
    move = MAX_WINDOW
    scene = make_moving_scene(n_slots=move + AFTER_MOVE, period=move, random_state=seed)
    threshold = paper.paper_threshold(scene)
    rules: dict[tuple[str, str], float | str] = {
        (PAPER, "J"): threshold,
        (DEFAULT, "J"): threshold,
        (DEFAULT, "automatic"): "auto",
        (DEFAULT, "never cut"): np.inf,
    }
    measures = {}
    for (name, rule), value in rules.items():
        track = paper.follow(scene, name, value, MAX_WINDOW, first=move)
        delays = track.cuts - move
        measures[name, rule] = {
            "delay": min(delays[delays >= 0], default=np.inf),
            "false cuts": np.sum(delays < 0),
            "errors": track.errors,
        }
    return measures


def stack(runs: list[Measures]) -> Measures:
    """Gather each quantity into an array, with the seeds along its first axis."""
    return {
        method: {key: np.array([run[method][key] for run in runs]) for key in quantities}
        for method, quantities in runs[0].items()
    }


def spread(values: np.ndarray) -> str:
    low, median, high = np.quantile(values, (0.25, 0.5, 0.75))
    return f"{median:.2f} ({low:.2f}–{high:.2f})"


def share(flags: np.ndarray) -> str:
    return f"{flags.mean():.0%}"


def print_methods(methods: Measures) -> None:
    def wins(key: str, rival: str) -> list[str]:
        ours = (methods[name][key] < methods[rival][key] for name in SOLVERS)
        return ["" if n == rival else share(won) for n, won in zip(SOLVERS, ours, strict=True)]

    print_table(
        ["Method", "Right point", "Right band", "Right slots", "All four points right"],
        (
            [name, *map(share, (m["points"], m["bands"], m["slots"], m["points"].all(axis=1)))]
            for name, m in methods.items()
            if "points" in m
        ),
    )
    print_table(
        ["Method", "Error of X", "Sources found", *(f"{name} better" for name in SOLVERS)],
        (
            [name, spread(m["error"]), share(m["hits"]), *wins("slot errors", name)]
            for name, m in methods.items()
        ),
    )
    print_table(
        ["Method", "Map error (dB)", "False peak", *(f"{name} better" for name in SOLVERS)],
        (
            [name, spread(m["map"]), spread(m["false peak"]), *wins("map", name)]
            for name, m in methods.items()
        ),
    )
    errors = np.log([methods[name]["error"] for name in SOLVERS])
    distance = np.abs(errors - np.median(errors, axis=1, keepdims=True)).sum(axis=0)
    print(f"The seed nearest to both solvers' median errors of X is {distance.argmin()}.\n")


def print_lambda_p(fits: Measures) -> None:
    print_table(
        ["Solver", "λ_p", "Iterations", "Reached `max_iter`", "Error of X", "Better than λ_p = 1"],
        (
            [
                name,
                f"{value:g}",
                f"{np.median(m['iterations']):g}",
                share(m["unfinished"]),
                spread(m["error"]),
                "" if value == LAMBDAS[1] else share(m["error"] < fits[name, LAMBDAS[1]]["error"]),
            ]
            for (name, value), m in fits.items()
        ),
    )


def print_streams(streams: Measures) -> None:
    spans = (f"Error, slots {slots}" for slots in ("1–10", f"11–{AFTER_MOVE}"))
    print_table(
        ["Solver", "Rule", "Moves cut", "Delay (slots)", "False cuts", *spans],
        (
            [
                *run,
                share(np.isfinite(m["delay"])),
                f"{np.median(m['delay']):g}",
                f"{m['false cuts'].sum()}",
                *(spread(part.mean(axis=1)) for part in np.hsplit(m["errors"], [10])),
            ]
            for run, m in streams.items()
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="static scenes; 0 skips them")
    parser.add_argument("--streams", type=int, default=8, help="moving scenes; 0 skips them")
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.streams) < 0:
        parser.error("--seeds and --streams are counts, and should be 0 or more")
    if arguments.seeds:
        scenes = [paper.make_scene(seed) for seed in range(arguments.seeds)]
        print_methods(stack([measure_methods(scene) for scene in scenes]))
        print_lambda_p(stack([measure_lambda_p(scene) for scene in scenes]))
    if arguments.streams:
        print_streams(stack([measure_stream(seed) for seed in range(arguments.streams)]))


if __name__ == "__main__":
    main()
