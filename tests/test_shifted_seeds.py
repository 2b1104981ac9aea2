"""`--shift-seeds` moves the tests' seeds, and no others."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sktensorcart.datasets import make_field_scene
from tests.support.seeds import shift_seeds

pytestmark = pytest.mark.exact_seed(reason="these shift the seeds themselves")
DRAWS = {
    "Generator": lambda seed: np.random.default_rng(seed).random(3),
    "RandomState": lambda seed: np.random.RandomState(seed).random(3),
    "scene": lambda seed: make_field_scene(n_bins=1, n_slots=1, random_state=seed).Y,
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_seed_is_shifted_once_and_a_bad_one_stays_bad(draw, monkeypatch):
    expected = draw(1002)
    shift_seeds(monkeypatch, 1000)
    assert_array_equal(draw(2), expected)
    assert_array_equal(draw(np.int64(2)), expected)
    with pytest.raises(ValueError):
        draw(-1)


@pytest.mark.parametrize(
    "code",
    [
        "np.random.default_rng(0).random()",
        "np.random.RandomState(0).random()",
        "make_field_scene(n_bins=1, n_slots=1, random_state=0).Y",
    ],
)
def test_the_product_keeps_its_seeds(code, monkeypatch):
    inside = globals() | {"__name__": "sktensorcart.solvers"}
    expected = eval(code, inside)
    shift_seeds(monkeypatch, 1000)
    assert_array_equal(eval(code, inside), expected)


def test_a_random_state_is_still_numpys(monkeypatch):
    legacy = np.random.RandomState
    shift_seeds(monkeypatch, 1000)
    copy = pickle.loads(pickle.dumps(np.random.RandomState(0)))
    assert type(copy) is legacy and isinstance(copy, np.random.RandomState)
