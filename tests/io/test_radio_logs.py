"""Logs of LoRa networks and phones, under the headings that their programs write."""

import json
import warnings

import numpy as np
import pytest

from sktensorcart.io import ReadError, read_campaign, read_route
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


STEPS = np.arange(40)
LEVELS = -70 - STEPS // 2


def route(path, **options):
    """Return the route and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read_route(path, **options), " ".join(str(each.message) for each in caught)


def drive(tmp_path, header, cells, levels=LEVELS):
    rows = [f"{1751356800 + 5 * t},{20 * t},{t % 3},{levels[t]},{cells(t)}" for t in STEPS]
    return write(tmp_path / "drive.csv", f"time,x,y,rssi,{header}", rows)


@pytest.mark.parametrize("heading", ["gwaddr", "gateway_id", "gtw_id", "Gateway"])
def test_gateways_that_hear_a_tracker_in_turn_stay_apart(tmp_path, heading):
    campaign, _ = route(drive(tmp_path, f"device_id,{heading}", lambda t: f"car,g{t // 20}"))
    assert campaign.labels == ["g0", "g1"]
    np.testing.assert_allclose(to_db(campaign.tensor[20:, 1, 0]), LEVELS[20:], atol=1e-4)
    assert np.isnan(campaign.tensor[20:, 0]).all()


def test_a_lone_gateway_is_one_bin_on_all_channels(tmp_path):
    campaign, _ = route(drive(tmp_path, "gwaddr,freq", lambda t: f"g0,{868.1 + t % 3 / 5:.1f}"))
    assert campaign.labels == ["g0"]
    np.testing.assert_allclose(to_db(campaign.tensor[:, 0, 0]), LEVELS, atol=1e-4)


def test_transmitters_behind_their_own_gateways_keep_their_names(tmp_path):
    campaign, _ = route(drive(tmp_path, "bssid,gateway", lambda t: f"ap{t // 10},g{t // 20}"))
    assert campaign.labels == ["ap0", "ap1", "ap2", "ap3"]


def test_several_devices_at_several_gateways_are_refused(tmp_path):
    with pytest.raises(ReadError, match="could be any of 'gateway_id', 'device_id'"):
        route(drive(tmp_path, "device_id,gateway_id", lambda t: f"car{t % 2},g{t // 20}"))


def test_a_trackers_uplinks_give_each_hotspots_own_level(tmp_path):
    records = [
        {
            "dev_eui": "6081F9",
            "reported_at": 1751356800000 + 5000 * t,
            "decoded": {"payload": {"latitude": 52 + t / 5000, "longitude": 13, "rssi": -40 - t}},
            "hotspots": [
                {"id": f"h{n}", "lat": 52 + n, "long": 13, "rssi": -70 - 9 * n - t // 2}
                for n in range(2)
            ],
        }
        for t in range(40)
    ]
    first, *others = map(json.dumps, records)
    campaign, _ = route(write(tmp_path / "uplinks.jsonl", first, others))
    assert campaign.labels == ["h0", "h1"]
    np.testing.assert_allclose(to_db(campaign.tensor[:, 1, 0]), LEVELS - 9, atol=1e-4)


@pytest.mark.parametrize("heading", ["frequencyMhz", "centerFreqMHz", "Frequency..MHz."])
def test_a_unit_may_be_joined_to_the_word_frequency(tmp_path, heading):
    campaign, _ = route(drive(tmp_path, f"bssid,{heading}", lambda t: "ap,2412"))
    assert campaign.frequencies.tolist() == [2412e6]


def test_one_level_that_no_receiver_hears_is_a_gap(tmp_path):
    campaign, said = route(drive(tmp_path, "CellID", lambda t: 7, np.r_[-340, LEVELS[1:]]))
    np.testing.assert_allclose(to_db(campaign.tensor[:, 0, 0]), LEVELS[1:], atol=1e-4)
    assert "took the level -340 for no reading" in said


@pytest.mark.parametrize(("aside", "n_kept"), [(0, 124), (3000, 120)])
def test_a_short_drive_between_two_walks_is_kept(tmp_path, aside, n_kept):
    east = np.r_[np.arange(60), 300 + 250 * np.arange(4), 1300 + np.arange(60)]
    north = np.r_[np.zeros(60), np.full(4, aside), np.zeros(60)]
    rows = [f"{1751356800 + 15 * t},{east[t]},{north[t]},{-60 - t // 4}" for t in range(124)]
    campaign, _ = route(write(tmp_path / "walks.csv", "time,x,y,rssi", rows))
    assert campaign.shape[0] == n_kept
