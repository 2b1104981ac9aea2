"""Locate and track on measured networks, beside the centroid and the nearest fingerprints.

The data are credited in docs/accuracy.md.

The first table has no survey. The second tracks the sets that have times. The third has a survey,
and its rival is the five nearest fingerprints, weighted by distance. POWDER's grid split is tested
on places that its survey never visited.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np
from _networks import NAMES, Recording, load, powder
from _scoring import print_table, share_cell
from scipy.stats import chi2, gmean
from sklearn.neighbors import KNeighborsRegressor

from sktensorcart import Locator, StructuredCPCartographer

PARTS = "alone", "tracks", "surveys"
ANTWERP_SURVEY, ANTWERP_TEST = slice(12_000), slice(12_000, 13_500)
NEIGHBOURS = 5
TIMED_FITS = 100


def misses(positions: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.linalg.norm((positions - truth)[:, :2], axis=1)


def metres(values: np.ndarray) -> str:
    median = np.median(values)
    return f"{median:.{0 if median >= 10 else 2}f} m"


def inside(positions: np.ndarray, covariances: np.ndarray, truth: np.ndarray) -> str:
    steps = (positions - truth)[:, :2]
    squares = np.einsum("mi,mij,mj->m", steps, np.linalg.inv(covariances[:, :2, :2]), steps)
    return share_cell(squares < chi2.ppf(0.9, 2))


def alone_rows(folder: Path) -> Iterator[list[str]]:
    ratios = []
    for name, title in NAMES.items():
        data = load(folder, name).locatable()
        found = Locator(data.sensors).fit(data.power).predict(data.power, return_covariance=True)
        ours, centroid = misses(found[0], data.places), misses(data.centroids(), data.places)
        loudest = misses(data.sensors[np.nanargmax(data.db, axis=1)], data.places)
        ratios.append(np.median(ours) / np.median(centroid))
        cells = map(metres, (ours, loudest, centroid))
        yield [
            title,
            str(len(data.sensors)),
            *cells,
            f"{ratios[-1]:.2f}",
            inside(*found, data.places),
        ]
    yield ["Geometric mean", "", "", "", "", f"{gmean(ratios):.2f}", ""]


def heard(data: Recording) -> Recording:
    return data.take(np.isfinite(data.db).any(axis=1))


def tracked_cells(locator: Locator, data: Recording) -> list[str]:
    single = locator.predict(data.power)
    found = locator.predict(
        data.power, times=data.times, labels=data.labels, return_covariance=True
    )
    cells = (metres(misses(each, data.places)) for each in (found[0], single, data.centroids()))
    return [*cells, inside(*found, data.places)]


def track_rows(folder: Path) -> Iterator[list[str]]:
    for name in ("ble_tracks", "powder"):
        data = heard(load(folder, name))
        locator = Locator(data.sensors).fit(data.power, times=data.times, labels=data.labels)
        yield [f"{NAMES[name]}, no survey", *tracked_cells(locator, data)]
    survey, test = powder_split(folder, "grid_test")
    locator = Locator(survey.sensors).fit(survey.power, survey.places, times=survey.times)
    yield ["POWDER, grid split", *tracked_cells(locator, test)]


def powder_split(folder: Path, column: str) -> tuple[Recording, Recording]:
    data, slots = powder(folder)
    moving = (slots["count"] == 1) & (slots.stationary == 0)
    chosen = slots[column] == 1
    return data.take((moving & ~chosen).to_numpy()), data.take(chosen.to_numpy())


def splits(folder: Path) -> Iterator[tuple[str, Recording, Recording]]:
    antwerp = load(folder, "antwerp")
    yield "Antwerp", antwerp.take(ANTWERP_SURVEY), antwerp.take(ANTWERP_TEST)
    flat, test = np.load(folder / "warsaw.npz"), heard(load(folder, "warsaw"))
    yield "Warsaw", Recording(test.sensors, flat["survey_dbm"].T, flat["survey_positions"]), test
    for split in ("random", "grid"):
        yield f"POWDER, {split} split", *powder_split(folder, f"{split}_test")


def survey_rows(folder: Path) -> Iterator[list[str]]:
    for title, survey, test in splits(folder):
        locator = Locator(survey.sensors).fit(survey.power, survey.places)
        found = locator.predict(test.power, return_covariance=True)
        # POWDER's gaps are outages, and stand at the receiver's median; others at the lowest level.
        usual = np.ma.median(np.ma.masked_invalid(survey.db), axis=0).filled(0.0)
        fill = usual if title.startswith("POWDER") else np.nanmin(survey.db)
        known, asked = (np.where(np.isnan(each.db), fill, each.db) for each in (survey, test))
        rival = KNeighborsRegressor(NEIGHBOURS, weights="distance").fit(known, survey.places)
        cells = (metres(misses(each, test.places)) for each in (found[0], rival.predict(asked)))
        yield [title, f"{len(known):,}", *cells, inside(*found, test.places)]


def time_row(folder: Path) -> list[str]:
    data = load(folder, "antwerp")

    def together() -> None:
        Locator(data.sensors).fit(data.power).predict(data.power)

    def one_by_one() -> None:
        for power in data.power[:TIMED_FITS]:
            model = StructuredCPCartographer(1, noise_floor=0.0)
            model.fit(power[:, None, None], sensors=data.sensors)

    seconds = []
    for work in (together, together, one_by_one, one_by_one):  # the first of each warms up
        start = perf_counter()
        work()
        seconds.append(perf_counter() - start)
    ours, singly = seconds[1], seconds[3] * len(data.db) / TIMED_FITS
    return [f"{len(data.db):,}", f"{ours:.1f} s", f"{singly / ours:.0f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the measured data")
    parser.add_argument("--only", nargs="*", default=PARTS, choices=[*PARTS, "time"])
    arguments = parser.parse_args()
    folder, parts, region = arguments.folder, arguments.only, "In 90% ellipse"
    warnings.simplefilter("ignore", UserWarning)  # a room's metres can pass for degrees
    if "alone" in parts:
        headings = "No survey", "Receivers", "Median miss", "Loudest", "Centroid", "Over centroid"
        print_table((*headings, region), alone_rows(folder))
    if "tracks" in parts:
        print_table(("With times", "Track", "Single fixes", "Centroid", region), track_rows(folder))
    if "surveys" in parts:
        headings = "With a survey", "Surveyed", "Median miss", "Fingerprints"
        print_table((*headings, region), survey_rows(folder))
    if "time" in parts:
        print_table(("Messages", "Fit and predict", "A fit for each"), [time_row(folder)])


if __name__ == "__main__":
    main()
