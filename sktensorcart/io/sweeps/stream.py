"""Turn a file into pieces of bounded size: decompressed, decoded, and ending at a line end."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from sktensorcart.exceptions import TooLargeError

CHUNK_BYTES = 2**20
MAX_LINE_LENGTH = 2**25  # twice rtl_power's longest row, of 2**21 bins
# Measured noise compresses about tenfold.
MAX_EXPANSION = 200
ALWAYS_EXPANDED_BYTES = 2**25

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_chunks(file: io.BufferedReader, name: str) -> Iterator[bytes]:
    """Yield the content of a plain or gzipped file, about `CHUNK_BYTES` at a time."""
    if file.peek(3).startswith(b"\x1f\x8b\x08"):
        return _gunzip(file, name)
    return iter(partial(file.read, CHUNK_BYTES), b"")


def _gunzip(file: io.BufferedReader, name: str) -> Iterator[bytes]:
    chunk = bytearray()
    with gzip.GzipFile(fileobj=file) as archive:
        try:
            # Unlike read, read1 hands over all that precedes a cut before it raises.
            while piece := archive.read1(CHUNK_BYTES):
                chunk += piece
                if len(chunk) >= CHUNK_BYTES:
                    _check_expansion(archive.tell(), file, name)
                    yield bytes(chunk)
                    chunk.clear()
        except EOFError:
            pass  # Still being written: the parsers drop the cut row.
        except (gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(
                f"{name}: the gzip data are damaged ({error}). Copy the file again."
            ) from error
    yield bytes(chunk)


def _check_expansion(expanded: int, file: io.BufferedReader, name: str) -> None:
    if expanded > ALWAYS_EXPANDED_BYTES and expanded > MAX_EXPANSION * file.tell():
        raise TooLargeError(
            f"{name} expands to more than {MAX_EXPANSION} times its size, which measurements do "
            "not. If it really is a sweep log, decompress it first."
        )


def detect_encoding(head: bytes) -> str:
    """Tell the encoding from a byte-order mark, or from where ASCII leaves zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1:8:2] == bytes(4):
        return "utf-16-le"
    return "utf-16-be" if head[0:8:2] == bytes(4) else "utf-8"


def text_blocks(chunks: Iterator[bytes], name: str) -> Iterator[tuple[int, str]]:
    """Yield the number of a line, and the text from there to a line end, in ASCII.

    A last line that has no line end comes as a block of its own.
    """
    line, rest = 1, ""
    for text in _decode(chunks):
        whole, end, after = text.rpartition("\n")
        if end:
            yield line, f"{rest}{whole}\n"
            line, rest = line + _count_line_ends(text), ""
        rest += after
        if len(rest) > MAX_LINE_LENGTH:
            raise TooLargeError(
                f"{name}, line {line}: the line is longer than {MAX_LINE_LENGTH:,} characters, "
                "so this is not a sweep log."
            )
    if rest:
        yield line, rest


def _count_line_ends(text: str) -> int:
    # Several times faster than str.count.
    return int(np.count_nonzero(np.frombuffer(text.encode(), dtype=np.uint8) == ord("\n")))


def _decode(chunks: Iterator[bytes]) -> Iterator[str]:
    head = next(chunks)
    # Only labels and comments can be other than ASCII, so the code page does not matter.
    decoder = codecs.getincrementaldecoder(detect_encoding(head))(errors="replace")
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    for chunk in chain([head], chunks):
        yield _to_ascii(newlines.decode(decoder.decode(chunk)))
    yield newlines.decode("", final=True)


def _to_ascii(text: str) -> str:
    if text.isascii():
        return text
    # Files that were joined have a byte-order mark at each seam.
    text = text.replace("\ufeff", "").replace("\u00a0", " ").replace("\u2212", "-")
    return text.encode("ascii", "replace").decode()
