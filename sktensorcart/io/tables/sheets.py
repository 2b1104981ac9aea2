"""Turn a text file or a workbook into lines of text."""

import codecs
import csv
import io
import re
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from sktensorcart._extras import require
from sktensorcart.io.messages import quoted, warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western words have few accents in a row. Other scripts, and UTF-8, come out as runs of them.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0—–…]{4}|[ÂÃ][\xa1-\xbf]|â€")
_MAX_ROWS = 1_048_576  # of a sheet, by the format's own rule


class Sheet(NamedTuple):
    """Lines without their ends, and what messages call their source."""

    source: str
    lines: list[str]
    separators: str


def read_sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """Return the sheets of a workbook, or a text file as one sheet."""
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, path)
    text = _decode(content, path, encoding).replace("\ufeff", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path}, line {line}: a zero byte, so the file is damaged or is not a table. "
            "Save it as CSV or .xlsx."
        )
    return [Sheet(str(path), text.split("\n"), ",;\t| ")]


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    marked = _marked_encoding(content)
    try:
        return content.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    codec = marked or encoding or "cp1252"
    try:
        text = content.decode(codec)
    except UnicodeError:
        text = None
    if text is None or (encoding is None and _NOT_WESTERN.search(text)):
        raise ValueError(
            f"{path}, line {line}: this is not {marked or encoding or 'UTF-8'} text. Give the "
            "file's encoding, such as cp1251, or save it as UTF-8 CSV or .xlsx."
        )
    if encoding is None and "\0" not in text:
        warn(
            f"{path}, line {line}: not UTF-8, so it was read as Western European (cp1252). "
            "If names look wrong, give the file's encoding."
        )
    return text


def _marked_encoding(content: bytes) -> str | None:
    for mark, codec in _MARKS.items():
        if content.startswith(mark):
            return codec
    # Without a mark, UTF-16 shows as a zero beside each ASCII letter.
    even, odd = content[:400:2], content[1:400:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def _read_workbook(content: bytes, path: Path) -> list[Sheet]:
    openpyxl = require("openpyxl", "io")

    def load(data_only: bool) -> Any:
        file = io.BytesIO(content)
        return closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only))

    try:
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),  # about styles
            load(data_only=True) as values,
            load(data_only=False) as formulas,
        ):
            return [
                Sheet(f"{path}, sheet {quoted(s.title)}", _lines(s, formulas[s.title]), "\t")
                for s in values.worksheets
            ]
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise ValueError(
            f"{path} is not a readable .xlsx workbook ({error}). Save it as CSV or .xlsx."
        ) from error


def _lines(values: Any, formulas: Any) -> list[str]:
    # Some writers declare a wrong size, which would cut the sheet or pad it without end.
    values.reset_dimensions()
    formulas.reset_dimensions()
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    rows = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    for number, (row, typed) in enumerate(rows, start=1):
        if number > _MAX_ROWS:  # openpyxl makes up empty rows to reach any number
            raise ValueError(f"a row is numbered beyond {_MAX_ROWS:,}")
        writer.writerow(map(_cell_text, row, typed))
    return text.getvalue().split("\n")


def _cell_text(cell: Any, typed: Any) -> str:
    value = cell.value
    if value is None:
        never_calculated = typed.data_type == "f" and cell.data_type == "n"
        value = typed.value if never_calculated else ""
    elif isinstance(value, int) and set(cell.number_format) == {"0"}:
        value = str(value).zfill(len(cell.number_format))  # 1, shown as 001
    return " ".join(str(value).splitlines())
