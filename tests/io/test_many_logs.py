"""Several logs for one sensor, and the night when the clocks go back."""

import gzip
import os
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart import from_db
from sktensorcart.io import ReadError, read_campaign, read_sweep
from sktensorcart.io.sensors import read_sensors
from tests.support.sweep_logs import at, levels, rtl_power_row, soapy_row

pytestmark = pytest.mark.filterwarnings("error")

DB = levels(4, 6)
ZONE = "Europe/Berlin"
# Four hours in UTC, of which the middle two are both 02:00 to 03:00 in Berlin.
NIGHT = [datetime(2024, 10, 26, 23) + timedelta(minutes=10 * k) for k in range(24)]


def rows(slots, hops=(0, 1)):
    return [
        rtl_power_row(at(10 * t), 1e6 + 2000 * hop, 1000, DB[2 * hop : 2 * hop + 2, t])
        for t in slots
        for hop in hops
    ]


def night(start, stop):
    clock = [t.replace(tzinfo=UTC).astimezone(ZoneInfo(ZONE)).replace(tzinfo=None) for t in NIGHT]
    return [rtl_power_row(clock[k], 1e6, 1000, [-k, -k]) for k in range(start, stop)]


def write(folder, logs, *patterns):
    for name, lines in logs.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        content = "".join(lines).encode()
        (folder / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    table = "".join(f"s{n},{n},0,{pattern}\n" for n, pattern in enumerate(patterns))
    (folder / "sensors.csv").write_text("name,x,y,file\n" + table)
    return folder / "sensors.csv"


WHOLE = rows(range(6))


@pytest.mark.parametrize(
    ("pattern", "logs"),
    [
        ("a/*", {"a/z": WHOLE[:4], "a/m.gz": WHOLE[4:8], "a/b": WHOLE[8:], "a/new": []}),
        ("a\\?.log", {"a/1.log": WHOLE[:5], "a/2.log": WHOLE[5:]}),  # cut inside a sweep
        ("a/**/log", {"a/1/log": WHOLE[:4], "a/2/3/log": WHOLE[4:]}),
        ("a[12]", {"a1": WHOLE[:4], "a2": WHOLE[4:], "a3": WHOLE}),
        ("a[1]", {"a[1]": WHOLE, "a1": WHOLE[:2]}),
        ("a [1]-*", {"a [1]-x": WHOLE[:4], "a [1]-y": WHOLE[4:]}),
        ("a*", {"a1": WHOLE[:4], "a1.gz": WHOLE[:4], "a2": WHOLE[4:]}),  # a compressed copy
        ("a*", {"a-low": rows(range(6), [0]), "a-high": rows(range(6), [1])}),
        ("*.csv", {"1.csv": WHOLE[:4], "2.csv": WHOLE[4:]}),  # beside the table
    ],
)
def test_logs_by_pattern_read_as_one(tmp_path, pattern, logs):
    campaign = read_campaign(write(tmp_path / "site [2]", logs | {"b": WHOLE}, pattern, "b"))
    assert_allclose(campaign.tensor, [from_db(DB)] * 2)
    assert campaign.times.tolist() == [at(10 * t) for t in range(6)]


@pytest.mark.parametrize(
    ("logs", "patterns", "message"),
    [
        ({"b": WHOLE}, ["a*"], r"line 2: 'a\*' .* matches no file"),
        ({"a1": WHOLE, "a10": WHOLE}, ["a1*", "a10*"], "line 3: .* repeats the log on line 2, a10"),
        ({"a1": [], "a2": []}, ["a*"], "None of the logs holds a complete row"),
        ({"a1": WHOLE, "a2": [rtl_power_row(at(99), 1e6, 500, [-1] * 4)]}, ["a*"], "Hz wide"),
        ({"a1": WHOLE, "a2": [soapy_row(at(99), 1e6, 1000, [-1] * 4)]}, ["a*"], "the timezone"),
    ],
)
def test_patterns_that_are_refused(tmp_path, logs, patterns, message):
    with pytest.raises(ValueError, match=message):
        read_campaign(write(tmp_path, logs, *patterns))


def test_a_matched_file_that_is_no_log_is_named(tmp_path):
    table = write(tmp_path, {"a1": WHOLE, "a.txt": ["The aerial was moved.\n" * 5]}, "a*")
    with pytest.warns(UserWarning, match="left out 'a.txt'"):
        assert read_campaign(table).tensor.shape == (1, 4, 6)


def test_a_pattern_is_not_followed(tmp_path):
    options = {"with_logs": True, "zone": None, "encoding": None, "to_come": True}
    with pytest.raises(ValueError, match="is a pattern, which cannot be followed"):
        read_sensors(write(tmp_path, {}, "a/*.csv"), **options)
    assert read_sensors(write(tmp_path, {}, "a[1]"), **options).files == [tmp_path / "a[1]"]


def assert_whole_night(campaign):
    assert campaign.times.tolist() == NIGHT
    assert_allclose(campaign.tensor[0, 0], from_db(-np.arange(24)))


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    "cuts",
    [[], [12], [9], [15], [6, 18], [6, 12, 18], [3, 6, 9, 12, 15, 18, 21], [8, 12, 14], [8, 16]],
)
def test_the_hour_that_comes_twice(tmp_path, cuts, backwards):
    parts = list(map(night, [0, *cuts], [*cuts, 24]))
    names = [f"a{k + 8}" for k in range(len(parts))][:: -1 if backwards else 1]
    table = write(tmp_path, dict(zip(names, parts, strict=True)), "a*")
    with pytest.warns(UserWarning, match="clock goes back .* timezone"):
        read_campaign(table)
    assert_whole_night(read_campaign(table, timezone=ZONE))


def test_hourly_sweeps_through_the_hour_that_comes_twice(tmp_path):
    with pytest.warns(UserWarning, match="line 3: the clock goes back .* timezone"):
        read_campaign(write(tmp_path, {"a": night(0, 24)[::6]}, "a"))


def test_logs_within_the_repeated_hour_go_by_their_files_times_or_warn(tmp_path):
    logs = {name: night(6 * k, 6 * k + 6) for k, name in enumerate(["a2", "a4", "a1", "a3"])}
    table = write(tmp_path, logs, "a*")
    for k, name in enumerate(logs):
        os.utime(tmp_path / name, (3600 * k, 3600 * k))
    assert_whole_night(read_campaign(table, timezone=ZONE))
    with pytest.warns(UserWarning, match="'a1', 'a4' lie in the hour that comes twice"):
        read_campaign(write(tmp_path, {"a1": logs["a1"], "a4": logs["a4"]}, "a[14]"), timezone=ZONE)


@pytest.mark.parametrize(
    ("second", "said"), [("Date,2025-06-14 10:07:00\n", "run from"), ("", "some have no time")]
)
def test_single_sweeps_taken_in_turn_are_one_slot(tmp_path, second, said):
    def export(preamble, level):
        points = [f"{470e6 + 25e3 * k:.0f},{level}\n" for k in range(30)]
        return [preamble, "Frequency (Hz),Level (dBm)\n", *points]

    logs = {"a.csv": export("Date,2025-06-14 10:00:00\n", -60), "b.csv": export(second, -70)}
    with pytest.warns(UserWarning, match=f"one sweep, and .*{said}"):
        campaign = read_campaign(write(tmp_path, logs, *logs))
    assert campaign.tensor.shape == (2, 30, 1)
    assert_allclose(campaign.tensor[:, 0, 0], from_db([-60, -70]))


def test_a_sensors_table_is_no_trace_and_may_name_devices(tmp_path):
    path = tmp_path / "sensors.csv"
    path.write_text("device ID,x,y\n" + "".join(f"s{n},{10 * n},{-n}\n" for n in range(12)))
    with pytest.raises(ReadError):
        read_sweep(path)
    (tmp_path / "levels.csv").write_text(
        "time,sensor,rssi\n" + "".join(f"2025-06-14 10:00:00,s{n},{-60 - n}\n" for n in range(12))
    )
    assert read_campaign(path, tmp_path / "levels.csv").names[:2] == ["s0", "s1"]
