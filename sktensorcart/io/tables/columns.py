"""Columns of text that know the file and line of each cell."""

import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._extras import require
from sktensorcart._typing import Indices, Mask
from sktensorcart.io.errors import Kind, Place
from sktensorcart.io.messages import listed, listed_headings, quoted, warn
from sktensorcart.io.tables.headings import Spellings, heading_word, split_unit


def tidy(text: str) -> str:
    """Strip spaces, and write accents in one way."""
    return unicodedata.normalize("NFC", text.strip())


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds ``texts[codes[i]]``, so that text which repeats is parsed once.

    In a column that is `logged`, and not typed, a bad cell costs only its row.
    """

    heading: str
    texts: list[str]
    codes: Indices
    header: Place
    lines: Indices
    separator: str
    has_unit: bool = True
    logged: bool = False

    @property
    def source(self) -> Place:
        """The file, or the sheet of a workbook."""
        return replace(self.header, line=None)

    @property
    def unit(self) -> str:
        """The unit that the heading ends in, or an empty string."""
        return split_unit(self.heading)[1] if self.has_unit else ""

    @property
    def word(self) -> str:
        """The heading without its unit, case, spaces and punctuation."""
        return heading_word(self.heading)

    @classmethod
    def of(cls, cells: Any, heading: str, header: Place, lines: Indices, separator: str) -> Self:
        """Make a column from an array of text."""
        codes, texts = require("pandas", "io").factorize(cells)
        return cls(heading, [tidy(text) for text in texts], codes, header, lines, separator)

    def cells(self) -> list[str]:
        """Return the text of each row."""
        return [self.texts[code] for code in self.codes]

    def kinds(self) -> Indices:
        """Number the rows by their text; two codes may have one, if they differed in spaces."""
        first: dict[str, int] = {}
        return np.array([first.setdefault(t, code) for code, t in enumerate(self.texts)])[
            self.codes
        ]

    def take(self, rows: Indices | slice) -> Self:
        """Return the column with only some rows, and only their text."""
        codes, used = require("pandas", "io").factorize(self.codes[rows])
        texts = [self.texts[code] for code in used]
        return replace(self, texts=texts, codes=codes, lines=self.lines[rows])

    def where(self, test: Callable[[str], object]) -> Mask:
        """Mark the rows whose text passes a test."""
        return np.array([bool(test(text)) for text in self.texts])[self.codes]

    def row_of(self, code: int) -> int:
        """Return the first row that holds ``texts[code]``."""
        return int(np.argmax(self.codes == code))

    def at(self, row: int | np.integer) -> Place:
        """Return a row's place in the file."""
        return self.header.at(self.lines[row])

    def fail(
        self,
        row: int,
        cause: str,
        remedy: str = "",
        kind: Kind = "value",
        option: str | None = None,
    ) -> NoReturn:
        """Raise an error about one cell."""
        cell = f"{quoted(self.texts[self.codes[row]])} in column {quoted(self.heading)}"
        raise self.at(row).error(kind, f"{cell} {cause}", remedy, option)

    def refuse(
        self, rows: ArrayLike, cause: str, remedy: str = "", option: str | None = None
    ) -> None:
        """Raise an error about the first of the marked rows, if there is one."""
        if np.any(rows):
            self.fail(int(np.argmax(rows)), cause, remedy, option=option)

    def leave_out(
        self, bad: Mask, good: Mask, cause: str, remedy: str = "", option: str | None = None
    ) -> None:
        """Warn of the `bad` rows. Refuse them if they were typed, or outweigh the `good` ones."""
        n_bad = int(bad.sum())
        if not n_bad:
            return
        if not self.logged or n_bad >= max(good.sum(), len(bad) / 10):
            self.refuse(bad, cause, remedy, option)
        row = int(bad.argmax())
        cell = f"{quoted(self.texts[self.codes[row]])} in column {quoted(self.heading)}"
        count = "1 bad cell" if n_bad == 1 else f"{n_bad:,} bad cells"
        recurs = np.bincount(self.codes[bad]).max() > 1  # Damage does not repeat itself.
        warn(f"{self.at(row)}: {cell} {cause} Left out {count}. {remedy * int(recurs)}".rstrip())


@dataclass(frozen=True, eq=False)
class Table:
    """The columns under a header. `cut` says that the file ends in the middle of a row."""

    source: Place
    header_line: int
    columns: list[Column]
    cut: bool

    def fail(self, kind: Kind, cause: str, option: str | None = None) -> NoReturn:
        """Raise an error about the header."""
        headings = [column.heading for column in self.columns]
        found = f"The header has {listed_headings(headings)}."
        raise self.source.at(self.header_line).error(kind, cause, found, option)

    def without_cut_row(self) -> Self:
        """Leave out a last row that is cut short, with a warning."""
        if not self.cut:
            return self
        warn(f"{self.columns[0].at(-1)}: left out, as it is cut short.")
        return replace(self, columns=[c.take(slice(-1)) for c in self.columns], cut=False)

    def by_role(self, spellings: Spellings) -> dict[str, Column]:
        """Return the column that plays each role; of two, that with the earlier spelling."""
        found: dict[tuple[int, str], Column] = {}
        for column in self.columns:
            word = heading_word(column.heading)
            if word not in spellings:
                continue
            key = (list(spellings).index(word), spellings[word])
            if key in found:
                self.fail("header", f"there are two columns for {quoted(word)}. Rename one.")
            found[key] = column
        return {role: found[rank, role] for rank, role in sorted(found, reverse=True)}

    def warn_of_unused(self, used: Iterable[Column]) -> None:
        """Name the columns that hold something and play no part."""
        taken = set(used)
        unused = [c.heading for c in self.columns if c not in taken and any(c.texts)]
        if unused:
            warn(f"{self.source}: left out the columns {listed(unused)}.")
