"""When a source's coming and going is an event, and that each event is written once."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from sktensorcart.campaigns import events
from sktensorcart.cli.watching.journal import Outbox
from sktensorcart.export.sources import Source

HOLD = 100


def told(places):
    """Return the events of a source that is at these x, or off for None."""
    source, known = Source(0, np.zeros(2), np.eye(2), (0, 0, 0), np.ones(1), 0, "a", 0, 1), []
    heard = ([] if x is None else [replace(source, position=np.array([x, 0.0]))] for x in places)
    return [
        (t, event) for t, now in enumerate(heard) for event, _ in events.note(known, now, t, HOLD)
    ]


def spells(*lengths):
    """Return the places of a source that is on and off in turn for so many slots."""
    return [None if k % 2 else 0 for k, length in enumerate(lengths) for _ in range(length)]


def test_a_move_must_last_and_pass_the_error():
    assert told([0, 1, -1, 50, 50, 0, 50, 50, 50, 51]) == [(0, "appeared"), (8, "moved")]


def test_a_steady_source_goes_every_time_and_a_dropout_does_not_delay_that():
    news = ["appeared", "gone", "returned", "gone"]
    assert told(spells(110, 2, 8, 20, 120, 20)) == list(zip([0, 129, 140, 269], news, strict=True))


@pytest.mark.parametrize("pauses", [[15] * 9, [1, 3, 90, 2, 250, 40, 700]])
def test_a_device_that_sends_in_bursts_is_one_event_until_it_stops(pauses):
    sent = spells(*(length for pause in pauses for length in (2, pause)), 1)
    silence = max(4 * max(pauses), HOLD)
    assert told(sent + [None] * 3000) == [(0, "appeared"), (len(sent) - 1 + silence, "gone")]


@pytest.mark.parametrize(("on", "off"), [(20, 20), (1, 300)])
def test_long_spells_and_rare_bursts_are_learnt_from_their_first_pause(on, off):
    assert [event for _, event in told(spells(on, off) * 6)] == ["appeared", "gone", "returned"]


def test_a_hopper_is_one_event_and_a_masts_further_carrier_another():
    def events_of(channels):
        source, known = Source(0, np.zeros(2), np.eye(2), (0, 0, 0), np.ones(1), 0, "a", 0, 1), []
        heard = ([replace(source, id=each) for each in now] for now in channels)
        notes = (events.note(known, now, t, HOLD) for t, now in enumerate(heard))
        return [(event, source.id) for news in notes for event, source in news]

    hops = [[0], [], [], [], [0]] + [[1 + t % 30] for t in range(300)]
    assert events_of(hops + [[]] * 500) == [("appeared", 0), ("gone", 0)]
    assert events_of([[0]] * 20 + [[0, 1]] * 20) == [("appeared", 0), ("appeared", 1)]
    assert events_of(hops[:5] + [[1]] * 20) == [("appeared", 0), ("appeared", 1)]


def test_a_kill_at_any_byte_loses_and_doubles_nothing(tmp_path):
    path, outbox = tmp_path / "events.jsonl", Outbox()
    path.write_text('{"number": 0}\n')
    outbox.open(path)
    for name in ("Süd", "b"):
        outbox.add({"receiver": name})
    outbox.address(path)
    saved, start = deepcopy(outbox), path.stat().st_size
    outbox.deliver(path)
    whole = path.read_bytes()
    assert [json.loads(line)["number"] for line in whole.splitlines()] == [0, 1, 2]
    for size in range(start, len(whole) + 1):
        path.write_bytes(whole[:size])
        restarted = deepcopy(saved)
        restarted.open(path)
        restarted.address(path)
        restarted.deliver(path)
        assert path.read_bytes() == whole
    path.unlink()  # as a log rotation does
    saved.deliver(path)
    assert path.read_bytes() == whole[start:]
