"""A clock that jumps ahead is named and left out; a receiver that was only off is used.

Each level tells the slot in which it was really measured, so a wrong pairing shows.
"""

import json
import re
import warnings

import numpy as np
import pytest

from sktensorcart import to_db
from sktensorcart.cli.watching import state
from sktensorcart.io import read_campaign
from sktensorcart.io.following import feeds
from tests.io.following.test_following import Follower, N, append
from tests.support.sweep_logs import at, rtl_power_row

pytestmark = pytest.mark.filterwarnings("ignore:.*left out the columns")
STEP, HOUR, YEARS = 10, 3600, 10**8
HEADERS = {"table": "time,sensor,power_db\n", "labels": "time,sensor,label,power_db\n"}


class Site(Follower):
    """`errors(n, t)` is the error of a receiver's clock in seconds, or None while it is off."""

    def __init__(self, folder, form, errors, **options):
        super().__init__(folder, None if form == "logs" else folder / "readings.csv", **options)
        self.form, self.errors, self.said = form, errors, []
        if self.readings:
            self.readings.write_text(HEADERS[form])

    def write(self, slots, receivers=range(N)):
        for t in slots:
            for n in receivers:
                if (error := self.errors(n, t)) is None:
                    continue
                time, db = at(STEP * t + error), -50 - t / 10
                row = f"{time},s{n},{f'tag{t % 2},' * (self.form == 'labels')}{db}\n"
                row = row if self.readings else rtl_power_row(time, 1e8, 1e5, np.full(4, db))
                append(self.readings or self.logs[n], row.encode())

    def catch_up(self, then_wait=0):
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.poll(then_wait)
        self.said += [str(each.message) for each in caught]

    def live(self, slots, every=1):
        for start in range(0, len(slots), every):
            self.write(slots[start : start + every])
            self.now += STEP * every
            self.catch_up()

    def resume(self):
        stored = json.dumps(self.position, default=state._encode)
        self.position = json.loads(stored, object_hook=state._decode)
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.restart()
        self.said += [str(each.message) for each in caught]

    def named(self):
        return set(re.findall(r"(?:clock|times) of '(s\d)'", " ".join(self.said)))

    def used(self):
        """Return each receiver's slots, having checked that all readings are in their own."""
        self.network.close()
        used = [[] for _ in range(N)]
        for time, power in self.slots:
            t = round((time - np.datetime64(at(0))) / np.timedelta64(STEP, "s"))
            for n, own in enumerate(power):
                if (heard := own[~np.isnan(own)]).size:
                    np.testing.assert_allclose(to_db(heard), -50 - t / 10, atol=1e-6)
                    used[n].append(t)
        return used

    def assert_used(self, count, left_out=()):
        on = [[t for t in range(count) if self.errors(n, t) is not None] for n in range(N)]
        assert self.used() == [[t for t in on[0] if t not in left_out], *on[1:]]


def jump(size, start=10, stop=10**6):
    return lambda n, t: size * (n == 0 and start <= t < stop)


def off(start=10, stop=25, receivers=(0,)):
    return lambda n, t: None if n in receivers and start <= t < stop else 0


@pytest.mark.parametrize(
    ("form", "size", "stop"),
    [("logs", YEARS, 40), ("logs", 150, 30), ("table", 150, 30), ("labels", 150, 40)],
)
def test_a_jump_in_a_backlog_is_left_out(tmp_path, form, size, stop):
    site = Site(tmp_path, form, jump(size, stop=stop))
    site.write(range(40))
    site.catch_up(then_wait=100)
    site.assert_used(40, range(10, stop))
    assert site.named() == {"s0"} and len(site.said) == 1 + (stop < 40)
    assert f"after {at(90):%Y-%m-%dT%H:%M:%S}" in site.said[0]
    assert {150: "150 s", YEARS: "1,157 days"}[size] in site.said[0]


def test_a_jump_is_named_as_it_happens_and_outlasts_a_restart(tmp_path):
    site = Site(tmp_path, "logs", jump(HOUR, stop=30))
    site.live(range(10), every=10)
    site.live(range(10, 18), every=2)
    assert site.named() == {"s0"} and len(site.slots) == 18
    site.said.clear()
    site.resume()
    site.live(range(18, 30), every=12)
    assert site.named() == {"s0"} and len(site.slots) == 30  # The others waited for nobody.
    site.live(range(30, 36), every=6)
    site.assert_used(36, range(10, 30))


def test_a_gap_that_is_in_doubt_outlasts_a_restart(tmp_path):
    site = Site(tmp_path, "logs", jump(150))
    site.live(range(11), every=11)
    site.resume()
    site.live(range(11, 40), every=29)
    site.assert_used(40, range(10, 40))


@pytest.mark.parametrize("stop", [60, 50])
def test_a_jump_is_told_from_rows_that_are_still_on_the_disk(tmp_path, monkeypatch, stop):
    monkeypatch.setattr(feeds, "_PIECE_BYTES", 1200)
    site = Site(tmp_path, "logs", jump(150, stop=stop))
    site.write(range(60))
    site.catch_up()
    site.assert_used(60, range(10, stop))


@pytest.mark.parametrize(("form", "receivers"), [("logs", range(N)), ("logs", [0]), ("table", [0])])
def test_receivers_that_were_off_are_used(tmp_path, form, receivers):
    site = Site(tmp_path, form, off(receivers=receivers))
    site.write(range(40))
    site.catch_up(then_wait=100)
    site.assert_used(40)
    assert not site.said


def test_a_receiver_that_was_off_may_be_prompter_than_the_rest(tmp_path):
    site = Site(tmp_path, "logs", off(20, 35))
    for t in range(15, 65, 5):
        site.write(range(t - 5 if t > 15 else 0, min(t, 45)), [0])
        site.write(range(t - 15, t - 10), [1, 2, 3])
        site.now += 5 * STEP
        site.catch_up()
    assert site.used()[0] == [*range(20), *range(35, 45)]


def test_a_clock_that_was_always_ahead_is_named(tmp_path):
    site = Site(tmp_path, "logs", jump(150, start=0))
    site.live(range(48), every=12)
    site.network.close()
    assert site.named() == {"s0"} and sum("150 s ahead" in text for text in site.said) == 1


def test_a_real_gap_before_a_jump_is_used(tmp_path):
    site = Site(tmp_path, "logs", lambda n, t: off()(n, t) if t < 35 else HOUR * (n == 0))
    site.write(range(45))
    site.catch_up()
    site.assert_used(45, range(35, 45))


def test_two_clocks_that_jumped_do_not_vouch_for_each_other(tmp_path):
    site = Site(tmp_path, "logs", lambda n, t: 150 * (n < 2 and t >= 10))
    site.live(range(10), every=10)
    for n in range(N):
        site.write(range(10, 16), [n])
        site.catch_up()
    site.live(range(16, 30), every=14)
    assert site.used() == [[*range(10)]] * 2 + [[*range(30)]] * 2 and site.named() == {"s0", "s1"}


@pytest.mark.parametrize("form", ["logs", "table"])
def test_a_clock_that_was_set_right_while_off_is_used_again(tmp_path, form):
    site = Site(tmp_path, form, lambda n, t: jump(150)(n, t) if t < 20 else off(20, 45)(n, t))
    site.live(range(20), every=20)
    site.live(range(20, 55), every=35)
    site.catch_up(then_wait=100)
    site.assert_used(55, [*range(10, 20), *[45, 46, 47] * (form == "table")])


def test_a_gap_that_only_partly_explains_a_lead_is_named(tmp_path):
    site = Site(tmp_path, "logs", lambda n, t: off()(n, t) if t < 25 else 150 * (n == 0))
    site.write(range(60))
    site.catch_up()
    site.network.close()
    assert site.named() == {"s0"}


@pytest.mark.parametrize("form", ["logs", "table"])
@pytest.mark.parametrize(
    ("errors", "named"),
    [
        (jump(150), {"s0"}),
        (jump(HOUR), {"s0"}),
        (jump(2 * HOUR, stop=30), {"s0"}),
        (off(), set()),
        (lambda n, t: off(receivers=range(N))(n, t) if n == 0 or t < 25 else None, set()),
    ],
    ids=["150 s", "an hour", "and back", "off", "paused, and outlasts the rest"],
)
def test_a_finished_campaign_names_the_clock(tmp_path, form, errors, named):
    site = Site(tmp_path, form, errors)
    site.write(range(40))
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_campaign(site.table, site.readings)
    site.said = [str(each.message) for each in caught]
    assert site.named() == named
