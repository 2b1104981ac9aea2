"""Four receivers hear two tags, and their packets are written as programs write them."""

import json
import warnings
from datetime import datetime, timedelta

import numpy as np

from sktensorcart.io import read_campaign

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


def iso(seconds):
    return stamp(seconds).replace(" ", "T") + "Z"


def chirpstack_4(tag, seconds, count, heard):
    device = {"tenantName": "Farm", "deviceName": f"cow {tag}", "devEui": f"02005efffe10000{tag}"}
    return {
        "deduplicationId": f"0000{tag}-{count}",
        "time": iso(seconds),
        "deviceInfo": device,
        "devAddr": f"00a1b2c{tag}",
        "fCnt": count,
        "object": {"temperature": 20 + count, "level": count},
        "rxInfo": [
            {"gatewayId": name, "nsTime": iso(seconds + k / 100), "rssi": db, "snr": 7 - k}
            for k, (name, db) in enumerate(heard)
        ],
        "txInfo": {"frequency": 868100000 + 200000 * (count % 3)},
    }


def chirpstack_3(tag, seconds, count, heard):
    """Only the gateways tell the time: one has no clock, and one a wrong one."""
    times = {"mill": iso(seconds - 3600), "dock": None}
    return {
        "applicationID": "7",
        "deviceName": f"cow {tag}",
        "devEUI": f"02005efffe10000{tag}",
        "rxInfo": [
            {
                "gatewayID": name,
                "name": f"mast at {name}",
                "time": times.get(name, iso(seconds)),
                "rssi": db,
                "loRaSNR": 5.5,
                "location": {"latitude": 47.1, "longitude": 9.2, "altitude": 0},
            }
            for name, db in heard
        ],
        "txInfo": {"frequency": 868100000 + 200000 * (count % 3), "dr": 5},
        "fCnt": count,
    }


def things_stack(tag, seconds, count, heard):
    gateways = [
        {
            "gateway_ids": {"gateway_id": name, "eui": name.encode().hex().upper() * 2},
            "time": iso(seconds - k / 7),
            "timestamp": 283036707 + 1009 * k + count,
            "rssi": db,
            "channel_rssi": db,
            "snr": 9,
            "received_at": iso(seconds - 0.03),
        }
        for k, (name, db) in enumerate(heard)
    ]
    return {
        "end_device_ids": {
            "device_id": f"cow-{tag}",
            "application_ids": {"application_id": "herd"},
            "dev_eui": f"02005EFFFE10000{tag}",
        },
        "correlation_ids": [f"gs:uplink:{tag}{count}"],
        "received_at": iso(seconds),
        "uplink_message": {
            "f_cnt": count,
            "decoded_payload": {"battery": 3.1},
            "rx_metadata": gateways,
            "settings": {"frequency": str(868100000 + 200000 * (count % 3)), "time": iso(seconds)},
            "received_at": iso(seconds - 0.01),
        },
    }


def uplinks(server, strangers=()):
    """Return the lines that a LoRaWAN server writes."""
    return [
        json.dumps(server(tag, s, t, [*heard, *((name, -110) for name in strangers)])) + "\n"
        for t, s in enumerate(SECONDS)
        for tag in (0, 1)
        for heard in [[(name, level(n, tag, t)) for n, name in enumerate(NAMES)]]
    ]
