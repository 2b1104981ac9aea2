"""The non-negative CP model of a summary: sources on top of a noise floor."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sktensorcart._typing import Array, Mask


def khatri_rao(gains: Array, spectra: Array) -> Array:
    """Return each source's signature over sensors and bins, ``(N * F, R)``."""
    return (gains[:, None, :] * spectra).reshape(len(gains) * len(spectra), gains.shape[1])


def column_peaks(factor: Array) -> Array:
    """Return each column's maximum, or 1 for an empty column."""
    peaks = factor.max(axis=0, initial=0.0)
    return np.where(peaks > 0, peaks, 1.0)


@dataclass(frozen=True)
class Components:
    """Sources and floor. The floor is ``outer(level, shape) + ripple``."""

    gains: Array  # (N, R)
    spectra: Array  # (F, R)
    activity: Array  # (K, R)
    level: Array  # (N,)
    shape: Array  # (F,), 1 where the floor is flat
    ripple: Array  # (N, F), each sensor's own departure; all of a floor that is given
    locked: Mask  # (R,): the spectrum is known from other data, and is not refitted

    @property
    def rank(self) -> int:
        """Number of sources."""
        return self.gains.shape[1]

    @property
    def floor(self) -> Array:
        """The noise floor, ``(N, F)``."""
        return np.outer(self.level, self.shape) + self.ripple

    def signal(self) -> Array:
        """Return the power from the sources, ``(N, F, K)``."""
        flat = khatri_rao(self.gains, self.spectra) @ self.activity.T
        return flat.reshape(*self.ripple.shape, -1)

    def expected(self) -> Array:
        """Return the power from sources and floor, ``(N, F, K)``."""
        signatures = np.column_stack([khatri_rao(self.gains, self.spectra), self.floor.ravel()])
        activity = np.column_stack([self.activity, np.ones(len(self.activity))])
        return (signatures @ activity.T).reshape(*self.ripple.shape, -1)

    def select(self, sources: Any) -> Self:
        """Keep the sources that an index array or mask picks."""
        return replace(
            self,
            gains=self.gains[:, sources],
            spectra=self.spectra[:, sources],
            activity=self.activity[:, sources],
            locked=self.locked[sources],
        )

    def add(self, gains: Array, spectrum: Array, activity: Array) -> Self:
        """Append one source."""
        return replace(
            self,
            gains=np.column_stack([self.gains, gains]),
            spectra=np.column_stack([self.spectra, spectrum]),
            activity=np.column_stack([self.activity, activity]),
            locked=np.append(self.locked, False),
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
