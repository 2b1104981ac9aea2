"""Other libraries' arrays, routing, threads and settings change no result, and stay as they are."""

import csv
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import Pipeline
from tensorly.backend.numpy_backend import NumpyBackend

from sktensorcart import (
    LambdaSearchCV,
    OnlineCartographer,
    SlotTransformer,
    StructuredCPCartographer,
)
from sktensorcart.datasets import make_paper_scene
from sktensorcart.estimators.inputs import check_tensor
from sktensorcart.export.tables import write_csv

da = pytest.importorskip("dask.array")
xr = pytest.importorskip("xarray")

SCENE = make_paper_scene(n_sensors=9, n_bins=9, n_slots=9, n_sources=1, snr_db=15, random_state=0)
Y, GAMMA, SENSORS = SCENE.Y, SCENE.gamma_m, SCENE.sensors
HIDDEN = np.random.default_rng(0).random(Y.shape) < 0.2
MASKED = np.ma.array(np.where(HIDDEN, 1e9, Y), mask=HIDDEN)


def model(**options):
    return StructuredCPCartographer(1, grid=SCENE.grid, random_state=0, **options)


def search(estimator=None, **options):
    return LambdaSearchCV(estimator or model(), {"lambda_c": [1.0, 9.0]}, cv=2, **options)


@pytest.mark.parametrize(
    ("dims", "axes"),
    [
        (("sensor", "time", "frequency"), (0, 2, 1)),
        (("Time", "freq_hz", "receivers"), (2, 1, 0)),
        (("time_bin", "rx", "channel"), (2, 0, 1)),
        (("frequencyBin", "who", "slots"), (1, 0, 2)),
        (("dim_0", "dim_1", "dim_2"), (0, 1, 2)),
        (("a", "b", "time"), (0, 1, 2)),
    ],
)
def test_named_axes_go_by_their_names(dims, axes):
    assert_array_equal(check_tensor(xr.DataArray(Y.transpose(axes), dims=dims)), Y)


def test_two_named_axes_and_a_coordinate_of_dates():
    dates = np.datetime64("2025-01-01", "ns") + np.arange(9) * np.timedelta64(1, "D")
    one_bin = xr.DataArray(Y[:, 0].T, dims=("when", "who"), coords={"when": dates})
    assert_array_equal(check_tensor(one_bin), Y[:, :1])
    assert_array_equal(check_tensor(xr.DataArray(Y[..., 0].T, dims=("f", "sensor"))), Y[..., :1])


@pytest.mark.parametrize(
    "dims", [("time", "a", "b"), ("sensor", "time", "slot"), ("f", "time"), ("a", "sensor")]
)
def test_names_that_leave_the_order_open_are_refused(dims):
    with pytest.raises(ValueError, match=r"Y\.rename"):
        check_tensor(xr.DataArray(Y if len(dims) == 3 else Y[0], dims=dims))


def test_the_transformer_takes_named_axes_and_masked_chunks():
    transformer = SlotTransformer(model()).fit(Y.transpose(2, 0, 1))
    named = xr.DataArray(Y, dims=("sensor", "frequency", "time"))
    assert_allclose(transformer.transform(named), transformer.transform(Y.transpose(2, 0, 1)))
    X = MASKED.transpose(2, 0, 1)
    assert_allclose(
        transformer.transform(da.from_array(X, asarray=False)), transformer.transform(X)
    )


def test_masked_chunks_as_one_slot():
    slot = MASKED[:, :, SCENE.activity.argmax()]
    chunked = model().fit(da.from_array(slot, chunks=4, asarray=False), GAMMA)
    assert_allclose(chunked.gains_, model().fit(slot, GAMMA).gains_)


@pytest.mark.parametrize("hold_out", ["readings", "sensors"])
def test_masked_chunks_in_a_search(hold_out):
    chunked, plain = (
        search(hold_out=hold_out, refit=False).fit(each, GAMMA).cv_results_["mean_test_score"]
        for each in (da.from_array(MASKED, chunks=(-1, -1, 5), asarray=False), MASKED)
    )
    assert_allclose(chunked, plain, rtol=1e-6)


def test_a_stream_reads_each_chunk_twice():
    reads = []
    chunked = da.from_array(Y, chunks=(-1, -1, 5)).map_blocks(
        lambda chunk: reads.append(chunk.shape[2]) or chunk, meta=Y[:0, :0, :0]
    )
    streams = [OnlineCartographer(1, grid=SCENE.grid).fit(each, GAMMA) for each in (chunked, Y)]
    assert reads == [5, 4, 5, 4]
    assert_array_equal(streams[0].gains_, streams[1].gains_)


def test_a_search_routes_sensors():
    assert search().get_metadata_routing().fit.requests == {"sensors": True}
    with config_context(enable_metadata_routing=True):
        result = cross_validate(search(), Y, params={"sensors": SENSORS}, cv=2, error_score="raise")
    train, test = next(KFold(2).split(Y))
    fitted = search().fit(Y[train], sensors=SENSORS[train])
    assert result["test_score"][0] == fitted.score(Y[test], sensors=SENSORS[test])


@pytest.mark.parametrize("make", [model, search])
def test_a_pipeline_scores_with_routed_sensors(make):
    with config_context(enable_metadata_routing=True):
        pipeline = Pipeline([("map", make())]).fit(Y, sensors=SENSORS)
        assert pipeline.score(Y, sensors=SENSORS) == pipeline[0].score(Y, sensors=SENSORS)
        with pytest.raises(ValueError, match="sample_weight"):
            pipeline.score(Y, sensors=SENSORS, sample_weight=np.ones(len(Y)))


class OtherBackend(NumpyBackend, backend_name="other"):
    pass


def test_the_paper_solver_leaves_global_state_alone(monkeypatch):
    def fit_with_own_backend():
        tensorly.set_backend(OtherBackend(), local_threadsafe=True)
        return model(solver="paper").fit(Y, GAMMA).gains_, tensorly.get_backend()

    expected = model(solver="paper").fit(Y, GAMMA).gains_
    with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")  # it swaps the filters of every thread
        gains, backend = pool.submit(fit_with_own_backend).result()
    assert_array_equal(gains, expected)
    assert (backend, tensorly.get_backend()) == ("other", "numpy")


@pytest.mark.processes
def test_a_search_outlives_its_only_worker(tmp_path):
    distributed = pytest.importorskip("distributed")

    class DiesOnce(StructuredCPCartographer):
        def fit(self, *arguments, **options):
            if not (tmp_path / "killed").exists():
                (tmp_path / "killed").touch()
                os._exit(1)
            return super().fit(*arguments, **options)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = search(DiesOnce(**model().get_params()), n_jobs=-1, refit=False).fit(Y, GAMMA)
    assert (tmp_path / "killed").exists()
    assert remote.best_score_ == pytest.approx(search().fit(Y, GAMMA).best_score_)


def test_names_that_a_spreadsheet_would_rewrite_stay_text(tmp_path):
    marked, bare = ["006", "1e5", "1.50", "3-4", "Mar1", "9" * 16], ["6", "rx06", "0", "aa:00:01"]
    rows = [{"time": "2025-01-02", "loudest_sensor": name} for name in marked + bare]
    write_csv(tmp_path / "names.csv", ["time", "loudest_sensor"], rows)
    written = list(csv.reader((tmp_path / "names.csv").read_text().splitlines()))[1:]
    assert written == [["2025-01-02", name] for name in [f"'{name}" for name in marked] + bare]


def test_plots_keep_the_clock_of_their_times():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    from sktensorcart.plotting import ActivityDisplay

    times = np.datetime64("2025-06-01T12:00") + np.arange(60) * np.timedelta64(1, "m")
    with pyplot.rc_context({"timezone": "Asia/Kolkata"}):
        ax = ActivityDisplay(np.ones((60, 1)), times=times).plot().ax_
        labels = [label.get_text() for label in ax.get_xticklabels()]
    pyplot.close(ax.figure)
    assert "12:30" in labels
