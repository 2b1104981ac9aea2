"""The model of a stream's recent slots: the batch solver's steps, begun from the last result."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import chain, count
from typing import Self

import numpy as np

from sktensorcart._pacing import Steps
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.locating.environment import Environment
from sktensorcart.locating.locate import Location
from sktensorcart.locating.posterior import PositionSearch
from sktensorcart.propagation.links import Links
from sktensorcart.solvers.separation.activity import SlotActivity, smooth_activity
from sktensorcart.solvers.separation.counting import MAX_SOURCES
from sktensorcart.solvers.separation.earlier import EarlierFloor
from sktensorcart.solvers.separation.result import Separation, Settings
from sktensorcart.solvers.separation.separate import WarmStart
from sktensorcart.solvers.sites.finishing import Sites
from sktensorcart.solvers.solution import Solution, assemble
from sktensorcart.solvers.solve import locate_found, locate_sites
from sktensorcart.solvers.steady import Detected, separate_with_steady
from sktensorcart.solvers.stream.memory import SETTLED, FloorMemory, before_gain_steps
from sktensorcart.solvers.stream.tracks import Track, lasting_ids, match_tracks, warm_start

_NARROW = 4  # with fewer bins, no quiet band shows the floor beside a source
_UNHELD = 1.0  # the evidence of a source that is proven, but whose spectrum a refit need not hold
# With no quiet cell, what old gains leave can pass for a floor that wanders, and hide the source.
_MOST_DRIFT = 1.0  # relative variance
_MATURE = 8  # slots; fewer do not change what is known of the environment


class Follower:
    """Every source that a stream has shown, silent ones included, with the floor and channel.

    Attributes
    ----------
    tracks : list of Track
        Those that the last refit found, then the silent ones, the latest first.
    separation : Separation
        With a column for each track.
    memory : FloorMemory or None
        None until a floor has been estimated.
    freedom : float
        Readings behind the last refit, less its parameters.
    """

    def __init__(self, links: Links, settings: Settings, lambda_p: float, split: bool) -> None:
        self.search, self.settings = PositionSearch(links), settings
        self.lambda_p, self.split = lambda_p, split
        self.estimates_floor = settings.floor is None
        self.tracks: list[Track] = []
        self.blank = True  # nothing but zeros so far
        self.environment: Environment | None = None
        self.n_ids = self.freedom = 0
        earlier = settings.earlier
        self.memory = None if earlier is None else FloorMemory(earlier.power, SETTLED)

    def refitted(self, Y: Array, labels: Indices, activity: Array) -> Steps[Self]:
        """Return a copy fitted to `Y`, ``(N, F, T)``, given the tracks' activity in its groups."""
        start = WarmStart(labels, warm_start(Y.shape, self.tracks, activity))
        sensors, rank = self.search.links.sensors, self.settings.rank
        settings = self.settings._replace(earlier=self.earlier_floor(activity))
        found, _ = yield from separate_with_steady(Y, settings, sensors, 0, start)
        if found.separation.reader.noise.drift > _MOST_DRIFT and start.known.rank:
            start = start._replace(known=start.known.select([]))
            found, _ = yield from separate_with_steady(Y, settings, sensors, 0, start)
        if rank is None and (stale := before_gain_steps(Y, found.separation.reader)).any():
            Y = np.where(stale[:, None], np.nan, Y)
            found, _ = yield from separate_with_steady(Y, settings, sensors, 0, start)
        if rank is not None:  # a silent source keeps its place in a given rank
            reader = found.separation.reader
            continued = match_tracks(self.tracks, reader.gains, reader.spectra).values()
            rank -= sum(len(t.ids) for t in self.tracks if t.evidence)
            rank += sum(len(t.ids) for t in continued if t.evidence)
        found, located, environment = yield from locate_found(
            found,
            self.search,
            self.lambda_p,
            rank,
            split=self.split,
            start=self.environment,
            learn=Y.shape[2] >= _MATURE,
        )
        new = copy(self)
        new._update_tracks(found, located)
        new.environment, new.blank = environment, not (np.abs(Y) > 0).any()
        # A floor that was only guessed under a steady source would make a source of the real one.
        guessed = found.band.settings.floor is not None and not found.band.recalled
        if not (new.blank or guessed):
            new.remember(found.band.first_floor(), found.separation.reader.weights > 0, Y.shape[2])
        n_found = len(found.strength)
        parameters = Y.shape[0] * (n_found + 1) + n_found * sum(Y.shape[1:])
        new.freedom = np.count_nonzero(~np.isnan(Y)) - parameters
        return new

    def with_sites(self, found: Sites, ids: list[int | None]) -> Self:
        """Return a copy that follows these sources. Those with no id yet get one."""
        new, fresh = copy(self), count(self.n_ids)
        located, new.environment = locate_sites(found, self.search, self.lambda_p, False, False)
        reader, errors = found.separation.reader, found.separation.gain_errors
        new.tracks = []
        for r, (name, place) in enumerate(zip(ids, located, strict=True)):
            own = (next(fresh) if name is None else name,), (place._replace(component=0),)
            measured = reader.gains[:, r], errors[:, r], reader.spectra[:, r]
            new.tracks.append(Track(*own, *measured, _UNHELD, True))
        new.separation, new.n_ids = found.separation, next(fresh)
        return new

    def earlier_floor(self, activity: Array) -> EarlierFloor | None:
        """Return the floor as it was last seen, under tracks of this `activity`, ``(K, S)``."""
        if self.memory is None or self.settings.floor is not None:
            return None
        quiet = 0.0 if self.environment is None else self.separation.reader.noise.quiet
        return self.memory.recalled(self.tracks, activity, quiet)

    def remember(self, floor: Array, read: Mask, n_slots: int) -> None:
        """Take note of the floor that so many slots have shown, where it was `read`."""
        if self.settings.floor is None:
            memory = self.memory or FloorMemory(np.full(floor.shape, np.nan), 0)
            self.memory = memory.after(floor, read, n_slots)

    def restart(self, slot: Array) -> None:
        """Prepare for a refit on slots after a change, the newest being `slot`."""
        if not self.estimates_floor or slot.shape[1] >= _NARROW:
            return
        floor = self.separation.reader.floor
        # Readings far under a floor show that it was a source.
        if np.mean(slot < floor / 3) > 0.2 and floor.any():
            self.settings = self.settings._replace(floor=np.zeros(floor.shape))

    def solution(self, readings: SlotActivity, tracks: Indices) -> Solution:
        """Describe slots with these `readings` by the chosen `tracks`, cut to a given rank."""
        assert self.environment is not None
        sources = [
            (name, location._replace(component=column))
            for column, track in enumerate(tracks)
            for name, location in zip(*self.tracks[track][:2], strict=True)
        ][: self.settings.rank]
        return assemble(
            self.separation._replace(reader=self.separation.reader.select(tracks)),
            [location for _, location in sources],
            smooth_activity(readings.select(tracks), self.settings.lambda_c),
            self.environment,
            self.search.links,
            np.array([name for name, _ in sources], dtype=np.intp),
        )

    def _update_tracks(self, found: Detected, located: list[Location]) -> None:
        separation, reader = found.separation, found.separation.reader
        before = match_tracks(self.tracks, reader.gains, reader.spectra)
        continued = {track.ids for track in before.values()}
        silent = [
            t._replace(present=False) for t in self.tracks if t.evidence and t.ids not in continued
        ][: max(MAX_SOURCES, self.settings.rank or 0)]
        sources = [
            tuple(each._replace(component=0) for each in located if each.component == r)
            for r in range(len(found.strength))
        ]
        kept = [lasting_ids(before.get(r), own) for r, own in enumerate(sources)]
        fresh = count(self.n_ids)
        unused: Iterator[int] = fresh
        if self.settings.rank is not None:  # a source that is found at last takes its guess's id
            held = set(chain(*(t.ids for t in silent), *(ids.values() for ids in kept)))
            unused = chain(sorted(set(chain(*(t.ids for t in self.tracks))) - held), fresh)
        tracks = []
        for r, (own, evidence) in enumerate(zip(sources, found.strength, strict=True)):
            support = max(before[r].evidence, evidence) if r in before else evidence
            measured = reader.gains[:, r], separation.gain_errors[:, r], reader.spectra[:, r]
            ids = tuple(kept[r][i] if i in kept[r] else next(unused) for i in range(len(own)))
            tracks.append(Track(ids, own, *measured, support, True))
        self.tracks, self.n_ids = tracks + silent, next(fresh)

        def columns(name: str, length: int) -> Array:
            return np.array([getattr(track, name) for track in self.tracks]).reshape(-1, length).T

        n_sensors, n_bins = reader.floor.shape
        gains, spectra = columns("gains", n_sensors), columns("spectrum", n_bins)
        # A silent source's bins are quiet now, but must not outweigh all others when it returns.
        returning = np.square(gains[:, len(tracks) :] @ spectra[:, len(tracks) :].T) / 4
        weights = reader.weights / (1 + reader.weights * reader.noise.relative * returning)
        self.separation: Separation = separation._replace(
            reader=replace(reader, gains=gains, spectra=spectra, weights=weights),
            gain_errors=columns("gain_errors", n_sensors),
        )
