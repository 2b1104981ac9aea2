"""POWDER's slots with two transmitters at once on the one channel, located slot by slot.

Data: Mitchell et al., University of Utah POWDER testbed, doi 10.5281/zenodo.7259895, CC BY 4.0.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from _scoring import print_quoted
from powder import load
from pyproj import Proj
from scipy.stats import chi2
from sklearn.linear_model import orthogonal_mp

from sktensorcart import StructuredCPCartographer, calibrate, from_db
from sktensorcart.metrics import position_errors
from sktensorcart.propagation.region import lay_grid

APART = 400.0  # metres, a fifth of the campus


def two_atoms(power: np.ndarray, floor: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the two columns that OMP picks, each receiver scaled by its own reading."""
    read = np.isfinite(power + floor)
    atoms = gains[read] / power[read, None]
    target = 1 - floor[read] / power[read]
    weights = orthogonal_mp(atoms / np.linalg.norm(atoms, axis=0), target, n_nonzero_coefs=2)
    return np.argsort(np.abs(weights))[-2:]


def two_loudest(levels: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """Return the loudest receiver's place, and that of the loudest one well apart from it."""
    ranked = sensors[np.argsort(-levels)]  # NaN sorts last
    apart = np.linalg.norm(ranked - ranked[0], axis=1) > APART
    return ranked[[0, apart.argmax()]]


def ellipse_coverage(truth: np.ndarray, positions: np.ndarray, covariances: np.ndarray) -> float:
    """Return the share of transmitters inside the 90% ellipse of the estimate paired with them."""
    straight, crossed = positions - truth, positions - truth[:, ::-1]
    costs = np.linalg.norm([straight, crossed], axis=-1).sum(axis=-1)
    misses = np.where((costs[0] <= costs[1])[:, None, None], straight, crossed)
    squared = np.einsum("tki,tkij,tkj->tk", misses, np.linalg.inv(covariances), misses)
    return float(np.mean(squared < chi2.ppf(0.9, 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds readings.csv")
    folder = parser.parse_args().folder
    db, sensors, places, slots = load(folder)
    Y = from_db(db)[:, None]
    survey = ((slots["count"] == 1) & (slots.stationary == 0)).to_numpy()
    pairs = (slots["count"] == 2).to_numpy()
    channel = calibrate(Y[..., survey], sensors, places[survey])
    table = pd.read_csv(folder / "sensors.csv")
    project = Proj(proj="aeqd", lat_0=table.latitude.mean(), lon_0=table.longitude.mean())
    second = np.column_stack(project(slots.longitude_2[pairs], slots.latitude_2[pairs]))
    truth = np.stack([places[pairs], second], axis=1)
    grid = lay_grid(sensors)
    gains, floor = channel.gain_matrix(grid), np.nan_to_num(channel.noise_floor)
    model = StructuredCPCartographer(2, grid=grid, noise_floor=floor)
    each = Y[..., pairs].transpose(2, 0, 1)
    both, covariances = channel.locate(Y[..., pairs], n_transmitters=2, return_covariance=True)
    usable = channel.reliability > 0
    levels = ((each[..., 0] - floor) / channel.sensor_gains)[:, usable]
    found = {
        "`Channel.locate(n_transmitters=2)`": both,
        f"Two loudest receivers over {APART:.0f} m apart, calibrated": [
            two_loudest(slot, sensors[usable]) for slot in levels
        ],
        "`Channel.locate` (one position for both)": np.repeat(
            channel.locate(Y[..., pairs])[:, None], 2, 1
        ),
        "`rank=2` on the one slot": [
            model.fit(slot, gains, sensors=sensors).locations_ for slot in each
        ],
        "OMP, two atoms, calibrated gains": [
            grid[two_atoms(slot[:, 0], floor, gains)] for slot in each
        ],
    }
    print(f"{pairs.sum()} slots\n\n| Method | Better located | Worse located |\n|---|---|---|")
    for name, positions in found.items():
        errors = np.sort([position_errors(*pair) for pair in zip(truth, positions, strict=True)])
        better, worse = np.median(errors, axis=0)
        print(f"| {name} | {better:.0f} m | {worse:.0f} m |")
    print()
    print_quoted({"In 90% ellipse": f"{ellipse_coverage(truth, both, covariances):.0%}"})


if __name__ == "__main__":
    main()
