"""The limit on the size of what is read from files."""

import math
from collections.abc import Sequence

from sktensorcart.io.errors import OversizeError, Place

MAX_ENTRIES = 500_000_000
"""The most entries in an array read from files: 4 GB of float64."""

# Measurements take at least some bits each, however they are packed.
_ALWAYS_CELLS, _CELLS_PER_BYTE, _MAX_CELLS = 5_000_000, 50, 500_000_000


def check_cells(n_cells: int, stored_bytes: int, place: Place) -> None:
    """Refuse a table with more cells than a file of its size can hold measurements for."""
    limit = min(_ALWAYS_CELLS + _CELLS_PER_BYTE * stored_bytes, _MAX_CELLS)
    if n_cells > limit:
        cause = f"it expands to more than {limit:,} cells, the limit for a file of its size."
        raise place.error("size", cause, "Save the columns that matter as plain CSV.")


def check_size(
    shape: Sequence[int | float],
    what: str,
    remedy: str,
    place: Place | None = None,
    option: str | None = None,
) -> None:
    """Refuse an array of more than `MAX_ENTRIES` entries, before it is allocated."""
    # Python's floats, because a product of NumPy integers can wrap round.
    entries = math.prod(float(length) for length in shape)
    if not entries <= MAX_ENTRIES:
        lengths = " x ".join(f"{length:,.0f}" for length in shape)
        cause = (
            f"{what} would have {lengths} entries ({8 * entries / 1e9:,.1f} GB); the limit is "
            f"{MAX_ENTRIES:,}."
        )
        if place is not None:
            raise place.error("size", cause, remedy, option)
        raise OversizeError(f"{cause} {remedy}", kind="size", option=option)
