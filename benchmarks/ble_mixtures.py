"""Locate two or three transmitters in mixtures of measured BLE positions.

Each recording is switched on for two bursts, and the recordings are added in linear power.
Data: Daniş et al., Position-Annotated BLE RSSI Dataset.
"""

import argparse
from pathlib import Path

import numpy as np

from sktensorcart import StructuredCPCartographer, from_db, path_loss_gains
from sktensorcart.baselines import cp_omp
from sktensorcart.metrics import position_errors


def mix(recordings: np.ndarray, shared: bool, rng: np.random.Generator) -> np.ndarray:
    """Return ``(N, F, T)`` from ``(R, N, T)``: on one `shared` channel, or on one each."""
    on = np.zeros((len(recordings), 1, recordings.shape[2]), dtype=bool)
    for source in on:
        for start in rng.integers(0, on.shape[2] - 75, 2):
            source[0, start : start + rng.integers(30, 75)] = True
    channels = np.where(on, recordings, 0.0).transpose(1, 0, 2)
    Y = channels.sum(axis=1, keepdims=True) if shared else channels
    return Y + from_db(-100.0) * rng.gamma(16, 1 / 16, Y.shape)


def measure(data: dict, rank: int, shared: bool, seed: int) -> tuple[np.ndarray, np.ndarray, bool]:
    rng = np.random.default_rng(seed)
    chosen = rng.choice(len(data["transmitters"]), rank, replace=False)
    Y = mix(from_db(data["rss_dbm"][chosen].astype(float)), shared, rng)
    sensors, truth = data["sensors"][:, :2], data["transmitters"][chosen, :2]
    model = StructuredCPCartographer(rank).fit(Y, sensors=sensors)
    rival = cp_omp(Y, path_loss_gains(sensors, model.grid_, 2.0), rank, random_state=seed)
    return (
        position_errors(truth, model.locations_),
        position_errors(truth, model.grid_[rival.grid_indices]),
        StructuredCPCartographer().fit(Y, sensors=sensors).rank_ == rank,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="ble.npz")
    parser.add_argument("--seeds", type=int, default=40)
    arguments = parser.parse_args()
    data = dict(np.load(arguments.path))
    print(
        "| Sources | Channels | Median error | CP, then OMP | Right count |\n|---|---|---|---|---|"
    )
    for rank in (2, 3):
        for shared in (True, False):
            runs = [measure(data, rank, shared, seed) for seed in range(arguments.seeds)]
            ours, rival, counted = zip(*runs, strict=True)
            print(
                f"| {rank} | {'one shared' if shared else 'one each'} | {np.median(ours):.1f} m "
                f"| {np.median(rival):.1f} m | {np.mean(counted):.0%} |"
            )


if __name__ == "__main__":
    main()
