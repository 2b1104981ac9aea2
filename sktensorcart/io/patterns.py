"""Find the logs that a path with wildcards stands for."""

import glob
from os.path import isdir, isfile
from pathlib import Path


def is_pattern(path: Path) -> bool:
    """Whether a path stands for other files. A real name comes first, even with brackets."""
    if isfile(path):
        return False
    return any(mark in _split(path)[1] for mark in "*?") or bool(matching_files(path))


def matching_files(path: Path, table: Path | None = None) -> list[Path]:
    """Return the file of this name, or else those that it matches, but for the sensors `table`."""
    if isfile(path):
        return [path]
    root, pattern = _split(path)
    try:
        # Brackets are tried as part of the name first: 'roof [2]-*.csv'.
        for spelling in (pattern.replace("[", "[[]"), pattern):
            names = glob.glob(spelling, root_dir=root, recursive=True)
            if found := sorted({root / name for name in names if isfile(root / name)} - {table}):
                return found
    except ValueError:  # a zero byte
        pass
    return []


def _split(path: Path) -> tuple[Path, str]:
    """Return the deepest folder that exists, whose name is no pattern, and the rest."""
    root = next((folder for folder in path.parents if isdir(folder)), Path())
    return root, str(path.relative_to(root))
