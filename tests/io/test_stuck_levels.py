"""A level that is stuck is a gap; a steady one, a floor and a ceiling are not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sktensorcart import to_db
from sktensorcart.io import read_route
from sktensorcart.io.tables.placeholders import find_stuck
from tests.support.logged_tables import RSSI, assert_levels, long, read, wide

STEPS = np.arange(90)
LEVELS = np.round(-70 - STEPS / 4 + 2 * np.sin(STEPS))


@pytest.mark.parametrize(
    ("value", "rows"),
    [(-24, STEPS % 45 > 18), (-113, STEPS % 5 == 2), (-103, STEPS % 9 == 2), (-44, STEPS > 70)],
)
def test_a_stuck_level_of_a_route_is_a_gap(tmp_path, value, rows):
    lines = [f"{10 * n},{n % 7},{level}" for n, level in enumerate(np.where(rows, value, LEVELS))]
    (tmp_path / "drive.csv").write_text("\n".join(["x,y,level", *lines, ""]))
    with pytest.warns(UserWarning) as caught:
        route = read_route(tmp_path / "drive.csv")
    assert f"level {value} for no reading" in str(caught[0].message)
    assert f"left out {rows.sum()} such" in str(caught[0].message)
    np.testing.assert_allclose(to_db(route.tensor).ravel(), LEVELS[~rows])


@pytest.mark.parametrize("value", [-24, -123])
def test_one_level_at_several_receivers_is_a_gap(tmp_path, value):
    stuck = np.arange(RSSI.size).reshape(RSSI.shape) % 7 == 5
    with pytest.warns(UserWarning, match=f"level {value} for no reading"):
        campaign = read(tmp_path, wide(np.where(stuck, value, RSSI)))
    assert_levels(campaign, np.where(stuck, np.nan, RSSI))


@pytest.mark.parametrize("form", [wide, long])
def test_what_may_be_a_steady_source_is_named_and_kept(tmp_path, form):
    levels = RSSI.copy()
    levels[10:, 0] = -24
    with pytest.warns(UserWarning, match="14 levels are exactly -24.*kept"):
        assert_levels(read(tmp_path, form(levels)), levels)


@settings(max_examples=50)
@given(seed=st.integers(0, 999), fading=st.integers(1, 8), quantum=st.sampled_from([1, 2, 6]))
def test_a_floor_a_ceiling_and_a_stop_are_not_stuck(seed, fading, quantum):
    levels = -80 + 30 * np.sin(np.arange(300) / 20)
    levels += np.random.default_rng(seed).normal(0, fading, len(levels))
    levels = quantum * np.round(levels / quantum)
    stop = np.repeat(levels, np.where(levels == np.sort(levels)[-10], 20, 1))
    assert find_stuck(np.clip(levels, -100, -60)) == find_stuck(stop) == []
