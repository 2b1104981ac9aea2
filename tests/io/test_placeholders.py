"""What stands for no reading, no position or no time is never taken for one."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sktensorcart import from_db, to_db
from sktensorcart.cli import main
from sktensorcart.io import read_campaign, read_route
from sktensorcart.io.following.network import Network, Position
from sktensorcart.io.sensors import read_sensors
from sktensorcart.io.tables.placeholders import find_placeholders
from tests.support.logged_tables import NAMES, RSSI, SENSORS, TIMES, assert_levels, long, read, wide
from tests.support.sweep_logs import at, rtl_power_row

LOST = np.arange(RSSI.size).reshape(RSSI.shape) % 7 == 5
GAPPED = np.where(LOST, np.nan, RSSI)


def filled(value, where=LOST):
    levels = RSSI.astype(object)
    levels[where] = value
    return levels


@pytest.mark.parametrize("word", ["unavailable", "Unknown", "NULL", "None", "n/a", "-", "no data"])
def test_words_for_no_value_are_gaps(tmp_path, word):
    assert_levels(read(tmp_path, long(filled(word))), GAPPED)


@pytest.mark.parametrize("form", [wide, long])
@pytest.mark.parametrize("value", [0, 127, 100, 255, -128, -200, -999, -32768, -120, -174, 42])
def test_a_number_far_from_the_levels_is_a_gap(tmp_path, form, value):
    with pytest.warns(UserWarning, match=f"left out {LOST.sum()} such.*missing='{value}'"):
        assert_levels(read(tmp_path, form(filled(value))), GAPPED)


@pytest.mark.parametrize("form", [wide, long])
@pytest.mark.parametrize("value", [-97, "lost", "no packet seen"])
def test_any_value_can_be_named(tmp_path, form, value):
    most = ~LOST & (np.arange(len(RSSI)) % 4 > 0)[:, None]
    campaign = read(tmp_path, form(filled(value, most)), missing=[value, 5])
    assert_levels(campaign, np.where(most, np.nan, RSSI))


def test_a_placeholder_that_fills_the_table_must_be_named(tmp_path, capsys):
    with pytest.raises(ValueError, match=r"most levels are 0.*missing='0'"):
        read(tmp_path, wide(filled(0, ~LOST)))
    command = ["map", f"{tmp_path}/s.csv", "--readings", f"{tmp_path}/r.csv", "--out", tmp_path]
    assert main(list(map(str, command))) == 1
    assert "--missing 0" in capsys.readouterr().err
    read(tmp_path, wide(np.zeros_like(RSSI)))
    assert main([*map(str, command), "--missing", "0", "--missing", "-999"]) == 1
    assert "every reading is missing" in capsys.readouterr().err


@pytest.mark.parametrize("steady", [[-20], [-7], [-1, 0, 1], [-1, 0], [-128, -127, -126]])
def test_a_steady_level_is_real(tmp_path, steady):
    levels = RSSI.copy()
    levels[:, 0] = np.resize(steady, len(levels))
    assert_levels(read(tmp_path, wide(levels)), levels)


def test_guessing_can_be_turned_off(tmp_path):
    assert_levels(read(tmp_path, wide(filled(0)), missing=""), np.where(LOST, 0, RSSI))


def test_in_linear_power_zero_is_real_and_minus_one_is_not(tmp_path):
    power = np.where(LOST, 0, from_db(RSSI))
    np.testing.assert_allclose(read(tmp_path, wide(power), unit="linear").tensor[:, 0].T, power)
    with pytest.warns(UserWarning, match="missing='-1'"):
        assert_levels(read(tmp_path, wide(np.where(LOST, -1, power)), unit="linear"), GAPPED)


@settings(max_examples=50)
@given(seed=st.integers(0, 999), middle=st.integers(-130, 100), spread=st.integers(1, 12))
def test_scattered_whole_levels_hold_no_placeholder(seed, middle, spread):
    levels = np.round(np.random.default_rng(seed).normal(middle, spread, 300))
    assert find_placeholders(levels) == []
    assert find_placeholders(np.r_[levels, 255, 255]) == [255]


def test_levels_that_lost_their_sign_are_refused(tmp_path):
    for form in (wide, long):
        with pytest.raises(ValueError, match="minus sign"):
            read(tmp_path, form(-RSSI))
    with pytest.raises(ValueError, match="column 'mast' seems to lack the minus sign"):
        read(tmp_path, wide(RSSI * [1, 1, -1, 1]))
    assert_levels(read(tmp_path, wide(-RSSI), unit="db"), -RSSI)
    assert_levels(read(tmp_path, wide(RSSI + 140)), RSSI + 140)  # uncalibrated, the right way up


@pytest.mark.parametrize(
    ("axes", "corner", "step"), [("lat,lon", (47, 9), 0.001), ("x,y", (512e3, 5403e3), 90)]
)
def test_a_position_of_zero_is_no_fix(tmp_path, axes, corner, step):
    places = corner + step * np.array(list(np.ndindex(4, 4)))
    places[3] = 0
    rows = [f"{name},{a},{b}" for name, (a, b) in zip(NAMES, places, strict=False)]
    with pytest.raises(ValueError, match=r"line 5: 'shed'.*0, 0"):
        read(tmp_path, wide(), "\n".join([f"name,{axes}", *rows]))
    rows = [f"{a},{b},{level}" for (a, b), level in zip(places, RSSI.flat, strict=False)]
    (tmp_path / "route.csv").write_text("\n".join([f"{axes},rssi", *rows]))
    with pytest.warns(UserWarning, match="left out 1 of 16 rows"):
        assert np.ptp(read_route(tmp_path / "route.csv").sensors, axis=0).max() < 400


def reset(slots, sensors):
    times = np.repeat(TIMES[:, None], 4, axis=1)
    times[slots, sensors] -= np.timedelta64(3000, "D")
    return times


@pytest.mark.parametrize("slots", [slice(9), slice(15, None), slice(5, 8)])
def test_readings_of_a_reset_clock_are_left_out(tmp_path, slots):
    with pytest.warns(UserWarning, match="clock of 'mast'.*reset"):
        campaign = read(tmp_path, long(times=reset(slots, 2)))
    expected = RSSI.copy()
    expected[slots, 2] = np.nan
    assert_levels(campaign, expected)


def test_a_clock_that_was_never_right_is_refused(tmp_path):
    with pytest.raises(ValueError, match="share no time: 'mast'"):
        read(tmp_path, long(times=reset(slice(None), 2)))


@pytest.mark.parametrize("form", [wide, long])
def test_a_reset_of_the_loggers_one_clock_is_named(tmp_path, form):
    with pytest.warns(UserWarning) as caught:
        read(tmp_path, form(times=reset(slice(15, None), 0)[:, 0]))
    assert "goes back from 2025-02-11 to 2016-11-25" in str(caught[0].message)


def test_a_long_pause_of_all_receivers_is_no_reset(tmp_path):
    assert_levels(read(tmp_path, long(times=reset(slice(9), 0)[:, 0])))


def test_a_log_whose_clock_was_reset(tmp_path):
    for name in "ab":
        seconds = [10 * t - 3e8 * (name == "b" and t < 2) for t in range(6)]
        rows = (rtl_power_row(at(second), 1e8, 1e5, RSSI[0]) for second in seconds)
        (tmp_path / name).write_text("".join(rows))
    (tmp_path / "s.csv").write_text("name,x,y,file\na,0,0,a\nb,9,9,b\n")
    with pytest.warns(UserWarning, match="clock of 'b'.*2 of 6"):
        tensor = read_campaign(tmp_path / "s.csv").tensor
    assert np.isnan(tensor[:, 0]).tolist() == [[False] * 6, [True] * 2 + [False] * 4]


@pytest.mark.parametrize("form", [wide, long])
def test_the_hour_that_comes_twice(tmp_path, form):
    utc = np.datetime64("2025-10-25T23:00:00") + 600 * np.arange(len(RSSI))
    local = utc + np.where(utc < np.datetime64("2025-10-26T01:00"), 7200, 3600)
    for times in (local, np.sort(local)):
        with pytest.warns(UserWarning) as caught:
            read(tmp_path, form(times=times))
        assert any("02:00 comes twice" in str(each.message) for each in caught)
    campaign = read(tmp_path, form(times=local), timezone="Europe/Vienna")
    np.testing.assert_array_equal(campaign.times, utc)
    assert_levels(read(tmp_path, form(times=utc)))  # a clock with no summer time


def followed(folder, lines, **options):
    """Return the levels and warnings of a table that is read one line at a time."""
    (folder / "s.csv").write_text(SENSORS)
    sensors = read_sensors(folder / "s.csv", with_logs=False, zone=None, encoding=None)
    path, slots = folder / "r.csv", []
    network = Network(sensors, path, Position.at_start(sensors), **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for line in lines:
            with path.open("a") as file:
                file.write(line + "\n")
            while (slot := network.next_slot()) or not network.at_end:
                slots += [slot[1][:, 0]] if slot else []
    network.close()
    return to_db(np.array(slots)), {str(each.message) for each in caught}


def test_a_growing_table_is_judged_beside_its_earlier_rows(tmp_path):
    lost = LOST | np.isin(np.arange(len(RSSI)), (0, 9))[:, None]
    lines = wide(filled(0, lost))[:13]
    lines[1:1] = ["Opening port", "Port is open"]
    levels, said = followed(tmp_path, lines)
    np.testing.assert_allclose(levels[-10:], np.where(lost, np.nan, RSSI)[2:12])
    assert sum("missing='0'" in message for message in said) == 1


def test_a_real_zero_in_a_growing_table_is_kept(tmp_path):
    real = np.array([[2, -1.5, -30, -40], *[[0, -31, -35, -40]] * 9])
    levels, said = followed(tmp_path, wide(real), missing=-40)
    np.testing.assert_allclose(levels, np.where(real == -40, np.nan, real), atol=1e-9)
    assert not any("level" in message for message in said)


@pytest.mark.parametrize("form", [wide, long])
def test_a_level_that_lost_its_point_costs_its_cell(tmp_path, form):
    slip = np.arange(RSSI.size).reshape(RSSI.shape) == 9
    with pytest.warns(UserWarning, match="-7125 in column .* Left out 1 such") as caught:
        assert_levels(read(tmp_path, form(filled(-7125, slip))), np.where(slip, np.nan, RSSI))
    assert len(caught) == 1
