"""The bytes of a path or a file object, decompressed, in pieces of bounded size."""

import gzip
import io
import os
import zlib
from collections.abc import Generator, Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart.io.errors import Place

PathOrBuffer = str | os.PathLike[str] | IO[bytes] | IO[str]

GZIP_MARK, WORKBOOK_MARK = b"\x1f\x8b\x08", b"PK\x03\x04"
CHUNK_BYTES = 2**20
# Measured noise compresses about tenfold, but a dead receiver's equal values far more.
MAX_EXPANSION = 200
ALWAYS_EXPANDED_BYTES = 2**28
ALWAYS_EXPANDED_LINES = 2_000_000


class File:
    """What a reader was given. A file object is read once, from where it stands, and left open."""

    def __init__(self, source: PathOrBuffer, nameless: str = "<buffer>") -> None:
        self.is_cut = False  # Its gzip data end early, as while they are being written.
        is_buffer = hasattr(source, "read") and not isinstance(source, os.PathLike)
        self._buffer: Any = source if is_buffer else None
        name: Any = source if self._buffer is None else getattr(source, "name", None)
        if self._buffer is None or (isinstance(name, str | os.PathLike) and os.path.isfile(name)):
            self.place = Place(os.fsdecode(name), Path(os.fsdecode(name)))
        else:
            self.place = Place(name if name and isinstance(name, str) else nameless)

    @cached_property
    def content(self) -> bytes:
        """All of the file."""
        return b"".join(self.chunks())

    def chunks(self) -> Generator[bytes, None, None]:
        """Yield the content, about `CHUNK_BYTES` at a time. Text comes as UTF-8."""
        if self._buffer is not None:
            yield from self._unpacked(self._buffer, can_rewind=False)
        else:
            with errors_named(self.place.name), open(self.place.name, "rb") as file:
                yield from self._unpacked(file, can_rewind=file.seekable())

    def _unpacked(self, file: IO[Any], can_rewind: bool) -> Iterator[bytes]:
        chunks = iter(lambda: self._next_chunk(file), b"")
        head = next(chunks, b"")
        if head.startswith(GZIP_MARK):
            packed = file if can_rewind else io.BytesIO(b"".join([head, *chunks]))
            yield from self._within_limit(packed)
        else:
            yield head
            yield from chunks

    def _next_chunk(self, file: IO[Any]) -> bytes:
        """Gather a whole chunk, as a pipe may hand over too little to tell a format by."""
        pieces, size = [], 0
        try:
            while size < CHUNK_BYTES and (piece := file.read(CHUNK_BYTES - size)):
                pieces.append(piece.encode(errors="replace") if isinstance(piece, str) else piece)
                size += len(piece)
        except UnicodeError as error:
            cause = f"this is not text in the encoding that it was opened with ({error})."
            raise self.place.error("encoding", cause, "Open it with 'rb'.") from error
        return b"".join(pieces)

    def _within_limit(self, file: IO[bytes]) -> Iterator[bytes]:
        """Decompress. At the first sign of too much, measure the whole before more is parsed."""
        expanded, measured = 0, False
        for chunk in self._gunzip(file):
            expanded += len(chunk)
            if not measured and expanded > MAX_EXPANSION * file.tell():
                resume, measured = file.tell(), True
                self._measure(file)
                file.seek(resume)
            yield chunk

    def _measure(self, file: IO[bytes]) -> None:
        limit, size, n_lines = MAX_EXPANSION * file.seek(0, io.SEEK_END), 0, 0
        for chunk in self._gunzip(file):
            size, n_lines = size + len(chunk), n_lines + count_line_ends(chunk)
            if size > limit and (size > ALWAYS_EXPANDED_BYTES or n_lines > ALWAYS_EXPANDED_LINES):
                raise self.place.error(
                    "size",
                    f"it expands to more than {MAX_EXPANSION} times its size, and past "
                    f"{ALWAYS_EXPANDED_BYTES / 2**20:g} MiB or {ALWAYS_EXPANDED_LINES:,} lines, "
                    "which measurements do not. If it really holds them, decompress it first.",
                )

    def _gunzip(self, file: IO[bytes]) -> Iterator[bytes]:
        chunk = bytearray()
        file.seek(0)
        with gzip.GzipFile(fileobj=file, mode="rb") as archive:
            try:
                # Unlike read, read1 hands over all that precedes a cut before it raises.
                while piece := archive.read1(CHUNK_BYTES):
                    chunk += piece
                    if len(chunk) >= CHUNK_BYTES:
                        yield bytes(chunk)
                        chunk.clear()
            except EOFError:
                self.is_cut = True
            except (gzip.BadGzipFile, zlib.error) as error:
                cause = f"the gzip data are damaged ({error})."
                raise self.place.error("damage", cause, "Copy the file again.") from error
        yield bytes(chunk)


def count_line_ends(data: bytes) -> int:
    """Count them several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(data, dtype=np.uint8) == ord("\n")))
