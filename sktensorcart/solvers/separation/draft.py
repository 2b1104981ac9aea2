"""A first, cheap model, whose only use is to group the slots."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.descent import WeightedProblem
from sktensorcart.solvers.separation.means import Summary
from sktensorcart.solvers.separation.model import Components

_BANDS = 32


class Bands:
    """Runs of neighbouring bins. Their means obey the model too, and are far fewer."""

    def __init__(self, n_bins: int) -> None:
        self.starts = np.arange(0, n_bins, -(-n_bins // _BANDS))
        self.widths = np.diff(self.starts, append=n_bins)

    def merge(self, summary: Summary) -> Summary:
        """Return the summary of the bands."""
        if not summary.has_gaps:
            totals = np.add.reduceat(summary.means, self.starts, axis=1)
            return Summary(totals / self.widths[:, None], summary.counts * self.widths[:, None])
        counts = np.add.reduceat(summary.counts, self.starts, axis=1)
        totals = np.add.reduceat(summary.means * summary.counts, self.starts, axis=1)
        return Summary(totals / np.maximum(counts, 1), counts)

    def merge_floor(self, floor: Array | None) -> Array | None:
        """Return a given floor's mean in each band."""
        return None if floor is None else np.add.reduceat(floor, self.starts, axis=1) / self.widths

    def spread_model(self, model: Components, floor: Array | None) -> Components:
        """Give each bin its band's values, and a given `floor` its own."""
        return replace(
            model,
            spectra=self._spread(model.spectra, 0),
            shape=self._spread(model.shape, 0),
            ripple=self._spread(model.ripple, 1) if floor is None else floor,
        )

    def spread_reader(self, reader: ActivityReader, model: Components) -> ActivityReader:
        """Return the reader of single bins, for the spread `model`."""
        noise = reader.noise._replace(quiet=self._spread(reader.noise.quiet, 1))
        weights = self._spread(reader.weights, 1)
        return ActivityReader(model.gains, model.spectra, model.floor, weights, noise)

    def _spread(self, values: Array, axis: int) -> Any:
        return np.repeat(values, self.widths, axis=axis)


def sharpen_spectra(model: Components, summary: Summary, fibre_weights: Array) -> Components:
    """Refit a draft's spectra bin by bin, before their blurred edges can bend its gains."""
    if len(model.shape) <= _BANDS:
        return model
    weights = fibre_weights[:, :, None] * summary.counts
    held = replace(model, level=np.zeros_like(model.level), ripple=model.floor)
    problem = WeightedProblem(summary.means, weights, False, None, sparsity=3.0)
    sharp = problem.sweep(held, keep_gains=True).model
    return replace(model, spectra=sharp.spectra, activity=sharp.activity)
