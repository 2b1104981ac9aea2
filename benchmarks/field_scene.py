"""Accuracy on the field scene and its variants, told nothing but the sensors' positions."""

import argparse

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from sktensorcart import StructuredCPCartographer
from sktensorcart.baselines import krige_slices
from sktensorcart.datasets import Scene, make_field_scene
from sktensorcart.metrics import map_error_db, position_errors

VARIANTS = {
    "field scene": {},
    "30% missing": {"missing": 0.3},
    "η 2": {"eta": 2.0},
    "η 4": {"eta": 4.0},
    "shadowing 2 dB": {"shadowing_db": 2.0},
    "shadowing 10 dB": {"shadowing_db": 10.0},
    "10 sensors": {"n_sensors": 10},
    "100 sensors": {"n_sensors": 100},
    "1 source": {"n_sources": 1},
    "10 sources": {"n_sources": 10},
    "one always on": {"always_on": 1},
    "floor ripple 2 dB": {"floor_ripple_db": 2.0},
    "3-D": {"n_dims": 3},
}
N_SLICES = 30  # kriging fits each slice on its own, so maps are compared on a sample of them


def oracle_positions(scene: Scene) -> np.ndarray:
    """Return posterior means from the true gains, η, shadowing statistics and area."""
    half_cell = np.array([np.diff(np.unique(axis))[0] / 2 for axis in scene.grid.T])
    axes = [np.arange(5, end, 10) for end in scene.grid.max(axis=0) + half_cell]
    places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    expected = -10 * scene.eta * np.log10(cdist(places, scene.sensors))
    correlation = np.exp(-cdist(scene.sensors, scene.sensors) / scene.shadowing_range)
    precision = np.linalg.inv(scene.shadowing_db**2 * correlation)
    precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    means = []
    for gains in scene.gains.T:
        residual = 10 * np.log10(gains) - expected
        cost = ((residual @ precision) * residual).sum(axis=1) / 2
        means.append(np.average(places, axis=0, weights=np.exp(cost.min() - cost)))
    return np.array(means)


def inside_ellipses(scene: Scene, model: StructuredCPCartographer) -> np.ndarray:
    """Tell which sources lie in the 90% ellipse of the estimate with their signature."""
    _, spectra, activity = model.factors_
    overlap = (1 - cdist(scene.spectra.T, spectra.T, "cosine")) * (
        1 - cdist(scene.activity.T, activity.T, "cosine")
    )
    true, found = linear_sum_assignment(-overlap)
    miss = scene.locations[true] - model.locations_[found]
    distance = np.einsum(
        "ri,rij,rj->r", miss, np.linalg.inv(model.location_covariances_[found]), miss
    )
    return distance < chi2.ppf(0.9, miss.shape[1])


def measure(seed: int, options: dict) -> dict:
    scene = make_field_scene(random_state=seed, **options)
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    on = np.argwhere(scene.spectra @ scene.activity.T > 0)
    bins, slots = np.random.default_rng(seed).permutation(on)[:N_SLICES].T
    truth = scene.probe_map()[:, bins, slots, None]
    each = np.arange(len(bins))
    ours, std = (
        part[:, each, each, None]
        for part in model.predict_map(scene.probes, bins, slots, return_std=True)
    )
    floor = np.median(scene.noise_floor)
    kriged = krige_slices(scene.Y[:, bins, slots, None], scene.sensors, scene.probes)
    kriging_error = np.sqrt(np.mean((10 * np.log10(kriged / (truth + floor))) ** 2))
    return {
        "ours": position_errors(scene.locations, model.locations_),
        "oracle": position_errors(scene.locations, oracle_positions(scene)),
        "map": [map_error_db(truth, ours, floor)],
        "kriging": [kriging_error],
        "rank": [model.rank_ == len(scene.locations)],
        "ellipse": inside_ellipses(scene, model),
        "band": [np.mean(np.abs(10 * np.log10((ours + 1e-300) / truth)) < 1.645 * std)],
        "eta": [model.eta_],
        "shadowing": [model.shadowing_.std_db],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", nargs="*", default=list(VARIANTS), choices=list(VARIANTS))
    arguments = parser.parse_args()
    print(
        "| Scene | Position error | Over oracle | Map error | Over kriging | Right count "
        "| In 90% ellipse | In 90% band | η | Shadowing |\n" + "|---" * 10 + "|"
    )
    for name in arguments.only:
        runs = Parallel(-1)(
            delayed(measure)(seed, VARIANTS[name]) for seed in range(arguments.seeds)
        )
        pooled = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
        median = {key: np.median(values.astype(float)) for key, values in pooled.items()}
        mean = {key: values.mean() for key, values in pooled.items()}
        print(
            f"| {name} | {median['ours']:.0f} m | {median['ours'] / median['oracle']:.2f} "
            f"| {mean['map']:.2f} dB | {mean['map'] / mean['kriging']:.2f} | {mean['rank']:.0%} "
            f"| {mean['ellipse']:.0%} | {mean['band']:.0%} | {median['eta']:.2f} "
            f"| {median['shadowing']:.1f} dB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
