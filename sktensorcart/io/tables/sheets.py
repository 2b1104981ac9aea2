"""Turn a text file or a workbook into lines of text, and JSON or Parquet into columns."""

import re
from dataclasses import replace
from typing import NamedTuple

from sktensorcart.io.encodings import decode, detect_encoding
from sktensorcart.io.errors import Place
from sktensorcart.io.files import WORKBOOK_MARK, File
from sktensorcart.io.limits import check_cells
from sktensorcart.io.messages import quoted
from sktensorcart.io.tables.columns import Table
from sktensorcart.io.tables.json_records import is_json, read_json
from sktensorcart.io.tables.parquet import PARQUET_MARK, read_parquet
from sktensorcart.io.tables.workbooks import read_workbook

_ERASED = re.compile(rb"\xff{4,}")  # what flash memory holds where a disk has zeros
_NOISY_LINE = re.compile(rb"(?<![^\r\n])[^\r\n\x01-\x08\x0e-\x1f]*+[\x01-\x08\x0e-\x1f][^\r\n]*")


class Sheet(NamedTuple):
    """Lines without their ends, and what messages call their source.

    Of the lines in `zeroed`, only what follows their last zero byte is kept. A file that names its
    own columns has a `table` in place of lines.
    """

    source: Place
    lines: list[str]
    separators: str
    zeroed: frozenset[int] = frozenset()
    is_text: bool = True
    table: Table | None = None


def read_sheets(file: File, encoding: str | None) -> list[Sheet]:
    """Return the sheets of a workbook, or any other file as one sheet."""
    content, place = file.content, file.place
    if file.is_cut:
        raise place.error("damage", "the compressed data are cut short.", "Copy the file again.")
    stored_bytes = file.packed_bytes or len(content)
    if content.startswith(PARQUET_MARK):
        return [Sheet(place, [""], ",", table=read_parquet(content, place, stored_bytes))]
    if content.startswith(WORKBOOK_MARK):
        return [
            Sheet(
                replace(place, name=f"{place}, sheet {quoted(title)}"), lines, "\t", is_text=False
            )
            for title, lines in read_workbook(content, place).items()
        ]
    if not content.isascii() and detect_encoding(content) in (None, "utf-8"):
        content = _NOISY_LINE.sub(_zero_noise, _ERASED.sub(b"\0", content))
    text = decode(content, place, encoding)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if is_json(text):
        return [Sheet(place, [""], ",", table=read_json(text, place, stored_bytes))]
    if file.packed_bytes:
        check_cells(sum(map(text.count, ",;\t|\n")), stored_bytes, place)
    lines = text.split("\n")
    zeroed = [row for row, line in enumerate(lines) if "\0" in line] if "\0" in text else []
    for row in zeroed:
        lines[row] = lines[row].rpartition("\0")[2]
    return [Sheet(place, lines, ",;\t| ", frozenset(zeroed))]


def _zero_noise(line: re.Match[bytes]) -> bytes:
    """Take control codes amid invalid text, as a serial port gives at a restart, for zeros."""
    try:
        line[0].decode()
    except UnicodeDecodeError:
        return b"\0" + re.split(rb"[^\t -~]", line[0])[-1]
    return line[0]
