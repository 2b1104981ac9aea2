"""Damage costs only the lines that it touches, and a workbook only bounded memory."""

import io
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sktensorcart import to_db
from sktensorcart.exceptions import TooLargeError
from sktensorcart.io import read_route
from sktensorcart.io.tables import workbooks
from tests.support.logged_tables import RSSI, TIMES, assert_levels, long, read, wide

MESSAGES = [
    "Reconnecting...",
    "Found 1 device(s):",
    "[WARN] port closed, retrying in 5 s",
    "2025-02-11 08:00:31 ERROR no answer",
    "2025-02-11 08:00:31,207 INFO logger started",
    "2025-02-11 08:00:31,WARN,battery is low",
    "rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)",
    '  File "log.py", line 12, in <module>',
]


@pytest.mark.parametrize("form", [wide, long])
@pytest.mark.parametrize("place", [1, 9, 999])
def test_the_tools_messages_are_counted_and_left_out(tmp_path, form, place):
    lines = form()
    lines[place:place] = [*MESSAGES, lines[0]]
    with pytest.warns(UserWarning, match="8 damaged lines, starting with 'Reconnecting"):
        assert_levels(read(tmp_path, lines))


@pytest.mark.parametrize("byte", [b"\0", b"\xff", b"\x8c\x03\xe2\x90l\x81"])
@pytest.mark.parametrize("place", [0, 1, 9, 25])
def test_a_power_cut_between_rows_costs_nothing(tmp_path, byte, place):
    lines = [line.encode() + b"\n" for line in wide()]
    lines.insert(place, byte * 4096)
    with pytest.warns(UserWarning, match=f"line {place + 1}: 1 damaged line"):
        assert_levels(read(tmp_path, b"".join(lines)))


@pytest.mark.parametrize(
    ("kept", "then", "n_lost"),
    [(-3, "\0" * 9, 1), (-3, "", 2), (13, "", 2), (-9, "\n", 1), (-3, "Signal caught\n", 1)],
)
def test_a_torn_row_is_left_out(tmp_path, kept, then, n_lost):
    lines = wide()
    lines[5:7] = [lines[5][:kept] + then + lines[6]]
    with pytest.warns(UserWarning, match="line 6: 1 damaged line"):
        assert_levels(read(tmp_path, lines), np.delete(RSSI, range(4, 4 + n_lost), axis=0))


def test_rows_that_omit_their_last_empty_cells_are_sound(tmp_path):
    lines, expected = wide(), RSSI.copy()
    lines[3], expected[2, 3] = lines[3].rpartition(",")[0], np.nan
    assert_levels(read(tmp_path, lines), expected)


def test_a_file_that_is_mostly_damage_is_refused(tmp_path):
    with pytest.raises(ValueError, match="mostly damage: 8 lines against 3 rows"):
        read(tmp_path, wide()[:4] + MESSAGES)
    with pytest.raises(ValueError, match="a zero byte, and no header"):
        read(tmp_path, bytes(5000))


def test_a_second_header_with_other_columns_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 26: this is a second header"):
        read(tmp_path, [*wide(), "time,yard,roof,mast,shed", wide()[1]])


def test_a_damaged_route(tmp_path):
    rows = [f"{50 * (n % 4)},{50 * (n // 4)},{RSSI.flat[n]}" for n in range(16)]
    rows[7:7] = ["GPS fix lost", "12,3" + "\0" * 40]
    (tmp_path / "route.csv").write_text("\n".join(["x,y,rssi", *rows, ""]))
    with pytest.warns(UserWarning, match="2 damaged lines"):
        route = read_route(tmp_path / "route.csv")
    np.testing.assert_allclose(to_db(route.tensor.ravel()), RSSI.flat[:16])


@settings(max_examples=25)
@given(
    start=st.integers(25, 1000),
    covered=st.integers(0, 120),
    messages=st.lists(st.tuples(st.integers(1, 25), st.sampled_from(MESSAGES)), max_size=3),
)
def test_no_damage_changes_a_reading(tmp_path_factory, start, covered, messages):
    lines = wide()
    for place, message in messages:
        lines.insert(place, message)
    content = "\n".join([*lines, ""]).encode()
    content = content[:start] + bytes(covered + 1) + content[start + covered :]
    with pytest.warns(UserWarning, match="damaged line"):
        campaign = read(tmp_path_factory.getbasetemp(), content)
    assert len(campaign.times) >= len(TIMES) - 4
    assert_levels(campaign, RSSI[np.isin(TIMES, campaign.times)])


def workbook(extra_rows, padding=0):
    """Return the wide table as a workbook, with more XML after its rows."""
    book = pytest.importorskip("openpyxl").Workbook()
    for line in wide():
        book.active.append(line.split(","))
    book.save(plain := io.BytesIO())
    with (
        zipfile.ZipFile(plain) as source,
        zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            end = extra_rows.encode() + b" " * padding + b"</sheetData>"
            target.writestr(name, source.read(name).replace(b"</sheetData>", end))
    return packed.getvalue()


def test_formatted_empty_cells_cost_nothing_up_to_a_limit(tmp_path, monkeypatch):
    content = workbook("".join(f'<row r="{r}"><c r="XFD{r}" s="0"/></row>' for r in range(30, 90)))
    with warnings.catch_warnings(action="error"):
        assert_levels(read(tmp_path, content))
    monkeypatch.setattr(workbooks, "_MAX_CELLS", 500_000)
    with pytest.raises(TooLargeError, match=r"r\.csv: it spans more than 500,000 cells"):
        read(tmp_path, content)


def test_a_workbook_that_unpacks_to_too_much_is_refused(tmp_path):
    with pytest.raises(TooLargeError, match=r"r\.csv: it expands to more than 5 MB"):
        read(tmp_path, workbook("", padding=6_000_000))
