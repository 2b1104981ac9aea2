"""Split a block of text into lines and fields, without a Python object for each."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.numbers import DECIBELS, HERTZ, is_regrouped, parse_number
from sktensorcart.io.sweeps.decimals import MAX_WIDTH, parse_plain, windows

_MAX_COMPARED = 64  # characters; a multiple of 8
_MARGIN = "\0" * max(MAX_WIDTH, _MAX_COMPARED)
_UNITS = HERTZ | DECIBELS
_BATCH = 2**16  # fields; their temporary arrays stay in the processor's cache


class Fields:
    """The fields of ASCII text that ends in a line end, numbered from 0 through all its lines.

    Attributes
    ----------
    firsts, counts : ndarray of shape (n_lines,)
        The number of each line's first field, and how many it has.
    """

    def __init__(self, text: str, delimiter: str) -> None:
        self._text = f"{_MARGIN}\n{text}{_MARGIN}"
        self._data = np.frombuffer(self._text.encode("ascii"), dtype=np.uint8)
        # Field k lies between marks k and k + 1.
        is_mark = self._data == ord(delimiter)
        is_mark |= self._data == ord("\n")
        self._marks = np.flatnonzero(is_mark)
        bounds = np.flatnonzero(self._data.take(self._marks) == ord("\n"))
        self.firsts, self.counts = bounds[:-1], np.diff(bounds)
        self._line_marks = self._marks.take(bounds)

    def line(self, index: int) -> str:
        """Return one line, without its end."""
        return self._text[self._line_marks[index] + 1 : self._line_marks[index + 1]]

    def start_with_digit(self) -> NDArray[np.bool_]:
        """Mark the lines whose first character is a digit."""
        return self._data.take(self._line_marks[:-1] + 1) - np.uint8(ord("0")) < 10

    def with_zero_bytes(self) -> NDArray[np.bool_]:
        """Mark the lines that hold a zero byte."""
        marked = np.zeros(len(self.counts), dtype=bool)
        start, end = self._line_marks[[0, -1]]
        if self._text.find("\0", start, end) >= 0:
            zeros = start + np.flatnonzero(self._data[start:end] == 0)
            marked[np.searchsorted(self._line_marks, zeros) - 1] = True
        return marked

    def end_with(self, characters: str) -> NDArray[np.bool_]:
        """Mark the lines whose last character is one of these."""
        return np.isin(self._data.take(self._line_marks[1:] - 1), list(characters.encode()))

    def have_two_decimals(self, fields: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Mark the fields that have a point before their last two characters."""
        return np.asarray(self._data.take(self._marks.take(fields + 1) - 3) == ord("."))

    def strings(self, fields: NDArray[np.intp]) -> NDArray[np.bytes_]:
        """Return the first `MAX_WIDTH` characters of some fields."""
        starts = self._marks.take(fields) + 1
        lengths = np.minimum(self._marks.take(fields + 1) - starts, MAX_WIDTH)
        characters = windows(self._data, starts, MAX_WIDTH)
        characters *= np.tri(MAX_WIDTH + 1, MAX_WIDTH, -1, dtype=np.uint8).take(lengths, axis=0)
        return characters.view(f"S{MAX_WIDTH}").ravel()

    def numbers(
        self, lines: NDArray[np.intp], columns: range
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return an array (lines, columns), and mark the lines in which all are numbers."""
        sound = np.ones(len(lines), dtype=bool)
        fields = self.firsts.take(lines) + columns.start
        if len(columns) > 1:
            fields = (fields[:, None] + np.arange(len(columns))).ravel()
        numbers = np.empty(len(fields))
        for offset in range(0, len(fields), _BATCH):
            batch = fields[offset : offset + _BATCH]
            starts, ends = self._marks.take(batch) + 1, self._marks[1:].take(batch)
            numbers[offset : offset + _BATCH], plain = parse_plain(self._data, starts, ends)
            odd = np.flatnonzero(~plain)
            spans = zip(starts[odd].tolist(), ends[odd].tolist(), strict=True)
            # With the line end, as a lone minus sign before it is a number that was cut.
            others = [
                to_number(self._text[start : end + 1].removesuffix(",")) for start, end in spans
            ]
            if None in others:
                sound[(offset + odd[[other is None for other in others]]) // len(columns)] = False
            numbers[offset + odd] = others
        return numbers.reshape(len(lines), len(columns)), sound

    def repeating_numbers(
        self, lines: NDArray[np.intp], columns: range
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return what `numbers` does, but sooner if every sweep spells these columns alike."""
        once, sound = self.numbers(lines[: self._period(lines, columns)], columns)
        repeats = len(lines) // max(len(once), 1) + 1
        return np.tile(once, (repeats, 1))[: len(lines)], np.tile(sound, repeats)[: len(lines)]

    def _period(self, lines: NDArray[np.intp], columns: range) -> int:
        """Return after how many lines the columns' text repeats to the end; else `len(lines)`."""
        firsts = self.firsts.take(lines)
        starts = self._marks[columns.start :].take(firsts) + 1
        lengths = self._marks[columns.stop :].take(firsts) + 1 - starts  # with the delimiter
        width = 8 * -(-int(lengths.max(initial=0)) // 8)
        if not 0 < width <= _MAX_COMPARED:
            return len(lines)
        texts = windows(self._data, starts, width)
        texts *= np.tri(width + 1, width, -1, dtype=np.uint8).take(lengths, axis=0)
        words = texts.view(np.uint64)
        again = np.flatnonzero(words[:, 0] == words[0, 0])[1:]
        again = again[(words[again] == words[0]).all(axis=1)]
        if len(again) and np.array_equal(words[again[0] :], words[: -again[0]]):
            return int(again[0])
        return len(lines)


@lru_cache(maxsize=64)
def to_number(field: str) -> float | None:
    """Read one field however it is spelt. No program leaves one empty, so that is damage."""
    is_torn = not field.strip() or field.lstrip() == "-\n"
    return None if is_torn or is_regrouped(field) else parse_number(field, _UNITS)
