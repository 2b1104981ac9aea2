"""Find the logs that a path with wildcards stands for."""

import glob
from os.path import isdir, isfile
from pathlib import Path

SIGMF_META, SIGMF_DATA = ".sigmf-meta", ".sigmf-data"
SIGMF_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def is_pattern(path: Path) -> bool:
    """Whether a path stands for other files. A real name comes first, even with brackets."""
    if isfile(path):
        return False
    return any(mark in _split(path)[1] for mark in "*?") or bool(matching_files(path))


def matching_files(path: Path, table: Path | None = None) -> list[Path]:
    """Return the file of this name, or else those that it matches, but for the sensors `table`.

    A SigMF recording also goes by its name without an ending, and counts once.
    """
    if named := named_file(path):
        return [named]
    root, pattern = _split(path)
    try:
        # Brackets are tried as part of the name first: 'roof [2]-*.csv'.
        for spelling in (pattern.replace("[", "[[]"), pattern):
            names = glob.glob(spelling, root_dir=root, recursive=True)
            if found := {root / name for name in names if isfile(root / name)} - {table}:
                twins = {f.with_suffix(SIGMF_DATA) for f in found if f.suffix == SIGMF_META}
                return sorted(found - twins)
    except ValueError:  # a zero byte
        pass
    return []


def named_file(path: Path) -> Path | None:
    """Return the file of this name, or else the SigMF recording of this name."""
    names = (f"{path}{ending}" for ending in ("", SIGMF_META, *SIGMF_ARCHIVES))
    return next((Path(name) for name in names if isfile(name)), None)


def _split(path: Path) -> tuple[Path, str]:
    """Return the deepest folder that exists, whose name is no pattern, and the rest."""
    root = next((folder for folder in path.parents if isdir(folder)), Path())
    return root, str(path.relative_to(root))
