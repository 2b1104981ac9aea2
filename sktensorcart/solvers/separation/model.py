"""The mean of the model: non-negative sources on top of a noise floor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sktensorcart._compiled import FlagMatrix, Matrix, OutCube, OutMatrix, compiled
from sktensorcart._typing import Array, Mask


def khatri_rao(gains: Array, spectra: Array) -> Array:
    """Return each source's signature over sensors and bins, ``(N * F, R)``."""
    return (gains[:, None, :] * spectra).reshape(len(gains) * len(spectra), gains.shape[1])


def compose(gains: Array, spectra: Array, activity: Array) -> Array:
    """Sum the outer products of the factors' columns, ``(N, F, K)``."""
    assert gains.shape[1] == spectra.shape[1] == activity.shape[1]
    cells = np.empty((len(gains), len(spectra), len(activity)))
    _compose(gains, spectra, activity.T, cells)
    return cells


@compiled
def _compose(gains: Matrix, spectra: Matrix, activity: Matrix, cells: OutCube) -> None:
    """Most bins hold few of the sources, so the others are skipped."""
    rank, n_groups = activity.shape
    for n in range(len(gains)):
        for f in range(len(spectra)):
            for k in range(n_groups):
                cells[n, f, k] = 0.0
            for r in range(rank):
                weight = gains[n, r] * spectra[f, r]
                if weight:
                    for k in range(n_groups):
                        cells[n, f, k] += weight * activity[r, k]


def column_peaks(factor: Array) -> Array:
    """Return each column's maximum, or 1 for an empty column."""
    peaks = factor.max(axis=0, initial=0.0)
    return np.where(peaks > 0, peaks, 1.0)


def cosines(factor: Array) -> Array:
    """Return the cosine between each pair of columns; 0 for an empty column."""
    unit = ratio(factor, np.linalg.norm(factor, axis=0))
    return unit.T @ unit


def extent(factor: Array) -> Array:
    """Return the number of entries that each column fills."""
    return ratio(np.square(factor.sum(axis=0)), np.square(factor).sum(axis=0))


def novelty(columns: Array, known: Array) -> float:
    """Return the largest share of a column's energy that lies outside the span of the `known`."""
    columns, known = (ratio(x, np.linalg.norm(x, axis=0)) for x in (columns, known))
    if known.size:
        columns = columns - known @ np.linalg.lstsq(known, columns, rcond=1e-3)[0]
    return float(np.square(columns).sum(axis=0).max(initial=0.0))


def ratio(numerator: Any, denominator: Any) -> Any:
    """Divide, with 0 wherever the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def asinh(values: Array) -> Array:
    """Return ``np.arcsinh(values)``, which on most processors is ten times slower than a log."""
    size = np.square(values)
    size += 1
    np.sqrt(size, out=size)
    size += np.abs(values)
    return np.copysign(np.log(size, out=size), values, out=size)


def quantile(values: Array, valid: Mask, share: float) -> Array:
    """Return a quantile of the `valid` entries of each row; 0 for a row with none."""
    assert values.shape == valid.shape and values.ndim == 2
    if not values.size:
        return np.zeros(len(values))
    place = int(share * values.shape[1])
    padded = np.array(values, dtype=float, order="C")
    _pad(padded, valid, share, place)
    padded.partition(place, axis=1)
    return padded[:, place].copy()


@compiled
def _pad(values: OutMatrix, valid: FlagMatrix, share: float, place: int) -> None:
    """Fill in the other entries so that each row's quantile has one `place` in its order."""
    for row in range(len(values)):
        count = 0
        for i in range(values.shape[1]):
            count += valid[row, i]
        below, high = place - int(share * count), np.inf if count else 0.0
        for i in range(values.shape[1] if count < values.shape[1] else 0):
            filler = -np.inf if below > 0 and count else high
            values[row, i] = values[row, i] if valid[row, i] else filler
            below -= not valid[row, i]


def median(values: Array) -> float:
    """Return the middle value, or 0 for none. NumPy's spends most of its time in checks."""
    middle = values.size // 2
    return float(np.partition(values, middle, axis=None)[middle]) if values.size else 0.0


def medians(values: Array) -> Array:
    """Return ``np.median(values, axis=-1)`` for values that are not NaN."""
    ranked, count = np.sort(values, axis=-1), values.shape[-1]
    return (ranked[..., count // 2] + ranked[..., (count - 1) // 2]) / 2


@dataclass(frozen=True)
class Components:
    """Sources, and a floor of ``level * baseline``."""

    gains: Array  # (N, R)
    spectra: Array  # (F, R)
    activity: Array  # (K, R)
    level: Array  # (N,)
    baseline: Array  # (N, F), the shape of each sensor's floor
    known: Array  # (R,), the chi-square of other data behind a spectrum; if any, it is not refitted

    @classmethod
    def floor_only(cls, level: Array, baseline: Array, n_groups: int) -> Self:
        """Return a model with no source."""
        gains, spectra, activity = (np.zeros((size, 0)) for size in (*baseline.shape, n_groups))
        return cls(gains, spectra, activity, level, baseline, np.zeros(0))

    @property
    def rank(self) -> int:
        """Number of sources."""
        return self.gains.shape[1]

    @property
    def locked(self) -> Mask:
        """Which spectra are held, ``(R,)``."""
        return self.known > 0

    @cached_property
    def floor(self) -> Array:
        """The noise floor, ``(N, F)``."""
        return self.level[:, None] * self.baseline

    def signal(self) -> Array:
        """Return the power from the sources, ``(N, F, K)``."""
        return compose(self.gains, self.spectra, self.activity)

    def select(self, sources: Any) -> Self:
        """Keep the sources that an index array or mask picks."""
        return replace(
            self,
            gains=self.gains[:, sources],
            spectra=self.spectra[:, sources],
            activity=self.activity[:, sources],
            known=self.known[sources],
        )

    def without(self, *sources: int) -> Self:
        """Drop these sources."""
        return self.select(np.delete(np.arange(self.rank), sources))

    def add(self, gains: Array, spectrum: Array, activity: Array) -> Self:
        """Append one source."""
        return replace(
            self,
            gains=np.column_stack([self.gains, gains]),
            spectra=np.column_stack([self.spectra, spectrum]),
            activity=np.column_stack([self.activity, activity]),
            known=np.append(self.known, 0.0),
        )

    def normalised(self) -> Self:
        """Return the same model with spectra and activity that peak at 1."""
        spectral, temporal = column_peaks(self.spectra), column_peaks(self.activity)
        return replace(
            self,
            gains=self.gains * spectral * temporal,
            spectra=self.spectra / spectral,
            activity=self.activity / temporal,
        )
