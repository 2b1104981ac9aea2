"""Order statistics for small arrays, on which NumPy's own spend most of their time in checks."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array


def median(values: Array, axis: int | None = None) -> Any:
    """Return the median of finite `values`, over one axis or all."""
    ranked = np.sort(values, axis=axis)
    count = ranked.shape[axis or 0]
    return (ranked.take((count - 1) // 2, axis or 0) + ranked.take(count // 2, axis or 0)) / 2
