"""Keep messages about users' files to one short line."""

import re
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


def listed_headings(headings: list[str]) -> str:
    """Quote a header. Of many that differ only in digits, as WAP001 to WAP520, the first stands."""
    series: dict[str, list[str]] = {}
    for heading in headings:
        pattern = re.sub(r"(?i)(?:[0-9a-f]{2}[:-]){5}[0-9a-f]{2}|\d+", "9", heading)
        series.setdefault(pattern, []).append(heading)
    shown = [name for names in series.values() for name in (names[:1] if names[5:] else names)]
    shown = shown if len(shown) <= 60 else shown[:40] + shown[-20:]
    n_hidden = len(headings) - len(shown)
    return ", ".join(map(quoted, shown)) + (f" and {n_hidden} more" if n_hidden else "")


def warn(message: str | Warning) -> None:
    """Say what was left out of a file, or assumed about it."""
    warnings.warn(message, stacklevel=2)
