"""The streaming estimator: its window, its sources, its gaps and its state."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from sktensorcart import OnlineCartographer, to_db
from sktensorcart.datasets import make_moving_scene
from tests.support.profiles import examples
from tests.support.rates import passes
from tests.support.streams import (
    FLOOR,
    GAMMA,
    GRID,
    OFF,
    SENSORS,
    assert_same,
    make,
    places,
    points,
    results,
    stream,
)

NO_POWER = 1e-60  # the least scale of readings; a fixed rank's spare sources lie far below
RANKS = pytest.mark.parametrize("rank", ["auto", 2])


def assert_window_rule(model):
    size, sizes = 0, []
    for t in range(model.n_slots_seen_):
        size = min(1 + size // 2 if t in model.change_points_ else size + 1, model.max_window)
        sizes.append(size)
    assert_array_equal(model.window_history_, sizes)
    assert model.window_ == size == len(model.factors_.temporal)
    assert model.changed_ == (model.n_slots_seen_ - 1 in model.change_points_)


# The window


@pytest.mark.parametrize("solver", ["shadowing", "paper"])
def test_auto_sees_one_changed_slot_among_fifty_and_shrinks_until_the_old_ones_are_gone(solver):
    Y = stream((50, 0, 8), (12, 0, 2))
    model = make(solver=solver).fit(Y[:, :, :50], GAMMA)
    assert (model.window_, model.changed_) == (50, False)
    assert model.partial_fit(Y[:, :, 50]).changed_
    model.partial_fit(Y[:, :, 51:])
    assert_array_equal(model.window_history_[50:56], [26, 14, 8, 5, 3, 4])
    assert_array_equal(model.change_points_, range(50, 55))
    assert_window_rule(model)
    assert points(model) == [0, 2]


@pytest.mark.parametrize("solver", ["shadowing", "paper"])
def test_a_number_is_compared_with_the_residual_norm(solver):
    Y = stream((4, 0, 8), (4, 6, 2), noise="white")
    limit = FLOOR * np.sqrt(Y[:, :, :8].size)
    model = make(threshold=limit, solver=solver, max_iter=3).fit(Y, GAMMA)
    assert_array_equal(model.change_points_, np.flatnonzero(model.residual_history_ > limit))
    assert model.change_points_[0] == 4
    assert_window_rule(model)
    assert points(model) == [2, 6]


def test_the_residual_is_that_of_the_whole_window_in_the_unit_of_the_readings():
    Y = stream((20, 0, 8), noise="white")
    model = make(threshold=np.inf).fit(Y, GAMMA)
    assert model.residual_history_[-1] == pytest.approx(FLOOR * np.sqrt(Y.size), rel=0.1)


@pytest.mark.parametrize("solver", ["shadowing", "paper"])
def test_infinity_gives_a_fixed_window(solver):
    model = make(threshold=np.inf, max_window=3, solver=solver, max_iter=3)
    model.fit(stream((3, 0, 8), (3, 6, 2)), GAMMA)
    assert_array_equal(model.window_history_, [1, 2, 3, 3, 3, 3])
    assert model.change_points_.size == 0
    assert points(model) == [2, 6]


def test_zero_cuts_at_every_slot_after_the_first():
    model = make(threshold=0).fit(stream((4, 0, 8)), GAMMA)
    assert_array_equal(model.change_points_, [1, 2, 3])
    assert_window_rule(model)


@pytest.mark.parametrize("max_window", [1, 7])
def test_max_window_caps_the_adaptive_window(max_window):
    model = make(max_window=max_window).fit(stream((8, 0, 8), (8, 6, 2)), GAMMA)
    assert_window_rule(model)
    assert model.window_ == max_window
    assert points(model) == [2, 6]


@passes(2, of=4)  # 95%
def test_the_moving_scene_is_followed(seed):
    scene = make_moving_scene(n_slots=30, period=15, n_bins=32, snr_db=20, random_state=seed)
    model = OnlineCartographer(2, grid=scene.grid).fit(scene.Y, scene.gamma_m)
    assert set(scene.change_points) <= set(model.change_points_)
    assert set(model.grid_indices_) == set(scene.grid_indices[-1])
    assert_window_rule(model)


# Sources


@RANKS
def test_a_source_appears_moves_and_vanishes_and_ids_last(rank):
    model = make(rank).fit(stream((20, 0, OFF)), GAMMA)
    assert points(model) == [0]
    (first,) = places(model)

    model.partial_fit(stream((20, 0, 8), seed=1))
    (second,) = set(places(model)) - {first}
    assert places(model) == {first: 0, second: 8}

    # Each goes to the other's place, so only the bands tell which is which.
    model.partial_fit(stream((20, 8, 0), seed=2))
    assert 40 in model.change_points_
    assert places(model) == {first: 8, second: 0}

    model.partial_fit(stream((12, OFF, 0), seed=3))
    assert places(model) == {second: 0}
    assert model.rank_ == 2
    assert_window_rule(model)


@pytest.mark.parametrize(("rank", "max_window"), [("auto", 10), (2, 100)])
def test_off_and_on_keeps_the_window_and_the_id(rank, max_window):
    model = make(rank, max_window=max_window).fit(stream((20, 0, 8)), GAMMA)
    before = places(model)
    model.partial_fit(stream((25, 0, OFF), seed=1))
    assert points(model) == [0]
    assert model.rank_ == (1 if rank == "auto" else 2)
    model.partial_fit(stream((10, 0, 8), seed=2))
    assert places(model) == before
    assert model.change_points_.size == 0


@RANKS
def test_sources_that_share_bins_come_and_go_without_seeming_to_move(rank):
    on = np.repeat([[1, 1, 0, 1, 1], [0, 1, 1, 1, 0]], 12, axis=1)
    bands = np.zeros((16, 2))
    bands[2:9, 0] = bands[5:12, 1] = 1
    Y = np.einsum("nr,fr,rt->nft", GAMMA[:, [0, 8]], bands, on) + FLOOR
    Y *= np.random.default_rng(0).gamma(16, 1 / 16, Y.shape)
    model = make(rank, max_window=10).fit(Y, GAMMA)
    assert_array_equal(model.change_points_, [12])  # the newcomer, once
    assert places(model) == {0: 0}


def test_a_fixed_rank_gives_way_to_a_new_source():
    model = make(1, max_window=10).fit(stream((15, 0, OFF)), GAMMA)
    (old,) = model.source_ids_
    model.partial_fit(stream((15, OFF, 8), seed=1))
    assert (model.rank_, points(model)) == (1, [8])
    assert model.source_ids_[0] != old


def test_a_far_weaker_source_is_seen_to_move():
    Y = stream((30, 0, 8), (12, 0, 2))
    Y[:, 2:6] += 1000 * stream((42, 0), seed=1)[:, 2:6]
    model = make().fit(Y, GAMMA)
    assert model.change_points_[0] == 30
    assert model.grid_indices_[1] == 2


# In one bin a steady source looks like a floor, unless the floor or the rank is given.
@pytest.mark.parametrize(("rank", "floor"), [("auto", FLOOR), (1, "auto")])
def test_one_bin(rank, floor):
    model = make(rank, noise_floor=floor).fit(stream((30, 0), n_bins=1), GAMMA)
    before = places(model)
    assert points(model) == [0]
    model.partial_fit(stream((20, 8), n_bins=1, seed=1))
    assert 30 <= model.change_points_[0] <= 32
    assert places(model) == dict.fromkeys(before, 8)


@RANKS
def test_a_noiseless_stream_is_recovered(rank):
    Y = stream((15, 0, 8), (15, 6, 2), noise=None)
    model = make(rank).fit(Y, GAMMA)
    assert_array_equal(model.change_points_, [15, 16, 17])  # the window holds 8, 5, then 3
    assert (model.rank_, points(model)) == (2, [2, 6])
    assert_allclose(model.predict()[:, :, -1], Y[:, :, -1], rtol=0.01, atol=1e-4 * Y.max())


def test_the_first_slot_gives_a_map_from_positions_alone():
    model = OnlineCartographer().partial_fit(stream((1, 4))[:, :, 0], sensors=SENSORS)
    assert (model.window_, model.n_slots_seen_, model.changed_, model.rank_) == (1, 1, False, 1)
    assert np.linalg.norm(model.locations_[0] - GRID[4]) < 7.5


# Gaps and silence


@pytest.mark.parametrize("masked", [False, True])
def test_missing_readings(masked):
    Y = stream((20, 0, 8), (15, 6, 2))
    gaps = np.random.default_rng(0).random(Y.shape) < 0.3
    Y[gaps] = 1e9 if masked else np.nan
    model = make("auto").fit(np.ma.array(Y, mask=gaps) if masked else Y, GAMMA)
    assert model.change_points_[0] == 20
    assert (model.rank_, points(model)) == (2, [2, 6])


@pytest.mark.parametrize(("reading", "dead"), [(np.nan, slice(0, 10)), (0.0, slice(6, 20))])
def test_a_sensor_dies_and_returns(reading, dead):
    Y = stream((30, 0, 8))
    Y[0, :, dead] = reading
    model = make("auto", max_window=10).fit(Y[:, :, : dead.stop], GAMMA)
    before = places(model)
    assert points(model) == [0, 8]
    model.partial_fit(Y[:, :, dead.stop :])
    assert places(model) == before
    assert model.change_points_.size == 0
    assert model.predict()[0, 2:6].mean() == pytest.approx(GAMMA[0, 0], rel=0.2)


@pytest.mark.parametrize(("rank", "empty"), [("auto", [0, 6]), (2, [0, 1]), (2, range(4, 12))])
def test_empty_slots_count_but_change_nothing(rank, empty):
    Y = stream((15, 0, 8))
    Y[:, :, empty] = np.nan
    model = make(rank, max_window=6).fit(Y[:, :, : empty[-1] + 1], GAMMA)
    assert np.isfinite(model.predict_map(GRID)).all()
    model.partial_fit(Y[:, :, empty[-1] + 1 :])
    assert (model.n_slots_seen_, model.change_points_.size) == (15, 0)
    assert points(model) == [0, 8]
    assert sorted(model.source_ids_) == [0, 1]


def test_the_paper_solver_takes_an_empty_first_slot():
    Y = stream((3, 0, 8), noise="white")
    Y[:, :, 0] = np.nan
    model = make(solver="paper", threshold=np.inf, max_iter=3).fit(Y[:, :, 0], GAMMA)
    assert model.predict_map(GRID).max() < NO_POWER
    assert points(model.partial_fit(Y[:, :, 1:])) == [0, 8]


@pytest.mark.parametrize("noise", ["gamma", "white"])
def test_a_stream_starts_in_noise(noise):
    model = make("auto").fit(stream((20,), noise=noise), GAMMA)
    assert (model.rank_, model.window_) == (0, 20)
    assert not model.predict_map(GRID).any()
    model.partial_fit(stream((12, 0, 8), noise=noise, seed=1))
    assert (model.rank_, points(model)) == (2, [0, 8])


@RANKS
def test_a_stream_starts_in_zeros_and_goes_on_in_tiny_powers(rank):
    model = make(rank).fit(stream((8,), noise=None), GAMMA)
    assert model.predict_map(GRID).max() < NO_POWER
    scale = 1e-20 / GAMMA.max()
    model.partial_fit(scale * stream((15, 0, 8)))
    assert (model.rank_, points(model)) == (2, [0, 8])
    assert model.predict()[0, 2:6, -5:].mean() / scale == pytest.approx(GAMMA[0, 0], rel=0.2)


# The interface

MOVE = stream((10, 0, 8), (10, 6, 2))
NEXT = MOVE[:, :, 10]


@cache
def pickled_start():
    return pickle.dumps(make().fit(MOVE[:, :, :10], GAMMA))


@cache
def whole_move():
    return make().fit(MOVE, GAMMA)


@pytest.mark.parametrize(
    ("Y", "geometry", "message"),
    [
        (NEXT.T, {}, "Y has shape"),
        (NEXT[:, :-1], {}, "Y has shape"),
        (NEXT[0], {}, "Y "),
        (to_db(NEXT), {}, "dB"),
        (np.dstack([NEXT, NEXT, to_db(NEXT)]), {}, "dB"),
        (np.dstack([NEXT, np.full_like(NEXT, np.inf)]), {}, "inf"),
        (NEXT, {"gamma_m": 2 * GAMMA}, "gamma_m differs"),
        (NEXT, {"gamma_m": GAMMA[:-1]}, "gamma_m differs"),
        (NEXT, {"sensors": SENSORS + 1}, "sensors differs"),
    ],
)
def test_a_rejected_slot_leaves_the_state_untouched(Y, geometry, message):
    model = pickle.loads(pickled_start())
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(Y, **geometry)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    "options", [{"threshold": -1}, {"threshold": np.nan}, {"threshold": "J"}, {"max_window": 0}]
)
def test_bad_parameters_are_named_and_start_nothing(options):
    model = make(**options)
    with pytest.raises(ValueError, match=next(iter(options))):
        model.partial_fit(NEXT, GAMMA)
    with pytest.raises(NotFittedError):
        _ = model.window_


def test_the_first_call_needs_geometry():
    with pytest.raises(ValueError, match="gamma_m"):
        make().partial_fit(NEXT)


def test_fit_resets_and_only_fit_takes_new_parameters():
    model = pickle.loads(pickled_start()).set_params(max_window=5)
    with pytest.raises(ValueError, match="max_window was changed"):
        model.partial_fit(NEXT)
    assert_same(results(model.fit(NEXT, GAMMA)), results(clone(model).fit(NEXT, GAMMA)))


def test_the_caller_may_reuse_its_buffers():
    model, buffer, gains = make(), np.empty_like(NEXT), np.empty_like(GAMMA)
    for t in range(MOVE.shape[2]):
        buffer[:], gains[:] = MOVE[:, :, t], GAMMA
        model.partial_fit(buffer, gains)
        assert_array_equal(buffer, MOVE[:, :, t])
        buffer[:] = gains[:] = 1.0
    assert_same(results(model), results(whole_move()))


def test_the_paper_solver_survives_pickling_and_chunking():
    whole = make(solver="paper", max_iter=3).fit(MOVE[:, :, :3], GAMMA)
    cut = clone(whole).fit(MOVE[:, :, :2], GAMMA)
    assert cut.rank_ == 2
    assert_same(results(pickle.loads(pickle.dumps(cut)).partial_fit(MOVE[:, :, 2])), results(whole))


def test_t_is_the_slot_number_in_the_stream():
    model = whole_move()
    first = 20 - model.window_
    assert first >= 10
    window = model.predict_map(GRID)
    for t, column in [(first, 0), (19, -1), (-1, -1), (-model.window_, 0), ([19, first], [-1, 0])]:
        assert_allclose(model.predict_map(GRID, t=t), window[:, :, column])
    assert_allclose(model.predict_map(GRID, t=slice(17, 19)), window[:, :, -3:-1])
    for t in (0, first - 1, 20, -model.window_ - 1):
        with pytest.raises((IndexError, ValueError), match=rf"{first}\b.*\b19"):
            model.predict_map(GRID, t=t)


def test_the_batch_methods_describe_the_window():
    model = whole_move()
    window = MOVE[:, :, -model.window_ :]
    assert model.propagation_tensor().shape == (len(GRID), 16, model.window_)
    assert_allclose(model.inverse_transform(model.transform(window)), model.predict(), rtol=0.05)
    assert model.score(MOVE, GAMMA) == model.score(window, GAMMA)


def test_the_state_stops_growing(monkeypatch):
    monkeypatch.setattr("sktensorcart.estimators.stream_state.HISTORY", 4)
    model, sizes = make("auto", max_window=8), []
    for seed in range(2):
        model.partial_fit(stream((10, 0, 8), (10, 6, 2), seed=seed), GAMMA)
        sizes.append(len(pickle.dumps(model)))
    assert len(model.window_history_) == len(model.residual_history_) == 4
    assert sizes[1] < sizes[0] + NEXT.nbytes


STORY = stream((1,), (2, 0, OFF), (3, 0, 8), (2, 6, 8))
STORY[:, :, 4] = STORY[3, :, 6:] = np.nan
OPTIONS = [
    {"rank": "auto"},
    {"rank": 2, "max_window": 5},
    {"rank": 1, "threshold": 2 * GAMMA.max()},
]


@cache
def slot_by_slot(case):
    model = make(**OPTIONS[case])
    return [results(model.partial_fit(slot, GAMMA)) for slot in STORY.transpose(2, 0, 1)]


class ChunksAndPickles(RuleBasedStateMachine):
    """However the stream is cut, stored or interrupted, it gives the slot-by-slot results."""

    @initialize(case=st.sampled_from(range(len(OPTIONS))))
    def start(self, case):
        self.model, self.expected, self.seen = make(**OPTIONS[case]), slot_by_slot(case), 0

    @rule(count=st.integers(1, 3), order=st.sampled_from("CF"))
    def feed(self, count, order):
        chunk = np.array(STORY[:, :, self.seen : self.seen + count], order=order)
        if chunk.size:
            self.model.partial_fit(chunk, GAMMA)
            self.seen += chunk.shape[2]

    @rule()
    def pickle(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    @rule()
    def reject(self):
        with pytest.raises(ValueError, match="dB"):
            self.model.partial_fit(np.dstack([NEXT, to_db(NEXT)]), GAMMA)

    @precondition(lambda self: self.seen)
    @rule()
    def look(self):
        assert_same(results(self.model), self.expected[self.seen - 1])

    def teardown(self):
        if hasattr(self, "model"):
            self.feed(STORY.shape[2], "C")
            self.look()


TestChunksAndPickles = ChunksAndPickles.TestCase
TestChunksAndPickles.settings = examples(6, stateful_step_count=12)
