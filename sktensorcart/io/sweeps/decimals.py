"""Parse many decimal numbers at once, straight from a file's bytes.

On some machines `numpy.loadtxt` takes three times as long as `pandas.read_csv` over each number,
and pandas is an extra. benchmarks/reading.py compares them.
"""

import numpy as np
from numpy.typing import NDArray

MAX_WIDTH = 24  # characters; a multiple of 4

_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(100 + MAX_WIDTH)])
_ZERO, _POINT, _MINUS, _PLUS, _SPACE, _E = np.frombuffer(b"0.-+ e", dtype=np.uint8)


def windows(data: NDArray[np.uint8], starts: NDArray[np.intp], width: int) -> NDArray[np.uint8]:
    """Return the `width` bytes from each start, with shape (len(starts), width)."""
    overlapping = np.ndarray(len(data) - width + 1, f"V{width}", buffer=data, strides=(1,))
    return overlapping[starts].view(np.uint8).reshape(-1, width)


def parse_plain(
    data: NDArray[np.uint8], starts: NDArray[np.intp], ends: NDArray[np.intp]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Parse fields spelt like ``-12.5`` or ``1.25e-07``; also return which ones were so spelt.

    `data` must have `MAX_WIDTH` bytes before the first field.
    """
    starts = starts + (data.take(starts) == _SPACE)
    negative = data.take(starts) == _MINUS
    starts += negative
    exponents, ends = _split_exponents(data, ends)
    digits, decimals, plain = _read_digits(data, ends, ends - starts)
    exponents = exponents - decimals
    # Exact integers scaled by exact powers of ten round just as `float` does.
    if exponents.max() > 0:
        digits *= _POWERS_OF_TEN.take(np.maximum(exponents, 0))
    divisors = np.maximum(-exponents, 0)
    digits /= _POWERS_OF_TEN.take(divisors[:1] if (divisors == divisors[0]).all() else divisors)
    digits *= 1 - 2 * negative.view(np.int8)
    return digits, plain


def _split_exponents(
    data: NDArray[np.uint8], ends: NDArray[np.intp]
) -> tuple[NDArray[np.int8], NDArray[np.intp]]:
    """Return the exponents of fields that end like ``e-07``, and where the digits before end."""
    last_four = ends - 4
    marked = data.take(last_four) == _E
    if not marked.any():
        return np.zeros(len(ends), dtype=np.int8), ends
    _, sign, tens, ones = windows(data, last_four, 4).T.copy()
    tens, ones = tens - _ZERO, ones - _ZERO
    marked &= ((sign == _MINUS) | (sign == _PLUS)) & (tens < 10) & (ones < 10)
    exponents = ((10 * tens + ones) * marked).view(np.int8)
    return np.where(sign == _MINUS, -exponents, exponents), np.where(marked, last_four, ends)


def _read_digits(
    data: NDArray[np.uint8], ends: NDArray[np.intp], lengths: NDArray[np.intp]
) -> tuple[NDArray[np.float64], NDArray[np.int8], NDArray[np.bool_]]:
    """Return the digits as one integer, how many follow the point, and if that was all there is."""
    width = min(4 * max(-(-int(lengths.max()) // 4), 1), MAX_WIDTH)
    short = np.minimum(lengths, MAX_WIDTH + 1).astype(np.int8)
    # One row for each position in the field, aligned on the right.
    characters = windows(data, ends - width, width).T.copy()
    following = np.arange(width - 1, -1, -1, dtype=np.int8)[:, None]
    inside = following < short
    is_point = (inside & (characters == _POINT)).view(np.int8)
    characters -= _ZERO  # Other characters wrap round to 10 or more.
    is_digit = (inside & (characters < 10)).view(np.uint8)
    n_points, n_digits = is_point.sum(axis=0, dtype=np.int8), is_digit.sum(axis=0, dtype=np.uint8)
    plain = (n_points <= 1) & (n_digits > 0) & (n_digits.view(np.int8) + n_points == short)
    decimals = (is_point * following).sum(axis=0, dtype=np.int8) * plain
    return _join_digits(characters * is_digit, 1 + 9 * is_digit), decimals, plain


def _join_digits(digits: NDArray[np.uint8], bases: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Apply Horner's rule down the rows. A base of 1 passes over a character that is no digit."""
    # Pairs, and then fours, are joined in the smallest integers that hold them, for speed.
    pairs = (digits[::2] * bases[1::2] + digits[1::2]).astype(np.uint16)
    pair_bases = (bases[::2] * bases[1::2]).astype(np.uint16)
    fours = pairs[::2] * pair_bases[1::2] + pairs[1::2]
    total = fours[0].astype(np.float64)
    for four, base in zip(fours[1:], (pair_bases[::2] * pair_bases[1::2])[1:], strict=True):
        total *= base
        total += four
    return total
