"""Workers change a fit's time and nothing else."""

import pickle
import threading

import numpy as np
import pytest
from joblib import Parallel, delayed, parallel_config

from sktensorcart import OnlineCartographer, StructuredCPCartographer, _parallel, load, save
from sktensorcart._pacing import complete
from sktensorcart._parallel import call_each, count_workers, step_each
from sktensorcart.cli.arguments import parse
from sktensorcart.datasets import make_crowded_scene
from sktensorcart.locating import environment, posterior, splitting
from tests.support import STORED


@pytest.fixture(scope="module")
def scene():
    """Enough stations for the band to be cut into pieces."""
    return make_crowded_scene(n_sources=8, n_sensors=10, n_slots=40, random_state=0)


@pytest.fixture
def sent(monkeypatch):
    """Stand in for processes, which are slow to start: all that goes to and fro is pickled."""
    names = []

    def copied(value):
        return pickle.loads(pickle.dumps(value))

    def run(calls):
        results = []
        for function, (work, tasks), _ in map(copied, calls):
            inner = tasks[0][0] if work is _parallel._complete else work
            names.append(inner.__name__)
            results.append(copied(function(work, tasks)))
        return results

    monkeypatch.setattr(_parallel, "Parallel", lambda *_, **__: run)
    for module in (environment, posterior, splitting):
        monkeypatch.setattr(module, "LEAST_SOURCES", 2)
    return names


def test_workers_give_the_same_fit_and_it_is_saved_with_n_jobs(scene, sent, tmp_path):
    one = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    assert not sent
    two = StructuredCPCartographer(n_jobs=2, verbose=True).fit(scene.Y, sensors=scene.sensors)
    locating = {"_seek_evidence", "_anywhere", "_explain"}
    assert set(sent) - {"_fine_evidence"} == {"_search", "_finish", *locating}
    save(two, tmp_path / "model.npz")
    two = load(tmp_path / "model.npz")
    assert two.n_jobs == 2
    for name in ("locations_", "location_covariances_", "gains_", "objective_history_"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    np.testing.assert_array_equal(one.predict_map(scene.sensors), two.predict_map(scene.sensors))


def test_a_stream_stays_serial(scene, sent):
    with parallel_config(n_jobs=2):
        model = OnlineCartographer().partial_fit(scene.Y[:, :, 0], sensors=scene.sensors)
    assert model.rank_ > 1 and not sent


@pytest.mark.parametrize("n_workers", [2, 7])
@pytest.mark.parametrize("count", [0, 3, 4, 101])
def test_results_keep_their_order_and_few_tasks_stay_here(count, n_workers):
    tasks = [(number,) for number in range(count)]
    with parallel_config("threading"):
        results = call_each(lambda number: (number, threading.get_ident()), tasks, n_workers, 4)
    assert [number for number, _ in results] == list(range(count))
    assert all((thread == threading.get_ident()) == (count < 4) for _, thread in results)


def test_one_worker_passes_on_every_step():
    def work(number):
        yield number
        return -number

    assert list(step_each(work, [(1,), (2,)], 1, 1)) == [1, 2]
    assert complete(step_each(work, [(1,), (2,)], 1, 1)) == [-1, -2]


def test_workers_are_counted_as_in_joblib_but_never_nested():
    assert (count_workers(None), count_workers(3)) == (1, 3)
    with parallel_config(n_jobs=3):
        assert count_workers(None) == 3
    assert Parallel(2, backend="threading")([delayed(count_workers)(3)]) == [1]
    assert Parallel(1)([delayed(count_workers)(3)]) == [3]


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_a_bad_n_jobs_is_named(scene, n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be None, a number of workers"):
        StructuredCPCartographer(n_jobs=n_jobs).fit(scene.Y, sensors=scene.sensors)


@pytest.mark.parametrize("name", ["v1-batch.npz", "v2-batch.npz"])
def test_a_file_without_n_jobs_gets_the_default(name):
    assert load(STORED / name).n_jobs is None


def test_map_takes_jobs(capsys):
    command = ["map", "sensors.csv", "--out", "results"]
    assert [parse([*command, "--jobs", text]).jobs for text in ("2", "-1")] == [2, -1]
    for wrong, words in ((["0"], "-1 for every core"), (["2", "--online"], "one process")):
        with pytest.raises(SystemExit):
            parse([*command, "--jobs", *wrong])
        assert words in capsys.readouterr().err
