"""Reading one moving receiver's table."""

import numpy as np
import pytest

from sktensorcart import to_db
from sktensorcart.io import read_route
from tests.support.route_tables import HEADER, MAP, PLACES, drive, levels, write, write_wigle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N = len(PLACES)
OTHER = np.array([20.0, 210.0])


@pytest.fixture
def read(tmp_path):
    def read_rows(rows, header=HEADER, **options):
        return read_route(write(tmp_path / "route.csv", header, rows), **options)

    return read_rows


def beside(rows, *columns):
    return [[*row, *cells] for row, *cells in zip(rows, *columns, strict=True)]


def tagged(rows, *cells):
    return [[*row, *cells] for row in rows]


def assert_levels(route, expected, f=0):
    np.testing.assert_allclose(to_db(route.tensor[:, f, 0]), expected)


def test_places_are_the_sensors_in_the_order_driven(read):
    route = read(drive())
    assert route.tensor.shape == (N, 1, 1)
    assert_levels(route, levels())
    on_map = MAP.to_xy(*route.projection.to_latlon(route.sensors))
    np.testing.assert_allclose(on_map, PLACES, atol=0.02)
    assert route.names[:2] == ["line 2", "line 3"]
    assert route.times == [np.datetime64("2025-03-01T08:00")]
    assert route.labels is None and np.isnan(route.frequencies).all() and not route.utc


def test_metres_have_a_height_and_an_origin_that_is_a_place(read):
    rows = np.column_stack([PLACES, np.arange(N), levels()])
    route = read(rows, ["x", "y", "height", "Level (dBm)"])
    np.testing.assert_array_equal(route.sensors, rows[:, :3])
    assert route.projection is None and np.isnat(route.times).all()


def test_readings_at_one_place_are_averaged_in_db(read):
    again = [[*row[:3], float(row[3]) - 10] for row in drive()]
    assert_levels(read(drive() + again), levels() - 5)


def test_rows_with_no_fix_are_counted_and_their_times_are_not_read(read):
    lost = [["never", 0, 0, -30], ["", "", "", -30], ["", "0.0", "-0.0", -30]]
    with pytest.warns(UserWarning, match="3 of 43 rows with no GPS fix, the first on line 2"):
        assert_levels(read(lost + drive()), levels())
    with pytest.raises(ValueError, match="3 have no GPS fix"):
        read(lost)


@pytest.mark.parametrize("heading", ["tag", "MAC", "Cell ID", "device", "label"])
def test_labels_are_never_averaged(read, heading):
    route = read(tagged(drive(), "007") + tagged(drive(OTHER), "NA"), [*HEADER, heading])
    assert route.labels == ["007", "NA"]
    assert_levels(route, levels())
    assert_levels(route, levels(OTHER), f=1)


def test_wigle_is_read_with_one_warning_for_the_rare_labels(tmp_path):
    heard = {"aa": drive(), "bb": drive(OTHER)[:20]} | {f"c{n}": drive()[:3] for n in range(200)}
    path = write_wigle(tmp_path / "wigle.csv", heard)
    with pytest.warns(UserWarning, match="200 of 202 labels with too few readings") as caught:
        route = read_route(path)
    assert len(caught) == 1 and route.labels == ["aa", "bb"]
    np.testing.assert_array_equal(route.frequencies, [2437e6, np.nan])
    assert_levels(read_route(path, label="bb"), levels(OTHER)[:20])
    with pytest.raises(ValueError, match="no reading has the label 'dd'"):
        read_route(path, label="dd")


def test_frequencies_are_bins_and_can_be_selected(read):
    rows, header = tagged(drive(), 868.1) + tagged(drive(OTHER), 433.9), [*HEADER, "freq (MHz)"]
    route = read(rows, header)
    np.testing.assert_allclose(route.frequencies, [433.9e6, 868.1e6])
    assert_levels(route, levels(), f=1)
    assert_levels(read(rows, header, band=(4e8, 5e8)), levels(OTHER))
    with pytest.raises(ValueError, match=r"covers 433\.9 to 868\.1 MHz"):
        read(rows, header, band=(1, 2))


def test_a_period_is_on_the_clock_of_the_result(read):
    route = read(drive(), timezone="+02:00", period=("2025-03-01 06:01", None))
    assert route.utc
    assert_levels(route, levels()[12:])


def test_times_of_day_are_enough_but_not_for_a_period(read):
    rows = [[row[0][11:], *row[1:]] for row in drive()]
    assert_levels(read(rows), levels())
    with pytest.raises(ValueError, match="no dates"):
        read(rows, period=("2025-03-01", None))


def test_two_ends_of_a_link_give_a_warning_and_two_links_a_refusal(read):
    header = [*HEADER[:3], "Up RSSI", "Down RSSI"]
    with pytest.warns(UserWarning, match="'level': 'Down RSSI'"):
        assert_levels(read(beside(drive(), levels() - 4), header), levels())
    rows = beside(drive(), levels(OTHER))
    with pytest.raises(ValueError, match="'level': 'Up RSSI'"):
        read(rows, header)
    with pytest.warns(UserWarning, match="left out the columns 'Up RSSI'"):
        assert_levels(read(rows, header, columns={"level": "down rssi"}), levels(OTHER))


def test_any_headings_can_be_named(read):
    header = ["Zeit", "Breite", "Länge", "Pegel"]
    with pytest.raises(ValueError, match="found no header"):
        read(drive(), header)
    assert_levels(read(drive(), header, columns=dict(zip(HEADER, header, strict=True))), levels())


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"colour": "rssi"}, "role should be one of"),
        ({"level": "snr"}, "no column is called 'snr'"),
        ({"level": ""}, "cannot do without level"),
        ({"level": "rssi", "height": "rssi"}, "two roles"),
        ("level=rssi", "columns should be like"),
    ],
)
def test_wrong_columns_are_refused(read, columns, message):
    with pytest.raises(ValueError, match=message):
        read(drive(), columns=columns)


def test_a_column_that_may_be_a_label_must_be_settled_but_a_counter_need_not(read):
    rows, header = tagged(drive(), "a") + tagged(drive(OTHER), "b"), [*HEADER, "id"]
    with pytest.raises(ValueError, match="'label': 'id'"):
        read(rows, header)
    assert read(rows, header, columns={"label": "id"}).labels == ["a", "b"]
    with pytest.warns(UserWarning, match="left out the columns 'id'"):
        assert read(rows, header, columns={"label": None}).labels is None
        assert read(beside(drive(), range(N)), header).labels is None


def test_of_two_columns_of_labels_the_finer_is_used_unless_they_cross(read):
    header = [*HEADER, "device", "mac"]
    rows = tagged(drive(), "phone", "a") + tagged(drive(), "phone", "b")
    with pytest.warns(UserWarning, match="left out the columns 'device'"):
        assert read(rows, header).labels == ["a", "b"]
    with pytest.raises(ValueError, match="the label could be any of 'device', 'mac'"):
        read(rows + tagged(drive(), "tablet", "a"), header)


@pytest.mark.parametrize("value", [0, 127, -200])
def test_a_placeholder_is_not_a_level(read, value):
    rows = [*drive(), [*drive()[0][:3], value]]
    with pytest.warns(UserWarning, match="no level"):
        with pytest.warns(UserWarning, match=f"missing='{value}'"):
            assert_levels(read(rows), levels())
        assert_levels(read(rows, missing=value), levels())


def test_missing_values_spare_sound_coordinates(read):
    rows = [*np.column_stack([PLACES, levels()]), [5, 5, "0,0"], [5, 5, "Lost"], [-999, -999, -40]]
    with pytest.warns(UserWarning) as caught:
        read(rows, ["x", "y", "rssi"])
    assert any("'Lost' in column 'rssi'" in str(each.message) for each in caught)
    with pytest.warns(UserWarning, match="no (level|position)"):
        route = read(rows, ["x", "y", "rssi"], missing=[0, "lost", -999])
    np.testing.assert_array_equal(route.sensors, PLACES)


def test_levels_without_their_sign_or_unit_are_refused(read):
    unsigned = [[*row[:3], row[3][1:]] for row in drive()]
    with pytest.raises(ValueError, match="minus sign"):
        read(unsigned)
    assert_levels(read(unsigned, unit="db"), -levels())
    linear = [[*row[:3], 10 ** (float(row[3]) / 10)] for row in drive()]
    with pytest.raises(ValueError, match="unit='linear'"):
        read(linear)
    assert_levels(read(linear, unit="linear"), levels())


@pytest.mark.parametrize("drift", [0, 4])
def test_a_receiver_at_rest_is_refused(read, drift):
    with pytest.raises(ValueError, match=r"never moves.*Record while moving"):
        read(drive(places=np.random.default_rng(0).normal(0, drift, (500, 2))))


def test_a_long_stop_is_not_a_receiver_at_rest(read):
    stop = np.random.default_rng(0).normal(0, 1, (5000, 2))
    assert len(read(drive(places=np.vstack([stop, PLACES]))).sensors) > N


def test_too_few_readings_are_refused(read):
    with pytest.raises(ValueError, match=r"too few readings: 3.*longer route"):
        read(drive()[:3])
    with pytest.raises(ValueError, match="too few readings of each label"):
        read(beside(drive(), range(N)), [*HEADER, "tag"])


def test_a_row_that_was_cut_short_is_left_out(tmp_path):
    path = write(tmp_path / "route.csv", HEADER, drive())
    path.write_text(path.read_text() + "2025-03-01T09:00:00,-33.")
    with pytest.warns(UserWarning, match="cut short"):
        assert_levels(read_route(path), levels())
