"""Settings and fixtures that all tests share."""

import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.support import profiles

pytest_plugins = ["tests.support.seeds"]

# The matrices are small, so BLAS threads only compete with parallel test workers.
# The variables reach libraries loaded later and subprocesses; the fixture reaches the rest.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

profiles.register()
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(limits=1):
        yield


@pytest.fixture(scope="session", autouse=True)
def compiled_loops():
    """Keep the line about compiling, and its memory, out of whichever test would come first."""
    from sktensorcart import compile_loops

    compile_loops()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of measured data: $SKTENSORCART_DATA, or ../shared/data beside the checkout."""
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SKTENSORCART_DATA") or beside_checkout)
    if not folder.is_dir():
        pytest.skip(f"no measured data in {folder}; set SKTENSORCART_DATA to its folder")
    return folder


@pytest.fixture
def no_pictures(monkeypatch):
    """Have the command write only its tables and model: the rest is most of a small run's time."""
    from sktensorcart.export import files

    for name in ("draw_map", "draw_factors", "draw_route", "draw_labels", "draw_levels"):
        monkeypatch.setattr(files, name, lambda *_: None)
    monkeypatch.setattr(files, "save_figure", lambda _, path: path.touch())
    monkeypatch.setattr(files, "write_maps", lambda *_: None)
    monkeypatch.setattr(files, "write_page", lambda _, path, *__: path.touch())


@pytest.fixture
def titles(monkeypatch):
    """Collect the titles of the figures that are saved, which are built but not rendered."""
    found = []

    def note(figure, path):
        found.append(figure.get_suptitle())
        path.touch()

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", note)
    return found
