"""Accuracy on the paper's scene, with default settings and the true rank."""

import argparse

import numpy as np

from sktensorcart import StructuredCPCartographer
from sktensorcart.baselines import cp_omp
from sktensorcart.datasets import make_paper_scene
from sktensorcart.metrics import grid_hit_rate, relative_error


def measure(fading: str, seed: int) -> dict[str, tuple[float, float]]:
    """Return each method's share of sources on the right point, and its error of X."""
    scene = make_paper_scene(fading=fading, random_state=seed)
    truth = scene.propagation_tensor()
    rival = cp_omp(scene.Y, scene.gamma_m, 4, random_state=seed)
    found = {"CP, then OMP": (rival.grid_indices, rival.propagation_tensor())}
    for solver in ("shadowing", "paper"):
        model = StructuredCPCartographer(4, grid=scene.grid, solver=solver, random_state=seed)
        model.fit(scene.Y, scene.gamma_m)
        found[f'solver="{solver}"'] = (model.grid_indices_, model.propagation_tensor())
    return {
        name: (grid_hit_rate(scene.grid_indices, points), relative_error(truth, X))
        for name, (points, X) in found.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    print("| Fading | Method | Right grid point | Median error of X |\n|---|---|---|---|")
    for fading in ("flat", "selective"):
        runs = [measure(fading, seed) for seed in range(seeds)]
        for name in runs[0]:
            hits, errors = np.transpose([run[name] for run in runs])
            print(f"| {fading} | {name} | {hits.mean():.1%} | {np.median(errors):.2f} |")


if __name__ == "__main__":
    main()
