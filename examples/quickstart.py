"""Find the transmitters in a simulated square kilometre, and draw their power."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import Scene, make_field_scene
from sktensorcart.metrics import match_sources
from sktensorcart.plotting import MapDisplay


def band(spectrum: np.ndarray) -> str:
    """Name the bins that hold more than half of the peak power."""
    bins = np.flatnonzero(spectrum > 0.5)
    return f"{bins[0]}-{bins[-1]}"


def pair_sources(model: StructuredCPCartographer, scene: Scene) -> list[tuple[int, int]]:
    """Pair true and found sources by their spectra, so that pairing cannot flatter the errors."""
    return list(zip(*match_sources(scene.spectra.T, model.factors_.spectral.T), strict=True))


def print_sources(model: StructuredCPCartographer, scene: Scene) -> None:
    """Print each source found beside the true one that it is paired with."""
    print(f"Found {model.rank_} sources; there are {len(scene.locations)}.")
    print(f"Path-loss exponent {model.eta_:.2f}; the true one is {scene.eta:.2f}.\n")
    row = "{:>12} {:>12} {:>10} {:>11} {:>10}".format
    print(row("found (m)", "true (m)", "error (m)", "found bins", "true bins"))
    for true, found in pair_sources(model, scene):
        places = model.locations_[found], scene.locations[true]
        print(
            row(
                *(f"({x:3.0f}, {y:3.0f})" for x, y in places),
                f"{np.linalg.norm(places[0] - places[1]):.0f}",
                band(model.factors_.spectral[:, found]),
                band(scene.spectra[:, true]),
            )
        )


def draw_map(model: StructuredCPCartographer, scene: Scene) -> Figure:
    """Draw the power summed over the bins and averaged over the slots."""
    figure = Figure(figsize=(7, 6.4), layout="compressed")
    axes = figure.subplots()
    MapDisplay.from_estimator(model, true_locations=scene.locations, ax=axes)
    for true, found in pair_sources(model, scene):
        axes.plot(*np.transpose([scene.locations[true], model.locations_[found]]), "k:", lw=1)
    axes.set_title(f"Power map from {len(scene.sensors)} sensors")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", type=Path, default="map.png", help="default: map.png")
    output = parser.parse_args().output
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist; create it or give another path")

    scene = make_field_scene(random_state=1)  # the scene of `sktensorcart demo`
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)

    print_sources(model, scene)
    draw_map(model, scene).savefig(output, dpi=130)
    print(f"\nSaved the map to {output}")


if __name__ == "__main__":
    main()
