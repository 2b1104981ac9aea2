"""What the readers raise, and the place in a file that they speak of."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self

from sktensorcart.exceptions import TooLargeError

Kind = Literal[
    "format",
    "encoding",
    "empty",
    "header",
    "columns",
    "sensors",
    "value",
    "ambiguous",
    "damage",
    "mismatch",
    "selection",
    "size",
]


class ReadError(ValueError):
    """A file's content was refused. Act on the attributes, as the wording may change.

    Attributes
    ----------
    path : pathlib.Path or None
        The file at fault. None for a buffer without a name, and where no one file is to blame.
    line : int or None
        The line at fault, or the row of a workbook, counted from 1. In Parquet and one-line JSON,
        the record.
    byte : int or None
        In a binary log, the offset of the record at fault.
    kind : str
        - ``"format"``: it is not a file of the kind that was asked for.
        - ``"encoding"``: its text cannot be decoded.
        - ``"empty"``: it holds no readings, or too few; it may yet, if it is being written.
        - ``"header"``: a heading is repeated, or has a unit that cannot be used.
        - ``"columns"``: no column, or more than one, could play a role.
        - ``"sensors"``: no reading is of a sensor in the sensors table.
        - ``"value"``: a cell or a row is wrong.
        - ``"ambiguous"``: something could be read in two ways.
        - ``"damage"``: too much is damaged to leave it out.
        - ``"mismatch"``: files, the parts of one, or a file and an option do not fit together.
        - ``"selection"``: no reading is in the label, band or period.
        - ``"size"``: it is too large. The error is then a ``TooLargeError`` too.
    option : str or None
        The keyword that would settle it, such as ``"dayfirst"``.
    cause : str
        The message without its remedy, where the two can be parted.
    """

    def __init__(
        self,
        message: str,
        path: Path | None = None,
        line: int | None = None,
        kind: Kind = "format",
        option: str | None = None,
    ) -> None:
        super().__init__(message)
        self.path, self.line, self.kind, self.option = path, line, kind, option
        self.byte: int | None = None
        self.cause = message

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...], dict[str, object]]:
        # Without this, Dask's pickling of errors cannot rebuild one that has two built-in bases.
        return type(self), self.args, vars(self)


class OversizeError(ReadError, TooLargeError):
    """A `ReadError` of the kind "size"."""


class RepeatedHourWarning(UserWarning):
    """A time in the hour that comes twice was given to one of its passes by a guess."""


@dataclass(frozen=True)
class Place:
    """A file, or a line or byte of it. As text, it is what messages call it."""

    name: str
    path: Path | None = None
    line: int | None = None
    byte: int | None = None
    is_piece: bool = False  # of a growing file, so its lines are not numbered as the user sees them

    def __str__(self) -> str:
        if self.is_piece or (self.line is None and self.byte is None):
            return self.name
        where = f"byte {self.byte}" if self.line is None else f"line {self.line}"
        return f"{self.name}, {where}"

    def at(self, line: int) -> Self:
        """Return a line of this file."""
        return replace(self, line=int(line))

    def error(
        self, kind: Kind, cause: str, remedy: str = "", option: str | None = None
    ) -> ReadError:
        """Return the error to raise for a fault here."""
        make = OversizeError if kind == "size" else ReadError
        error = make(f"{self}: {cause} {remedy}".rstrip(), self.path, self.line, kind, option)
        error.byte, error.cause = self.byte, f"{self}: {cause}"
        return error
