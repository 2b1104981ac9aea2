"""Accuracy on the field scene under kinds of roughness that the rough scene does not have.

Each effect on a link has mean 1. The truth of a map is the local mean, without any of them.
"""

import argparse
from dataclasses import replace

import numpy as np
from _scoring import (
    MAP_HEADINGS,
    Scores,
    count_cell,
    map_cells,
    over_seeds,
    position_cells,
    print_table,
    score_map,
    score_positions,
    score_sources,
    share_cell,
)
from scipy.ndimage import gaussian_filter, map_coordinates

from sktensorcart import StructuredCPCartographer, from_db, to_db
from sktensorcart.datasets import make_field_scene

Rng = np.random.Generator


def smooth_normal(rng: Rng, shape: tuple[int, ...], widths: tuple[float, ...]) -> np.ndarray:
    values = gaussian_filter(rng.standard_normal(shape), widths, mode="wrap")
    return values / values.std()


def log_normal(normal: np.ndarray, std_db: float) -> np.ndarray:
    factor = from_db(std_db * normal)
    return factor / factor.mean()


# Each takes one source's signal, (N, F, T).
def doppler(signal: np.ndarray, rng: Rng) -> np.ndarray:
    parts = (smooth_normal(rng, signal.shape, (0, 3, 4)) for _ in range(2))
    return signal * sum(part**2 for part in parts) / 2


def two_rays(signal: np.ndarray, rng: Rng) -> np.ndarray:
    period, phase, echo = (rng.uniform(*x, (len(signal), 1, 1)) for x in ((5, 40), (0, 7), (0, 1)))
    angle = 2 * np.pi * np.arange(signal.shape[1])[:, None] / period + phase
    return signal * (1 + 2 * echo / (1 + echo**2) * np.cos(angle))


def slow_fading(signal: np.ndarray, rng: Rng) -> np.ndarray:
    return signal * log_normal(smooth_normal(rng, signal[:, :1].shape, (0, 0, 15)), 3.0)


def blockage(signal: np.ndarray, rng: Rng) -> np.ndarray:
    factor = np.where(smooth_normal(rng, signal[:, :1].shape, (0, 0, 3)) > 0.84, 0.03, 1.0)
    return signal * factor / factor.mean()


def impulsive_links(signal: np.ndarray, rng: Rng) -> np.ndarray:
    return signal * log_normal(rng.standard_normal(signal[:, :1].shape), 6.0)


# Each takes all that the receivers read, (N, F, T).
def gain_wander(power: np.ndarray, rng: Rng) -> np.ndarray:
    return power * log_normal(smooth_normal(rng, power[:, :1].shape, (0, 0, 10)), 1.5)


def clock_offsets(power: np.ndarray, rng: Rng) -> np.ndarray:
    return np.array([np.roll(readings, rng.integers(-3, 4), axis=1) for readings in power])


def tuning_drift(power: np.ndarray, rng: Rng) -> np.ndarray:
    places = np.indices(power.shape, dtype=float)
    places[1] += 0.6 * smooth_normal(rng, power[:, :1].shape, (0, 0, 20))
    return map_coordinates(power, places, order=1, mode="nearest")


def compression(power: np.ndarray, rng: Rng) -> np.ndarray:
    ceiling = from_db(25.0) * np.median(power)
    return from_db(np.round(to_db(power / (1 + power.mean(axis=1, keepdims=True) / ceiling))))


KINDS = {
    "Rayleigh fading over bins and slots at once": ([doppler], []),
    "One echo of any strength and delay": ([two_rays], []),
    "3 dB of fading that lasts as long as a burst": ([slow_fading], []),
    "15 dB blockages, a fifth of the time": ([blockage], []),
    "6 dB of log-normal fading in each slot": ([impulsive_links], []),
    "Receivers' gains wander by 1.5 dB": ([], [gain_wander]),
    "Clocks up to 3 slots apart": ([], [clock_offsets]),
    "Tuning drifts by 0.6 bin": ([], [tuning_drift]),
    "Receivers compress, and round to 1 dB": ([], [compression]),
    "Echo, blockages, wander and clocks": ([two_rays, blockage], [gain_wander, clock_offsets]),
}


def measure(seed: int, kind: str) -> Scores:
    scene, rng = make_field_scene(random_state=2000 + seed), np.random.default_rng(seed)
    on_links, on_receivers = KINDS[kind]
    power = np.zeros_like(scene.Y) + scene.noise_floor[:, :, None]
    for factors in zip(scene.gains.T, scene.spectra.T, scene.activity.T, strict=True):
        signal = np.einsum("n,f,t->nft", *factors)
        for effect in on_links:
            signal = effect(signal, rng)
        power += signal
    power *= rng.gamma(16, 1 / 16, power.shape)
    for effect in on_receivers:
        power = effect(power, rng)
    scene = replace(scene, Y=power)
    model = StructuredCPCartographer().fit(power, sensors=scene.sensors)
    scores = score_positions(scene, model) | score_sources(scene, model)
    return scores | score_map(scene, model, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    arguments = parser.parse_args()

    def row(kind: str) -> list[str]:
        scores = over_seeds(measure, arguments.seeds, arguments.jobs, kind)
        counts = share_cell(scores["rank"]), count_cell(scores["found"])
        cells = *map_cells(scores), *position_cells(scores)
        return [kind, *counts, *cells, share_cell(scores["ellipse"])]

    headings = "Roughness", "Right count", "Sources found", *MAP_HEADINGS
    print_table((*headings, "Position error", "Over oracle", "In 90% ellipse"), map(row, KINDS))


if __name__ == "__main__":
    main()
