"""Name the file in an error of the disk, and replace one that another program may hold open."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import sleep

_PAUSES = (0.05, 0.1, 0.2, 0.4)  # seconds; a virus scanner or an indexer soon lets go


@contextmanager
def errors_named(path: str | os.PathLike[str], draft: Path | None = None) -> Iterator[None]:
    """Put `path` into an `OSError` that names no file, or that names its `draft`.

    Enter it before opening the file, as closing one writes too.
    """
    try:
        yield
    except OSError as error:
        if error.filename is None or (draft is not None and blamed_file(error) == draft):
            blame(error, path)
        raise


def blamed_file(error: OSError) -> Path | None:
    """Return the file that an error names; of a copy or a move, the target."""
    name = error.filename2 or error.filename
    return Path(os.fsdecode(name)) if isinstance(name, str | bytes | os.PathLike) else None


def blame(error: OSError, path: str | os.PathLike[str]) -> None:
    """Make `error` name `path` alone."""
    error.strerror = error.strerror or str(error)
    error.filename = os.fspath(path)
    del error.filename2  # None would be printed.


def replace_file(draft: Path, target: Path) -> None:
    """Move `draft` over `target`, which Windows refuses while either is open; try for a moment."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, target)
        sleep(pause)
    try:
        return os.replace(draft, target)
    except PermissionError as error:
        advice = "If another program has it open, close it there and try again"
        cause = f"Cannot be replaced ({error.strerror or error}). {advice}"
        raise PermissionError(error.errno, cause, os.fspath(target)) from error
