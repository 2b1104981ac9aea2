"""Memory maps, Zarr and Dask arrays give the in-memory result, without being held whole."""

import os
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import make_field_scene

SCENE = make_field_scene(n_sensors=12, n_bins=16, n_slots=1200, n_sources=2, random_state=0)


def fit(Y):
    return StructuredCPCartographer().fit(Y, sensors=SCENE.sensors)


def assert_same(model, expected):
    assert model.rank_ == expected.rank_ == 2
    assert_allclose(model.locations_, expected.locations_, rtol=1e-6)
    assert_allclose(model.gains_, expected.gains_, rtol=1e-6)
    assert_allclose(model.factors_.temporal, expected.factors_.temporal, atol=1e-6)


@pytest.fixture(scope="module")
def expected():
    return fit(SCENE.Y)


@pytest.fixture
def da():
    return pytest.importorskip("dask.array")


@pytest.mark.parametrize("time_major", [False, True])
def test_memory_map(tmp_path, expected, time_major):
    np.save(tmp_path / "Y.npy", SCENE.Y.transpose(2, 0, 1).copy() if time_major else SCENE.Y)
    Y = np.load(tmp_path / "Y.npy", mmap_mode="r")
    assert_same(fit(Y.transpose(1, 2, 0) if time_major else Y), expected)


def test_a_long_float32_recording_is_never_copied():
    Y = np.tile(make_field_scene(n_sensors=12, random_state=0).Y.astype(np.float32), 100)
    tracemalloc.start()
    model = fit(Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Y.nbytes / 3
    assert model.factors_.temporal.dtype == model.transform(Y[:, :, :5]).dtype == np.float32


def test_zarr_directly_and_through_dask(tmp_path, expected, da):
    zarr = pytest.importorskip("zarr")
    da.from_array(SCENE.Y, chunks=(-1, -1, 250)).to_zarr(tmp_path / "Y.zarr")
    assert_same(fit(zarr.open(tmp_path / "Y.zarr", mode="r")), expected)
    lazy = da.from_zarr(tmp_path / "Y.zarr")
    model = fit(lazy)
    assert_same(model, expected)
    assert_allclose(model.transform(lazy), expected.transform(SCENE.Y), atol=1e-6)
    assert_allclose(
        model.score(lazy, sensors=SCENE.sensors), expected.score(SCENE.Y, sensors=SCENE.sensors)
    )


def test_dask_with_gaps_spikes_and_chunks_across_sensors(da):
    rng = np.random.default_rng(0)
    Y = np.where(rng.random(SCENE.Y.shape) < 0.2, np.nan, SCENE.Y)
    Y[rng.integers(12, size=9), rng.integers(16, size=9), 50 + 100 * np.arange(9)] *= 1e4
    assert_same(fit(da.from_array(Y, chunks=(5, 8, 100))), fit(Y))


def test_an_infinite_reading_deep_in_a_dask_array_is_named(da):
    Y = SCENE.Y.copy()
    Y[3, 4, 1001] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        fit(da.from_array(Y, chunks=(-1, -1, 300)))


@pytest.mark.processes
def test_on_a_cluster_that_loses_a_worker(tmp_path, expected, da):
    distributed = pytest.importorskip("distributed")

    def load(chunk, block_id=None):
        """Note who reads; the worker that makes the ninth read dies, once."""
        with open(tmp_path / "readers", "a") as log:
            print(os.getpid(), file=log)
        if len((tmp_path / "readers").read_text().split()) >= 9:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return chunk
            os._exit(1)
        return chunk

    Y = da.from_array(SCENE.Y, chunks=(-1, -1, 300)).map_blocks(load, meta=SCENE.Y[:0, :0, :0])
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster):
        model = fit(Y)
    assert (tmp_path / "killed").exists()
    readers = set(map(int, (tmp_path / "readers").read_text().split()))
    assert len(readers) >= 2
    assert os.getpid() not in readers
    assert_same(model, expected)


@pytest.mark.parametrize("axes", [(2, 0, 1), (2, 1, 0)])
def test_slots_first_with_gaps_and_dropouts(axes):
    Y = SCENE.Y.copy()
    Y[np.random.default_rng(0).random(Y.shape) < 0.1] = np.nan
    Y[:, :, 500], Y[3, :, 900:] = 0.0, np.nan
    stored = Y.transpose(axes).copy().transpose(np.argsort(axes))
    assert_same(fit(stored), fit(Y))
    stored[2, 3, 701] = np.inf
    for work in (fit, fit(Y).transform):
        with pytest.raises(ValueError, match="infinite"):
            work(stored)
