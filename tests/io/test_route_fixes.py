"""False and poor fixes are left out of a route, and true jumps are not."""

import numpy as np
import pytest

from sktensorcart.io import read_route
from sktensorcart.io.routes.fixes import out_of_reach
from tests.support.route_tables import HEADER, PLACES, drive, write, write_wigle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TURNS = np.linspace(0, 4 * np.pi, 150)
SPIRAL = (75 + 10 * TURNS)[:, None] * np.column_stack([np.cos(TURNS), np.sin(TURNS)])
SECONDS, UNTIMED = 2.0 * np.arange(150), np.full(150, np.nan)


def moved(rows, metres, places=SPIRAL):
    places = places.copy()
    places[rows] += metres * np.array([0.8, 0.6])
    return places


def found(places, seconds):
    return np.flatnonzero(out_of_reach(places, seconds)).tolist()


@pytest.mark.parametrize("seconds", [SECONDS, UNTIMED])
@pytest.mark.parametrize("metres", [1e3, 3e6])
@pytest.mark.parametrize("rows", [[70], [0], [149], [0, 1], [40, 41, 42, 43], [20, 22, 90]])
def test_false_fixes_are_found_anywhere(rows, metres, seconds):
    assert found(moved(rows, metres), seconds) == rows


def test_a_clock_shows_a_false_fix_that_lands_on_the_route():
    places = SPIRAL.copy()
    places[110] = places[145] + 1
    assert found(places, SECONDS) == [110]


@pytest.mark.parametrize("seconds", [SECONDS, UNTIMED])
def test_rows_may_come_in_any_order_and_share_a_fix(seconds):
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(150), 3))
    assert set(rows[found(moved([70], 2e4)[rows], seconds[rows])]) == {70}
    by_label = np.r_[0:60, 120:122, 55:150, 10:11, 30:100]
    assert found(SPIRAL[by_label], seconds[by_label]) == []
    assert set(by_label[found(moved([70], 3e3)[by_label], seconds[by_label])]) == {70}


def test_the_first_fix_after_a_pause_may_be_false():
    assert found(moved([75], 3e3), SECONDS + 9e4 * (np.arange(150) >= 75)) == [75]


@pytest.mark.parametrize("timed", [True, False])
def test_true_jumps_lose_nothing(timed):
    rng, rows = np.random.default_rng(0), np.arange(150)
    speeds = np.where((rows > 60) & (rows < 75), 30.0, 1.0)
    routes = [
        (moved(rows >= 100, 2e4), SECONDS + 1800 * (rows >= 100)),  # a pause, and a drive
        (SPIRAL + 5e4 * (rows // 15 % 3)[:, None], SECONDS + 86_400 * (rows // 15)),  # days
        (rng.normal(0, 1e3, (150, 2)), 100 * SECONDS),  # scattered points
        (300 * SPIRAL, SECONDS),  # an aircraft
        (np.cumsum(10 * speeds)[:, None] * [1.0, 0.0], 5 * SECONDS),  # a walk, with a bus ride
    ]
    for places, seconds in routes:
        assert found(places, seconds if timed else UNTIMED) == []


def test_without_a_clock_a_faint_run_far_away_may_be_real():
    places, is_far = moved([40, 41, 42], 3e3), np.isin(np.arange(150), [40, 41, 42])
    assert not out_of_reach(places, UNTIMED, np.where(is_far, -120.0, -80.0)).any()
    assert (out_of_reach(places, UNTIMED, np.where(is_far, -50.0, -80.0)) == is_far).all()


def test_one_reading_elsewhere_is_kept_if_there_was_time_to_get_there():
    assert found(moved([149], 2e4), np.r_[SECONDS[:-1], 3600]) == []


@pytest.mark.parametrize("metres", [3e3, 3e6])
@pytest.mark.parametrize("clock", [slice(None), slice(11, None), slice(0)])
def test_a_false_fix_costs_its_row_unless_it_is_kept(tmp_path, metres, clock):
    rows = [[row[0][clock], *row[1:]] for row in drive(places=moved([17], metres, PLACES))]
    path = write(tmp_path / "route.csv", HEADER, rows)
    with pytest.warns(UserWarning, match="could not have reached, the first on line 19") as caught:
        names = read_route(path).names
    assert len(caught) == 1 and names == [f"line {n}" for n in range(2, 42) if n != 19]
    if metres < 1e5:
        assert len(read_route(path, keep_fixes=True).names) == 40


@pytest.mark.parametrize(
    ("heading", "good", "poor"),
    [
        ("Accuracy (m)", 4, 1400),
        ("horizontal_accuracy", 65, 900),
        ("HDOP", 0.9, 25),
        ("# Satellites", 9, 3),
        ("sats", 9, 0),
        ("fix quality", 1, 0),
        ("fix_type", 3, 1),
        ("GPS fix", "3D", "none"),
    ],
)
def test_a_fix_that_the_log_marks_as_poor_is_left_out(tmp_path, heading, good, poor):
    def read(marks):
        rows = [[*row, mark] for row, mark in zip(drive(), marks, strict=True)]
        return read_route(write(tmp_path / "route.csv", [*HEADER, heading], rows))

    with pytest.warns(UserWarning, match="4 of 40 rows with a fix that the log marks as poor"):
        assert read([poor] * 4 + [good] * 36).names[0] == "line 6"
    assert len(read([poor] * 40).names) == 40  # Then there is nothing better.


def test_wigle_gives_the_accuracy_of_each_fix(tmp_path):
    path = write_wigle(tmp_path / "wigle.csv", {"aa": drive()})
    path.write_bytes(path.read_bytes().replace(b"31.5,4,", b"31.5,1400.0,", 4))
    with pytest.warns(UserWarning, match="4 of 40 rows with a fix that the log marks as poor"):
        assert read_route(path).names[0] == "line 7"
