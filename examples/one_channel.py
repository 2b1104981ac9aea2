"""Tell apart three transmitters that are always on in one channel, and draw their map."""

import numpy as np
from matplotlib.figure import Figure

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import make_one_channel_scene
from sktensorcart.metrics import position_errors
from sktensorcart.plotting import MapDisplay


def main() -> None:
    scene = make_one_channel_scene(random_state=0)
    # No bin or slot is free of the sources, so the floor is given.
    model = StructuredCPCartographer(noise_floor=scene.noise_floor)
    model.fit(scene.Y, sensors=scene.sensors)

    print(f"Found {model.rank_} sources; their components are {model.component_labels_}.")
    misses = position_errors(scene.locations, model.locations_)
    for place, miss in zip(np.rint(scene.locations), misses, strict=True):
        print(f"The source at ({place[0]:.0f}, {place[1]:.0f}) is missed by {miss:.0f} m.")

    figure = Figure(figsize=(7, 5.6), layout="compressed")
    axes = figure.subplots()
    MapDisplay.from_estimator(model, true_locations=scene.locations, ax=axes)
    axes.set_title("Three transmitters on one channel")
    figure.savefig("one-channel.png", dpi=100)
    print("Saved the map to one-channel.png")


if __name__ == "__main__":
    main()
