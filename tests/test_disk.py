"""Files that other programs hold open, and disks that fail."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sktensorcart import _disk
from sktensorcart.export.folder import staged
from sktensorcart.io import files, read_sweep
from sktensorcart.io.following.tail import Bookmark, Tail
from sktensorcart.persistence.archive import write_archive


@pytest.fixture
def refusals(monkeypatch):
    """How often replacing a file of each name will fail, as on Windows while it is open."""
    left, replace = {}, os.replace

    def refuse(source, target):
        if left.get(name := Path(target).name):
            left[name] -= 1
            raise PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(_disk, "sleep", lambda _: None)
    return left


def publish(out, text, names="abcd", **options):
    with staged(out, **options) as stage:
        for name in names:
            (stage / name).write_text(text)


def contents(out):
    return {path.name: path.read_text() for path in out.iterdir()}


def fail(*_, **__):
    raise OSError(errno.EIO, "Input/output error")


@pytest.mark.parametrize("held", [None, set()])
def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, refusals, held):
    refusals["b"] = 3
    publish(tmp_path, "new", held=held)
    assert contents(tmp_path) == dict.fromkeys("abcd", "new") and not held


def test_a_held_file_is_named_once_and_renewed_later(tmp_path, refusals):
    publish(tmp_path, "old")
    refusals["b"], held = 100, set()
    with pytest.warns(UserWarning, match="cannot be replaced") as caught:
        publish(tmp_path, "new", held=held)
        refusals["b"] = 2
        publish(tmp_path, "newer", held=held)
        publish(tmp_path, "newer", "d", held=held)
    assert len(caught) == 1 and str(tmp_path / "b") in str(caught[0].message)
    assert contents(tmp_path) == dict.fromkeys("acd", "newer") | {"b": "old"}
    assert held == {"b"} and refusals.pop("b") == 1  # It was not waited for again.
    publish(tmp_path, "last", held=held)
    assert contents(tmp_path) == dict.fromkeys("abcd", "last") and not held


@pytest.mark.parametrize("has_links", [True, False])
def test_files_that_were_replaced_are_put_back(tmp_path, refusals, monkeypatch, has_links):
    publish(tmp_path, "old", "acd")
    refusals["c"] = 100
    if not has_links:
        monkeypatch.setattr(os, "link", fail)
    with pytest.raises(PermissionError, match="close it there") as caught:
        publish(tmp_path, "new")
    assert caught.value.filename == str(tmp_path / "c")
    assert contents(tmp_path) == dict.fromkeys("acd", "old")


def test_the_stage_has_the_permissions_of_any_new_folder(tmp_path):
    (tmp_path / "plain").mkdir()
    with staged(tmp_path) as stage:
        assert stage.name.startswith(".unfinished-")
        assert stage.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_failed_flush_names_the_final_file(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError) as caught, staged(tmp_path) as outer, staged(outer) as stage:
        write_archive(stage / "model.npz", {}, {"a": np.ones(3)})
    assert (caught.value.errno, caught.value.filename) == (errno.EIO, str(tmp_path / "model.npz"))
    assert not contents(tmp_path)


def test_a_failed_copy_names_its_target(tmp_path):
    with pytest.raises(OSError) as caught, staged(tmp_path) as stage:
        raise OSError(errno.ENOSPC, "Full", "journal", None, str(stage / "a"))
    assert str(caught.value) == f"[Errno {errno.ENOSPC}] Full: {str(tmp_path / 'a')!r}"


def test_an_error_of_another_file_keeps_its_name(tmp_path):
    with pytest.raises(FileNotFoundError) as caught, _disk.errors_named(tmp_path / "a"):
        shutil.copyfile(tmp_path / "b", tmp_path / "a")
    assert Path(caught.value.filename) == tmp_path / "b"


def test_a_failed_read_names_the_log(tmp_path, monkeypatch):
    log = tmp_path / "roof.csv"
    log.write_text("text")
    monkeypatch.setattr(Bookmark, "fits", fail)
    monkeypatch.setattr(files.File, "_next_chunk", fail)
    tail = Tail(log, Bookmark())
    for read in (lambda: tail.read(10), lambda: read_sweep(log)):
        with pytest.raises(OSError) as caught:
            read()
        assert (caught.value.errno, caught.value.filename) == (errno.EIO, str(log))
    tail.close()


_WITH_LITTLE_ROOM = """
import resource, sys
from pathlib import Path
import numpy as np
from sktensorcart.cli.run import _explain
from sktensorcart.export.folder import staged
from sktensorcart.persistence.archive import write_archive
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    with staged(Path(sys.argv[1])) as stage:
        write_archive(stage / "model.npz", {}, {"a": np.ones(1000)})
except OSError as error:
    print(_explain(error))
"""


@pytest.mark.processes
@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on a file's size.")
def test_a_real_refusal_of_the_disk_names_the_file(tmp_path):
    command = [sys.executable, "-B", "-c", _WITH_LITTLE_ROOM, tmp_path]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert said == f"{tmp_path / 'model.npz'}: {os.strerror(errno.EFBIG)}.\n"
    assert not contents(tmp_path)
