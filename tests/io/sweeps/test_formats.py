"""Each format of sweep log gives the right power, frequencies and times."""

import codecs
import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart.io import files, read_sweep
from tests.support.sweep_logs import (
    START,
    TEXT_FORMATS,
    WRITERS,
    assert_db,
    at,
    fftw_hop,
    hackrf_row,
    keenerd_row,
    levels,
    read,
    rtl_power_row,
    scene_rows,
    soapy_record,
    soapy_row,
)

DB = levels(20, 3)
NAN = np.nan


@pytest.mark.parametrize("chunk_bytes", [97, 2**20])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format(tmp_path, monkeypatch, name, pack, chunk_bytes):
    monkeypatch.setattr(files, "CHUNK_BYTES", chunk_bytes)
    sweep = read(tmp_path, pack(b"".join(scene_rows(name, DB))))
    assert sweep.format == name
    assert_db(sweep, DB)
    half_bin = 0.5 if "hackrf" in name else 0
    assert_array_equal(sweep.frequencies, 1e6 * (100 + np.arange(20) + half_bin))
    timeless = name == "hackrf_sweep_binary"
    assert sweep.times.tolist() == ([None] * 3 if timeless else [at(0), at(10), at(20)])
    assert sweep.utc == ("soapy" in name or "fftw" in name)


def test_soapy_binary_version_1(tmp_path):
    sweep = read(tmp_path, soapy_record(at(0.25), 1e8, 1e3, [-10, -20], version=1))
    assert_db(sweep, [[-10], [-20]])
    assert sweep.times.tolist() == [at(0.25)]


def test_rtl_power_bins_of_a_megahertz(tmp_path):
    sweep = read(tmp_path, [rtl_power_row(START, low, 1e6, [-5]) for low in (24e6, 25e6)])
    assert sweep.frequencies.tolist() == [24.5e6, 25.5e6]


def test_cropped_hops_keep_their_own_grids(tmp_path):
    rows = [rtl_power_row(START, low, 1000, DB[:6, 0], bins=4) for low in (1e6, 1e6 + 4300)]
    sweep = read(tmp_path, rows)
    centres = np.r_[np.arange(-1000, 5000, 1000), np.arange(3300, 9300, 1000)]
    assert_array_equal(sweep.frequencies, 1e6 + np.sort(centres))
    assert_db(sweep, np.tile(DB[:6, 0], 2)[centres.argsort(), None])


def test_the_count_and_not_equal_values_tells_the_repeat(tmp_path):
    assert_db(read(tmp_path, keenerd_row(START, 1e6, 1000, [-1, -2, -2])), [[-1], [-2], [-2]])


@pytest.mark.parametrize("rate", [2_800_000, 2_000_000, 2_500_000])
def test_rounded_step_does_not_add_up_over_many_bins(tmp_path, rate):
    step = rate / 2**16
    sweep = read(tmp_path, rtl_power_row(START, 1e8, step, ["-1.00"] * 2**16))
    assert sweep.format == "rtl_power"
    assert_allclose(sweep.frequencies, 1e8 + step * np.arange(2**16), rtol=0, atol=0.01)


def test_keenerd_rows_of_different_lengths_with_unix_times(tmp_path):
    rows = [
        keenerd_row(f"{1_700_000_000 + t}, Dach Süd #2", 1e6 + 1e3 * a, 1000, DB[a:b, t])
        for t in range(3)
        for a, b in [(0, 8), (8, 12), (12, 20)]
    ]
    sweep = read(tmp_path, rows, timezone="Asia/Tokyo")
    assert_db(sweep, DB)
    assert sweep.utc
    assert_array_equal(sweep.times, np.datetime64(1_700_000_000, "s") + np.arange(3))


def test_overlapping_hops_are_averaged_in_linear_power(tmp_path):
    rows = [
        soapy_row(START, 1e6, 10, [-10, -10, -10, NAN]),
        soapy_row(START, 1e6 + 10, 10, [-20, NAN, NAN, -20]),
    ]
    assert_allclose(read(tmp_path, rows).power[:, 0], [0.1, 0.055, 0.1, NAN, 0.01])


@pytest.mark.parametrize(
    "word", ["nan", "-nan", "-nan(ind)", "-inf", "inf", "-1.#J", "1.#J", "-1.#IND00", "1.#QNAN"]
)
def test_spellings_of_missing(tmp_path, word):
    sweep = read(tmp_path, rtl_power_row(START, 1e6, 100, [word, -3, -4, word]))
    assert_db(sweep, [[NAN], [-3], [-4], [NAN]])
    hop = fftw_hop(START, 1e6, 100, [-77, -3]).replace("-77", word)
    assert_db(read(tmp_path, hop), [[NAN], [-3]])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_linear_logs_are_recognised(tmp_path, scale):
    power = scale * np.array([1.5, 2.25, 0, 3])
    for log in (
        keenerd_row(START, 1e6, 10, power, "{:.5g}"),
        soapy_row(START, 1e6, 10, power),
        fftw_hop(START, 1e6, 10, power),
        soapy_record(START, 1e6, 10, power),
    ):
        assert_allclose(read(tmp_path, log).power[:, 0], power, rtol=1e-6)


def test_positive_values(tmp_path):
    values = [3.25, 14.5, 20]
    for log in (rtl_power_row(START, 1e6, 10, values), keenerd_row(START, 1e6, 10, values)):
        assert_db(read(tmp_path, log), np.c_[values])
        assert_array_equal(read(tmp_path, log, unit="linear").power[:, 0], values)
    doubtful = soapy_row(START, 1e6, 10, values)
    assert_db(read(tmp_path, doubtful, unit="db"), np.c_[values])
    with pytest.warns(UserWarning, match="could be dB or linear"):
        assert_array_equal(read(tmp_path, doubtful).power[:, 0], values)


SAVED = {
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no spaces": lambda text: text.replace(", ", ","),
    "blank lines": lambda text: f"\n\n{text} \n\n",
}
SAVED_AS_TABLE = {
    "semicolons": lambda text: text.replace(", ", ";").replace(".", ","),
    "tabs": lambda text: text.replace(", ", "\t"),
    "quotes": lambda text: '"' + text.replace(", ", '","').replace("\n", '"\n"')[:-1],
    "padded": lambda text: text.replace("\n", ",,\n"),
    "header": lambda text: "Roof, 2024\ndate, time, lo, hi, step, samples, dB\n" + text,
    "comment": lambda text: f"{text}# {text.splitlines()[0]}\n",
    "slashes": lambda text: text.replace("2024-03-05", "2024/3/5"),
}


@pytest.mark.parametrize(
    ("name", "way"),
    [(name, way) for name in TEXT_FORMATS for way in SAVED]
    + [("rtl_power", way) for way in SAVED_AS_TABLE],
)
def test_ways_of_saving(tmp_path, monkeypatch, name, way):
    monkeypatch.setattr(files, "CHUNK_BYTES", 333)
    text = b"".join(scene_rows(name, DB)).decode()
    sweep = read(tmp_path, (SAVED | SAVED_AS_TABLE)[way](text))
    assert_db(sweep, DB)
    assert sweep.times.tolist() == [at(0), at(10), at(20)]


@pytest.mark.parametrize(
    ("name", "kept"), [("rtl_power", True), ("hackrf_sweep", True), ("soapy_power", False)]
)
def test_last_line_without_an_end_is_kept_only_if_plainly_whole(tmp_path, name, kept):
    sweep = read(tmp_path, b"".join(scene_rows(name, DB))[:-1])
    assert np.isnan(sweep.power).sum() == (0 if kept else 5)


@pytest.mark.parametrize(
    ("hops", "seconds", "sweeps"),
    [
        ("acbdacbd", "0 0 1 1 1 2 2 3", "acbd acbd"),  # the clock ticks inside sweeps
        ("ababab", "0 0 0 0 0 0", "ab ab ab"),  # and not between them
        ("cdabcdab", "0 0 0 0 9 9 9 9", "cdab cdab"),  # the higher range first
        ("abcababc", "0 0 0 9 9 99 99 99", "abc ab abc"),  # restarted
        ("ababcabc", "0 0 99 99 99 109 109 109", "ab abc abc"),  # in the first sweep
        ("abcbcabc", "0 0 0 9 9 18 18 18", "abc bc abc"),  # a row is lost
        ("acabcabc", "0 1 9 10 11 18 19 20", "ac abc abc"),  # in the first sweep
        ("abcbcabc", "0 1 2 10 11 18 19 20", "abc bc abc"),
        ("cabcabc", "0 9 9 9 18 18 18", "c abc abc"),  # the head is lost
        ("ababcdcd", "0 0 1 1 2 2 3 3", "ab ab cd cd"),  # another band
        ("aacc", "0 1 2 3", "a a c c"),
        ("ababcd", "0 0 1 1 99 99", "ab ab cd"),
        ("abcd", "0 0 99 99", "ab cd"),
        ("abcd", "0 60 120 180", "abcd"),  # slow hops
    ],
)
def test_sweep_boundaries(tmp_path, hops, seconds, sweeps):
    times = [at(int(second)) for second in seconds.split()]
    rows = [hackrf_row(times[k], 5e6 * ord(hop), [-k]) for k, hop in enumerate(hops)]
    bands, row, starts = sorted(set(hops)), 0, []
    expected = np.full((len(bands), len(sweeps.split())), NAN)
    for column, members in enumerate(sweeps.split()):
        starts.append(times[row])
        for hop in members:
            expected[bands.index(hop), column] = -row
            row += 1
    sweep = read(tmp_path, rows)
    assert_db(sweep, expected)
    assert sweep.times.tolist() == starts


def test_second_blank_line_ends_an_fftw_sweep(tmp_path):
    hops = [fftw_hop(START, low, 10, [-1, -2]) for low in (1e6, 2e6)]
    assert read(tmp_path, "".join(hops)).power.shape == (4, 1)
    assert read(tmp_path, "\n".join(hops)).power.shape == (4, 2)


@pytest.mark.parametrize(
    ("file", "name", "shape", "first", "last", "power"),
    [
        ("rtl_power_fm.csv", "rtl_power", (128, 299), 76.45e6, 76_549_218.75, 10**-2.768),
        ("rtl_power_wide_bins.csv", "rtl_power", (3, 1), 24.5e6, 26.5e6, 10**-2.414),
        ("hackrf_sweep.txt", "hackrf_sweep", (6000, 1), 0.5e6, 5999.5e6, 10**-0.83),
        ("soapy_power_text.csv", "soapy_power", (1068, 1), 430e6, 440.67e6, 10**-10.936642),
        (
            "soapy_power_binary.csv",
            "soapy_power_binary",
            (1068, 1),
            430e6,
            440.67e6,
            10**-10.936642,
        ),
        ("rtl_power_fftw.dat", "rtl_power_fftw", (1024, 7), 1419405750, 1421403800, 1.90424e-5),
    ],
)
def test_real_logs(data_dir, file, name, shape, first, last, power):
    sweep = read_sweep(str(data_dir / "sweeps" / file))
    assert (sweep.format, sweep.power.shape) == (name, shape)
    assert_allclose(sweep.frequencies, np.linspace(first, last, shape[0]), rtol=0, atol=10)
    assert_allclose(sweep.power[0, 0], power, rtol=1e-5)
    assert np.isfinite(sweep.power).all()
