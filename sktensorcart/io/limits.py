"""The limit on the size of what is read from files."""

import math
from collections.abc import Sequence

from sktensorcart.exceptions import TooLargeError

__all__ = ["MAX_ENTRIES", "check_size"]

MAX_ENTRIES = 500_000_000
"""The most entries in an array read from files: 4 GB of float64."""


def check_size(shape: Sequence[int | float], what: str, remedy: str) -> None:
    """Refuse an array of more than `MAX_ENTRIES` entries, before it is allocated.

    Parameters
    ----------
    shape : sequence of int
        The shape that the array would have.
    what : str
        What the array is: the subject of the message's first sentence.
    remedy : str
        A sentence that says what to do.

    Raises
    ------
    sktensorcart.exceptions.TooLargeError
        If the array would be too large.
    """
    # Python's floats, because a product of NumPy integers can wrap round.
    entries = math.prod(float(length) for length in shape)
    if not entries <= MAX_ENTRIES:
        lengths = " x ".join(f"{length:,.0f}" for length in shape)
        raise TooLargeError(
            f"{what} would have {lengths} entries ({8 * entries / 1e9:,.1f} GB); the limit is "
            f"{MAX_ENTRIES:,}. {remedy}"
        )
