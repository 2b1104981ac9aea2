"""Keep messages about users' files to one short line."""

import warnings
from collections.abc import Iterable


def quoted(text: str) -> str:
    """Quote text from a file, cutting it where it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str]) -> str:
    """Quote the first few names and count the others."""
    every = list(names)
    shown = ", ".join(quoted(name) for name in every[:5])
    return shown if len(every) <= 5 else f"{shown} and {len(every) - 5} more"


def warn(message: str | Warning) -> None:
    """Say what was left out of a file, or assumed about it."""
    warnings.warn(message, stacklevel=2)
