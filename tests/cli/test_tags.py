"""The command tracks all labels together, and calibrates from transmitters that are known."""

import io
import json
import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktensorcart import (
    StructuredCPCartographer,
    from_db,
    load,
    map_campaign,
    path_loss_gains,
    to_db,
)
from sktensorcart.cli import main
from sktensorcart.cli.watching import command
from sktensorcart.datasets import make_tag_scene
from sktensorcart.io import Campaign, ReadError
from tests.support.rates import passes
from tests.support.reports import read_report

START = pd.Timestamp("2025-06-01")
CLEAR = {"n_sensors": 16, "shadowing_db": 1.0, "fading_db": 2.0, "heard": 0.6}


def write(folder, scene, jitter=0.0):
    """Write the sensors, and return the lines of the readings. Tag 2 comes late."""
    pd.DataFrame(scene.sensors, columns=["x", "y"]).rename("gw{}".format).to_csv(
        folder / "sensors.csv", index_label="name"
    )
    m, n = np.nonzero(np.isfinite(scene.X) & ((scene.labels != 2) | (scene.times > 100))[:, None])
    seconds = scene.times[m] + np.random.default_rng(0).uniform(0, jitter, len(m))
    table = {
        "time": (START + pd.to_timedelta(seconds, "s")).strftime("%Y-%m-%dT%H:%M:%S.%f"),
        "gateway": [f"gw{each}" for each in n],
        "tag": [f"tag{each}" for each in scene.labels[m]],
        "rssi": to_db(scene.X[m, n]).round(1),
    }
    text = pd.DataFrame(table).sort_values("time", kind="stable").to_csv(index=False)
    (folder / "readings.csv").write_text(text)
    return text.splitlines(True)


def run(name, folder, *options):
    files = folder / "sensors.csv", "--readings", folder / "readings.csv", "--out", folder / name
    return main([name, *map(str, (*files, *options))])


@pytest.fixture
def watch(monkeypatch):
    """Run `watch` until it has nothing left to read."""

    @contextmanager
    def until_idle():
        idle = []
        monkeypatch.setattr(command, "sleep", idle.append)
        yield idle

    monkeypatch.setattr(command, "_stop_signals", until_idle)
    return lambda folder, *options: run("watch", folder, "--wait", "1h", *options)


def median_miss(tracks, scene):
    seconds = (pd.to_datetime(tracks.time, format="ISO8601") - START).dt.total_seconds()
    misses = []
    for row, second in zip(tracks.itertuples(), seconds, strict=True):
        own = np.flatnonzero(scene.labels == int(row.label[3:]))
        truth = scene.positions[own[np.abs(scene.times[own] - second).argmin()]]
        misses.append(np.linalg.norm([row.x, row.y] - truth))
    return np.median(misses)


@pytest.mark.parametrize("jitter", [0.0, 0.2])
def test_online_tracks_every_label(tmp_path, no_pictures, jitter):
    scene = make_tag_scene(n_tags=4, n_packets=30, random_state=0, **CLEAR)
    write(tmp_path, scene, jitter)
    assert run("map", tmp_path, "--online") == 0
    tracks, sources = (pd.read_csv(tmp_path / "map" / f"{x}.csv") for x in ("tracks", "sources"))
    assert list(sources.label) == ["tag0", "tag1", "tag3", "tag2"]
    assert median_miss(tracks, scene) < 100
    assert_allclose(tracks.groupby("source")[["x", "y"]].last(), sources[["x", "y"]])
    model = load(tmp_path / "map" / "model.npz")
    assert_allclose(model.locations_, sources[["x", "y"]][:1], atol=1e-3)


def test_watch_tracks_every_label_across_a_restart(tmp_path, watch, capsys):
    scene = make_tag_scene(n_tags=4, n_packets=30, random_state=0, **CLEAR | {"heard": 1.0})
    lines = write(tmp_path, scene)
    (tmp_path / "readings.csv").write_text("".join(lines[: len(lines) // 5]))
    assert watch(tmp_path) == 0
    assert len(pd.read_csv(tmp_path / "watch" / "sources.csv")) == 3
    with (tmp_path / "readings.csv").open("a") as file:
        file.writelines(lines[len(lines) // 5 :])
    assert watch(tmp_path) == 0
    maps, last = load(tmp_path / "watch/sources.npz"), pd.read_csv(tmp_path / "watch/sources.csv")
    assert maps.names_ == list(last.label) and (tmp_path / "watch/sources.tif").exists()
    assert_allclose(maps.locations_, last[["x", "y"]], atol=1e-3)
    tracks = pd.read_csv(tmp_path / "watch" / "tracks.csv")
    # The last packet waits, as another label may yet come at its time.
    assert list(tracks.slot) == list(range((len(lines) - 1) // 16 - 1))
    assert median_miss(tracks, scene) < 100
    said = re.findall(r"source (\d) (appeared|gone).* label (\w+)", capsys.readouterr().out)
    assert said == [(str(n), "appeared", f"tag{tag}") for n, tag in enumerate([0, 1, 3, 2])]
    shown = read_report(tmp_path / "watch" / "report.html")[1]["sources"]
    assert [len(each["track"]) > 10 for each in shown] == [True] * 4


def test_a_labels_watch_of_format_1_goes_on(tmp_path, watch, no_pictures):
    """Such a run has no packets and no Locator, and its tracks have no column of labels."""
    scene = make_tag_scene(n_tags=2, n_packets=20, random_state=0, **CLEAR | {"heard": 1.0})
    lines, out = write(tmp_path, scene), tmp_path / "watch"
    (tmp_path / "readings.csv").write_text("".join(lines[:321]))
    assert watch(tmp_path, "--label", "tag1") == 0
    journal, path = out / ".watch" / "tracks.csv", out / ".watch" / "state.json"
    pd.read_csv(journal).drop(columns="label").to_csv(journal, index=False)
    state = json.loads(path.read_text())["state"] | {"track_bytes": journal.stat().st_size}
    del state["packets"], state["settings"]["--known"]
    path.write_text(json.dumps({"version": 1, "state": state}))
    (tmp_path / "readings.csv").write_text("".join(lines))
    assert watch(tmp_path, "--label", "tag1") == 0
    tracks = pd.read_csv(out / "tracks.csv")
    assert list(tracks.slot) == list(range(20)) and set(tracks.source) == {0}
    assert "label" not in tracks and median_miss(tracks.assign(label="tag1"), scene) < 150


def standing(seed, labelled):
    """Return eight transmitters, heard by receivers whose antennas differ by some 8 dB."""
    rng = np.random.default_rng(seed)
    sensors = 300.0 * np.array(list(np.ndindex(4, 4))) + rng.uniform(0, 100, (16, 2))
    places, gains_db = rng.uniform(100, 900, (8, 2)), rng.normal(0, 8, 16)
    power = path_loss_gains(sensors, places, 3.0, 20.0) * from_db(gains_db[:, None])
    power *= from_db(rng.normal(0, 2, power.shape))
    sent = np.eye(16, 8)[:, :, None] * (np.arange(32) // 2 % 8 == np.arange(8)[:, None])
    tensor = power[:, :, None] if labelled else np.einsum("nr,frt->nft", power, sent) + 1e-12
    tensor = tensor * rng.gamma(64, 1 / 64, tensor.shape)
    axes = 433e6 + 1e5 * np.arange(tensor.shape[1]), np.arange(tensor.shape[2]).astype("M8[s]")
    labels = list("abcdefgh") if labelled else None
    campaign = Campaign(tensor, sensors, list(map(str, range(16))), *axes, None, labels=labels)
    return campaign, places, gains_db


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("labelled", [True, False])
@passes(2, of=3)
def test_known_transmitters_give_the_receivers_gains(seed, labelled):
    campaign, places, gains_db = standing(seed, labelled)
    rows = (f"{'abcde'[r]},{433 + r / 10},{x},{y}\n" for r, (x, y) in enumerate(places[:5]))
    mapped = map_campaign(campaign, known=io.StringIO("tag,frequency (MHz),x,y\n" + "".join(rows)))
    found = mapped.sources.sort_values("peak_mhz")[["x", "y"]].to_numpy()
    assert len(found) == 8 and np.std(mapped.gains_db - gains_db) < 3
    assert_allclose(found[:5], places[:5], atol=1e-3)
    assert np.linalg.norm(found - places, axis=1)[5:].mean() < 70


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_given_floor_is_calibrated_with_the_readings():
    campaign, places, _ = standing(0, False)
    known = io.StringIO("frequency_mhz,x,y\n433,{},{}\n".format(*places[0]))
    mapped = map_campaign(campaign, StructuredCPCartographer(noise_floor=1e-12), known=known)
    assert_allclose(to_db(mapped.model.noise_floor_[:, 0]), -120 - mapped.gains_db)


def test_two_places_for_one_site_get_a_warning():
    known = io.StringIO("frequency_mhz,x,y\n433,100,100\n433.01,900,900\n")
    with pytest.warns(UserWarning) as caught:
        map_campaign(standing(0, False)[0], known=known)
    assert any("'433.01 MHz' were heard as one site" in str(each.message) for each in caught)


def test_the_known_table_is_read_in_the_encoding_given(tmp_path, no_pictures):
    lines = write(tmp_path, make_tag_scene(n_tags=2, n_packets=4, random_state=0, **CLEAR))
    (tmp_path / "readings.csv").write_text("".join(lines).replace("tag0", "юг"), "cp1251")
    (tmp_path / "known.csv").write_text("label,x,y\nюг,400,500\n", "cp1251")
    assert run("map", tmp_path, "--known", tmp_path / "known.csv", "--encoding", "cp1251") == 0
    sources = pd.read_csv(tmp_path / "map" / "sources.csv", index_col="label")
    assert list(sources.loc["юг", ["x", "y"]]) == [400, 500]


def test_the_command_writes_the_gains_and_names_what_is_unheard(
    tmp_path, capsys, watch, no_pictures
):
    scene = make_tag_scene(
        n_tags=2, n_packets=12, speed=0, random_state=0, **CLEAR | {"heard": 1.0}
    )
    write(tmp_path, scene)
    known = tmp_path / "known.csv"
    known.write_text("label,x,y\ntag1,{},{}\nlost,5,5\n".format(*scene.positions[1]))
    assert run("map", tmp_path, "--known", known) == 0
    assert "Not heard, though in --known: 'lost'" in capsys.readouterr().err
    assert list(pd.read_csv(tmp_path / "map" / "gains.csv").name) == [f"gw{n}" for n in range(16)]
    assert watch(tmp_path, "--known", known) == 0
    assert_allclose(
        pd.read_csv(tmp_path / "watch" / "sources.csv")[["x", "y"]][1:],
        scene.positions[1:2],
        atol=1e-3,
    )
    assert watch(tmp_path) == 1 and "differs in --known" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "error", "message"),
    [
        ("frequency,x,y\n433e6,1,1", ReadError, "needs a column 'label'"),
        ("label,lat,lon\na,48,11", ReadError, "x and y, as the sensors have"),
        ("label,x,y\na,1,1\na,2,2", ReadError, "line 3.*repeats the label"),
        ("label,x,y\na,1,", ReadError, "needs a position"),
        ("label,x,y\na,5e6,1", ReadError, "extent away"),
        ("label,x,y\nz,1,1", ValueError, "None of the transmitters of known was heard"),
    ],
)
def test_a_wrong_table_of_known_places_is_refused(table, error, message):
    with pytest.raises(error, match=message):
        map_campaign(standing(0, True)[0], known=io.StringIO(table + "\n"))


@passes(2, of=3)
def test_a_source_outside_is_said_to_be_with_its_bearing(seed, tmp_path, capsys):
    rng = np.random.default_rng(seed)
    scene = make_tag_scene(n_tags=1, n_packets=3, heard=1.0, random_state=seed)
    scene.X[:] = path_loss_gains(scene.sensors, [[1500.0, 1500.0]], 3.0).T
    scene.X[:] *= from_db(rng.normal(0, 1, scene.X.shape))
    write(tmp_path, scene)
    assert run("map", tmp_path) == 0
    (source,) = pd.read_csv(tmp_path / "map" / "sources.csv").itertuples()
    assert source.outside > 0.5 and abs(source.bearing_deg - 45) < 20
    assert "source 0, to the north-east" in capsys.readouterr().out
    assert "to the north-east" in (tmp_path / "map" / "report.html").read_text("utf-8")
