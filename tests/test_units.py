import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart.units import from_db, to_db

pytestmark = pytest.mark.filterwarnings("error")


@given(st.floats(-300, 300))
def test_a_scalar_survives_the_round_trip(level):
    result = to_db(from_db(level))
    assert isinstance(result, float)
    assert result == pytest.approx(level, abs=1e-10)


def test_known_and_special_values():
    assert_allclose(from_db([-30, 0, -np.inf, np.nan]), [1e-3, 1, 0, np.nan])
    assert_allclose(to_db([1e-3, 0, -1, np.nan]), [-30, -np.inf, np.nan, np.nan])


@pytest.mark.parametrize("convert", [from_db, to_db])
@pytest.mark.parametrize(
    ("given_type", "result_type"),
    [("float32", "float32"), ("float64", "float64"), ("float16", "float32"), ("int8", "float64")],
)
def test_precision(convert, given_type, result_type):
    assert convert(np.array([1, 100], given_type)).dtype == result_type


@pytest.mark.parametrize("convert", [from_db, to_db])
def test_the_mask_is_kept_and_the_input_is_not_shared(convert):
    values = np.ma.masked_array([0.0, 1e20, -10.0], mask=[False, True, False])
    result = convert(values)
    assert_array_equal(result.mask, [False, True, False])
    assert_array_equal(result.compressed(), convert([0.0, -10.0]))
    result[:] = np.ma.masked
    assert values.tolist() == [0.0, None, -10.0]


@pytest.mark.parametrize("convert", [from_db, to_db])
@pytest.mark.parametrize("value", [[1j], "3", None])
def test_values_that_are_not_real_are_refused(convert, value):
    with pytest.raises(ValueError, match="real numbers"):
        convert(value)
