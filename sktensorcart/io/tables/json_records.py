"""Find the records in JSON: one to a line, spread over lines, in an array, or as GeoJSON points."""

import json
import re
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from sktensorcart.io.errors import Place
from sktensorcart.io.limits import check_cells
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.tables import nesting
from sktensorcart.io.tables.columns import Table

# Numbers stay as they were written, like the cells of any table.
_DECODE = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=str, strict=False
).raw_decode
_OPENS = re.compile(r'\{\s*"[^"\n]{1,200}"\s*:').search
_SYNTAX = re.compile(r'\s*(?:"[^"]*"\s*:|[\[\]{}, ]+$)').match
_GOES_ON = re.compile(r'[ \t]*(?:, ?"|\}|\] ?[,}])').match  # as after an object inside a record
_BETWEEN = " \t\n,[]\0\x1e"
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+(?:Z|[-+][\d:]+)?|1\d{9}(?:\.\d+)?\b").match
_CELLS_PER_VALUE = 5  # A parsed value takes the memory of several cells.

Record = dict[str, Any]


def is_json(text: str) -> bool:
    """Tell JSON from a table that has some in a comment or a column."""
    lines = [line for line in text[:100_000].split("\n", 200)[:200] if line.strip()]
    if not lines or not _OPENS(text, 0, 100_000):
        return False
    if re.match(r"\s*(\[\s*)?\{\s*\n|\s*\[\s*\{", text):
        return True
    if lines[1:] and not re.search('[{"]', lines[0]) and "{" in lines[1]:
        before = lines[1].partition("{")[0]
        if any(mark in lines[0] and mark in before for mark in ",;\t|"):
            return False
    lines = [line for line in lines if not line.startswith("#")]
    n_json = sum(bool(_OPENS(line) or _SYNTAX(line)) for line in lines)
    return n_json > len(lines) / 4 and (n_json > 1 or len(lines) <= 2)


def read_json(text: str, place: Place, stored_bytes: int) -> Table:
    """Return the table of the records. One that is broken is left out, with a warning."""
    check_cells(_CELLS_PER_VALUE * sum(map(text.count, ",{[")), stored_bytes, place)
    scanner, root, lines = _Scanner(text), _Path("", 0, [], place), array("q")
    try:
        for line, record in _unwrapped(scanner.records(), place):
            root.add_item(record, len(lines))
            lines.append(line)
    except RecursionError:
        nesting.check_path("", nesting.MAX_DEPTH + 1, 0, place)
    scanner.report(place, len(lines))
    numbers = np.array(lines, dtype=np.intp)
    if (np.diff(numbers) == 0).any():  # Only the rows of one record may share a line.
        numbers = np.arange(1, len(lines) + 1)
    return nesting.as_table(root.to_items(), numbers, place, stored_bytes)


class _Scanner:
    """Finds the records of a text, and counts what lies between them."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._first_lost: tuple[int, str] | None = None
        self._lost_lines = self._lost_length = 0

    def records(self) -> Iterator[tuple[int, Record]]:
        """Yield each record with the line on which it starts."""
        rest, line = yield from self._sound(self._text, 1)
        # Each error costs the length of its text, so from the first one on, take small parts.
        spread = re.match(r"([ \t]*)[^\n{]*\{[ \t]*\n", rest)
        start = rf"\n(?=[ \t]{{0,{len(spread[1])}}}(?:[^\s\"{{][^\"{{\n]*)?\{{)" if spread else "\n"
        for part in re.split(start, rest):
            broken, broken_line = yield from self._sound(part, line)
            self._lose(broken, broken_line)
            line += part.count("\n") + 1

    def _sound(self, text: str, line: int) -> Any:
        """Yield records up to the first broken one. Return the text from there, and its line."""
        end = 0
        while (start := text.find("{", end)) >= 0:
            above, newline, prefix = text[end:start].rpartition("\n")
            if newline:
                self._lose(above, line)
                line, end = line + above.count("\n") + 1, start - len(prefix)
            if '"' in prefix:  # The line starts in the middle of a record.
                break
            try:
                record, stop = _DECODE(text, start)
            except ValueError:
                break
            if _GOES_ON(text, stop):
                break
            end = stop
            if prefix := prefix.rpartition("\0")[2].strip(_BETWEEN):
                record = _with_prefix(record, prefix)
            yield line, record
            line += text.count("\n", start, end)
        return text[end:], line

    def _lose(self, text: str, line: int) -> None:
        if content := text.strip(_BETWEEN):
            first = line + text.count("\n", 0, text.index(content[0]))
            self._first_lost = self._first_lost or (first, content[:100].partition("\n")[0])
            self._lost_lines += content.count("\n") + 1
            self._lost_length += len(content)

    def report(self, place: Place, n_records: int) -> None:
        """Warn of what was lost, or refuse a text that is mostly that."""
        if self._first_lost is None:
            return
        where, share = place.at(self._first_lost[0]), self._lost_length / len(self._text)
        count = f"{self._lost_lines:,} damaged line{'s' * (self._lost_lines > 1)}"
        cause = f"{count}, starting with {quoted(self._first_lost[1])}."
        if share > 0.5 or not n_records:
            cause += f" The file is mostly damage, with {n_records:,} whole JSON records."
            raise where.error("damage", cause, "Write one whole record on each line.")
        warn(
            f"{where}: {cause} Left out all that is no whole JSON record, {share:.1%} of the file."
        )


def _with_prefix(record: Record, prefix: str) -> Record:
    """Keep what a subscriber writes before a record: a time, a topic, or both."""
    if stamp := _STAMP(prefix):
        prefix = prefix[stamp.end() :].strip(_BETWEEN)
        if not any(re.search("(?i)time|date|_at$", key) for key in record):
            record["time"] = stamp[0]
    return {"topic": prefix} | record if prefix else record


def _unwrapped(records: Iterator[tuple[int, Record]], place: Place) -> Iterator[tuple[int, Record]]:
    """Take apart a file's only record if it wraps the real ones, and GeoJSON's features."""
    first, second = next(records, None), next(records, None)
    if first and not second and not place.is_piece and "features" not in first[1]:
        line, wrapper = first
        keys = [key for key, value in wrapper.items() if _holds_objects(value)]
        if len(keys) == 1 and len(wrapper) <= nesting.MAX_DEPTH:
            plain = {key: value for key, value in wrapper.items() if isinstance(value, str)}
            yield from ((line, plain | {keys[0]: item}) for item in wrapper[keys[0]])
            return
    for some in (filter(None, (first, second)), records):
        for line, record in some:
            is_collection = _holds_objects(record.get("features"))
            for each in record["features"] if is_collection else (record,):
                if type(each) is dict:
                    yield line, _from_feature(each) if each.get("type") == "Feature" else each


def _holds_objects(value: Any) -> bool:
    return type(value) is list and any(type(item) is dict for item in value)


def _from_feature(feature: Record) -> Record:
    properties, point = feature.get("properties"), feature.get("geometry")
    return (properties if type(properties) is dict else {}) | _from_point(point)


def _from_point(point: Any) -> Record:
    is_point = type(point) is dict and point.get("type") == "Point"
    if not is_point or type(point.get("coordinates")) is not list:
        return {}
    return dict(zip(("longitude", "latitude", "altitude"), point["coordinates"], strict=False))


class _Path:
    """Gathers what the records hold at one path: plain values, objects, or lists of objects."""

    def __init__(self, heading: str, depth: int, every: list["_Path"], place: Place) -> None:
        every.append(self)
        nesting.check_path(heading, depth, len(every), place)
        self._heading, self._depth, self._every, self._place = heading, depth, every, place
        self._items, self._codes, self._owners = array("q"), array("q"), array("q")
        self._texts: dict[str, int] = {}
        self._inner: dict[str, _Path] = {}

    def add_item(self, item: Record, owner: int) -> None:
        """Add a record, or an object of a list. A lone object counts as a list of one."""
        index, inner = len(self._owners), self._inner
        self._owners.append(owner)
        if "coordinates" in item:
            item = _from_point(item) or item
        for key, value in item.items():
            if (path := inner.get(key)) is None:
                heading = f"{self._heading}.{key}" if self._depth else key
                path = inner[key] = _Path(heading, self._depth + 1, self._every, self._place)
            if type(value) is not str:
                if type(value) is dict:
                    path.add_item(value, index)
                    continue
                if _holds_objects(value):
                    for each in value:
                        if type(each) is dict:
                            path.add_item(each, index)
                    continue
                if value is None or value == []:
                    continue
                value = nesting.LIST_CELL if type(value) is list else str(value).lower()
            path._items.append(index)
            path._codes.append(path._texts.setdefault(value, len(path._texts)))

    def to_items(self) -> nesting.Items:
        """Return the objects at this path."""
        items = nesting.Items(np.asarray(self._owners, dtype=np.intp))
        for path in self._inner.values():
            if path._texts:
                held, codes = (np.asarray(a, dtype=np.intp) for a in (path._items, path._codes))
                items.fields.append(nesting.Field(path._heading, held, codes, list(path._texts)))
            if path._inner:
                items.lists.append(path.to_items())
        return items
