"""Locate one steady transmitter from a route, beside the loudest cell and the power centroid.

Data: AERPAW Find-a-Rover challenge, NC State University; Oliveira, Chaves and Silva, UFJF,
CC BY-NC-SA 4.0; J. R. Palathinkal (South Bend); FEUP (Porto), CC BY 4.0; Yoon et al. (the lounge);
King et al., University of Mannheim; Daniş et al., CC0.

The tables are, in order: the measured routes in cells; the same as raw readings; indoor sets that
were held out, with each transmitter's mean level at the places that heard it; simulated routes,
with antenna patterns and a receiver that logs only what it hears; sources with a 65° antenna, or
750 to 1,100 m from the middle of the square, with the rank given; and the share of trials with no
source found in noise alone, in one bin, over floors within ±3 dB. Misses are horizontal.
"""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from _scoring import Scores, distance_cell, inside_ellipses, over_seeds, print_table, share_cell
from pyproj import Proj
from scipy.stats import chi2, gmean

from sktensorcart import StructuredCPCartographer, from_db, to_db
from sktensorcart.datasets import (
    make_outside_scene,
    make_route_scene,
    make_sector_scene,
)
from sktensorcart.metrics import position_errors

CELLS = 200  # along a route's extent
GATEWAY = {"lat_0": -21.77884, "lon_0": -43.37336}
LONGEST_FLIGHT = 9
ROUTES = {
    "simulated": {},
    "no patterns, all heard": {"pattern_db": 0.0, "body_db": 0.0, "unheard": 0.0},
    "sector antenna": {"pattern_db": 20.0},
    "60% unheard": {"unheard": 0.6},
}
SCENES = {"sector": make_sector_scene, "outside": make_outside_scene}
HEADINGS = "Found", "Median miss", "Loudest", "Centroid", "Over centroid", "In 90% ellipse"
LOGGED = {"South Bend": "south_bend", "Porto": "porto", "Lounge": "campus_lounge"}
PARTS = "measured", "indoor", "simulated", "scenes", "noise"
NOISE_SENSORS = 10, 30, 300


class Route(NamedTuple):
    places: np.ndarray  # (N, 2), metres
    db: np.ndarray
    transmitter: np.ndarray

    def in_cells(self) -> "Route":
        side = np.ptp(self.places, axis=0).max() / CELLS
        labels = np.unique(self.places // side, axis=0, return_inverse=True)[1].ravel()
        *axes, db = (
            np.bincount(labels, x) / np.bincount(labels) for x in (*self.places.T, self.db)
        )
        return Route(np.column_stack(axes), db, self.transmitter)

    def fit(self, **options: float) -> StructuredCPCartographer:
        Y = from_db(self.db)[:, None, None]
        return StructuredCPCartographer(**options).fit(Y, sensors=self.places)


def afar(folder: Path) -> list[Route]:
    data = dict(np.load(folder / "afar.npz"))
    places, db = data["positions"][:, :2].astype(float), data["db"].astype(float)
    return [
        Route(places[data["flight"] == flight], db[data["flight"] == flight], truth[:2])
        for flight, truth in enumerate(data["transmitters"])
    ]


def lora(folder: Path) -> Iterator[Route]:
    for name in ("car", "walk"):
        table = pd.read_csv(folder / "lora" / f"{name}.csv")
        places = np.column_stack(Proj(proj="aeqd", **GATEWAY)(table.Longitude, table.Latitude))
        yield Route(places, table["ED RSSI"].to_numpy(float), np.zeros(2))


def logged(path: Path) -> Iterator[Route]:
    data = dict(np.load(path))
    for number, truth in enumerate(data["transmitters"]):
        own = data["route"] == number
        yield Route(data["positions"][own], data["db"][own].astype(float), truth)


def measured(folder: Path) -> dict[str, list[Route]]:
    sets = {"AFAR": afar(folder), "LoRa": list(lora(folder))}
    return sets | {name: list(logged(folder / f"{file}.npz")) for name, file in LOGGED.items()}


def indoor(path: Path, sensor_axis: int) -> Iterator[Route]:
    """Yield each transmitter's mean level at the places that heard it."""
    data = np.load(path)
    levels = np.ma.masked_invalid(data["rss_dbm"].astype(float)).mean(axis=2)
    for db, truth in zip(np.moveaxis(levels, sensor_axis, 1), data["transmitters"], strict=True):
        heard = ~np.ma.getmaskarray(db)
        yield Route(data["sensors"][heard, :2].astype(float), db.compressed(), truth[:2])


def simulated(n_seeds: int, options: dict) -> Iterator[Route]:
    for seed in range(n_seeds):
        scene = make_route_scene(random_state=seed, **options)
        yield Route(scene.sensors, to_db(scene.Y[:, 0, 0]), scene.locations[0]).in_cells()


def route_row(name: str, routes: Iterable[Route], options: dict) -> list[str]:
    """Score the routes; one on which no source is found counts as infinitely far."""
    misses, inside = [], []
    for route in routes:
        model, power = route.fit(**options), from_db(route.db)
        ours = model.locations_[0] if model.rank_ else np.full(2, np.inf)
        guesses = ours, route.places[power.argmax()], power @ route.places / power.sum()
        misses.append(np.linalg.norm(guesses - route.transmitter, axis=1))
        miss = ours - route.transmitter
        square = (
            miss @ np.linalg.solve(model.location_covariances_[0], miss) if model.rank_ else np.inf
        )
        inside.append(square < chi2.ppf(0.9, 2))
    found = f"{np.isfinite(misses)[:, 0].sum()} of {len(misses)}"
    medians = (f"{each:.{int(each < 10)}f} m" for each in np.median(misses, axis=0))
    ours, _, centroid = np.median(misses, axis=0)
    return [name, found, *medians, f"{ours / centroid:.2f}", share_cell(np.array(inside))]


def measured_rows(folder: Path, options: dict, in_cells: bool) -> Iterator[list[str]]:
    ratios, shares, counts = [], [], []
    for name, routes in measured(folder).items():
        row = route_row(name, map(Route.in_cells, routes) if in_cells else routes, options)
        ratios.append(float(row[-2]))
        shares.append(float(row[-1].rstrip("%")))
        counts.append(len(routes))
        yield row
    inside = f"{np.average(shares, weights=counts):.0f}%"
    yield ["Geometric mean; all routes", "", "", "", "", f"{gmean(ratios):.2f}", inside]


def measure_scene(seed: int, name: str) -> Scores:
    scene = SCENES[name](random_state=seed)
    model = StructuredCPCartographer(len(scene.locations)).fit(scene.Y, sensors=scene.sensors)
    misses = position_errors(scene.locations, model.locations_)
    return {"ours": misses, "ellipse": inside_ellipses(scene, model)}


def scene_row(name: str, n_seeds: int) -> list[str]:
    scores = over_seeds(measure_scene, n_seeds, 1, name)
    return [name, distance_cell(scores["ours"]), share_cell(scores["ellipse"])]


def time_row(route: Route, options: dict) -> list[str]:
    seconds = []
    for step in (1, 10):
        part = Route(route.places[::step], route.db[::step], route.transmitter)
        part.fit(**options)  # warm up
        start = perf_counter()
        part.fit(**options)
        seconds.append(perf_counter() - start)
    return [
        f"{len(route.db):,}",
        *(f"{s:.2f} s" for s in seconds),
        f"{seconds[0] / seconds[1]:.1f}",
    ]


def noise_cell(n_sensors: int, n_slots: int, n_seeds: int) -> str:
    """Fit noise alone in one bin, over floors within 3 dB of each other's middle."""
    quiet = []
    for rng in map(np.random.default_rng, range(n_seeds)):
        floors = from_db(rng.uniform(-3, 3, (n_sensors, 1, 1)))
        Y = floors * rng.gamma(16, 1 / 16, (n_sensors, 1, n_slots))
        model = StructuredCPCartographer().fit(Y, sensors=rng.uniform(0, 1000, (n_sensors, 2)))
        quiet.append(model.rank_ == 0)
    return share_cell(np.array(quiet))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the measured data")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", nargs="*", default=PARTS, choices=[*PARTS, "time"])
    parser.add_argument("--told", action="store_true", help="pass rank=1 and noise_floor=0")
    arguments = parser.parse_args()
    folder, seeds, parts = arguments.folder, arguments.seeds, arguments.only
    options = {"rank": 1, "noise_floor": 0.0} if arguments.told else {}
    if "measured" in parts:
        print_table(("In cells", *HEADINGS), measured_rows(folder, options, True))
        print_table(("Raw readings", *HEADINGS), measured_rows(folder, options, False))
    if "indoor" in parts:
        networks = ("Mannheim", "mannheim.npz", 0), ("BLE", "ble.npz", 1)
        rows = (
            route_row(name, indoor(folder / file, axis), options) for name, file, axis in networks
        )
        print_table(("Readings", *HEADINGS), rows)
    if "simulated" in parts:
        rows = (route_row(name, simulated(seeds, each), options) for name, each in ROUTES.items())
        print_table(("Readings", *HEADINGS), rows)
    if "scenes" in parts:
        print_table(
            ("Scene", "Median miss", "In 90% ellipse"), (scene_row(x, seeds) for x in SCENES)
        )
    if "noise" in parts:
        rows = ([str(t), *(noise_cell(n, t, seeds) for n in NOISE_SENSORS)] for t in (1, 20))
        print_table(("Slots", *(f"{n} sensors" for n in NOISE_SENSORS)), rows)
    if "time" in parts:
        row = time_row(afar(folder)[LONGEST_FLIGHT], options)
        print_table(("Readings", "All", "Every tenth", "Ratio"), [row])


if __name__ == "__main__":
    main()
