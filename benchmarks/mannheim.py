"""Map measured Wi-Fi power from 15 places, against PyKrige's ordinary kriging.

Data: King et al., University of Mannheim.
"""

import argparse
from pathlib import Path

import numpy as np
from pykrige.ok import OrdinaryKriging

from sktensorcart import StructuredCPCartographer, from_db, to_db
from sktensorcart.metrics import nmse


def measure(Y: np.ndarray, places: np.ndarray, seed: int) -> list[float]:
    """Return the RMS errors in dB and the linear NMSE, ours and kriging's, of the mean powers."""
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
    maps, truth = (ours, np.transpose(kriged)), mean_db[test]
    in_db = [np.sqrt(np.mean((each - truth) ** 2)) for each in maps]
    return in_db + [nmse(from_db(truth), from_db(each)) for each in maps]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="mannheim.npz")
    parser.add_argument("--draws", type=int, default=40)
    arguments = parser.parse_args()
    data = np.load(arguments.path)
    Y, places = from_db(data["rss_dbm"].astype(float)), data["sensors"].astype(float)
    errors = np.array([measure(Y, places, seed) for seed in range(arguments.draws)])
    print("| Draws | Ours | Kriging | Ratio | NMSE | Kriging's NMSE |\n|---|---|---|---|---|---|")
    for draws in sorted({min(10, len(errors)), len(errors)}):
        ours, kriging, *linear = errors[:draws].mean(axis=0)
        cells = (
            f"{ours:.2f} dB",
            f"{kriging:.2f} dB",
            *(f"{x:.3f}" for x in (ours / kriging, *linear)),
        )
        print(f"| {draws} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
