"""What the baselines need of their input, beyond the estimators' checks."""

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart.estimators.inputs import check_tensor
from sktensorcart.solvers.separation.blocks import as_block, find_gaps


def whole_tensor(Y: ArrayLike) -> np.ndarray:
    """Return ``Y`` as (N, F, T) floats in memory, with NaN for each missing reading."""
    tensor = as_block(check_tensor(Y))
    if find_gaps(tensor).all():
        raise ValueError("Every entry of Y is missing. It should hold at least one reading.")
    return tensor


def check_complete(Y: np.ndarray, method: str) -> None:
    """Refuse a tensor with gaps on behalf of ``method``."""
    if n_missing := np.count_nonzero(np.isnan(Y)):
        raise ValueError(
            f"Y has {n_missing} missing readings (NaN), but {method} needs all of them. "
            "Fill them in, or use cp_omp or krige_slices, which skip them."
        )
