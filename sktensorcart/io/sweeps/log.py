"""What the parsers collect, whatever the format."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.errors import Place
from sktensorcart.io.limits import check_size
from sktensorcart.io.sweeps.damage import Damage
from sktensorcart.io.times import Stamp

MAX_FREQUENCY = 1e13  # Hz
SPLIT = "Split the file there, and read each part on its own."
# Long before any real time. Counted from here, a row's time is an index into `Log.stamps`.
DEFERRED = np.datetime64(-(2**62), "us")

# What bookkeeping costs, counted in values, so that a log of tiny rows meets the limit too.
_ROW_COST = 3
_BLOCK_COST = 100
_GATHERED_VALUES = 2**17
_HOPELESS = 100_000  # damaged places, past which a log is judged without reading on


class Hop(NamedTuple):
    """One tuning of the receiver, which comes back in every sweep. Frequencies are in Hz."""

    low: float
    step: float
    centres: NDArray[np.float64]
    place: int


class Row(NamedTuple):
    """One visit to a hop: its place in the file, its time as datetime64[us], and its values."""

    place: int
    time: np.datetime64
    values: NDArray[np.float64]


class Block(NamedTuple):
    """Rows of one length: their places in the file, hop numbers, times and (rows, bins) values."""

    places: NDArray[np.int64]
    hops: NDArray[np.int32]
    times: NDArray[np.datetime64]
    values: NDArray[np.float64]


@dataclass
class Log:
    """A log's rows as written. A place is a line number, or a byte offset in a binary file."""

    source: Place
    format: str = ""
    utc: bool = False
    unit: str = ""  # of the values, if the file states it
    time_unit: str = ""  # likewise
    american: bool = False  # Its program writes the month first.
    place_word: str = "line"
    stamps: list[Stamp] = field(default_factory=list)
    hops: list[Hop] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    stated_starts: list[int] = field(default_factory=list)
    damage: Damage = field(default_factory=Damage)
    _numbers: dict[Hashable, int] = field(default_factory=dict)
    _size: int = 0
    # The settings of the hops last numbered, sorted by lo, and their numbers.
    _recent: tuple[NDArray[np.float64], NDArray[np.int32]] | None = None
    _loose_rows: list[tuple[int, Row]] = field(default_factory=list)

    def at(self, place: int) -> Place:
        """Return a place in the file, for a message."""
        is_text = self.place_word == "line"
        return self.source.at(place) if is_text else replace(self.source, byte=int(place))

    def defer(self, stamp: Stamp) -> np.datetime64:
        """Return a stand-in for a time, until all the log's times can be settled together."""
        self.stamps.append(stamp)
        return DEFERRED + np.timedelta64(len(self.stamps) - 1, "us")

    def column(self, name: str) -> NDArray[Any]:
        """Return the "places", "hops" or "times" of all rows, in the order of the file."""
        places = np.concatenate([block.places for block in self.blocks])
        values = np.concatenate([getattr(block, name) for block in self.blocks])
        # Rows of different lengths are in different blocks.
        in_order = (places[1:] > places[:-1]).all()
        return values if in_order else values[np.argsort(places, kind="stable")]

    def damage_report(self) -> str:
        """Say how much was left out, and where and why first. There must be some damage."""
        assert self.damage.first is not None
        (place, cause), count = self.damage.first, len(self.damage.places)
        what = "line" if self.place_word == "line" else "record"
        which = "s, of which this is the first" * (count > 1)
        return f"{self.at(place)}: {cause}. Left out {count:,} damaged {what}{which}."

    def refuse_if_mostly_damage(self, *, finished: bool = True, n_sound: int = 0) -> None:
        """Raise if less is sound than damaged; before the end, only if very much is damaged."""
        if self.damage.first is None or not (finished or len(self.damage.places) > _HOPELESS):
            return
        if self.format in ("rtl_power_fftw", "analyser_trace"):  # a line for each value
            n_sound = n_sound or sum(block.values.size for block in self.blocks)
        else:
            n_sound = sum(len(block.places) for block in self.blocks)
        if self.damage.outweighs(n_sound):
            place, cause = self.damage.first
            raise self.at(place).error(
                "damage",
                f"{cause}. The file is mostly damage, or is not a sweep log: "
                f"{len(self.damage.places):,} damaged against {n_sound:,} sound.",
                "Use the receiver's own log, or delete what is damaged.",
            )

    def drop_rows(self, places: list[int]) -> None:
        """Take back the rows at these places, and the hops that only they had, after the last."""
        kept = ((block, ~np.isin(block.places, places)) for block in self.blocks)
        self.blocks = [
            block if keep.all() else Block._make(part[keep] for part in block)
            for block, keep in kept
            if keep.any()
        ]
        used = np.zeros(len(self.hops), dtype=bool)
        for block in self.blocks:
            used[block.hops] = True
        numbers = np.cumsum(used, dtype=np.int32) - 1
        self.blocks = [block._replace(hops=numbers[block.hops]) for block in self.blocks]
        self.hops = [hop for hop, is_used in zip(self.hops, used, strict=True) if is_used]

    def has_hop(self, key: Hashable) -> bool:
        """Whether `add_row` has had a row of this hop."""
        return key in self._numbers

    def number_hops(
        self, settings: NDArray[np.float64], describe: Callable[[int], Hop]
    ) -> NDArray[np.int32]:
        """Number the rows of `settings`, lo first; `describe(row)` is called for a new hop."""
        if self._recent is not None:
            known, numbers = self._recent
            nearest = np.searchsorted(known[:-1, 0], settings[:, 0])
            if (known.take(nearest, axis=0) == settings).all():
                return numbers.take(nearest)
        _, firsts, inverse = np.unique(settings[:, 0], return_index=True, return_inverse=True)
        if not (settings[firsts][inverse] == settings).all():
            _, firsts, inverse = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        keys = list(map(tuple, settings[firsts].tolist()))
        numbers = np.array([self._numbers.get(key, -1) for key in keys], dtype=np.int32)
        for new in sorted(np.flatnonzero(numbers < 0), key=firsts.__getitem__):
            numbers[new] = self._add_hop(keys[new], describe(firsts[new]))
        self._recent = settings[firsts], numbers
        return numbers[inverse.ravel()]

    def add(self, block: Block) -> None:
        """Keep some rows."""
        self._size += block.values.size + _ROW_COST * len(block.values) + _BLOCK_COST
        check_size((self._size,), "the log up to here", SPLIT, self.at(block.places[-1]))
        self.blocks.append(block)

    def add_row(self, row: Row, key: Hashable, describe: Callable[[], Hop]) -> None:
        """Keep a row of the hop that `key` marks; `describe()` is called for a new hop.

        Call `gather_rows` after the last.
        """
        number = self._numbers.get(key)
        if number is None:
            number = self._add_hop(key, describe())
        if self._loose_rows and len(self._loose_rows[0][1].values) != len(row.values):
            self.gather_rows()
        self._loose_rows.append((number, row))
        if len(self._loose_rows) * (len(row.values) + _BLOCK_COST) >= _GATHERED_VALUES:
            self.gather_rows()

    def gather_rows(self) -> None:
        """Make one block of the rows that `add_row` holds."""
        if self._loose_rows:
            hops, rows = zip(*self._loose_rows, strict=True)
            places, times, values = map(np.array, zip(*rows, strict=True))
            self._loose_rows.clear()
            self.add(Block(places, np.array(hops, dtype=np.int32), times, values))

    def _add_hop(self, key: Hashable, hop: Hop) -> int:
        self._size += len(hop.centres) + _BLOCK_COST
        self._numbers[key] = len(self.hops)
        self.hops.append(hop)
        return len(self.hops) - 1


def is_band(low: float, high: float, step: float) -> bool:
    """Whether a receiver could have these settings, in Hz. A band round 0 Hz starts below it."""
    return -MAX_FREQUENCY < low < high < MAX_FREQUENCY and 1e-3 < step < MAX_FREQUENCY
