"""Calibrate 29 receivers on a campus from a survey, then locate a transmitter at other places.

The folder holds sensors.csv, readings.csv (dB) and transmitters.csv.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sktensorcart import Channel, calibrate, io, to_db
from sktensorcart.plotting import MapDisplay

CREDIT = (
    "Data: Mitchell et al., University of Utah POWDER testbed, "
    "doi 10.5281/zenodo.7259895 (CC BY 4.0)."
)
FILES = ("sensors.csv", "readings.csv", "transmitters.csv")


def draw(channel: Channel, survey: np.ndarray, true: np.ndarray, found: np.ndarray) -> Figure:
    """Draw the errors, and the gain map of the most reliable receiver."""
    figure = Figure(figsize=(12, 5.2), layout="compressed")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    left.scatter(*survey.T, s=2, c="0.8", label="Survey")
    left.add_collection(LineCollection(np.stack([true, found], axis=1), colors="C1", lw=0.3))
    left.scatter(*true.T, s=5, c="C0", label="True", zorder=3)
    left.scatter(*found.T, s=3, c="C1", label="Located")
    left.scatter(*channel.sensors.T, marker="^", c="black", label="Receivers", zorder=4)
    left.legend(loc="upper left")
    left.set(title="Places that the survey never visited", ylabel="North (m)")

    best = channel.reliability.argmax()
    x, y = np.linspace(survey.min(axis=0) - 150, survey.max(axis=0) + 150, 120).T
    gains = channel.gain_matrix(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    heard, extent = to_db(gains[best]).reshape(len(y), len(x)), (*x[[0, -1]], *y[[0, -1]])
    display = MapDisplay(heard, extent, sensors=channel.sensors[[best]]).plot(right, legend=False)
    display.colorbar_.set_label("Power (dB, uncalibrated)")
    right.set(title="What one receiver hears from each place", ylabel="")
    for axes in (left, right):
        axes.set(xlabel="East (m)", aspect="equal")
    figure.supxlabel(CREDIT, fontsize="small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=CREDIT)
    parser.add_argument("data", type=Path, help="the path of the powder folder")
    parser.add_argument(
        "output", nargs="?", type=Path, default="powder.png", help="default: powder.png"
    )
    arguments = parser.parse_args()
    paths = [arguments.data / name for name in FILES]
    for path in paths:
        if not path.is_file():
            parser.error(f"there is no file {path}; give the path of the powder folder")
    if not arguments.output.parent.is_dir():
        parser.error(f"the folder {arguments.output.parent} does not exist; create it first")

    campaign = io.read_campaign(*paths[:2])
    slots = np.genfromtxt(paths[2], delimiter=",", names=True)
    Y, sensors = campaign.tensor, campaign.sensors
    places = campaign.projection.to_xy(slots["latitude"], slots["longitude"])
    test = slots["grid_test"] == 1
    survey = (slots["count"] == 1) & (slots["stationary"] == 0) & ~test

    channel = calibrate(Y[:, :, survey], sensors, places[survey])
    found = channel.locate(Y[:, :, test])

    errors = np.linalg.norm(found - places[test], axis=1)
    print(CREDIT)
    print(channel)
    print(f"Located {np.isfinite(errors).sum()} of {len(errors)} slots")
    print(f"Median error: {np.nanmedian(errors):.0f} m")
    draw(channel, places[survey], places[test], found).savefig(arguments.output, dpi=110)
    print(f"Saved the picture to {arguments.output}")


if __name__ == "__main__":
    main()
