"""Nothing is imported or compiled before it is needed, and stored loops are used."""

import gc
import importlib.util
import re
import subprocess
import sys
import tempfile
from unittest.mock import Mock

import numba
import numpy as np
import pytest

import sktensorcart
from sktensorcart import OnlineCartographer, _assistant, _compiled, _jit, load, save
from sktensorcart.datasets import make_moving_scene, make_random_scene, make_rough_scene
from tests.support import CHECKOUT

MODULE = """
from sktensorcart._compiled import Vector, compiled, helper

@helper
def twice(x: float) -> float:
    return 2 * x

@compiled
def first(x: Vector) -> float:
    return twice(x[0])

@compiled
def last(x: Vector) -> float:
    return x[-1]
"""
NOTICE = "sktensorcart is compiling its inner loops for later runs...\n"


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from sktensorcart.cli import main; main(['map', '--help'])", "numpy"),
        ("from sktensorcart.cli import main; main(['watch', '--rank', '0'])", "numpy"),
        ("from sktensorcart import OnlineCartographer", "numba tensorly matplotlib pyproj"),
        ("from sktensorcart.io import read_sweep", "numba sklearn"),
    ],
)
def test_only_what_is_needed_is_imported(code, absent):
    code += "; import sys; print(); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT, capture_output=True, text=True)
    imported = set(run.stdout.splitlines()[-1].split())
    assert "sktensorcart" in imported and not imported & set(absent.split())


def test_every_listed_name_can_be_reached_and_completed():
    assert set(sktensorcart.__all__) <= set(dir(sktensorcart))
    stub = (CHECKOUT / "sktensorcart" / "__init__.pyi").read_text()
    assert sorted(sktensorcart.__all__) == sorted(re.findall(r'"(\w+)"', stub))
    for name in ("baselines", "export", "io", "plotting"):
        package = getattr(sktensorcart, name)
        assert all(getattr(package, each) is not None for each in package.__all__)
    assert all(getattr(sktensorcart, name) is not None for name in dir(sktensorcart))
    assert sktensorcart.channel.shadowing.Shadowing._fields[0] == "std_db"
    assert sktensorcart.estimators.attributes.Factors._fields[0] == "spatial"


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Return a function that imports some loops as a process does that has just started."""
    (tmp_path / "some_loops.py").write_text(MODULE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(_compiled, "_LOOPS", [])

    def start():
        _jit._explain_the_wait.cache_clear()
        _jit._warn_of_no_store.cache_clear()
        spec = importlib.util.spec_from_file_location("some_loops", tmp_path / "some_loops.py")
        monkeypatch.setitem(sys.modules, spec.name, importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules[spec.name])
        return sys.modules[spec.name]

    return start


def forbid_writing(monkeypatch):
    """Fail Numba's probe of a folder; permissions would not stop root."""

    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)


def test_a_loop_is_compiled_at_its_first_use_with_one_line(new_process, tmp_path, capsys):
    loops = new_process()
    assert not list(tmp_path.rglob("*.nbi")) and not capsys.readouterr().err
    assert loops.first([3, 4]) == 6 and len(list(tmp_path.rglob("*.nbi"))) == 1
    assert loops.last([3, 4]) == 4 and capsys.readouterr().err == NOTICE
    assert new_process().first([5]) == 10 and not capsys.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("folder", ["", "chosen"])
def test_stored_loops_are_used_from_a_folder_that_is_read_only(
    new_process, tmp_path, monkeypatch, capsys, folder
):
    monkeypatch.setattr(numba.config, "CACHE_DIR", folder and str(tmp_path / folder))
    new_process().first([1.0])
    assert capsys.readouterr().err == NOTICE
    forbid_writing(monkeypatch)
    assert new_process().first(np.array([3, 4])) == 6 and not capsys.readouterr().err


def test_a_loop_that_cannot_be_stored_works_and_names_the_remedy(new_process, monkeypatch):
    forbid_writing(monkeypatch)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert new_process().first([3, 4]) == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [b"", b"\0" * 99, b"cno_such_module\nname\n."])
def test_a_damaged_store_is_renewed(new_process, tmp_path, capsys, suffix, damage):
    new_process().first([1.0])
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(damage)
    assert new_process().first([3, 4]) == 6 and capsys.readouterr().err == 2 * NOTICE
    assert new_process().first([3, 4]) == 6 and not capsys.readouterr().err


def test_a_loop_works_after_ctrl_c_cut_its_first_use_short(new_process, monkeypatch):
    loops = new_process()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_jit, "allow_calls_to", Mock(side_effect=KeyboardInterrupt))
        loops.first([1.0])
    assert loops.first([3, 4]) == 6


@pytest.mark.parametrize("collecting", [False, True])
def test_compiling_leaves_the_garbage_collector_as_it_was(new_process, collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        assert new_process().last([3, 4]) == 4 and gc.isenabled() == collecting
    finally:
        gc.enable()


@pytest.fixture
def assisted(new_process, monkeypatch, tmp_path):
    """Return `new_process`, with two cores and with loops that every fit is said to need."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setattr(_assistant, "parent_process", lambda: None)
    monkeypatch.setattr(_compiled, "_OF_EVERY_FIT", ["some_loops"])
    monkeypatch.setattr(_compiled, "_WORTH_ASSISTING", 1)
    monkeypatch.setattr(_compiled._Loop, "assistant", None)
    monkeypatch.setattr(_compiled._Loop, "may_start_assistant", True)
    yield new_process
    if _compiled._Loop.assistant is not None:
        _compiled._Loop.assistant.dismiss()


def test_a_second_process_stores_the_other_loops_and_ends(assisted, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    loops = assisted()
    assert loops.last([3, 4]) == 4
    assistant = _compiled._Loop.assistant
    assistant._thread.join(60)
    assert assistant._process.returncode == 0
    monkeypatch.setattr(_jit, "compile_and_store", None)
    assert loops.first([3, 4]) == 6


@pytest.mark.parametrize(
    "obstacle",
    [
        lambda patch: patch.setattr("joblib.cpu_count", lambda: 1),
        lambda patch: patch.setattr(sys, "frozen", True, raising=False),
        lambda patch: patch.setattr(sys, "executable", "qgis-bin.exe"),
        lambda patch: patch.setattr(sys, "executable", None),
        lambda patch: patch.setattr(_assistant, "parent_process", Mock()),
        lambda patch: patch.setattr(_compiled, "_WORTH_ASSISTING", 2),
        forbid_writing,
    ],
)
def test_no_process_is_started_that_could_not_help(assisted, monkeypatch, obstacle):
    obstacle(monkeypatch)
    monkeypatch.setattr(_jit, "compile_and_store", lambda loop, _: loop)
    assert assisted().last([3, 4]) == 4 and _compiled._Loop.assistant is None


ANSWERS_ONCE = f"import os; input(); os.write(1, {_assistant._DONE!r}); input()"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fault", ["absent", "dies", "hangs"])
def test_a_loop_is_compiled_here_if_the_second_process_fails(
    assisted, monkeypatch, tmp_path, capfd, fault
):
    if fault == "absent":
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    ending = "; input()" if fault == "hangs" else "; 1 / 0"
    monkeypatch.setattr(_assistant, "_PROGRAM", ANSWERS_ONCE + ending)
    monkeypatch.setattr(_assistant, "_PATIENCE", 0.05)
    monkeypatch.setattr(_jit, "compile_and_store", lambda loop, _: loop)
    loops = assisted()
    assert loops.last([3, 4]) == 4
    assistant = _compiled._Loop.assistant
    while assistant._thread.is_alive() and not assistant._owners:
        assistant._thread.join(0.01)
    assert loops.first([3, 4]) == 6
    assistant._thread.join(60)
    assert not assistant._thread.is_alive() and not capfd.readouterr().err


def test_a_second_process_has_its_parents_flags_and_may_die_unnoticed(tmp_path):
    program = f"import sys; input(); open({str(tmp_path / 'flags')!r}, 'w').write(str(sys.flags))"
    code = f"""
import signal
from sktensorcart import _assistant
if hasattr(signal, "SIGPIPE"):  # as programs do whose output is piped
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
_assistant._PROGRAM = {program + "; import os; os.close(0)"!r}
assistant = _assistant.Assistant(["loops:first", "loops:last"], {{}})
assistant.start()
assistant._thread.join()
"""
    subprocess.run([sys.executable, "-EB", "-c", code], cwd=CHECKOUT, check=True)
    flags = (tmp_path / "flags").read_text()
    assert "ignore_environment=1" in flags and "dont_write_bytecode=1" in flags


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        make_moving_scene,
        make_rough_scene,
        lambda **seed: make_random_scene(n_sensors=12, n_devices=3, n_slots=30, **seed),
    ],
)
def test_a_stream_needs_no_further_loop_after_its_start(monkeypatch, tmp_path, make, loaded):
    scene = make(random_state=0)
    model, slots = OnlineCartographer(), scene.Y[:, :, :30]
    if loaded:
        save(model.fit(slots[:, :, :1], sensors=scene.sensors), tmp_path / "stream.npz")
        model = load(tmp_path / "stream.npz")

    ready = {loop: loop.machine_code for loop in _compiled._LOOPS}
    for loop in ready:
        monkeypatch.setattr(loop, "machine_code", None)
    asked = []

    def compile_again(loop):
        asked.append(loop)
        loop.machine_code = ready[loop]
        return loop.machine_code

    monkeypatch.setattr(_compiled._Loop, "compile", compile_again)
    model.partial_fit(np.full(slots.shape[:2], np.nan), sensors=scene.sensors)
    at_start = list(asked)
    model.partial_fit(slots).predict_map(scene.sensors, return_std=True)
    assert at_start and asked == at_start


def test_every_name_of_the_reference_is_reached_from_a_bare_import():
    names = re.findall(r"^::: (\S+)", (CHECKOUT / "docs" / "api.md").read_text(), re.MULTILINE)
    names.sort(key=lambda name: "solvers" not in name)  # before another name imports them
    code = "; ".join(["import sktensorcart", *names])
    subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT, check=True)
