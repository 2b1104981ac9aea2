"""Loops whose time goes into exponentials and logarithms.

The C library's take one number at a time, and so do NumPy's on most processors. Written out as
polynomials they use vector instructions, and are about four times as fast.
"""

from math import factorial

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from sktensorcart._compiled import Cube, Matrix, Vector, compiled, helper
from sktensorcart._typing import Array

_LN2 = float(np.log(2))
_TINY = float(np.finfo(float).tiny)
_BIAS, _MANTISSA_BITS = 1023, 52  # of a float64
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_TAIL_MIDDLE, _TAIL_END = 5.0, 13.0  # standard deviations; the last leaves a chance of 1e-38


def _scaled_tail(ratio: Array) -> Array:
    """Return the normal tail beyond z, over ``exp(-z**2 / 2) / (z + 5)``, at ``z / (z + 5)``."""
    z = _TAIL_MIDDLE * ratio / (1 - ratio)
    return erfcx(z / np.sqrt(2)) / 2 * (z + _TAIL_MIDDLE)


_EXP_SERIES = tuple(1 / float(factorial(power)) for power in range(1, 13))  # of expm1(x) / x
_LOG_SERIES = tuple(2 / (2 * power + 1) for power in range(12))  # of 2 artanh(x) / x, in x**2
_TAIL_FIT = Chebyshev.interpolate(_scaled_tail, 11, [0.0, _TAIL_END / (_TAIL_END + _TAIL_MIDDLE)])
_TAIL_SERIES = tuple(map(float, _TAIL_FIT.convert(kind=Polynomial).coef))  # good to nine digits


def exp(values: Array) -> Array:
    """Return exponentials; 0 in place of those under about 1e-308."""
    return _exp_each(values.ravel()).reshape(values.shape)


def log(values: Array) -> Array:
    """Return the logarithms of numbers that are not negative; under 1e-308 they count as 0."""
    return _log_each(values.ravel()).reshape(values.shape)


@helper
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Sum 12 terms. A loop over them would keep the loops around it from being vectorised."""
    square = x * x
    low = c[0] + x * c[1] + square * (c[2] + x * c[3])
    middle = c[4] + x * c[5] + square * (c[6] + x * c[7])
    high = c[8] + x * c[9] + square * (c[10] + x * c[11])
    return low + square * square * (middle + square * square * high)


@helper
def _exp(x: float) -> float:
    x = -709.0 if x < -709.0 else 710.0 if x > 710.0 else x
    twos = np.floor(x * (1 / _LN2) + 0.5)
    # The sum has the biased exponent in its lowest bits.
    bits = np.float64(twos + (2.0**_MANTISSA_BITS + _BIAS)).view(np.int64) << _MANTISSA_BITS
    rest = x - twos * _LN2
    return (1 + rest * _polynomial(_EXP_SERIES, rest)) * np.int64(bits).view(np.float64)


@helper
def _log(x: float) -> float:
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    near_one = np.int64(bits - (twos << _MANTISSA_BITS)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    value = np.int32(twos) * _LN2 + ratio * _polynomial(_LOG_SERIES, ratio * ratio)
    return -np.inf if x < _TINY else value if x < np.inf else x


@compiled
def _exp_each(values: Vector) -> Array:
    result = np.empty(len(values))
    for i in range(len(values)):
        result[i] = _exp(values[i])
    return result


@compiled
def _log_each(values: Vector) -> Array:
    result = np.empty(len(values))
    for i in range(len(values)):
        result[i] = _log(values[i])
    return result


@compiled
def log_inverse_distances(points: Matrix, axes: Matrix, least_square: float) -> Array:
    """Return ``-ln(distance)``, ``(n, M)``, from `points` ``(n, d)`` to places ``(d, M)``."""
    result = np.zeros((len(points), axes.shape[1]))
    for i in range(len(points)):
        for axis in range(len(axes)):
            coordinate = points[i, axis]
            for m in range(axes.shape[1]):
                result[i, m] += (coordinate - axes[axis, m]) ** 2
        for m in range(axes.shape[1]):
            result[i, m] = -0.5 * _log(max(result[i, m], least_square))
    return result


@compiled
def log_faint_likelihood(
    means: Cube, variances: Matrix, log_errors: Vector, scores: Vector, shares: Vector
) -> Array:
    """Score n gains too faint to measure, of `scores` errors, whose true logs are Gaussian.

    As a function of a true log gain the likelihood is a step, for any gain lost in the noise will
    do, plus a bump at the measured value. Both have closed forms under Gaussian blur. The `means`
    are ``(K, n, M)``, the `variances` ``(K, n)``, and the sum by `shares` is ``(K, M)``.
    """
    n_sets, n_gains, n_places = means.shape
    total = np.zeros((n_sets, n_places))
    for i in range(n_gains):
        lost, peak, share = np.exp(-0.5 * scores[i] ** 2), max(scores[i], 0.5), shares[i]
        edge, centre = log_errors[i] + np.log(1.2 + scores[i]), log_errors[i] + np.log(peak)
        width = min(1 / peak**2, 0.5)
        for k in range(n_sets):
            steepness, curvature = 1 / np.sqrt(variances[k, i] + 0.2), 1 / (width + variances[k, i])
            height = (1 - lost) * np.sqrt(width * curvature)
            for m in range(n_places):
                z = (means[k, i, m] - edge) * steepness
                far = min(abs(z), _TAIL_END)
                inverse = 1 / (far + _TAIL_MIDDLE)
                tail = _exp(-0.5 * far * far) * inverse * _polynomial(_TAIL_SERIES, far * inverse)
                step = lost * (tail if z > 0 else 1 - tail)
                bump = height * _exp(-0.5 * curvature * (means[k, i, m] - centre) ** 2)
                total[k, m] += share * _log(step + bump + 1e-30)
    return total


@compiled
def average_regressions(
    sums: Cube,
    marks: Matrix,
    prior_freedom: float,
    freedom: float,
    prior: float,
    spread: float,
    least: float,
) -> Array:
    """Average J regressions of y on b, whose noise has an unknown scale, at each of M places.

    `sums`, ``(4, J, M)``, are yy, yb, bb and a log weight. The slope is normal about `prior` with
    variance `spread`, and at `least` so much. Returns ``(3 + C, M)``: the log evidence, the slope's
    mean and variance, and the means of the regressions' `marks`, ``(J, C)``.
    """
    _, count, n_places = sums.shape
    fits = np.empty((3, count, n_places))  # log evidence, and the slope's shift and variance
    result = np.zeros((3 + marks.shape[1], n_places))
    inverse, lowest = (1 / spread, least - prior) if spread else (0.0, 0.0)
    for j in range(count):
        for m in range(n_places):
            yb, bb = sums[1, j, m], max(sums[2, j, m], 0.0)
            misfit, pull = sums[0, j, m] + prior * (prior * bb - 2 * yb), yb - prior * bb
            # Laplace's method. The scale hardly moves near the best slope, so one step is enough.
            shift = spread * pull / (spread * bb + 1)
            scale = (prior_freedom + max(misfit + shift * (shift * bb - 2 * pull), 0.0)) / freedom
            narrowing = 1 / (spread * bb + scale)
            shift = max(spread * pull * narrowing, lowest)
            fits[1, j, m], fits[2, j, m] = shift, scale * narrowing
            scale = (prior_freedom + max(misfit + shift * (shift * bb - 2 * pull), 0.0)) / freedom
            fits[0, j, m] = sums[3, j, m] - (freedom * _log(scale) + shift * shift * inverse) / 2
    peaks, weights = np.empty(n_places), np.empty(n_places)
    for j in range(count):
        for m in range(n_places):
            peaks[m] = max(peaks[m], fits[0, j, m]) if j else fits[0, j, m]
    for j in range(count):
        for m in range(n_places):
            weights[m] = _exp(fits[0, j, m] - peaks[m]) * np.sqrt(fits[2, j, m])
        for m in range(n_places):
            result[0, m] += weights[m]
            result[1, m] += weights[m] * fits[1, j, m]
            result[2, m] += weights[m] * (spread * fits[2, j, m] + fits[1, j, m] ** 2)
        for c in range(marks.shape[1]):
            mark = marks[j, c]
            for m in range(n_places):
                result[3 + c, m] += weights[m] * mark
    for m in range(n_places):
        total = result[0, m]
        for row in range(1, len(result)):
            result[row, m] /= total
        result[0, m] = peaks[m] + np.log(total * np.sqrt(spread) if spread else total)
        result[2, m] -= result[1, m] ** 2
        result[1, m] += prior
    return result
