"""Join the files of one route into one table, whose lines are numbered on from file to file."""

import os
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sktensorcart.io.errors import Place
from sktensorcart.io.files import File, PathOrBuffer
from sktensorcart.io.patterns import is_pattern, matching_files
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.headings import squash

Paths = PathOrBuffer | Sequence[PathOrBuffer]


@dataclass(frozen=True)
class Renumbered(Place):
    """Files whose lines are counted from their `offsets`."""

    files: tuple[Place, ...] = ()
    offsets: tuple[int, ...] = ()

    def at(self, line: int) -> Place:  # type: ignore[override]
        """Return the line as its own file numbers it."""
        index = max(bisect_left(self.offsets, line) - 1, 0)
        return self.files[index].at(max(line - self.offsets[index], 1))


def route_files(paths: Paths) -> list[File]:
    """Return the files that a path, a pattern or a list of them stands for, each once."""
    found: list[PathOrBuffer] = []
    every: Any = paths if isinstance(paths, list | tuple) else [paths]
    for path in every:
        if not isinstance(path, str | os.PathLike) or not is_pattern(Path(path)):
            found.append(Path(path) if isinstance(path, str) and os.path.isfile(path) else path)
        elif matches := matching_files(Path(path)):
            found += matches
        else:
            raise FileNotFoundError(f"No file matches {path}.")
    if not found:
        raise ValueError("path should name at least one file; got an empty list.")
    return [File(path) for path in dict.fromkeys(found)]


def joined(tables: list[Table]) -> Table:
    """Put tables one under the other. A column that one of them lacks is empty there."""
    if len(tables) == 1:
        return tables[0]
    lines = [table.columns[0].lines for table in tables]
    offsets = np.cumsum([0, *(each.max() for each in lines[:-1])]).tolist()
    name = f"{tables[0].source} and {len(tables) - 1} more"
    source = Renumbered(name, files=tuple(t.source for t in tables), offsets=tuple(offsets))
    numbered = np.concatenate([each + offset for each, offset in zip(lines, offsets, strict=True)])
    parts: dict[tuple[str, int], dict[int, Column]] = {}
    for n, table in enumerate(tables):
        keys = [squash(column.heading) for column in table.columns]
        for k, column in enumerate(table.columns):
            parts.setdefault((keys[k], keys[:k].count(keys[k])), {})[n] = column
    columns = []
    for part in parts.values():
        cells = [
            np.array(part[n].texts, dtype=object)[part[n].codes]
            if n in part
            else np.full(len(each), "", dtype=object)
            for n, each in enumerate(lines)
        ]
        first = next(iter(part.values()))
        column = Column.of(np.concatenate(cells), first.heading, source, numbered, first.separator)
        columns.append(replace(column, logged=True))
    return Table(source, tables[0].header_line, columns, cut=False)


def line_name(source: Place | None, line: int) -> str:
    """Name a line, with its file if there are several."""
    return str(source.at(line)) if isinstance(source, Renumbered) else f"line {line}"
