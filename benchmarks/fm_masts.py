"""Deal the spectra of a measured FM station to simulated masts, and find them again.

The log is the rtl_power recording of jj1bdx/rtl_power-fm-multipath (CC BY-SA 4.0): 299 sweeps of
100 kHz around 76.5 MHz. It holds one weak station, whose spectrum narrows part of the way through.
So each simulated station is another stretch of that one, on a channel of its own. The places,
the propagation and the sensors' noise are simulated. The fit is told only the sensors' positions.

Variants:
  level   each station keeps its stretch's mean spectrum and follows its measured total power
  rough   the same, with the rough scene's links and receivers
  shape   each station follows its measured spectrum sweep by sweep, so it is not of rank one
"""

import argparse
from dataclasses import replace

import numpy as np
from _scoring import (
    SITE_HEADINGS,
    Scores,
    over_seeds,
    print_table,
    score_map,
    score_sites,
    site_cells,
)
from rough_scenes import ROUGH
from scipy.ndimage import uniform_filter1d

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import Scene, make_masts_scene
from sktensorcart.io import Sweep, read_sweep

VARIANTS = ("level", "rough", "shape")
N_SLOTS = 100
# The station is weaker than the log's floor. Unaveraged, its variation would be mostly noise.
STATION_BINS = 16
SMOOTHED_SWEEPS = 5


def cut_station(sweep: Sweep) -> tuple[np.ndarray, float]:
    """Return the station's power above the floor, (STATION_BINS, sweeps), and the floor."""
    pooled = np.array([part.mean(axis=0) for part in np.array_split(sweep.power, STATION_BINS)])
    # No bin is free of the station, so its outermost skirts go with the floor.
    floor = pooled[[0, -1]].mean()
    return np.maximum(uniform_filter1d(pooled, SMOOTHED_SWEEPS, axis=1) - floor, 0), floor


def describe(sweep: Sweep, station: np.ndarray, floor: float) -> str:
    low, high = sweep.frequencies[[0, -1]] / 1e6
    peak_db = 10 * np.log10(1 + station.mean(axis=1).max() / floor)
    level_db = np.std(10 * np.log10(station.sum(axis=0)))
    energies = np.linalg.svd(station, compute_uv=False) ** 2
    return (
        f"{station.shape[1]} sweeps of {low:.2f} to {high:.2f} MHz. The station peaks "
        f"{peak_db:.1f} dB above the band's edges, its level varies by {level_db:.1f} dB, and "
        f"rank one leaves {1 - energies[0] / energies.sum():.0%} of its sum of squares.\n"
    )


def deal(station: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Return (F, T, R) powers: stretches of the station, on a random half of the channels."""
    rng = np.random.default_rng([seed, 1])  # apart from the scene's own draws
    channels = rng.choice(2 * count, count, replace=False)
    starts = rng.integers(0, station.shape[1] - N_SLOTS + 1, count)
    sent = np.zeros((2 * count, STATION_BINS, N_SLOTS, count))
    for source, (channel, start) in enumerate(zip(channels, starts, strict=True)):
        sent[channel, :, :, source] = station[:, start : start + N_SLOTS]
    return sent.reshape(-1, N_SLOTS, count)


def modulate(scene: Scene, sent: np.ndarray) -> tuple[Scene, np.ndarray]:
    """Give a scene of rank-one stations their measured shapes; also return that (F, T) factor."""
    rank_one = (sent.sum(axis=1) / sent.sum(axis=(0, 1))) @ sent.sum(axis=0).T
    modulation = np.divide(
        sent.sum(axis=2), rank_one, out=np.ones_like(rank_one), where=rank_one > 0
    )
    signal = (scene.gains[:, None] * scene.spectra) @ scene.activity.T
    floor = scene.noise_floor[..., None]
    # The noise is a factor, so exchanging the mean keeps it.
    return replace(scene, Y=scene.Y * (signal * modulation + floor) / (signal + floor)), modulation


def measure(seed: int, station: np.ndarray, count: int, variant: str) -> Scores:
    sent = deal(station, count, seed)
    scene = make_masts_scene(
        spectra=sent.sum(axis=1),
        activity=sent.sum(axis=0),
        switching=0.0,
        random_state=seed,
        **(ROUGH if variant == "rough" else {}),
    )
    scene, modulation = modulate(scene, sent) if variant == "shape" else (scene, None)
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    return score_sites(scene, model) | score_map(scene, model, seed, modulation)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("log", help="the rtl_power log")
    parser.add_argument("--stations", type=int, default=20, help="dealt to 4 masts; default: 20")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", default=VARIANTS, choices=VARIANTS)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    arguments = parser.parse_args()
    sweep = read_sweep(arguments.log)
    n_bins, n_sweeps = sweep.power.shape
    if n_bins < STATION_BINS or n_sweeps < N_SLOTS or np.isnan(sweep.power).any():
        parser.error(
            f"log should have at least {STATION_BINS} bins and {N_SLOTS} sweeps, without gaps; "
            f"got {n_bins} and {n_sweeps}, with {np.isnan(sweep.power).sum()} readings missing."
        )
    station, floor = cut_station(sweep)
    print(describe(sweep, station, floor))

    def row(variant: str) -> list[str]:
        setting = station, arguments.stations, variant
        scores = over_seeds(measure, arguments.seeds, arguments.jobs, *setting)
        return [f"{arguments.stations} stations, {variant}", *site_cells(scores)]

    print_table(("Scene", *SITE_HEADINGS), map(row, arguments.only))


if __name__ == "__main__":
    main()
