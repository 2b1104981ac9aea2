"""`passes` counts seeds, and hides nothing but a miss."""

import pytest

from tests.support.rates import passes


def scripted(*outcomes):
    return passes(2, of=4)(lambda seed: outcomes[seed]())


def hit():
    pass


def miss():
    raise AssertionError


def test_it_stops_once_enough_seeds_have_passed():
    scripted(hit, hit)()
    scripted(miss, hit, miss, hit)()


def test_one_miss_too_many_fails():
    with pytest.raises(AssertionError, match=r"\[0, 2, 3\] missed"):
        scripted(miss, hit, miss, miss)()


def test_a_crash_on_any_seed_fails():
    with pytest.raises(ZeroDivisionError):
        scripted(hit, lambda: 1 / 0, hit)()
