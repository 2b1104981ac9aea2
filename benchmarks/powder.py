"""Locate a moving transmitter in the POWDER recording, against nearest fingerprints and OMP.

Data: Mitchell et al., University of Utah POWDER testbed, doi 10.5281/zenodo.7259895, CC BY 4.0.
"""

import argparse
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from _scoring import print_table
from pyproj import Proj
from scipy.stats import chi2
from sklearn.metrics.pairwise import nan_euclidean_distances

from sktensorcart import calibrate, from_db, path_loss_gains
from sktensorcart.propagation.region import lay_grid


def load(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.DataFrame]:
    """Return dB readings (N, T), sensors and transmitters in metres, and the slots' table."""
    sensors, slots = pd.read_csv(folder / "sensors.csv"), pd.read_csv(folder / "transmitters.csv")
    project = Proj(proj="aeqd", lat_0=sensors.latitude.mean(), lon_0=sensors.longitude.mean())
    sites, places = (np.column_stack(project(t.longitude, t.latitude)) for t in (sensors, slots))
    return pd.read_csv(folder / "readings.csv")[sensors.name].to_numpy().T, sites, places, slots


def fingerprints(survey_db: np.ndarray, places: np.ndarray, test_db: np.ndarray) -> np.ndarray:
    """Average the places of the three survey slots nearest in dB."""
    distances = nan_euclidean_distances(test_db.T, survey_db.T)
    return places[np.argsort(distances, axis=1)[:, :3]].mean(axis=1)


def omp(test_db: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """Pick the grid point whose path loss best correlates with the raw power."""
    grid = lay_grid(sensors)
    gains, power = path_loss_gains(sensors, grid, eta=2.5), from_db(test_db).T
    norms = np.sqrt(~np.isnan(power) @ gains**2)
    return grid[(np.nan_to_num(power) @ gains / norms).argmax(axis=1)]


def median_error(found: np.ndarray, true: np.ndarray) -> str:
    """Format the median distance; a slot left unlocated counts as infinitely wrong."""
    return f"{np.median(np.nan_to_num(np.linalg.norm(found - true, axis=1), nan=np.inf)):.0f} m"


def measure(
    db: np.ndarray, sensors: np.ndarray, places: np.ndarray, train: np.ndarray, test: np.ndarray
) -> dict[str, str]:
    """Return one column of the table."""
    Y, true = from_db(db)[:, None], places[test]
    channel = calibrate(Y[..., train], sensors, places[train])
    found, covariances = channel.locate(Y[..., test], return_covariance=True)
    squared = np.einsum("ti,tij,tj->t", found - true, np.linalg.inv(covariances), found - true)
    return {
        "Slots surveyed, located": f"{train.sum()}, {test.sum()}",
        "`locate`": median_error(found, true),
        "`locate`, no drift correction": median_error(
            channel.locate(Y[..., test], correct_drift=False), true
        ),
        "Three nearest fingerprints": median_error(
            fingerprints(db[:, train], places[train], db[:, test]), true
        ),
        "OMP on raw power": median_error(omp(db[:, test], sensors), true),
        "Truth inside the 90% ellipse": f"{np.mean(squared < chi2.ppf(0.9, 2)):.0%}",
    }


def time_taken(
    db: np.ndarray, sensors: np.ndarray, places: np.ndarray, train: np.ndarray, test: np.ndarray
) -> dict[str, str]:
    """Return one column of the table of times."""
    Y = from_db(db)[:, None]
    for _ in range(2):  # the first round warms up
        start = perf_counter()
        channel = calibrate(Y[..., train], sensors, places[train])
        calibrated = perf_counter()
        channel.locate(Y[..., test], return_covariance=True)
        located = perf_counter()
    return {
        "Time to calibrate, locate": f"{calibrated - start:.1f} s, {located - calibrated:.1f} s"
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds readings.csv")
    parser.add_argument("--times", action="store_true", help="measure speed, not accuracy")
    arguments = parser.parse_args()
    db, sensors, places, slots = load(arguments.folder)
    moving = (slots["count"] == 1) & (slots.stationary == 0)
    tests = {
        "Random split": slots.random_test == 1,
        "Grid split": slots.grid_test == 1,
        "November": slots.time.str.startswith("2022-11"),
    }
    column_of = time_taken if arguments.times else measure
    columns = [
        column_of(db, sensors, places, (moving & ~test).to_numpy(), test.to_numpy())
        for test in tests.values()
    ]
    print_table(("", *tests), ([row, *(column[row] for column in columns)] for row in columns[0]))


if __name__ == "__main__":
    main()
