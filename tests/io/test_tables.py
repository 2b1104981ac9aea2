"""Tables as people save them read like clean ones, and wrong ones say where and why."""

import re
import warnings
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import to_db
from sktensorcart.io import ReadError, read_campaign

pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SENSORS = "name,x,y\nNA,0.5,10\n001,1200.25,-3.5\nCafé-w,7,8\n"
WIDE = (
    "time,NA,001,Café-w\n2024-03-25 14:30:00,-50.5,-60.25,-70\n2024-03-25 14:30:10,-51.5,,-71.125\n"
)
TIMES = np.array(["2024-03-25T14:30:00", "2024-03-25T14:30:10"], dtype="datetime64[us]")


def read(folder, sensors=SENSORS, readings=WIDE, **options):
    for name, content in (("sensors.csv", sensors), ("readings.csv", readings)):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_campaign(folder / "sensors.csv", folder / "readings.csv", **options)


def assert_clean(campaign):
    assert campaign.names == ["NA", "001", "Café-w"]
    assert_array_equal(campaign.sensors, [[0.5, 10], [1200.25, -3.5], [7, 8]])
    assert_array_equal(campaign.times, TIMES)
    assert_allclose(
        to_db(campaign.tensor[:, 0]), [[-50.5, -51.5], [-60.25, np.nan], [-70, -71.125]]
    )


def in_header(change):
    return lambda text: change(text.split("\n", 1)[0]) + "\n" + text.split("\n", 1)[1]


SAVED_AS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "decomposed": lambda text: text.replace("é", "e\u0301"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "upper case": in_header(str.upper),
    "hash header": in_header(lambda header: "# " + header),
    "spaces": lambda text: text.replace(",", " ,\xa0").replace("\n", " \n"),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n,,\n  \n"),
    "title": lambda text: 'The "big survey, by name\nDate,2024-03-25\n\n' + text,
    "comment": in_header(lambda header: header + "\n# checked"),
    "header again": lambda text: text + text.split("\n")[0],
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "empty first column": lambda text: re.sub(r"(?m)^", ",", text),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "minus sign": lambda text: text.replace(",-", ",−"),
    "grouped": lambda text: text.replace("1200.25", '"1,200.25"'),
    "n/a": lambda text: text.replace(",,", ",#N/A,"),
    "units in cells": lambda text: text.replace("-70", "-70 dBm").replace("1200.25", "1.20025 km"),
    "units row": lambda text: text.replace("x,y\n", "x,y\n,m,[m]\n"),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_saved_forms_read_like_the_clean_one(tmp_path, save):
    assert_clean(read(tmp_path, save(SENSORS), save(WIDE)))


def test_linear_power_and_names_that_end_like_units(tmp_path):
    wide = "time_s,NA (mW),001 [W],Café-w,NA-w\n0,0.5,0.002,-10,-20\n"
    with pytest.warns(UserWarning, match="left out the columns 'NA-w'"):
        assert_allclose(read(tmp_path, readings=wide).tensor.ravel(), [0.5, 2, 0.1])
    wide = "time,NA,001,Café-w\n0,0.5,2,3\n"
    assert_array_equal(read(tmp_path, readings=wide, unit="linear").tensor.ravel(), [0.5, 2, 3])


def test_code_pages(tmp_path):
    with pytest.warns(UserWarning, match=r"sensors.csv, line 4: not UTF-8.*cp1252"):
        assert_clean(read(tmp_path, SENSORS.encode("cp1252")))
    sensors, wide = (t.replace("Café", "Łódź").encode("cp1250") for t in (SENSORS, WIDE))
    assert read(tmp_path, sensors, wide, encoding="cp1250").names[2] == "Łódź-w"


def test_both_tables_in_one_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes"])
    sensors, readings = book.create_sheet(), book.create_sheet()
    for row in [["Survey"], [], ["Name", "X", "Y"], ["NA", 0.5, 10], [1, 1200.25, "-3,5"]]:
        sensors.append(row)
    sensors.append(["Café-w", 7, 8])
    sensors["A5"].number_format = "000"
    readings.append(["time", "NA", "001", "Café-w"])
    readings.append([datetime(2024, 3, 25, 14, 30), -50.5, -60.25, -70])
    readings.append([datetime(2024, 3, 25, 14, 30, 10), -51.5, None, -71.125])
    path = tmp_path / "both.xlsx"
    book.save(path)
    assert_clean(read_campaign(path, path))
    readings["C3"] = "=C2+1"
    book.save(path)
    with pytest.raises(ReadError, match=r"sheet 'Sheet2', line 3: '=C2\+1'"):
        read_campaign(path, path)


@pytest.mark.parametrize(
    "form",
    [
        "2024-03-25T14:30:{}Z",
        "2024-03-25 20:00:{}+05:30",
        "2024-03-25 07:30:{},000 -0700",
        "2024/3/25 14:30:{}",
        "25.03.2024 14:30:{}",
        "25/03/2024 14:30:{}",
        "3/25/24 2:30:{} PM",
        "25-Mar-2024 14:30:{}",
        "Mon, 25 Mar 2024 14:30:{} GMT",
        "March 25, 2024 2:30:{} pm",
        "20240325T1430{}",
        "202403251430{}",
        "17113770{}",
        "17113770{}000",
    ],
)
def test_spellings_of_time(tmp_path, form):
    wide = re.sub(r"2024-03-25 14:30:(\d\d)", lambda m: f'"{form.format(m[1])}"', WIDE)
    assert_clean(read(tmp_path, readings=wide))


def test_date_and_time_in_two_columns(tmp_path):
    assert_clean(read(tmp_path, readings="date," + WIDE.replace(" ", ",")))


def test_day_and_month_are_never_guessed(tmp_path):
    wide = WIDE.replace("2024-03-25", "01/02/2024")
    with pytest.raises(ReadError, match=r"readings.csv, line 2: .*ambiguous.*dayfirst"):
        read(tmp_path, readings=wide)
    for dayfirst, day in ((True, "2024-02-01"), (False, "2024-01-02")):
        assert str(read(tmp_path, readings=wide, dayfirst=dayfirst).times[0]).startswith(day)


@pytest.mark.parametrize(
    ("xs", "expected"),
    [
        (("1,234", "2", "3"), [1.234, 2, 3]),
        (("1.234", "2", "3"), [1.234, 2, 3]),
        (("1.234", "2.000,5", "3"), [1234, 2000.5, 3]),
        (("1,234", "2,000.5", "1 000"), [1234, 2000.5, 1000]),
    ],
)
def test_other_numbers_settle_a_mark(tmp_path, xs, expected):
    sensors = "name;x;y\nNA;{};0\n001;{};0\nCafé-w;{};0\n".format(*xs)
    assert_array_equal(read(tmp_path, sensors).sensors[:, 0], expected)


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ("Title\n\nid,lat,lng\na,1,2\n\nb,91,2\n", "line 6: '91'.*beyond 90"),
        ('name,x,y,note\na,1,2,"one\n\n# two"\na,3,4\n', "line 5: 'a'.*repeats the name on line 2"),
        ("name,x,y\na,1,\n", "line 2: .*needs a position"),
        ("name,x,y\n,1,2\n", "line 2: .*a name"),
        ("name,x,y\na,1,5,2,5\n", "line 2: 5 cells under 3 headings"),
        ('name,x,y\na,"1,234",2\n', "line 2: .*could be 1234 or 1.234"),
        ("name;x;y\na;1.234;2,5\n", "line 2: .*could be 1234 or 1.234"),
        ("name,x,y\na,inf,2\n", "line 2: 'inf'.*not a number"),
        ("name,lat,lon\na,-4 S,2\n", "line 2: .*decimal degrees"),
        ('name,x,y\na,"1,2\nb,3,4\n', "line 2: a quote is never closed"),
        ("name,lat\na,1\n", "line 1: no column for longitude"),
        ("name,x,X,y\na,1,2,3\n", "line 1: there are two columns for 'x'"),
        ("name,x,y,tz\na,1,2,Mars\n", "line 2: 'Mars'.*time zone"),
        ("name,x (furlongs),y\na,1,2\n", "unit of column"),
        ("name,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: .*summary"),
        ("name,x,y\n\x1b[32ma,1,2\n", "line 2: .*control code"),
        ("name,x,y\nМосква,1,2\n".encode("cp1251"), "line 2: .*encoding"),
        ("name,x,y\nZoë,1,2\n".encode() + b"Andr\xe9,3,4\n", "line 3: .*encoding"),
        ("name,x,y\n", "line 1: .*no rows"),
        ("", "no header"),
        ("PK\x03\x04junk", "not a readable .xlsx"),
    ],
)
def test_wrong_sensors_tables(tmp_path, sensors, message):
    with pytest.raises(ReadError, match="sensors.csv.*" + message):
        read(tmp_path, sensors)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-51.5", "loud", "line 3: 'loud' in column 'NA'"),
        ("-51.5", "-9999", "line 3: .*not a level in dB"),
        ("2024-03-25 14:30:10", "", "line 3: .*not a date"),
        ("2024-03-25 14:30:10", "14:30:10", "line 3: .*not a date"),
        ("2024-03-25 14:30:10", "2024-02-30 14:30:10", "line 3: .*not a date"),
        ("14:30:10", "14:30:10 EST", "line 3: .*not a date"),
        ("14:30:10", "14:30:10Z", "line 2: .*no UTC offset"),
        ("time,", ",time,", "line 2: '-50.5'.*not a date"),
        ("001", "NA", "line 1: .*two columns for sensor"),
        ("NA,001,Café-w", "a,b,c", "line 1: no column is named after a sensor"),
    ],
)
def test_wrong_readings_tables(tmp_path, old, new, message):
    with pytest.raises(ReadError, match="readings.csv.*" + message):
        read(tmp_path, readings=WIDE.replace(old, new))


@pytest.mark.parametrize(
    ("sensors", "wide", "message"),
    [
        (SENSORS.replace("y\n", "y,gian\n").replace("8", "8,3"), WIDE, "columns 'gian'"),
        ("z,1,2\n" + SENSORS, WIDE, "line 1: looks like data"),
        (SENSORS, WIDE + "2024-03-25 14:30:20,-5", "line 4: left out"),
        (SENSORS, "\n".join(WIDE.split("\n")[i] for i in (0, 2, 1)), "sorted by time"),
    ],
)
def test_what_is_left_out_is_said_once(tmp_path, sensors, wide, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert_clean(read(tmp_path, sensors, wide))
    assert len(caught) == 1


PIECES = [*',;\t"\n\r #.-:e09\0é(', "", "1e999", "time", "x", "NA", "dB", "1970", "+01:00"]
EDITS = st.lists(
    st.tuples(st.integers(0, 99), st.integers(0, 4), st.sampled_from(PIECES)), max_size=3
)


@settings(max_examples=100)
@given(sensor_edits=EDITS, reading_edits=EDITS)
def test_damage_gives_a_result_or_names_the_file(tmp_path_factory, sensor_edits, reading_edits):
    texts = []
    for text, edits in ((SENSORS, sensor_edits), (WIDE, reading_edits)):
        for at, length, piece in edits:
            text = text[:at] + piece + text[at + length :]
        texts.append(text)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            campaign = read(tmp_path_factory.getbasetemp(), *texts)
    except ReadError as error:
        assert ".csv" in str(error)
    else:
        shape = len(campaign.names), len(campaign.frequencies), len(campaign.times)
        assert campaign.tensor.shape == shape
        assert np.isfinite(campaign.sensors).all()
        assert not np.isinf(campaign.tensor).any()
