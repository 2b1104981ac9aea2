"""Routes as loggers lay them out: in several files, wide, with both ends, or without a header."""

import gzip
import io
import json
import warnings
from functools import reduce
from operator import xor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sktensorcart import to_db
from sktensorcart.io import ReadError, read_route
from tests.support.profiles import examples
from tests.support.route_tables import HEADER, MAP, PLACES, drive, levels, write, write_wigle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OTHER = np.array([20.0, 210.0])
TWO_ENDS = "time,from,sender name,sender lat,sender long,rx lat,rx long,rx elevation,rx snr"


def assert_driven(route, expected=None, rows=slice(None)):
    places = route.sensors
    if route.projection is not None:
        places = MAP.to_xy(*route.projection.to_latlon(places))
    np.testing.assert_allclose(places, PLACES[rows], atol=0.2)
    expected = levels() if expected is None else expected
    np.testing.assert_allclose(to_db(route.tensor[:, 0, 0]), expected[rows], atol=1e-9)


def text_of(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def sentences(kind="GGA"):
    def angle(degrees, width):
        return f"{int(abs(degrees)):0{width}}{abs(degrees) % 1 * 60:08.5f}"

    lines = []
    for time, north, east, level in drive():
        clock = time[11:].replace(":", "") + ".00"
        place = f"{angle(float(north), 2)},S,{angle(float(east), 3)},E"
        body = f"GPGGA,{clock},{place},1,09,0.9,31.5,M,22.0,M,,"
        if kind == "RMC":
            body = f"GNRMC,{clock},A,{place},15.5,90.0,010325,,,A"
        lines.append(f"${body}*{reduce(xor, body.encode()):02X} {level}\n")
    return "".join(lines)


def two_ends(with_level=True):
    rows = [TWO_ENDS.split(",") + ["rx rssi"] * with_level]
    for n, (time, north, east, level) in enumerate(drive()):
        base = [-33.8993 + 1e-6 * n, 151.2014]  # Its own GPS drifts.
        ratio = round(float(level) + 80, 1)
        rows.append([time[11:], 7, "base", *base, north, east, 31, ratio] + [level] * with_level)
    return text_of(rows)


def survey(axes=("x", "y"), origin=(0, 0)):
    heard = np.full((len(PLACES), 30), 100.0)
    heard[:, 0], heard[:12, 17] = levels(), levels(OTHER)[:12]
    header = [f"WAP{n + 1:03}" for n in range(30)] + [*axes, "FLOOR", "PHONEID", "TIMESTAMP"]
    rest = [[2, 23, 1371713733 + 20 * n] for n in range(len(PLACES))]
    rows = zip(heard, PLACES + origin, rest, strict=True)
    return text_of([header, *([*a, *b, *c] for a, b, c in rows)])


def test_a_route_may_be_a_list_of_files_or_a_pattern(tmp_path):
    first = write(tmp_path / "day1.csv", HEADER, drive()[:25])
    second = write(tmp_path / "day2.csv", HEADER[::-1], [row[::-1] for row in drive()[25:]])
    for paths in ([first, second], tmp_path / "day*.csv", (first, str(tmp_path / "d*.csv"))):
        assert_driven(route := read_route(paths))
        assert route.names[24:26] == [f"{first}, line 26", f"{second}, line 2"]
    write(tmp_path / "day3.csv", HEADER, [])
    with pytest.warns(UserWarning, match="day3.csv.*Left out that file"):
        assert_driven(read_route(tmp_path / "day*.csv"))
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read_route(tmp_path / "night*.csv")


@pytest.mark.parametrize(("version", "hour"), [("1.6", "08"), ("1.4", "07")])
def test_wigle_writes_utc_from_format_1_6(tmp_path, version, hour):
    path = write_wigle(tmp_path / "wigle.csv", {"aa": drive()})
    path.write_bytes(path.read_bytes().replace(b"-1.6", f"-{version}".encode()))
    route = read_route(path, timezone="Europe/Berlin")
    assert route.utc and route.times == [np.datetime64(f"2025-03-01T{hour}:00")]


def test_a_wigle_cell_has_a_channel_and_a_number_for_no_level(tmp_path):
    rows = [[*row[:3], -113 if n % 5 == 0 else row[3]] for n, row in enumerate(drive())]
    path = write_wigle(tmp_path / "wigle.csv", {"26201_12_34": rows})
    path.write_bytes(path.read_bytes().replace(b"WIFI", b"LTE"))
    with pytest.warns(UserWarning, match="-113 for no reading|8 of 40 rows with no level"):
        route = read_route(path)
    assert_driven(route, rows=np.arange(40) % 5 > 0)
    assert np.isnan(route.frequencies).all()


@pytest.mark.parametrize("time", ["01/03/2025 {}", "soon"])
def test_times_that_cannot_be_read_refuse_only_a_period(time):
    text = text_of([HEADER, *([time.format(row[0][11:]), *row[1:]] for row in drive())])
    with pytest.warns(UserWarning, match="read without times"):
        assert_driven(read_route(io.StringIO(text)))
    with pytest.raises(ReadError):
        read_route(io.StringIO(text), period=("2025-03-01", None))


@pytest.mark.parametrize("n_files", [1, 2])
@pytest.mark.parametrize("column", [1, 3, 4])
def test_a_garbled_cell_costs_its_row_with_one_warning(column, n_files):
    rows = [[*row, 433.92e6] for row in drive()]
    rows[30][column] = "4S.0?1x"
    parts = [rows] if n_files == 1 else [rows[:20], rows[20:]]
    with pytest.warns(UserWarning, match=f"line {32 if n_files == 1 else 12}: '4S") as caught:
        route = read_route([io.StringIO(text_of([[*HEADER, "freq"], *part])) for part in parts])
    assert len(caught) == 1
    assert_driven(route, rows=np.arange(40) != 30)


def test_a_garbled_time_costs_no_row():
    rows = drive()
    rows[30][0] = "20?5-0"
    with pytest.warns(UserWarning, match="line 32"):
        assert_driven(read_route(io.StringIO(text_of([HEADER, *rows]))))


def test_wigles_export_is_compressed_and_a_comma_in_a_name_costs_its_row(tmp_path):
    path = write_wigle(tmp_path / "wigle.csv", {"aa": drive()})
    packed = gzip.compress(path.read_bytes().replace(b"aa,caf", b"aa,upstairs, caf", 3))
    with pytest.warns(UserWarning, match="line 3"):
        assert_driven(read_route(io.BytesIO(packed)), rows=slice(3, None))


@pytest.mark.parametrize("form", ["{}.{:02}.{:02}_{:02}.{:02}.{:02}", "{}-{}-{} {}:{}:{}"])
def test_times_are_read_as_phones_and_microcontrollers_write_them(form):
    rows = [[form.format(*np.datetime64(t).item().timetuple()), *rest] for t, *rest in drive()]
    assert_driven(route := read_route(io.StringIO(text_of([HEADER, *rows], "\t"))))
    assert route.times == [np.datetime64("2025-03-01T08:00")]


def test_a_route_may_be_json_lines():
    records = (
        {"time": t, "lat": float(y), "lon": float(x), "rssi": float(db)} for t, y, x, db in drive()
    )
    assert_driven(read_route(io.StringIO("\n".join(map(json.dumps, records)))))


def test_each_column_of_a_survey_is_a_label():
    with pytest.warns(UserWarning, match="level 100, in 1,148 cells|columns 'FLOOR', 'PHONEID'"):
        route = read_route(io.StringIO(survey()))
    assert route.labels == ["WAP001", "WAP018"]
    assert_driven(route)
    expected = np.r_[levels(OTHER)[:12], np.full(28, np.nan)]
    np.testing.assert_allclose(to_db(route.tensor[:, 1, 0]), expected)


@pytest.mark.parametrize(
    "names", [("rssi_hall", "rssi_roof"), ("AP1 (dBm)", "AP2 (dBm)"), ("kitchen", "porch")]
)
def test_transmitters_may_have_any_headings(names):
    rows = [[*row, other] for row, other in zip(drive(), levels(OTHER), strict=True)]
    route = read_route(io.StringIO(text_of([[*HEADER[:3], *names], *rows])))
    assert route.labels == list(names)
    assert_driven(route)


def test_metres_under_latitude_get_advice_that_works():
    origin = np.array([-7600, 4864900])
    text = survey(("LONGITUDE", "LATITUDE"), origin)
    with pytest.raises(ReadError, match=r"'x': 'LONGITUDE'.*'y': 'LATITUDE'"):
        read_route(io.StringIO(text))
    with pytest.warns(UserWarning, match="left out the columns|not heard"):
        route = read_route(io.StringIO(text), columns={"x": "LONGITUDE", "y": "LATITUDE"})
    np.testing.assert_array_equal(route.sensors, PLACES + origin)


def test_of_two_ends_the_one_that_moves_is_taken():
    swapped = two_ends().replace("sender l", "? l").replace("rx l", "sender l").replace("?", "rx")
    for text in (two_ends(), swapped):
        with pytest.warns(UserWarning, match="left out the columns"):
            assert_driven(read_route(io.StringIO(text)))
    with pytest.warns(UserWarning, match="so took 'rx snr'|left out the columns"):
        assert_driven(read_route(io.StringIO(two_ends(False))), levels() + 80)


def test_a_ratio_that_is_stuck_at_its_ceiling_is_a_gap():
    ratios = levels() + 80
    top = np.sort(ratios)[24]
    rows = [[*row[:3], ratio] for row, ratio in zip(drive(), ratios.clip(max=top), strict=True)]
    with pytest.warns(UserWarning, match="so took|no level"):
        route = read_route(io.StringIO(text_of([[*HEADER[:3], "snr"], *rows])))
    assert_driven(route, ratios, ratios < top)


@pytest.mark.parametrize("others", [("lat error", "lon error"), ("mast lat", "mast lon")])
def test_other_latitudes_do_not_displace_the_receivers(others):
    rows = [[*row, 3 + n % 7, 4 + n % 5] for n, row in enumerate(drive())]
    text = text_of([["time", "gpslat", "gpslon", "rssi", *others], *rows])
    with pytest.warns(UserWarning, match="left out the columns"):
        assert_driven(read_route(io.StringIO(text)))


def test_two_ends_that_both_move_are_refused_by_name():
    header = ["a", "b", "c", "d", "e", "txLat", "txLon", "rx_lat", "rx_lon", "rssi"]
    rows = [[0] * 5 + row[1:3] + row[1:] for row in drive()]
    with pytest.raises(ReadError, match="'txLat', 'txLon', 'rx_lat', 'rx_lon' all move"):
        read_route(io.StringIO(text_of([header, *rows])))


def test_a_refusal_shows_the_headings_that_could_be_meant():
    header = ["a", "b", "c", "d", "e", "time", "Breite", "Länge", "rssi"]
    with pytest.raises(ReadError, match="has 'Breite', 'Länge'"):
        read_route(io.StringIO(text_of([header, *([0] * 5 + row for row in drive())])))


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_columns_without_a_header_are_told_by_their_content(separator):
    text = text_of([[row[0], row[2], row[1], row[3]] for row in drive()], separator)
    with pytest.warns(UserWarning, match="column 3 for latitude, column 2 for longitude, column 4"):
        route = read_route(io.StringIO(text))
    assert_driven(route)
    assert route.names[0] == "line 1" and route.times == [np.datetime64("2025-03-01T08:00")]


def test_columns_that_content_cannot_tell_are_named_by_number():
    text = text_of(np.column_stack([PLACES, levels()]))
    with pytest.raises(ReadError, match=r"no header.*'column 2'"):
        read_route(io.StringIO(text))
    columns = {"x": "column 1", "y": "column 2", "level": "column 3"}
    assert_driven(read_route(io.StringIO(text), columns=columns))


@pytest.mark.parametrize("kind", ["GGA", "RMC"])
def test_nmea_sentences_may_have_a_level_after_them(kind):
    assert_driven(read_route(io.StringIO("#fix level(dBm)\n" + sentences(kind))))
    with pytest.warns(UserWarning, match="1 of 40 rows with no GPS fix, the first on line 1"):
        route = read_route(io.StringIO(sentences(kind).replace(",S,", ",N,", 1)))
    assert_driven(route, rows=slice(1, None))
    with pytest.raises(ReadError, match="no level follows"):
        read_route(io.StringIO("\n".join(sentences(kind).split()[::2])))


SAMPLES = [sentences(), two_ends(), survey(), text_of(drive()), text_of([HEADER, *drive()])]
PIECES = ["", ",", "\n", '"', " ", "\0", "-", "1e308", "nan", "inf", "$", "*", "é", "9" * 30, ":"]
EDITS = st.tuples(st.floats(0, 1), st.integers(0, 60), st.sampled_from(PIECES))


@examples(40)
@given(st.lists(st.sampled_from(SAMPLES), min_size=1, max_size=2), st.lists(EDITS, max_size=5))
def test_a_damaged_route_is_read_or_refused(texts, edits):
    text = texts[0]
    for where, length, piece in edits:
        start = int(where * len(text))
        text = text[:start] + piece + text[start + length :]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            route = read_route([io.StringIO(each) for each in (text, *texts[1:])])
        except ReadError as error:
            assert "<buffer>" in str(error)
        else:
            assert np.isfinite(route.sensors).all() and np.nanmin(route.tensor) > 0
