"""Accuracy on the field scene and its variants, told nothing but the sensors' positions.

Map errors are RMS over 300 places and 30 slices with a source on. The oracle knows the true gains,
η and shadowing statistics, and takes the posterior mean.
"""

import argparse

import numpy as np
from _scoring import (
    MAP_HEADINGS,
    Scores,
    map_cells,
    over_seeds,
    position_cells,
    print_table,
    score_map,
    score_positions,
    share_cell,
)

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import make_field_scene

VARIANTS = {
    "field scene": {},
    "30% missing": {"missing": 0.3},
    "η 2": {"eta": 2.0},
    "η 4": {"eta": 4.0},
    "shadowing 2 dB": {"shadowing_db": 2.0},
    "shadowing 10 dB": {"shadowing_db": 10.0},
    "10 sensors": {"n_sensors": 10},
    "100 sensors": {"n_sensors": 100},
    "1 source": {"n_sources": 1},
    "10 sources": {"n_sources": 10},
    "one always on": {"always_on": 1},
    "floor ripple 2 dB": {"floor_ripple_db": 2.0},
    "3-D": {"n_dims": 3},
}
HEADINGS = (
    "Scene",
    "Position error",
    "Over oracle",
    *MAP_HEADINGS,
    "Right count",
    "In 90% ellipse",
    "In 90% band",
    "η",
    "Shadowing",
)


def measure(seed: int, options: dict) -> Scores:
    scene = make_field_scene(random_state=seed, **options)
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    channel = {"eta": [model.eta_], "shadowing": [model.shadowing_.std_db]}
    return score_positions(scene, model) | score_map(scene, model, seed) | channel


def row(name: str, n_seeds: int) -> list[str]:
    scores = over_seeds(measure, n_seeds, -1, VARIANTS[name])
    return [
        name,
        *position_cells(scores),
        *map_cells(scores),
        *(share_cell(scores[key]) for key in ("rank", "ellipse", "band")),
        f"{np.median(scores['eta']):.2f}",
        f"{np.median(scores['shadowing']):.1f} dB",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", nargs="*", default=list(VARIANTS), choices=list(VARIANTS))
    arguments = parser.parse_args()
    print_table(HEADINGS, (row(name, arguments.seeds) for name in arguments.only))


if __name__ == "__main__":
    main()
