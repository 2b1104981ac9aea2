"""The default fit on worlds drawn at random, by size of network, kind of device and roughness.

This judges every change to the method. Develop on the seeds from 0, and report on those from
10,000. The fit is told nothing but the sensors' positions.

The first table has 10 to 40 sensors and 1 to 10 devices, and the second any world.
"""

import argparse
from collections.abc import Iterator

import numpy as np
from _scoring import Scores, over_seeds, print_table
from _worlds import HEADINGS, N_PROBES, Truth, band_cells, score_band

from sktensorcart.datasets import RandomScene, make_random_scene

KINDS = "steady", "spells", "bursts", "traffic", "hopper", "sweep", "wide"
SIZES = {
    "sensors": ((4, 9), (10, 19), (20, 40), (41, 100)),
    "devices": ((0, 0), (1, 3), (4, 10), (11, 20)),
    "slots": ((1, 10), (11, 200), (201, 3000)),
}
TABLES = {
    "ordinary": ("10 to 40 sensors, 1 to 10 devices", ("all", "sensors", "devices", "kinds")),
    "any": ("Any world", ("all", "sensors", "devices", "slots")),
}


def ordinary_world(seed: int) -> RandomScene:
    """Return a world of 10 to 40 sensors and 1 to 10 devices."""
    n_sensors, n_devices = np.random.default_rng([seed, 1]).integers([10, 1], [41, 11]).tolist()
    return make_random_scene(n_sensors=n_sensors, n_devices=n_devices, random_state=seed)


def truth_of(scene: RandomScene) -> Truth:
    def power(bins: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return scene.probe_gains[:N_PROBES] @ (scene.spectra[bins] * scene.activity[slots]).T

    on, floor = scene.spectra @ scene.activity.T > 0, np.median(scene.noise_floor)
    return Truth(len(scene.kinds), floor, scene.probes[:N_PROBES], on, power)


def measure(number: int, first: int, ordinary: bool) -> Scores:
    seed = first + number
    scene = ordinary_world(seed) if ordinary else make_random_scene(random_state=seed)
    return (
        score_band(scene.Y, scene.sensors, truth_of(scene), seed)
        | {"sensors": [scene.Y.shape[0]], "slots": [scene.Y.shape[2]]}
        | {kind: [kind in scene.kinds] for kind in KINDS}
        | {f"with {name}": [strength > 0] for name, strength in scene.conditions.items()}
    )


def groups(scores: Scores) -> dict[str, dict[str, np.ndarray]]:
    """Return the worlds of each row, by what the rows are grouped by."""
    found: dict[str, dict[str, np.ndarray]] = {"all": {"all": scores["true"] >= 0}}
    for name, ranges in SIZES.items():
        sizes, found[name] = scores["true" if name == "devices" else name], {}
        for low, high in ranges:
            label = f"{low} to {high} {name}" if high else f"no {name}"
            found[name][label] = (low <= sizes) & (sizes <= high)
    found["kinds"] = {f"a device of kind {kind}": scores[kind] > 0 for kind in KINDS}
    found["roughness"] = {key: x > 0 for key, x in scores.items() if key.startswith("with ")}
    return found


def rows(scores: Scores, shown: tuple[str, ...] | None) -> Iterator[list[str]]:
    found = groups(scores)
    for by in shown or found:
        for name, chosen in found[by].items():
            if chosen.any():
                yield [name, *band_cells(scores, chosen)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", type=int, default=200)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--only", choices=list(TABLES))
    parser.add_argument("--all-rows", action="store_true", help="every size, kind and roughness")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else TABLES:
        title, shown = TABLES[name]
        setting = arguments.first, name == "ordinary"
        scores = over_seeds(measure, arguments.worlds, arguments.jobs, *setting)
        print_table((title, *HEADINGS), rows(scores, None if arguments.all_rows else shown))


if __name__ == "__main__":
    main()
