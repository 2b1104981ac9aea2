"""Check the arguments of the scenes."""

from numbers import Integral, Real
from typing import Any

import numpy as np

Seed = int | np.random.Generator | np.random.RandomState | None


def generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state should be a non-negative integer, a Generator, a RandomState or None; "
            f"got {random_state!r}."
        ) from error


def is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int, most: float = np.inf) -> None:
    if not (is_real(value) and least <= value <= most and isinstance(value, Integral)):
        allowed = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} should be an integer {allowed}; got {value!r}.")


def check_counts(**counts: int) -> None:
    for name, value in counts.items():
        check_count(name, value, 1)


def check_share(name: str, value: float) -> None:
    if not (is_real(value) and 0 <= value <= 1):
        raise ValueError(f"{name} should be a number from 0 to 1; got {value!r}.")


def check_number(name: str, value: float, below: float = np.inf) -> None:
    if not (is_real(value) and 0 <= value < below):
        limit = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"{name} should be a number, at least 0 and {limit}; got {value!r}.")
