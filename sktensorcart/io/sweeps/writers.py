"""Tell which program wrote a text row, and so where its bins are. Frequencies are in Hz."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_HACKRF_SPAN = 5e6
_WIDE_BIN = 1e6  # From here on, rtl_power and its fork measure a whole hop as one bin.
_STEP_ROUNDING = 0.005  # the C programs print the step with two decimals


class RowSettings(NamedTuple):
    """A row's leading numbers, its count of values, and whether lo is written as a float."""

    low: float
    high: float
    step: float
    samples: float
    n_values: int
    float_edges: bool

    @property
    def span(self) -> float:
        return self.high - self.low


def identify_writer(row: RowSettings) -> str | None:
    """Return the name of the row's format, or None if its count of values fits no writer."""
    one_per_bin = round(row.span / row.step) == row.n_values
    if one_per_bin and row.float_edges:
        return "soapy_power"
    if row.span == _HACKRF_SPAN and row.samples == 4 * row.n_values and _fits(row, row.n_values):
        return "hackrf_sweep"
    if one_per_bin and row.step.is_integer():
        return "rtl_power_keenerd"
    if _bin_counts(row):
        return "rtl_power"
    return "rtl_power_keenerd" if one_per_bin else None


def bin_centres(row: RowSettings, writer: str) -> NDArray[np.float64]:
    """Return the centre of each value, leaving out the one that rtl_power repeats."""
    if writer == "hackrf_sweep":
        return hackrf_centres(row.low, row.high, row.n_values)
    middle, kept = (row.low + row.high) / 2, row.n_values - 1
    if writer == "rtl_power_keenerd" and row.n_values == 1 and row.step >= _WIDE_BIN:
        return np.array([middle])
    if writer != "rtl_power":
        return row.low + np.arange(row.n_values) * row.step
    if kept == 1:
        return np.array([middle])
    # Over very many narrow bins the step's rounding adds up, and the span tells it better.
    drifts = kept * _STEP_ROUNDING > 0.1 * row.step
    step = _unrounded_step(row) if drifts else row.step
    return middle + (np.arange(kept) - kept / 2) * step


def hackrf_centres(low: float, high: float, count: int) -> NDArray[np.float64]:
    """Return the centres of `count` bins that fill a band."""
    return low + (np.arange(count) + 0.5) * ((high - low) / count)


def _bin_counts(row: RowSettings) -> list[int]:
    """Return the numbers of bins that could fill the span if rtl_power wrote the row."""
    return [bins for bins in range(row.n_values - 1, row.n_values - 4, -1) if _fits(row, bins)]


def _unrounded_step(row: RowSettings) -> float:
    """Return rtl_power's step, from a span that covers up to two bins fewer than the row has."""
    counts = _bin_counts(row)
    # The span is cut down to an even number of Hz.
    exact = [n for n in counts if abs(row.span + 1 - n * row.step) <= n * _STEP_ROUNDING + 1]
    likely = [n for n in _counts_at_round_crops(row.n_values - 1) if n in exact]
    bins = likely[0] if likely else min(counts, key=lambda n: abs(row.span / n - row.step))
    return min(max(row.span / bins, row.step - _STEP_ROUNDING), row.step + _STEP_ROUNDING)


def _counts_at_round_crops(kept: int) -> list[int]:
    """Return the span in bins for each crop, in whole percent, that leaves `kept` of an FFT."""
    shortest = 1 << (kept - 1).bit_length()
    return [
        int(length * (1 - percent / 100))
        for length in (shortest, 2 * shortest, 4 * shortest)
        for percent in [round(100 * (1 - kept / length))]
        if length - 2 * int(length * percent / 200) == kept
    ]


def _fits(row: RowSettings, bins: int) -> bool:
    # rtl_power rounds each edge to 1 Hz.
    slack = max(row.step / 2, bins * _STEP_ROUNDING + 2)
    return bins > 0 and abs(row.span - bins * row.step) < slack
