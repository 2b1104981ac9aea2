"""Turn a file into pieces of bounded size: decompressed, decoded, and ending at a line end."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from sktensorcart.exceptions import TooLargeError

CHUNK_BYTES = 2**20
MAX_LINE_LENGTH = 2**25  # twice rtl_power's longest row, of 2**21 bins
# Measured noise compresses about tenfold, but a dead receiver's equal values far more.
MAX_EXPANSION = 200
ALWAYS_EXPANDED_BYTES = 2**28
ALWAYS_EXPANDED_LINES = 2_000_000
_LONGEST_HEAD = 2**24
_LONGEST_ZEROS = 2**16  # A longer run is shortened, so that it makes no line too long.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_chunks(file: io.BufferedReader, name: str) -> Iterator[bytes]:
    """Yield the content of a plain or gzipped file, about `CHUNK_BYTES` at a time."""
    if file.peek(3).startswith(b"\x1f\x8b\x08"):
        return _within_limit(file, name)
    return iter(partial(file.read, CHUNK_BYTES), b"")


def _within_limit(file: io.BufferedReader, name: str) -> Iterator[bytes]:
    """Decompress. At the first sign of too much, measure the whole before more is parsed."""
    expanded, measured = 0, False
    for chunk in _gunzip(file, name):
        expanded += len(chunk)
        if not measured and file.seekable() and expanded > MAX_EXPANSION * file.tell():
            resume, measured = file.tell(), True
            _measure(file, name)
            file.seek(resume)
        yield chunk


def _measure(file: io.BufferedReader, name: str) -> None:
    limit, size, n_lines = MAX_EXPANSION * file.seek(0, io.SEEK_END), 0, 0
    file.seek(0)
    for chunk in _gunzip(file, name):
        size, n_lines = size + len(chunk), n_lines + _count_line_ends(chunk)
        if size > limit and (size > ALWAYS_EXPANDED_BYTES or n_lines > ALWAYS_EXPANDED_LINES):
            raise TooLargeError(
                f"{name} expands to more than {MAX_EXPANSION} times its size, and past "
                f"{ALWAYS_EXPANDED_BYTES / 2**20:g} MiB or {ALWAYS_EXPANDED_LINES:,} lines, which "
                "measurements do not. If it really is a sweep log, decompress it first."
            )


def _gunzip(file: io.BufferedReader, name: str) -> Iterator[bytes]:
    chunk = bytearray()
    with gzip.GzipFile(fileobj=file) as archive:
        try:
            # Unlike read, read1 hands over all that precedes a cut before it raises.
            while piece := archive.read1(CHUNK_BYTES):
                chunk += piece
                if len(chunk) >= CHUNK_BYTES:
                    yield bytes(chunk)
                    chunk.clear()
        except EOFError:
            pass  # Still being written: the parsers drop the cut row.
        except (gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(
                f"{name}: the gzip data are damaged ({error}). Copy the file again."
            ) from error
    yield bytes(chunk)


def read_head(chunks: Iterator[bytes]) -> bytes:
    """Take the first chunk, and more if it is all zeros, which tell nothing of the format."""
    head = next(chunks, b"")
    while not head.strip(b"\0") and len(head) < _LONGEST_HEAD and (chunk := next(chunks, b"")):
        head += chunk
    return head


def detect_encoding(head: bytes) -> str:
    """Tell the encoding from a byte-order mark, or from where ASCII leaves zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){4}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", head) else "utf-8"


def text_blocks(chunks: Iterator[bytes], name: str) -> Iterator[tuple[int, str]]:
    """Yield the number of a line, and the text from there to a line end, in ASCII.

    A last line that has no line end comes as a block of its own.
    """
    line, rest = 1, ""
    for text in _decode(chunks):
        if end := text.rfind("\n") + 1:
            yield line, rest + text[:end]
            line, rest = line + _count_line_ends(text.encode()), ""
        rest += text[end:]
        if rest.endswith("\0"):
            rest = rest[: len(rest.rstrip("\0")) + _LONGEST_ZEROS]
        if len(rest) > MAX_LINE_LENGTH:
            raise TooLargeError(
                f"{name}, line {line}: the line is longer than {MAX_LINE_LENGTH:,} characters, "
                "so this is not a sweep log."
            )
    if rest:
        yield line, rest


def _count_line_ends(data: bytes) -> int:
    # Several times faster than bytes.count.
    return int(np.count_nonzero(np.frombuffer(data, dtype=np.uint8) == ord("\n")))


def _decode(chunks: Iterator[bytes]) -> Iterator[str]:
    head = next(chunks)
    # Only labels and comments can be other than ASCII, so the code page does not matter.
    decoder = codecs.getincrementaldecoder(detect_encoding(head))(errors="replace")
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    for chunk in chain([head], chunks):
        text = decoder.decode(chunk)
        if "\r" in text or newlines.getstate()[1]:  # Looking is much faster than translating.
            text = newlines.decode(text)
        yield _to_ascii(text)
    yield newlines.decode("", final=True)


def _to_ascii(text: str) -> str:
    if text.isascii():
        return text
    # Files that were joined have a byte-order mark at each seam.
    text = text.replace("\ufeff", "").replace("\u00a0", " ").replace("\u2212", "-")
    return text.encode("ascii", "replace").decode()
