"""Pass the new rows of a growing file through the readers of finished ones."""

import re
import warnings
from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.io.compression import compression_of
from sktensorcart.io.encodings import detect_encoding
from sktensorcart.io.errors import Place, ReadError, RepeatedHourWarning
from sktensorcart.io.files import File
from sktensorcart.io.following.tail import Bookmark, Tail
from sktensorcart.io.joining.recording import Recording
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.sensors import Sensors
from sktensorcart.io.sweeps import binary, fftw
from sktensorcart.io.sweeps.analysers import exports
from sktensorcart.io.sweeps.log import Log
from sktensorcart.io.sweeps.reader import ParsedSweep, parse_sweep
from sktensorcart.io.tables.labels import label_key
from sktensorcart.io.tables.levels import LevelReader
from sktensorcart.io.tables.packets import starts_packets
from sktensorcart.io.tables.reading_roles import SPELLINGS
from sktensorcart.io.tables.readings import count_lines_above_rows, read_readings
from sktensorcart.io.tables.roles import check_columns, naming

_PIECE_BYTES = 2**16
_TELLING_BYTES = 20  # enough to tell a format
_KEPT_SWEEPS = 3  # They show the reader where a sweep starts, and which hops it has.
_MOST_DAMAGED, _MOST_DAMAGED_AT_FIRST = 1000, 10  # lines in one piece
_RECORD_HEADER_BYTES = 64
_HEADER_WITHIN = 100  # lines
_SAMPLE_ROWS, _TELLING_ROWS = 200, 30
_NO_ROWS = ("empty", "format", "selection")  # kinds of error that more rows may mend
_INFLUX_HEADERS = re.compile(rb"(?m)^,result,table,.*").findall
_Parsed = TypeVar("_Parsed")


@dataclass
class Progress:
    """All that a feed needs to go on."""

    mark: Bookmark = field(default_factory=Bookmark)
    encoding: str = ""  # or "binary"; empty until the file's first bytes tell
    rest: bytes = b""  # after the last line end
    stump: bytes = b""  # the unfinished last line of the file before
    last_line: bytes = b""
    held: bytes = b""  # whole rows that will be parsed again
    given: int = 0  # finished sweeps in `held` that were handed out
    header: bytes = b""
    needs_header: bool = True
    sample: bytes = b""  # a table's first rows, which go with every piece to tell its columns
    columns: dict[str, str] = field(default_factory=dict)  # as they were first told
    proven: bool = False  # It has given readings.
    levels: list[float] = field(default_factory=list)  # a digest of a table's, so far
    labels: list[str] = field(default_factory=list)  # so far, if all of a table's are followed
    label_frequencies: list[float] = field(default_factory=list)


class Feed:
    """A growing file."""

    def __init__(self, path: Path, progress: Progress) -> None:
        self.path, self.progress = path, progress
        self._place = Place(str(path), path, is_piece=True)
        self.tail = Tail(path, progress.mark)

    def read(self) -> list[tuple[Recording, bool]]:
        """Return the next piece's recordings, each with whether its last time is finished."""
        state = self.progress
        data, starts = self.tail.read(max(_PIECE_BYTES, len(state.held)))
        if starts:
            state.stump, state.rest, state.encoding = state.rest, b"", ""
            state.needs_header = True
        state.rest += data
        rows = self._take_whole_rows() if data else b""
        state.held += rows
        found = self._recordings() if rows else []
        state.proven |= bool(found)
        return found

    def fork(self) -> Self:
        """Return a feed that reads on from here, and leaves this one as it is."""
        other = copy(self)
        other.progress = deepcopy(self.progress)
        other.tail = Tail(self.path, other.progress.mark)
        return other

    def _recordings(self) -> list[tuple[Recording, bool]]:
        raise NotImplementedError

    def _take_whole_rows(self) -> bytes:
        state = self.progress
        if not state.encoding:
            if len(state.rest) < _TELLING_BYTES and b"\n" not in state.rest[8:]:
                return b""
            state.encoding = self._tell_encoding(state.rest)
        if state.encoding == "binary":
            rows, state.rest = state.stump + state.rest, b""
            state.stump = b""
            return rows
        line_end = "\n".encode(state.encoding)
        rows, end, state.rest = state.rest.rpartition(line_end)
        rows += end
        if state.encoding != "utf-8":
            rows = rows.decode(state.encoding, "replace").encode()
        # A writer that keeps its offset after a cut leaves zeros before its next row.
        rows = re.sub(rb"\r*\n|\r", b"\n", self._without_zeros(rows))
        if rows:
            if _goes_on(state.stump, rows.partition(b"\n")[0], state.last_line):
                rows = state.stump + rows
            state.stump, state.last_line = b"", rows[:-1].rpartition(b"\n")[2]
        return rows

    def _without_zeros(self, rows: bytes) -> bytes:
        return rows.replace(b"\0", b"")

    def _tell_encoding(self, head: bytes) -> str:
        if compression_of(head) or head.startswith(b"PAR1"):
            cause = "it is compressed, Parquet or a workbook, so it cannot be followed as it grows."
            raise self._place.error("format", cause, "Write plain text, or use 'map --online'.")
        if binary.is_hackrf_sweep(head):
            raise self._place.error("format", "it holds no times.", "Run hackrf_sweep without -B.")
        if binary.is_soapy_power(head) or binary.is_soapy_power(self.progress.held):
            return "binary"
        return (any(head[:8]) and detect_encoding(head)) or "utf-8"

    def _parse(self, content: bytes, reader: Callable[[File], _Parsed]) -> _Parsed:
        """Run a reader. Its warnings count only if it succeeds, as otherwise it will run again."""
        piece = File(BytesIO(content))
        piece.place = self._place
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.simplefilter("ignore", RepeatedHourWarning)  # Earlier readings settle it.
            parsed = reader(piece)
        for each in caught:
            warn(each.message)
        return parsed

    def _blamed(self, error: ReadError, n_damaged: int, above: int = 0) -> int:
        """Return the offset in `held` of the row at fault; raise if no one row is to blame."""
        state, place = self.progress, error.byte if error.line is None else error.line
        most = _MOST_DAMAGED if state.proven else _MOST_DAMAGED_AT_FIRST
        needs_option = error.option == "unit" or (error.kind == "ambiguous" and error.option)
        if place is not None and n_damaged < most and not needs_option and place >= above:
            offset = self._offset(place - above)
            if 0 <= offset < len(state.held):
                return offset
        error.line = error.byte = None  # They count from the start of a piece.
        raise error

    def _offset(self, place: int) -> int:
        if self.progress.encoding == "binary":
            return place
        return sum(map(len, self.progress.held.splitlines(True)[: place - 1])) if place else -1

    def _drop_row(self, offset: int, error: ReadError) -> None:
        held = self.progress.held
        if self.progress.encoding == "binary":
            end = held.find(held[:5], offset + 1)
            end, row = len(held) if end < 0 else end, "a record"
        else:
            end = held.index(b"\n", offset) + 1
            row = f"the line {quoted(held[offset : end - 1].decode(errors='replace'))}"
        self.progress.held = held[:offset] + held[end:]
        warn(f"{error.cause} Left out {row}.")


class LogFeed(Feed):
    """One receiver's sweep log. An unfinished last sweep comes again, as the first of the next."""

    def __init__(
        self,
        path: Path,
        progress: Progress,
        n: int,
        zone: tzinfo | None,
        unit: str,
        dayfirst: bool | None = None,
    ) -> None:
        super().__init__(path, progress)
        self._sensor = n
        self._options = zone, unit, dayfirst
        self._damaged: set[bytes] = set()  # what the last piece's damaged rows start with

    def _reader(self, piece: File) -> ParsedSweep:
        return parse_sweep(piece, *self._options, self._note_damage)

    def _without_zeros(self, rows: bytes) -> bytes:
        """Leave to the reader those inside a line, which may stand for lost text."""
        return rows.lstrip(b"\0")

    def _note_damage(self, log: Log) -> None:
        """Warn of new damage only, as held rows are read again. A piece may be all damage."""
        state = self.progress
        if not state.proven and not log.blocks and len(log.damage.places) > _HEADER_WITHIN:
            log.refuse_if_mostly_damage()
        places = sorted(log.damage.places)
        if state.encoding == "binary":
            rows = [state.held[place : place + _RECORD_HEADER_BYTES] for place in places]
        else:
            lines = state.held.split(b"\n")
            rows = [lines[place - 1] for place in places]
        new = [row for row in rows if row not in self._damaged]
        self._damaged = set(rows)
        if new:
            line = f"the line {quoted(new[0].decode(errors='replace'))}"
            what = "a record" if state.encoding == "binary" else line
            more = f" and {len(new) - 1:,} more" * (len(new) > 1)
            warn(f"{self.path} is damaged. Left out {what}{more}.")

    def _recordings(self) -> list[tuple[Recording, bool]]:
        state, n_damaged = self.progress, 0
        found: list[tuple[Recording, bool]] = []
        if not state.proven and starts_packets(state.held[:_PIECE_BYTES]):
            raise self._place.error(
                "format",
                "this is a table of packets, and one for each receiver cannot be followed.",
                "Have all receivers add to one table that names them, and give it as --readings; "
                "or use 'map --online'.",
            )
        while True:
            try:
                return found + self._take_sweeps()
            except ReadError as error:
                if error.kind == "empty":
                    return found
                offset = self._hop_start(self._blamed(error, n_damaged))
                n_damaged += 1
                if offset and self._reads_alone(state.held[offset:]):  # new settings
                    later, state.held = state.held[offset:], state.held[:offset]
                    found += [(each, True) for each, _ in self._recordings()]
                    state.held, state.given = later, 0
                else:
                    self._drop_row(self._blamed(error, 0), error)

    def _take_sweeps(self) -> list[tuple[Recording, bool]]:
        state = self.progress
        # Only an empty line shows that a hop of rtl_power_fftw has all its bins.
        end = state.held.rfind(b"\n\n") + 1 if fftw.is_fftw(state.held) else None
        sweep, places, _, has_every_hop = self._parse(state.held[:end], self._reader)
        if sweep.format in exports.FORMATS:
            cause = "this is an analyser's export, which does not grow."
            raise self._place.error("format", cause, "Use 'map'.")
        finished = has_every_hop and len(places) >= _KEPT_SWEEPS
        new, spent = slice(state.given, None), max(len(places) - _KEPT_SWEEPS, 0)
        if spent:
            state.held = state.held[self._hop_start(self._offset(int(places[spent]))) :]
        state.given = len(places) - spent - (not finished)
        power, times = sweep.power[:, new], sweep.times[new]
        recording = Recording.of(self._sensor, power, sweep.frequencies, times, sweep.utc)
        return [(replace(recording, bin_width=sweep.bin_width), finished)] if len(times) else []

    def _hop_start(self, offset: int) -> int:
        """Go back over the comments that open a hop of rtl_power_fftw."""
        held = self.progress.held
        return held.rfind(b"\n\n", 0, offset) + 1 if fftw.is_fftw(held) else offset

    def _reads_alone(self, rows: bytes) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"):
                self._parse(rows, self._reader)
        except ReadError:
            return False
        return True


class TableFeed(Feed):
    """A long or wide table of all sensors' readings. `options` go to `read_readings`."""

    def __init__(
        self,
        path: Path,
        progress: Progress,
        sensors: Sensors,
        columns: Mapping[str, str | None] | None,
        levels: LevelReader,
        **options: Any,
    ) -> None:
        super().__init__(path, progress)
        self._sensors, self._given = sensors, dict(columns or {})
        self._levels, self._options = levels, options

    def _count_header(self, piece: File) -> int:
        return count_lines_above_rows(piece, self._sensors, self._given, self._options["encoding"])

    def _read_piece(self, above: int) -> list[Recording]:
        state = self.progress
        # A later piece may not take other columns, though its few rows would allow it.
        lasting = {r: h for r, h in state.columns.items() if r != "label" or state.labels}
        columns = check_columns(self._given, SPELLINGS) | lasting
        options: dict[str, Any] = {"levels": replace(self._levels, earlier=state.levels)}
        options |= self._options
        reader = partial(
            read_readings, sensors=self._sensors, columns=columns, after_line=above, **options
        )
        table = self._parse(state.header + state.sample + state.held, reader)
        if table.labels and self._options["label"] is None and state.proven and not state.labels:
            raise self._place.error(
                "ambiguous",
                f"column {quoted(table.columns['label'])} says which transmitter was heard, which "
                "the first rows did not show.",
                f"Start again with {naming('label', table.columns['label'])} and another --out; if "
                f"it names no transmitters, go on with {naming('label', '')}.",
                "columns",
            )
        state.columns = table.columns
        room = max(_SAMPLE_ROWS - state.sample.count(b"\n"), 0)
        state.sample += b"".join(state.held.splitlines(True)[:room])
        if not table.labels:
            return table.recordings
        bins = self._number(table.labels) if self._options["label"] is None else np.array([np.nan])
        return [replace(each, frequencies=bins) for each in table.recordings]

    def _number(self, labels: dict[str, float]) -> Array:
        """Return each label's number in the whole run, which stands in for its frequency."""
        state = self.progress
        numbers = {label_key(label): number for number, label in enumerate(state.labels)}
        for label, hertz in labels.items():
            if numbers.setdefault(label_key(label), len(numbers)) == len(state.labels):
                state.labels.append(label)
                state.label_frequencies.append(hertz)
        return np.array([numbers[label_key(label)] for label in labels], dtype=float)

    def _recordings(self) -> list[tuple[Recording, bool]]:
        state, n_damaged = self.progress, 0
        earlier = b"" if state.needs_header else state.header
        if len(set(_INFLUX_HEADERS(earlier + state.held))) > 1:
            cause = "its tables have different columns, so it cannot be followed as it grows."
            raise self._place.error("format", cause, "Use 'map --online'.")
        while True:
            above, found = 0, []
            try:
                if state.needs_header and not self._take_header():
                    return []
                above = (state.header + state.sample).count(b"\n")
                found = self._read_piece(above)
            except ReadError as error:
                # A few first rows may be too little to tell the columns by.
                is_early = not state.proven and state.held.count(b"\n") < _TELLING_ROWS
                if error.kind in ("columns", "sensors") and is_early:
                    warn(f"{error} Waiting for more rows, which may settle it.")
                    return []
                if error.kind == "sensors":
                    warn(f"{self.path}: left out readings of sensors that the sensors table lacks.")
                elif error.kind not in _NO_ROWS or state.needs_header:
                    self._drop_row(self._blamed(error, n_damaged, above), error)
                    n_damaged += 1
                    continue
                elif not state.proven and error.line is None:
                    warn(str(error))
            state.held = b""
            return [(recording, True) for recording in found]

    def _take_header(self) -> bool:
        """Split off a new file's header, and tell whether its rows can be read."""
        state = self.progress
        try:
            offset = self._offset(self._parse(state.held, self._count_header) + 1)
            if state.held[:offset] != state.header:
                state.sample, state.columns = b"", {}
            state.header, state.held = state.held[:offset], state.held[offset:]
        except ReadError as error:
            if error.kind == "empty":  # at most a header, and nothing under it yet
                return False
            if error.kind != "format":
                raise
            if not state.header:  # A file that was cut back keeps its old header.
                if state.held.count(b"\n") > _HEADER_WITHIN:
                    raise
                warn(str(error))
                return False
        state.needs_header = False
        return True


def _goes_on(stump: bytes, line: bytes, model: bytes) -> bool:
    """Tell whether a new file's first line completes the old one's last, to a row like `model`."""
    joined, usual = (re.split(rb"[,;\t|]", row) for row in (stump + line, model))
    return len(joined) == len(usual) and len(joined[0]) == len(usual[0])
