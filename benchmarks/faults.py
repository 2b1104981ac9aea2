"""How far receivers' faults move the answer on the field scene."""

import argparse

import numpy as np
from joblib import Parallel, delayed

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import make_field_scene
from sktensorcart.metrics import position_errors


def spikes(Y: np.ndarray, rng: np.random.Generator) -> None:
    Y[rng.random(Y.shape) < 1e-3] *= 1000


def spiked_sweeps(Y: np.ndarray, rng: np.random.Generator) -> None:
    Y *= np.where(rng.random((len(Y), 1, Y.shape[2])) < 5e-3, 1000, 1)


def stuck(Y: np.ndarray, rng: np.random.Generator) -> None:
    Y[0] = 10 * Y[0].mean()


def too_loud(Y: np.ndarray, rng: np.random.Generator) -> None:
    Y[0] *= 100


def too_quiet(Y: np.ndarray, rng: np.random.Generator) -> None:
    Y[0] /= 100


def spur(Y: np.ndarray, rng: np.random.Generator) -> None:
    Y[0, rng.integers(Y.shape[1])] += 100 * np.median(Y[0]) * rng.gamma(16, 1 / 16, Y.shape[2])


def dips(Y: np.ndarray, rng: np.random.Generator) -> None:
    Y[:, rng.integers(16) :: 16] /= 10


def own_dips(Y: np.ndarray, rng: np.random.Generator) -> None:
    for readings in Y:
        readings[rng.integers(16) :: 16] /= 10


FAULTS = {
    "none": lambda Y, rng: None,
    "30 dB spikes in 0.1% of readings": spikes,
    "30 dB spikes in 0.5% of sweeps": spiked_sweeps,
    "one sensor stuck": stuck,
    "one sensor 20 dB too loud": too_loud,
    "one sensor 20 dB too quiet": too_quiet,
    "a 20 dB spur at one sensor": spur,
    "10 dB dips, same bins everywhere": dips,
    "10 dB dips, each sensor's own bins": own_dips,
}


def measure(fault: str, seed: int) -> tuple[np.ndarray, bool]:
    scene = make_field_scene(random_state=seed)
    Y = scene.Y.copy()
    FAULTS[fault](Y, np.random.default_rng(seed))
    model = StructuredCPCartographer().fit(Y, sensors=scene.sensors)
    return position_errors(scene.locations, model.locations_), model.rank_ == len(scene.locations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    seeds = range(parser.parse_args().seeds)
    print("| Fault | Median position error | Over clean | Right count |\n|---|---|---|---|")
    clean = None
    for fault in FAULTS:
        errors, counted = zip(*Parallel(-1)(delayed(measure)(fault, s) for s in seeds), strict=True)
        error = np.median(errors)
        clean = clean or error
        print(
            f"| {fault} | {error:.0f} m | {error / clean:.2f} | {np.mean(counted):.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
