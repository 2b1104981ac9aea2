"""The sources that a stream has shown, and their refit on its recent slots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensorcart._typing import Array
from sktensorcart.channel.locating import Location
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, cosines


class Track(NamedTuple):
    """One source, which may be silent at present."""

    id: int
    gains: Array  # (N,), as measured
    gain_errors: Array  # (N,)
    spectrum: Array  # (F,)
    evidence: float  # the chi-square behind the spectrum; 0 for a guess that fills a given rank
    location: Location
    present: bool  # whether the last refit found it


def warm_start(means: Means, tracks: list[Track], activity: Array) -> Components:
    """Return the known sources, with their spectra held, given their `activity` in the `means`.

    A source keeps its spectrum when it moves. Holding it is what tells apart sources that are
    always on, and what finds a faint one again within a few slots.
    """
    n_sensors, n_bins, n_groups = means.power.shape
    model = Components.floor_only(np.zeros(n_sensors), np.ones((n_sensors, n_bins)), n_groups)
    for track, on in zip(tracks, activity.T, strict=True):
        # A source read as silent may have moved to where its old gains cannot see it.
        model = model.add(track.gains, track.spectrum, on if on.max() > 0.05 else np.ones(n_groups))
    evidence = np.array([track.evidence for track in tracks])
    return replace(model, known=evidence).select(evidence > 0)


def match_tracks(tracks: list[Track], gains: Array, spectra: Array) -> dict[int, Track]:
    """Pair refitted sources, by column, with the tracks that they continue."""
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


def any_moved(known: list[Track], tracks: list[Track]) -> bool:
    """Tell whether a source of `tracks` that is not `known` has another one's spectrum."""
    proven, names = [track for track in tracks if track.evidence], {track.id for track in known}
    if not proven:
        return False
    twins = (cosines(np.column_stack([track.spectrum for track in proven])) > 0.96).sum(axis=1) > 1
    return any(twin and track.id not in names for twin, track in zip(twins, proven, strict=True))
