"""An export is found by its content, under any preamble, in the units that it states."""

import gzip
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sktensorcart.io import ReadError, limits
from tests.io.test_fuzz import EDITS, FUZZ, damaged, result_or_none
from tests.support.sweep_logs import assert_db, read

pytestmark = pytest.mark.filterwarnings("error")

HERTZ = 470e6 + 25e3 * np.arange(41)
SWEEPS = np.random.default_rng(0).normal(-105, 1, (41, 20)).round(2)
SWEEPS[20] = -55
DBM = SWEEPS[:, 0]
DBUV = DBM + 90 + 10 * np.log10(50)
TEN = datetime(2025, 6, 14, 10)
SETTINGS = "".join(f"Setting {k},{k},\n" for k in range(150))


def rows(spelling, *columns):
    return "".join(spelling.format(*row) + "\n" for row in zip(*columns, strict=True))


def side_by_side(*columns):
    table = np.column_stack(columns)
    return "".join(",".join(map(str, row)) + "\n" for row in table.tolist())


def block(name, levels):
    title = f"Trace {name}:;;\nx-Unit;Hz;\ny-Unit;dBµV;\nValues;41;\n"
    return title + rows("{:.0f};{};", HERTZ, levels).replace(".", ",")


PLAIN = side_by_side(HERTZ, DBM)
EXPORTS = {
    "unit in the preamble": "Trace\nSwept SA\nRef Level,-10 dBm\nX Axis Units,Hz\n"
    f"Y Axis Units,dBuV\nDATA\n{side_by_side(HERTZ, DBUV)}",
    "semicolons": "Type;FSV;\nDate;03.Feb 18;\nStart;470000000;Hz\n" + block(1, DBUV),
    "marked lines": "! FILETYPE CSV\n! DATA Freq,SA\n! FREQ UNIT kHz\n! DATA UNIT dBmV\nBEGIN\n"
    f"{side_by_side(HERTZ / 1e3, DBUV - 60)}END\n",
    "zero bytes": "Ref\0,0.00dBm\0\n\0\nTrace Data:(Unit:dBm)\0\nFrequency(Hz)\0,Trace1\0,\0\n"
    + rows("{}\0,{}\0,\0", HERTZ, DBM),
    "level first": f"{SETTINGS}Limit1 Start,,66.5,dBm,\n1,C,470500000,Hz,52,dBuV\n"
    "2,C,470600000,Hz,3,dBuV\n[Trace]\nScan1,,dBuV,-1,-1\nNumberPoints,41\nXUnits,Hz\n"
    + side_by_side(DBUV, HERTZ),
    "numbered points": "UNITS=0\n# Begin TRACE A Data\n"
    + rows("P_{}={} , {} MHz", range(41), DBM, HERTZ / 1e6)
    + "\n# Data Done\n",
    "units in cells of their own": rows("P_{}, {} , {} , MHz", range(41), DBM, HERTZ / 1e6),
    "range and trailer": "Receiver;\nRFUnit;dBm\n\nFrequency Range [kHz];470000;471000;\n"
    "Frequency;RF level (%);RF level;Memory (%);Memory;Squelch (%);Squelch\n"
    + rows("{:.0f};12.5;{};;;12.5;5", HERTZ / 1e3, DBM)
    + "\nMarker;0\nIndex;Comment\n\nScales;7\nLevel (%);Level (units)\n25;10\n37.5;15\n50;20\n",
    "markers around": "Markers\n470.5,-55\n470.7,-99\nPoints,41\nData\nMHz,dBm\n"
    f"{side_by_side(HERTZ / 1e6, DBM)}Markers\nMHz,dBm\n470.5,-55\n470.7,-99\n",
    "row of units": "Frequency,Level\nGHz,dBW\n" + side_by_side(HERTZ / 1e9, DBM - 30),
    "watts": "Freq [Hz],Power [W]\n" + side_by_side(HERTZ, 10 ** (DBM / 10 - 3)),
    "volts": "Y Unit,V\n" + side_by_side(HERTZ, 10 ** (DBUV / 20 - 6)),
    "75 ohms": "Input Impedance,75 Ohm\nHz,dBuV\n" + side_by_side(HERTZ, DBUV + 10 * np.log10(1.5)),
    "unit in each cell": rows("{} Hz\t{:.9f} dBµV", HERTZ, DBUV),
    "centre and span": "Center: 470.5 MHz\nSpan: 1000 kHz\n" + rows("{}", DBM),
    "decimal commas alone": "Start;470;MHz\nStep;25;kHz\n" + rows("{}", DBM).replace(".", ","),
}
SAVED = {
    "plain": str,
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": lambda text: gzip.compress(text.rstrip().encode("cp1252")),
}
BAND = "2025-06-14-100000,Start,470000000,Stop,471000000,fStep,25000,Points,41,RBW,30\n"


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("kind", EXPORTS)
def test_exports(tmp_path, kind, way):
    sweep = read(tmp_path, SAVED[way](EXPORTS[kind]))
    assert_allclose(10 * np.log10(sweep.power), DBM[:, None], atol=1e-6)
    assert (sweep.frequencies.tolist(), sweep.times.tolist()) == (HERTZ.tolist(), [None])


@pytest.mark.parametrize("count", [5, 20])
@pytest.mark.parametrize("has_frequencies", [True, False])
def test_sweeps_in_columns(tmp_path, count, has_frequencies):
    levels = SWEEPS[:, :count]
    text = side_by_side(HERTZ, levels) if has_frequencies else BAND + side_by_side(levels)
    sweep = read(tmp_path, text)
    assert_db(sweep, levels)
    assert sweep.frequencies.tolist() == HERTZ.tolist()


def test_a_lost_row_does_not_shift_implied_frequencies(tmp_path):
    lines = side_by_side(SWEEPS).splitlines(True)
    with pytest.warns(UserWarning, match="line 7: .*1 damaged line"):
        sweep = read(tmp_path, [BAND, *lines[:5], "-10x" + lines[5], *lines[6:]])
    assert sweep.frequencies.tolist() == np.delete(HERTZ, 5).tolist()
    with pytest.raises(ReadError, match="40 rows of levels are not the 41 points"):
        read(tmp_path, [BAND, *lines[1:]])


def test_columns_headed_by_times(tmp_path):
    text = "Hz,2025-06-14 10:00:00,2025-06-14 10:00:05\n" + side_by_side(HERTZ, SWEEPS[:, :2])
    sweep = read(tmp_path, text)
    assert_db(sweep, SWEEPS[:, :2])
    assert sweep.times.tolist() == [TEN, TEN.replace(second=5)]


@pytest.mark.parametrize(
    "title",
    [
        "Frequency,Max Hold,Min Hold,Clear Write,Average,Max Hold 2\n",
        "Trace Type,Maxhold,Minhold,Clearwrite,Average,Maxhold\nY Axis Units,dBm\nDATA\n",
    ],
)
def test_held_traces_are_not_sweeps(tmp_path, title):
    with pytest.warns(UserWarning, match="holds 5 traces. Only the one in column 4, 'Clear"):
        sweep = read(tmp_path, title + side_by_side(HERTZ, DBM + 3, DBM - 3, SWEEPS[:, :3]))
    assert_db(sweep, SWEEPS[:, :1])


def test_traces_below_each_other_are_not_sweeps(tmp_path):
    with pytest.warns(UserWarning, match="holds 2 traces. Only the first"):
        assert_db(read(tmp_path, block(1, DBUV) + block(2, DBUV + 3)), SWEEPS[:, :1])


def test_frames_below_each_other_are_sweeps(tmp_path):
    frames = [
        f"Frame;{k};\nTimestamp;14.Jun 2025;10:00:0{k}\n" + rows("{};{}", HERTZ, SWEEPS[:, k])
        for k in range(2)
    ]
    sweep = read(tmp_path, ["Trace 1:;;\ny-Unit;dBm;\n", *frames])
    assert_db(sweep, SWEEPS[:, :2])
    assert sweep.times.tolist() == [TEN, TEN.replace(second=1)]


@pytest.mark.parametrize(
    "title",
    [
        "Spectrum 1,6/14/2025 10:00:00 AM\nGNSS Time,2020-01-01T00:00:00-06:00,\n",
        "Date;14.06.2025\nTime;10:00:00\nSweep Time;0.02;s\n",
        "Date/Time;14-06-2025 10-00-00 AM\n",
        "! TIMESTAMP Saturday, 14 June 2025 10:00:00\n",
        "# Saved: 2025-06-14T10:00:00\nLast calibration,2024-01-01 08:00:00\n",
    ],
)
def test_the_time_in_the_preamble(tmp_path, title):
    assert read(tmp_path, title + PLAIN).times.tolist() == [TEN]


def test_an_ambiguous_date_costs_only_the_time(tmp_path):
    text = "Date,06/07/2025 10:00:00\n" + PLAIN
    with pytest.warns(UserWarning, match="dayfirst=True.*without times"):
        assert read(tmp_path, text).times.tolist() == [None]
    assert read(tmp_path, text, dayfirst=True).times.tolist() == [datetime(2025, 7, 6, 10)]


@pytest.mark.parametrize(
    ("title", "warning"),
    [("", "may be dBµV"), ("Y Axis Units,dBµV/m\n", "field str"), ("f,e_dbuvm\n", "field str")],
)
def test_levels_that_are_not_dbm_get_a_warning(tmp_path, title, warning):
    with pytest.warns(UserWarning, match=warning):
        assert_db(read(tmp_path, title + side_by_side(HERTZ, DBUV + 9)), DBUV[:, None] + 9)


def test_a_table_of_sweeps_in_dbuv(tmp_path):
    text = "Unit: dBuV\nTime," + side_by_side([HERTZ]) + "2025-06-14 10:00," + side_by_side([DBUV])
    assert_db(read(tmp_path, text), SWEEPS[:, :1])


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("RBW,10 kHz\n" + rows("{}", DBM), "no line states the band"),
        ("Type;FSV;\nSpan;1000;Hz\nValues;0;\n", "no trace was found"),
        ('<?xml version="1.0"?>\n<scan freq_units="KHz"/>\n', "XML.*as CSV"),
        ("time,freq,level\n0,470,-60\n1,471,-61\n", "'time', 'freq', 'level'.*table of readings"),
        ("x-Unit;s;\ny-Unit;dBm;\n" + rows("{};{}", np.arange(41) / 1e3, DBM), "zero span"),
    ],
)
def test_a_refusal_fits_the_file(tmp_path, content, advice):
    with pytest.raises(ReadError, match=advice) as refusal:
        read(tmp_path, content)
    assert "rtl_power" not in str(refusal.value)


def test_a_log_with_rising_unix_times_is_no_export(tmp_path):
    log = rows(
        "{}, roof, 1000000, 1004000, 1000, 8, -60.10, -61.20, -62.30, -63.40",
        range(10**9, 10**9 + 41),
    )
    assert read(tmp_path, "Frequency survey (dBm)\n" + log).format == "rtl_power_keenerd"


def test_a_large_export_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 10_000)
    with pytest.raises(ReadError, match=r"line 1000: .*the limit"):
        read(tmp_path, side_by_side(470e6 + np.arange(5000), np.full(5000, -99)))


@FUZZ
@given(text=st.sampled_from([*EXPORTS.values(), BAND + side_by_side(SWEEPS[:, :5])]), edits=EDITS)
def test_a_damaged_export(tmp_path_factory, text, edits):
    folder = tmp_path_factory.getbasetemp()
    if sweep := result_or_none(lambda: read(folder, damaged(text.encode(), edits)), folder):
        assert sweep.power.shape == (len(sweep.frequencies), len(sweep.times))
        assert (np.diff(sweep.frequencies) > 0).all() and np.isfinite(sweep.frequencies).all()
        assert not np.isinf(sweep.power).any() and not (sweep.power < 0).any()


def test_sweeps_in_rows_under_a_stated_band(tmp_path):
    sweep = read(
        tmp_path, "# Start=470 MHz\n# Stop=471 MHz\n# Step=25 kHz\n" + side_by_side(SWEEPS.T)
    )
    assert_db(sweep, SWEEPS)
    assert sweep.frequencies.tolist() == HERTZ.tolist()


def test_three_columns_without_headings(tmp_path):
    with pytest.warns(UserWarning, match="3 columns of levels were read as sweeps"):
        assert_db(read(tmp_path, side_by_side(HERTZ, SWEEPS[:, :3])), SWEEPS[:, :3])
    for text in (
        side_by_side(HERTZ, DBM, DBM + 1, DBM - 1),
        rows("{:.0f}, {}  {}  {}", HERTZ, *SWEEPS.T[:3]),
    ):
        with pytest.warns(UserWarning, match="holds 3 traces. Only the first"):
            assert_db(read(tmp_path, text), SWEEPS[:, :1])


@pytest.mark.parametrize("cell", ["", "#DIV/0!", "4x0", "about 470.0"])
def test_a_damaged_first_row_is_counted(tmp_path, cell):
    with pytest.warns(UserWarning, match="line 2: .*1 damaged line"):
        sweep = read(tmp_path, f"Hz,dBuV\n{cell},2.5\n" + side_by_side(HERTZ, DBUV))
    assert_db(sweep, SWEEPS[:, :1])


def test_a_short_export_of_another_band_is_no_trailer(tmp_path):
    title = "Roof\nScan\nHz,dBm\n"
    sweep = read(tmp_path, [title, PLAIN, title, "868000000,-70\n868025000,-71\n"])
    assert_allclose(sweep.power[-2:, 1], [1e-7, 10**-7.1])
