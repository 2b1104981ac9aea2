"""Tell when a source appears, moves or goes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import chi2

from sktensorcart.export.sources import Source

_APART = float(chi2.ppf(0.9, 2))  # the level of the error ellipses
_CONFIRMING = 3  # slots
_FIRST_PATIENCE = 10  # slots
_LONGEST_PAUSE = 10  # times the patience; a longer pause is an absence


@dataclass
class Presence:
    """What is remembered of one source. Slots are counted only if they have readings."""

    last: Source
    settled: Source  # where it is held to be
    last_slot: int
    n_heard: int = 1
    n_in_a_row: int = 1
    n_elsewhere: int = 0
    patience: int = _FIRST_PATIENCE
    gone: bool = False


def note(
    known: list[Presence], heard: list[Source], slot: int, in_turns: bool = False
) -> Iterator[tuple[str, Source]]:
    """Bring `known` up to date with one slot, and yield what happened to which source.

    Sources that send `in_turns`, as labels do, may each have slots of their own.
    """
    by_id = {each.last.id: each for each in known}
    for source in heard:
        if source.id not in by_id:
            known.append(Presence(source, source, slot))
            yield "appeared at", source
        elif event := _hear_again(by_id[source.id], source, slot):
            yield event, source
    present = [each for each in known if not each.gone]
    least = _FIRST_PATIENCE * len(present) / max(len(heard), 1) if in_turns else 0
    for each in present:
        if slot - each.last_slot >= max(each.patience, least):
            each.gone = True
            yield "gone from", each.last


def _hear_again(known: Presence, source: Source, slot: int) -> str | None:
    # A source that comes and goes earns a longer patience, so it is not reported each time.
    if (pause := slot - known.last_slot - 1) <= _LONGEST_PAUSE * known.patience:
        known.patience = max(known.patience, 2 * pause)
    known.n_in_a_row = 1 if pause else known.n_in_a_row + 1
    if known.n_in_a_row >= _FIRST_PATIENCE:  # It is steady now, so a silence is news again.
        known.patience = _FIRST_PATIENCE
    source = replace(source, first_heard=known.last.first_heard)
    known.last, known.last_slot, known.n_heard = source, slot, known.n_heard + 1
    if known.gone:
        known.gone, known.settled, known.n_elsewhere = False, source, 0
        return "appeared again at"
    known.n_elsewhere = known.n_elsewhere + 1 if _are_apart(known.settled, source) else 0
    if known.n_elsewhere >= _CONFIRMING:
        known.settled, known.n_elsewhere = source, 0
        return "moved to"
    # Only a far better fix replaces the held one, or a slow mover would carry it along.
    if not known.n_elsewhere and source.error_radius < known.settled.error_radius / 2:
        known.settled = source
    return None


def _are_apart(one: Source, other: Source) -> bool:
    step = (one.position - other.position)[:2]
    covariance = (one.covariance + other.covariance)[:2, :2]
    return bool(np.isfinite(covariance).all() and step @ np.linalg.pinv(covariance) @ step > _APART)
