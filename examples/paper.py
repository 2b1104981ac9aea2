"""Redraw the experiments of Joneidi and Rahnavard (arXiv 1905.04284) with both solvers.

Points, bins and slots count from 1 in the constants, the pictures and the printed text, as in the
paper, and from 0 in arrays. docs/paper.md says which settings are the paper's.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullLocator
from sklearn.exceptions import ConvergenceWarning

from sktensorcart import OnlineCartographer, StructuredCPCartographer, path_loss_gains, to_db
from sktensorcart.baselines import cp_omp, lasso, least_squares, sparse_total_least_squares
from sktensorcart.datasets import MovingScene, Scene, make_moving_scene, make_paper_scene
from sktensorcart.metrics import map_error_db, match_sources, relative_error, slot_errors

# Grid point: its first and last bin, and its first and last slot. Only point 9's are published.
SOURCES = {
    7: ((9, 16), (1, 65)),
    9: ((41, 48), (68, 97)),
    17: ((25, 32), (30, 80)),
    19: ((53, 60), (45, 100)),
}
SNR_DB = 5.0
MAP_SLOT = 60
PERIOD = 50  # slots between moves
MAX_WINDOW = 30
ALPHAS = (0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.7)
LAMBDAS = (0.01, 1.0, 100.0, 10_000.0)
TIGHT_TOL = 1e-9  # the default stops after some two iterations, which would draw no curve

PAPER, DEFAULT = "Paper solver", "Default solver"
SOLVERS = {PAPER: "paper", DEFAULT: "shadowing"}
SPARSE_RIVALS: dict[str, Callable[..., np.ndarray]] = {
    "LASSO": lasso,
    "Perturbed CS": sparse_total_least_squares,
    "Perturbed CS, 10 slots": partial(sparse_total_least_squares, window=10),
}

SIDE = 50.0  # metres
PIXEL_CENTRES = np.arange(0.25, SIDE, 0.5)
PLACES = np.stack(np.meshgrid(PIXEL_CENTRES, PIXEL_CENTRES), axis=-1).reshape(-1, 2)

LINES: dict[str, dict[str, Any]] = {
    "Least squares": {"color": "#999999"},
    "LASSO": {"color": "#E69F00"},
    "Perturbed CS": {"color": "#000000", "ls": ":"},
    "Perturbed CS, 10 slots": {"color": "#CC79A7"},
    "CP": {"color": "#009E73", "ls": "--", "zorder": 3},
    PAPER: {"color": "#D55E00"},
    DEFAULT: {"color": "#0072B2"},
}
SOURCE_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "image.interpolation": "nearest",
    "savefig.dpi": 130,
}


class Comparison(NamedTuple):
    """Every method's result on one scene, by the method's name."""

    tensors: dict[str, np.ndarray]  # X, (P, F, T)
    maps: dict[str, np.ndarray]  # power at PLACES in MAP_SLOT, summed over the bins
    factors: dict[str, Any]  # (A, B, C) of the methods that have them
    alphas: dict[str, float]  # the weight that each sparse rival was given


class Track(NamedTuple):
    """A stream's error of X in its newest slot and its window, slot by slot, and its cuts."""

    errors: np.ndarray
    windows: np.ndarray
    cuts: np.ndarray


def make_scene(seed: int) -> Scene:
    """Put the paper's sources among the sensors and the fading that `seed` draws."""
    rng = np.random.default_rng(seed)
    drawn = make_paper_scene(random_state=rng)
    indices = np.array(list(SOURCES)) - 1
    bands, bursts = zip(*SOURCES.values(), strict=True)
    spectra, activity = indicators(bands, len(drawn.spectra)), indicators(bursts, drawn.Y.shape[2])
    fading = drawn.gains / drawn.gamma_m[:, drawn.grid_indices]
    gains = drawn.gamma_m[:, indices] * fading
    signal = (gains[:, None] * spectra) @ activity.T
    deviation = np.sqrt(np.mean(signal**2) / 10 ** (SNR_DB / 10))
    return replace(
        drawn,
        Y=rng.normal(signal, deviation),
        locations=drawn.grid[indices],
        grid_indices=indices,
        spectra=spectra,
        activity=activity,
        gains=gains,
        probes=PLACES,
        probe_gains=gains_to_places(drawn)[:, indices],
    )


def indicators(runs: Sequence[tuple[int, int]], length: int) -> np.ndarray:
    """Return a column of zeros for each run, with ones from its first to its last number."""
    first, last = np.transpose(runs)
    numbers = np.arange(1, length + 1)[:, None]
    return ((first <= numbers) & (numbers <= last)).astype(float)


def gains_to_places(scene: Scene) -> np.ndarray:
    return path_loss_gains(PLACES, scene.grid, scene.eta, min_distance=1.0)


def map_of(scene: Scene, X: np.ndarray) -> np.ndarray:
    """Apply the paper's map equation to MAP_SLOT of `X`, summed over the bins."""
    return gains_to_places(scene) @ X[:, :, MAP_SLOT - 1].sum(axis=1)


def map_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Return the RMS error in dB. The true map's least value is added, since rivals reach 0."""
    return map_error_db(truth[:, None, None], estimate[:, None, None], floor=truth.min())


def fit(scene: Scene, name: str, **options: Any) -> StructuredCPCartographer:
    model = StructuredCPCartographer(
        len(SOURCES), grid=scene.grid, solver=SOLVERS[name], random_state=0, **options
    )
    return model.fit(scene.Y, scene.gamma_m)


def compare(scene: Scene, alphas: Sequence[float] = ALPHAS) -> Comparison:
    """Run every method. Each sparse rival gets the weight that the truth shows to be its best."""
    truth = scene.propagation_tensor()
    true_map = map_of(scene, truth)
    tensors = {"Least squares": least_squares(scene.Y, scene.gamma_m)}
    maps, chosen = {"Least squares": map_of(scene, tensors["Least squares"])}, {}
    for name, solve in SPARSE_RIVALS.items():
        tried = [solve(scene.Y, scene.gamma_m, alpha) for alpha in alphas]
        best = int(np.argmin([relative_error(truth, X) for X in tried]))
        tensors[name], chosen[name] = tried[best], alphas[best]
        # The best weight for X is seldom the best for the map.
        maps[name] = min((map_of(scene, X) for X in tried), key=partial(map_error, true_map))
    start = cp_omp(scene.Y, scene.gamma_m, len(SOURCES), random_state=0)
    factors: dict[str, Any] = {"CP": start}
    tensors["CP"] = start.propagation_tensor()
    maps["CP"] = map_of(scene, tensors["CP"])
    for name in SOLVERS:
        model = fit(scene, name)
        factors[name], tensors[name] = model.factors_, model.propagation_tensor()
        maps[name] = model.predict_map(PLACES, t=MAP_SLOT - 1, aggregate=True)
    return Comparison(tensors, maps, factors, chosen)


def in_true_order(scene: Scene, factors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Sort the columns of (A, B, C) so that each has the spectrum of that true source."""
    order = match_sources(scene.spectra.T, factors[1].T)[1]
    return [factor[:, order] for factor in factors]


def vary_lambda_p(
    scene: Scene, name: str, lambdas: Sequence[float] = LAMBDAS
) -> dict[float, StructuredCPCartographer]:
    # A fit that reaches max_iter is a result here, and n_iter_ shows it.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return {value: fit(scene, name, lambda_p=value, tol=TIGHT_TOL) for value in lambdas}


def paper_threshold(scene: MovingScene, max_window: int = MAX_WINDOW) -> float:
    """Return J: 2% above the norm of the noise in a full window, measured in the empty bins."""
    deviation = scene.Y[:, ~scene.spectra.any(axis=1)].std()
    return float(1.02 * deviation * np.sqrt(scene.Y[:, :, 0].size * max_window))


def follow(
    scene: MovingScene, name: str, threshold: float | str, max_window: int, first: int = 0
) -> Track:
    """Stream the scene, and measure the error from the slot of index `first` on."""
    online = OnlineCartographer(
        len(scene.powers),
        grid=scene.grid,
        solver=SOLVERS[name],
        threshold=threshold,
        max_window=max_window,
        random_state=0,
    )
    errors = []
    for t, points in enumerate(scene.grid_indices):
        online.partial_fit(scene.Y[:, :, t], scene.gamma_m)
        if t < first:
            continue
        truth = np.zeros((len(scene.grid), len(scene.spectra)))
        truth[points] = (scene.spectra * scene.powers).T
        errors.append(relative_error(truth, online.propagation_tensor()[:, :, -1]))
    return Track(np.array(errors), online.window_history_, online.change_points_)


def counted(values: np.ndarray) -> np.ndarray:
    return np.arange(1, len(values) + 1)


def plain_log_scale(ax: Any, name: str) -> None:
    """Make the axis "x" or "y" logarithmic, with ticks at 1, 2 and 5 in plain digits."""
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    axis.set_minor_locator(NullLocator())


def draw_factors(scene: Scene, result: Comparison) -> Figure:
    spatial = np.eye(len(scene.grid))[:, scene.grid_indices] * scene.powers
    rows = {"Truth": [spatial, scene.spectra, scene.activity]}
    rows |= {name: in_true_order(scene, result.factors[name]) for name in SOLVERS}
    figure = Figure((8, 4.8))
    figure.subplots_adjust(0.07, 0.1, 0.98, 0.88, wspace=0.14, hspace=0.16)
    axes = figure.subplots(3, 3, sharex="col", sharey="col")
    lanes = 1.25 * np.arange(len(SOURCES))[::-1]
    for row, (name, (A, B, C)) in zip(axes, rows.items(), strict=True):
        row[0].set_ylabel(name)
        for r, (point, colour) in enumerate(zip(SOURCES, SOURCE_COLOURS, strict=True)):
            row[0].bar(A[:, r].argmax() + 1, A[:, r].max(), color=colour, label=f"Point {point}")
            for ax, column in zip(row[1:], (B[:, r], C[:, r]), strict=True):
                x, top = counted(column), lanes[r] + column
                ax.step(x, top, where="mid", color=colour, lw=1.0)
                ax.fill_between(x, lanes[r], top, step="mid", fc=colour, alpha=0.3)
                ax.set(xlim=(1, len(column)), yticks=[])
                ax.spines["left"].set_visible(False)
    titles = ("A: power", "B: spectra, each from 0 to 1", "C: activity, each from 0 to 1")
    for column, title, label in zip(axes.T, titles, ("Grid point", "Bin", "Slot"), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(label)
    axes[2, 0].set(xlim=(0, len(scene.grid) + 1), xticks=[1, *SOURCES, len(scene.grid)])
    axes[2, 0].tick_params(axis="x", labelsize=7)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper center", ncols=4)
    return figure


def draw_errors(scene: Scene, result: Comparison) -> Figure:
    figure = Figure((8, 3.4), layout="constrained")
    ax, truth = figure.subplots(), scene.propagation_tensor()
    for name, X in result.tensors.items():
        errors = slot_errors(truth, X)
        ax.plot(counted(errors), errors, label=name, **LINES[name])
    ax.set(xlabel="Slot", ylabel="Normalised error of X", xlim=(1, truth.shape[2]))
    plain_log_scale(ax, "y")
    figure.legend(loc="outside right center")
    return figure


def draw_convergence(scene: Scene, fits: dict[str, dict[float, Any]]) -> Figure:
    figure = Figure((8, 3))
    figure.subplots_adjust(0.09, 0.16, 0.98, 0.8, wspace=0.42)
    *panels, last = figure.subplots(1, 3)
    truth = scene.propagation_tensor()
    for ax, (name, models) in zip(panels, fits.items(), strict=True):
        colours = mpl.colormaps["viridis"](np.linspace(0, 0.85, len(models)))
        for rung, (value, model) in enumerate(models.items()):
            history = model.objective_history_
            excess = history[:-1] - history[-1]
            # Ever thinner lines keep curves that coincide visible.
            style = {"color": colours[rung], "lw": 4 * 0.62**rung, "label": f"$λ_p$ = {value:g}"}
            ax.plot(counted(excess), np.where(excess > 0, excess, np.nan), **style)
        ax.set(title=name, xlabel="Iteration", ylabel="Objective above its last value")
        ax.set_yscale("log")
        ax.locator_params(axis="y", numticks=6)
        ax.minorticks_off()
        ax.xaxis.get_major_locator().set_params(nbins=5, integer=True)
        errors = [relative_error(truth, model.propagation_tensor()) for model in models.values()]
        last.semilogx(list(models), errors, "s-", ms=4, label=name, **LINES[name])
    last.set(title="After convergence", xlabel="$λ_p$", ylabel="Normalised error of X")
    plain_log_scale(last, "y")
    last.minorticks_off()
    handles = [*panels[0].lines, *last.lines]
    figure.legend(handles=handles, loc="upper center", ncols=len(handles))
    return figure


def draw_maps(scene: Scene, result: Comparison) -> Figure:
    truth = map_of(scene, scene.propagation_tensor())
    maps = {"Truth": truth} | {
        n: result.maps[n] for n in ("Least squares", "LASSO", "CP", *SOLVERS)
    }
    figure = Figure((8, 5.3))
    figure.subplots_adjust(0.07, 0.08, 0.87, 0.89, wspace=0.1, hspace=0.16)
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    colours = mpl.colormaps["viridis"].resampled(14).with_extremes(bad="0.85")
    on = scene.locations[scene.activity[MAP_SLOT - 1] > 0]
    for ax, (name, power) in zip(axes.flat, maps.items(), strict=True):
        levels = to_db(np.where(power > 0, power, np.nan)).reshape(len(PIXEL_CENTRES), -1)
        image = ax.imshow(levels, colours, vmin=-25, vmax=10, origin="lower", extent=(0, SIDE) * 2)
        ax.plot(*scene.sensors.T, "w^", mec="black", mew=0.6, ms=5, label="Sensor")
        ax.plot(*on.T, "o", mfc="none", mec="red", ms=12, label=f"Source on in slot {MAP_SLOT}")
        ax.set_title(name if power is truth else f"{name}: {map_error(truth, power):.1f} dB off")
        ax.set(xlabel="x (m)", ylabel="y (m)")
        ax.spines[:].set_visible(True)
        ax.label_outer()
    bar = figure.add_axes((0.895, 0.2, 0.02, 0.57))
    figure.colorbar(image, bar, label="Power over all bins (dB)", extend="both")
    negative = Patch(color="0.85", label="No positive power")
    figure.legend(handles=[*axes[0, 0].lines, negative], loc="upper center", ncols=3)
    return figure


def draw_online(scene: MovingScene, tracks: dict[str, Track]) -> Figure:
    figure = Figure((8, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    labels = {PAPER: f"{PAPER}, threshold J", DEFAULT: f"{DEFAULT}, automatic threshold"}
    for name, track in tracks.items():
        top.plot(counted(track.errors), track.errors, label=labels[name], **LINES[name])
        bottom.plot(counted(track.windows), track.windows, **LINES[name])
    for ax in (top, bottom):
        ax.set_ylim(bottom=0)
        heights = {"ymin": 0, "ymax": 1, "transform": ax.get_xaxis_transform()}
        ax.vlines(scene.change_points + 0.5, colors="0.5", ls=":", label="Move", **heights)
    top.set_ylabel("Normalised error of X")
    bottom.set(xlabel="Slot", ylabel="Window (slots)", xlim=(1, scene.Y.shape[2]))
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def print_comparison(scene: Scene, result: Comparison) -> None:
    truth = scene.propagation_tensor()
    print(f"{'Method':24}{'Error of X':>10}{'Map (dB)':>10}  Notes")
    for name, X in result.tensors.items():
        note = f"alpha {result.alphas[name]:g}" if name in result.alphas else ""
        if name in result.factors:
            note = f"points {in_true_order(scene, result.factors[name])[0].argmax(axis=0) + 1}"
        off = map_error(map_of(scene, truth), result.maps[name])
        print(f"{name:24}{relative_error(truth, X):10.2f}{off:10.1f}  {note}".rstrip())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=".", help="folder for the five pictures")
    parser.add_argument("--seed", type=int, default=0, help="draws sensors, fading and noise")
    parser.add_argument("--quick", action="store_true", help="few weights, and a tiny stream")
    arguments = parser.parse_args()
    out, seed, quick = arguments.out, arguments.seed, arguments.quick
    if seed < 0:
        parser.error(f"--seed should be 0 or more; got {seed}")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use {out} as a folder ({error.strerror}); give another --out")

    scene = make_scene(seed)
    result = compare(scene, (0.2,) if quick else ALPHAS)
    print_comparison(scene, result)
    fits = {
        name: vary_lambda_p(scene, name, LAMBDAS[2:3] if quick else LAMBDAS) for name in SOLVERS
    }

    n_slots, period, max_window = (3, 2, 2) if quick else (3 * PERIOD, PERIOD, MAX_WINDOW)
    moving = make_moving_scene(n_slots=n_slots, period=period, random_state=seed)
    thresholds: dict[str, Any] = {PAPER: paper_threshold(moving, max_window), DEFAULT: "auto"}
    tracks = {name: follow(moving, name, thresholds[name], max_window) for name in SOLVERS}
    print(f"\nThe sources move in slots {moving.change_points + 1}")
    for name, track in tracks.items():
        print(f"{name} cuts its window in slots {track.cuts + 1}")

    with mpl.rc_context(STYLE):
        draw_factors(scene, result).savefig(out / "paper-factors.png")
        draw_errors(scene, result).savefig(out / "paper-errors.png")
        draw_convergence(scene, fits).savefig(out / "paper-convergence.png")
        draw_maps(scene, result).savefig(out / "paper-maps.png")
        draw_online(moving, tracks).savefig(out / "paper-online.png")
    print(f"\nSaved five pictures named paper-*.png in {out}")


if __name__ == "__main__":
    main()
