"""Tell a compression by its first bytes, and open it."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO, Any

from sktensorcart.io.errors import Place
from sktensorcart.io.messages import listed

_MARKS = {
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04",
}
# zipfile expands the other methods without a bound.
ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
DAMAGE = (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError, OverflowError)
_BESIDE_DATA = re.compile(r"(?i)/$|(^|/)(\.|__MACOSX/|readme|licen[cs]e)").search


class _View(io.RawIOBase):
    """A file with a position of its own, which stays open when a decompressor closes this."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._file.seek(self._position)
        try:
            self._position = self._file.seek(offset, whence)
        except ValueError as error:  # A file on disk raises OSError here, which zipfile expects.
            raise OSError(error) from error
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._position)
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def compression_of(head: bytes) -> str | None:
    """Name the compression that a file's first bytes show. A workbook counts as a zip."""
    return next((name for name, mark in _MARKS.items() if re.match(mark, head)), None)


def is_workbook(file: IO[bytes]) -> bool:
    """Tell whether a zip is a spreadsheet's own file, or too damaged to tell."""
    try:
        with zipfile.ZipFile(_View(file)) as archive:
            names = archive.namelist()
    except (*DAMAGE, NotImplementedError):
        return True
    return any(n in ("[Content_Types].xml", "mimetype") or n.startswith("xl/") for n in names)


def open_packed(file: IO[bytes], compression: str, place: Place) -> Any:
    """Return a stream of what a file holds. Several may be open on one file."""
    view: Any = _View(file)
    if compression == "zip":
        return _only_member(zipfile.ZipFile(view), place)
    if compression == "gzip":
        return gzip.GzipFile(fileobj=view, mode="rb")
    if compression != "zstd":
        return bz2.BZ2File(view) if compression == "bzip2" else lzma.LZMAFile(view)
    try:
        import pyarrow
    except ImportError as error:
        remedy = "Install the 'parquet' extra, which reads it, or decompress it first."
        raise place.error("format", "it is compressed with zstd.", remedy) from error
    return pyarrow.CompressedInputStream(view, "zstd")


def _only_member(archive: zipfile.ZipFile, place: Place) -> IO[bytes]:
    members = [member for member in archive.infolist() if not _BESIDE_DATA(member.filename)]
    if len(members) != 1:
        held = listed(member.filename for member in members) or "no data"
        raise place.error("format", f"this zip holds {held}.", "Unpack it, and name one file.")
    try:
        if members[0].compress_type not in ZIP_METHODS:
            raise NotImplementedError
        return archive.open(members[0])
    except RuntimeError as error:
        cause = "this zip has a password, or another method than Deflate."
        raise place.error("format", cause, "Unpack it first.") from error
