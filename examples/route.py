"""Locate a transmitter from one moving receiver: a simulated drive, or a table of your own."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

from sktensorcart import StructuredCPCartographer, io, to_db
from sktensorcart.plotting import RouteDisplay

MAP = io.Projection(48.15, 11.58)
TRANSMITTER = np.array([330.0, 190.0])  # metres on that map
CORNERS = 150.0 * np.array([(0, 0), (4, 0), (4, 1), (0, 1), (0, 2), (4, 2), (4, 3), (0, 3)])


def write_drive(path: Path, n_readings: int = 300) -> None:
    """Log a drive through four streets, with shadowing that lasts 50 m and 2 dB of fading."""
    rng = np.random.default_rng(0)
    driven = np.cumsum([0, *np.linalg.norm(np.diff(CORNERS, axis=0), axis=1)])
    stops = np.linspace(0, driven[-1], n_readings)
    places = np.column_stack([np.interp(stops, driven, axis) for axis in CORNERS.T])
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    shadowing = 4 * np.linalg.cholesky(np.exp(-apart / 50)) @ rng.normal(size=n_readings)
    loss = 30 * np.log10(np.linalg.norm(places - TRANSMITTER, axis=1))
    levels = -20 - loss + shadowing + rng.normal(0, 2, n_readings)
    times = np.datetime64("2025-06-01T12:00:00") + np.arange(n_readings)
    rows = map("{},{:.6f},{:.6f},{:.0f}\n".format, times, *MAP.to_latlon(places), levels)
    path.write_text("time,latitude,longitude,rssi\n" + "".join(rows))


def read(path: Path | None, label: str | None) -> io.Campaign:
    """Read the table, or a simulated one."""
    if path is not None:
        return io.read_route(path, label=label)
    with TemporaryDirectory() as folder:
        write_drive(Path(folder, "drive.csv"))
        return io.read_route(Path(folder, "drive.csv"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("route", nargs="?", type=Path, help="default: a simulated drive")
    parser.add_argument("--label", help="default: the label or frequency heard at most places")
    options = parser.parse_args()
    try:
        route = read(options.route, options.label)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    heard = ~np.isnan(route.tensor[:, :, 0])
    f = heard.sum(axis=0).argmax()
    Y, places = route.tensor[heard[:, f]][:, [f]], route.sensors[heard[:, f]]
    # One transmitter is known to be there, and only what was heard of it is logged.
    model = StructuredCPCartographer(rank=1, noise_floor=0).fit(Y, sensors=places)

    found, name = model.locations_[0], route.labels[f] if route.labels else "The transmitter"
    if route.projection is None:
        print(f"{name} is at x = {found[0]:.1f} m, y = {found[1]:.1f} m.")
    else:
        print("{} is at {:.5f}, {:.5f}.".format(name, *route.projection.to_latlon(found)))
    truth = None
    if options.route is None:
        truth = route.projection.to_xy(*MAP.to_latlon([TRANSMITTER]))
        print(f"It is missed by {np.linalg.norm(found - truth):.0f} m.")
        print(f"The loudest reading is {np.linalg.norm(places[Y.argmax()] - truth):.0f} m off.")

    figure = Figure(figsize=(7, 5.6), layout="compressed")
    levels, axes = to_db(Y[:, 0, 0]), figure.subplots()
    RouteDisplay.from_estimator(model, levels=levels, true_locations=truth, ax=axes)
    figure.savefig("route.png", dpi=130)
    print("Saved the map to route.png")


if __name__ == "__main__":
    main()
