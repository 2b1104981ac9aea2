"""The container: an uncompressed .npz of numeric arrays, one of which is a JSON manifest."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from sktensorcart._disk import errors_named, replace_file

_MANIFEST = "manifest"


def write_archive(path: Path, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write beside `path`, then rename, so that `path` is never partly written."""
    text = json.dumps(manifest, allow_nan=False, separators=(",", ":")).encode()
    members: dict[str, Any] = {_MANIFEST: np.frombuffer(text, np.uint8), **arrays}
    target = Path(os.path.realpath(path))  # a link keeps pointing at the model
    if target.exists() and not target.is_file():
        raise OSError(f"path {str(path)!r} is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path {str(path)!r} is in no existing folder. Create it first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with errors_named(path, draft), open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, target)
    finally:
        with suppress(OSError):  # On a read-only disk, this error would hide the first.
            draft.unlink()


def read_archive(file: BinaryIO) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the manifest and the arrays, which together are no larger than the file."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if f"{_MANIFEST}.npy" not in archive.namelist():
            raise ValueError("it has no manifest")
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("it has compressed members")
        if sum(max(member.file_size, member.compress_size) for member in members) > size:
            raise ValueError("its members claim more bytes than it has")
        arrays = {
            member.filename.removesuffix(".npy"): _parse_array(archive.read(member))
            for member in members
        }
    return json.loads(arrays.pop(_MANIFEST).tobytes()), arrays


def _parse_array(content: bytes) -> np.ndarray:
    """Parse .npy bytes. Unlike `numpy.load`, this checks the declared size before allocating."""
    stream = io.BytesIO(content)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("an array is not in .npy format 1.0")
    shape, fortran_order, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array holds {dtype}, not real numbers")
    n_bytes = len(content) - stream.tell()
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != n_bytes:
        raise ValueError(f"an array claims shape {shape} of {dtype} but has {n_bytes} bytes")
    values = np.frombuffer(content, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return values.reshape(shape, order="F" if fortran_order else "C")
