"""Parse logs whose rows are ``date, time, lo, hi, step, samples, values...``."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.numbers import finite_number
from sktensorcart.io.sweeps.analysers.advice import refuse_if_export
from sktensorcart.io.sweeps.damage import FREE_MESSAGES, MESSAGE, NUMBER_TAIL
from sktensorcart.io.sweeps.fields import Fields
from sktensorcart.io.sweeps.log import Block, Hop, Log
from sktensorcart.io.sweeps.row_checks import (
    BEFORE_ROW,
    LEADING,
    PADDING,
    band_of,
    end_short,
    explain,
    is_whole,
    settings_of,
    trim,
    writer_of,
)
from sktensorcart.io.sweeps.stamps import row_times
from sktensorcart.io.sweeps.writers import RowSettings, bin_centres

EXPECTED = (
    "Logs of rtl_power, rx_power, hackrf_sweep and soapy_power have rows of 'date, time, lo, hi, "
    "step, samples, values...'; rtl_power_fftw and the binary logs are also read. An analyser's "
    "export needs to be text, with a column of frequencies beside levels."
)
_TELLING_CHARACTERS = 2**15
_QUOTED_COMMAS = re.compile(r'"(?<![^\n, ]")[^",\n]++(?:,[^",\n]++){1,3}"(?![^\n,])')
_PIECE_OF_ROW = re.compile(r"[-\d.: ]*([,;\t][-\d.: ]*)+")


def read_rows(blocks: Iterator[tuple[int, str]], log: Log) -> None:
    """Add the rows of a text log to `log`, and note the lines that are damaged."""
    reader, delimiter, opening = _RowReader(log), "", ""
    title: dict[int, str] = {}
    for first, text in blocks:
        opening = opening or text[:_TELLING_CHARACTERS]
        if not delimiter:
            first, text, delimiter = _skip_title(text, first, title, log)
        # Undo a spreadsheet's quotes, delimiter and decimal commas.
        if '"' in text:
            text = _QUOTED_COMMAS.sub(lambda cell: cell[0].replace(",", "."), text).replace('"', "")
        if delimiter not in ",":
            text = text.replace(",", ".").replace(delimiter, ",")
        if text.endswith("\n"):
            reader.take_lines(text, first)
        elif is_whole(text, log) or "\0" in text or MESSAGE.search(text[:200]):
            reader.take_lines(f"{text}\n", first)
        if not log.blocks and len(opening) == _TELLING_CHARACTERS and log.damage.outweighs(1000):
            refuse_if_export(opening, log.source)
        log.refuse_if_mostly_damage(finished=False)
    if not log.blocks:
        refuse_if_export(opening, log.source)
    if not delimiter and len(title) + len(log.damage.places - log.damage.messages) > FREE_MESSAGES:
        raise log.at(1).error("format", "this does not start like a sweep log.", EXPECTED)
    reader.finish()


def _skip_title(text: str, first: int, title: dict[int, str], log: Log) -> tuple[int, str, str]:
    """Pass over the lines before the first row. Return its place, the rest and the delimiter.

    They are gathered in `title`, and are damage only if they are no title or header.
    """
    place, start, delimiter = first, 0, ""
    for place, match in enumerate(re.finditer(r".*\n|.+", text), first):
        line = trim(match[0].rstrip("\n"))
        head = line.rpartition("\0")[2][:400]
        mark = next((mark for mark in ";\t," if head.count(mark) >= LEADING), "")
        cells = re.split(r'[,;\t"]+', head)
        if mark and sum(finite_number(cell) is not None for cell in cells) >= 3:
            start, delimiter = match.start(), mark
            break
        if line and (match[0].endswith("\n") or "\0" in line):
            title[place] = line[:200]
    from_console = any(MESSAGE.search(line) for line in title.values())
    for number, line in list(title.items()):
        if "\0" in line or _PIECE_OF_ROW.fullmatch(line) or number > FREE_MESSAGES:
            log.damage.add_line(number, title.pop(number), explain(line))
        elif from_console:
            log.damage.add(number, explain(title.pop(number)), is_message=True)
    return place, text[start:] if delimiter else "", delimiter


@dataclass
class _RowReader:
    """What is known of the rows so far. Some show to be cut only beside the others."""

    log: Log
    layouts: list[tuple[RowSettings, str]] = field(default_factory=list)  # with writer, by hop
    # The bins of each hop; 0 if no program writes such a row.
    widths: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    tails: list[int] = field(default_factory=list)  # lines that hold only the end of a number
    halves: set[int] = field(default_factory=set)  # damaged lines that start like a number

    def take_lines(self, text: str, first: int) -> None:
        fields = Fields(text, ",")
        filled = fields.start_with_digit()
        if not filled.all() or fields.end_with(PADDING).any():
            lines = list(map(trim, text.split("\n")))
            fields = Fields("\n".join(lines), ",")
            filled = np.array(lines[:-1], dtype=object) != ""
        glued = {}
        for index in self._add_rows(fields, filled, first + np.arange(len(filled))).tolist():
            line = fields.line(index)
            self.log.damage.add_line(first + index, line, explain(line))
            if line[:1] in "-0123456789":
                self.halves.add(first + index)
            if before := BEFORE_ROW.match(line):
                glued[first + index] = line[before.end() :]
            elif NUMBER_TAIL.fullmatch(line[:40]):
                self.tails.append(first + index)
        if glued:
            fields = Fields("\n".join(glued.values()) + "\n", ",")
            self._add_rows(fields, fields.start_with_digit(), np.array(list(glued)))

    def _add_rows(
        self, fields: Fields, filled: NDArray[np.bool_], places: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        """Add those of the filled lines that are rows, and return the others."""
        likely = filled & (fields.counts > LEADING) & ~fields.with_zero_bytes()
        left = filled.copy()
        counts, debuts = np.unique(fields.counts[likely], return_index=True)
        for count in counts[debuts.argsort()]:
            lines = np.flatnonzero(likely & (fields.counts == count))
            left[self._add_equal_rows(fields, lines, places[lines])] = False
        return np.flatnonzero(left)

    def _add_equal_rows(
        self, fields: Fields, lines: NDArray[np.intp], places: NDArray[np.int64]
    ) -> NDArray[np.intp]:
        """Add those that are sound among lines with one number of fields, and return them."""

        def describe(row: int) -> Hop:
            written = settings_of(fields.line(lines[row]), leading[row].tolist(), count)
            writer = writer_of(written)
            self.layouts.append((written, writer))
            self.log.format = self.log.format or writer
            centres = bin_centres(written, writer) if writer else np.empty(0)
            return Hop(written.low, written.step, centres, places[row])

        count = int(fields.counts[lines[0]])
        leading, sound = fields.repeating_numbers(lines, range(2, LEADING))
        values, all_numbers = fields.numbers(lines, range(LEADING, count))
        times = row_times(fields, lines, self.log)
        sound &= all_numbers & ~np.isnat(times)
        sound &= ~end_short(fields, lines, values)
        if not np.isfinite(leading).all():
            sound &= np.isfinite(leading).all(axis=1)
        if not sound.all():
            lines, places, leading = lines[sound], places[sound], leading[sound]
            values, times = values[sound], times[sound]
        if not len(lines):
            return lines
        settings = leading.copy()
        settings[:, 3] = count  # The count marks a hop; the samples vary.
        hops = self.log.number_hops(settings, describe)
        if new := self.log.hops[len(self.widths) :]:
            self.widths = np.r_[self.widths, [len(hop.centres) for hop in new]]
        widths = self.widths.take(hops)
        for width in np.flatnonzero(np.bincount(widths)[1:]) + 1:
            rows = slice(None) if (widths == width).all() else widths == width
            kept = np.ascontiguousarray(values[rows, :width])
            self.log.add(Block(places[rows], hops[rows], times[rows], kept))
        return lines[widths > 0]

    def finish(self) -> None:
        """Take back the rows that prove to be cut, and settle which program wrote the rest."""
        log = self.log
        if not log.blocks:
            return
        layout_of = {id(hop): layout for hop, layout in zip(log.hops, self.layouts, strict=True)}
        cut = self._odd_lengths() | self._cut_by_messages()
        for place, cause in cut.items():
            log.damage.add(place, cause)
        if log.damage.places:
            log.drop_rows(list(cut))
        hops = sorted(log.hops, key=lambda hop: hop.place)
        for hop in hops:
            row, writer = layout_of[id(hop)]
            log.format = layout_of[id(hops[0])][1]
            if writer != log.format:
                raise log.at(hop.place).error(
                    "mismatch",
                    f"this row, with {row.n_values} values for {band_of(row)}, is laid out as "
                    f"{writer} writes, but line {hops[0].place} as {log.format} does.",
                    "If either is damaged, delete it; if two logs were joined, read each on "
                    "its own.",
                )
        log.utc = log.format == "soapy_power"

    def _odd_lengths(self) -> dict[int, str]:
        """Return the lone rows whose length is not the usual one for their span and step."""
        shapes = [(row.span, row.step, row.n_values) for row, _ in self.layouts]
        if len(set(shapes)) == len({shape[:2] for shape in shapes}):
            return {}
        hops, places = self.log.column("hops"), self.log.column("places")
        votes: Counter[tuple[float, float, int]] = Counter()
        for shape, n_rows in zip(shapes, np.bincount(hops).tolist(), strict=False):
            votes[shape] += n_rows
        usual: dict[tuple[float, float], int] = {}
        cut: dict[int, str] = {}
        for shape in sorted(votes, key=lambda shape: (votes[shape], shape), reverse=True):
            if (length := usual.setdefault(shape[:2], shape[2])) != shape[2]:
                odd = places[np.array([each == shape for each in shapes])[hops]]
                if not (np.diff(odd) == 1).any():  # A run of them is a change of settings.
                    cause = f"the row has {shape[2]} values, but others like it have {length}"
                    cut |= dict.fromkeys(odd.tolist(), cause)
        return cut

    def _cut_by_messages(self) -> dict[int, str]:
        """Return the rows whose last number goes on after a message that began a new line."""
        if not self.tails:
            return {}
        places = self.log.column("places")
        cut = {}
        for tail in self.tails:
            row = int(places[max(int(np.searchsorted(places, tail)) - 1, 0)])
            if row < tail and row + 1 not in self.halves:
                cut[row] = f"the row's last number goes on in line {tail}"
        return cut
