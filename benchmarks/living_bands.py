"""The default fit on bands in which devices burst, hop or overlap, and on receivers as they are.

The fit is told nothing but the sensors' positions. With --links, also hoppers over measured links.
Data: IoT-LAB Lille, by way of openwsn-berkeley/mercator.

Places and powers are those of the field scene. The second table has the measured links, and floors
and sweeps that could pass for sources.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from _scoring import Scores, over_seeds, print_table, share_cell
from _worlds import HEADINGS, N_PROBES, Truth, band_cells, fit_noting_misfit, score_band
from scipy.ndimage import gaussian_filter1d
from scipy.stats import chi2

from sktensorcart import from_db, path_loss_gains
from sktensorcart.datasets import Scene, make_field_scene

Rng = np.random.Generator


def peaks(n_bins: int, centres: np.ndarray, width: float) -> np.ndarray:
    """Return a bell at each centre, ``(R, F, 1)``."""
    bells = np.exp(-np.square((np.arange(n_bins) - centres[:, None]) / width) / 2)
    return np.where(bells > 1e-3, bells, 0.0)[:, :, None]


def hops(rng: Rng, count: int, n_channels: int, width: int, n_slots: int) -> np.ndarray:
    visited = rng.integers(n_channels, size=(count, 1, n_slots))
    sending = rng.random(visited.shape) < 0.4
    return 1.0 * sending * (np.arange(n_channels).repeat(width)[:, None] == visited)


# Each returns what its devices send, (R, F, T).
def remotes(rng: Rng) -> np.ndarray:
    return peaks(32, 16 + 0.7 * rng.standard_normal(10), 1.5) * (rng.random((10, 1, 1000)) < 0.02)


def access_points(rng: Rng) -> np.ndarray:
    channels = np.kron(np.tile(np.eye(3), (3, 1)), np.pad(np.ones(17), (4, 3)))
    demand = gaussian_filter1d(rng.standard_normal((9, 1, 400)), 4)
    return channels[:, :, None] * (
        0.02 + (demand > 0.6 * demand.std()) * rng.uniform(0.3, 1, demand.shape)
    )


def narrow(rng: Rng) -> np.ndarray:
    spells = rng.random((20, 1, 10))
    on = (spells < 0.4) | (spells == spells.min(axis=2, keepdims=True))
    return 30 * peaks(64, rng.uniform(4, 60, 20), 2.0) * on.repeat(10, axis=2)


def lobes(rng: Rng) -> np.ndarray:
    centres, widths, heights = (rng.uniform(*x, (3, 4, 1, 1)) for x in ((0, 64), (2, 4), (50, 200)))
    return (heights * np.square(np.sinc((np.arange(64)[:, None] - centres) / widths))).sum(axis=0)


class Band(NamedTuple):
    sent: Callable[[Rng], np.ndarray]
    n_sensors: int
    looks: int
    fades: bool


BANDS = {
    "10 remotes on one channel": Band(remotes, 20, 16, True),
    "9 access points on 3 channels": Band(access_points, 20, 16, True),
    "4 hoppers": Band(lambda rng: hops(rng, 4, 32, 3, 300), 20, 16, True),
    "20 narrow sources that overlap": Band(narrow, 30, 100, False),
    "8 that each fill the band": Band(
        lambda rng: 30 * rng.random((8, 64, 1)) * (rng.random((8, 1, 100)) < 0.4), 30, 100, False
    ),
    "3 with uniform random factors": Band(
        lambda rng: 30 * rng.random((3, 64, 1)) * rng.random((3, 1, 100)), 30, 1000, False
    ),
    "4 in one slot, 100 sensors": Band(lobes, 100, 100, False),
}


def fading(rng: Rng, n_sensors: int, n_bins: int, n_slots: int) -> np.ndarray:
    """Return Rician fading over the band, a quarter scattered, times 2 dB from slot to slot."""
    echoes = rng.standard_normal((n_sensors, 4, 2)) @ np.array([1, 1j]) / 32**0.5
    over_band = np.square(np.abs(0.75**0.5 + np.fft.fft(echoes, n_bins)))
    return over_band[:, :, None] * from_db(2 * rng.standard_normal((n_sensors, 1, n_slots)))


def record_band(seed: int, name: str) -> tuple[np.ndarray, np.ndarray, Scene]:
    """Return the readings, what was sent, and the scene of the sensors and the gains."""
    band, rng = BANDS[name], np.random.default_rng(seed)
    sent = band.sent(rng)
    scene = make_field_scene(n_sensors=band.n_sensors, n_sources=len(sent), random_state=seed)
    shape = band.n_sensors, *sent.shape[1:]
    Y = scene.noise_floor[:, :1, None] * np.ones(shape)
    for gains, each in zip(scene.gains.T, sent, strict=True):
        Y += gains[:, None, None] * each * (fading(rng, *shape) if band.fades else 1.0)
    return Y * rng.gamma(band.looks, 1 / band.looks, shape), sent, scene


def measure_band(seed: int, name: str) -> Scores:
    Y, sent, scene = record_band(seed, name)

    def power(bins: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return scene.probe_gains[:N_PROBES] @ sent[:, bins, slots]

    floor, probes = np.median(scene.noise_floor), scene.probes[:N_PROBES]
    return score_band(
        Y, scene.sensors, Truth(len(sent), floor, probes, sent.any(axis=0), power), seed
    )


def measure_links(seed: int, path: Path) -> Scores:
    """Five hoppers over the 16 channels of measured links, heard by 25 other nodes."""
    data, rng = np.load(path), np.random.default_rng(seed)
    heard, senders = np.split(rng.permutation(len(data["sensors"]))[:30], [25])
    links = np.nan_to_num(from_db(data["rss_db"][heard][:, :, senders].astype(float)))
    Y = np.einsum("nfr,rft->nft", links, hops(rng, 5, 16, 1, 300)) + from_db(-95.0)
    Y *= rng.gamma(16, 1 / 16, Y.shape)
    model, _ = fit_noting_misfit(Y, data["sensors"][heard, :2])
    return {"right": [abs(len(set(model.site_labels_)) - 5) <= 1]}


def measure_nothing(seed: int, kind: str) -> Scores:
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 200)
    ripple = 10 * np.log10(1 + np.sin(np.arange(32))[:, None] / 3)
    floor_db, looks = {
        "Floors that warm up by 2 dB": (np.broadcast_to(2 * time, (30, 64, 200)), 100),
        "Gains that step by 3 dB": (np.ones((64, 1)) * 3 * (time > rng.random((30, 1, 1))), 100),
        "One slot of a rippled floor": (rng.uniform(-10, 10, (20, 1, 1)) + ripple, 16),
    }[kind]
    Y = from_db(floor_db) * rng.gamma(looks, 1 / looks, floor_db.shape)
    return {"right": [not fit_noting_misfit(Y, rng.uniform(0, 1000, (len(Y), 2)))[0].rank_]}


def measure_sweeps(seed: int) -> Scores:
    """One remote inside a ring of six receivers, each of which catches one slot in fifty."""
    rng = np.random.default_rng(seed)
    turns = np.exp(2j * np.pi * (np.arange(6) + rng.uniform(-0.25, 0.25, 6)) / 6)
    sensors = np.column_stack([turns.real, turns.imag]) * rng.uniform(300, 500, (6, 1))
    source = rng.uniform(-250, 250, (1, 2))
    gains = path_loss_gains(sensors, source, 3.0, min_distance=15.0) * from_db(
        rng.normal(0, 5, (6, 1))
    )
    caught = rng.random((6, 1, 300)) < 0.02
    Y = 1 + 300 * 500.0**3 * gains[:, :, None] * peaks(40, np.array([22.0]), 2.0) * caught
    Y *= rng.gamma(16, 1 / 16, Y.shape)
    model, _ = fit_noting_misfit(Y, sensors)
    centroid = np.average(sensors, axis=0, weights=Y.max(axis=(1, 2)))
    if not model.rank_:
        return {"right": [False], "inside": [False]}
    miss = model.locations_[0] - source[0]
    return {
        "right": [model.rank_ == 1],
        "inside": [miss @ np.linalg.solve(model.location_covariances_[0], miss) < chi2.ppf(0.9, 2)],
        "miss": [np.linalg.norm(miss)],
        "centroid": [np.linalg.norm(centroid - source[0])],
    }


def other_rows(n_seeds: int, n_jobs: int, links: Path | None) -> Iterator[list[str]]:
    if links is not None:
        right = over_seeds(measure_links, n_seeds, n_jobs, links)["right"]
        yield ["5 hoppers over measured links", "4 to 6 sites", share_cell(right)]
    for kind in (
        "Floors that warm up by 2 dB",
        "Gains that step by 3 dB",
        "One slot of a rippled floor",
    ):
        right = over_seeds(measure_nothing, n_seeds, n_jobs, kind)["right"]
        yield [kind, "No source", share_cell(right)]
    scores, name = over_seeds(measure_sweeps, n_seeds, n_jobs), "6 sweeps out of step"
    yield [name, "One source", share_cell(scores["right"])]
    yield [name, "In 90% ellipse", share_cell(scores["inside"])]
    ratio = np.median(scores["miss"]) / np.median(scores["centroid"])
    yield [name, "Median miss over that of the peaks' centroid", f"{ratio:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=Path, help="lille_spectra.npz")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    arguments = parser.parse_args()

    def row(name: str) -> list[str]:
        scores = over_seeds(measure_band, arguments.seeds, arguments.jobs, name)
        return [name, *band_cells(scores), f"{np.median(scores['rank']):.0f}"]

    print_table(("Band", *HEADINGS, "Median rank"), map(row, BANDS))
    rows = other_rows(arguments.seeds, arguments.jobs, arguments.links)
    print_table(("Scene", "Measure", "Result"), rows)


if __name__ == "__main__":
    main()
