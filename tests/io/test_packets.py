"""Tables of packets for each receiver, records that list gateways, and dashboards' exports."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart.io import ReadError, read_campaign
from sktensorcart.units import to_db

NAMES = ["mill", "dock", "kiln", "yard"]
START = datetime(2025, 5, 6, 7)
SECONDS = [0, 47, 131, 150, 262, 301, 420, 433, 577, 640]
HEADINGS = ["time", "tag", "rssi", "snr"]


def level(n, tag=0, t=0):
    return -60 - 5 * n - 2 * tag - t % 3


LEVELS = np.fromfunction(level, (4, 2, len(SECONDS)))


def stamp(seconds):
    return (START + timedelta(seconds=seconds)).isoformat(" ")


def packets(n, late=0):
    return [
        {"time": stamp(s + late), "tag": name, "rssi": level(n, tag, t), "snr": 9}
        for t, s in enumerate(SECONDS)
        for tag, name in enumerate(["keys", "bike"])
    ]


def table(rows, headings=HEADINGS):
    lines = [headings, *([row.get(each, "") for each in headings] for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def read(folder, texts=None, readings=None, extra=None, **options):
    """Return the campaign of the files in `texts`, or of `readings`, and what was warned of."""
    rows = [{"name": name, "x": 90 * (n % 2), "y": 90 * (n // 2)} for n, name in enumerate(NAMES)]
    for n, row in enumerate(rows):
        row |= {heading: cells[n] for heading, cells in (extra or {}).items()}
        if readings is None:
            row["file"] = f"{row['name']}*"
    (folder / "sensors.csv").write_text(table(rows, list(rows[0])))
    for name, text in (texts or {"all.txt": readings}).items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    with warnings.catch_warnings(record=True, action="always") as caught:
        campaign = read_campaign(folder / "sensors.csv", readings and folder / "all.txt", **options)
    return campaign, " ".join(str(each.message) for each in caught)


def files(**changed):
    return {name: table(packets(n)) for n, name in enumerate(NAMES)} | changed


def test_tables_of_packets_give_what_their_joined_table_does(tmp_path):
    campaign, _ = read(tmp_path, files())
    rows = [row | {"receiver": name} for n, name in enumerate(NAMES) for row in packets(n)]
    joined, _ = read(tmp_path, readings=table(rows, ["receiver", *HEADINGS]))
    assert_allclose(to_db(campaign.tensor), LEVELS)
    assert_array_equal(campaign.tensor, joined.tensor)
    assert_array_equal(campaign.times, joined.times)
    assert campaign.labels == joined.labels == ["keys", "bike"]
    assert campaign.columns == {"time": "time", "level": "rssi", "label": "tag"}


def test_files_may_be_several_and_differ_in_their_columns(tmp_path):
    texts = files(
        mill=table(packets(0)[:7]),
        mill2=table(packets(0)[7:], ["rssi", "note", "tag", "time"]),
        mill3="",
        dock=table(packets(1)[::-1]).replace(",", ";").replace("rssi", "RSSI (dBm)"),
        kiln="Kiln, May\n" + table(packets(2)).replace("time", "timestamp"),
    )
    assert_allclose(to_db(read(tmp_path, texts)[0].tensor), LEVELS)


def test_each_receiver_has_its_zone_and_gain(tmp_path):
    extra = {"timezone": ["UTC", "+02:00", "UTC", "UTC"], "gain_db": [0, 0, 3, 0]}
    campaign, _ = read(tmp_path, files(dock=table(packets(1, late=7200))), extra=extra)
    assert campaign.utc
    assert campaign.times[0] == np.datetime64(START)
    assert_allclose(to_db(campaign.tensor), LEVELS - np.reshape(extra["gain_db"], (4, 1, 1)))


def test_the_options_of_a_table_apply(tmp_path):
    texts = {name: text.replace("rssi", "pegel") for name, text in files().items()}
    campaign, _ = read(tmp_path, texts, columns={"level": "pegel"}, label="bike", missing=-62)
    assert_allclose(to_db(campaign.tensor), np.where(LEVELS == -62, np.nan, LEVELS)[:, 1:])


@pytest.mark.parametrize("text", ["", table([])])
def test_a_receiver_may_have_heard_nothing(tmp_path, text):
    campaign, said = read(tmp_path, files(mill=text))
    assert "no readings for 'mill'" in said
    assert np.isnan(campaign.tensor[0]).all()
    assert_allclose(to_db(campaign.tensor[1:]), LEVELS[1:])


def test_clocks_a_second_apart_pair_the_readings_of_a_packet(tmp_path):
    texts = {name: table(packets(n, [1, 0, 2, 0.4][n])) for n, name in enumerate(NAMES)}
    campaign, _ = read(tmp_path, texts)
    assert_allclose(to_db(campaign.tensor), LEVELS)
    assert_array_equal(campaign.times, np.array(list(map(stamp, SECONDS)), "datetime64[us]"))


def test_readings_every_second_are_not_taken_for_one_packet(tmp_path):
    texts = {
        name: table([{"time": stamp(t), "rssi": level(n, 0, t)} for t in range(10)])
        for n, name in enumerate(NAMES)
    }
    assert_allclose(to_db(read(tmp_path, texts)[0].tensor), LEVELS[:, :1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2025-05-06, 07:00:00, 1000000, 1002000, 1000, 8, -50, -51\n", "all tables of packets"),
        (table(packets(2), ["time", "tag", "snr"]), "nothing under 'rssi'"),
    ],
)
def test_a_file_that_is_unlike_the_others_is_named(tmp_path, text, words):
    with pytest.raises(ReadError, match=words) as caught:
        read(tmp_path, files(kiln=text))
    assert caught.value.path == tmp_path / "kiln"


def test_packets_without_levels_are_not_refused_as_sweep_logs(tmp_path):
    texts = dict.fromkeys(NAMES, table(packets(0), ["time", "tag", "snr"]))
    with pytest.raises(ReadError, match=r"no column looks like levels.*'snr'"):
        read(tmp_path, texts)


def test_sweep_logs_under_a_header_stay_sweep_logs(tmp_path):
    rows = "".join(f"2025-05-06, 07:00:0{t}, 1000000, 1002000, 1000, 8, -50, -51\n" for t in (0, 5))
    texts = dict.fromkeys(NAMES, "date, time, Hz low, Hz high, Hz step, samples, dB, dB\n" + rows)
    assert_allclose(to_db(read(tmp_path, texts)[0].tensor[0, :, 0]), [-50, -51])
    with pytest.raises(ValueError, match=r"label is for .* not logs"):
        read(tmp_path, texts, label="keys")


def influx(*tables):
    """Write annotated CSV from (datatype, tags' headings, rows of value, field and tags)."""
    text = ""
    for kind, tags, rows in tables:
        text += f"#group,false,false,true,true,false,false,true,true{',true' * len(tags)}\n"
        text += f"#datatype,string,long{',dateTime:RFC3339' * 3},{kind},string,string"
        text += f"{',string' * len(tags)}\n#default,_result{',' * (7 + len(tags))}\n"
        text += f",result,table,_start,_stop,_time,_value,_field,_measurement,{','.join(tags)}\n"
        span = "2025-05-06T00:00:00Z,2025-05-07T00:00:00Z"
        for k, row in enumerate(rows):
            for t in range(3):
                text += f",,{k},{span},2025-05-06T07:00:{t}0Z,{','.join(map(str, row))}\n"
        text += "\n"
    return text


def series(field, value, *tags, measurement="dBm"):
    return [(value(n), field, measurement, *tags, name) for n, name in enumerate(NAMES)]


def grafana(pattern):
    head = ",".join(f'"{each}"' for each in ["Time", *(pattern.replace("@", n) for n in NAMES)])
    rows = [f"{stamp(10 * t)},{','.join(str(level(n)) for n in range(4))}\n" for t in range(3)]
    return f"\ufeff{head}\n" + "".join(rows)


DASHBOARDS = {
    "grafana's tags": grafana("wifi.mean { host: @ }"),
    "grafana's labels": grafana('rssi{instance=""@"", job=""node""}'),
    "text fields": influx(
        ("double", ["entity_id"], series("value", level)),
        ("string", ["entity_id"], series("device_class_str", lambda _: "signal_strength")),
    ),
    "several fields": influx(
        ("double", ["host"], series("rssi", level, measurement="ble")),
        ("double", ["host"], series("snr", lambda n: n, measurement="ble")),
    ),
    "several measurements and fields": influx(
        ("double", ["host"], series("value", level) + series("count", lambda n: 7 + n)),
        ("double", ["host"], series("value", lambda n: 20 + n, measurement="°C")),
    ),
    "home assistant": "entity_id,state,last_changed\n"
    + "".join(
        f"sensor.{name}_{what},{value},2025-05-06T07:00:{t}0.000Z\n"
        for n, name in enumerate(NAMES)
        for what, value in [("signal_strength", level(n)), ("battery", 80)]
        for t in range(3)
    ),
}


@pytest.mark.parametrize("kind", DASHBOARDS)
def test_a_dashboards_export_gives_its_levels(tmp_path, kind):
    campaign, _ = read(tmp_path, readings=DASHBOARDS[kind])
    assert_allclose(to_db(campaign.tensor), np.tile(LEVELS[:, :1, :1], 3))
