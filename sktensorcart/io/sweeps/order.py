"""Put one receiver's logs in the order in which they were written."""

import re
from collections.abc import Callable
from datetime import tzinfo
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.messages import listed, warn
from sktensorcart.io.zones import CORRECTION, both_passes


class _Span(NamedTuple):
    start: np.datetime64
    end: np.datetime64

    def overlaps(self, other: "_Span") -> bool:
        shared = min(self.end, other.end) - max(self.start, other.start)
        return bool(shared > CORRECTION or abs(self.start - other.start) <= CORRECTION / 2)


def by_name(path: Path) -> list[tuple[str, int]]:
    """Return a key that sorts log9 before log10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(path))]


def in_order_written(clocks: dict[Path, NDArray[np.datetime64]], zone: tzinfo | None) -> list[Path]:
    """Sort logs by their times, which are local ones of `zone`, or by name if they have none."""
    paths = sorted(clocks, key=by_name)
    if np.isnat(clocks[paths[0]][0]):
        return paths
    if zone is None:
        return sorted(paths, key=lambda path: (clocks[path][0], clocks[path][-1]))
    spans: dict[Path, _Span] = {}
    unsure: dict[Path, tuple[_Span, _Span]] = {}  # logs that lie within the hour that comes twice
    for path in paths:
        early, late = both_passes(clocks[path][[0, -1]], zone)
        if (np.diff(clocks[path]) < -CORRECTION).any():
            spans[path] = _Span(early[0], late[1])
        elif (late > early).all():
            unsure[path] = _Span(*early), _Span(*late)
        else:
            spans[path] = _Span(late[0], early[1])
    _settle_passes(unsure, spans)
    return sorted(paths, key=spans.__getitem__)


def _settle_passes(unsure: dict[Path, tuple[_Span, _Span]], spans: dict[Path, _Span]) -> None:
    """Give each unsure log the first pass of its hour, unless another log has that time."""
    sure = sorted(spans, key=spans.__getitem__)
    free = []
    for path, passes in unsure.items():
        first, second = (any(each.overlaps(spans[other]) for other in sure) for each in passes)
        if first or second:
            spans[path] = passes[first]
        else:
            free.append(path)
    told = _sort_by_files(free, sure)
    guessed = []
    previous = None
    for path in told or free:
        first_pass, second_pass = unsure[path]
        rivals = [other for other, span in spans.items() if first_pass.overlaps(span)]
        # Once a log is in the second pass, so are those that were written after it.
        follows = bool(told) and previous is not None and first_pass.start < previous
        spans[path] = second_pass if rivals or follows else first_pass
        previous = spans[path].start
        guessed += [each for other in rivals if other in free for each in (other, path)]
    if guessed and not told:
        warn(
            f"{guessed[0].parent}: {listed(dict.fromkeys(path.name for path in guessed))} lie in "
            "the hour that comes twice, as the clocks go back, and were taken in the order of "
            "their names. To settle it, join them into one file."
        )


def _sort_by_files(free: list[Path], sure: list[Path]) -> list[Path]:
    """Sort by the files' own times or names, if those put the sure logs in order; else []."""
    stamps = sorted(path.stat().st_mtime for path in free + sure)
    keys: list[tuple[Callable[[Path], Any], bool]] = []
    if all(later - earlier > 30 for earlier, later in pairwise(stamps)):  # Copies share a time.
        keys.append((lambda path: path.stat().st_mtime, False))
    if len(sure) > 1:
        keys += [(by_name, False), (by_name, True)]  # logrotate counts backwards
    for key, reverse in keys:
        if sorted(sure, key=key, reverse=reverse) == sure:
            return sorted(free, key=key, reverse=reverse)
    return []
