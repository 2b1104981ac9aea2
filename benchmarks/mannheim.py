"""Map measured Wi-Fi power from 15 places, against PyKrige's ordinary kriging.

Data: King et al., University of Mannheim.
"""

import argparse
from pathlib import Path

import numpy as np
from pykrige.ok import OrdinaryKriging

from sktensorcart import StructuredCPCartographer, from_db, to_db


def measure(Y: np.ndarray, places: np.ndarray, seed: int) -> tuple[float, float]:
    """Return the RMS errors in dB, ours and kriging's, of each channel's mean power."""
    order = np.random.default_rng(seed).permutation(len(places))
    train, test = order[:15], order[15:]
    mean_db = to_db(np.nanmean(Y, axis=2))
    model = StructuredCPCartographer(rank=6, noise_floor=0).fit(Y[train], sensors=places[train])
    ours = to_db(model.predict(sensors=places[test]).mean(axis=2))
    kriged = [
        OrdinaryKriging(*places[train].T, channel, variogram_model="exponential").execute(
            "points", *places[test].T
        )[0]
        for channel in mean_db[train].T
    ]
    return tuple(np.sqrt(np.mean((m - mean_db[test]) ** 2)) for m in (ours, np.transpose(kriged)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="mannheim.npz")
    parser.add_argument("--draws", type=int, default=40)
    arguments = parser.parse_args()
    data = np.load(arguments.path)
    Y, places = from_db(data["rss_dbm"].astype(float)), data["sensors"].astype(float)
    errors = np.array([measure(Y, places, seed) for seed in range(arguments.draws)])
    print("| Draws | Ours | Kriging | Ratio |\n|---|---|---|---|")
    for draws in sorted({min(10, len(errors)), len(errors)}):
        ours, kriging = errors[:draws].mean(axis=0)
        print(f"| {draws} | {ours:.2f} dB | {kriging:.2f} dB | {ours / kriging:.3f} |")


if __name__ == "__main__":
    main()
