"""Cut a recording's captures into the pieces that make each spectrum."""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from sktensorcart.io.sweeps.iq.metadata import Capture

_LONGEST_HOP = 1_000_000  # microseconds, of a stay on one frequency or of the pause after it
_SLIVER = 0.1  # of a slot: the spectrum of less is much noisier than its neighbours


class Excerpt(NamedTuple):
    """Some of a capture's samples, and the time of the spectrum that they go into."""

    capture: Capture
    start: int
    n_samples: int
    time: int


def is_hopping(captures: list[Capture]) -> bool:
    """Whether the receiver steps through frequencies, and stays briefly on each."""
    visits = groupby(captures, key=lambda capture: capture.frequency)
    stays = [sum(map(_duration, visit)) for _, visit in visits]
    return len(stays) > 1 and bool(np.median(stays) <= _LONGEST_HOP)


def by_sweep(captures: list[Capture]) -> list[Excerpt]:
    """Give each capture the time of its sweep, which ends at a pause or when a hop comes again."""
    time, seen = captures[0].time, {captures[0].frequency}
    pieces = [Excerpt(captures[0], 0, captures[0].n_samples, time)]
    for last, capture in pairwise(captures):
        comes_again = capture.frequency in seen and capture.frequency != last.frequency
        if comes_again or abs(capture.time - last.time - _duration(last)) > _LONGEST_HOP:
            time, seen = capture.time, set()
        seen.add(capture.frequency)
        pieces.append(Excerpt(capture, 0, capture.n_samples, time))
    return pieces


def by_slot(captures: list[Capture], slot: int) -> list[Excerpt]:
    """Cut at multiples of `slot` microseconds on the clock, so that receivers share their slots."""
    pieces = []
    for capture in captures:
        duration, per_microsecond = _duration(capture), capture.rate / 1e6
        if duration <= slot:
            middle = capture.time + duration // 2
            pieces.append(Excerpt(capture, 0, capture.n_samples, middle - middle % slot))
            continue
        for since in range(-(capture.time % slot), duration, slot):
            start = max(round(since * per_microsecond), 0)
            count = min(round((since + slot) * per_microsecond), capture.n_samples) - start
            if count >= _SLIVER * slot * per_microsecond:
                pieces.append(Excerpt(capture, start, count, capture.time + since))
    return pieces


def _duration(capture: Capture) -> int:
    return round(1e6 * capture.n_samples / capture.rate)
