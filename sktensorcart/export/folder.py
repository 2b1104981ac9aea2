"""Write a run's files aside, and move them into place only when all are whole."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from sktensorcart._spelling import either


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Give an empty folder whose files move to `out` if the block succeeds."""
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    try:
        with _aside(out) as name:
            yield Path(name)
            _publish(Path(name), out)
    except BaseException:
        for folder in made:
            with suppress(OSError):
                folder.rmdir()
        raise


def check_targets(out: Path, names: Iterable[str | Path], inputs: Iterable[Path] = ()) -> None:
    """Refuse to write a file over a folder, or over one of the `inputs`."""
    present = [path for path in inputs if path.exists()]
    for target in (out / name for name in names):
        if target.is_dir():
            raise ValueError(f"{target} is a folder. Move it, or choose another {_out()}.")
        if target.exists() and any(map(target.samefile, present)):
            raise ValueError(f"The results would overwrite {target}. Choose another {_out()}.")


def _out() -> str:
    return either("path", "--out")


def _aside(out: Path) -> TemporaryDirectory[str]:
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, but {_out()} names a folder. Choose another.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        # Inside `out` it is on the same disk, where a move cannot be left half done.
        return TemporaryDirectory(prefix=".unfinished-", dir=out)
    except OSError as error:
        raise OSError(
            f"Cannot write to {out}: {error.strerror}. Choose another {_out()}."
        ) from error


def _publish(stage: Path, out: Path) -> None:
    names = sorted(path.relative_to(stage) for path in stage.rglob("*") if path.is_file())
    check_targets(out, names)
    for name in names:
        (out / name).parent.mkdir(exist_ok=True)
    for name in names:
        (stage / name).replace(out / name)
