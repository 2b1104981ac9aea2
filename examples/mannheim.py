"""Map six Wi-Fi access points from readings at 15 places, and check the map at the other places.

The file holds rss_dbm (places, channels, scans) and sensors (places, 2), in metres.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sktensorcart import StructuredCPCartographer, from_db, to_db

CREDIT = (
    "Data: King et al., University of Mannheim; "
    "by way of Sang-Buster/Indoor-Positioning-System (MIT licence)."
)
N_SENSORS = 15


def mean_dbm(model: StructuredCPCartographer, places: np.ndarray) -> np.ndarray:
    """Predict each channel's mean power, ``(..., channels)``, at `places`, ``(..., 2)``."""
    return to_db(np.stack([model.predict_map(row).mean(axis=-1) for row in places]))


def print_errors(predicted: np.ndarray, measured: np.ndarray) -> None:
    """Print the RMS error of each channel, and of all together."""
    squared = np.square(predicted - measured)
    print(f"Mapped from {N_SENSORS} places; RMS error at the other {len(measured)}:")
    for channel, error in enumerate(np.sqrt(np.nanmean(squared, axis=0))):
        print(f"  channel {channel}: {error:.1f} dB")
    print(f"  all channels: {np.sqrt(np.nanmean(squared)):.1f} dB")


def draw_maps(model: StructuredCPCartographer, places: np.ndarray, measured: np.ndarray) -> Figure:
    """Draw each channel's map, with the measured power as dots on the same colour scale."""
    x, y = np.linspace(places.min(axis=0) - 2, places.max(axis=0) + 2, 80).T
    power = mean_dbm(model, np.stack(np.meshgrid(x, y), axis=-1))
    scale = {"vmin": np.nanmin(measured), "vmax": np.nanmax(measured)}

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = figure.subplots(3, 2, sharex=True, sharey=True)
    for channel, axes in enumerate(panels.flat):
        image = axes.pcolormesh(x, y, power[..., channel], shading="gouraud", **scale)
        axes.scatter(*places.T, c=measured[:, channel], s=22, ec="white", lw=0.3, **scale)
        axes.scatter(*model.sensors_.T, s=50, fc="none", ec="red")
        axes.set(title=f"Channel {channel}", xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.label_outer()
    figure.colorbar(image, ax=panels, label="Mean power (dBm)", shrink=0.7)
    figure.suptitle("Wi-Fi power mapped from the places ringed in red; dots show measured power")
    figure.supxlabel(CREDIT, fontsize="small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=CREDIT)
    parser.add_argument("data", type=Path, help="the path of mannheim.npz")
    parser.add_argument(
        "output", nargs="?", type=Path, default="mannheim.png", help="default: mannheim.png"
    )
    arguments = parser.parse_args()
    if not arguments.data.is_file():
        parser.error(f"there is no file {arguments.data}; give the path of mannheim.npz")
    if not arguments.output.parent.is_dir():
        parser.error(f"the folder {arguments.output.parent} does not exist; create it first")

    with np.load(arguments.data) as data:
        Y, places = from_db(data["rss_dbm"].astype(float)), data["sensors"].astype(float)
    used, others = np.split(np.random.default_rng(0).permutation(len(places)), [N_SENSORS])
    # The access points never fall silent, so an estimated floor would take some of their power.
    model = StructuredCPCartographer(rank=6, noise_floor=0).fit(Y[used], sensors=places[used])

    measured = to_db(np.nanmean(Y, axis=2))
    print(CREDIT)
    print_errors(mean_dbm(model, places[others]), measured[others])
    draw_maps(model, places, measured).savefig(arguments.output, dpi=110)
    print(f"Saved the maps to {arguments.output}")


if __name__ == "__main__":
    main()
