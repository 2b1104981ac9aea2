"""A refusal says in its attributes where and why, and names settings as its caller writes them."""

import gzip
import pickle
from io import StringIO

import pytest

from sktensorcart._spelling import command_line_spelling
from sktensorcart.exceptions import TooLargeError
from sktensorcart.io import ReadError, limits, read_campaign, read_route, read_sweep
from tests.support.sweep_logs import START, at, hackrf_record, rtl_power_row

pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SENSORS = "name,x,y\na,0,0\nb,9,0\n"
WIDE = "time,a,b\n2024-03-25 14:30:00,-50,-60\n2024-03-25 14:30:10,-51,-61\n"
ROUTE = "x,y,rssi\n" + "".join(f"{9 * n},{n * n},{-50 - n}\n" for n in range(8))
ROW = rtl_power_row(START, 1e6, 1000, [-1, -2, -3, -4])
TAGS = "time,node,id,rssi\n" + "".join(f"{t},a,{'pq'[t % 2]},-5{t}\n" for t in range(8))
READERS = {
    "sweep": read_sweep,
    "route": read_route,
    "route's tensor": lambda path: read_route(path).tensor,  # made only when asked for
    "sensors": lambda path, **options: read_campaign(path, StringIO(WIDE), **options),
    "readings": lambda path, **options: read_campaign(StringIO(SENSORS), path, **options),
}


def refusal(folder, reader, content, **options):
    (folder / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ReadError) as caught:
        READERS[reader](str(folder / "file"), **options)
    return caught.value


@pytest.mark.parametrize(
    ("reader", "content", "options", "line", "kind", "option"),
    [
        ("sweep", "", {}, None, "empty", None),
        ("sweep", "words\n" * 99, {}, 1, "format", None),
        ("sweep", ROW + "x\ny\n", {}, 2, "damage", None),
        ("sweep", gzip.compress(ROW.encode())[:-8] + bytes(8), {}, None, "damage", None),
        ("sweep", ROW, {"unit": "linear"}, 1, "value", "unit"),
        ("sweep", ROW.replace("2024-03-05", "5/3/2024"), {}, 1, "ambiguous", "dayfirst"),
        ("sweep", ROW + rtl_power_row(at(9), 1e6, 500, [-1] * 8), {}, 2, "mismatch", None),
        ("sensors", "", {}, None, "empty", None),
        ("sensors", "a poem\n", {}, None, "format", None),
        ("sensors", "Title\nname,x\na,1\n", {}, 2, "columns", None),
        ("sensors", SENSORS.replace(",x", ",x (ells)"), {}, 1, "header", None),
        ("sensors", SENSORS + "a,1,1\n", {}, 4, "value", None),
        ("sensors", (SENSORS + "Москва,1,1\n").encode("cp1251"), {}, 4, "encoding", "encoding"),
        ("sensors", gzip.compress(SENSORS.encode(), 0)[:-12], {}, None, "damage", None),
        ("readings", "time,a,b\n", {}, 1, "empty", None),
        ("readings", WIDE.replace("-51", "loud"), {}, 3, "value", "missing"),
        ("readings", WIDE.replace("2024-03-25", "1/2/2024"), {}, 2, "ambiguous", "dayfirst"),
        ("readings", WIDE.replace(":10", ":10Z"), {}, 2, "mismatch", "timezone"),
        ("readings", WIDE, {"period": ("2025-01-01", None)}, None, "selection", "period"),
        ("readings", WIDE, {"band": (1, 2)}, None, "mismatch", "band"),
        ("readings", "time,sensor,rssi\n0,z,-50\n", {}, 2, "sensors", None),
        ("readings", TAGS, {}, 1, "ambiguous", "columns"),
        ("readings", TAGS.replace("id", "tag"), {"label": "r"}, None, "selection", "label"),
        (
            "route",
            ROUTE,
            {"columns": {"level": "q"}},
            1,
            "columns",
            "columns",
        ),
        ("route", ROUTE.replace(",-5", ",far").replace("far0", "-50"), {}, 3, "value", "missing"),
        ("route", ROUTE[:33], {}, None, "empty", None),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isalpha() else "",
)
def test_attributes(tmp_path, reader, content, options, line, kind, option):
    raised = refusal(tmp_path, reader, content, **options)
    for error in (raised, pickle.loads(pickle.dumps(raised))):
        assert (error.path, error.line) == (tmp_path / "file", line)
        assert (error.kind, error.option) == (kind, option)
        assert str(error) == str(raised) and isinstance(error, ValueError)
        assert f'"{kind}"' in ReadError.__doc__


def test_a_binary_log_has_a_byte_and_no_line(tmp_path):
    error = refusal(tmp_path, "sweep", hackrf_record(0, [-1] * 5) + hackrf_record(0, [-1] * 9))
    assert (error.line, error.byte, error.kind) == (None, 40, "mismatch")


def test_too_large_is_both(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 3)
    for reader, content in (("sweep", ROW), ("readings", WIDE), ("route's tensor", ROUTE)):
        error = pickle.loads(pickle.dumps(refusal(tmp_path, reader, content)))
        assert isinstance(error, TooLargeError) and error.kind == "size"


def test_a_campaign_names_the_log_at_fault(tmp_path):
    (tmp_path / "a").write_text(ROW)
    (tmp_path / "b").write_text(ROW + "x\ny\n")
    (tmp_path / "sensors").write_text("name,x,y,file\na,0,0,a\nb,9,0,b\n")
    with pytest.raises(ReadError) as caught:
        read_campaign(tmp_path / "sensors")
    assert (caught.value.path, caught.value.line) == (tmp_path / "b", 2)


@pytest.mark.parametrize(
    "options", [{"unit": "watts"}, {"timezone": "Mars"}, {"period": ("1/2/2024", None)}]
)
def test_a_wrong_argument_is_no_fault_of_the_file(options):
    with pytest.raises(ValueError) as caught:
        read_route(StringIO(ROUTE), **options)
    assert type(caught.value) is ValueError


@pytest.mark.parametrize(
    ("content", "in_python", "on_command_line"),
    [
        (WIDE.replace("2024-03-25", "1/2/2024"), "dayfirst=False", "--dayfirst or --no-dayfirst"),
        (TAGS, "columns={'label': ''}", "--column label=id; if not, --column label=."),
        # What the file holds is quoted as it is, though it looks like a setting.
        (WIDE.replace("-51", "x unit='db'"), "missing='VALUE'", "\"x unit='db'\" in column"),
    ],
)
def test_settings_are_spelt_for_the_caller(tmp_path, content, in_python, on_command_line):
    assert in_python in str(refusal(tmp_path, "readings", content))
    with command_line_spelling():
        assert on_command_line in str(refusal(tmp_path, "readings", content))


def test_a_remedy_names_keywords_in_python_and_options_on_the_command_line():
    def read():
        read_campaign(StringIO("name,x,y\na,0,0\n"), StringIO("time,a\n0,-50\n"), band=(1, 2))

    with pytest.raises(ReadError, match="Leave out band and bin_width"):
        read()
    with command_line_spelling(), pytest.raises(ReadError, match="out --band and --bin-width"):
        read()
