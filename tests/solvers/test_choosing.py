"""The search in single readings neither undoes nor blurs what the search in means has right."""

import warnings

import numpy as np

from sktensorcart import StructuredCPCartographer, to_db
from sktensorcart.datasets import make_field_scene, make_one_channel_scene
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.sites.draft import draft_sources
from sktensorcart.solvers.sites.finishing import finish
from sktensorcart.solvers.sites.reading import SparseReader
from tests.support.rates import passes


def test_sources_on_one_channel_stay_apart_with_no_warning():
    ranks = []
    for seed in range(10):  # four in five such scenes are split
        scene = make_one_channel_scene(random_state=seed)
        model = StructuredCPCartographer(noise_floor=scene.noise_floor)
        with warnings.catch_warnings(action="error", category=MisfitWarning):
            ranks.append(model.fit(scene.Y, sensors=scene.sensors).rank_)
    assert np.count_nonzero(np.array(ranks) > 1) >= 4


def test_a_given_floor_adds_nothing_to_the_errors_of_a_steady_sites_gains():
    scene = make_one_channel_scene(n_sources=1, n_sensors=30, random_state=0)
    floor, slots = np.broadcast_to(scene.noise_floor, (30, 1)), np.arange(20)
    draft = draft_sources(scene.Y, slots, slots, scene.sensors, floor, None)
    separation = finish(draft, Settings(None, floor, "auto", 1.0, 1.0, 200, 1e-4)).separation
    loudest = separation.reader.gains[:, 0].argsort()[-5:]
    # The mean of 20 readings that each scatter by a quarter is good to 6%.
    relative = separation.gain_errors[loudest, 0] / separation.reader.gains[loudest, 0]
    assert np.median(relative) < 0.2


@passes(2, of=8)  # about 70%
def test_sources_that_are_never_off_are_kept_out_of_the_floor(seed):
    rng, scene = np.random.default_rng(seed), make_field_scene(n_sources=3, random_state=seed)
    Y = np.einsum("nr,fr,tr->nft", scene.gains, 30 * rng.random((64, 3)), rng.random((100, 3)))
    Y = (Y + scene.noise_floor[:, :1, None]) * rng.gamma(1000, 1e-3, Y.shape)
    model = StructuredCPCartographer().fit(Y, sensors=scene.sensors)
    assert isinstance(solution_of(model).reader, SparseReader)
    errors_db = to_db(model.gains_ + 1e-30)[:, :, None] - to_db(scene.gains)[:, None]
    assert errors_db.std(axis=0).min(axis=0).max() < 2


@passes(2, of=3)  # about 95%
def test_a_loud_receivers_floor_is_no_reason_to_split_the_sources(seed):
    scene = make_field_scene(random_state=20 * seed + 2)
    scene.Y[0] *= 100
    assert StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors).rank_ == 4
