"""The command, from files to files."""

import csv
import json
import re
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from types import SimpleNamespace
from unittest.mock import Mock, patch

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from sktensorcart import StructuredCPCartographer, __version__, load, to_db
from sktensorcart.cli import main, values
from sktensorcart.datasets import make_field_scene, make_masts_scene, make_moving_scene
from sktensorcart.export import files, tables
from sktensorcart.export.pictures import draw_map
from sktensorcart.metrics import match_sources
from tests.support.network_logs import EARTH, TIMES, degrees, write_logs, write_rows
from tests.support.reports import SENSORS, read_report, two_sources

SMALL = {"n_sensors": 8, "n_bins": 12, "n_slots": 20, "n_sources": 1, "random_state": 0}


def metres_apart(row, xy):
    return EARTH.inv(float(row["longitude"]), float(row["latitude"]), *degrees(xy))[2]


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def read_features(path):
    return json.loads(path.read_text("utf-8"), parse_constant=pytest.fail)["features"]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def run(capsys):
    def run_command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run_command


@pytest.fixture
def refuses(run):
    def check(*arguments, status=1):
        code, _, error = run(*arguments)
        assert code == status
        assert error.startswith("sktensorcart: error: ") and error.count("\n") == 1
        return error

    return check


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def table(tmp_path):
    scene = make_field_scene(**SMALL)
    return write_logs(tmp_path, scene.Y, scene.sensors)


def printed_rows(printed):
    """Return the table's cells by heading. They are at least two spaces apart."""
    heading, *lines = (re.split(r"\s{2,}", x.strip()) for x in printed.split("\n\n")[1].split("\n"))
    return [dict(zip(heading, line, strict=False)) for line in lines]


@pytest.fixture(scope="module")
def demos(tmp_path_factory):
    """Run the demo both ways. Give each run's folder, printed text and figures, by file name."""
    runs, savefig = {}, Figure.savefig
    for mode in ("batch", "online"):
        run = runs[mode] = SimpleNamespace(out=tmp_path_factory.mktemp(mode), figures={})

        def keep(figure, path, run=run, render=mode == "batch"):
            run.figures[path.name] = figure
            return savefig(figure, path) if render else path.touch()

        with (
            patch.object(Figure, "savefig", keep),
            redirect_stdout(StringIO()) as printed,
            redirect_stderr(StringIO()) as errors,
        ):
            status = main(["demo", "--out", str(run.out), *["--online"] * (mode == "online")])
        assert (status, errors.getvalue()) == (0, "")
        run.printed = printed.getvalue()
    return runs


def test_thirty_logs_give_the_sources_of_the_array(run, tmp_path, out, no_pictures):
    scene = make_field_scene(random_state=0)
    sensors = scene.sensors - scene.sensors.mean(axis=0)  # so that both maps have the same north
    status, printed, errors = run("map", write_logs(tmp_path, scene.Y, sensors), "--out", out)
    assert (status, errors) == (0, "")
    direct = StructuredCPCartographer().fit(scene.Y, sensors=sensors)
    rows, features = read_rows(out / "sources.csv"), read_features(out / "sources.geojson")
    assert len(rows) == direct.rank_ == load(out / "model.npz").rank_ == 4
    saved = load(out / "model.npz")
    numbers = match_sources(direct.factors_[1].T, saved.factors_[1].T)[1]
    for true, found in zip(*match_sources(scene.spectra.T, direct.factors_[1].T), strict=True):
        row, bins = rows[numbers[found]], np.flatnonzero(scene.spectra[:, true])
        assert metres_apart(row, direct.locations_[found]) < 1
        power = to_db(direct.factors_.spatial[:, found].max())
        assert float(row["power_db"]) == pytest.approx(power, abs=0.1)
        variance = np.linalg.eigvalsh(direct.location_covariances_[found])[-1]
        assert float(row["error_radius_m"]) == pytest.approx(2.146 * variance**0.5, rel=0.02)
        band = [float(row["low_mhz"]), float(row["high_mhz"])]
        assert band == pytest.approx([99.95 + bins[0] / 10, 100.05 + bins[-1] / 10])
        assert float(row["duty_cycle"]) == pytest.approx(scene.activity[:, true].mean())
        assert row["loudest_sensor"] == f"s{scene.gains[:, true].argmax()}"
        place = [float(row["longitude"]), float(row["latitude"])]
        assert features[numbers[found]]["geometry"] == {"type": "Point", "coordinates": place}
        assert f"{band[0]:.3f}-{band[1]:.3f}" in printed and f"{place[1]:.5f}" in printed


@pytest.mark.parametrize("options", [[], ["--online"]])
def test_the_carriers_of_a_mast_are_listed_and_drawn_as_one_site(
    run, tmp_path, out, options, monkeypatch, no_pictures
):
    drawn = []
    monkeypatch.setattr(files, "draw_map", lambda *a: drawn.append(draw_map(*a)) or Mock())
    spectra, activity = np.repeat(np.eye(5, 4), 4, axis=0), np.tile(np.eye(5, 4), (6, 1))
    scene = make_masts_scene(
        n_sites=2, spectra=spectra, activity=activity, switching=0.0, random_state=0
    )
    table = write_logs(tmp_path, scene.Y, scene.sensors)
    status, printed, _ = run("map", table, "--out", out, *options)
    assert status == 0 and "Found 4 sources at 2 sites" in printed
    rows, features = read_rows(out / "sources.csv"), read_features(out / "sources.geojson")
    sites = [int(row["site"]) for row in rows]
    true = [scene.site_labels[round(10 * (float(row["peak_mhz"]) - 100)) // 4] for row in rows]
    assert sites == [int(label != true[0]) for label in true]
    assert [feature["properties"]["site"] for feature in features] == sites
    heading, *lines = (re.split(r"\s{2,}", x.strip()) for x in printed.split("\n\n")[1].split("\n"))
    assert heading[:2] == ["site", "source"] and heading[-3:] == ["latitude", "longitude", "error"]
    assert len(lines) == 6 and float(lines[0][2]) >= float(lines[3][2])
    for site, *under in (lines[:3], lines[3:]):
        assert site[1] == "2 sources" and len(site) == len(heading)
        own = [rows[int(line[0])] for line in under]
        assert [row["site"] for row in own] == [site[0]] * 2
        assert float(own[0]["peak_mhz"]) < float(own[1]["peak_mhz"])
    ax = drawn[0].axes[0]
    assert [text.get_text() for text in ax.texts] == ["Site 0 (2)", "Site 1 (2)"]
    assert len({patch.get_edgecolor() for patch in ax.patches}) == len(ax.patches) == 2


def test_the_demo_finds_its_own_sources_and_draws_them(demos):
    out = demos["batch"].out
    found, true = (
        sorted(read_rows(out / name), key=lambda row: row["low_mhz"])
        for name in ("sources.csv", "true-sources.csv")
    )
    assert len(found) == 4
    for row, truth in zip(found, true, strict=True):
        assert (row["low_mhz"], row["high_mhz"]) == (truth["low_mhz"], truth["high_mhz"])
        places = (float(each[name]) for each in (row, truth) for name in ("longitude", "latitude"))
        assert EARTH.inv(*places)[2] < 1.5 * float(row["error_radius_m"])
    assert all((out / row["file"]).is_file() for row in read_rows(out / "sensors.csv"))
    assert min(imread(out / name).std() for name in ("map.png", "factors.png")) > 0.05


@pytest.mark.parametrize("mode", ["batch", "online"])
def test_the_demo_is_numbered_as_first_heard_in_table_files_and_pictures(demos, mode):
    run = demos[mode]
    truth = sorted(read_rows(run.out / "true-sources.csv"), key=lambda row: row["first_heard"])
    rows, shown = read_rows(run.out / "sources.csv"), printed_rows(run.printed)
    assert list(shown[0])[:5] == ["source", "dB", "loudest at", "first", "last"]
    assert max(map(len, run.printed.split("\n\n")[1].splitlines())) <= 100
    model, (ax, *_) = load(run.out / "model.npz"), run.figures["map.png"].axes
    ids = list(getattr(model, "source_ids_", range(4)))
    markers = {text.get_text(): text.xy for text in ax.texts}
    for n, (row, true) in enumerate(zip(rows, truth, strict=True)):
        found, under = shown[2 * n : 2 * n + 2]
        assert (row["source"], found["source"], under["source"]) == (str(n), str(n), "true")
        for name in ("low_mhz", "high_mhz", "loudest_sensor", "first_heard", "last_heard"):
            assert row[name] == true[name]
        assert float(row["received_db"]) == pytest.approx(float(true["received_db"]), abs=0.3)
        for cells, written in (found, row), (under, true):
            assert cells["dB"] == f"{float(written['received_db']):.1f}"
            assert cells["first"] == written["first_heard"][11:]
            assert cells["latitude"] == f"{float(written['latitude']):.5f}"
        places = (float(each[name]) for each in (row, true) for name in ("longitude", "latitude"))
        assert float(under["error"][:-2]) == pytest.approx(EARTH.inv(*places)[2], abs=1)
        used = np.flatnonzero(model.factors_.spectral[:, ids.index(n)] > 0.1)
        assert 433.0875 + 0.025 * used[0] == pytest.approx(float(row["low_mhz"]), abs=1e-4)
        assert np.linalg.norm(markers[str(n)] - model.locations_[ids.index(n)]) < 50
    titles = {figure.get_suptitle() for figure in run.figures.values()}
    assert titles == {"433.1 to 434.675 MHz  |  2025-06-01 12:00:00 to 12:33:10"}


def test_online_writes_the_track_of_a_move(run, tmp_path, out, no_pictures):
    scene = make_moving_scene(n_slots=20, period=10, n_bins=16, n_sources=1, random_state=0)
    unfaded = scene.gamma_m[:, None, scene.grid_indices[:, 0]] * scene.spectra
    noise = np.random.default_rng(0).gamma(100, 0.01, scene.Y.shape)
    table = write_logs(tmp_path, (unfaded + 1e-5) * noise, scene.sensors)
    assert run("map", table, "--online", "--timezone", "+01:00", "--out", out)[::2] == (0, "")
    rows = read_rows(out / "tracks.csv")
    assert [(row["source"], int(row["slot"])) for row in rows] == [("0", t) for t in range(20)]
    assert rows[1]["time"] == "2025-03-01T07:00:05Z"
    move = np.linalg.norm(scene.locations[9] - scene.locations[19])
    assert max(metres_apart(rows[t], scene.locations[t, 0]) for t in (9, 19)) < move / 3
    line = read_features(out / "tracks.geojson")[0]["geometry"]["coordinates"]
    assert line == [[float(row["longitude"]), float(row["latitude"])] for row in rows]
    (last,) = read_rows(out / "sources.csv")
    assert last["latitude"] == rows[-1]["latitude"]
    assert (last["first_heard"], last["last_heard"]) == (rows[0]["time"], rows[-1]["time"])


@pytest.mark.exact_seed(reason="rebuilds the demo's scene")
def test_online_lists_the_demos_sources_only_while_they_are_on(demos):
    scene, out = make_field_scene(random_state=1), demos["online"].out
    truth, rows = read_rows(out / "true-sources.csv"), read_rows(out / "tracks.csv")
    centres = np.array([float(each["low_mhz"]) + float(each["high_mhz"]) for each in truth])
    owners = [np.abs(centres - float(r["low_mhz"]) - float(r["high_mhz"])).argmin() for r in rows]
    listed = np.zeros_like(scene.activity, dtype=int)
    np.add.at(listed, ([int(row["slot"]) for row in rows], owners), 1)
    on = scene.activity > 0
    assert (listed - on).clip(min=0).sum() <= 3
    assert np.mean(listed[on] > 0) > 0.95
    for owner in range(len(truth)):
        powers = [float(r["received_db"]) for r, o in zip(rows, owners, strict=True) if o == owner]
        assert abs(powers[-1] - np.median(powers)) < 3


def test_a_track_is_cut_at_the_antimeridian():
    rows = [{"source": 0, "time": None, "longitude": x, "latitude": x / 179} for x in (179, -179)]
    parts = tables.track_feature(rows)["geometry"]["coordinates"]
    assert parts == [[[179, 1], [180, 0]], [[-180, 0], [-179, -1]]]


def test_a_wide_table_in_three_dimensions(run, tmp_path, out, no_pictures):
    scene = make_field_scene(**SMALL | {"n_bins": 1, "n_dims": 3})
    names = list("abcdefgh")
    places = [[name, *place] for name, place in zip(names, scene.sensors, strict=True)]
    levels = [[time, *row] for time, row in zip(TIMES, to_db(scene.Y[:, 0].T), strict=False)]
    sensors = write_rows(tmp_path / "s.csv", [["name", *"xyz"], *places])
    readings = write_rows(tmp_path / "r.csv", [["time", *names], *levels])
    out.mkdir()
    (out / "tracks.csv").write_text("earlier")
    status, _, warning = run("map", sensors, "--readings", readings, "--rank", 1, "--out", out)
    assert status == 0 and not (out / "sources.geojson").exists()
    assert warning.startswith("sktensorcart: warning: ") and warning.count("\n") == 1
    assert "tracks.csv" in warning
    (row,) = read_rows(out / "sources.csv")
    direct = StructuredCPCartographer(1).fit(scene.Y, sensors=scene.sensors)
    assert [float(row[name]) for name in "xyz"] == pytest.approx(direct.locations_[0], abs=0.1)
    assert row["low_mhz"] == ""


def test_selections_reach_the_reader_and_runs_repeat(run, table, out, no_pictures):
    options = ["--band", "100.2M", "100.9MHz", "--bin-width", "200k", "--slot", "10s"]
    options += ["--period", TIMES[4], TIMES[16], "--rank", 2, "--eta", 2.5, "--out", out]
    assert run("map", table, *options)[0] == 0
    model, first = load(out / "model.npz"), (out / "sources.csv").read_bytes()
    assert [factor.shape for factor in model.factors_[1:]] == [(4, 2), (6, 2)]
    assert model.eta_ == 2.5
    assert "Fitting" in run("map", table, *options, "--progress")[2]
    assert (out / "sources.csv").read_bytes() == first


@pytest.mark.parametrize("mode", [[], ["--online"]])
def test_no_sources_is_a_result(run, tmp_path, out, mode, request):
    if not mode:
        request.getfixturevalue("no_pictures")
    scene = make_field_scene(**SMALL | {"n_sources": 0})
    table = write_logs(tmp_path, scene.Y, scene.sensors)
    status, printed, errors = run("map", table, *mode, "--out", out)
    assert (status, errors) == (0, "") and "No sources found" in printed
    assert (out / "sources.csv").read_text().startswith("source,latitude,longitude")
    assert read_rows(out / "sources.csv") == read_features(out / "sources.geojson") == []


def test_a_receiver_with_another_gain_is_named(run, tmp_path, out, no_pictures):
    scene = make_field_scene(**SMALL)
    gains = np.where(np.arange(8) == 5, 1e4, 1.0)[:, None, None]
    table = write_logs(tmp_path, gains * scene.Y, scene.sensors)
    status, _, warning = run("map", table, "--out", out)
    assert status == 0 and "'s5' reads" in warning and "gain_db" in warning


def test_names_stay_text(run, tmp_path, out):
    scene = make_field_scene(**SMALL)
    names = [f"=1+{n};@x $\\bad{{$" for n in range(8)]
    table = write_logs(tmp_path, scene.Y, scene.sensors, names)
    assert run("map", table, "--names", "--out", out)[::2] == (0, "")
    n = scene.gains.argmax()
    assert read_rows(out / "sources.csv")[0]["loudest_sensor"].startswith(f"'=1+{n};'@x")
    assert read_features(out / "sources.geojson")[0]["properties"]["loudest_sensor"] == names[n]


def test_escapes_do_not_reach_the_terminal(refuses, tmp_path, out):
    table = write_rows(tmp_path / "s.csv", [["name", "x", "y"], ["a\x1b[2J", 0, 0]])
    for path in (table, tmp_path / "\x1b[2J.csv"):
        assert "\x1b" not in refuses("map", path, "--out", out)


def test_one_sensor_cannot_locate(refuses, tmp_path, out):
    scene = make_field_scene(**SMALL | {"n_sensors": 1})
    table = write_logs(tmp_path, scene.Y, scene.sensors)
    for path in (table, tmp_path / "0.log"):
        assert "one sensor cannot locate anything" in refuses("map", path, "--out", out)
    assert not out.exists()


def test_the_real_fm_log_cannot_locate(refuses, data_dir, tmp_path, out):
    log = data_dir / "sweeps" / "rtl_power_fm.csv"
    if not log.is_file():
        pytest.skip(f"no {log}")
    table = write_rows(tmp_path / "s.csv", [["name", "lat", "lon", "file"], ["fm", 35, 139, log]])
    assert "one sensor cannot locate anything" in refuses("map", table, "--out", out)


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (OSError("disk\nfull"), 1),
        (KeyError("x"), 1),
        (MemoryError(), 1),
        (KeyboardInterrupt(), 130),
    ],
)
def test_a_late_failure_leaves_earlier_results(refuses, table, out, monkeypatch, fault, status):
    def fail(*_):
        raise fault

    out.mkdir()
    (out / "sources.csv").write_text("earlier")
    before = contents(out)
    monkeypatch.setattr(files, "draw_map", fail)
    refuses("map", table, "--out", out, status=status)
    assert contents(out) == before


def test_the_users_files_are_not_overwritten(refuses, table, tmp_path):
    clash = tmp_path / "sources.csv"
    clash.write_bytes(table.read_bytes())
    before = contents(tmp_path)
    assert "overwrite" in refuses("demo", "--out", tmp_path)
    assert "overwrite" in refuses("map", clash, "--out", tmp_path)
    assert "is a file" in refuses("map", table, "--out", table)
    assert contents(tmp_path) == before


def test_errors_name_the_file_or_the_option(refuses, table, out):
    assert "nowhere.csv" in refuses("map", "nowhere.csv", "--out", out)
    assert "--bin-width" in refuses("map", table, "--bin-width", "1k", "--out", out)
    assert "--unit db" in refuses("map", table, "--unit", "linear", "--out", out)


@pytest.mark.parametrize("module", ["matplotlib", "pandas", "pyproj"])
def test_a_missing_extra_is_named_before_any_file_is_read(refuses, out, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert 'pip install ".[plot]"' in refuses("map", "nowhere.csv", "--out", out)


@pytest.mark.parametrize(
    "wrong",
    ["--rank 0", "--band 2M 1M", "--band a b", "--slot 0", "--eta nan", "--max-window 5", "--what"],
)
def test_wrong_usage_is_one_line(refuses, out, wrong):
    assert wrong.split()[0] in refuses("map", "s.csv", "--out", out, *wrong.split(), status=2)


def test_values_carry_units():
    assert list(map(values.frequency, ["1.001M", "25kHz", "2e3"])) == [1_001_000, 25_000, 2000]
    assert list(map(values.duration, ["2", "1.5min", "1h"])) == [2, 90, 3600]
    assert list(map(values.floor, ["-30", "none"])) == pytest.approx([1e-3, 0])


def test_help_and_version(run, monkeypatch, capsys):
    for command, word in ([], "demo"), (["map"], "tracks.csv"), (["demo"], "rtl_power"):
        status, printed, _ = run(*command, "--help")
        assert status == 0 and word in printed
    monkeypatch.setattr(sys, "argv", ["sktensorcart", "--version"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("sktensorcart", run_name="__main__")
    assert capsys.readouterr().out == f"sktensorcart {__version__}\n"


def test_what_is_left_unexplained_is_printed_and_marked(run, tmp_path, out):
    table = write_logs(tmp_path, two_sources(), SENSORS)
    code, _, said = run("map", table, "--out", out, "--rank", 1)
    assert code == 0 and said.count("unexplained") == 1
    assert "101 to 101.2 MHz, 2025-03-01T08:01:40 to 2025-03-01T08:02:35" in said
    assert "Raise --rank" in said
    page, data = read_report(out / "report.html")
    assert data["unexplained"] == [[[10, 13], [20, 32]]] and "101 to 101.2 MHz" in page
