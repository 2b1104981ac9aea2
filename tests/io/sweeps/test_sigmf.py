"""SigMF recordings become calibrated spectra, with their frequencies, times and positions."""

import gzip
import io
import json
import lzma
import sys
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch
from sigmf import SigMFFile

from sktensorcart.cli import main
from sktensorcart.io import Projection, ReadError, read_campaign, read_sweep
from sktensorcart.io.sensors import read_sensors
from tests.io.test_fuzz import EDITS, FUZZ, damaged, result_or_none

RATE, CENTRE, START = 200_000, 433_920_000, np.datetime64("2025-06-01T08:00:00", "us")
MS = np.timedelta64(1, "ms")


def noise(count, power=1e-3, seed=0):
    return np.random.default_rng(seed).normal(0, np.sqrt(power / 2), (count, 2)) @ [1, 1j]


def tone(count, offset=30e3, amplitude=0.5):
    return amplitude * np.exp(2j * np.pi * offset / RATE * np.arange(count))


def capture(start=0, frequency=CENTRE, ms=0, **more):
    fields = {"frequency": frequency, "datetime": None if ms is None else f"{START + ms * MS}Z"}
    return start, {f"core:{k}": v for k, v in (fields | more).items() if v is not None}


def point(latitude, longitude):
    return {"type": "Point", "coordinates": [longitude, latitude, 500.0]}


def encode(samples, datatype):
    kind, _, order = datatype[1:].partition("_")
    dtype = np.dtype(f"{'>' if order == 'be' else '<'}{kind[0]}{int(kind[1:]) // 8}")
    parts = np.stack([samples.real, samples.imag], axis=-1) if datatype[0] == "c" else samples.real
    if dtype.kind != "f":
        parts = np.floor((parts + (dtype.kind == "u")) * 2.0 ** (8 * dtype.itemsize - 1))
    return parts.astype(dtype).tobytes()


def record(base, samples, captures=None, datatype="cf32_le", archive=False, **more):
    """Write a recording with the format's own package, and return the path of its metadata."""
    data, meta = (base.with_name(f"{base.name}.sigmf-{end}") for end in ("data", "meta"))
    base.parent.mkdir(exist_ok=True)
    data.write_bytes(encode(samples, datatype))
    fields = {"datatype": datatype, "sample_rate": RATE} | more
    recording = SigMFFile(data_file=data, global_info={f"core:{k}": v for k, v in fields.items()})
    for start, fields in captures or [capture()]:
        recording.add_capture(start, fields)
    meta.write_text(recording.dumps())
    if archive:
        recording.archive(str(base.with_name("packed.sigmf")))
    return meta


def edit(meta, change):
    content = json.loads(meta.read_text())
    change(content)
    meta.write_text(json.dumps(content))


def peaks(sweep):
    return sweep.frequencies[np.nanargmax(sweep.power, axis=0)]


def test_bins_are_those_of_welchs_method_and_sum_to_the_power(tmp_path):
    samples = tone(40_000) + noise(40_000, 0.01)
    sweep = read_sweep(record(tmp_path / "a", samples))
    assert (sweep.format, sweep.utc, sweep.bin_width, sweep.position) == ("sigmf", True, 1e4, None)
    assert_array_equal(sweep.frequencies, CENTRE + 1e4 * np.arange(-10, 10))
    assert_array_equal(sweep.times, START + np.array([0, 100]) * MS)
    assert_allclose(sweep.power.sum(axis=0), 0.26, rtol=0.02)
    _, lines = welch(samples[:20_000], RATE, nperseg=80, return_onesided=False, detrend=False)
    expected = np.convolve(np.fft.fftshift(lines) * RATE / 80, [0.5, 1, 1, 1, 0.5], "same")[::4]
    assert_allclose(np.delete(sweep.power[:, 0] / expected, [0, 10]), 1, rtol=0.01)  # edge, centre


@pytest.mark.parametrize(
    "datatype", ["cf64_be", "ci32_le", "ci16_be", "cu16_le", "ci8", "cu8", "rf32_be", "ru8"]
)
def test_every_type_of_sample_has_one_scale_and_no_spike(tmp_path, datatype):
    samples = tone(20_000) + noise(20_000) + (0.1 - 0.05j)
    sweep = read_sweep(record(tmp_path / "a", samples, datatype=datatype))
    assert peaks(sweep) == CENTRE + 30e3
    assert_allclose(sweep.power.sum(), 0.251 if datatype[0] == "c" else 0.1255, rtol=0.02)
    assert_allclose(sweep.power[sweep.frequencies == CENTRE], 5e-5, rtol=0.3)


def test_a_carrier_beside_the_centre_is_kept(tmp_path):
    sweep = read_sweep(record(tmp_path / "a", tone(20_000, offset=500) + 0.3))
    assert_allclose(sweep.power.sum(), 0.25, rtol=0.01)


def test_a_spike_that_wanders_is_taken_out(tmp_path):
    wander = 0.1 + 0.03 * np.sin(2 * np.pi * 7 * np.arange(60_000) / RATE)
    sweep = read_sweep(record(tmp_path / "a", noise(60_000) + wander))
    assert_allclose(sweep.power, 5e-5, rtol=0.25)


def test_every_name_and_archive_gives_the_same(tmp_path):
    meta = record(tmp_path / "a.1", noise(2000), archive=True)
    tar = (tmp_path / "packed.sigmf").read_bytes()
    (tmp_path / "b.sigmf.gz").write_bytes(gzip.compress(tar))
    (tmp_path / "c.sigmf.xz").write_bytes(lzma.compress(tar, preset=0))
    with zipfile.ZipFile(tmp_path / "d.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            archive.write(path, f"d/{path.name}")
    for name in ("a.1", "a.1.sigmf-data", "packed.sigmf", "packed", "b", "c", "d.sigmf.zip"):
        assert_array_equal(read_sweep(tmp_path / name).power, read_sweep(meta).power)
    with pytest.raises(ReadError, match="only from a path"):
        read_sweep(io.BytesIO(tar))


def test_a_pass_of_hops_is_a_sweep(tmp_path):
    hops = [capture(2000 * k, CENTRE + k % 2 * RATE, 20 * k) for k in range(4)]
    samples = np.concatenate([tone(2000, amplitude=a) for a in (0.1, 0.2, 0.3, 0.4)])
    sweep = read_sweep(record(tmp_path / "a", samples, hops))
    assert_array_equal(sweep.frequencies, CENTRE + 1e4 * np.arange(-10, 30))
    assert_array_equal(sweep.times, START + np.array([0, 40]) * MS)
    assert_allclose(sweep.power[[13, 33]], [[0.01, 0.09], [0.04, 0.16]], rtol=0.01)


def test_captures_go_by_their_dates_or_follow_on(tmp_path):
    later = [capture(20_000, ms=5000), capture(40_000, None, None, global_index=80_000)]
    sweep = read_sweep(record(tmp_path / "a", tone(60_000), [capture(), *later]))
    assert_array_equal(sweep.times, START + np.array([0, 5000, 5300]) * MS)
    assert_array_equal(peaks(sweep), CENTRE + 30e3)


@pytest.mark.parametrize(
    "text", ["08:00:00.000000001Z", "10:00:00+02:00", "08:00:00+00:00Z", "09:00"]
)
def test_spellings_of_a_date(tmp_path, text):
    meta = record(tmp_path / "a", tone(2000), [capture(datetime=f"2025-06-01T{text}")])
    assert read_sweep(meta, timezone="+01:00").times == START


def test_a_recording_without_frequency_or_date(tmp_path):
    with pytest.warns(UserWarning, match="no core:frequency"):
        sweep = read_sweep(record(tmp_path / "a", tone(40_000), [capture(0, None, None)]))
    assert_array_equal(peaks(sweep), [30e3, 30e3])
    assert np.isnat(sweep.times).all()


def test_headers_and_a_trailer_are_not_samples(tmp_path):
    samples = noise(4000)
    meta = record(tmp_path / "a", samples, [capture(), capture(2000, ms=1000)])
    clean = read_sweep(meta)
    halves = [b"\x7f" * 5 + encode(half, "cf32_le") for half in np.split(samples, 2)]
    (tmp_path / "raw.dat").write_bytes(b"".join(halves) + b"\x7f" * 11)
    edit(meta, lambda m: m["global"].update({"core:dataset": "raw.dat", "core:trailing_bytes": 11}))
    edit(meta, lambda m: [each.update({"core:header_bytes": 5}) for each in m["captures"]])
    assert_array_equal(read_sweep(meta).power, clean.power)


def test_settings_choose_bins_slots_and_channel(tmp_path):
    both = np.column_stack([tone(20_000), tone(20_000, -50e3)])
    meta = record(tmp_path / "a", both, num_channels=2)
    with pytest.warns(UserWarning, match="first of its 2 channels"):
        assert peaks(read_sweep(meta)) == CENTRE + 30e3
    sweep = read_sweep(meta, channel=1, bin_width=2000, slot=0.025)
    assert sweep.power.shape == (100, 4)
    assert_array_equal(peaks(sweep), CENTRE - 50e3)
    for name, value in {"channel": 2, "bin_width": 1e6, "slot": 1e-5}.items():
        with pytest.raises(ReadError) as caught:
            read_sweep(meta, **{"channel": 0, name: value})
        assert caught.value.option == name


def test_a_cut_file_and_samples_that_are_not_numbers_cost_only_themselves(tmp_path):
    samples = tone(70_000)
    samples[100] = samples[20_000:40_000] = np.nan
    meta = record(tmp_path / "a", samples)
    data = meta.with_suffix(".sigmf-data")
    data.write_bytes(data.read_bytes()[: 8 * 60_000 + 3])
    with pytest.warns(UserWarning) as caught:
        sweep = read_sweep(meta)
    assert "cut short" in str(caught[0].message) and "not numbers" in str(caught[1].message)
    assert_allclose(sweep.power.sum(axis=0), [0.25, np.nan, 0.25], rtol=0.01)


def test_memory_does_not_grow_with_the_samples(tmp_path, monkeypatch):
    monkeypatch.setattr("sktensorcart.io.sweeps.iq.spectra.BLOCK_SAMPLES", 4096)
    meta = record(tmp_path / "a", tone(400_000))
    tracemalloc.start()
    sweep = read_sweep(meta, slot=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 400_000 / 2
    assert_allclose(sweep.power.sum(), 0.25, rtol=0.01)


def test_positions_come_from_recordings_unless_the_table_has_them(tmp_path):
    for k in range(2):
        here = [capture(ms=1000 * k, geolocation=point(47.0, 9.0))]
        meta = record(tmp_path / "roof" / str(k), tone(2000), here, geolocation=point(1.0, 2.0))
    assert read_sweep(meta).position == (47.0, 9.0)
    other = [capture(frequency=CENTRE + 3333), capture(2000, CENTRE + 3333, 1000)]
    record(tmp_path / "b", tone(4000), other, sample_rate=250_000, geolocation=point(47.01, 9.02))
    for text, second in [
        ("name,file\nroof,roof/*.sigmf-meta\nb,b\n", (47.01, 9.02)),
        ("name;lat;lon;file\nroof;;;roof/*\nb;47,03;9,04;b.sigmf-data\n", (47.03, 9.04)),
    ]:
        (tmp_path / "s.csv").write_text(text)
        campaign = read_campaign(tmp_path / "s.csv")
        found = np.column_stack(campaign.projection.to_latlon(campaign.sensors))
        assert_allclose(found, [(47.0, 9.0), second], atol=1e-7)
        assert_allclose(np.nansum(campaign.tensor, axis=1), np.full((2, 2), 0.25), rtol=0.01)
    with pytest.raises(ReadError, match="SigMF recording, which cannot be followed"):
        read_sensors(tmp_path / "s.csv", with_logs=True, zone=None, encoding=None, to_come=True)


@pytest.mark.parametrize("places", [[(0, 0)], [(100, 9)], [(47, 9), (47.01, 9)]])
def test_a_false_or_moving_position_is_not_taken(tmp_path, places):
    captures = [capture(1000 * k, geolocation=point(*place)) for k, place in enumerate(places)]
    record(tmp_path / "a", tone(2000), captures)
    (tmp_path / "s.csv").write_text("name,file\na,a\n")
    with pytest.warns(UserWarning), pytest.raises(ReadError, match="latitude and longitude"):
        read_campaign(tmp_path / "s.csv")


def test_a_transmitter_is_located_and_the_receivers_spikes_are_not(tmp_path, no_pictures):
    rng = np.random.default_rng(0)
    places = 200.0 * np.indices((3, 3)).reshape(2, -1).T + rng.uniform(-20, 20, (9, 2))
    source, projection = np.array([130.0, 270.0]), Projection.around([47.0], [9.0])
    signal = tone(200_000) * np.repeat(rng.uniform(0.2, 1, 10), 20_000)
    for n, place in enumerate(places):
        samples = signal * 30 / np.linalg.norm(place - source) + noise(len(signal), seed=n)
        where = point(*(float(each[0]) for each in projection.to_latlon(place[None])))
        spike = rng.uniform(0.02, 0.2)
        record(tmp_path / f"r{n}", samples + spike, datatype="cu8", geolocation=where)
    table = tmp_path / "sensors.csv"
    table.write_text("name,file\n" + "".join(f"r{n},r{n}.sigmf-meta\n" for n in range(9)))
    assert main(["map", str(table), "--out", str(tmp_path / "out")]) == 0
    found = pd.read_csv(tmp_path / "out" / "sources.csv")
    assert len(found) == 1
    assert np.linalg.norm(projection.to_xy(found.latitude, found.longitude) - source) < 25


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    meta = record(tmp_path / "a", tone(2000))
    monkeypatch.setitem(sys.modules, "sigmf.sigmffile", None)
    with pytest.raises(ImportError, match=r"pip install .*\[sigmf\]"):
        read_sweep(meta)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"[" * 100_000, "nested too deeply"),
        (b"[" + b"[]," * 1_100_000, "Remove the annotations"),
        (b'{"global": {"core:', "not JSON"),
        (b"[]", "'global'"),
        (b'{"global": {"core:datatype": "rf16"}}', "such as cf32_le"),
        (b'{"global": {"core:datatype": "cu8"}}', "'core:sample_rate' is missing"),
        (b'{"global": {"core:datatype": "cu8", "core:dataset": "../a"}}', "same folder"),
        (b'{"global": {"core:datatype": "cu8", "core:dataset": "b"}}', "not beside it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_metadata_are_refused_with_their_cause(tmp_path, text, cause):
    (tmp_path / "a.sigmf-meta").write_bytes(text)
    (tmp_path / "a.sigmf-data").write_bytes(bytes(1000))
    with pytest.raises(ReadError, match=cause):
        read_sweep(tmp_path / "a")


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.XHDTYPE])
def test_an_archive_that_would_expand_too_far_is_refused_unread(tmp_path, kind):
    member = tarfile.TarInfo("a.sigmf-data")
    member.size, member.type = 2**32, kind
    (tmp_path / "a.sigmf.gz").write_bytes(gzip.compress(member.tobuf() + bytes(10_000)))
    with pytest.raises(ReadError, match="expands") as caught:
        read_sweep(tmp_path / "a.sigmf.gz")
    assert caught.value.kind == "size"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sigmf")
    captures = [capture(geolocation=point(47.0, 9.0)), capture(500, CENTRE + RATE, None)]
    meta = record(folder / "a", noise(1000), captures, "ci16_le", archive=True)
    return folder, meta.read_text(), (folder / "packed.sigmf").read_bytes()


KEYS = "datatype sample_rate num_channels offset trailing_bytes dataset geolocation sample_start "
KEYS += "frequency datetime global_index header_bytes"
VALUES = st.recursive(
    st.sampled_from([None, True, 0, 1, 3, -1, 1e12, 2**62, 10**400, "cf64_be", "9999-12-31"])
    | st.floats()
    | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.fixed_dictionaries({"coordinates": inner}),
    max_leaves=3,
)


def assert_refused_or_sound(path):
    if sweep := result_or_none(lambda: read_sweep(path), path.parent):
        assert sweep.power.shape == (len(sweep.frequencies), len(sweep.times))
        assert (np.diff(sweep.frequencies) > 0).all() and np.nanmin(sweep.power) >= 0


@FUZZ
@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from(KEYS.split()), VALUES), max_size=3))
def test_any_metadata_give_spectra_or_a_clear_error(sound, changes):
    folder, text, _ = sound
    content = json.loads(text)
    for scope, key, value in changes:
        [content["global"], *content["captures"]][scope][f"core:{key}"] = value
    (folder / "a.sigmf-meta").write_text(json.dumps(content))
    assert_refused_or_sound(folder / "a.sigmf-meta")


@FUZZ
@given(edits=EDITS, pack=st.sampled_from([bytes, gzip.compress]), kept=st.integers(0, 30_000))
def test_any_archive_gives_spectra_or_a_clear_error(sound, edits, pack, kept):
    folder, _, tar = sound
    (folder / "b.sigmf").write_bytes(damaged(pack(tar), edits)[:kept])
    assert_refused_or_sound(folder / "b.sigmf")
