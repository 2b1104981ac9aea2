"""Logs of LoRa networks and phones, under the headings that their programs write."""

import numpy as np
import pytest

from sktensorcart.io import read_campaign
from sktensorcart.io.times import parse_time
from sktensorcart.units import to_db

pytest.importorskip("pandas")


def write(path, header, rows):
    path.write_text("\n".join([header, *rows, ""]))
    return path


def test_a_lone_device_that_hops_is_one_bin(tmp_path):
    sensors = write(tmp_path / "sensors.csv", "name,x,y", ["g0,0,0", "g1,90,0", "g2,0,90"])
    rows = [
        f"2025-07-01 08:{t:02}:00,g{n},aabb,{868.1 + 0.2 * (t % 3):.1f},{-70 - n - t}"
        for t in range(9)
        for n in range(3)
    ]
    packets = write(tmp_path / "packets.csv", "time,gateway,deveui,frequency,rssi", rows)
    campaign = read_campaign(sensors, packets)
    assert campaign.labels == ["aabb"]
    expected = -70 - np.add.outer(np.arange(3), np.arange(9))
    np.testing.assert_allclose(to_db(campaign.tensor[:, 0]), expected, atol=1e-4)


def test_a_clock_without_zeros_may_follow_a_date_with_them():
    assert parse_time("2025-07-01 8:0:5")[1:] == parse_time("2025-07-01 08:00:05")[1:]
    assert parse_time("2025-07-01 08:00:5") is None
