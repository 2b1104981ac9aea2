"""The sources that a stream has shown, and the ids that they keep from one refit to the next."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.locating.locate import Location
from sktensorcart.solvers.separation.model import Components, cosines


class Track(NamedTuple):
    """One component, which may be silent at present. It is one source, unless it was split."""

    ids: tuple[int, ...]
    locations: tuple[Location, ...]
    gains: Array  # (N,), as measured
    gain_errors: Array  # (N,)
    spectrum: Array  # (F,)
    evidence: float  # the chi-square behind the spectrum; 0 for a guess that fills a given rank
    present: bool  # whether the last refit found it


def warm_start(shape: tuple[int, ...], tracks: list[Track], activity: Array) -> Components:
    """Return the known sources, with their spectra held, given their `activity` in K groups.

    A source keeps its spectrum when it moves. Holding it is what tells apart sources that are
    always on, and what finds a faint one again within a few slots.
    """
    n_groups = len(activity)
    model = Components.floor_only(np.zeros(shape[0]), np.ones(shape[:2]), n_groups)
    for track, on in zip(tracks, activity.T, strict=True):
        # A source read as silent may have moved to where its old gains cannot see it.
        model = model.add(track.gains, track.spectrum, on if on.max() > 0.05 else np.ones(n_groups))
    evidence = np.array([track.evidence for track in tracks])
    return replace(model, known=evidence).select(evidence > 0)


def match_tracks(tracks: list[Track], gains: Array, spectra: Array) -> dict[int, Track]:
    """Pair refitted components, by column, with the tracks that they continue."""
    if not tracks or not gains.size:
        return {}
    rank = gains.shape[1]
    spectral = cosines(np.column_stack([spectra, *(t.spectrum for t in tracks)]))[:rank, rank:]
    spatial = cosines(np.sqrt(np.column_stack([gains, *(t.gains for t in tracks)])))[:rank, rank:]
    # A source that has long been silent needs a closer likeness; a guess, none.
    least = [-1.0 if not track.evidence else 0.5 if track.present else 0.8 for track in tracks]
    scores = (spectral * (2 + spatial) + 1e-3) * (spectral > least)
    pairs = zip(*linear_sum_assignment(scores, maximize=True), strict=True)
    return {int(source): tracks[track] for source, track in pairs if scores[source, track] > 0}


def lasting_ids(before: Track | None, locations: Sequence[Location]) -> dict[int, int]:
    """Give a component's sources, by index, the ids of those with like gains `before`."""
    if before is None:
        return {}
    new, old = (np.sqrt([x.gains for x in each]) for each in (locations, before.locations))
    pairs = zip(*linear_sum_assignment(cdist(new, old)), strict=True)
    return {int(source): before.ids[earlier] for source, earlier in pairs}


def newcomers(before: list[Track], tracks: list[Track]) -> list[Track]:
    """Return the proven `tracks` that continue no proven one."""
    known = {name for track in before if track.evidence for name in track.ids}
    return [track for track in tracks if track.evidence and known.isdisjoint(track.ids)]


def any_moved(before: list[Track], tracks: list[Track]) -> bool:
    """Tell whether a newcomer has the very spectrum of another track."""
    return any(
        cosines(np.column_stack([new.spectrum, other.spectrum]))[0, 1] > 0.96
        for new in newcomers(before, tracks)
        for other in tracks
        if other.evidence and other is not new
    )
