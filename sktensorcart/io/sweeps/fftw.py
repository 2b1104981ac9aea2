"""Parse rtl_power_fftw's logs: for each hop, comments and then lines of ``frequency value``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.limits import check_size
from sktensorcart.io.sweeps.log import MAX_FREQUENCY, SPLIT, Hop, Log
from sktensorcart.io.sweeps.stream import detect_encoding
from sktensorcart.io.sweeps.tables import first_refused, load_table, quote

_START = re.compile(r"#\s*Acquisition start:(.*)", re.IGNORECASE)
_PAIR = np.dtype([("frequency", "f8"), ("value", "f8")])


def is_fftw(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in rtl_power_fftw's format."""
    return bool(_START.search(head[:4096].decode(detect_encoding(head), "replace")))


def read_fftw(blocks: Iterator[tuple[int, list[str], str]], log: Log) -> None:
    """Add the hops of the log to `log`. A last line with no line end is left out."""
    log.format, log.utc = "rtl_power_fftw", True
    parser = _Parser(log)
    for first, lines, _ in blocks:
        start = 0
        for index in _find_gaps(lines):
            parser.take_pairs(lines[start:index], first + start)
            parser.take_gap(lines[index].strip(), first + index)
            start = index + 1
        parser.take_pairs(lines[start:], first + start)
    parser.end_hop()


def _find_gaps(lines: list[str]) -> list[int]:
    """Return the indices of comments and blank lines."""
    # Both sort before the digits, which rules out nearly all lines at the cost of one comparison.
    suspects = [index for index, line in enumerate(lines) if line < "0"]
    return [index for index in suspects if lines[index].lstrip()[:1] in ("", "#")]


@dataclass
class _Parser:
    """The hop being read, which may span blocks of text."""

    log: Log
    time: np.datetime64 | None = None
    pieces: list[NDArray[Any]] = field(default_factory=list)
    place: int = 0
    blank_lines: int = 0

    def take_pairs(self, lines: list[str], place: int) -> None:
        if not lines:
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
        self.pieces.append(_load_pairs(lines, place, self.log))
        check_size((sum(map(len, self.pieces)), 2), f"{self.log.at(place)}: the hop", SPLIT)

    def take_gap(self, line: str, place: int) -> None:
        self.end_hop()
        self.blank_lines += not line
        if match := _START.match(line):
            self.time = _parse_start(match[1], place, self.log)

    def end_hop(self) -> None:
        if not self.pieces:
            return
        pairs = np.concatenate(self.pieces) if len(self.pieces) > 1 else self.pieces[0]
        centres = pairs["frequency"].copy()
        sound = np.abs(centres) < MAX_FREQUENCY
        sound[1:] &= centres[1:] > centres[:-1]
        if not sound.all():
            raise self.log.error(
                self.place + int(sound.argmin()),
                "the frequencies of a hop should be finite and rise. Mend or delete that line.",
            )
        step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
        assert self.time is not None
        hop = Hop(centres[0], step, centres, self.place)
        self.log.add_row(hop, self.time, pairs["value"].copy())
        self.pieces, self.time = [], None


def _load(lines: list[str]) -> NDArray[Any]:
    return load_table(lines, _PAIR, None)


def _load_pairs(lines: list[str], place: int, log: Log) -> NDArray[Any]:
    try:
        return _load(lines)
    except ValueError:
        index = first_refused(lines, _load)
        raise log.error(
            place + index,
            f"expected a frequency and a value; got {quote(lines[index])}. Mend or delete it.",
        ) from None


def _parse_start(text: str, place: int, log: Log) -> np.datetime64:
    try:
        start = datetime.fromisoformat(text.strip().removesuffix("UTC").strip())
    except ValueError:
        raise log.error(
            place, f"expected a time such as 2024-01-31 14:30:05 UTC; got {quote(text)}."
        ) from None
    offset = np.timedelta64(start.utcoffset() or 0, "us")
    return np.datetime64(start.replace(tzinfo=None), "us") - offset
