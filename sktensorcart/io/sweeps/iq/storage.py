"""Open a recording's metadata and samples, side by side or in an archive, without loading them."""

import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from os.path import isfile
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from sktensorcart._disk import errors_named
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.messages import listed, quoted
from sktensorcart.io.patterns import SIGMF_ARCHIVES, SIGMF_DATA, SIGMF_META, named_file

MAX_METADATA_BYTES = 2**25
# Samples hardly compress, but those of a dead receiver do.
_MAX_EXPANSION, _ALWAYS_EXPANDED_BYTES = 200, 2**28
_MOST_MEMBERS = 1000
_ENDINGS = (SIGMF_META, SIGMF_DATA, *SIGMF_ARCHIVES)
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, gzip.BadGzipFile)
_UNPACK = "Unpack it, and name a .sigmf-meta file or a pattern of them."

Members = dict[str, tuple[int, Callable[[], Any]]]


class Stored(NamedTuple):
    """A recording's metadata, and `open_samples(dataset)`, which gives a file and its size."""

    place: Place
    metadata: bytes
    open_samples: Callable[[str | None], tuple[IO[bytes], int]]


def find_recording(path: Path | None) -> Path | None:
    """Return the file of the SigMF recording that a path names, if it names one."""
    if path is None:
        return None
    path = named_file(path) or path
    return path if path.name.lower().endswith(_ENDINGS) else None


def is_sigmf(head: bytes) -> bool:
    """Whether a file's first bytes are those of SigMF metadata or of an archive."""
    is_metadata = head.lstrip().startswith(b"{") and b'"core:' in head
    is_archive = head[257:262] == b"ustar" or head.startswith(b"PK")
    return is_metadata or (is_archive and b".sigmf-" in head)


@contextmanager
def open_recording(path: Path) -> Iterator[Stored]:
    """Open the recording that `find_recording` found."""
    with ExitStack() as stack, errors_named(str(path)):
        if path.suffix.lower() in (SIGMF_META, SIGMF_DATA):
            yield _open_pair(path, stack)
            return
        place = Place(str(path), path)
        file = stack.enter_context(open(path, "rb"))
        try:
            yield _open_archive(file, place, stack)
        except ReadError:
            raise
        # The libraries tell of a damaged header in many ways.
        except (*_DAMAGE, EOFError, OSError, RuntimeError, OverflowError, ValueError) as error:
            cause = f"the archive is damaged or cut short: {quoted(str(error))}."
            raise place.error("damage", cause, "Copy the file again.") from error


def _open_pair(path: Path, stack: ExitStack) -> Stored:
    meta = path if path.suffix.lower() == SIGMF_META else path.with_suffix(SIGMF_META)
    if isfile(path) and not isfile(meta):
        cause = f"its metadata, {quoted(meta.name)}, are not beside it."
        raise Place(str(path), path).error("format", cause, "Keep the two files together.")
    place = Place(str(meta), meta)

    def open_samples(dataset: str | None) -> tuple[IO[bytes], int]:
        data = meta.parent / (dataset or meta.stem + SIGMF_DATA)
        if not isfile(data):
            cause = f"its samples, {quoted(data.name)}, are not beside it."
            raise place.error("format", cause, "Keep the two files together.")
        return stack.enter_context(open(data, "rb")), data.stat().st_size

    with open(meta, "rb") as file:
        return Stored(
            place, file.read(min(meta.stat().st_size, MAX_METADATA_BYTES + 1)), open_samples
        )


def _open_archive(file: IO[bytes], place: Place, stack: ExitStack) -> Stored:
    limit = max(_MAX_EXPANSION * file.seek(0, 2), _ALWAYS_EXPANDED_BYTES)
    file.seek(0)
    mark = file.read(2)
    file.seek(0)
    if mark == b"PK" and zipfile.is_zipfile(file):
        members = _zip_members(stack.enter_context(zipfile.ZipFile(file)))
    else:
        unpack: Any = {b"\x1f\x8b": gzip.open, b"\xfd7": lzma.open}.get(mark)
        file.seek(0)
        bounded: Any = _Bounded(stack.enter_context(unpack(file)) if unpack else file, limit, place)
        members = _tar_members(stack.enter_context(tarfile.TarFile(fileobj=bounded)), place)
    if sum(size for size, _ in members.values()) > limit:
        raise _too_large(place)
    # macOS adds a file of attributes for each real one.
    metas = [name for name in members if name.endswith(SIGMF_META) and "/._" not in f"/{name}"]
    if len(metas) != 1:
        held = f"several recordings, {listed(metas)}" if metas else f"no {SIGMF_META} file"
        raise place.error("format", f"the archive holds {held}.", _UNPACK)
    meta = PurePosixPath(metas[0])

    def open_samples(dataset: str | None) -> tuple[IO[bytes], int]:
        own = meta.stem + SIGMF_DATA
        for name in (dataset or own, own):
            if member := members.get(str(meta.parent / name)):
                return stack.enter_context(member[1]()), member[0]
        cause = f"the archive lacks the samples, {quoted(dataset or own)}."
        raise place.error("format", cause, "Pack it again with them.")

    size, open_metadata = members[metas[0]]
    with open_metadata() as text:
        return Stored(place, text.read(min(size, MAX_METADATA_BYTES + 1)), open_samples)


def _zip_members(archive: zipfile.ZipFile) -> Members:
    def member(info: zipfile.ZipInfo) -> tuple[int, Callable[[], Any]]:
        # The library expands the other methods without a bound.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise NotImplementedError("only the usual method of zip, deflate, is read")
        return info.file_size, lambda: archive.open(info)

    return {str(PurePosixPath(info.filename)): member(info) for info in archive.infolist()}


def _tar_members(archive: tarfile.TarFile, place: Place) -> Members:
    def member(info: tarfile.TarInfo) -> tuple[int, Callable[[], Any]]:
        return info.size, lambda: archive.extractfile(info)

    infos = list(islice(archive, _MOST_MEMBERS + 1))
    if len(infos) > _MOST_MEMBERS:
        raise place.error("size", f"the archive holds over {_MOST_MEMBERS:,} files.", _UNPACK)
    return {str(PurePosixPath(info.name)): member(info) for info in infos if info.isfile()}


def _too_large(place: Place) -> ReadError:
    cause = f"it expands to more than {_MAX_EXPANSION} times its size, which measurements do not."
    return place.error("size", cause, _UNPACK)


class _Bounded:
    """A file that refuses the long reads and far seeks that a tar header may ask for."""

    def __init__(self, file: IO[bytes], limit: int, place: Place) -> None:
        self._file, self._limit, self._place = file, limit, place
        self.tell, self.seekable = file.tell, file.seekable

    def read(self, size: int) -> bytes:
        if not 0 <= size <= 2 * MAX_METADATA_BYTES or self.tell() + size > self._limit:
            raise _too_large(self._place)
        return self._file.read(size)

    def seek(self, position: int) -> int:
        if position > self._limit:
            raise _too_large(self._place)
        return self._file.seek(position)
