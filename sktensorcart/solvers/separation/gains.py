"""Each sensor's gains, for sources whose spectra and activity are known."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.blocks import find_gaps, map_blocks
from sktensorcart.solvers.separation.nonnegative import marginal_precision, solve_rows


def fit_gains(Y: Any, spectra: Array, activity: Array) -> tuple[Array, Array]:
    """Return non-negative least-squares gains, ``(N, R)``, and their standard errors."""
    n_sensors, n_bins, _ = Y.shape
    rank = spectra.shape[1]

    def moments(block: Array, slots: slice) -> tuple[Array, ...]:
        present = ~find_gaps(block).reshape(n_sensors, n_bins, -1)
        readings = np.where(present, block.reshape(present.shape), 0.0)
        on = activity[slots]
        pairs = (present @ (on[:, :, None] * on[:, None, :]).reshape(len(on), rank**2)).reshape(
            n_sensors, n_bins, rank, rank
        )
        return (
            np.einsum("nfij,fi,fj->nij", pairs, spectra, spectra),
            np.einsum("nfi,fi->ni", readings @ on, spectra),
            np.square(readings).sum(axis=(1, 2)),
            present.sum(axis=(1, 2)),
        )

    gram, rhs, energy, counts = (
        np.sum(part, axis=0) for part in zip(*map_blocks(Y, moments), strict=True)
    )
    gains = solve_rows(gram, rhs, np.zeros_like(rhs))
    residual = np.maximum(energy - (gains * rhs).sum(axis=1), 1e-14 * energy)
    variance = residual / np.maximum(counts - rank, 1)
    precision = marginal_precision(gram)
    errors = np.sqrt(variance[:, None] / np.where(precision > 0, precision, 1.0))
    return gains, np.where(precision > 0, errors, np.inf)
