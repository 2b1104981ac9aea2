"""Parse rtl_power_fftw's logs: for each hop, comments and then lines of ``frequency value``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.limits import check_size
from sktensorcart.io.messages import quoted
from sktensorcart.io.sweeps.damage import MESSAGE, NUMBER_TAIL
from sktensorcart.io.sweeps.fftw_mending import START_LINE_BYTES, LineRun, is_even, mend
from sktensorcart.io.sweeps.fields import Fields
from sktensorcart.io.sweeps.log import SPLIT, Hop, Log, Row
from sktensorcart.io.times import parse_time

_START = re.compile(r"#\s*Acquisition start:(.*)", re.IGNORECASE)
_WHOLE_TIME = re.compile(r"\d:\d\d:\d\d|UTC$")  # Any other may be cut.
_TELLING_BYTES = 2**14


def is_fftw(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in rtl_power_fftw's format."""
    # Without its zero bytes, ASCII is the same in every encoding.
    return bool(_START.search(head.replace(b"\0", b"")[:_TELLING_BYTES].decode("latin-1")))


def read_fftw(blocks: Iterator[tuple[int, str]], log: Log) -> None:
    """Add the hops of the log to `log`. A last line with no line end is left out."""
    log.format, log.utc = "rtl_power_fftw", True
    reader = _HopReader(log)
    for first, text in blocks:
        if not text.endswith("\n"):
            if "\0" in text or MESSAGE.search(text[:200]):
                reader.take_gap(text, first)
            break
        gaps, pairs = _split(text)
        start = 0
        for passed, (index, line) in enumerate(gaps.items()):
            if start < index:
                reader.take_pairs(pairs[:, start - passed : index - passed], first + start)
            reader.take_gap(line, first + index)
            start = index + 1
        reader.take_pairs(pairs[:, start - len(gaps) :], first + start)
        log.refuse_if_mostly_damage(finished=False)
    reader.finish()


def _split(text: str, tidied: bool = False) -> tuple[dict[int, str], NDArray[np.float64]]:
    """Return by index the lines that are not two numbers, and the others as an array (2, n)."""
    fields = Fields(text, " ")
    is_pair = fields.start_with_digit() & (fields.counts == 2)
    gaps = {}
    for index in np.flatnonzero(~is_pair).tolist():
        line = fields.line(index)
        if line and line[0] != "#" and not tidied:
            return _split("\n".join(" ".join(each.split()) for each in text.split("\n")), True)
        if line[:1] != "#" and fields.counts[index] == 2:
            is_pair[index] = True
        else:
            gaps[index] = line
    rows = np.flatnonzero(is_pair)
    frequencies, sound = fields.repeating_numbers(rows, range(1))
    values, is_value = fields.numbers(rows, range(1, 2))
    pairs, sound = np.array([frequencies[:, 0], values[:, 0]]), sound & is_value
    if sound.all():
        return gaps, pairs
    gaps |= {index: fields.line(index) for index in rows[~sound].tolist()}
    return dict(sorted(gaps.items())), pairs[:, sound]


@dataclass
class _HopReader:
    """The hop being read, which may span blocks of text and damaged lines."""

    log: Log
    time: np.datetime64 | None = None
    pieces: list[LineRun] = field(default_factory=list)
    size: int = 0
    blank_lines: int = 0
    zeros: int | None = None  # in the damaged lines since the last pair
    last_is_open: bool = False  # Only messages follow the last pair, whose value may go on.
    damaged_hops: list[tuple[np.datetime64, list[LineRun]]] = field(default_factory=list)

    def take_pairs(self, pairs: NDArray[np.float64], place: int) -> None:
        if not pairs.size:
            return
        if self.blank_lines > 0 and self.zeros is None:
            self.end_hop()
        if not self.pieces and (self.zeros or 0) >= START_LINE_BYTES:
            self.time = None
        if self.time is None:
            for line in range(place, place + pairs.shape[1]):
                self.log.damage.add(line, "this hop has no '# Acquisition start' line")
            return
        if not self.pieces and self.blank_lines > 1:
            self.log.stated_starts.append(place)
        self.pieces.append(LineRun(place, pairs, self.zeros))
        self.blank_lines, self.zeros, self.last_is_open = 0, None, True
        self.size += pairs.size
        if len(self.pieces) > 1:
            check_size((self.size,), "the hop", SPLIT, self.log.at(place))

    def take_gap(self, line: str, place: int) -> None:
        if not line:
            self.blank_lines += 1
            return
        if line[0] == "#" and "\0" not in line:
            self.end_hop()
            if self.blank_lines < 2:  # Only two together end a sweep.
                self.blank_lines = 0
        else:
            self._take_damage(line, place)
        if match := _START.search(line.rpartition("\0")[2]):
            self.end_hop()
            text = match[1].strip()
            stamp = _WHOLE_TIME.search(text) and parse_time(text.removesuffix("UTC").strip())
            self.time = self.log.defer(stamp) if stamp and stamp.tells_time else None
            self.zeros = None
            if self.time is None:
                cause = f"expected a time such as 2024-01-31 14:30:05 UTC; got {quoted(text)}"
                self.log.damage.add(place, cause)

    def _take_damage(self, line: str, place: int) -> None:
        cause = f"expected a frequency and a value; got {quoted(line)}"
        self.log.damage.add_line(place, line, cause)
        after_message = self.last_is_open and self.zeros is not None
        if self.pieces and after_message and NUMBER_TAIL.fullmatch(line[:40]):
            last = self.pieces[-1]
            last.pairs[1, -1] = np.nan
            cause = f"the value goes on in line {place}"
            self.log.damage.add(last.place + last.pairs.shape[1] - 1, cause)
        self.last_is_open &= not line[0].isdigit()
        # A message may bring its own empty line, which ends neither a hop nor a sweep.
        self.blank_lines, self.zeros = -1, (self.zeros or 0) + line.count("\0")

    def end_hop(self) -> None:
        if not self.pieces:
            return
        assert self.time is not None
        pieces, time = self.pieces, self.time
        damaged = self.zeros is not None or any(piece.zeros is not None for piece in pieces)
        self.pieces, self.time, self.size, self.zeros = [], None, 0, None
        pairs = pieces[0].pairs if len(pieces) == 1 else np.hstack([each.pairs for each in pieces])
        key = pairs[0].tobytes()
        if damaged or not (self.log.has_hop(key) or is_even(pairs[0])):
            self.damaged_hops.append((time, pieces))
        else:
            self._add(Row(pieces[0].place, time, pairs[1]), key)

    def finish(self) -> None:
        """Add the damaged hops last, when whole ones show which bins they should have."""
        self.end_hop()
        whole = [hop.centres for hop in self.log.hops]
        lows, highs = np.reshape([centres[[0, -1]] for centres in whole], (-1, 2)).T
        for time, pieces in self.damaged_hops:
            frequencies = np.concatenate([piece.pairs[0] for piece in pieces])
            middle = np.sort(frequencies)[len(frequencies) // 2]
            near = [whole[k] for k in np.flatnonzero((lows <= middle) & (middle <= highs))]
            if hop := mend(pieces, near, self.log):
                self._add(Row(pieces[0].place, time, hop[1]), hop[0].tobytes())

    def _add(self, row: Row, centres: bytes) -> None:
        self.log.add_row(row, centres, lambda: _describe(np.frombuffer(centres).copy(), row.place))


def _describe(centres: NDArray[np.float64], place: int) -> Hop:
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    return Hop(centres[0], step, centres, place)
