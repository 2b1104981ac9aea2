"""One wrong place does not decide a fit."""

import numpy as np
import pytest

from sktensorcart import StructuredCPCartographer, from_db, map_campaign
from sktensorcart.io import Campaign
from sktensorcart.propagation.remote import remoteness

SOURCE = np.array([60.0, -40.0])
TURNS = np.linspace(0, 4 * np.pi, 150)
SPIRAL = (75 + 10 * TURNS)[:, None] * np.column_stack([np.cos(TURNS), np.sin(TURNS)])


def with_wrong_place(metres, pick):
    noise = np.random.default_rng(0).normal(0, 2, len(SPIRAL))
    levels = -25 - 27 * np.log10(np.linalg.norm(SPIRAL - SOURCE, axis=1)) + noise
    places = SPIRAL.copy()
    places[pick(levels)] += metres * np.array([0.8, 0.6])
    return from_db(levels)[:, None, None], places


@pytest.mark.parametrize(("metres", "pick"), [(1e3, np.argmax), (3e3, np.argmin), (3e6, np.argmax)])
def test_one_wrong_place_does_not_move_the_source(metres, pick):
    Y, places = with_wrong_place(metres, pick)
    [found] = StructuredCPCartographer().fit(Y, sensors=places).locations_
    assert np.linalg.norm(found - SOURCE) < 15


def test_nor_the_source_of_a_campaign():
    Y, places = with_wrong_place(3e3, np.argmax)
    times = np.array(["2025-03-01"], "datetime64[us]")
    campaign = Campaign(Y, places, list(map(str, range(150))), np.array([4e8]), times, None, False)
    [found] = map_campaign(campaign).model.locations_
    assert np.linalg.norm(found - SOURCE) < 15


def test_a_leg_that_leads_away_is_not_remote():
    leg = SPIRAL[-1] * np.linspace(1, 10, 30)[:, None]
    assert not remoteness(np.vstack([SPIRAL, leg])).any()
    assert np.flatnonzero(remoteness(np.vstack([SPIRAL, leg[-1:]]))).tolist() == [150]
