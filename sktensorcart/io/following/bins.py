"""Put readings into the bins that a stream began with."""

from typing import Any

import numpy as np
from scipy import sparse

from sktensorcart._typing import Array
from sktensorcart.io.errors import Place
from sktensorcart.io.following.queues import Reading
from sktensorcart.io.joining.axes import Share, frequency_axis, usual_step
from sktensorcart.io.messages import warn

_SAME = 0.02  # of a bin
_REMEMBERED = 256  # sets of frequencies


class Bins:
    """The bins that receivers with these frequencies and bin widths share, in Hz."""

    def __init__(self, axes: list[Array], widths: list[float], bin_width: float | None) -> None:
        self._axes, self._widths, self._bin_width = axes, widths, bin_width
        self.frequencies, self._shares = frequency_axis(axes, widths, bin_width)
        self._known: dict[tuple[bytes, float], Any] = {}

    def mean(self, readings: list[Reading], label: Place) -> Array:
        """Return one receiver's mean power, ``(F,)``, with NaN for gaps."""
        total, count = np.zeros((2, len(self.frequencies)))
        for reading in readings:
            if not reading.frequencies.size:
                continue
            key = reading.frequencies.tobytes(), reading.bin_width
            if key not in self._known:
                if len(self._known) >= _REMEMBERED:
                    self._known.clear()
                self._known[key] = self._share(reading.frequencies, reading.bin_width, label)
            cells, weights = self._known[key]
            total[cells] += weights @ reading.total
            count[cells] += weights @ reading.count
        with np.errstate(invalid="ignore"):
            return total / count

    def _share(self, own: Array, width: float, label: Place) -> Share:
        for axis, other, share in zip(self._axes, self._widths, self._shares, strict=True):
            points = np.searchsorted(axis, own).clip(max=len(axis) - 1)
            if np.isclose(width, other, _SAME) and np.array_equal(axis[points], own, True):
                return Share(share.cells, sparse.csr_array(share.weights[:, points]))
        values, shares = frequency_axis([*self._axes, own], [*self._widths, width], self._bin_width)
        centres, tolerance = values[shares[-1].cells], _SAME * usual_step(self.frequencies)
        cells = np.searchsorted(self.frequencies, centres - tolerance)
        cells = cells.clip(max=len(self.frequencies) - 1)
        fits = np.flatnonzero(np.abs(self.frequencies[cells] - centres) <= tolerance)
        if len(fits) < len(cells):
            warn(
                f"Left out readings of {label} that fit none of the bins that this run began "
                "with. To take them in, start again with another --out."
            )
        return Share(cells[fits], shares[-1].weights[fits])


class LabelBins:
    """A bin for each label so far. A reading's frequencies are the numbers of its labels."""

    def __init__(self, frequencies: list[float]) -> None:
        self._frequencies = frequencies  # The feed adds to them.

    @property
    def frequencies(self) -> Array:
        """Each label's, in Hz, or NaN."""
        return np.array(self._frequencies)

    def mean(self, readings: list[Reading], _: Place) -> Array:
        """Return one receiver's mean power, ``(F,)``, with NaN for gaps."""
        total, count = np.zeros((2, len(self._frequencies)))
        for reading in readings:
            total[reading.frequencies.astype(np.intp)] += reading.total
            count[reading.frequencies.astype(np.intp)] += reading.count
        with np.errstate(invalid="ignore"):
            return total / count
