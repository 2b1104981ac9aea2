"""Judge maps where they are hard, beside splines, kriging, neighbours and a Gaussian process.

The first table has 50 x 50 maps of one source with some cells sensed, fitted with rank=1 and
noise_floor=0; the spline is fitted in dB. In the second, the drive's rival is the five nearest
neighbours, with its gaps 8 dB under the sensitivity, and the others' is kriging of each slice. The
third gives a tenth of each measured route's cells, and its rival is scikit-learn's Gaussian
process, with a fitted Matérn kernel and noise.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from _maps import Levels, drive, roaming, smooth_lattice, through_walls
from _scoring import print_table
from routes import Route, measured
from scipy.stats import gmean
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.neighbors import KNeighborsRegressor

from sktensorcart import StructuredCPCartographer, from_db, to_db
from sktensorcart.baselines import krige_slices, spline_slices
from sktensorcart.datasets import make_lattice_scene
from sktensorcart.metrics import nmse

SENSITIVITY = from_db(-110.0)
BAND = 1.645  # standard deviations on either side that hold 90%


def rms_db(power: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(to_db(power / truth) ** 2)))


def in_band(power: np.ndarray, std: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean(np.abs(to_db(power / truth)) < BAND * std))


def mapped(scene: Levels) -> tuple[np.ndarray, np.ndarray]:
    """Map one source that has no floor under it."""
    model = StructuredCPCartographer(1, noise_floor=0.0)
    model.fit(scene.power[:, None, None], sensors=scene.sensors)
    return model.predict_map(scene.probes, 0, 0, return_std=True)


def own_lattice(seed: int, sensed: float) -> Levels:
    scene = make_lattice_scene(sensed=sensed, random_state=seed)
    return Levels(scene.sensors, scene.Y[:, 0, 0], scene.probes, scene.probe_gains[:, 0])


def lattice_rows(n_seeds: int) -> Iterator[list[str]]:
    makers = {"Rough": own_lattice} | {
        name: partial(smooth_lattice, order=order)
        for name, order in (("Smooth", 1.5), ("Very smooth", 50))
    }
    for name, make in makers.items():
        for sensed in (0.02, 0.1):
            scores = []
            for scene in (make(seed, sensed) for seed in range(n_seeds)):
                ours, std = mapped(scene)
                spline = spline_slices(scene.power[:, None], scene.sensors, scene.probes).ravel()
                errors = [
                    f(m, scene.truth)
                    for f in (rms_db, lambda a, b: nmse(b, a))
                    for m in (ours, spline)
                ]
                scores.append([*errors, in_band(ours, std, scene.truth)])
            *means, band = np.mean(scores, axis=0)
            db, linear = (f"{x:.2f} dB" for x in means[:2]), (f"{x:.2f}" for x in means[2:])
            yield [name, f"{sensed:.0%}", *db, *linear, f"{band:.0%}"]


def drive_scores(seed: int) -> list[float]:
    scene = drive(seed, SENSITIVITY)
    ours, std = mapped(scene)
    filled = np.nan_to_num(to_db(scene.power), nan=-118.0)
    rival = from_db(KNeighborsRegressor(5).fit(scene.sensors, filled).predict(scene.probes))
    right = (np.mean((x > SENSITIVITY) == (scene.truth > SENSITIVITY)) for x in (ours, rival))
    return [*right, in_band(ours, std, scene.truth)]


def roaming_scores(seed: int) -> list[float]:
    scene, Y = roaming(seed)
    probes, floor = scene.probes[:60], np.median(scene.noise_floor)
    truth = np.einsum("mr,fr,tr->mft", scene.probe_gains[:60], scene.spectra, scene.activity)
    model = StructuredCPCartographer().fit(Y, sensors=scene.sensors)
    (ours, std), on = model.predict_map(probes, return_std=True), truth > floor / 10
    maps = ours + floor, krige_slices(Y, scene.sensors, probes)
    return [
        *(rms_db(x[on], truth[on] + floor) for x in maps),
        in_band(ours[on], std[on], truth[on]),
    ]


def walls_scores(seed: int) -> list[float]:
    rng, grid = np.random.default_rng(seed), np.indices((20, 20)).reshape(2, -1).T * 2.0 + 1
    sensors, probes = np.split(rng.uniform(0, 40, (315, 2)), [15])
    source = grid[[rng.integers(len(grid))]]
    Y = through_walls(sensors, source)[:, :, None] * np.outer(np.arange(8) < 3, np.arange(30) < 10)
    Y = (Y + 1e-9) * rng.gamma(50, 1 / 50, Y.shape)
    model = StructuredCPCartographer(grid=grid).fit(Y, through_walls(sensors, grid))
    (ours, std), truth = (
        model.predict_map(probes, 1, 3, return_std=True),
        through_walls(probes, source)[:, 0],
    )
    kriged = krige_slices(Y[:, 1:2, 3], sensors, probes).ravel()
    return [rms_db(ours, truth), rms_db(kriged, truth), in_band(ours, std, truth)]


def scene_rows(n_seeds: int) -> Iterator[list[str]]:
    for name, measure, form in (
        ("A drive that logs only what it hears: covered or not, right", drive_scores, "{:.0%}"),
        ("New places in each slot", roaming_scores, "{:.2f} dB"),
        ("Gains through walls as `gamma_m`", walls_scores, "{:.2f} dB"),
    ):
        ours, rival, band = np.mean([measure(seed) for seed in range(n_seeds)], axis=0)
        yield [name, form.format(ours), form.format(rival), f"{band:.0%}"]


def route_scores(route: Route, seed: int) -> list[float]:
    order = np.random.default_rng(seed).permutation(len(route.db))
    given, rest = np.split(order, [max(len(order) // 10, 8)])
    scene = Levels(
        route.places[given], from_db(route.db[given]), route.places[rest], from_db(route.db[rest])
    )
    extent = np.ptp(route.places, axis=0).max()
    kernel = ConstantKernel() * Matern(extent / 10, (extent / 1e3, 10 * extent)) + WhiteKernel(0.1)
    rival = GaussianProcessRegressor(kernel, normalize_y=True).fit(scene.sensors, route.db[given])
    ours, std = mapped(scene)
    errors = (rms_db(x, scene.truth) for x in (ours, from_db(rival.predict(scene.probes))))
    return [*errors, in_band(ours, std, scene.truth)]


def route_rows(folder: Path) -> Iterator[list[str]]:
    ratios = []
    for name, routes in measured(folder).items():
        seeds = range(-(-30 // len(routes)))
        scores = [route_scores(each.in_cells(), seed) for each in routes for seed in seeds]
        ours, rival, band = np.mean(scores, axis=0)
        ratios.append(ours / rival)
        yield [name, f"{ours:.2f} dB", f"{rival:.2f} dB", f"{ratios[-1]:.2f}", f"{band:.0%}"]
    yield ["Geometric mean", "", "", f"{gmean(ratios):.2f}", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the measured data")
    parser.add_argument("--seeds", type=int, default=20)
    arguments, band = parser.parse_args(), "In 90% band"
    warnings.simplefilter("ignore")
    headings = "Shadowing", "Sensed", "Map error", "Spline", "NMSE", "Spline's NMSE", band
    print_table(headings, lattice_rows(arguments.seeds))
    print_table(("Scene", "Ours", "Rival", band), scene_rows(arguments.seeds))
    headings = "Routes", "Map error", "Gaussian process", "Ratio", band
    print_table(headings, route_rows(arguments.folder))


if __name__ == "__main__":
    main()
