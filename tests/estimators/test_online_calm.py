"""A stream on fading links, what it hears in each slot, and refits that span several slots."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sktensorcart import OnlineCartographer, load, path_loss_gains, save
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.variance import Noise
from sktensorcart.solvers.stream import refit
from sktensorcart.solvers.stream.monitor import Alarm, Monitor
from tests.support.rates import passes
from tests.support.streams import GAMMA, OFF, assert_same, make, points, results, stream


@passes(3, of=10)  # 60%; the rest cut the window, or keep a spare source
def test_fading_links_and_switching_sources_keep_the_window(seed):
    acts = [(10, 0, 8), (8, 0, OFF), (8, OFF, 8), (8, 0, 8), (6, OFF, OFF), (10, 0, 8)]
    Y = stream(*acts, seed=seed)
    fades = np.random.default_rng(seed + 100).normal(0, 2.0, (len(Y), 2, Y.shape[2]))  # dB
    Y[:, 2:6] *= 10 ** (fades[:, :1] / 10)
    Y[:, 9:13] *= 10 ** (fades[:, 1:] / 10)
    model = make("auto").fit(Y, GAMMA)
    assert len(model.change_points_) == 0
    assert sorted(model.source_ids_) == [0, 1]
    assert points(model) == [0, 8]


@passes(3, of=7)  # 80%
def test_a_move_is_seen_through_fading(seed):
    Y = stream((30, 0, 8), (10, 6, 8), seed=seed)
    Y[:, 2:6] *= 10 ** np.random.default_rng(seed + 100).normal(0, 0.2, (len(Y), 1, Y.shape[2]))
    model = make("auto").fit(Y, GAMMA)
    assert model.change_points_[:1].tolist() == [30]
    assert points(model) == [6, 8]


@pytest.mark.parametrize("rank", ["auto", 2])
def test_a_source_is_heard_only_in_the_slots_where_it_is_on(rank):
    acts = [(6, 0, 8), (4, 0, OFF), (4, OFF, OFF), (4, OFF, 8)]
    planted = [{p for p in on if p is not OFF} for n_slots, *on in acts for _ in range(n_slots)]
    model, heard = make(rank), []
    for slot in stream(*acts).transpose(2, 0, 1):
        model.partial_fit(slot, GAMMA)
        heard.append(set(model.grid_indices_[model.heard_]))
    assert heard[4:] == planted[4:]
    assert model.rank_ == 2


def test_sources_that_share_a_channel_get_an_id_each():
    sensors = np.random.default_rng(0).uniform(0, 1000, (80, 2))
    planted = np.array([[200.0, 250.0], [800.0, 700.0]])
    gains = path_loss_gains(sensors, planted, 3.0).sum(axis=1)
    Y = gains[:, None, None] * np.random.default_rng(1).gamma(64, 1 / 64, (80, 1, 3))
    model = OnlineCartographer(2, noise_floor=0.0).fit(Y, sensors=sensors)
    assert sorted(model.source_ids_) == [0, 1]
    assert model.heard_.all()
    found = model.locations_[np.argsort(model.locations_[:, 0])]
    assert np.linalg.norm(found - planted, axis=1).max() < 60


def test_a_spread_refit_depends_on_neither_chunks_nor_storing(monkeypatch, tmp_path):
    monkeypatch.setattr(refit, "_WHOLE_REFIT", 4e5)
    Y, path = stream((8, 0, 8), (14, 6, 8)), tmp_path / "stream.npz"
    whole, stored, n_unfinished = make("auto").fit(Y, GAMMA), make("auto"), 0
    for t, slot in enumerate(Y.transpose(2, 0, 1)):
        save(stored.partial_fit(slot, GAMMA), path)
        with np.load(path) as file:
            n_unfinished += "unfinished_steps" in file
        stored = load(path) if t % 2 else pickle.loads(pickle.dumps(stored))
    assert n_unfinished >= 4
    assert_same(results(stored), results(whole))
    assert_array_equal(points(whole), [6, 8])


def watching(gains, fading=0.0):
    """Return a monitor of one source in 4 of 8 bins, over a floor with unit noise."""
    spectra, ones = np.repeat([[1.0], [0.0]], 4, axis=0), np.ones((len(gains), 8))
    reader = ActivityReader(gains[:, None], spectra, ones, ones, Noise(ones, 0.0, "white"))
    monitor = Monitor()
    monitor.watch(reader, np.zeros((len(gains), 1)), np.array([True]), support=1000)
    monitor.strayed[:, 0] = fading * monitor.strayed[:, 1]
    return monitor


def shown(monitor, levels, activity):
    """Test a slot with these noiseless `levels` in the source's band."""
    slot = 1 + np.outer(levels, monitor.reader.spectra)
    monitor.record(slot[None], np.array([[activity]]))
    return monitor.test()


def test_a_source_read_as_off_is_seen_by_a_faint_rise_elsewhere():
    monitor, faint = watching(np.eye(15)[0] * 100), np.zeros(15)
    faint[5:8] = 2.1  # a chi-square of 50, where power that goes both ways would need 56
    assert shown(monitor, faint, 0.0) == Alarm(span=1, in_known_band=True, two_sided=True)


def test_a_change_does_not_raise_its_own_alarm_level():
    monitor, faint = watching(np.eye(15)[0] * 100), np.zeros(15)
    faint[5:8] = 1.8
    assert shown(monitor, faint, 0.0) is None
    assert not monitor.usual.any()


def test_a_lasting_error_of_fading_links_is_no_move():
    monitor, wrong = watching(np.full(20, 100.0), fading=0.1), np.tile([30.0, 300.0], 10)
    slot = 1 + np.outer(wrong, monitor.reader.spectra)
    monitor.record(np.tile(slot, (15, 1, 1)), np.ones((15, 1)))
    monitor.usual[:-1] = 100  # as if the shorter spans had learnt to bear it
    assert shown(monitor, wrong, 1.0) == Alarm(span=16, in_known_band=True, two_sided=False)


@passes(2, of=4)  # 100%
def test_a_move_takes_few_refits(seed, monkeypatch):
    model, sizes, steps = make().fit(stream((12, 0, 8), seed=seed), GAMMA), [], refit._refit
    with monkeypatch.context() as patch:
        patch.setattr(refit, "_refit", lambda *given: sizes.append(len(given[2])) or steps(*given))
        model.partial_fit(stream((20, 6, 2), seed=seed + 100))
    assert sizes[0] == 1  # no trial on the old slots, as the rank leaves no room for a newcomer
    assert len(sizes) == 3
    assert points(model) == [2, 6]
