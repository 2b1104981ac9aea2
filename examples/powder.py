"""Calibrate 29 receivers on a campus from a survey, then locate a transmitter at other places.

The folder holds sensors.csv, readings.csv (dB) and transmitters.csv.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sktensorcart import Channel, calibrate, from_db, to_db

CREDIT = (
    "Data: Mitchell et al., University of Utah POWDER testbed, "
    "doi 10.5281/zenodo.7259895 (CC BY 4.0)."
)
FILES = ("sensors.csv", "readings.csv", "transmitters.csv")
METRES_PER_DEGREE = 111_195.0


def to_metres(table: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Project a table's degrees on a plane through the middle of `sites`; fine for a campus."""
    latitude, longitude = sites["latitude"].mean(), sites["longitude"].mean()
    east = (table["longitude"] - longitude) * np.cos(np.radians(latitude))
    return METRES_PER_DEGREE * np.column_stack([east, table["latitude"] - latitude])


def draw(channel: Channel, survey: np.ndarray, true: np.ndarray, found: np.ndarray) -> Figure:
    """Draw the errors, and the gain map of the most reliable receiver."""
    figure = Figure(figsize=(12, 5.2), layout="constrained")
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
    image = right.pcolormesh(x, y, to_db(gains[best]).reshape(len(y), len(x)))
    right.scatter(*channel.sensors[best], marker="^", c="black")
    right.set(title="What one receiver hears from each place")
    figure.colorbar(image, ax=right, label="Power (dB, uncalibrated)", shrink=0.8)
    for axes in (left, right):
        axes.set(xlabel="East (m)", aspect="equal", xlim=x[[0, -1]], ylim=y[[0, -1]])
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

    sites, slots = (np.genfromtxt(path, delimiter=",", names=True) for path in paths[::2])
    Y = from_db(np.genfromtxt(paths[1], delimiter=",", skip_header=1)[:, 1:].T)[:, None, :]
    sensors, places = to_metres(sites, sites), to_metres(slots, sites)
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
