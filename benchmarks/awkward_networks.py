"""Few receivers, far masts, masts that share their bands, and gains from known transmitters.

In the second table the masts are fitted with rank=3. The known transmitters are 4 of 8, at 12
receivers whose gains differ by 8 dB.
"""

import argparse
import io
import warnings

import numpy as np
from _scoring import Scores, distance_cell, over_seeds, print_table
from scipy.spatial.distance import cdist

from sktensorcart import StructuredCPCartographer, from_db, map_campaign
from sktensorcart.datasets import make_tag_scene
from sktensorcart.io import Campaign
from sktensorcart.metrics import position_errors

MASTS = np.array([[200.0, 250.0], [780.0, 300.0], [480.0, 800.0]])
N_KNOWN = 4


def gains(rng: np.random.Generator, sensors: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return path loss under 5 dB of shadowing, ``(N, R)``."""
    root = np.linalg.cholesky(np.exp(-cdist(sensors, sensors) / 150) + 1e-9 * np.eye(len(sensors)))
    shadowing = 5 * root @ rng.normal(size=(len(sensors), len(sources)))
    return np.hypot(cdist(sensors, sources), 15) ** -3.0 * from_db(shadowing)


def switching(rng: np.random.Generator, power: np.ndarray) -> np.ndarray:
    """Give each of R sources a bin of its own and half of the slots, well above a floor."""
    count = power.shape[1]
    sent = np.eye(count + 8, count)[:, :, None] * (rng.random((count, 12)) < 0.5).repeat(5, axis=1)
    mean = np.einsum("nr,frt->nft", power, sent) + np.median(power) / 100
    return mean * rng.gamma(16, 1 / 16, mean.shape)


def in_a_ring(seed: int, n_sensors: int, reach: float) -> Scores:
    rng = np.random.default_rng(seed)
    turns = (np.arange(n_sensors) + rng.uniform(-0.25, 0.25, n_sensors)) / n_sensors
    ring = rng.uniform(300, 500, n_sensors) * np.exp(2j * np.pi * turns)
    sensors, source = np.column_stack([ring.real, ring.imag]), rng.uniform(-250, 250, (1, 2))
    source *= reach / np.linalg.norm(source) if reach else 1.0
    power = gains(rng, sensors, source)
    model = StructuredCPCartographer(1).fit(switching(rng, power), sensors=sensors)
    centroid = np.average(sensors, axis=0, weights=np.sqrt(power[:, 0]))
    misses = np.linalg.norm([model.locations_[0], centroid] - source, axis=1)
    return {"ours": misses[:1], "rival": misses[1:], "outside": model.outside_}


def in_shared_bands(seed: int) -> Scores:
    rng = np.random.default_rng(seed)
    sensors = rng.uniform(0, 1000, (200, 2))
    by_band = gains(rng, sensors, MASTS)[:, :, None] * from_db(rng.normal(0, 3, (200, 3, 5)))
    Y = by_band.sum(axis=1)[:, :, None]
    fits = (StructuredCPCartographer(3).fit(x, sensors=sensors) for x in (Y, Y.mean(1)[:, None]))
    ours, averaged = (position_errors(MASTS, fit.locations_) for fit in fits)
    return {"ours": ours, "rival": averaged}


def with_known(seed: int, labelled: bool) -> Scores:
    warnings.simplefilter("ignore")
    scene = make_tag_scene(
        n_sensors=12, n_tags=8, n_packets=1, heard=1.0, gain_db=8.0, random_state=seed
    )
    hertz, labels = 433e6 + 1e5 * np.arange(16), list("abcdefgh")
    tensor, names = scene.X.T[:, :, None], list(map(str, range(12)))
    if not labelled:
        tensor = switching(np.random.default_rng(seed), scene.X.T)
    axes = hertz[: tensor.shape[1]], np.arange(tensor.shape[2]).astype("M8[s]")
    campaign = Campaign(tensor, scene.sensors, names, *axes, None, labels=labels * labelled or None)
    rows = zip(labels, hertz, *scene.positions[:N_KNOWN].T, strict=False)
    table = "label,frequency,x,y\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    scores = {}
    for name, known in (("ours", io.StringIO(table)), ("rival", None)):
        found = map_campaign(campaign, known=known).sources
        found = found[found.peak_mhz > hertz[N_KNOWN - 1] / 1e6 + 0.05]
        scores[name] = position_errors(scene.positions[N_KNOWN:], found[["x", "y"]].to_numpy())
    return scores


def cells(scores: Scores) -> list[str]:
    ratio = np.median(scores["ours"]) / np.median(scores["rival"])
    return [distance_cell(scores["ours"]), distance_cell(scores["rival"]), f"{ratio:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    seeds = parser.parse_args().seeds
    rows = []
    for name, *setting in (
        *((f"{n}, around it", n, 0) for n in (4, 6, 8)),
        ("12, 20 km off", 12, 2e4),
    ):
        scores = over_seeds(in_a_ring, 5 * seeds, 1, *setting)
        rows.append([name, *cells(scores), f"{scores['outside'].mean():.2f}"])
    print_table(("Receivers", "Median miss", "Centroid", "Ratio", "Mean `outside_`"), rows)
    rows = [
        ["3 masts in 5 bands, against their mean", *cells(over_seeds(in_shared_bands, seeds, 1))]
    ]
    for name, labelled in (("labels", True), ("frequencies", False)):
        scores = over_seeds(with_known, seeds, 1, labelled)
        rows.append([f"{N_KNOWN} known {name}, against none", *cells(scores)])
    print_table(("Scene", "Median miss", "The other way", "Ratio"), rows)


if __name__ == "__main__":
    main()
