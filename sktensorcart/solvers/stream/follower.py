"""The model of a stream's recent slots, refitted from its last state."""

from dataclasses import replace

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.channel.environment import Environment
from sktensorcart.channel.links import Links
from sktensorcart.channel.posterior import Search
from sktensorcart.solvers.separation.activity import SlotActivity, smooth_activity
from sktensorcart.solvers.separation.band import Band
from sktensorcart.solvers.separation.counting import MAX_SOURCES
from sktensorcart.solvers.separation.means import Means, group_means
from sktensorcart.solvers.separation.result import Separation, Settings
from sktensorcart.solvers.separation.separate import group_slots, read_means
from sktensorcart.solvers.solution import Solution, assemble, locate_separated
from sktensorcart.solvers.stream.tracks import Track, match_tracks, warm_start

_GROUPS = 12
_NARROW = 4  # with fewer bins, no quiet band shows the floor beside a source


class Follower:
    """Every source that a stream has shown, silent ones included, with the floor and channel.

    Attributes
    ----------
    tracks : list of Track
        Those that the last refit found, then the silent ones, the latest first.
    separation : Separation
        With a column for each track.
    freedom : float
        Readings behind the last refit, less its parameters.
    """

    def __init__(self, links: Links, settings: Settings, lambda_p: float) -> None:
        self.search, self.settings, self.lambda_p = Search(links), settings, lambda_p
        self.estimates_floor = settings.floor is None
        self.tracks: list[Track] = []
        self.blank = True  # nothing but zeros so far
        self.environment: Environment | None = None
        self.n_ids = 0

    def refit(self, Y: Array, readings: SlotActivity | None) -> None:
        """Refit to `Y`, ``(N, F, T)``, whose `readings` are those of the present tracks."""
        means, activity = self._average(Y, readings)
        known, rank = warm_start(means, self.tracks, activity), self.settings.rank
        band = Band.first_search(means, self.settings, known)
        if band.floor_is_a_source():
            self._fix_floor(np.zeros(Y.shape[:2]))
            self.tracks = [track._replace(evidence=0.0) for track in self.tracks]
            band = Band.first_search(means, self.settings)
        # A silent source keeps its place in a given rank.
        separation, evidence = band.finish(rank, least=0)
        found = separation.reader
        continued = match_tracks(self.tracks, found.gains, found.spectra).values()
        n_silent = sum(t.evidence > 0 for t in self.tracks) - sum(t.evidence > 0 for t in continued)
        if rank is not None and len(evidence) < rank - n_silent:
            separation, evidence = band.finish(rank, least=rank - n_silent)
        self._update_tracks(separation, evidence, mature=Y.shape[2] >= 8)
        self.blank = not means.power.any()
        parameters = Y.shape[0] * (len(evidence) + 1) + len(evidence) * sum(Y.shape[1:])
        self.freedom = np.count_nonzero(~np.isnan(Y)) - parameters

    def restart(self, slot: Array) -> None:
        """Prepare for a refit on slots after a change, the newest being `slot`."""
        if not self.estimates_floor or slot.shape[1] >= _NARROW:
            return
        floor = self.separation.reader.floor
        # Readings far under a floor show that it was a source.
        was_a_source = np.mean(slot < floor / 3) > 0.2 and floor.any()
        self._fix_floor(np.zeros_like(floor) if was_a_source else floor)

    def solution(self, readings: SlotActivity, tracks: Indices) -> Solution:
        """Describe slots with these `readings` by the chosen `tracks`."""
        assert self.environment is not None
        return assemble(
            self.separation._replace(reader=self.separation.reader.select(tracks)),
            [self.tracks[t].location._replace(component=r) for r, t in enumerate(tracks)],
            smooth_activity(readings.select(tracks), self.settings.lambda_c),
            self.environment,
            self.search.links,
            np.array([self.tracks[track].id for track in tracks], dtype=np.intp),
        )

    def _fix_floor(self, floor: Array) -> None:
        self.settings = self.settings._replace(floor=floor)

    def _average(self, Y: Array, readings: SlotActivity | None) -> tuple[Means, Array]:
        """Return the means of groups of slots, and the tracks' activity in them."""
        labels = np.arange(Y.shape[2])
        activity: Array = np.zeros((len(labels), 0))
        if readings is not None:
            activity = np.maximum(readings.activity, 0.0)
            if len(labels) > _GROUPS:
                activity = smooth_activity(readings, 1.0)
                labels = group_slots(readings, activity, _GROUPS)
        return read_means(Y, labels, skip_blank=False)[1], group_means(activity, labels)

    def _update_tracks(self, separation: Separation, evidence: Array, mature: bool) -> None:
        reader = separation.reader
        located, self.environment = locate_separated(
            separation, self.search, self.lambda_p, 0, self.environment, mature
        )
        before = match_tracks(self.tracks, reader.gains, reader.spectra)
        tracks = []
        for source, location in enumerate(each._replace(component=0) for each in located):
            if source in before:
                name, support = before[source].id, max(before[source].evidence, evidence[source])
            else:
                name, support, self.n_ids = self.n_ids, evidence[source], self.n_ids + 1
            gains, errors = reader.gains[:, source], separation.gain_errors[:, source]
            tracks.append(
                Track(name, gains, errors, reader.spectra[:, source], support, location, True)
            )
        continued = {track.id for track in tracks}
        silent = [
            t._replace(present=False) for t in self.tracks if t.evidence and t.id not in continued
        ]
        self.tracks = tracks + silent[: max(MAX_SOURCES, self.settings.rank or 0)]

        def columns(name: str, length: int) -> Array:
            return np.array([getattr(track, name) for track in self.tracks]).reshape(-1, length).T

        n_sensors, n_bins = reader.floor.shape
        gains, spectra = columns("gains", n_sensors), columns("spectrum", n_bins)
        # A silent source's bins are quiet now, but must not outweigh all others when it returns.
        returning = np.square(gains[:, len(tracks) :] @ spectra[:, len(tracks) :].T) / 4
        weights = reader.weights / (1 + reader.weights * reader.noise.relative * returning)
        self.separation = separation._replace(
            reader=replace(reader, gains=gains, spectra=spectra, weights=weights),
            gain_errors=columns("gain_errors", n_sensors),
            steady=np.zeros(len(self.tracks), dtype=bool),
        )
