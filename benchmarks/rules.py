"""What is lost when one rule of the separation is switched off.

Each row gives the counts that turn wrong and right, and the change of the map's error. The rules of
the search in means are measured without the second search, which would hide their loss.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
from _scoring import Scores, over_seeds, print_table
from _worlds import HEARD, N_CELLS, fit_noting_misfit
from ble_mixtures import mix
from random_worlds import ordinary_world, truth_of

from sktensorcart import from_db, to_db
from sktensorcart.datasets import make_rough_scene

ONLY_MEANS = {"choosing.Doubt.is_serious": lambda *_: False}
IN_MEANS = {
    "Purer mixtures": {"separation.counting.purified": lambda _: None},
    "Traded mixtures": {"separation.counting.traded": lambda _: None},
    "One source to a channel": {"separation.counting.one_per_channel": lambda _: None},
    "A step with all sources on": {"separation.counting.Counter._unstuck": lambda _, fit, __: fit},
    "Starts that cut a source in two": {"separation.counting.propose_splits": lambda *_: []},
    "Carriers cut at valleys": {"separation.carriers._STEADY": 2.0},
    "Cap on one sensor": {"separation.evidence._ONE_SENSOR": np.inf},
    "Least fading": {"separation.evidence._LEAST_FADING": 0.0},
    "Least ripple": {"separation.evidence._LEAST_RIPPLE": 0.0},
    "Floors that warm up": {"separation.evidence._WARMING": 0.0},
    "Crowded bands in pieces": {"separation.pieces.UNCROWDED": 10**6},
    "Steady source in the floor": {"steady._steady_source": lambda *_: None},
}
IN_READINGS = {
    "The second search": ONLY_MEANS,
    "Flanks left out": {"sites.patches._FLANK": (1.3, 2.0)},
    "Sweeps that miss": {"sites.search._MISSING": 1.0},
    "Capped scatter while adding": {"sites.search._WHILE_GROWING": (np.inf, 0.3)},
    "Odds of timing": {"sites.merging._TIMING": (0.0, 0.0)},
    "Sites taken out of the floor": {"sites.draft.without_sites": lambda *_: None},
}


def measure(seed: int, kind: str, changes: dict, recordings: Path | None) -> Scores:
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(f"sktensorcart.solvers.{name}", value))
        if kind == "mixtures":
            data, rng, count = np.load(recordings), np.random.default_rng(seed), 2 + seed % 2
            levels = data["rss_dbm"][rng.choice(len(data["transmitters"]), count, replace=False)]
            Y = mix(from_db(levels.astype(float)), seed % 4 < 2, rng)
            return {"right": [fit_noting_misfit(Y, data["sensors"][:, :2])[0].rank_ == count]}
        scene = ordinary_world(seed) if kind == "worlds" else make_rough_scene(random_state=seed)
        model, _ = fit_noting_misfit(scene.Y, scene.sensors)
    if kind == "rough":
        return {"right": [model.rank_ == 4]}
    truth = truth_of(scene)
    bins, slots = np.random.default_rng(seed).permutation(np.argwhere(truth.on))[:N_CELLS].T
    power, each = truth.power(bins, slots), np.arange(len(bins))
    ours = model.predict_map(truth.probes, bins, slots)[:, each, each]
    errors = to_db((ours + truth.floor) / (power + truth.floor))[power > HEARD * truth.floor]
    right = abs(len(set(model.site_labels_)) - truth.n_sites) <= truth.n_sites // 5
    return {"right": [right], "map": [np.sqrt(np.mean(errors**2))]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="ble.npz")
    parser.add_argument("--worlds", type=int, default=60)
    parser.add_argument("--only", choices=["means", "readings"])
    arguments = parser.parse_args()
    sizes = {"worlds": arguments.worlds, "mixtures": 80, "rough": 20}

    def run(changes: dict) -> dict[str, Scores]:
        return {k: over_seeds(measure, n, -1, k, changes, arguments.path) for k, n in sizes.items()}

    def row(name: str, off: dict[str, Scores], on: dict[str, Scores]) -> list[str]:
        turns = (off[kind]["right"] - on[kind]["right"] for kind in sizes)
        change = off["worlds"]["map"].mean() / on["worlds"]["map"].mean() - 1
        return [name, *(f"{sum(x < 0)} wrong, {sum(x > 0)} right" for x in turns), f"{change:+.1%}"]

    for key, rules, base in (("means", IN_MEANS, ONLY_MEANS), ("readings", IN_READINGS, {})):
        if arguments.only in (None, key):
            on, headings = run(base), (f"{n} {kind}" for kind, n in sizes.items())
            rows = (row(name, run(base | changes), on) for name, changes in rules.items())
            print_table(("Switched off", *headings, "Map error"), rows)


if __name__ == "__main__":
    main()
