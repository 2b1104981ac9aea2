"""Tell a receiver's table of packets from a sweep log, and stack such tables into one."""

import re
import warnings
from bisect import bisect_right
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.files import WORKBOOK_MARK, File
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.sweeps.analysers import exports
from sktensorcart.io.sweeps.reader import parse_sweep
from sktensorcart.io.tables import headings, roles
from sktensorcart.io.tables.columns import Column, Table
from sktensorcart.io.tables.loading import find_headings
from sktensorcart.io.tables.reading_roles import SPELLINGS, is_reading, load_readings_table
from sktensorcart.io.tables.sensor_names import Names
from sktensorcart.io.tables.sheets import read_sheets

RECEIVER = "receiver of the file"  # the heading of the column that stacking adds
_HEAD_BYTES = 2**16
# A sweep log may have a header too, which names its hops or its frequencies.
_OF_SWEEPS = re.compile(r"(?im)hz[\s_]?(low|step)|bin[\s_]?width|^[\d.,]+ ?([kmg]?hz)?$").search
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_SHARED_ROLES = ("time", "date", "frequency", "level")


@dataclass(frozen=True)
class StackedFiles(Place):
    """Files whose lines are numbered on from one to the next. File k follows line ``starts[k]``."""

    files: tuple[Place, ...] = ()
    starts: tuple[int, ...] = ()

    def at(self, line: int) -> Any:
        """Return the line in its own file."""
        k = max(bisect_right(self.starts, line - 1) - 1, 0)
        return self.files[k].at(line - self.starts[k])


def starts_packets(head: bytes) -> bool:
    """Tell whether a file's first bytes are beyond doubt those of a table of packets."""
    return {"time", "level"} <= _header_roles(File(BytesIO(head)), {}) and not _is_logged(head)


def _is_logged(head: bytes) -> bool:
    """Tell a program's sweeps, whatever title stands above them."""
    found = _sweep_format(head)
    return bool(found) and found not in exports.FORMATS


def _header_roles(file: File, given: dict[str, str]) -> set[str | None]:
    named = {headings.squash(heading): role for role, heading in given.items() if heading}

    def roles_in(cells: list[str]) -> set[str | None]:
        if len(cells) < 2 or sum(cell[:1] in "-0123456789" for cell in cells[:20] if cell) > 2:
            return set()  # The many rows of a sweep log are passed over quickly.
        if any(map(is_reading, cells)) or _OF_SWEEPS("\n".join(cells)):
            return set()
        found = {named.get(headings.squash(c)) or roles.role_of(c, SPELLINGS) for c in cells}
        return {"time" if role == "date" else role for role in found}

    def score(cells: list[str]) -> int:
        return len(roles_in(cells) & {"time", "level"})

    with warnings.catch_warnings(action="ignore"):  # The reader proper gives them.
        try:
            return roles_in(find_headings(read_sheets(file, None), score))
        except ReadError:
            return set()


def _holds_packets(file: File, given: dict[str, str]) -> bool | None:
    """Tell by its first lines whether a file is a table of packets; None if it is empty."""
    with closing(file.chunks()) as chunks:
        head = next(chunks, b"")[:_HEAD_BYTES]
    if not (start := head.lstrip(b"\xef\xbb\xbf \r\n\t")):
        return None
    if b'"core:' in head:  # SigMF's metadata are JSON too.
        return False
    is_read_whole = start.startswith((WORKBOOK_MARK, b"PAR1", b"["))
    found = _header_roles(file if is_read_whole else File(BytesIO(head)), given)
    if {"time", "level"} <= found:
        return is_read_whole or not _is_logged(head)
    # A level beside a frequency is a trace. Other headers are a table's if no sweeps follow.
    return bool(found) and not {"level", "frequency"} <= found and _sweep_format(head) is None


def _sweep_format(head: bytes) -> str | None:
    """Return the format that the sweep reader finds: "" if it is faulty, None if there is none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse_sweep(File(BytesIO(head)), None, "auto", True).sweep.format
    except ReadError as error:
        return None if error.kind in ("empty", "format") else ""


def are_packets(files: list[list[Path]], given: dict[str, str]) -> bool:
    """Tell whether the receivers' files are tables of packets, by the first of each."""
    firsts: dict[bool, Path] = {}
    for paths in files:
        for path in paths:
            if (verdict := _holds_packets(File(path), given)) is not None:
                firsts.setdefault(verdict, path)
                break
    if len(firsts) > 1:
        raise File(firsts[False]).place.error(
            "mismatch",
            f"no header names a time and a level, as one does in {firsts[True]}.",
            "The receivers' files must be all tables of packets, or all sweep logs.",
        )
    return True in firsts


def stack_packets(
    files: list[list[Path]], names: list[str], given: dict[str, str], encoding: str | None
) -> Table:
    """Return all receivers' rows as one table, with their names under `RECEIVER`."""
    tables, owners = [], []
    for n, paths in enumerate(files):
        own = [table for path in _without_copies(paths) if (table := _load(path, given, encoding))]
        tables += own
        owners += [n] * len(own)
    if not tables:
        raise File(files[0][0]).place.error("empty", "no receiver's table holds a packet.")
    lengths = [int(table.columns[0].lines.max()) for table in tables]
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    first, others = tables[0].source, len(tables) - 1
    source = StackedFiles(
        f"{first}" + f" and {others} more" * bool(others),
        first.path,
        files=tuple(table.source for table in tables),
        starts=tuple(starts),
    )
    parts = [table.columns[0].lines + start for table, start in zip(tables, starts, strict=True)]
    sizes = list(map(len, parts))
    receiver = replace(
        tables[0].columns[0],
        heading=RECEIVER,
        texts=names,
        codes=np.repeat(owners, sizes),
        header=source,
        lines=np.concatenate(parts),
    ).take(slice(None))
    columns = [_stacked(each, sizes, receiver) for each in _matching_columns(tables)]
    return Table(source, tables[0].header_line, [*columns, receiver], cut=False)


def _without_copies(paths: list[Path]) -> list[Path]:
    """Leave out a file that lies beside the file that it is a compressed copy of."""
    return [
        path for path in paths if not (path.suffix in _PACKED and path.with_suffix("") in paths)
    ]


def _load(path: Path, given: dict[str, str], encoding: str | None) -> Table | None:
    try:
        table = load_readings_table(read_sheets(File(path), encoding), Names([]), given)
    except ReadError as error:
        if error.kind != "empty":
            raise
        return None
    return table.without_cut_row()


def _matching_columns(tables: list[Table]) -> list[dict[int, Column]]:
    """Group the tables' columns by heading, or else by the role and unit that they spell."""
    by_heading: dict[tuple[str, int], dict[int, Column]] = {}
    for k, table in enumerate(tables):
        seen: Counter[str] = Counter()
        for column in table.columns:
            seen[key := headings.squash(column.heading)] += 1
            by_heading.setdefault((key, seen[key]), {})[k] = column
    groups: list[dict[int, Column]] = []
    for group in by_heading.values():
        meaning = _meaning(group)
        alike = (g for g in groups if _meaning(g) == meaning and not g.keys() & group.keys())
        if meaning[0] in _SHARED_ROLES and (other := next(alike, None)):
            other.update(group)
        else:
            groups.append(group)
    return groups


def _meaning(group: dict[int, Column]) -> tuple[str | None, str]:
    column = next(iter(group.values()))
    return SPELLINGS.get(column.word), column.unit.replace("dbm", "")


def _stacked(parts: dict[int, Column], sizes: list[int], model: Column) -> Column:
    """Join the parts of a column. It is empty in the tables that lack it."""
    numbers: dict[str, int] = {}
    codes = []
    for k, size in enumerate(sizes):
        texts, own = (parts[k].texts, parts[k].codes) if k in parts else ([""], np.zeros(size, int))
        codes.append(np.array([numbers.setdefault(text, len(numbers)) for text in texts])[own])
    heading = next(iter(parts.values())).heading
    return replace(model, heading=heading, texts=list(numbers), codes=np.concatenate(codes))


def warn_of_unlike_files(found: roles.Roles) -> None:
    """Name the files that have rows, but not the times or the levels that the others have."""
    source = found["sensor"].header
    assert isinstance(source, StackedFiles)
    for role in sorted(found.keys() & {"time", "level"}):
        column = found[role]
        files = np.searchsorted(source.starts, column.lines) - 1
        if lacking := np.setdiff1d(files, files[column.where(bool)]).tolist():
            more = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
            warn(
                f"{source.files[lacking[0]]}{more}: nothing under {quoted(column.heading)}, where "
                f"other files have the {role}. If another column holds it, give it that heading."
            )
