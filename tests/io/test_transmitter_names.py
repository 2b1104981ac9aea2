"""Transmitters are told apart by as many columns as it takes, also under nested headings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sktensorcart import to_db
from sktensorcart.io import ReadError, read_route
from tests.support.logged_tables import NAMES, RSSI, TIMES, assert_levels, read

STEPS = np.arange(24)


def drive(folder, headings, transmitters, **options):
    """Read a route past each transmitter in turn; return it and the warnings."""
    rows = [
        [10 * step, 50 * n, -60 - step - n, *cells]
        for n, cells in enumerate(transmitters)
        for step in STEPS
    ]
    table = pd.DataFrame(rows, columns=["x", "y", "level", *headings.split()])
    table.to_csv(folder / "drive.txt", sep="\t", index=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        return read_route(folder / "drive.txt", **options), [str(w.message) for w in caught]


MASTS = [(5101, 1), (5207, 1), (5333, 2)]


@pytest.mark.parametrize(
    ("headings", "transmitters", "heading", "names"),
    [
        ("Node CellID", MASTS, "Node+CellID", "5101_1 5207_1 5333_2"),
        ("Node CellID", [(5101, 1), (5207, 2)], "CellID", "1 2"),
        ("mcc mnc lac cellid", [(262, 1, 7, 9), (262, 1, 8, 9)], "lac+cellid", "7_9 8_9"),
        ("earfcn pci", [(1300, 5), (6300, 5), (6300, 6)], "earfcn+pci", "1300_5 6300_5 6300_6"),
        ("eci earfcn pci", [(77, 13, 5), ("", 63, 5), ("", 63, 6)], "earfcn+pci", "13_5 63_5 63_6"),
        ("uuid major minor", [("f7", 1, 1), ("f7", 2, 1)], "major+minor", "1_1 2_1"),
        ("model id battery_ok", [("A", 7, 1), ("B", 7, 0)], "model+id", "A_7 B_7"),
        ("model id channel", [("A", 7, 1), ("A", 7, 2), ("A", 8, "")], "id+channel", "7_1 7_2 8"),
        ("model id channel", [("A", 7, 37), ("A", 7, 38), ("A", 8, 39)], "id", "7 8"),
        ("devEui devAddr", [("a1", "0f"), ("a1", "1f"), ("b2", "2f")], "devEui", "a1 b2"),
    ],
)
def test_a_label_takes_the_fewest_columns(tmp_path, headings, transmitters, heading, names):
    route, said = drive(tmp_path, headings, transmitters)
    assert (route.columns["label"], sorted(route.labels)) == (heading, names.split())
    assert not any(f"'{part}'" in text for part in heading.split("+") for text in said)


def test_a_joined_name_selects_one_transmitter(tmp_path):
    route, _ = drive(tmp_path, "Node CellID", MASTS, label="5207_1")
    np.testing.assert_allclose(to_db(route.tensor).ravel(), -61 - STEPS)
    assert drive(tmp_path, "Node CellID", MASTS, label="2")[0].labels == ["2"]
    with pytest.raises(ReadError, match="'5101_1', '5207_1'"):
        drive(tmp_path, "Node CellID", MASTS, label="1")


def test_several_columns_can_be_given_and_a_real_heading_wins(tmp_path):
    route, said = drive(tmp_path, "a b", MASTS, columns={"label": "b + a"})
    assert (route.labels, said) == (["1_5101", "1_5207", "2_5333"], [])
    route, _ = drive(tmp_path, "a b a+b", [(1, 1, "p"), (1, 1, "q")], columns={"label": "a+b"})
    assert route.labels == ["p", "q"]


@settings(max_examples=15, deadline=None)
@given(st.sets(st.tuples(*[st.integers(1, 3)] * 3), min_size=1, max_size=5))
def test_no_two_cells_are_merged(tmp_path_factory, cells):
    route, _ = drive(tmp_path_factory.mktemp("cells"), "tac enb ci", sorted(cells))
    assert len(route.labels) == len(cells)


def test_a_refusal_shows_the_likely_columns(tmp_path):
    (tmp_path / "r.csv").write_text("a,b,c,d,e,x,y,rssi,heard\n1,1,1,1,1,0,0,-70,-71\n")
    with pytest.raises(ReadError, match="likeliest columns are 'rssi', 'heard'"):
        read_route(tmp_path / "r.csv", columns={"level": "strength"})


def uplinks(fields):
    """Return the lines of a table with a row for each of two devices, slot and gateway."""
    rows = [
        fields(device, t, f"{TIMES[t]}Z", f"{TIMES[t] + n + 1}Z", NAMES[n], RSSI[t, n] - 9 * device)
        for t, device, n in np.ndindex(len(TIMES), 2, len(NAMES))
    ]
    return pd.DataFrame(rows).to_csv(index=False).splitlines()


def chirpstack(device, count, time, late, gateway, level):
    return {
        "deduplicationId": f"5c8d-{device}-{count}",
        "time": time,
        "deviceInfo.deviceProfileName": "tracker",
        "deviceInfo.deviceName": f"cow-{device}",
        "deviceInfo.devEui": f"02005efffe10000{device}",
        "devAddr": f"00af0{device}{count // 12}",
        "fCnt": count,
        "object.rssi": -50 - count,
        "object.time": count,
        "rxInfo.gatewayId": gateway,
        "rxInfo.nsTime": late,
        "rxInfo.rssi": level,
        "rxInfo.snr": 7.5,
        "txInfo.frequency": 868100000 + 200000 * (count % 3),
    }


def things_stack(device, count, time, late, gateway, level):
    message = {
        "f_cnt": count,
        "decoded_payload.time": 0,
        "decoded_payload.frequency": 50,
        "rx_metadata.gateway_ids.gateway_id": gateway,
        "rx_metadata.gateway_ids.eui": f"7076FF007906001{NAMES.index(gateway)}",
        "rx_metadata.time": late,
        "rx_metadata.timestamp": 1453994219 + count,
        "rx_metadata.channel_rssi": level - count % 2,
        "rx_metadata.rssi": level,
        "rx_metadata.received_at": late,
        "settings.frequency": 868100000 + 200000 * (count % 3),
        "settings.time": late,
        "received_at": late,
    }
    return {
        "end_device_ids.device_id": f"cow-{device}",
        "end_device_ids.application_ids.application_id": "herd",
        "end_device_ids.dev_eui": f"02005EFFFE10000{device}",
        "end_device_ids.dev_addr": f"00AF0{device}{count // 12}",
        "received_at": time,
    } | {f"uplink_message.{name}": value for name, value in message.items()}


@pytest.mark.parametrize("fields", [chirpstack, things_stack])
def test_nested_headings_need_no_setting(tmp_path, fields):
    with pytest.warns(UserWarning, match="left out the columns"):
        campaign = read(tmp_path, uplinks(fields))
    assert campaign.labels == ["cow-0", "cow-1"]
    assert campaign.frequencies.tolist() == [868.3e6] * 2
    np.testing.assert_array_equal(campaign.times, TIMES)
    assert_levels(campaign)


def test_the_end_of_a_path_names_a_column_if_it_names_one(tmp_path):
    with pytest.warns(UserWarning, match="left out the columns"):
        campaign = read(tmp_path, uplinks(chirpstack), columns={"label": "devEui"})
    assert campaign.columns["label"] == "deviceInfo.devEui"
    with pytest.raises(ReadError, match=r"any of 'object\.rssi', 'rxInfo\.rssi'"):
        read(tmp_path, uplinks(chirpstack), columns={"level": "rssi"})


def test_a_phones_log_gives_each_cells_own_level(tmp_path):
    """The headings are Network Survey's, which names only the serving cell in full."""
    header = "deviceTime,x,y,recordNumber,mcc,mnc,tac,eci,earfcn,pci,rsrp,signalStrength"
    cells = ["262,1,100,1000000,100,262,{},-51", ",,,,6300,262,{},", ",,,,100,17,{},"]
    rows = [
        f"{TIMES[t]}+02:00,{10 * t},{t % 3},{3 * t + n},{cell.format(-80 - t - 9 * n)}"
        for t in STEPS
        for n, cell in enumerate(cells)
    ]
    rows[0] = rows[0].replace("-51", "-53")
    (tmp_path / "lte.csv").write_text("\n".join([header, *rows, ""]))
    with pytest.warns(UserWarning) as caught:
        route = read_route(tmp_path / "lte.csv", label="6300_262")
    assert "took 'rsrp'" in str(caught[0].message)
    np.testing.assert_allclose(to_db(route.tensor).ravel(), -89 - STEPS)
