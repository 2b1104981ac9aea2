"""The bytes of a path or a file object, decompressed, in pieces of bounded size."""

import io
import os
from collections.abc import Generator, Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart.io.compression import DAMAGE, compression_of, is_workbook, open_packed
from sktensorcart.io.errors import Place, ReadError

PathOrBuffer = str | os.PathLike[str] | IO[bytes] | IO[str]

WORKBOOK_MARK = b"PK\x03\x04"
CHUNK_BYTES = 2**20
# Measured noise compresses about tenfold, but a dead receiver's equal values far more.
MAX_EXPANSION = 200
ALWAYS_EXPANDED_BYTES = 2**28
ALWAYS_EXPANDED_LINES = 2_000_000
ALWAYS_HELD_BYTES = 2**24  # of a table, which is held whole


class File:
    """What a reader was given. A file object is read once, from where it stands, and left open."""

    def __init__(self, source: PathOrBuffer, nameless: str = "<buffer>") -> None:
        self.is_cut = False  # Its compressed data end early, as while they are being written.
        self.packed_bytes: int | None = None  # its size, once it is found to be compressed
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
        chunks, size = [], 0
        for chunk in self.chunks():
            chunks.append(chunk)
            size += len(chunk)
            if size > max(MAX_EXPANSION * (self.packed_bytes or size), ALWAYS_HELD_BYTES):
                raise self._too_large(f"{ALWAYS_HELD_BYTES / 2**20:g} MiB")
        return b"".join(chunks)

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
        if not (compression := compression_of(head)):
            yield head
            yield from chunks
            return
        packed = file if can_rewind else io.BytesIO(b"".join([head, *chunks]))
        if compression == "zip" and is_workbook(packed):
            packed.seek(0)
            yield from iter(lambda: self._next_chunk(packed), b"")
        else:
            yield from self._within_limit(packed, compression)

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

    def _within_limit(self, file: IO[bytes], compression: str) -> Iterator[bytes]:
        """Decompress. At the first sign of too much, measure the whole before more is parsed."""
        self.packed_bytes = file.seek(0, io.SEEK_END)
        expanded, measured = 0, False
        for chunk in self._expand(file, compression):
            if not expanded and compression_of(chunk) not in (None, "zip"):
                raise self.place.error("format", "it is compressed twice.", "Decompress it once.")
            expanded += len(chunk)
            if not measured and expanded > MAX_EXPANSION * file.tell():
                measured = True
                self._measure(file, compression)
            yield chunk

    def _measure(self, file: IO[bytes], compression: str) -> None:
        limit, size, n_lines = MAX_EXPANSION * file.seek(0, io.SEEK_END), 0, 0
        for chunk in self._expand(file, compression):
            size, n_lines = size + len(chunk), n_lines + count_line_ends(chunk)
            if size > limit and (size > ALWAYS_EXPANDED_BYTES or n_lines > ALWAYS_EXPANDED_LINES):
                raise self._too_large(
                    f"{ALWAYS_EXPANDED_BYTES / 2**20:g} MiB or {ALWAYS_EXPANDED_LINES:,} lines"
                )

    def _too_large(self, allowed: str) -> ReadError:
        return self.place.error(
            "size",
            f"it expands to more than {MAX_EXPANSION} times its size, and past {allowed}, "
            "which measurements do not. If it really holds them, decompress it first.",
        )

    def _expand(self, file: IO[bytes], compression: str) -> Iterator[bytes]:
        chunk = bytearray()
        try:
            with open_packed(file, compression, self.place) as stream:
                # Unlike read, read1 hands over all that precedes a cut before it raises.
                while piece := stream.read1(CHUNK_BYTES):
                    chunk += piece
                    if len(chunk) >= CHUNK_BYTES:
                        yield bytes(chunk)
                        chunk.clear()
        except EOFError:
            self.is_cut = True
        except MemoryError as error:
            cause = f"the {compression} data ask for more memory than there is."
            raise self.place.error("size", cause, "Decompress it first.") from error
        except DAMAGE as error:
            cause = f"the {compression} data are damaged ({str(error)[:100]!r})."
            raise self.place.error("damage", cause, "Copy the file again.") from error
        yield bytes(chunk)


def count_line_ends(data: bytes) -> int:
    """Count them several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(data, dtype=np.uint8) == ord("\n")))
