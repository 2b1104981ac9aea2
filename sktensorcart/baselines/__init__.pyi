from ._cp_omp import CPOMPFactors, cp_omp
from ._kriging import krige_slices
from ._slices import (
    lasso,
    least_squares,
    moving_average,
    sparse_total_least_squares,
)
from ._splines import nmf_splines, spline_slices

__all__ = [
    "CPOMPFactors",
    "cp_omp",
    "krige_slices",
    "lasso",
    "least_squares",
    "moving_average",
    "nmf_splines",
    "sparse_total_least_squares",
    "spline_slices",
]
