"""A table is the same whether compressed, JSON or Parquet, and each has its limits."""

import bz2
import gzip
import io
import json
import lzma
import tracemalloc
import warnings
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sktensorcart.exceptions import TooLargeError
from sktensorcart.io import ReadError
from sktensorcart.io.files import File
from sktensorcart.io.tables import values
from sktensorcart.io.tables.loading import load_table
from sktensorcart.io.tables.sheets import read_sheets
from sktensorcart.io.times import parse_time
from tests.support.logged_tables import NAMES, RSSI, TIMES, assert_levels, read, wide
from tests.support.profiles import examples


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", content)
        archive.writestr("__MACOSX/._log.csv", "x")
    return buffer.getvalue()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def parquet(table, **options):
    pq.write_table(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def columns(content, logged=True):
    sheets = read_sheets(File(io.BytesIO(content)), None)
    table = load_table(sheets, lambda cells: 2 * ("rssi" in cells), "rssi", logged=logged)
    return {column.heading: column for column in table.columns}


PACKERS = [gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0), zipped, zstd]
RECORDS = [
    {
        "device": {"id": "tag", "labels": [{"name": "a"}, {"name": "b"}]},
        "rxInfo": [{"gatewayId": n, "rssi": int(v)} for n, v in zip(NAMES, row, strict=True)],
    }
    for row in RSSI
]
LINES = [json.dumps(record) for record in RECORDS]
NESTED = {
    "lines": "\n".join(LINES).encode(),
    "topics": "\n".join(f"app/1/up {line}" for line in LINES).encode(),
    "array": json.dumps(RECORDS).encode(),
    "spread": "\n".join(json.dumps(record, indent=2) for record in RECORDS).encode(),
    "parquet": parquet(pa.Table.from_pylist(RECORDS), row_group_size=10),
}


@pytest.mark.parametrize("pack", PACKERS)
def test_a_compressed_table(tmp_path, pack):
    assert_levels(read(tmp_path, pack("\n".join([*wide(), ""]).encode())))


@pytest.mark.parametrize("kind", NESTED)
def test_each_receiver_of_a_record_is_a_row(kind):
    found = columns(NESTED[kind])
    assert found["rxInfo.gatewayId"].cells() == NAMES * len(RSSI)
    assert found["device.id"].cells() == ["tag"] * RSSI.size
    np.testing.assert_array_equal(values.read_numbers(found["rxInfo.rssi"], {}), RSSI.ravel())
    assert set(np.unique(found["device.id"].lines, return_counts=True)[1]) == {len(NAMES)}


def test_a_broken_record_costs_itself_and_another_kind_has_empty_cells():
    lines = [LINES[0][9:], LINES[1][:-30], *LINES[2:], '{"battery": 3}']
    with pytest.warns(UserWarning, match="line 1: 2 damaged lines"):
        level = columns("\n".join(lines).encode())["rxInfo.rssi"]
    np.testing.assert_array_equal(values.read_numbers(level, {}), [*RSSI[2:].flat, np.nan])
    assert level.lines[0] == 3


def test_geojson_points():
    point = {"type": "Point", "coordinates": [9.5, 47.25]}
    feature = {"type": "Feature", "geometry": point, "properties": {"rssi": -70}}
    found = columns(json.dumps({"type": "FeatureCollection", "features": [feature]}).encode())
    cells = {heading: column.cells() for heading, column in found.items()}
    assert cells == {"rssi": ["-70"], "longitude": ["9.5"], "latitude": ["47.25"]}


def test_parquet_with_an_index_of_zoned_times():
    index = pd.DatetimeIndex(TIMES, tz="UTC").tz_convert("Europe/Rome")
    frame = pd.DataFrame({"rssi": RSSI[:, 0], "node": pd.Categorical(NAMES * 6)}, index)
    found = columns(parquet(pa.Table.from_pandas(frame)))
    times = values.read_times(found["time"], None)
    np.testing.assert_array_equal(times.values, TIMES)
    assert times.utc.all() and found["node"].cells() == NAMES * 6


@pytest.mark.parametrize(
    "make",
    [
        *(lambda pack=pack: pack(b"," * 2**25) for pack in (gzip.compress, zipped, zstd)),
        *(lambda pack=pack: pack(b"," * 2**20) * 500 for pack in PACKERS[1:3]),
        lambda: b'{"a":' * 100_000,
        lambda: b'{"a":' * 50 + b"1" + b"}" * 50,
        lambda: json.dumps({f"k{n}": n for n in range(6000)}).encode(),
        lambda: gzip.compress(b'[{"a":1}' + b",{}" * 2_000_000),
        lambda: parquet(pa.table({"rssi": pa.repeat(pa.scalar(1, pa.int8()), 8_000_000)})),
    ],
)
def test_what_expands_too_far_is_refused_in_little_memory(make):
    content = make()
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError):
            columns(content)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@examples(60)
@given(
    content=st.sampled_from([*NESTED.values(), *(pack(NESTED["lines"]) for pack in PACKERS)]),
    place=st.integers(0, 10_000),
    piece=st.binary(min_size=1, max_size=3),
)
def test_damage_gives_a_table_or_a_refusal(content, place, piece):
    place %= len(content)
    with warnings.catch_warnings(action="ignore", category=UserWarning), suppress(ReadError):
        found = columns(content[:place] + piece + content[place + len(piece) :])
        assert len({len(column.codes) for column in found.values()}) == 1


@pytest.mark.parametrize("row", ['"cafe,-60,1', "cafe, upstairs,-60,1"])
def test_a_stray_mark_in_a_name_costs_its_row(row):
    lines = ["name,rssi,x", *["home,-70,2", "home,-71,3", row] * 5, ""]
    with pytest.warns(UserWarning, match="line 4: 5 damaged lines"):
        assert columns("\n".join(lines).encode())["rssi"].cells() == ["-70", "-71"] * 5


def test_a_bad_cell_is_a_gap_unless_it_was_typed():
    content = b"rssi,x,y\n-70,1,2\n-7?,1,2\n-72,1,2\n"
    with pytest.warns(UserWarning, match="line 3: .* Left out 1 bad cell"):
        levels = values.read_numbers(columns(content)["rssi"], {})
    np.testing.assert_array_equal(levels, [-70, np.nan, -72])
    with pytest.raises(ReadError, match="line 3"):
        values.read_numbers(columns(content, logged=False)["rssi"], {})


@pytest.mark.parametrize(
    "text", ["2025.07.01_08.00.05", "2025-7-1 8:0:5", "2025-07-01T08:00:05.000000001Z"]
)
def test_times_of_phones_and_gateways(text):
    assert np.datetime64(parse_time(text).day_first, "us") == np.datetime64("2025-07-01T08:00:05")


def test_a_table_aligned_with_spaces():
    content = b"node name   rssi\n---------   ----\nold mill    -70\nthe far barn  -71\n"
    found = columns(content, logged=False)
    assert found["node name"].cells() == ["old mill", "the far barn"]
    assert found["rssi"].cells() == ["-70", "-71"]


def test_influx_tables_with_other_columns_are_joined():
    first, second = ",result,table,rssi,host\n,,0,-60,a\n", ",result,table,floor,rssi,host\n"
    found = columns(f"{first}\n{second},,1,2,-70,b\n".encode())
    cells = [found[heading].cells() for heading in ("rssi", "host", "floor")]
    assert cells == [["-60", "-70"], ["a", "b"], ["", "2"]]
