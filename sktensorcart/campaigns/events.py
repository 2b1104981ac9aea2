"""Tell when a source appears, moves or goes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from sktensorcart.campaigns.sameness import are_apart
from sktensorcart.export.sources import Source

HOLD = 1800.0  # seconds
WORDS = {
    "appeared": "appeared at",
    "returned": "appeared again at",
    "moved": "moved to",
    "gone": "gone from",
}
_CONFIRMING = 3  # slots
_MOVED_DB = 4.5  # more than between two runs, as a fix may rest on the fades of a few slots
_STEADY = 10  # slots on that make a source steady, and slots of silence that then make it gone
_WIDER = 2  # times the band of another hop
_MARGIN = 4  # times the longest pause
_LONGEST_PAUSE = 10  # times the hold; a longer pause is an absence


@dataclass
class Presence:
    """What is remembered of one source. Slots are counted only if they have readings."""

    last: Source
    settled: Source  # where it is held to be
    last_slot: int
    n_heard: int = 1
    n_in_a_row: int = 1  # but for dropouts
    n_elsewhere: int = 0
    patience: int = _STEADY  # slots of silence that its own pauses allow
    gone: bool = False
    since: int = 0  # the slot in which it last appeared
    host: int | None = None  # the source of which it is another channel

    @property
    def is_steady(self) -> bool:
        """Whether it has been on for a while with no pause to speak of."""
        return self.patience == _STEADY <= self.n_in_a_row


def note(
    known: list[Presence], heard: list[Source], slot: int, hold: float, in_turns: bool = False
) -> Iterator[tuple[str, Source]]:
    """Bring `known` up to date with one slot, and yield what happened to which source.

    A source that has not shown itself steady is gone only after `hold` slots of silence. Those
    that send `in_turns`, as labels do, may each have slots of their own.
    """
    by_id = {each.last.id: each for each in known}
    for source in heard:
        event: str | None
        if (each := by_id.get(source.id)) is None:
            known.append(each := Presence(source, source, slot, since=slot))
            by_id[source.id], event = each, "appeared"
        else:
            event = _hear_again(each, source, slot, hold)
        was_a_part = each.host is not None
        if event and (was_a_part or event != "moved"):
            each.host = next((h.last.id for h in known if _hops_to(source, h)), None)
        if each.is_steady:  # No hop lasts so long.
            each.host = None
        if each.host is not None:
            _keep_alive(by_id[each.host], slot)
        elif news := "appeared" if was_a_part else event:
            yield news, source
    present = [each for each in known if not each.gone]
    least = _STEADY * len(present) / max(len(heard), 1) if in_turns else 0
    for each in present:
        if slot - each.last_slot >= max(each.patience, least, 0 if each.is_steady else hold):
            each.gone = True
            if each.host is None:
                yield "gone", each.last


def _hops_to(source: Source, host: Presence) -> bool:
    """Tell whether `source` is another channel at the site of one that comes and goes."""
    other, pauses = host.last, host.n_in_a_row < host.n_heard and not host.is_steady
    if host.gone or host.host is not None or other.id == source.id or source.label:
        return False
    (low, high, _), (first, last, _) = source.band, other.band
    return (
        pauses
        and not high - low > _WIDER * (last - first)
        and source.site in (other.site, other.id)
    )


def _keep_alive(host: Presence, slot: int) -> None:
    host.patience = max(host.patience, _MARGIN * (slot - host.last_slot - 1))
    host.last_slot = slot


def _hear_again(known: Presence, source: Source, slot: int, hold: float) -> str | None:
    pause = slot - known.last_slot - 1
    # After a brief stay, even a silence that passed for an absence was a pause between bursts.
    if not known.gone or (known.last_slot - known.since < hold and pause <= _LONGEST_PAUSE * hold):
        known.patience = max(known.patience, _MARGIN * pause)
    known.n_in_a_row = 1 if _MARGIN * pause > _STEADY else known.n_in_a_row + 1
    if known.n_in_a_row >= max(hold, _STEADY):  # It is steady now, so a silence is news again.
        known.patience = _STEADY
    source = replace(source, first_heard=known.last.first_heard)
    known.last, known.last_slot, known.n_heard = source, slot, known.n_heard + 1
    if known.gone:
        known.gone, known.settled, known.n_elsewhere, known.since = False, source, 0, slot
        return "returned"
    known.n_elsewhere = known.n_elsewhere + 1 if are_apart(known.settled, source, _MOVED_DB) else 0
    if known.n_elsewhere >= _CONFIRMING:
        known.settled, known.n_elsewhere = source, 0
        return "moved"
    # Only a far better fix replaces the held one, or a slow mover would carry it along.
    if not known.n_elsewhere and source.error_radius < known.settled.error_radius / 2:
        known.settled = source
    return None
