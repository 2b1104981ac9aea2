"""A file object reads like the path of the same content."""

import gzip
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart import to_db
from sktensorcart.exceptions import TooLargeError
from sktensorcart.io import ReadError, read_campaign, read_route, read_sweep
from tests.support import logged_tables
from tests.support.sweep_logs import WRITERS, assert_db, levels, scene_rows

pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DB = levels(20, 3)
LOG = b"".join(scene_rows("rtl_power", DB))


class Pipe(io.RawIOBase):
    """It cannot seek, and hands over a few bytes at a time."""

    def __init__(self, content, step=2):
        self.rest, self.step = io.BytesIO(content), step

    def read(self, size):
        return self.rest.read(min(size, self.step))


def after_a_preface(content):
    buffer = io.BytesIO(b"\0preface" + gzip.compress(content))
    buffer.seek(8)
    return buffer


BINARY = {
    "bytes": io.BytesIO,
    "pipe": Pipe,
    "gzip in a pipe": lambda content: Pipe(gzip.compress(content)),
    "gzip file": lambda content: gzip.open(io.BytesIO(gzip.compress(content))),  # noqa: SIM115
    "from the middle": after_a_preface,
}
TEXT = {
    "text": lambda content: io.StringIO(content.decode()),
    "decoded": lambda content: io.TextIOWrapper(
        io.BytesIO(content.decode().encode("utf-16")), "utf-16"
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("way", BINARY)
def test_logs_of_every_format(writer, way):
    buffer = BINARY[way](b"".join(scene_rows(writer, DB)))
    assert_db(read_sweep(path=buffer), DB)
    assert not buffer.closed


@pytest.mark.parametrize("way", BINARY | TEXT)
def test_every_reader(way):
    opened = (BINARY | TEXT)[way]
    assert_db(read_sweep(opened(LOG)), DB)
    sensors, readings = (
        opened(text.replace("roof", "Dach Süd").encode())
        # Unknown headings make the reader look for the header twice.
        for text in (logged_tables.SENSORS, "\n".join(["a,b,c", *logged_tables.long()[1:]]))
    )
    campaign = read_campaign(sensors=sensors, readings=readings, encoding="cp1250")
    logged_tables.assert_levels(campaign)
    assert campaign.names[0] == "Dach Süd"
    rows = "".join(f"{9 * n},{n * n},{-50 - n}\n" for n in range(8))
    route = read_route(path=opened(f"x,y,rssi\n{rows}".encode()))
    assert_allclose(to_db(route.tensor.ravel()), -50 - np.arange(8))


def test_both_tables_from_one_stream():
    book, saved = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for lines in (logged_tables.SENSORS.split(), logged_tables.wide()):
        sheet = book.create_sheet()
        for line in lines:
            sheet.append(line.split(","))
    book.save(saved)
    pipe = Pipe(saved.getvalue(), 999)
    logged_tables.assert_levels(read_campaign(pipe, pipe))


def test_logs_lie_beside_an_open_file_or_else_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "a.log").write_bytes(LOG)
    (table := tmp_path / "sensors.csv").write_text("name,x,y,file\na,0,0,a.log\n")
    with table.open() as file:
        assert_allclose(to_db(read_campaign(file).tensor[0]), DB)
    monkeypatch.chdir(tmp_path)
    assert_allclose(to_db(read_campaign(io.BytesIO(table.read_bytes())).tensor[0]), DB)


def test_errors_name_what_can_be_named(tmp_path):
    with pytest.raises(ReadError, match=r"^<readings>, line 2") as caught:
        read_campaign(io.StringIO(logged_tables.SENSORS), io.StringIO("time,roof\nnoon,-50\n"))
    assert (caught.value.path, caught.value.line) == (None, 2)
    (path := tmp_path / "log").write_bytes(b"\xe9" + LOG)
    with path.open(encoding="utf-8") as file, pytest.raises(ReadError, match="'rb'") as caught:
        read_sweep(file)
    assert (caught.value.path, caught.value.kind) == (path, "encoding")
    with pytest.raises(TypeError):
        read_sweep(3)


def test_the_limit_on_gzip_holds_for_a_pipe():
    with pytest.raises(TooLargeError, match="2,000,000 lines"):
        read_sweep(Pipe(gzip.compress(b"\n" * 2**20) * 20, 999))
