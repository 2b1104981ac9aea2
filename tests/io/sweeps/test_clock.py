"""Times in sweep logs, and their conversion to UTC."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sktensorcart.io.sweeps import read_sweep
from tests.support.sweep_logs import START, at, hackrf_row, levels, read, scene_rows

AUTUMN = datetime(2024, 10, 27, 1)  # UTC, when Berlin's clocks go back
SPRING = datetime(2024, 3, 31, 1)


def log_at(times):
    return [hackrf_row(time, 1e8, [-1]) for time in times]


def local(times, zone="Europe/Berlin"):
    return [t.replace(tzinfo=UTC).astimezone(ZoneInfo(zone)).replace(tzinfo=None) for t in times]


def test_spellings_of_the_time(tmp_path):
    stamps = ["12:00:00.000123", "12:00:01", "12:00:02.5", "1:00:00 PM", " 13:00:01 "]
    for skip in range(len(stamps)):
        sweep = read(tmp_path, log_at([f"2024-03-05, {stamp}" for stamp in stamps[skip:]]))
        assert sweep.times.tolist() == [at(s) for s in (123e-6, 1, 2.5, 3600, 3601)[skip:]]


@pytest.mark.parametrize(
    ("zone", "hours"),
    [("Asia/Tokyo", 9), ("UTC", 0), ("-03:30", -3.5), ("UTC+2", 2), (ZoneInfo("Europe/Berlin"), 1)],
)
def test_timezone_converts_to_utc(tmp_path, zone, hours):
    sweep = read(tmp_path, log_at([START]), timezone=zone)
    assert sweep.utc
    assert sweep.times.tolist() == [at(-3600 * hours)]


def test_timezone_leaves_utc_and_absent_times_alone(tmp_path):
    for name, times in [("soapy_power", [START]), ("hackrf_sweep_binary", [None])]:
        sweep = read(tmp_path, scene_rows(name, levels(20, 1)), timezone="Asia/Tokyo")
        assert sweep.times.tolist() == times


@pytest.mark.parametrize(
    ("change", "minutes"),
    [
        (SPRING, range(-90, 90, 10)),
        (AUTUMN, range(-90, 90, 10)),
        (AUTUMN, range(-100, 100, 45)),
        (AUTUMN, range(-150, 151, 60)),  # hourly: the same stamp twice
        (AUTUMN, range(-90, -10, 10)),  # ends in the first pass
        (AUTUMN, range(20, 90, 10)),  # starts in the second
        (AUTUMN, range(-20, 20, 10)),
        (AUTUMN, [-10, -10, -10, 5, 5]),
    ],
)
def test_daylight_saving(tmp_path, change, minutes):
    times = [change + timedelta(minutes=minute) for minute in minutes]
    assert read(tmp_path, log_at(local(times)), timezone="Europe/Berlin").times.tolist() == times


def test_log_inside_the_repeated_hour_warns(tmp_path):
    with pytest.warns(UserWarning, match="line 1: this time occurs twice"):
        sweep = read(tmp_path, log_at(["2024-10-27, 02:30:00"]), timezone="Europe/Berlin")
    assert sweep.times[0] == np.datetime64("2024-10-27T00:30")


def test_time_that_the_zone_skips_is_refused(tmp_path):
    log = log_at(["2024-03-31, 01:59:00", "2024-03-31, 02:01:00"])
    with pytest.raises(ValueError, match=r"line 2: 2024-03-31 02:01:00 does not exist in Europe"):
        read(tmp_path, log, timezone="Europe/Berlin")


@pytest.mark.parametrize("zone", ["Mars/Olympus", "", "Europe", "+25:00", 2, "../x"])
def test_unknown_timezone(tmp_path, zone):
    with pytest.raises(ValueError, match="timezone should be"):
        read(tmp_path, log_at([START]), timezone=zone)


def test_soapy_binary_times_are_shifted_back_by_the_timezone(tmp_path):
    log = scene_rows("soapy_power_binary", levels(20, 1))
    assert read(tmp_path, log, timezone="-05:00").times.tolist() == [at(-5 * 3600)]


def test_real_soapy_text_and_binary_of_one_sweep_agree_given_the_timezone(data_dir):
    text = read_sweep(data_dir / "sweeps" / "soapy_power_text.csv", timezone="+09:00")
    binary = read_sweep(data_dir / "sweeps" / "soapy_power_binary.csv", timezone="+09:00")
    np.testing.assert_allclose(binary.power, text.power, rtol=1e-5)
    assert binary.times.astype("datetime64[s]") == text.times
