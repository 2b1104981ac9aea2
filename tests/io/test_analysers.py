"""Exports of hand-held analysers, however they were saved."""

import gzip
import re
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sktensorcart import from_db
from sktensorcart.io import read_campaign
from sktensorcart.io.following.feeds import LogFeed, Progress
from tests.io.test_fuzz import EDITS, FUZZ, damaged, result_or_none
from tests.support.sweep_logs import assert_db, read

pytestmark = pytest.mark.filterwarnings("error")

HERTZ = [868e6, 868.25e6, 868.5e6, 868.75e6]
DB = np.array([[-101.5, -100], [-55, -54.5], [-99, -98.5], [-102.5, -103]])
TIMES = [datetime(2024, 3, 25, 14, 30, 5, 250_000), datetime(2024, 3, 25, 14, 30, 7, 40_000)]
TITLE = (
    "RF Explorer CSV data file: RFExplorer PC Client - Format v005\nStart Frequency: 868MHZ\n"
    "Step Frequency: 250KHZ\nTotal data entries: 2\nData points per entry: 4\n"
)
TABLE = TITLE + (
    "Sweep\tDate\tTime\tMilliseconds\t0868.000\t0868.250\t0868.500\t0868.750\n"
    "0\t3/25/2024\t14:30:05\t.250\t-101.5\t-55\t-99\t-102.5\n"
    "1\t3/25/2024\t14:30:07\t.040\t-100\t-54.5\t-98.5\t-103\n"
)


def trace(spelling, scale=1.0):
    return "".join(
        spelling.format(f / scale, db) + "\n" for f, db in zip(HERTZ, DB[:, 0], strict=True)
    )


TRACES = {
    "RF Explorer": trace("{:.3f}\t{:.2f}", 1e6),
    "tinySA Ultra": trace("{:.0f}, {:e}  "),
    "tinySA-App": trace("{:.0f};{:.2f}").replace(".", ","),
    "header": "Roof, 2024\nFrequency (kHz),Level (dBm)\n" + trace("{:.0f},{}", 1e3),
    "level first": "dBm;GHz\n" + trace("{1};{0}", 1e9),
    "numbered": "Point,Frequency_MHz,Amplitude\n" + trace("7,{},{}", 1e6),
    "units": trace("{} MHz, {} dBm", 1e6),
    "grouped": trace('"{:,.0f}","{}"'),
    "spaces": trace("{:.3f} {}", 1e6).replace(".", ","),
    "falling": "".join(trace("{:.0f},{}").splitlines(True)[::-1]),
}
SAVED = {
    "plain": str,
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
    "title": lambda text: f"Dach Süd, 25.03.2024\n\n{text}\n".encode("cp1252"),
    "capitals": str.upper,
    "no last line end": str.rstrip,
}
TABLES = {
    "commas": TABLE.replace("\t", ","),
    "spaces": TABLE.replace("\t", " "),
    "quotes": re.sub(r"[^\t\n]+", r'"\g<0>"', TABLE.replace(".", ",")).replace("\t", ","),
    "German": TABLE.replace("\t", ";").replace(".", ",").replace("3/25/2024", "25.03.24"),
    "British": TABLE.replace("3/25/", "25/03/"),
    "named month": TABLE.replace("3/25/2024", "25-Mar-24"),
    "12 hours": re.sub(r"14(:30:0\d)", r"2\1 PM", TABLE),
    "padded": TABLE.replace("\n", "\t\t\n"),
    "reversed columns": "".join(
        ";".join(["", *line.split("\t")[::-1]]) + "\n" for line in TABLE.splitlines()[5:]
    ),
    "whole milliseconds": TABLE.replace("\t.", "\t"),
    "one time column": "timestamp,868 MHz,868.25 MHz,868.5 MHz,868.75 MHz\n"
    + "".join(f"{t.isoformat()},{','.join(map(str, DB[:, k]))}\n" for k, t in enumerate(TIMES)),
}


@pytest.mark.parametrize(
    "content", [*TABLES.values(), *(save(TABLE) for save in SAVED.values())], ids=[*TABLES, *SAVED]
)
def test_tables(tmp_path, content):
    sweep = read(tmp_path, content)
    assert_db(sweep, DB)
    assert (sweep.frequencies.tolist(), sweep.times.tolist()) == (HERTZ, TIMES)
    assert (sweep.format, sweep.utc, sweep.bin_width) == ("analyser_table", False, 250e3)


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("kind", TRACES)
def test_traces(tmp_path, kind, way):
    sweep = read(tmp_path, SAVED[way](TRACES[kind]))
    assert_db(sweep, DB[:, :1])
    assert (sweep.frequencies.tolist(), sweep.times.tolist()) == (HERTZ, [None])
    assert sweep.format == "analyser_trace"


def test_early_rf_explorer_without_a_header(tmp_path):
    sweep = read(tmp_path, TITLE + "0\t-101.5\t-55\t-99\t-102.5\n1\t-100\t-54.5\t-98.5\t-103\n")
    assert_db(sweep, DB)
    assert sweep.frequencies.tolist() == HERTZ


def test_joined_exports(tmp_path):
    assert_db(read(tmp_path, TABLE + TABLE.replace("14:30", "14:31")), np.c_[DB, DB])
    assert_db(read(tmp_path, TRACES["header"] * 2), DB[:, [0, 0]])


def test_further_traces_are_named(tmp_path):
    with pytest.warns(UserWarning, match="holds 2 traces. Only the first"):
        assert_db(read(tmp_path, trace("{:.0f}, {}  -120.5  ")), DB[:, :1])


def test_a_trace_in_milliwatts(tmp_path):
    assert_allclose(read(tmp_path, "MHz,Power (mW)\n1,2\n2,3\n").power, [[2], [3]])


def test_frequencies_that_could_be_kilohertz(tmp_path):
    with pytest.warns(UserWarning, match="could be in Hz or kHz"):
        read(tmp_path, trace("{:.0f},{}", 1e3))


def test_day_or_month_first(tmp_path):
    unsure = TABLE.replace("3/25/", "3/4/")
    with pytest.warns(UserWarning, match="month first.*dayfirst=True"):
        assert read(tmp_path, unsure).times[0].item().month == 3
    with pytest.raises(ValueError, match=r"line 2: the date is ambiguous.*dayfirst=True"):
        read(tmp_path, unsure.removeprefix(TITLE))
    assert read(tmp_path, unsure, dayfirst=True).times[0].item().month == 4
    midnight = unsure.replace("3/4/2024\t14:30:07", "4/4/2024\t00:00:01")
    assert read(tmp_path, midnight).times[0].item().month == 4
    with pytest.raises(ValueError, match="goes against dayfirst=True"):
        read(tmp_path, TABLE, dayfirst=True)


@pytest.mark.parametrize("fault", ["2\t3/25/2024\t14:30:09\t.000\t", "2\t3/2\0\0\0\n", "2\t-9\n"])
def test_a_damaged_row_costs_only_itself(tmp_path, fault):
    with pytest.warns(UserWarning, match="line 9: .*1 damaged line"):
        assert_db(read(tmp_path, TABLE + fault), DB)


def test_empty_cells_are_gaps(tmp_path):
    sweep = read(tmp_path, TABLE.replace("-55", "").replace("-103", ""))
    assert_db(sweep, np.where(np.isin(DB, [-55, -103]), np.nan, DB))


def test_a_cut_last_level_is_left_out(tmp_path):
    with pytest.warns(UserWarning, match="1 damaged line"):
        assert_db(read(tmp_path, TABLE[:-2]), DB[:, :1])


def test_mostly_damage_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"line 9: .* 3 damaged against 2 sound"):
        read(tmp_path, TABLE + "2\t-9\n" * 3)


@pytest.mark.parametrize(
    "content",
    ["time,a,b\n0,-60,-70\n1,-61,-71\n", "1,0,0\n2,0,5\n", "time,1,2\n2024-03-25 14:30,-60,-70\n"],
)
def test_other_tables_are_not_exports(tmp_path, content):
    with pytest.raises(ValueError, match="sweep log"):
        read(tmp_path, content)


def test_campaigns_of_exports(tmp_path):
    files = {"a": TABLE, "b": TABLES["German"], "c1": TRACES["spaces"], "d": TRACES["tinySA-App"]}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    (table := tmp_path / "sensors.csv").write_text("name,x,y,file\na,0,0,a\nb,9,0,b\n")
    assert_allclose(read_campaign(table).tensor, [from_db(DB)] * 2)
    table.write_text("name,x,y,file\nc,0,0,c*\nd,9,0,d\n")
    with pytest.warns(UserWarning, match="matched in order"):
        assert_allclose(read_campaign(table).tensor, [from_db(DB[:, :1])] * 2)


def test_an_export_is_not_followed(tmp_path):
    (tmp_path / "a").write_text(TABLE)
    feed = LogFeed(tmp_path / "a", Progress(), 0, None, "auto")
    with pytest.raises(ValueError, match="is an analyser's export"):
        feed.read()
    feed.tail.close()


@FUZZ
@given(text=st.sampled_from([TABLE, *TABLES.values(), *TRACES.values()]), edits=EDITS)
def test_a_damaged_export(tmp_path_factory, text, edits):
    folder = tmp_path_factory.getbasetemp()
    if sweep := result_or_none(lambda: read(folder, damaged(text.encode(), edits)), folder):
        assert sweep.power.shape == (len(sweep.frequencies), len(sweep.times))
        assert (np.diff(sweep.frequencies) > 0).all() and np.isfinite(sweep.frequencies).all()
        assert not np.isinf(sweep.power).any() and not (sweep.power < 0).any()
