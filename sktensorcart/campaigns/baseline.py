"""Compare a run with an earlier one: what is new, known, moved and gone."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensorcart._spelling import setting
from sktensorcart._typing import Array, Indices
from sktensorcart.campaigns.sameness import are_apart
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.export.baseline import Fingerprints
from sktensorcart.export.sources import Source
from sktensorcart.export.tables import as_cell
from sktensorcart.io import Campaign
from sktensorcart.io.joining.axes import usual_step
from sktensorcart.io.tables.labels import label_key
from sktensorcart.units import from_db

_SHARED = 0.5  # of a band
_NARROWEST = 1e3  # Hz, for a band whose width is not known


@dataclass(frozen=True)
class Baseline:
    """An earlier run, with its sources' positions and levels in the terms of today's sensors."""

    sources: list[Source]
    fingerprints: Fingerprints | None

    def floor(self, campaign: Campaign, gains_db: Array | None = None) -> Array | None:
        """Return the earlier floors, ``(N, F)``, with NaN for other sensors and bins."""
        if (earlier := self.fingerprints) is None:
            return None
        floor = np.pad(earlier.floor, (0, 1))[rows_of(campaign.names, earlier)]
        floor = floor[:, _nearest_bins(campaign.frequencies, earlier.frequencies)]
        if not (floor > 0).any():
            return None
        gains = 1.0 if gains_db is None else from_db(gains_db)[:, None]
        return np.where(floor > 0, floor, np.nan) / gains

    def lend_floor(self, estimator: Any, campaign: Campaign, gains_db: Array | None = None) -> None:
        """Give `estimator` the earlier floors, unless it has floors of its own."""
        if estimator.earlier_floor is not None or not is_keyword(estimator.noise_floor):
            return
        estimator.set_params(earlier_floor=self.floor(campaign, gains_db))
        if estimator.earlier_floor is None:
            warnings.warn(
                f"{setting('baseline')} has no floors of these sensors and bins, so a source that "
                "fills the band from the first slot may pass for floor.",
                stacklevel=2,
            )

    def compare(
        self, sources: list[Source], frequencies: Array, gains_db: Array | None = None
    ) -> tuple[list[Source], list[Source]]:
        """Return `sources` with their status, and the earlier ones in this band that have gone."""
        logged = [_uncalibrated(source, gains_db) for source in sources]
        earlier, told = self.sources, [replace(source, status="new") for source in sources]
        shared, alike = _overlaps(logged, earlier)
        stayed = shared.copy()
        for r, e in np.argwhere(shared):
            stayed[r, e] *= not are_apart(logged[r], earlier[e])
        # One run may part a transmitter's band where the other does not.
        known = stayed.sum(axis=1) >= _SHARED
        for r in np.flatnonzero(known):
            number = earlier[np.argmax(alike[r] * (stayed[r] > 0))].id
            told[r] = replace(sources[r], status="known", earlier=number)
        heard = stayed[known].any(axis=0)
        scores = alike * (alike >= _SHARED) * ~known[:, None] * ~heard
        for r, e in zip(*linear_sum_assignment(scores, maximize=True), strict=True):
            if scores[r, e]:
                told[r], heard[e] = replace(sources[r], status="moved", earlier=earlier[e].id), True
        gone = [each for each, there in zip(earlier, heard, strict=True) if not there]
        return told, [each for each in gone if each.label or _is_within(each, frequencies)]


def rows_of(names: list[str], earlier: Fingerprints) -> list[int]:
    """Return each sensor's row in the `earlier` run, or -1."""
    rows = {name: row for row, name in enumerate(earlier.names)}
    return [rows.get(name, -1) for name in names]


def _nearest_bins(frequencies: Array, earlier: Array) -> Indices:
    if np.array_equal(frequencies, earlier, equal_nan=True):
        return np.arange(len(earlier))
    if np.isnan(earlier).any() or np.isnan(frequencies).any():
        return np.full(len(frequencies), -1)
    nearest = np.searchsorted((earlier[1:] + earlier[:-1]) / 2, frequencies)
    within = np.abs(earlier[nearest] - frequencies) <= (usual_step(earlier) or _NARROWEST)
    return np.where(within, nearest, -1)


def _uncalibrated(source: Source, gains_db: Array | None) -> Source:
    if gains_db is None or source.levels is None:
        return source
    return replace(source, levels=source.levels + gains_db)


def _overlaps(sources: list[Source], earlier: list[Source]) -> tuple[Array, Array]:
    """Return each pair's common band, ``(R, E)``, over the later one's and over both together.

    Labels share all or nothing. Bands that are not known share all.
    """
    if any(each.label for each in (*sources, *earlier)):
        new, old = (np.array([_key(each) for each in some], str) for some in (sources, earlier))
        same = (new[:, None] == old).astype(float)
        return same, same
    (low, high), (before, after) = _edges(sources)[:, :, None], _edges(earlier)[:, None]
    common = np.maximum(np.minimum(high, after) - np.maximum(low, before), 0.0)
    shared, alike = common / (high - low), common / (high - low + after - before - common)
    return np.nan_to_num(shared, nan=1.0), np.nan_to_num(alike, nan=1.0)


def _key(source: Source) -> str:
    return label_key(as_cell("label", source.label or "").removeprefix("'"))


def _edges(sources: list[Source]) -> Array:
    edges = np.array([source.band[:2] for source in sources]).reshape(-1, 2).T
    return edges + (edges[0] == edges[1]) * np.array([[-0.5], [0.5]]) * _NARROWEST


def _is_within(source: Source, frequencies: Array) -> bool:
    low, high = _edges([source])[:, 0]
    return not (high < frequencies.min() or low > frequencies.max())  # NaN rules nothing out
