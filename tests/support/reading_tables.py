"""Tables of readings under the headings that other programs give them."""

import numpy as np

NAMES = ["attic", "shed", "Front Door", "barn"]
SENSORS = "name,x,y\nattic,0,0\nshed,90,0\nFront Door,0,90\nbarn,90,90\n"
DB = -np.array([[58, 59, 57], [66, 64, 65], [71, 73, 72], [80, 79, 82]])  # (sensors, slots)
OTHER_DB = DB[::-1] - 2
TIMES = np.datetime64("2025-03-14T08:00:00") + 10 * np.arange(3)


def rows(form, db=DB, **fixed):
    """Fill in a line for each reading, slot by slot."""
    return [
        form.format(
            time=TIMES[t],
            clock=str(TIMES[t])[11:],
            unix=TIMES[t].astype(int),
            name=name,
            slug=name.lower().replace(" ", "_"),
            level=db[n, t],
            n=n,
            t=t,
            row=4 * t + n,
            **fixed,
        )
        for t in range(3)
        for n, name in enumerate(NAMES)
    ]


def table(header, *groups):
    """Join groups of rows so that they take turns."""
    return "\n".join([header, *(row for turn in zip(*groups, strict=True) for row in turn), ""])


def wide(heading, db=DB, lead="Time", form="{}"):
    header = ",".join([lead, *(heading.format(name) for name in NAMES)])
    return table(header, [",".join([form.format(TIMES[t]), *map(str, db[:, t])]) for t in range(3)])


def annotated(field, db=DB):
    """Write one of the tables of InfluxDB's annotated CSV."""
    notes = (
        "#group,false,false,true,true,false,false,true,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,"
        "string,string\n#default,_result,,,,,,,,\n"
    )
    form = ",,{n},2025-03-14T00:00:00Z,2025-03-15T00:00:00Z,{time}Z,{level},{field},ble,{name}"
    header = ",result,table,_start,_stop,_time,_value,_field,_measurement,host"
    return table(notes + header, rows(form, db, field=field))


def two_tags(heading, a="keys", b="cat"):
    form = "{time},{name},{tag},{level}"
    return table(f"time,node,{heading},rssi", rows(form, tag=a), rows(form, OTHER_DB, tag=b))


EXPORTS = {
    "grafana rows": table('"Series";"Time";"Value"', rows('"{name}";"{time}Z";{level}')),
    "grafana series": table("Time,Metric,Value", rows('{time},"rssi {{host: {name}}}",{level}')),
    "grafana columns": wide('"rssi {{node=""{}""}}"'),
    "grafana aliases": wide("{} RSSI"),
    "influx 1": table("name,time,host,value", rows("rssi,{unix}000000000,{name},{level}")),
    "influx 1 tags": table("name,tags,time,mean", rows("rssi,host={name},{unix},{level}")),
    "influx 2": annotated("rssi") + "\n" + annotated("snr", DB + 70),
    "home assistant": table(
        "entity_id,state,last_changed",
        rows("sensor.{slug}_pressure,1013,{time}.000Z"),
        rows("sensor.{slug}_signal_strength,{level},{time}.000Z"),
    ),
    "espresense": table(
        "received,topic,rssi@1m,rssi,distance",
        rows("{time},espresense/devices/keys/{slug},-59,{level},{row}.5"),
    ),
    "lorawan": table(
        "received_at,f_cnt,gateway_id,channel_rssi,rssi,snr,spreading_factor",
        rows("{time}.000000000Z,{t},{name},{level},{level},-{row}.25,7"),
    ),
    "slugs": table("time,room,rssi", rows("{time},{slug},{level}")),
    "joined words": table("Time,TagRSSI,NodeId", rows("{time},{level},{name}")),
    "a sender's power": table("time,rx,power,rssi", rows("{time},{name},14,{level}")),
    "a temperature": table("T,when,who,pegel", rows("2{t}.5,{time},{name},{level}")),
    "german": "Messung, Hof, Nord\n"
    + table("Datum;Uhrzeit;Empfänger;Pegel", rows("14.03.2025;{clock};{name};{level},0")),
    "no known word": table("a b c", rows('{unix} {level} "{name}"')),
    "wide": wide("{}", lead="Zeitpunkt"),
}
