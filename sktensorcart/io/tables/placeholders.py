"""Tell the values that stand for "no reading" or "no position" from real ones."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.io.numbers import DECIBELS, finite_number
from sktensorcart.io.tables.columns import Column

Missing = set[str | float]

LARGEST_DB = 380  # Beyond it, power does not fit a 32-bit float.
PILE = 5  # repeats of one level that are no chance
# What radios and loggers write for "not available": zero, runs of nines, and the ends of integers.
_ENDS = [2**bits - less for bits in (7, 8, 15, 16, 31, 32) for less in (0, 1)]
_NINES = [10**digits - less for digits in (3, 4, 5, 6) for less in (0, 0.1, 1)]
CUSTOMARY = np.array(
    [0, -1, 99, 100, 200, -200, *(sign * n for n in _ENDS + _NINES for sign in (1, -1))]
)
_APART_DB, _PILE_APART_DB, _TOO_STRONG_DB = 20, 10, 40
WEAK_DB, _TOO_WEAK_DB = -99, -140
_UNHEARD_DB = -250  # No link on Earth is so faint, even once.
_SCATTERED = 8  # distinct levels, which show that real ones do not repeat by themselves
_SHOULDER_DB = 5  # A true floor or ceiling has levels this near to it.
_JUMP_DB, _JUMP_STEPS, _JUMPS = 15, 4, 3  # its size, that in usual steps, and how many of them
_NEAR_DEGREES, _NEAR_METRES, _NEAR_EXTENTS = 1.0, 10e3, 20


def check_missing(missing: Any) -> Missing:
    """Return the values that stand for a gap: numbers as floats, and text in lower case."""
    if missing is None:
        return set()
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    values = list(missing) if several else [missing]
    if not all(isinstance(value, str | Real) for value in values):
        raise ValueError(f"missing should be a number, text, or a list of them; got {missing!r}.")
    return {_value(str(value)) for value in values}


def blanked(column: Column, missing: Missing) -> Column:
    """Return the column with the cells that hold one of these values emptied."""
    if not missing:
        return column
    return replace(column, texts=["" if _value(t) in missing else t for t in column.texts])


def _value(text: str) -> str | float:
    number = finite_number(text, DECIBELS)
    return text.strip().casefold() if number is None else number


def find_placeholders(levels: Array) -> list[float]:
    """Return the values among known levels in dB that stand too far apart to be readings."""
    values, counts = np.unique(levels, return_counts=True)
    customary = np.isin(values, CUSTOMARY)
    plain = values[~customary]
    # Real levels have neighbours, even if those are customary too, as in -1, 0, 1.
    steps = np.diff(values, prepend=-np.inf, append=np.inf)
    apart = np.minimum(steps[:-1], steps[1:])
    real = values[(~customary & (apart < _APART_DB)) | (apart < _PILE_APART_DB)]
    piled = (counts >= PILE) & (len(real) >= _SCATTERED)
    found = np.zeros(len(values), dtype=bool)
    if plain.size:
        outside = (values < plain[0]) | (values > plain[-1])
        found = customary & outside & (apart >= np.where(piled, _PILE_APART_DB, _APART_DB))
        # One impossible number may be a slip, for which the reader names the line.
        found &= (np.abs(values) <= LARGEST_DB) | (counts > 1)
    if len(real) >= _SCATTERED:
        # Any other number must be one that no steady source or floor would give.
        weak = (values <= WEAK_DB) & (values < real[0]) & (apart >= _APART_DB)
        strong = (values > 0) & (real[-1] < 0) & (apart >= _TOO_STRONG_DB)
        found |= piled & weak & ((values % 10 == 0) | (values == WEAK_DB))
        found |= (counts > 1) & ((weak & (values <= _TOO_WEAK_DB)) | strong)
        found |= weak & (values <= _UNHEARD_DB) & (values >= -LARGEST_DB)
    return [float(value) for value in values[found]]


def find_stuck(levels: Array) -> list[float]:
    """Return the levels that repeat exactly, beyond all others, where no others lead up to them.

    `levels`, ``(M,)`` in dB, are known and in the order recorded. Real levels creep up to a floor
    or a ceiling, and scatter around a steady value.
    """
    values, counts = np.unique(levels, return_counts=True)
    steps = np.diff(values, prepend=-np.inf, append=np.inf)
    apart = np.minimum(steps[:-1], steps[1:])
    piled = (counts >= PILE) & (apart >= _SHOULDER_DB)
    real = values[~piled & (apart < _APART_DB)]
    if len(real) < _SCATTERED:
        return []
    piled &= (values < real[0]) | (values > real[-1])
    return [
        float(value)
        for value, gap in zip(values[piled], apart[piled], strict=True)
        if gap >= _APART_DB or _is_jumped_to(levels, value)
    ]


def _is_jumped_to(levels: Array, value: float) -> bool:
    at_value = levels == value
    jumps = np.abs(np.diff(levels))[at_value[1:] != at_value[:-1]]
    usual = np.abs(np.diff(levels[~at_value])).mean()
    return len(jumps) >= _JUMPS and bool(np.median(jumps) >= max(_JUMP_DB, _JUMP_STEPS * usual))


def lacks_fix(points: Array, *, degrees: bool) -> Mask:
    """Mark the points, ``(N, 2)``, that are at 0, 0 while no other is anywhere near."""
    at_zero = (points == 0).all(axis=1)
    others = points[~at_zero & ~np.isnan(points).any(axis=1)]
    nearest = np.abs(others).max(axis=1).min(initial=np.inf)
    if degrees:
        is_far = len(points) > 1 and nearest > _NEAR_DEGREES
    else:  # A local grid often starts at a sensor; a national one starts far away.
        is_far = len(others) > 2 and nearest > max(
            _NEAR_METRES, _NEAR_EXTENTS * np.ptp(others, axis=0).max()
        )
    return np.asarray(at_zero & is_far)
