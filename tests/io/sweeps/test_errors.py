"""A damaged sweep log gives a clear error or a correct result, in bounded memory."""

import gzip
import os
import struct
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sktensorcart.exceptions import TooLargeError
from sktensorcart.io import ReadError, encodings, files, limits
from tests.support.sweep_logs import (
    START,
    WRITERS,
    assert_db,
    at,
    fftw_hop,
    hackrf_record,
    hackrf_row,
    levels,
    read,
    rtl_power_row,
    scene_rows,
    soapy_record,
    soapy_row,
)

DB = levels(20, 3)
ROWS = {name: scene_rows(name, DB) for name in WRITERS}
ROW = rtl_power_row(START, 1e6, 1000, [-1, -2, -3, -4])
HOP = fftw_hop(START, 1e6, 10, [-1, -2])
RECORD = soapy_record(START, 1e6, 10, [-1, -2])
CROPPED = rtl_power_row(START, 1e6, 1000, DB[:6, 0], bins=4)
FUZZ = settings(max_examples=int(os.environ.get("SKTENSORCART_FUZZ_EXAMPLES", "150")))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("logs")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no complete row"),
        ("name,lat,lon\na,1,2\n", "holds no complete row"),
        ("words\n" * 99, "line 1: this does not start like a sweep log"),
        ([ROW, "x\n", "y\n"], "line 2: 'x' is not a row .* mostly damage.* 2 damaged against 1"),
        ([ROW, "Exiting...\n" * 60], "mostly damage"),
        ([HOP, "x\n" * 3], "mostly damage"),
        ([RECORD, RECORD[:-3], RECORD[:-3], RECORD[:-3], RECORD], "byte 72: .* mostly damage"),
        ([ROW, ROW, *[ROW[:-8] + "\n"] * 2], "line 3: .* laid out as rtl_power_keenerd"),
        (ROW.replace("2024-03-05", "05/03/2024"), "line 1: the date is ambiguous.*dayfirst"),
        (ROW.replace("2024-03-05", "45356"), "line 1: field 1 should be a date"),
        (ROW.replace("2024-03-05", "20241305"), "line 1: field 1 should be a date"),
        ([ROW, ROW.replace("-2.00", "9999")], "line 2: 9999 is too high for dB"),
        ([ROW, ROW, rtl_power_row(at(9), 1e6, 500, DB[:8, 0])], "line 3: the bin width changes"),
        ([ROW, hackrf_row(START, 1e8, DB[:5, 0])], "line 2: .* as hackrf_sweep writes"),
        (
            [soapy_row(START, 1e6, 10, values) for values in ([-90, -91], [1e-9, 2e-9])],
            "line 2: the values change between dB and linear",
        ),
        (fftw_hop(START, 1e6, 10, [1e-9, -1e-9]), "baseline"),
        (HOP.replace("start: 2024", "start: x"), "line 2: expected a time"),
        (RECORD.replace(b"F\x02", b"F\x03"), "byte 0: .* versions 1 and 2"),
        ([hackrf_record(0, [-1] * 5), hackrf_record(0, [-1] * 9)], "byte 40: .* bin width"),
        ([hackrf_record(0, [-1] * 9), hackrf_record(0, [-1] * 5)], "byte 56: .* bin width"),
        (struct.pack("<IQQ", 2**26, 0, 5_000_000), "holds no complete row"),
        (gzip.compress(ROW.encode())[:-8] + bytes(8), "gzip data are damaged"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_errors_name_file_place_and_cause(folder, content, message):
    with pytest.raises(ReadError, match=message) as caught:
        read(folder, content)
    assert str(caught.value).startswith(str(folder / "log"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            [ROW, "\n", ROW.replace("-2.00", "x"), ROW],
            "line 3: field 8 should be a number; got 'x'",
        ),
        ([ROW, ROW.replace("-2.00", "")], "line 2: field 8 should be a number"),
        ([ROW, "Exiting...\n"], "line 2: 'Exiting...' is not a row"),
        ([ROW, ROW[:-9], ROW], "line 2: a row was cut short"),
        ([ROW, ROW[:-22] + "\n", ROW], "line 2: .* makes 4 bins, but the row has 2 values"),
        ([ROW, ROW[:-8] + "\n", ROW], "line 2: the row has 4 values, but .* 5"),
        ([CROPPED, CROPPED[:-9] + "\n"], "line 2: the row has 6 values, but .* 7"),
        ([ROW, ROW.replace("1000.00", "0")], "line 2: .* is not a band"),
        ([ROW, ROW.replace("1004000", "nan")], "line 2: .* is not a band"),
        ([ROW, ROW.replace("1004000", "9" * 12)], "line 2: .* but the row has 5 values"),
        ([ROW, ROW.replace("03-05", "02-30")], "line 2: field 1 should be a date"),
        ([ROW, ROW.replace("12:00", "25:00")], "line 2: field 2 should be a time"),
        (HOP + HOP.replace("-2", "-2 5"), "line 15: expected a frequency and a value"),
        (HOP + HOP.replace("1000010", "5") + HOP, "line 1[45]: the frequencies of a hop should"),
        (HOP + "5 5\n", "line 9: this hop has no"),
        ([RECORD, RECORD[:-3], RECORD], "byte 72: the record was cut"),
        ([RECORD, soapy_record(START, 1e6, 10, [-1], payload=2**62)], "byte 72: the record claims"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_warnings_name_file_place_and_cause(folder, content, message):
    with pytest.warns(UserWarning, match=f"{message}.*Left out . damaged") as caught:
        read(folder, content)
    assert len(caught) == 1 and str(caught[0].message).startswith(str(folder / "log"))


def test_wrong_unit(folder):
    with pytest.raises(ValueError, match="unit should be"):
        read(folder, ROW, unit="watts")
    with pytest.raises(ValueError, match="line 1: -1 cannot be linear power"):
        read(folder, ROW, unit="linear")


def test_line_numbers_run_on_across_chunks(folder, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 200)
    with pytest.warns(UserWarning, match="line 41: field 8"):
        read(folder, (ROW * 40 + ROW.replace("-2.00", "x")).replace("\n", "\r\n"))


def test_check_size():
    limits.check_size((limits.MAX_ENTRIES, 1), "The tensor", "Coarsen it.")
    with pytest.raises(TooLargeError, match=r"The tensor would have 4,294,967,296 x .* Coarsen it"):
        limits.check_size(np.array([2**32, 2**32]), "The tensor", "Coarsen it.")


def test_limit_applies_to_the_rows_and_to_the_result(folder, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 5000)
    with pytest.raises(TooLargeError, match="the log up to here"):
        read(folder, ROW * 1000)
    sparse = [soapy_row(START, 1e6, 10, [-1] * 500)] + [soapy_row(START, 1e8, 10, [-1])] * 50
    with pytest.raises(TooLargeError, match="bins by sweeps would have 501 x 50"):
        read(folder, sparse)


@pytest.mark.parametrize("filler", [b"\0", b"7", b" " * 99 + b"\n", ROW.encode(), RECORD])
def test_gzip_that_expands_hugely(folder, monkeypatch, filler):
    monkeypatch.setattr(files, "CHUNK_BYTES", 2**16)
    monkeypatch.setattr(files, "ALWAYS_EXPANDED_BYTES", 2**16)
    monkeypatch.setattr(files, "MAX_EXPANSION", 20)
    gigabyte = gzip.compress(filler * (2**20 // len(filler))) * 1024
    with pytest.raises(TooLargeError, match="expands to more than 20 times"):
        read(folder, gigabyte)


def test_gzip_of_endless_empty_lines(folder):
    with pytest.raises(TooLargeError, match="2,000,000 lines"):
        read(folder, gzip.compress(b"\n" * 2**20) * 20)


def test_gzip_of_equal_values_is_read(folder, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 2**17)
    rows = "".join(rtl_power_row(at(t), 1e6, 100, ["-50.00"] * 8192) for t in range(20))
    packed = gzip.compress(rows.encode())
    assert len(rows) > files.MAX_EXPANSION * len(packed)
    assert_db(read(folder, packed), np.full((8192, 20), -50))


def test_endless_line(folder, monkeypatch):
    monkeypatch.setattr(encodings, "MAX_LINE_LENGTH", 2**20)
    with pytest.raises(TooLargeError, match="line 2: the line is longer"):
        read(folder, ROW + "7" * 2**22)


def peak_bytes(folder, content):
    tracemalloc.start()
    try:
        return read(folder, content), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_follows_the_result(folder, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 2**15)
    content = rtl_power_row(START, 1e6, 1000, levels(256)).encode() * 500
    sweep, peak = peak_bytes(folder, content)
    assert peak < 3 * sweep.power.nbytes


def test_one_long_row_does_not_size_the_short_ones(folder):
    rows = soapy_row(START, 1e6, 1, [-1] * 10_000) + "\n" * 10_000
    assert peak_bytes(folder, rows.encode())[1] < 10e6


@FUZZ
@given(name=st.sampled_from(list(WRITERS)), share=st.floats(0, 1), packed=st.booleans())
def test_cut_file_keeps_its_whole_rows(folder, name, share, packed):
    content = b"".join(ROWS[name])
    content = content[: round(share * len(content))]
    whole = int((np.cumsum([len(row) for row in ROWS[name]]) <= len(content)).sum())
    # Stored without compression, the archive can be cut after a known byte of the content.
    content = gzip.compress(content + b"12345", 0)[:-13] if packed else content
    try:
        sweep = read(folder, content)
    except ReadError as error:
        assert whole == 0 and "no complete row" in str(error)
        return
    present = np.isfinite(sweep.power)
    assert 5 * whole <= present.sum() <= 5 * whole + 5
    truth = DB[(sweep.frequencies // 1e6 - 100).astype(int), : len(sweep.times)]
    assert_db(sweep, np.where(present, truth, np.nan))


def assert_clear_error_or_sound_result(folder, content):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", ".*(could be dB|Left out|occurs twice)")
            sweep = read(folder, content, timezone="Europe/Berlin")
    except ReadError as error:
        assert str(error).startswith(str(folder / "log"))
        assert str(error).isprintable() and len(str(error)) < 600
        return
    assert sweep.power.shape == (len(sweep.frequencies), len(sweep.times))
    assert np.isfinite(sweep.frequencies).all() and (np.diff(sweep.frequencies) > 0).all()
    assert not np.isinf(sweep.power).any() and not (sweep.power < 0).any()


INSERTS = st.binary(max_size=4) | st.sampled_from(
    [*(bytes([c]) for c in b',\n\r\0#;"-.09e \t\x1c'), b"nan", b"1e308", b"9" * 30, b"\xff" * 8]
)


@FUZZ
@given(
    name=st.sampled_from(list(WRITERS)),
    edits=st.lists(st.tuples(st.integers(0, 3000), st.booleans(), INSERTS), min_size=1, max_size=4),
    packed=st.sampled_from([False, False, False, True]),
)
def test_mutated_file(folder, name, edits, packed):
    content = b"".join(ROWS[name])
    content = bytearray(gzip.compress(content, mtime=0) if packed else content)
    for place, overwrite, insert in edits:
        place %= len(content)
        content[place : place + overwrite * max(len(insert), 1)] = insert
    assert_clear_error_or_sound_result(folder, bytes(content))


@FUZZ
@given(
    start=st.sampled_from([b"", b"SDRFF\2", b"\x1f\x8b\x08", b"\xff\xfe", HOP.encode()[:66]]),
    rest=st.binary(max_size=200),
)
def test_random_bytes(folder, start, rest):
    assert_clear_error_or_sound_result(folder, start + rest)
