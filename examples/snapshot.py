"""Map one snapshot of four emitters, beside the methods that cartography papers compare with."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sktensorcart import StructuredCPCartographer, from_db, path_loss_gains, to_db
from sktensorcart.baselines import krige_slices, nmf_splines, spline_slices
from sktensorcart.metrics import nmse

SIDE, FLOOR, N_SENSORS, N_BINS, RANK = 40, 1e-9, 100, 64, 4
CELLS = (np.indices((SIDE, SIDE)).reshape(2, -1).T[:, ::-1] + 0.5) * 1000 / SIDE


def snapshots(count: int):
    """Yield true maps, and what some cells read of them. Each spectrum has three lobes."""
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(CELLS[:, None] - CELLS, axis=2) / 200))
    for rng in map(np.random.default_rng, range(count)):
        gains = path_loss_gains(CELLS, rng.uniform(100, 900, (RANK, 2)), 3.0, 40.0)
        gains *= from_db(6 * root @ rng.normal(size=gains.shape))
        heights, centres, widths = rng.uniform([0.5, 0, 2], [2, N_BINS, 4], (RANK, 3, 1, 3)).T
        lobes = heights * np.sinc((np.arange(N_BINS)[:, None, None] - centres) / widths) ** 2
        truth = (100 * gains @ lobes.sum(axis=1).T + FLOOR)[:, :, None]
        read = rng.permutation(len(CELLS))[:N_SENSORS]
        yield truth, truth[read] * rng.gamma(100, 0.01, truth[read].shape), CELLS[read]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", type=Path, default="snapshot.png")
    parser.add_argument("--scenes", type=int, default=5, help="to average over")
    arguments = parser.parse_args()
    if not (folder := arguments.output.parent).is_dir():
        parser.error(f"the folder {folder} does not exist; create it or give another path")

    errors = []
    for truth, Y, sensors in snapshots(arguments.scenes):
        model = StructuredCPCartographer().fit(Y, sensors=sensors)
        maps = {
            "sktensorcart": model.predict_map(CELLS) + np.median(model.noise_floor_),
            "Kriging": krige_slices(Y, sensors, CELLS),
            "Thin-plate spline": spline_slices(Y, sensors, CELLS),
            "NMF, then splines": nmf_splines(Y, sensors, CELLS, RANK),
        }
        errors.append(
            [(np.mean(to_db(x / truth) ** 2) ** 0.5, nmse(truth, x)) for x in maps.values()]
        )
    for name, (db, linear) in zip(maps, np.mean(errors, axis=0), strict=True):
        print(f"{name}: {db:.2f} dB, NMSE {linear:.2f}")

    figure = Figure(figsize=(13, 3.1), layout="constrained")
    axes, whole = figure.subplots(1, 5, sharey=True), to_db(truth.sum(axis=1))
    for ax, (name, power) in zip(axes, ({"Truth": truth} | maps).items(), strict=True):
        levels = to_db(power.sum(axis=1)).reshape(SIDE, SIDE)
        limits = {"vmin": whole.min(), "vmax": whole.max(), "extent": (0, 1000, 0, 1000)}
        image = ax.imshow(levels, origin="lower", **limits)
        ax.set(title=name, xlabel="x (m)")
    axes[0].plot(*sensors.T, "w.", ms=3)
    axes[0].set_ylabel("y (m)")
    figure.colorbar(image, ax=axes, label="Power over the band (dB)", shrink=0.75)
    figure.savefig(arguments.output, dpi=100)
    print(f"Saved the last scene's maps to {arguments.output}")


if __name__ == "__main__":
    main()
