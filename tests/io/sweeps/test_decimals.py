"""The bulk parser of numbers agrees with Python's `float`, and with the one of single cells."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart.io.numbers import parse_number
from sktensorcart.io.sweeps.fields import Fields


def parse(texts):
    numbers, sound = Fields(",".join(texts) + "\n", ",").numbers(np.array([0]), range(len(texts)))
    return numbers[0] if sound[0] else None


@pytest.mark.parametrize("spelling", ["{:.2f}", " {:.0f}", "{:.5g}", " {:.9g}", "{:.6e}", "{:+E}"])
def test_usual_spellings_are_read_exactly(spelling):
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 1], 40_000) * 10 ** rng.uniform(-12, 11, 40_000)
    texts = list(map(spelling.format, values.tolist()))
    assert_array_equal(parse(texts), list(map(float, texts)))


@settings(max_examples=100)
@given(st.lists(st.floats(), min_size=1), st.sampled_from(["{}", "{:f}", "{:.20e}"]))
def test_any_float(values, spelling):
    texts = list(map(spelling.format, values))
    assert_allclose(parse(texts), list(map(float, texts)), rtol=1e-15)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"019.-+ e:/", "e-05", "e+12", "7" * 11]), max_size=6))
def test_only_numbers_are_accepted(pieces):
    texts = ["1e-05", "".join(pieces), "5"]
    expected = list(map(parse_number, texts))
    if None in expected or not texts[1].strip():
        assert parse(texts) is None
    else:
        assert_allclose(parse(texts), expected, rtol=1e-15)
    with suppress(ValueError):
        assert float(texts[1]) == expected[1]
