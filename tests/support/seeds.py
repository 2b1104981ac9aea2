"""`pytest --shift-seeds N`: the same tests on other random scenes.

N is added to each integer seed that test code gives to `default_rng`, to `RandomState` or to a
scene maker, also while its module is imported. Seeds that the product, a doctest or an example
gives stay as they are, and so do those in other processes.
"""

import sys
from numbers import Integral

import numpy as np
import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds",
        type=int,
        default=0,
        metavar="N",
        help="add N to the seeds of the tests' scenes and generators",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "exact_seed(reason): must see the seed as written; skipped by --shift-seeds"
    )
    shift = config.getoption("shift_seeds")
    if shift < 0:
        raise pytest.UsageError(f"--shift-seeds should be 0 or more; got {shift}.")
    if shift:
        patch = pytest.MonkeyPatch()
        config.add_cleanup(patch.undo)
        shift_seeds(patch, shift)


def pytest_report_header(config):
    if shift := config.getoption("shift_seeds"):
        return f"seeds: shifted by {shift}"


def pytest_collection_modifyitems(config, items):
    # To run them unshifted would repeat the plain run, and mix two scenes in shared fixtures.
    if config.getoption("shift_seeds"):
        for item in items:
            if marker := item.get_closest_marker("exact_seed"):
                item.add_marker(pytest.mark.skip(reason=f"exact seed: {marker.kwargs['reason']}"))


def shift_seeds(patch, shift):
    """Replace NumPy's two makers of generators, through the `MonkeyPatch` given."""
    default_rng, legacy = np.random.default_rng, np.random.RandomState

    def shifted(seed):
        is_seed = isinstance(seed, Integral) and seed >= 0  # what is refused stays refused
        return int(seed) + shift if is_seed and _is_test(sys._getframe(2)) else seed

    class StandIn(type):
        """Makes and recognises NumPy's own class, so `isinstance` and pickles notice nothing."""

        def __call__(cls, seed=None):
            return legacy(shifted(seed))

        def __instancecheck__(cls, instance):
            return isinstance(instance, legacy)

    patch.setattr(np.random, "default_rng", lambda seed=None: default_rng(shifted(seed)))
    patch.setattr(np.random, "RandomState", StandIn("RandomState", (), {}))


def _is_test(frame):
    """Tell whether the caller is test code, or a scene maker that test code called."""
    while frame.f_globals.get("__name__", "").startswith("sktensorcart.datasets."):
        frame = frame.f_back
    # A doctest runs in the globals of its module.
    return frame.f_globals.get("__name__", "").startswith("tests.")
