"""The search in single readings neither undoes nor blurs what the search in means has right."""

import warnings

import numpy as np

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import make_one_channel_scene
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.sites.draft import draft_sources
from sktensorcart.solvers.sites.finishing import finish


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
