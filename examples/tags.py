"""Track tags with no survey: learn the receivers from the packets, and smooth each tag's fixes."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sktensorcart import Locator
from sktensorcart.datasets import make_tag_scene


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", type=Path, default="tags.png")
    output = parser.parse_args().output
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist; create it or give another path")

    scene = make_tag_scene(n_sensors=50, n_tags=4, n_packets=150, gain_db=5.0, random_state=0)
    locator = Locator(scene.sensors).fit(scene.X, times=scene.times, labels=scene.labels)
    weights = np.nan_to_num(scene.X)
    estimates = {
        "Centroid": weights @ scene.sensors / weights.sum(axis=1, keepdims=True),
        "Single fixes": locator.predict(scene.X),
        "Tracks": locator.predict(scene.X, times=scene.times, labels=scene.labels),
    }

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for ax, (name, positions) in zip(axes, estimates.items(), strict=True):
        miss = np.nanmedian(np.linalg.norm(positions - scene.positions, axis=1))
        print(f"{name}: median miss {miss:.0f} m")
        for tag in np.unique(scene.labels):
            own = scene.labels == tag
            (truth,) = ax.plot(*scene.positions[own].T, color="0.75", lw=4, zorder=0)
            ax.plot(*positions[own].T, "-" if name == "Tracks" else ".", color=f"C{tag}", ms=4)
        (receivers,) = ax.plot(*scene.sensors.T, "w^", mec="black")
        ax.set(title=f"{name}: median miss {miss:.0f} m", xlabel="x (m)", aspect="equal")
    axes[0].set(ylabel="y (m)", xlim=(-30, 1030), ylim=(-30, 1030))
    figure.legend([receivers, truth], ["Receiver", "True path"], loc="outside lower left", ncols=2)
    figure.savefig(output, dpi=100)
    print(f"Saved the picture to {output}")


if __name__ == "__main__":
    main()
