"""Write to the terminal. Text may come from users' files, so nothing is written as it stands."""

import os
import sys
from typing import TextIO

from sktensorcart._words import printable


def say(line: str = "") -> None:
    """Print one line of results. A reader that has left, such as ``head``, stops no work."""
    try:
        _write(line, sys.stdout)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(kind: str, message: object) -> None:
    """Print an error or a warning as one line on standard error."""
    text = " ".join(line.strip() for line in str(message).split("\n") if line.strip())
    _write(f"sktensorcart: {kind}: {text}", sys.stderr)


def columns_taken(columns: dict[str, str] | None) -> list[str]:
    """Return a line that says which column of a table has each role; none for logs."""
    taken = ", ".join(f"{role} from {heading!r}" for role, heading in (columns or {}).items())
    return [f"Took {taken}."] if taken else []


def _write(line: str, stream: TextIO) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = printable(line).encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream, flush=True)
