"""Parse rtl_power_fftw's logs: for each hop, comments and then lines of ``frequency value``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.limits import check_size
from sktensorcart.io.sweeps.fields import Fields, quote
from sktensorcart.io.sweeps.log import MAX_FREQUENCY, SPLIT, Hop, Log, Row
from sktensorcart.io.sweeps.stream import detect_encoding

_START = re.compile(r"#\s*Acquisition start:(.*)", re.IGNORECASE)
_MEND = "Mend or delete that line."


def is_fftw(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in rtl_power_fftw's format."""
    return bool(_START.search(head[:4096].decode(detect_encoding(head), "replace")))


def read_fftw(blocks: Iterator[tuple[int, str]], log: Log) -> None:
    """Add the hops of the log to `log`. A last line with no line end is left out."""
    log.format, log.utc = "rtl_power_fftw", True
    reader = _HopReader(log)
    for first, text in blocks:
        if not text.endswith("\n"):
            break
        gaps, pairs = _split(text, first, log)
        start = 0
        for passed, (index, line) in enumerate(gaps.items()):
            if start < index:
                reader.take_pairs(pairs[:, start - passed : index - passed], first + start)
            reader.take_gap(line, first + index)
            start = index + 1
        reader.take_pairs(pairs[:, start - len(gaps) :], first + start)
    reader.end_hop()


def _split(
    text: str, first: int, log: Log, tidied: bool = False
) -> tuple[dict[int, str], NDArray[np.float64]]:
    """Return the comments and blank lines by index, and the other lines as an array (2, n)."""

    def refuse(index: int) -> ValueError:
        line = quote(fields.line(index))
        return log.error(first + index, f"expected a frequency and a value; got {line}. {_MEND}")

    fields = Fields(text, " ")
    is_pair = fields.start_with_digit() & (fields.counts == 2)
    gaps = {}
    for index in np.flatnonzero(~is_pair).tolist():
        line = fields.line(index)
        if not line or line[0] == "#":
            gaps[index] = line
        elif not tidied:
            lines = (" ".join(untidy.split()) for untidy in text.split("\n"))
            return _split("\n".join(lines), first, log, tidied=True)
        elif fields.counts[index] == 2:
            is_pair[index] = True
        else:
            raise refuse(index)
    rows = np.flatnonzero(is_pair)
    frequencies = fields.repeating_numbers(rows, range(1), refuse)
    return gaps, np.array([frequencies[:, 0], fields.numbers(rows, range(1, 2), refuse)[:, 0]])


@dataclass
class _HopReader:
    """The hop being read, which may span blocks of text."""

    log: Log
    time: np.datetime64 | None = None
    pieces: list[NDArray[np.float64]] = field(default_factory=list)
    place: int = 0
    blank_lines: int = 0

    def take_pairs(self, pairs: NDArray[np.float64], place: int) -> None:
        if not pairs.size:
            return
        if self.time is None:
            raise self.log.error(
                place, "this hop has no '# Acquisition start' line. Add one, or delete the hop."
            )
        if not self.pieces:
            self.place = place
            if self.blank_lines > 1:
                self.log.stated_starts.append(place)
        self.blank_lines = 0
        self.pieces.append(pairs)
        if len(self.pieces) > 1:
            size = sum(piece.size for piece in self.pieces)
            check_size((size,), f"{self.log.at(place)}: the hop", SPLIT)

    def take_gap(self, line: str, place: int) -> None:
        self.end_hop()
        self.blank_lines += not line
        if match := _START.match(line):
            self.time = _parse_start(match[1], place, self.log)

    def end_hop(self) -> None:
        if not self.pieces:
            return
        pairs = self.pieces[0] if len(self.pieces) == 1 else np.concatenate(self.pieces, axis=1)
        assert self.time is not None
        row = Row(self.place, self.time, pairs[1])
        self.log.add_row(row, pairs[0].tobytes(), lambda: self._describe(pairs[0].copy()))
        self.pieces, self.time = [], None

    def _describe(self, centres: NDArray[np.float64]) -> Hop:
        sound = np.abs(centres) < MAX_FREQUENCY
        sound[1:] &= centres[1:] > centres[:-1]
        if not sound.all():
            raise self.log.error(
                self.place + int(sound.argmin()),
                f"the frequencies of a hop should be finite and rise. {_MEND}",
            )
        step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
        return Hop(centres[0], step, centres, self.place)


def _parse_start(text: str, place: int, log: Log) -> np.datetime64:
    try:
        start = datetime.fromisoformat(text.strip().removesuffix("UTC").strip())
    except ValueError:
        raise log.error(
            place, f"expected a time such as 2024-01-31 14:30:05 UTC; got {quote(text)}."
        ) from None
    if (offset := start.utcoffset()) is None:
        return np.datetime64(start, "us")
    return np.datetime64(start.replace(tzinfo=None), "us") - np.timedelta64(offset)
