"""Conversion between decibels and linear power."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["from_db", "to_db"]


def from_db(decibels: ArrayLike) -> Any:
    """Convert decibels to linear power, ``10 ** (decibels / 10)``.

    Parameters
    ----------
    decibels : float or array-like
        Levels against any reference: dBm gives milliwatts.

    Returns
    -------
    float or ndarray
        The same shape. NaN, a mask and float32 are kept; ``-inf`` gives 0.

    Examples
    --------
    >>> from_db([0, 10, 20]).tolist()
    [1.0, 10.0, 100.0]
    """
    return _convert(decibels, "decibels", lambda values: 10.0 ** (values / 10.0))


def to_db(power: ArrayLike) -> Any:
    """Convert linear power to decibels, ``10 * log10(power)``.

    Parameters
    ----------
    power : float or array-like
        Power in any unit: milliwatts give dBm.

    Returns
    -------
    float or ndarray
        The same shape. NaN, a mask and float32 are kept. Zero gives ``-inf`` and negative power
        gives NaN, with no warning.

    Examples
    --------
    >>> to_db([100, 0, -1]).tolist()
    [20.0, -inf, nan]
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return _convert(power, "power", lambda values: 10.0 * np.log10(values))


def _convert(value: ArrayLike, name: str, formula: Callable[[NDArray[Any]], Any]) -> Any:
    array = np.asanyarray(value)
    if array.dtype.kind not in "iuf":
        hint = " For complex amplitudes x, the power is abs(x)**2." * (array.dtype.kind == "c")
        raise ValueError(f"{name} should hold real numbers; got dtype {array.dtype}.{hint}")
    dtype = np.promote_types(array.dtype, np.float32) if array.dtype.kind == "f" else np.float64
    # Masked arithmetic would also mask -inf and NaN, so the mask is carried across by hand.
    converted = formula(np.asarray(np.ma.filled(array, 1), dtype=dtype))
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.masked_array(converted, mask=np.ma.getmaskarray(array).copy())
    return converted
