"""Tables of packets for each receiver, records that list gateways, and dashboards' exports."""

import gzip
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart.io import ReadError, read_campaign
from sktensorcart.units import to_db
from tests.support.packet_tables import (
    HEADINGS,
    LEVELS,
    NAMES,
    SECONDS,
    START,
    chirpstack_3,
    chirpstack_4,
    files,
    level,
    packets,
    read,
    stamp,
    table,
    things_stack,
    uplinks,
)
from tests.support.profiles import examples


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


def test_a_sweep_log_among_tables_is_named(tmp_path):
    log = "2025-05-06, 07:00:00, 1000000, 1002000, 1000, 8, -50, -51\n"
    with pytest.raises(ReadError, match="all tables of packets") as caught:
        read(tmp_path, files(kiln=log))
    assert caught.value.path == tmp_path / "kiln"


def test_a_table_without_the_others_levels_is_named(tmp_path):
    campaign, said = read(tmp_path, files(kiln=table(packets(2), ["time", "tag", "snr"])))
    assert "kiln: nothing under 'rssi'" in said
    assert np.isnan(campaign.tensor[2]).all()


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
    "tables with other tags": influx(
        ("double", ["host"], series("rssi", level, measurement="ble")[:3]),
        ("double", ["floor", "host"], series("rssi", level, 1, measurement="ble")[3:]),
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


@pytest.mark.parametrize("server", [chirpstack_3, chirpstack_4, things_stack])
def test_a_record_that_lists_gateways_is_one_transmission(tmp_path, server):
    campaign, said = read(tmp_path, readings="".join(uplinks(server, strangers=["far"])))
    assert_allclose(to_db(campaign.tensor), LEVELS)
    assert_array_equal(campaign.times, np.array(list(map(stamp, SECONDS)), "datetime64[us]"))
    assert "'far', which the sensors table does not list, in 20 of 100 rows" in said


def test_a_record_that_lists_one_receivers_readings_keeps_their_times(tmp_path):
    lines = [json.dumps({"receiver": name, "heard": packets(n)}) for n, name in enumerate(NAMES)]
    assert_allclose(to_db(read(tmp_path, readings="\n".join(lines))[0].tensor), LEVELS)


def rtl_433(n):
    """One thermometer keys its carrier, and another shifts between two tones."""
    for k, row in enumerate(packets(n, late=n % 2)):
        off = (k * 7 + n * 3) % 11 / 1000 - 0.005
        tones = {"mod": "FSK", "freq1": round(433.88 + off, 3), "freq2": round(433.96 + off, 3)}
        radio = tones if k % 2 else {"mod": "ASK", "freq": round(433.92 + off, 3)}
        sender = {"model": ["Nexus-TH", "LaCrosse-TX"][k % 2], "id": 77, "channel": 1}
        yield {"time": row["time"], **sender, "temperature_C": k / 4, **radio, "rssi": row["rssi"]}


@pytest.mark.parametrize("form", ["csv", "json", "json.gz"])
def test_rtl_433_is_read_in_both_its_forms(tmp_path, form):
    headings = [
        "time",
        "msg",
        "codes",
        "model",
        "id",
        "channel",
        "temperature_C",
        "mod",
        "freq",
        "freq1",
        "freq2",
        "rssi",
    ]
    texts = {}
    for n, name in enumerate(NAMES):
        lines = "".join(json.dumps(row, separators=(", ", " : ")) + "\n" for row in rtl_433(n))
        text = table(rtl_433(n), headings) if form == "csv" else lines
        texts[f"{name}.{form}"] = gzip.compress(text.encode()) if form.endswith("gz") else text
    campaign, _ = read(tmp_path, texts)
    assert_allclose(to_db(campaign.tensor), LEVELS)
    assert_allclose(campaign.frequencies, 433.92e6, atol=6e3)


def test_a_sensors_table_may_be_aligned_with_spaces(tmp_path):
    rows = [
        f"{name:<12}Acme Node Mk2    {n % 2 * 90:<8}{n // 2 * 90}" for n, name in enumerate(NAMES)
    ]
    head = [
        "node ID     make and model   x (m)   y (m)",
        "---------   --------------   -----   -----",
    ]
    (tmp_path / "nodes.txt").write_text("\n".join([*head, *rows, ""]))
    heard = [row | {"receiver": name} for n, name in enumerate(NAMES) for row in packets(n)]
    (tmp_path / "heard.csv").write_text(table(heard, ["receiver", *HEADINGS[:3]]))
    with pytest.warns(UserWarning, match="make and model"):
        campaign = read_campaign(tmp_path / "nodes.txt", tmp_path / "heard.csv")
    assert_array_equal(campaign.sensors, [[0, 0], [90, 0], [0, 90], [90, 90]])
    assert_allclose(to_db(campaign.tensor), LEVELS)


@pytest.mark.parametrize("heading", ["time", "rssi", "frequency"])
def test_a_bad_cell_costs_its_row_and_is_traced_to_its_file(tmp_path, heading):
    rows = {n: [row | {"frequency": 433920000} for row in packets(n)[::2]] for n in range(4)}
    rows[2][3][heading] = "4?1x"
    texts = {name: table(rows[n], ["time", "frequency", "rssi"]) for n, name in enumerate(NAMES)}
    campaign, said = read(tmp_path, texts)
    expected = LEVELS[:, :1].copy()
    expected[2, 0, 3] = np.nan
    assert_allclose(to_db(campaign.tensor), expected)
    assert said.count("kiln, line 5") == 1


def test_a_bad_time_costs_its_row_of_a_wide_table(tmp_path):
    rows = [
        {"time": stamp(s)} | dict(zip(NAMES, LEVELS[:, 0, t], strict=True))
        for t, s in enumerate(SECONDS)
    ]
    rows[3]["time"] = "2025-05-?6"
    campaign, said = read(tmp_path, readings=table(rows, list(rows[0])))
    assert_allclose(to_db(campaign.tensor), np.delete(LEVELS[:, :1], 3, axis=2))
    assert said.count("line 5") == 1


@examples(20)
@given(st.booleans(), st.lists(st.tuples(st.integers(0, 9999), st.binary(max_size=4)), max_size=3))
def test_damage_gives_a_clear_error_or_spares_the_other_packets(tmp_path_factory, is_json, edits):
    content = ("".join(uplinks(chirpstack_4)) if is_json else table(packets(3))).encode()
    for place, piece in edits:
        start = place % len(content)
        content = content[:start] + piece + content[start + 1 :]
    source = {"readings": content} if is_json else {"texts": files(yard=content)}
    with suppress(ReadError):
        found = to_db(read(tmp_path_factory.mktemp("packets"), **source)[0].tensor[:3])
        found = found[~np.isnan(found)]
        assert np.mean((found < -59.9) & (found > -74.1)) > 0.9
