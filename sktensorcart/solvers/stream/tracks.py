"""The sources that a stream has shown, and their refit on its recent slots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensorcart._typing import Array
from sktensorcart.channel.locating import Location
from sktensorcart.solvers.separation.counting import Growth, State
from sktensorcart.solvers.separation.lookalikes import cosines
from sktensorcart.solvers.separation.model import Components

_WELL_KNOWN = 20  # times the threshold of evidence: more would not sharpen a spectrum


class Track(NamedTuple):
    """One source, which may be silent at present."""

    id: int
    gains: Array  # (N,), as measured
    gain_errors: Array  # (N,)
    spectrum: Array  # (F,)
    evidence: float  # the chi-square behind the spectrum; 0 for a guess that fills a given rank
    location: Location
    present: bool  # whether the last refit found it


def warm_start(growth: Growth, floor: Components, tracks: list[Track], activity: Array) -> State:
    """Fit the known sources' gains afresh, with their spectra held, and drop the silent ones.

    A source keeps its spectrum when it moves. Holding it is what tells apart sources that are
    always on, and what finds a faint one again within a few slots.
    """
    known = [index for index, track in enumerate(tracks) if track.evidence]
    model = floor
    for index in known:
        # A source read as silent may have moved to where its old gains cannot see it.
        start = activity[:, index] if activity[:, index].max() > 0.05 else np.ones(len(activity))
        model = model.add(tracks[index].gains, tracks[index].spectrum, start)
    state = growth.reweigh(replace(model, locked=np.ones(model.rank, dtype=bool)))
    model, problem = state.model, state.problem
    remembered = np.array([tracks[index].evidence for index in known])
    outgrown = state.fit.evidence > np.minimum(remembered, _WELL_KNOWN * problem.threshold)
    energy = (model.gains**2 * np.einsum("nii->ni", state.fit.grams[0])[:, : model.rank]).sum(
        axis=0
    )
    model = replace(model, locked=~outgrown).select(energy > problem.locked_threshold / 2)
    return state._replace(fit=replace(state.fit, model=model))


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
