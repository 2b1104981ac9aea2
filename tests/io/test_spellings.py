"""A time, a number, an encoding or a label that one reader takes, every reader takes."""

import warnings
from io import BytesIO, StringIO

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import to_db
from sktensorcart.io import ReadError, read_campaign, read_route, read_sweep
from sktensorcart.io.numbers import DECIBELS, HERTZ, MISSING, parse_number
from sktensorcart.io.options import check_period
from sktensorcart.io.times import parse_time

pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SENSORS = "name,x,y\na,0,0\n"
HOP = "1000000,1002000,1000.00,16"


def lines(header, rows):
    return StringIO("\n".join([header, *rows, ""]))


def in_table(stamps, **options):
    rows = (f'"{" ".join(stamp).strip()}",-50' for stamp in stamps)
    return read_campaign(StringIO(SENSORS), lines("time,a", rows), **options)


def in_two_columns(stamps, **options):
    rows = (f'"{date}","{clock}",-50' for date, clock in stamps)
    return read_campaign(StringIO(SENSORS), lines("date,time,a", rows), **options)


def in_rows(stamps, **options):
    rows = (f'"{date}","{clock or "label"}",{HOP},-50,-60,-60' for date, clock in stamps)
    return read_sweep(lines("", rows), **options)


def in_export(stamps, **options):
    rows = (f"{' '.join(stamp)};-50;-60;-70" for stamp in stamps)
    return read_sweep(lines("Time;868;869;870", rows), **options)


def in_fftw(stamps, **options):
    rows = (f"# Acquisition start: {' '.join(s)} UTC\n1e6 -50\n2e6 -60\n\n" for s in stamps)
    return read_sweep(lines("", rows), **options)


DATED = [in_table, in_rows, in_export, in_fftw]
STAMPS = [
    ("2024-03-25", "14:30:05", "14:30:05", False),
    ("2024/3/25", "14:30", "14:30:00", False),
    ("2024. 3. 25.", "14.30.05", "14:30:05", False),
    ("20240325", "14:30:05,25", "14:30:05.25", False),
    ("25.03.2024", "14:30:05.123456789", "14:30:05.123456", False),
    ("25.03.24 00:00", "14:30:05", "14:30:05", False),
    ("3/25/24", "2:30:05 PM", "14:30:05", False),
    ("25/03/2024", "12:30:05 a.m.", "00:30:05", False),
    ("25-Mar-24", "14:29:60", "14:30:00", False),
    ("March 25th, 2024", "2:30pm", "14:30:00", False),
    ("25 de marzo de 2024", "14:30", "14:30:00", False),
    ("sábado, 25 de março de 2024", "14:30", "14:30:00", False),
    ("25 Mar 2024 at", "2:30  PM", "14:30:00", False),
    ("Monday the 25th of March 2024", "14:30", "14:30:00", False),
    ("25 Mar 2024 (Mon)", "14:30", "14:30:00", False),
    ("Mon, 25 Mar 2024", "14:30:05 GMT", "14:30:05", True),
    ("2024-03-25", "20:00:05+05:30", "14:30:05", True),
    ("2024-03-25", "07:30:05 -0700", "14:30:05", True),
    ("2024-03-25T14:30:05.250000Z", "", "14:30:05.25", True),
    ("2024.03.25_14.30.05", "", "14:30:05", False),
    ("20240325T143005", "", "14:30:05", False),
    ("20240325143005", "", "14:30:05", False),
    ("1711377005", "", "14:30:05", True),
    ("1711377005,25", "", "14:30:05.25", True),
    ("17113770055", "", "14:30:05.5", True),
    ("1711377005250", "", "14:30:05.25", True),
    ("1711377005000000000", "", "14:30:05", True),
]


@pytest.mark.parametrize(("date", "clock", "meant", "utc"), STAMPS)
def test_times(date, clock, meant, utc):
    expected = np.datetime64(f"2024-03-25T{meant}", "us")
    for read in DATED + [in_two_columns] * bool(clock):
        result = read([(date, clock)])
        assert (list(result.times), result.utc) == ([expected], utc or read is in_fftw), read
    assert check_period((f"{date} {clock}", None), None) == ((expected, None), utc)


@pytest.mark.parametrize(
    "text",
    ["14:30:05", "2024-02-30", "2024-03-25 24:30", "2024-03-25 14:30 EST", "mar. 25 avr. 2024"],
)
def test_what_is_no_time(text):
    assert parse_time(text) is None


@pytest.mark.parametrize("read", DATED)
def test_the_whole_file_settles_day_and_month(read):
    def days(*stamps, **options):
        result = read([stamp.split() for stamp in stamps], **options)
        return [str(time)[5:10] for time in result.times]

    assert days("1/2/2024 10:00", "13/2/2024 10:00") == ["02-01", "02-13"]
    assert days("1/2/2024 10:00", "1/13/2024 10:00") == ["01-02", "01-13"]
    assert days("1/2/2024 23:59", "1/3/2024 00:01") == ["01-02", "01-03"]
    assert days("1.2.2024 10:00") == days("1/2/2024 10:00", dayfirst=True) == ["02-01"]
    assert days("1.2.2024 10:00", dayfirst=False) == ["01-02"]
    with pytest.warns(UserWarning, match="month first, as days in a row"):
        assert days("1/2/2024 14:00", "1/3/2024 10:00") == ["01-02", "01-03"]
    with pytest.warns(UserWarning, match="year last, though it could be first"):
        assert days("25-03-24 10:00") == ["03-25"]
    for stamps in (["1/2/2024 10:00"], ["13/2/2024 10:00", "2/13/2024 10:00"]):
        with pytest.raises(ReadError) as caught:
            days(*stamps)
        assert caught.value.option == "dayfirst"


def test_a_date_that_lost_its_century_is_refused_in_a_table():
    with pytest.raises(ReadError, match=r"line 3: .* the day, month or year"):
        in_table([("2024-03-25", "14:30"), ("24-03-25", "14:31")])


def test_points_in_a_date_and_in_a_time_of_day():
    assert str(in_two_columns([("25.03.24", "10.05.30")]).times[0]).startswith(
        "2024-03-25T10:05:30"
    )
    with pytest.raises(ReadError, match="ambiguous"):
        in_table([("10.05.30", "")])
    route = read_route(lines("date,x,y,rssi", (f"23.03.24,{9 * n},0,-5{n}" for n in range(8))))
    assert route.times[0] == np.datetime64("2024-03-23")


@pytest.mark.parametrize("read", DATED)
def test_a_spreadsheets_days(read):
    with pytest.warns(UserWarning, match="spreadsheet's days"):
        assert str(read([("45376.60423611", "")]).times[0]) == "2024-03-25T14:30:06.000000"


@pytest.mark.parametrize(
    ("sound", "torn"),
    [
        (("2024-03-25", "14:30:05"), ("24-03-25", "14:30:05")),
        (("2024-03-25", "2:30:05 PM"), ("24-03-25", "2:30:05 PM")),
        (("2024-03-25", "14:30:05"), ("2024-03-25", "14:30-05")),
        (("1711377005", ""), ("711377005", "")),
        (("1711377005", ""), ("171711377005", "")),
    ],
)
def test_a_torn_time_is_not_taken_for_another_spelling(sound, torn):
    with pytest.warns(UserWarning, match="line 4: .*1 damaged line"):
        assert_array_equal(in_rows([sound, sound, torn, sound]).times, in_rows([sound] * 3).times)


def first_levels(cell, encode=str.encode):
    """Read the cell as a level in a table, a log of rows and an export."""
    table = f"time;a\n0;{cell}\n1;-60\n"
    rows = f"2024-03-25;14:30:05;{HOP.replace(',', ';')};{cell};-60;-60\n"
    export = f"Time;868;869\n2024-03-25 14:30;{cell};-60\n"
    powers = [read_sweep(BytesIO(encode(text))).power for text in (rows, export)]
    powers.append(read_campaign(StringIO(SENSORS), BytesIO(encode(table))).tensor)
    return [to_db(power).flat[0] for power in powers]


@pytest.mark.parametrize(
    "cell", ["-50,5", "−50.5", "–50.5", "-5.05E1", "-50.5 dBm", "-50.5 (dB)", "-50.5dBFS", "-５0.5"]
)
def test_numbers(cell):
    assert_allclose(first_levels(cell), -50.5)


@pytest.mark.parametrize(
    "cell", [*sorted(MISSING - {""}), "NULL", "NaN", "-nan(ind)", "inf", "-Infinity", "1.#QNAN"]
)
def test_words_for_no_reading(cell):
    assert np.isnan(first_levels(cell)).all()


@pytest.mark.parametrize(
    "text", ["868 000 000", "868’000’000", "868.000.000,0", "868,000,000", "868 MHz", "0,868 GHz"]
)
def test_groups_and_units(text):
    assert parse_number(text, HERTZ) == 868e6


@pytest.mark.parametrize("text", ["1_000", "1.2.3", "-50 5", "-50 MHz", "--5", "dBm"])
def test_what_is_no_level(text):
    assert parse_number(text, DECIBELS) is None


def test_each_frequency_of_an_export_may_have_its_own_unit():
    for text in ("999 kHz,-50\n1.5 MHz,-60\n", "Time,999 kHz,1.5 MHz\n2024-03-25 14:30,-50,-60\n"):
        assert read_sweep(StringIO(text)).frequencies.tolist() == [999e3, 1.5e6]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding):
    # Where there is no mark, a title in another script hides the zeros of the first bytes.
    title = "Süd\n" if encoding == "cp1252" else "Крыша\n"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cp1252")
        levels = first_levels("–50,5\xa0dBm", lambda text: (title + text).encode(encoding))
    assert_allclose(levels, -50.5)


def labelled(heading, tags):
    """Return two readers of the same rows: as a fixed sensor's, and as a route's."""
    rows = [
        f"{t},{tag},{-50 - t - 30 * (k > 0)}" for t in range(8) for k, tag in enumerate(tags(t))
    ]
    header = f"time,{heading},rssi"
    fixed = lines(f"sensor,{header}", (f"a,{row}" for row in rows))
    moving = lines(f"x,y,{header}", (f"{9 * int(row[0])},0,{row}" for row in rows))
    return (
        lambda **options: read_campaign(StringIO(SENSORS), fixed, **options),
        lambda **options: read_route(moving, **options),
    )


ADDRESSES = ["02:00:00:00:00:0a", "02:00:00:00:00:0b"]


@pytest.mark.parametrize(
    ("heading", "tags", "options", "expected"),
    [
        ("tag", lambda t: ["NA", "cat"], {}, ["NA", "cat"]),
        ("tag", lambda t: ["cat", "unknown"], {}, ["cat"]),
        ("tag", lambda t: ["unknown"], {}, None),
        ("ssid", lambda t: ["cat", "Unknown"], {"label": "Unknown"}, ["Unknown"]),
        ("ssid", lambda t: ["none"], {"label": "none"}, ["none"]),
        ("tx", lambda t: ["on", "off"], {}, None),
        ("Quelle", lambda t: ADDRESSES, {}, ADDRESSES),
        ("mac", lambda t: [each.upper() if t else each for each in ADDRESSES], {}, ADDRESSES),
        ("mac", lambda t: ADDRESSES, {"label": ADDRESSES[1].upper()}, ADDRESSES[1:]),
        ("Ding", lambda t: ["cat", "keys"], {"label": "keys"}, ["keys"]),
        ("Ding", lambda t: ["cat", "keys"], {}, ReadError),
    ],
)
def test_labels_of_readings_and_of_routes(heading, tags, options, expected):
    for read in labelled(heading, tags):
        if expected is ReadError:
            with pytest.raises(ReadError, match="may say which transmitter"):
                read(**options)
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*(left out|repeats)")
                assert read(**options).labels == expected


@pytest.mark.parametrize("seconds", [[0, 0.5, 1], [59.5, 69.5], [40000, 40000.5, 40001]])
def test_fractions_of_unix_seconds_from_a_clock_that_was_never_set(seconds):
    sweep = in_rows([(str(each), "") for each in seconds])
    assert sweep.utc and (sweep.times.astype(np.int64) / 1e6).tolist() == seconds


@pytest.mark.parametrize("read", [in_export, in_fftw])
@pytest.mark.parametrize("torn", ["2024-03-25", "20240325", "45376"])
def test_a_sweep_that_lost_its_time_of_day_is_damage(read, torn):
    stamps = [("2024-03-25", "14:30:05"), (torn, ""), ("2024-03-25", "14:30:25")]
    with pytest.warns(UserWarning, match="damaged line"):
        assert_array_equal(read(stamps).times, read(stamps[::2]).times)


def test_a_short_count_among_a_tables_dates_is_left_out():
    with pytest.warns(UserWarning, match="line 3: '171137700'.*Left out 1 bad cell"):
        in_table([("2024-03-25", "14:30Z"), ("171137700", ""), ("2024-03-25", "14:31Z")])


@pytest.mark.parametrize("read", DATED)
def test_dates_that_contradict_dayfirst_or_leap_a_year_are_not_read_silently(read):
    with pytest.raises(ReadError, match="goes against dayfirst=True"):
        read([("03.25.2024", "14:30")], dayfirst=True)
    for mark in "/.":
        stamps = [(f"24{mark}03{mark}05", "23:59"), (f"24{mark}03{mark}06", "00:01")]
        with pytest.warns(UserWarning, match="year last, though it could be first"):
            read(stamps)


def test_a_level_that_a_spreadsheet_regrouped_is_damage_and_not_zero_power():
    cells = list(enumerate(["-50", "-50.123.456", "-70"]))
    rows = (f"2024-03-25;14:30:0{t};{HOP.replace(',', ';')};{c};-60;-60" for t, c in cells)
    export = (f"2024-03-25 14:30:0{t};{c};-60" for t, c in cells)
    for file in (lines("", rows), lines("Time;868;869", export)):
        with pytest.warns(UserWarning, match="line 3: .*1 damaged line"):
            assert_allclose(to_db(read_sweep(file).power[0]), [-50, -70])


def test_a_route_keeps_its_labels_though_most_rows_have_none():
    cells = [(t, cell) for t in range(16) for cell in ("AB"[t // 8], "", "")]
    rows = (f"{9 * t},0,{cell},{-50 - t - 2 * (not cell)}" for t, cell in cells)
    with pytest.warns(UserWarning, match="32 of 48 rows with no label"):
        route = read_route(lines("x,y,cellid,rsrp", rows))
    assert route.labels == ["A", "B"]
    assert_allclose(to_db(route.tensor[:8, 0, 0]), -50 - np.arange(8))


@pytest.mark.parametrize("heading", ["frequency.hz", "Frequency..Hz.", "frequency:Hz"])
def test_the_words_of_a_heading_may_be_joined_as_r_joins_them(heading):
    sensors = StringIO("name,x,y,gain.db,time.zone\na,0,0,3,+01:00\n")
    rows = (f"2024-01-01 12:00:00,a,{hertz},-50" for hertz in (1e8, 2e8))
    campaign = read_campaign(sensors, lines(f"time.stamp,sensor,{heading},rssi", rows))
    assert campaign.frequencies.tolist() == [1e8, 2e8]
    assert campaign.times[0] == np.datetime64("2024-01-01T11:00")
    assert_allclose(to_db(campaign.tensor), -53)
