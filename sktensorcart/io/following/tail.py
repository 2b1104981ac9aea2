"""Read the new bytes of a file that may be renamed, replaced or cut back."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from sktensorcart._disk import errors_named
from sktensorcart.io.messages import warn

_MARK_BYTES = 1024


@dataclass
class Bookmark:
    """How far a file was read. Its bytes identify it, as inodes are reused and copies lack them."""

    offset: int = 0
    first: bytes = b""
    last: bytes = b""

    def fits(self, file: BinaryIO) -> bool:
        """Tell whether `file` holds what was read, and if so leave it just after that."""
        file.seek(0)
        if file.read(len(self.first)) != self.first:
            return False
        file.seek(self.offset - len(self.last))
        return file.read(len(self.last)) == self.last

    def advance(self, data: bytes) -> None:
        """Move past `data`."""
        self.offset += len(data)
        self.first += data[: _MARK_BYTES - len(self.first)]
        self.last = (self.last + data[-_MARK_BYTES:])[-_MARK_BYTES:]


class Tail:
    """The bytes of the files that have had one name, in order."""

    def __init__(self, path: Path, mark: Bookmark) -> None:
        self.path, self.mark = path, mark
        self.at_end = False
        self._file: BinaryIO | None = None

    def read(self, size: int) -> tuple[bytes, bool]:
        """Return up to `size` new bytes, and whether they start a file."""
        with errors_named(self.path):
            return self._read(size)

    def _read(self, size: int) -> tuple[bytes, bool]:
        if not self.mark.offset or self._file is None or not self.mark.fits(self._file):
            self._find()
        # Asked first, so that nothing is written to the old file between the read and the switch.
        replaced = self._is_replaced()
        data = self._file.read(size) if self._file else b""
        if replaced and not data:
            self._start(self._successor())
            data = self._file.read(size) if self._file else b""
        starts = bool(data) and not self.mark.offset
        self.mark.advance(data)
        self.at_end = len(data) < size and not replaced
        if os.name == "nt":  # An open file could not be rotated there.
            self.close()
        return data, starts

    def close(self) -> None:
        """Let go of the file."""
        if self._file is not None:
            self._file.close()
        self._file = None

    def _open(self, path: Path) -> bool:
        self.close()
        with suppress(FileNotFoundError):
            self._file = path.open("rb", buffering=0)
        return self._file is not None and self.mark.fits(self._file)

    def _start(self, path: Path) -> None:
        self.mark.offset, self.mark.first, self.mark.last = 0, b"", b""
        self._open(path)

    def _find(self) -> None:
        """Open the file that was being read, or the copy that a rotation left beside it."""
        if self._open(self.path) or not self.mark.offset:
            return
        for path in self._beside(re.escape(self.path.stem) + r"[-._].*"):
            with suppress(PermissionError):
                if self._open(path):
                    return
        self.close()
        if self.path.is_file() and self.path.stat().st_size:
            warn(
                f"{self.path} began anew, and no plain copy of the old file lies beside it. Any "
                "rows that were not yet read from that are lost."
            )
            self._start(self.path)

    def _is_replaced(self) -> bool:
        """Tell whether the writer has gone on to a new file; till then it may add to the old."""
        try:
            named = self.path.stat()
        except FileNotFoundError:
            return False
        if self._file is None or not named.st_size:
            return False
        if os.path.samestat(named, os.fstat(self._file.fileno())):
            return False
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            if not self.mark.fits(file):
                return True
        # A longer copy took its place, as rsync does it.
        self._find()
        return False

    def _successor(self) -> Path:
        """Return the next file, which is itself a rotated one after several rotations."""
        assert self._file is not None
        ended = os.fstat(self._file.fileno()).st_mtime_ns
        later = []
        for path in self._beside(re.escape(self.path.name) + r"[-._][-_.T\d]+"):
            with suppress(FileNotFoundError), path.open("rb") as file:
                status = os.fstat(file.fileno())
                if status.st_size and status.st_mtime_ns > ended and not self.mark.fits(file):
                    later.append((status.st_mtime_ns, path))
        return min(later)[1] if later else self.path

    def _beside(self, pattern: str) -> list[Path]:
        paths = self.path.parent.glob("*")
        return sorted(path for path in paths if re.fullmatch(pattern, path.name) and path.is_file())
