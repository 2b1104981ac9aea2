"""Write a run's files aside, and move them into place only when all are whole."""

import os
import shutil
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sktensorcart._disk import blame, blamed_file, replace_file
from sktensorcart._spelling import either


@contextmanager
def staged(out: Path, *, held: set[str] | None = None) -> Iterator[Path]:
    """Give an empty folder whose files move to `out` if the block succeeds.

    A file that another program holds open is an error, and then none is replaced. Given the set
    `held`, that file alone stays as it was. Its name is then in the set until a later call
    replaces it, and draws a warning as it enters.
    """
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    try:
        with _aside(out) as stage:
            yield stage
            names = _prepare(stage, out)
            if held is None:
                _publish_all_or_none(stage, out, names)
            else:
                _publish_around(held, stage, out, names)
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


@contextmanager
def _aside(out: Path) -> Iterator[Path]:
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, but {_out()} names a folder. Choose another.")
    # Inside `out` it is on the same disk, where a move cannot be left half done.
    stage = out / f".unfinished-{uuid.uuid4().hex[:12]}"
    try:
        # Not mkdtemp: on Windows, files would keep its private access list.
        stage.mkdir(parents=True)
    except OSError as error:
        raise OSError(
            f"Cannot write to {out}: {error.strerror}. Choose another {_out()}."
        ) from error
    try:
        yield stage
    except OSError as error:
        if (file := blamed_file(error)) and file.is_relative_to(stage):
            blame(error, out / file.relative_to(stage))
        elif file and file.is_relative_to(resolved := stage.resolve()):
            blame(error, out / file.relative_to(resolved))
        raise
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _prepare(stage: Path, out: Path) -> list[Path]:
    names = sorted(path.relative_to(stage) for path in stage.rglob("*") if path.is_file())
    check_targets(out, names)
    for name in names:
        (out / name).parent.mkdir(exist_ok=True)
    return names


def _publish_all_or_none(stage: Path, out: Path, names: list[Path]) -> None:
    spares = {
        name: stage / f".earlier-{n}" for n, name in enumerate(names) if os.path.lexists(out / name)
    }
    kept = {name for name, spare in spares.items() if _keep(out / name, spare)}
    try:
        for name in names:
            replace_file(stage / name, out / name)
    except BaseException:
        for name in (name for name in names if not (stage / name).exists()):
            with suppress(OSError):
                if name in kept:
                    replace_file(spares[name], out / name)
                elif name not in spares:
                    (out / name).unlink()
        raise


def _keep(file: Path, spare: Path) -> bool:
    """Keep a file under a second name, without taking it from its readers; tell if that worked."""
    for keep in (os.link, shutil.copy2):  # FAT has no links.
        with suppress(OSError):
            keep(file, spare)
            return True
    return False


def _publish_around(held: set[str], stage: Path, out: Path, names: list[Path]) -> None:
    for name in names:
        known = str(name) in held
        try:
            # A spreadsheet may stay open for days, and must not slow each update.
            (os.replace if known else replace_file)(stage / name, out / name)
        except PermissionError:
            held.add(str(name))
            if not known:
                warnings.warn(
                    f"{out / name} cannot be replaced, so it is out of date. If another program "
                    "has it open, close it there, and a later update will renew it.",
                    stacklevel=2,
                )
        else:
            held.discard(str(name))
