"""Any file gives a clear error or a correct result, in bounded memory.

Set SKTENSORCART_FUZZ_EXAMPLES to search for longer.
"""

import gzip
import io
import os
import re
import tracemalloc
import warnings
import zipfile
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import from_db, load
from sktensorcart.io import ReadError, files, read_campaign
from sktensorcart.io.tables import workbooks
from tests.support import STORED
from tests.support.sweep_logs import WRITERS, assert_db, at, levels, read, rtl_power_row, scene_rows

FUZZ = settings(max_examples=int(os.environ.get("SKTENSORCART_FUZZ_EXAMPLES", "25")))
MEMORY = 20e6  # bytes, for files of a few kilobytes
DB = levels(20, 3)
MODELS = sorted(STORED.glob("v1-*.npz"))

FORMATS = st.sampled_from(list(WRITERS))
# Numbers that are well spelt get past the parser, to where sizes are worked out from them.
NUMBERS = st.sampled_from(
    [b"0", b"-1", b"1e-9", b"1e12", b"1e308", b"nan", b"1970", b"9999", b"4000000000", b"9" * 20]
)
PLACES = st.integers(0, 10_000)
EDITS = st.lists(st.tuples(PLACES, NUMBERS | st.binary(max_size=3)), min_size=1, max_size=3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def damaged(content, edits):
    """Put each piece in place of a number, or over some bytes where numbers are not text."""
    text = b"\0" not in content
    for place, piece in edits:
        spans = [match.span() for match in re.finditer(rb"\d+", content)]
        start = place % max(len(content), 1)
        start, end = spans[place % len(spans)] if spans and text else (start, start + len(piece))
        content = content[:start] + piece + content[end:]
    return content


def result_or_none(function, folder, refusal=ReadError):
    """Call a reader; return None if it refused, with one line that names a file in `folder`."""
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            return function()
    except refusal as error:
        assert refusal is not ReadError or error.path is None or error.path.is_relative_to(folder)
        assert str(folder) in str(error) and str(error).isprintable()
        return None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < MEMORY


@FUZZ
@given(
    name=FORMATS,
    kept=st.lists(st.sampled_from([True, True, True, False]), min_size=16, max_size=16),
    chunk_bytes=st.integers(200, 4000),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_lost_rows_are_gaps_wherever_the_chunks_end(folder, name, kept, chunk_bytes, pack):
    values = levels(20, 5)
    kept = np.reshape([True] * 4 + kept, (5, 4))
    kept[:, 0] = True
    rows = [row for row, keep in zip(scene_rows(name, values), kept.flat, strict=True) if keep]
    with patch.object(files, "CHUNK_BYTES", chunk_bytes):
        sweep = read(folder, pack(b"".join(rows)))
    present = kept[:, [0, 2, 1, 3]].T.repeat(5, axis=0)
    assert_db(sweep, np.where(present, values, np.nan))


@FUZZ
@given(name=FORMATS, edits=EDITS, pack=st.sampled_from([bytes, gzip.compress]))
def test_a_damaged_last_sweep_leaves_the_first_correct(folder, name, edits, pack):
    rows = scene_rows(name, DB)
    clean = read(folder, rows)
    content = pack(b"".join([*rows[:9], damaged(rows[9], edits), *rows[10:]]))
    if sweep := result_or_none(lambda: read(folder, content), folder):
        present = ~np.isnan(sweep.power[:, 0])
        assert_allclose(sweep.frequencies[present], clean.frequencies, atol=1e4, rtol=0)
        assert_allclose(sweep.power[present, 0], clean.power[:, 0])


def campaign_files(kind):
    """Return by name the files of two sensors, which read `DB[:2]` and `DB[2:4]`."""
    files = {"s.csv": "name,lat,lon,gain,file\na,48.10,11.50,0,a.log\nb,48.11,11.52,0,b.log\n"}
    if kind == "long":
        files["s.csv"] = re.sub(r",[^,]*\n", "\n", files["s.csv"])  # without the logs
        files["r.csv"] = "time,sensor,frequency,power_db\n" + "".join(
            f"{at(10 * t)},{'ab'[k // 2]},{1_000_000 + 1000 * (k % 2)},{DB[k, t]}\n"
            for k, t in np.ndindex(4, 3)
        )
        return files
    return files | {
        f"{name}.log": "".join(rtl_power_row(at(10 * t), 1e6, 1000, own[:, t]) for t in range(3))
        for name, own in (("a", DB[:2]), ("b", DB[2:4]))
    }


def read_files(folder, files, **options):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    readings = folder / "r.csv" if "r.csv" in files else None
    return read_campaign(folder / "s.csv", readings, **options)


@FUZZ
@given(
    kind=st.sampled_from(["long", "logs"]),
    target=st.integers(0, 2),
    edits=EDITS,
    options=st.sampled_from([{}, {"slot": 20}, {"bin_width": 2000}, {"timezone": "Europe/Rome"}]),
)
def test_a_damaged_campaign(folder, kind, target, edits, options):
    files = {name: text.encode() for name, text in campaign_files(kind).items()}
    assert_allclose(read_files(folder, files).tensor, from_db(DB[:4]).reshape(2, 2, 3))
    name = list(files)[target % len(files)]
    files[name] = damaged(files[name], edits)
    if campaign := result_or_none(lambda: read_files(folder, files, **options), folder):
        shape = len(campaign.names), len(campaign.frequencies), len(campaign.times)
        assert campaign.tensor.shape == shape and np.isfinite(campaign.sensors).all()
        assert not np.isinf(campaign.tensor).any() and not (campaign.tensor < 0).any()
        assert (np.diff(campaign.frequencies) > 0).all()
        assert (campaign.times[1:] > campaign.times[:-1]).all()


def repacked(content, choose, edit):
    """Edit one member of a zip archive, and give it a checksum that hides the edit."""
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        members = {name: source.read(name) for name in source.namelist()}
    name = choose(list(members))
    members[name] = edit(members[name])
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as target:
        for name, member in members.items():
            target.writestr(name, member)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def workbook():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["time", "a", "b"], *([at(10 * t), *DB[:2, t]] for t in range(3))]:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@settings(FUZZ, max_examples=FUZZ.max_examples // 2)
@given(edits=EDITS)
@example(edits=[(0, b"4000000000")])  # a row's number
def test_a_damaged_workbook(folder, workbook, edits):
    def edit(sheet):
        head, mark, cells = sheet.partition(b"<sheetData>")
        return head + mark + damaged(cells, edits)

    files = {"s.csv": b"name,x,y\na,0,0\nb,9,9\n"}
    files["r.csv"] = repacked(workbook, lambda _: "xl/worksheets/sheet1.xml", edit)
    with patch.object(workbooks, "_MAX_ROWS", 2000):
        campaign = result_or_none(lambda: read_files(folder, files), folder)
    if campaign:
        assert campaign.tensor.shape == (2, 1, len(campaign.times))
        assert not np.isinf(campaign.tensor).any()


@FUZZ
@given(model=st.sampled_from(MODELS), member=PLACES, edits=EDITS)
def test_a_model_with_a_damaged_array_header(folder, model, member, edits):
    def edit(array):
        header, end, data = array[10:].partition(b"\n")
        header = damaged(header, edits) + end
        return array[:8] + len(header).to_bytes(2, "little") + header + data

    path = folder / "model.npz"
    path.write_bytes(repacked(model.read_bytes(), lambda names: names[member % len(names)], edit))
    if loaded := result_or_none(lambda: load(path), folder, ValueError):
        intact = load(model)
        for name in ("gains_", "locations_", "noise_floor_", "sensor_gains", "noise_floor"):
            assert_array_equal(getattr(loaded, name, 0), getattr(intact, name, 0))
