"""Tell a file's encoding, and decode it: whole for a table, or piece by piece for a log."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain

from sktensorcart._spelling import setting
from sktensorcart.io.errors import Place
from sktensorcart.io.files import count_line_ends
from sktensorcart.io.messages import warn
from sktensorcart.io.numbers import plain

MAX_LINE_LENGTH = 2**25  # twice rtl_power's longest row, of 2**21 bins
_LONGEST_ZEROS = 2**16  # A longer run is shortened, so that it makes no line too long.
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
# Western words have few accents in a row. Other scripts, and UTF-8, come out as runs of them.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0—–…]{4}|[ÂÃ][\xa1-\xbf]|â€")


def detect_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, if they show one."""
    for encoding in _MARKED:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII letter. Damage zeroes both.
    for length in (400, 8) if len(head) >= 8 else (8,):
        even, odd = head[:length:2], head[1:length:2]
        if abs(even.count(0) - odd.count(0)) > max(len(even) / 2, 3):
            return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def decode(content: bytes, place: Place, encoding: str | None) -> str:
    """Return a whole file's text. `encoding` is for one that shows none, and is not UTF-8."""
    shown = detect_encoding(content)
    try:
        return content.decode(shown or "utf-8").replace("\ufeff", "")
    except UnicodeDecodeError as error:
        place = place.at(content.count(b"\n", 0, error.start) + 1)
    try:
        text = content.decode(shown or encoding or "cp1252")
    except UnicodeError:
        text = None
    if text is None or (encoding is None and _NOT_WESTERN.search(text)):
        raise place.error(
            "encoding",
            f"this is not {shown or encoding or 'UTF-8'} text.",
            f"Give the file's encoding, such as {setting('encoding', 'cp1251')}, or save it as "
            "UTF-8 CSV or .xlsx.",
            None if shown else "encoding",
        )
    if encoding is None and "\0" not in text:
        warn(
            f"{place}: not UTF-8, so it was read as Western European (cp1252). If names look "
            "wrong, give the file's encoding."
        )
    return text


def text_blocks(chunks: Iterator[bytes], place: Place) -> Iterator[tuple[int, str]]:
    """Yield the number of a line, and the text from there to a line end, in ASCII.

    A last line that has no line end comes as a block of its own.
    """
    line, rest = 1, ""
    for text in _as_ascii(chunks):
        if end := text.rfind("\n") + 1:
            yield line, rest + text[:end]
            line, rest = line + count_line_ends(text.encode()), ""
        rest += text[end:]
        if rest.endswith("\0"):
            rest = rest[: len(rest.rstrip("\0")) + _LONGEST_ZEROS]
        if len(rest) > MAX_LINE_LENGTH:
            cause = f"the line is longer than {MAX_LINE_LENGTH:,} characters"
            raise place.at(line).error("size", f"{cause}, so this is not a sweep log.")
    if rest:
        yield line, rest


def _as_ascii(chunks: Iterator[bytes]) -> Iterator[str]:
    head = next(chunks)
    encoding = detect_encoding(head) or "utf-8"
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    for chunk in chain([head], chunks):
        text = decoder.decode(chunk)
        if "\r" in text or newlines.getstate()[1]:  # Looking is much faster than translating.
            text = newlines.decode(text)
        if not text.isascii():
            # A log has no names, so all that matters of a code page is its space and its dash.
            # Files that were joined have a byte-order mark at each seam.
            text = text.replace("\udca0", " ").replace("\udc96", "-").replace("\ufeff", "")
            text = plain(text).encode("ascii", "replace").decode()
        yield text
    yield newlines.decode("", final=True)
