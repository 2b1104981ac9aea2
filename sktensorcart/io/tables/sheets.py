"""Turn a text file or a workbook into lines of text."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.tables.workbooks import read_workbook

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
_ERASED = re.compile(rb"\xff{4,}")  # what flash memory holds where a disk has zeros
_NOISY_LINE = re.compile(rb"(?<![^\r\n])[^\r\n\x01-\x08\x0e-\x1f]*+[\x01-\x08\x0e-\x1f][^\r\n]*")


class Sheet(NamedTuple):
    """Lines without their ends, and what messages call their source.

    Of the lines in `zeroed`, only what follows their last zero byte is kept.
    """

    source: str
    lines: list[str]
    separators: str
    zeroed: frozenset[int] = frozenset()
    is_text: bool = True


def read_sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """Return the sheets of a workbook, or a text file as one sheet."""
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return [
            Sheet(f"{path}, sheet {quoted(title)}", lines, "\t", is_text=False)
            for title, lines in read_workbook(content, path).items()
        ]
    if not content.isascii() and _marked_encoding(content) in (None, "utf-8"):
        content = _NOISY_LINE.sub(_zero_noise, _ERASED.sub(b"\0", content))
    text = _decode(content, path, encoding).replace("\ufeff", "")
    lines = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    zeroed = [row for row, line in enumerate(lines) if "\0" in line] if "\0" in text else []
    for row in zeroed:
        lines[row] = lines[row].rpartition("\0")[2]
    return [Sheet(str(path), lines, ",;\t| ", frozenset(zeroed))]


def _zero_noise(line: re.Match[bytes]) -> bytes:
    """Take control codes amid invalid text, as a serial port gives at a restart, for zeros."""
    try:
        line[0].decode()
    except UnicodeDecodeError:
        return b"\0" + re.split(rb"[^\t -~]", line[0])[-1]
    return line[0]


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
    # Without a mark, UTF-16 shows as a zero beside each ASCII letter. Damage zeroes both.
    even, odd = content[:400:2], content[1:400:2]
    if abs(even.count(0) - odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None
