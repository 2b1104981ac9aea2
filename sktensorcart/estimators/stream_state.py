"""What a stream keeps from one slot to the next."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.stream.window import Window

FREE = ("verbose", "random_state")  # parameters that may change in mid-stream
HISTORY = 10_000  # slots


def history(values: Iterable[Any] = ()) -> deque[Any]:
    """Return a record that keeps only its newest values."""
    return deque(values, maxlen=HISTORY)


@dataclass
class StreamState:
    """A stream's window, what it started with, and its recent past."""

    window: Window
    sensors: Array | None  # if they were given
    paper_seed: int | None
    started_with: dict[str, np.ndarray]
    sizes: deque[int] = field(default_factory=history)
    residuals: deque[float] = field(default_factory=history)
    cuts: deque[int] = field(default_factory=history)
