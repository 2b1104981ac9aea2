"""The memory for labelled readings follows their number, and not the size of their tensor."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktensorcart import from_db, map_campaign
from sktensorcart.export.activity import campaign_spells
from sktensorcart.export.files import write_data
from sktensorcart.export.report.contents import of_labels
from sktensorcart.io import limits, read_campaign

SENSORS = pd.DataFrame({"name": list("abcd"), "x": [0, 30, 0, 30], "y": [0, 0, 30, 30]})
START = np.datetime64("2024-05-01T08:00:00")


def read(folder, rows, sensors=SENSORS, **options):
    sensors.to_csv(folder / "sensors.csv", index=False)
    pd.DataFrame(rows).to_csv(folder / "readings.csv", index=False)
    return read_campaign(folder / "sensors.csv", folder / "readings.csv", **options)


def tags_in_turn(n_tags, n_packets):
    """Return the rows of packets ten seconds apart, each of which all sensors hear."""
    places = np.random.default_rng(0).uniform(3, 27, (n_tags, 2))
    packets, sensors = np.divmod(np.arange(4 * n_packets), 4)
    tags = packets % n_tags
    metres = np.linalg.norm(places[tags] - SENSORS[["x", "y"]].to_numpy()[sensors], axis=1)
    return {
        "time": START + 10 * packets,
        "sensor": SENSORS.name.to_numpy()[sensors],
        "label": [f"tag-{tag}" for tag in tags],
        "power_db": (-40 - 25 * np.log10(metres)).round(1),
    }


def test_labels_are_averaged_into_slots_with_gains_and_zeros(tmp_path):
    rows = {
        "time": START + np.array([0, 20, 0, 0, 0, 70, 70]),
        "sensor": list("aabcdab"),
        "label": list("ppqppqq"),
        "power_mw": [1.0, 3.0, 5.0, 0.0, 6.0, 7.0, 8.0],
    }
    columns = {"label": "label", "level": "power_mw"}
    sensors = SENSORS.assign(gain_db=[0, 10, 0, 0])
    campaign = read(tmp_path, rows, sensors, columns=columns, slot=60, missing="")
    expected = np.full((4, 2, 2), np.nan)
    expected[[0, 1, 2, 3, 0, 1], [0, 1, 0, 0, 1, 1], [0, 0, 0, 0, 1, 1]] = 2, 0.5, 0, 6, 7, 0.8
    assert_allclose(campaign.tensor, expected)


def test_memory_follows_the_readings(tmp_path, monkeypatch):
    rows = tags_in_turn(500, 2000)
    monkeypatch.setattr(limits, "MAX_ENTRIES", 100)  # so that any use of a whole tensor fails
    found = map_campaign(read(tmp_path, tags_in_turn(3, 12)))._found
    write_data(tmp_path, found)
    assert pd.read_csv(tmp_path / "activity.csv").label.tolist() == ["tag-0", "tag-1", "tag-2"] * 4
    assert [source.duty_cycle for source in found.result.sources] == [1 / 3] * 3
    tracemalloc.start()
    try:
        campaign = read(tmp_path, rows)
        spells = campaign_spells(found.result, campaign)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert campaign.shape == (4, 500, 2000) and len(spells) == 12
    assert peak < 8 * np.prod(campaign.shape) / 4
    shown = of_labels(found.result, campaign, found.parts)
    assert shown.on[1].tolist() == [1, 501, 1001, 1501]
    assert np.nanmax(shown.waterfall) == pytest.approx(from_db(rows["power_db"].max()))
