"""Judge a fitted model against a simulated scene, an oracle and kriging."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2
from sklearn.metrics import adjusted_rand_score

from sktensorcart import StructuredCPCartographer
from sktensorcart.baselines import krige_slices
from sktensorcart.datasets import Scene
from sktensorcart.metrics import map_error_db, nmse, position_errors

Scores = dict[str, Any]  # each value is a sequence, so that those of several seeds can be joined

N_SLICES = 30  # kriging fits each slice on its own, so maps are compared on a sample of them
ON_LEVEL = 0.1  # of a source's peak; a smooth spectrum's tails reach every bin
SAME_SIGNATURE = 0.5  # the overlap from which an estimate counts as that source
MAP_HEADINGS = "Map error", "Over kriging", "NMSE", "Kriging's NMSE"
SITE_HEADINGS = (
    "Sources found",
    "True ones among them",
    "Sites found",
    "Right site count",
    "Adjusted Rand index",
    "Position error",
    "Oracle",
    *MAP_HEADINGS,
)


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


def pair_by_signature(
    scene: Scene, model: StructuredCPCartographer
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return paired true and found sources, and how far their spectra and activity overlap."""
    _, spectra, activity = model.factors_
    overlap = np.nan_to_num(
        (1 - cdist(scene.spectra.T, spectra.T, "cosine"))
        * (1 - cdist(scene.activity.T, activity.T, "cosine"))
    )
    true, found = linear_sum_assignment(-overlap)
    return true, found, overlap[true, found]


def inside_ellipses(scene: Scene, model: StructuredCPCartographer) -> np.ndarray:
    """Tell which sources lie in the 90% ellipse of the estimate with their signature."""
    true, found, _ = pair_by_signature(scene, model)
    miss = scene.locations[true] - model.locations_[found]
    distance = np.einsum(
        "ri,rij,rj->r", miss, np.linalg.inv(model.location_covariances_[found]), miss
    )
    return distance < chi2.ppf(0.9, miss.shape[1])


def score_positions(scene: Scene, model: StructuredCPCartographer) -> Scores:
    """Score the count and the positions. A source left without an estimate is infinitely far."""
    return {
        "ours": position_errors(scene.locations, model.locations_),
        "oracle": position_errors(scene.locations, oracle_positions(scene)),
        "rank": [model.rank_ == len(scene.locations)],
        "ellipse": inside_ellipses(scene, model),
    }


def score_map(
    scene: Scene, model: StructuredCPCartographer, seed: int, modulation: np.ndarray | None = None
) -> Scores:
    """Score the map and kriging's on a sample of the bins and slots in which a source is on.

    ``modulation``, of shape (F, T), multiplies what the scene says its sources send.
    """
    on = np.argwhere(scene.spectra @ scene.activity.T > ON_LEVEL)
    bins, slots = np.random.default_rng(seed).permutation(on)[:N_SLICES].T
    truth = (scene.probe_gains @ (scene.spectra[bins] * scene.activity[slots]).T)[..., None]
    if modulation is not None:
        truth *= modulation[bins, slots, None]
    each = np.arange(len(bins))
    ours, std = (
        part[:, each, each, None]
        for part in model.predict_map(scene.probes, bins, slots, return_std=True)
    )
    floor = np.median(scene.noise_floor)
    kriged = krige_slices(scene.Y[:, bins, slots, None], scene.sensors, scene.probes)
    miss_db = 10 * (np.log10(ours + 1e-300) - np.log10(truth + 1e-300))
    return {
        "map": [map_error_db(truth, ours, floor, np.ones(truth.shape, dtype=bool))],
        "kriging": [np.sqrt(np.mean((10 * np.log10(kriged / (truth + floor))) ** 2))],
        "nmse": [nmse(truth, ours)],
        "kriging nmse": [nmse(truth, np.maximum(kriged - floor, 0.0))],
        "band": [np.mean(np.abs(miss_db) < 1.645 * std)],
    }


def score_sources(scene: Scene, model: StructuredCPCartographer) -> Scores:
    """Count the sources found, and those of them that have a true source's signature."""
    overlap = pair_by_signature(scene, model)[2]
    return {"found": [model.rank_], "true": [np.sum(overlap > SAME_SIGNATURE)]}


def score_sites(scene: Scene, model: StructuredCPCartographer) -> Scores:
    """Score the grouping and positions of the sources that were found with their signature."""
    true, found, overlap = pair_by_signature(scene, model)
    true, found = true[overlap > SAME_SIGNATURE], found[overlap > SAME_SIGNATURE]
    labels = model.site_labels_
    n_sites = len(np.unique(labels))
    # The index calls any grouping of fewer than two perfect.
    rand = adjusted_rand_score(scene.site_labels[true], labels[found]) if len(true) > 1 else 0.0
    return score_sources(scene, model) | {
        "sites": [n_sites],
        "right sites": [n_sites == len(np.unique(scene.site_labels))],
        "rand": [rand],
        "ours": np.linalg.norm(scene.locations[true] - model.locations_[found], axis=1),
        "oracle": np.linalg.norm(scene.locations - oracle_positions(scene), axis=1),
    }


def over_seeds(measure: Callable[..., Scores], n_seeds: int, n_jobs: int, *setting: Any) -> Scores:
    """Join the scores of ``measure(seed, *setting)`` over the seeds."""
    runs = Parallel(n_jobs)(delayed(measure)(seed, *setting) for seed in range(n_seeds))
    return {key: np.concatenate([run[key] for run in runs]).astype(float) for key in runs[0]}


def range_cell(values: Iterable[float], style: str) -> str:
    values = list(values)
    low, high = format(min(values), style), format(max(values), style)
    return low if low == high else f"{low} to {high}"


def count_cell(counts: np.ndarray) -> str:
    return range_cell(counts, ".0f")


def share_cell(flags: np.ndarray) -> str:
    return f"{flags.mean():.0%}" if flags.size else "none found"


def distance_cell(errors: np.ndarray) -> str:
    return f"{np.median(errors):.0f} m" if errors.size else "none found"


def position_cells(scores: Scores) -> list[str]:
    ratio = np.median(scores["ours"]) / np.median(scores["oracle"])
    return [distance_cell(scores["ours"]), f"{ratio:.2f}"]


def map_cells(scores: Scores) -> list[str]:
    error = scores["map"].mean()
    # One probe beside a source can decide a scene's NMSE, so seeds are joined by their median.
    linear = (f"{np.median(scores[key]):.2f}" for key in ("nmse", "kriging nmse"))
    return [f"{error:.2f} dB", f"{error / scores['kriging'].mean():.2f}", *linear]


def site_cells(scores: Scores) -> list[str]:
    """Return the cells under `SITE_HEADINGS`."""
    return [
        *(count_cell(scores[key]) for key in ("found", "true", "sites")),
        f"{scores['right sites'].sum():.0f} of {len(scores['right sites'])}",
        f"{scores['rand'].mean():.2f}",
        distance_cell(scores["ours"]),
        distance_cell(scores["oracle"]),
        *map_cells(scores),
    ]


def print_table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    headings = list(headings)
    print("| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def print_quoted(figures: dict[str, str]) -> None:
    """Print the figures that the docs quote in their prose, as a table for `refresh.py`."""
    print_table(("Quoted", "Value"), figures.items())
