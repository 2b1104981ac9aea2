"""Fit a 4 GB recording on disk in a process that may allocate 1 GB (Linux only)."""

import argparse
import resource
import tempfile
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import dask.array as da
import numpy as np
from dask.distributed import Client

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import make_large_scene
from sktensorcart.metrics import position_errors

CAP = 10**9
INPUTS = {"memory map": "Y.npy", "Dask on Zarr": "Y.zarr", "Two worker processes": "Y.zarr"}
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}


def write(folder: Path, repeats: int) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the large scene with fresh noise; return its sensors and its in-memory result."""
    scene, rng = make_large_scene(unevenness=0.3, random_state=0), np.random.default_rng(0)
    clean = np.einsum("nr,fr,tr->nft", scene.gains, scene.spectra, scene.activity)
    clean += scene.noise_floor[:, :, None]
    n_slots = clean.shape[2]
    Y = np.lib.format.open_memmap(
        folder / "Y.npy", "w+", float, (*clean.shape[:2], n_slots * repeats)
    )
    for first in range(0, Y.shape[2], n_slots):
        Y[:, :, first : first + n_slots] = clean * rng.gamma(16, 1 / 16, clean.shape)
    Y.flush()
    da.from_array(Y, chunks=(-1, -1, 250), name=False).to_zarr(folder / "Y.zarr", compressors=None)
    print(f"Recording: {Y.nbytes / 1e9:.1f} GB; cap on allocated memory: {CAP / 1e9:.0f} GB\n")
    return scene.sensors, StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors).locations_


def fit_under_cap(kind: str, path: Path, sensors: np.ndarray, in_memory: np.ndarray) -> None:
    """Worker processes inherit the cap."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    Y = np.load(path, mmap_mode="r") if path.suffix == ".npy" else da.from_zarr(path)
    try:
        np.ones(Y.shape)
    except MemoryError:
        pass
    else:
        raise SystemExit("The cap is not enforced on this system.")
    with Client(**CLUSTER) if "worker" in kind else nullcontext():
        StructuredCPCartographer().fit(Y[:, :, :1000], sensors=sensors)  # warm up
        start = perf_counter()
        model = StructuredCPCartographer().fit(Y, sensors=sensors)
        time = perf_counter() - start
    shift = np.median(position_errors(in_memory, model.locations_))
    print(f"| {kind} | {time:.0f} s | {model.rank_} | {shift:.1f} m |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40, help="of the 102 MB scene")
    with tempfile.TemporaryDirectory() as folder:
        known = write(Path(folder), parser.parse_args().repeats)
        print(
            "| Input | Fit | Sources (8) | Median shift from the 102 MB fit |\n|---|---|---|---|",
            flush=True,
        )
        for kind, name in INPUTS.items():
            child = get_context("spawn").Process(
                target=fit_under_cap, args=(kind, Path(folder, name), *known)
            )
            child.start()
            child.join()
            if child.exitcode:
                raise SystemExit(f"Fitting {name} failed.")


if __name__ == "__main__":
    main()
