from ._cp_omp import CPOMPFactors, cp_omp
from ._kriging import krige_slices
from ._slices import (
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
