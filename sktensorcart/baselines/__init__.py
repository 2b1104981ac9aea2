"""The rivals of the cartographer: methods that work slice by slice, CP then OMP, and kriging."""

from sktensorcart.baselines._cp_omp import CPOMPFactors, cp_omp
from sktensorcart.baselines._kriging import krige_slices
from sktensorcart.baselines._slices import (
    lasso,
    least_squares,
    moving_average,
    sparse_total_least_squares,
)

__all__ = [
    "CPOMPFactors",
    "cp_omp",
    "krige_slices",
    "lasso",
    "least_squares",
    "moving_average",
    "sparse_total_least_squares",
]
