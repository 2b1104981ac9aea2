"""Follow a living band as the batch fit does: by a search for sites in single slots.

A window would forget a device between its bursts. So a sample of slots is kept, with the latest
few of each site.
"""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.checking import Sample, can_be_checked, sensor_places
from sktensorcart.solvers.choosing import is_better
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.earlier import floor_under_sources
from sktensorcart.solvers.separation.floor import estimate_floor
from sktensorcart.solvers.separation.means import single_slots
from sktensorcart.solvers.sites.draft import draft_sources
from sktensorcart.solvers.sites.finishing import Sites, finish
from sktensorcart.solvers.sites.reading import SparseReader
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.identities import Signatures, continued, moves, unused_channels
from sktensorcart.solvers.stream.signs import is_living, many_burst, mixes_devices, surprises

_SAMPLED, _FEWEST, _MOST = 2**17, 24, 128  # readings in the sample, and bounds of its slots
_LARGEST_SLOT = 2**16  # readings; a search in larger ones would take too long
_YOUNG = 6  # slots
_SETTLED_MOVE = 30  # slots; "moves" that come sooner may be devices that take turns
_PAUSES = 24, 50, 256  # most slots before a search: after a surprise, with none, and among means
_SLOTS_A_PAUSE = 12  # of the sample, for each slot of the least pause: a search costs by its size
_SURPRISING = 0.95, 1.25  # a quantile of the sample's surprises, and the factor on it
_FAINT = 0.1  # of a source's peak: less may be a fade of another on its channel
_REMEMBERED = 24  # sites, which leaves the search room for new ones
_RETIRED = 256  # sources


class Schedule(NamedTuple):
    """When to search next. All are in slots."""

    since: int = 0  # the first that still describes the scene
    last_move: int = 0
    last_search: int = 0
    pause: int = _YOUNG  # the least between searches; it grows while they bring nothing


@dataclass
class LivingBand:
    """A sample of a stream's slots, and the searches for sites in it.

    While means describe the stream, the sample is its latest slots, and is searched only in doubt.
    """

    retired: Signatures  # sources that are no longer read, but would get their ids back
    slots: dict[int, Array] = field(default_factory=dict)  # by their numbers
    schedule: Schedule = field(default_factory=Schedule)
    usual: float | None = None  # the most surprise of a known slot; None while means are followed
    surprised: bool = False

    @staticmethod
    def suits(follower: Follower, slot: Array) -> bool:
        """Tell whether a stream of such slots can be searched for sites."""
        counts = follower.settings.rank is None and follower.split
        return counts and can_be_checked((*slot.shape, _MOST)) and slot.size <= _LARGEST_SLOT

    @property
    def is_followed(self) -> bool:
        """Whether the stream's sources are those of the last search."""
        return self.usual is not None

    def add(self, number: int, slot: Array, moved: int) -> None:
        """Take a slot. `moved` is the number of the first after the last move."""
        if (np.abs(slot) > 0).any():
            self.slots[number] = slot
        if moved > self.schedule.last_move:
            settled = moved - self.schedule.last_move > _SETTLED_MOVE
            since = moved if settled else self.schedule.since
            self.schedule = self.schedule._replace(since=since, last_move=moved)
        while self.slots and not self.is_followed:
            oldest = next(iter(self.slots))
            if oldest >= self.schedule.since and len(self.slots) <= _capacity(slot):
                break
            del self.slots[oldest]

    def is_in_doubt(self, follower: Follower, n_seen: int) -> bool:
        """Tell whether the sources that means have shown call for a search now."""
        reader, (_, _, last_search, pause) = follower.separation.reader, self.schedule
        if n_seen < last_search + pause or len(self.slots) < _YOUNG or not reader.gains.size:
            return False
        Y = self._tensor()
        readings, places = reader.read(Y), sensor_places(follower.search.links)
        return many_burst(readings) or mixes_devices(Y, reader, readings, places)

    def is_due(self, reader: ActivityReader, slot: Array, activity: Array, n_seen: int) -> bool:
        """Tell whether to search again, given the `activity`, ``(1, R)``, of the newest slot."""
        assert self.usual is not None
        self.surprised |= bool(surprises(slot[:, :, None], reader, activity)[0] > self.usual)
        waited, ordinary = n_seen - self.schedule.last_search, min(_PAUSES[1], len(self.slots) // 2)
        return waited >= max(self.schedule.pause, 0 if self.surprised else ordinary)

    def search(self, follower: Follower, n_seen: int) -> Follower | None:
        """Return the follower of the sites in the sample; None if means describe it as well."""
        was_followed = self.is_followed
        numbers, Y, order, activity = self._thinned(follower)
        found, floor = _find_sites(follower, numbers, Y, order, activity)
        in_vain = self.surprised
        self.usual, self.surprised = None, False
        new = None
        if found is not None:
            reader = found.separation.reader
            activity = reader.read(Y).activity
            if is_living(reader.spectra, found.sites, activity > 0) and (
                was_followed or _beats(found, follower, numbers, Y)
            ):
                share, factor = _SURPRISING
                self.usual = factor * float(np.quantile(surprises(Y, reader, activity), share))
                new = self._named(follower, found, activity > _FAINT * activity.max(axis=0))
                in_vain &= _n_sites(new) <= _n_sites(follower)
                new.remember(floor, reader.weights > 0, len(numbers))
        pause = min(2 * self.schedule.pause, _PAUSES[0] if new else _PAUSES[2])
        if new and not in_vain:
            pause = max(len(numbers) // _SLOTS_A_PAUSE, _YOUNG // 2)
        self.schedule = self.schedule._replace(last_search=n_seen, pause=pause)
        return new

    def _tensor(self) -> Array:
        return np.array(list(self.slots.values()), dtype=np.float64).transpose(1, 2, 0)

    def _thinned(self, follower: Follower) -> tuple[Indices, Array, Indices, Array]:
        """Keep the most telling slots; return their numbers, readings, order and activity.

        They are taken in turn from the latest of each site, the worst explained, and the latest.
        """
        numbers, Y, reader = np.array(list(self.slots)), self._tensor(), follower.separation.reader
        activity = np.maximum(reader.read(Y).activity, 0.0)
        worst = np.argsort(np.argsort(-surprises(Y, reader, activity), kind="stable"))
        turns = np.minimum(worst / 2, np.arange(len(numbers))[::-1] / 2)
        sites = _sites(follower)
        heard = ((activity > 0) @ (sites[:, None] == np.unique(sites)))[::-1]
        for on in heard.T[np.argsort(heard.argmax(axis=0), kind="stable")[:_REMEMBERED]]:
            turns = np.minimum(turns, np.where(on, np.cumsum(on) - 1, np.inf)[::-1])
        kept = np.sort(np.argsort(turns, kind="stable")[: _capacity(Y[:, :, 0])])
        self.slots = {int(number): self.slots[number] for number in numbers[kept]}
        order = np.argsort(turns[kept], kind="stable")
        return numbers[kept], np.ascontiguousarray(Y[:, :, kept]), order, activity[kept]

    def _named(self, follower: Follower, found: Sites, on: Mask) -> Follower:
        """Return the follower of these sites, whose sources have the ids of those they continue."""
        reader, known = found.separation.reader, self.retired.after(follower.tracks)
        n_current = len(known.ids) - len(self.retired.ids)
        origins, columns = continued(found, known, n_current), list(range(len(found.sites)))
        for old, new in moves(found, on, list(origins)):
            origins[new] = origins.pop(old)
            columns.remove(old)
            self._forget(reader.spectra[:, old] > 0, on[:, old])
        lost = np.setdiff1d(np.arange(len(known.ids)), list(origins.values()))
        hosts = unused_channels(found, known, lost[lost < n_current])
        self.retired = known.select(np.setdiff1d(lost, list(hosts))[:_RETIRED])
        ids = [int(known.ids[origins[r]]) if r in origins else None for r in columns]
        spectra = np.hstack([reader.spectra[:, columns], known.spectra[:, list(hosts)]])
        columns += hosts.values()
        separation = found.separation._replace(
            reader=replace(reader, gains=reader.gains[:, columns], spectra=spectra),
            gain_errors=found.separation.gain_errors[:, columns],
        )
        left, sites = np.unique(found.sites[columns], return_inverse=True)
        found = Sites(separation, sites, found.steady[left], found.fading[left], found.draft)
        return follower.with_sites(found, ids + known.ids[list(hosts)].tolist())

    def _forget(self, bins: Mask, slots: Mask) -> None:
        """Make gaps of some cells of the sample."""
        for number in compress(list(self.slots), slots):
            self.slots[number] = np.where(bins, np.nan, self.slots[number])


def _capacity(slot: Array) -> int:
    return min(max(_SAMPLED // slot.size, _FEWEST), _MOST)


def _sites(follower: Follower) -> Indices:
    return np.array([track.locations[0].site for track in follower.tracks], dtype=np.intp)


def _n_sites(follower: Follower) -> int:
    return len(set(_sites(follower)))


def _find_sites(
    follower: Follower, numbers: Indices, Y: Array, order: Indices, activity: Array
) -> tuple[Sites | None, Array]:
    """Return the sites in these slots, if any, and the floor that the search began with."""
    settings = follower.settings
    held = floor = settings.floor
    if floor is None:
        means = single_slots(Y)
        floor = estimate_floor(means, None)[0].floor
        # Only what is never off hides the floor from a search in single slots.
        least = activity.min(axis=0, keepdims=True)
        if least.any() and (earlier := follower.earlier_floor(least)):
            held = floor_under_sources(floor, np.any(means.seen, axis=2)[:, :, None], earlier)
    places = sensor_places(follower.search.links)
    draft = draft_sources(Y, numbers, order, places, held, None)
    found = None if draft is None else finish(draft, settings)
    return (found if found and found.sites.size else None), (floor if held is None else held)


def _beats(found: Sites, follower: Follower, numbers: Indices, Y: Array) -> bool:
    """Tell whether the sites describe the slots better than the `follower`'s sources do."""
    sample = Sample(Y, numbers, np.ones(len(numbers), bool), sensor_places(follower.search.links))
    old = SparseReader.like(follower.separation.reader)
    growth = len(found.steady) / max(len(follower.tracks), 1)
    return is_better(sample.left_by(found.separation.reader), sample.left_by(old), growth, sample)
