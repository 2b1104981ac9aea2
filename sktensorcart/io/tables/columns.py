"""Columns of text that know the file and line of each cell."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._extras import require
from sktensorcart._typing import Indices
from sktensorcart.io.messages import listed, quoted, warn
from sktensorcart.io.tables.headings import Spellings, heading_word, split_unit

MISSING = {
    *("", "-", "--", "---", "—", "–", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan"),
    *("null", "(null)", "\\n", "none", "nil", "undefined", "unknown", "unavailable", "missing"),
    *("not available", "no data", "nodata", "no value", "no signal", "not heard", "offline"),
}


def tidy(text: str) -> str:
    """Strip spaces, and write accents in one way."""
    return unicodedata.normalize("NFC", text.strip())


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds ``texts[codes[i]]``, so that text which repeats is parsed once."""

    heading: str
    texts: list[str]
    codes: Indices
    source: str
    lines: Indices
    separator: str
    has_unit: bool = True

    @property
    def unit(self) -> str:
        """The unit that the heading ends in, or an empty string."""
        return split_unit(self.heading)[1] if self.has_unit else ""

    @property
    def word(self) -> str:
        """The heading without its unit, case, spaces and punctuation."""
        return heading_word(self.heading)

    @classmethod
    def of(cls, cells: Any, heading: str, source: str, lines: Indices, separator: str) -> Self:
        """Make a column from an array of text."""
        codes, texts = require("pandas", "io").factorize(cells)
        return cls(heading, [tidy(text) for text in texts], codes, source, lines, separator)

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

    def fail(self, row: int, cause: str) -> NoReturn:
        """Raise an error about one cell."""
        raise ValueError(
            f"{self.source}, line {self.lines[row]}: {quoted(self.texts[self.codes[row]])} in "
            f"column {quoted(self.heading)} {cause}"
        )

    def fail_text(self, code: int, cause: str) -> NoReturn:
        """Raise an error about the first cell that holds ``texts[code]``."""
        self.fail(int(np.argmax(self.codes == code)), cause)

    def refuse(self, bad_rows: ArrayLike, cause: str) -> None:
        """Raise an error about the first of the marked rows, if there is one."""
        if np.any(bad_rows):
            self.fail(int(np.argmax(bad_rows)), cause)


@dataclass(frozen=True, eq=False)
class Table:
    """The columns under a header. `cut` says that the file ends in the middle of a row."""

    source: str
    header_line: int
    columns: list[Column]
    cut: bool

    def fail(self, cause: str) -> NoReturn:
        """Raise an error about the header."""
        found = listed(column.heading for column in self.columns)
        raise ValueError(f"{self.source}, line {self.header_line}: {cause} The header has {found}.")

    def without_cut_row(self) -> Self:
        """Leave out a last row that is cut short, with a warning."""
        if not self.cut:
            return self
        warn(f"{self.source}, line {self.columns[0].lines[-1]}: left out, as it is cut short.")
        return replace(self, columns=[c.take(slice(-1)) for c in self.columns], cut=False)

    def by_role(self, spellings: Spellings, skip: Iterable[Column] = ()) -> dict[str, Column]:
        """Return the column that plays each role; of two, that with the earlier spelling."""
        taken = set(skip)
        found: dict[tuple[int, str], Column] = {}
        for column in self.columns:
            word = heading_word(column.heading)
            if column in taken or word not in spellings:
                continue
            key = (list(spellings).index(word), spellings[word])
            if key in found:
                self.fail(f"there are two columns for {quoted(word)}. Remove or rename one.")
            found[key] = column
        return {role: found[rank, role] for rank, role in sorted(found, reverse=True)}

    def warn_of_unused(self, used: Iterable[Column]) -> None:
        """Name the columns that hold something and play no part."""
        taken = set(used)
        unused = [c.heading for c in self.columns if c not in taken and any(c.texts)]
        if unused:
            warn(f"{self.source}: left out the columns {listed(unused)}.")
