"""What loggers leave in a log costs the rows that it touches, and never gives a wrong number."""

import os
import warnings
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart.io import encodings, files
from tests.support.sweep_logs import (
    TEXT_FORMATS,
    WRITERS,
    assert_db,
    at,
    fftw_hop,
    keenerd_row,
    levels,
    read,
    scene_rows,
)

DB = levels(20, 5)
ROWS = {name: scene_rows(name, DB) for name in WRITERS}
GREETING = (
    b"Number of frequency hops: 4\nFound 1 device(s):\n  0:  Realtek, RTL2838UHIDIR, SN: 1\n\n"
    b"[R82XX] PLL not locked!\n"
)
INSERTS = {
    "zeros": bytes(300),
    "message": b"12 total sweeps completed, 3.00 sweeps/second\n",
    "message on a new line": b"\nUser cancel, exiting...\n",
    "greeting": GREETING,
}
FUZZ = settings(max_examples=int(os.environ.get("SKTENSORCART_FUZZ_EXAMPLES", "150")))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


def count_lost(folder, name, content):
    """Check that each value is at its own frequency and time; return how many are missing."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        sweep = read(folder, content)
    assert sweep.format == name and len(caught) <= 1
    assert_array_equal(sweep.frequencies // 1e6, np.arange(100, 120))
    if name == "hackrf_sweep_binary":
        sweeps = np.arange(len(sweep.times))
    else:
        sweeps = (sweep.times - np.datetime64(at(0))) // np.timedelta64(10, "s")
    present = np.isfinite(sweep.power)
    assert_allclose(sweep.power[present], 10 ** (DB[:, sweeps][present] / 10), rtol=1e-12)
    assert len(set(sweeps)) == len(sweeps)
    return DB.size - present.sum()


@pytest.mark.parametrize("row", [0, 6, 20])
@pytest.mark.parametrize(("insert", "count"), [("zeros", 1), ("message", 1), ("greeting", 4)])
@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_damage_between_rows_costs_nothing(folder, name, insert, count, row):
    with pytest.warns(UserWarning, match=f"Left out {count} damaged line"):
        sweep = read(folder, [*ROWS[name][:row], INSERTS[insert], *ROWS[name][row:]])
    assert_db(sweep, DB)


@pytest.mark.parametrize("row", [0, 6, 20])
@pytest.mark.parametrize("name", ["soapy_power_binary", "hackrf_sweep_binary"])
def test_zeros_between_records_cost_nothing(folder, name, row):
    with pytest.warns(UserWarning, match="Left out 1 damaged record"):
        assert_db(read(folder, [*ROWS[name][:row], bytes(301), *ROWS[name][row:]]), DB)


@FUZZ
@given(
    name=st.sampled_from(list(WRITERS)),
    row=st.integers(0, 19),
    back=st.integers(1, 300),
    insert=st.sampled_from([b"", *INSERTS.values()]),
    goes_on=st.booleans(),
    chunk_bytes=st.sampled_from([701, 2**20]),
)
def test_damage_inside_a_row_costs_that_row(folder, name, row, back, insert, goes_on, chunk_bytes):
    rows = list(ROWS[name])
    cut = -back % len(rows[row])
    # A program that prints a message lives to finish its row.
    goes_on |= insert.startswith(b"\n")
    rows[row] = rows[row][:cut] + insert + rows[row][cut:] * goes_on
    with patch.object(files, "CHUNK_BYTES", chunk_bytes):
        # Other bytes just after a binary record may as well have been inside it.
        assert count_lost(folder, name, rows) <= (10 if "binary" in name else 5)


@FUZZ
@given(name=st.sampled_from(list(WRITERS)), start=st.integers(0, 9999), size=st.integers(8, 120))
def test_zeros_in_place_of_bytes(folder, name, start, size):
    content = bytearray(b"".join(ROWS[name]))
    size = 64 if "binary" in name else size  # A few zeros among binary numbers may be numbers.
    start %= len(content) - size
    content[start : start + size] = bytes(size)
    assert count_lost(folder, name, bytes(content)) <= 5 * (size // len(ROWS[name][0]) + 2)


@pytest.mark.parametrize("name", ["rtl_power", "rtl_power_keenerd", "hackrf_sweep"])
@pytest.mark.parametrize("row", [0, 6])
@pytest.mark.parametrize("back", [2, 5, 9, 40])
def test_half_a_row_on_its_own_line(folder, name, row, back):
    rows = list(ROWS[name])
    rows[row] = rows[row][:-back] + b"\n"
    assert count_lost(folder, name, rows) == 5


@pytest.mark.parametrize("name", [*TEXT_FORMATS, "soapy_power_binary"])
def test_halves_of_two_sweeps_are_not_joined(folder, name):
    rows = ROWS[name]
    assert count_lost(folder, name, [*rows[:6], bytes(999), *rows[10:]]) == 20


def test_a_unix_time_that_lost_its_first_digits(folder):
    rows = [keenerd_row(f"{1_700_000_000 + t}, roof", 1e6, 1000, DB[:4, t]) for t in range(3)]
    with pytest.warns(UserWarning, match="2 damaged lines"):
        sweep = read(folder, [rows[0], "1Signal caught\n", rows[1][1:], rows[2]])
    assert_db(sweep, DB[:4, [0, 2]])


def test_the_only_hop_of_fftw_keeps_its_other_bins(folder):
    hop = fftw_hop(at(0), 1e8, 1000, [-1, -2, -3, -4, -5, -6])
    with pytest.warns(UserWarning, match="2 damaged lines"):
        sweep = read(folder, hop.replace("100002000", "100PLL not locked!\n002000"))
    assert_array_equal(sweep.frequencies, 1e8 + 1000 * np.arange(6))
    assert_db(sweep, np.c_[[-1, -2, np.nan, -4, -5, -6]])


def test_a_message_that_ends_a_comment_starts_no_sweep(folder):
    rows = list(ROWS["rtl_power_fftw"])
    rows[1] = rows[1].replace(b"output", b"output" + INSERTS["message"])
    assert count_lost(folder, "rtl_power_fftw", rows) == 0


def test_a_greeting_longer_than_the_log(folder):
    with pytest.warns(UserWarning, match="16 damaged lines"):
        assert_db(read(folder, [GREETING * 4, ROWS["rtl_power"][0]]), DB[:5, :1])


def test_zeros_make_no_line_too_long(folder, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 2**16)
    monkeypatch.setattr(encodings, "MAX_LINE_LENGTH", 2**18)
    with pytest.warns(UserWarning, match="zero bytes.* 2 damaged lines"):
        assert_db(read(folder, [bytes(2**19), *ROWS["rtl_power_fftw"], bytes(2**19)]), DB)
