"""A stream whose devices burst, hop and share channels."""

import numpy as np
from numpy.testing import assert_array_equal

from sktensorcart import OnlineCartographer, load, save
from tests.support.living_scenes import SENSORS, heard, hoppers

CHANNELS = np.abs(np.arange(16) - np.array([[3], [11]]))[:, :, None] <= 1


def taking_turns(count, n_slots):
    """Return what so many remotes send on one channel, in turn, with a quiet slot after each."""
    return (
        1.0
        * CHANNELS[0]
        * (np.arange(n_slots) % (2 * count) == 2 * np.arange(count)[:, None, None])
    )


def ids_heard(model, Y):
    return [
        set(model.partial_fit(slot.T, sensors=SENSORS).source_ids_[model.heard_]) for slot in Y.T
    ]


def test_remotes_on_one_channel_each_keep_an_id_through_silence():
    sent = taking_turns(3, 150)
    sent[2, :, 70:140] = 0.0  # for longer than the window
    Y = heard(sent, np.random.default_rng(0)).Y
    Y[:, :, 101] = Y[4, :, 80:110] = np.nan
    ids = ids_heard(OnlineCartographer(max_window=30), Y)
    turns = [np.flatnonzero(each[3, 65:]) + 65 for each in sent]
    own = [set.intersection(*(ids[t] for t in slots)) for slots in turns]
    assert [len(each) for each in own] == [1, 1, 1]
    assert len(set.union(*own)) == len(set.union(*ids[65:])) == 3


def test_hoppers_are_sites_and_go_on_from_a_file(tmp_path):
    Y = hoppers(0, count=2, n_slots=50).Y.astype(np.float32)
    model = OnlineCartographer(max_window=20).fit(Y[:, :, :35], sensors=SENSORS)
    save(model, tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz").partial_fit(Y[:, :, 35:])
    assert len(set(model.partial_fit(Y[:, :, 35:]).site_labels_)) == 2
    assert_array_equal(loaded.source_ids_, model.source_ids_)
    assert_array_equal(loaded.locations_, model.locations_)


def test_a_steady_source_keeps_its_id_when_it_moves_among_remotes():
    moved = np.arange(60) >= 44
    steady = CHANNELS[1] * np.array([~moved, moved])[:, None]
    scene = heard(np.concatenate([taking_turns(2, 60), steady]), np.random.default_rng(0))
    model = OnlineCartographer()
    ids = ids_heard(model, scene.Y)
    assert len(ids[43]) == 1
    assert ids[-1] == ids[43]
    (position,) = model.locations_[model.heard_]
    assert np.linalg.norm(scene.places - position, axis=1).argmin() == 3
