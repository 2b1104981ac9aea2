"""Let a fit be taken a step at a time, so that a stream can spread it over several slots.

The steps of the default solver are generators. Each yields the cost of what it will do next, and
returns its result. Costs are counted and never timed, so results do not depend on the clock.
"""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

Result = TypeVar("Result")
Steps: TypeAlias = Generator[float, None, Result]

_OVERHEAD = 15_000  # cells that a round of the descent could visit in the time of its calls alone


def cost(n_cells: float, rounds: float = 1.0) -> float:
    """Return the cost of work like so many rounds of the descent over an array of this size."""
    return rounds * (n_cells + _OVERHEAD)


def complete(steps: Steps[Result]) -> Result:
    """Take all the steps at once."""
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        result: Result = stop.value
    return result
