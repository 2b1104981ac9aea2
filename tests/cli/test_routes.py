"""The command on a route, and the route's picture."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from sktensorcart import StructuredCPCartographer, from_db, load, to_db
from sktensorcart.cli import main
from sktensorcart.plotting import RouteDisplay
from tests.support.route_tables import (
    HEADER,
    MAP,
    PLACES,
    SOURCE,
    drive,
    levels,
    write,
    write_wigle,
)

OTHER = np.array([50.0, 200.0])


@pytest.fixture
def run(capsys, tmp_path):
    def run_map(path, *options):
        status = main(["map", str(path), "--out", str(tmp_path / "out"), *options])
        errors = capsys.readouterr().err
        if status:
            return status, errors
        with (tmp_path / "out" / "sources.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file)), errors

    return run_map


def miss(row, source):
    return np.linalg.norm(MAP.to_xy(float(row["latitude"]), float(row["longitude"])) - source)


def test_a_route_is_told_by_its_content_and_gives_every_file(run, tmp_path):
    (row,), errors = run(write(tmp_path / "sensors.csv", HEADER, drive()))
    assert miss(row, SOURCE) < 15 and "label" not in row and not errors
    assert load(tmp_path / "out" / "model.npz").rank_ == 1
    for name in ("sources.geojson", "regions.geojson", "map.tif", "activity.csv"):
        assert (tmp_path / "out" / name).is_file()
    for name in ("map.png", "factors.png"):
        assert imread(tmp_path / "out" / name).std() > 0.05


def test_seconds_from_a_start_are_given_no_date(tmp_path, capsys):
    rows = [[5 * k, *row[1:]] for k, row in enumerate(drive())]
    path = write(tmp_path / "route.csv", ["time_s", *HEADER[1:]], rows)
    assert main(["map", str(path), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    assert "00:03:15" in printed and "time 0" in printed and "1970" not in printed


def test_each_label_is_a_source_and_the_most_heard_is_first(run, tmp_path, titles):
    heard = {"aa": drive(OTHER)[10:], "bb": drive(), "cc": drive()[:2]}
    rows, errors = run(write_wigle(tmp_path / "wigle.csv", heard))
    assert [(row["source"], row["label"], row["peak_mhz"]) for row in rows] == [
        ("0", "bb", ""),
        ("1", "aa", "2437.0"),
    ]
    assert miss(rows[0], SOURCE) < 15 and miss(rows[1], OTHER) < 15
    assert [row["first_heard"][11:] for row in rows] == ["08:00:00Z", "08:00:50Z"]
    assert [row["last_heard"][11:] for row in rows] == ["08:03:15Z"] * 2
    assert titles == ["2437 MHz  |  2025-03-01 08:00:00 to 08:03:15 UTC"] * 2
    assert errors.count("warning") == 1 and "1 of 3 labels" in errors
    status, errors = run(tmp_path / "wigle.csv", "--rank", "3")
    assert status == 1 and "Each label" in errors


def test_each_frequency_is_a_source(run, tmp_path, no_pictures):
    table = [[*row, 4e8] for row in drive()] + [[*row, 8e8] for row in drive(OTHER)]
    rows, _ = run(write(tmp_path / "route.csv", [*HEADER, "frequency"], table))
    assert [row["peak_mhz"] for row in rows] == ["400.0", "800.0"]
    assert miss(rows[0], SOURCE) < 15 and miss(rows[1], OTHER) < 15


def test_the_bins_of_a_sweep_are_not_each_a_source(run, tmp_path, titles):
    bins = np.arange(16)
    power = 1e-10 * np.random.default_rng(0).gamma(20, 1 / 20, (len(PLACES), len(bins)))
    for source, centre in ((SOURCE, 4), (OTHER, 11)):
        power += np.outer(from_db(levels(source)), np.exp(-((bins - centre) ** 2) / 2))
    table = [
        [*row[:3], level, 433e6 + 25e3 * f]
        for row, spectrum in zip(drive(), to_db(power), strict=True)
        for f, level in enumerate(spectrum)
    ]
    rows, _ = run(write(tmp_path / "route.csv", [*HEADER, "frequency"], table))
    low, high = rows
    assert titles == ["433 to 433.375 MHz  |  2025-03-01 08:00:00 to 08:03:15"] * 2
    assert miss(low, SOURCE) < 15 and miss(high, OTHER) < 15


def test_a_refusal_names_the_option_that_settles_it(run, tmp_path, no_pictures):
    table = [[*row, other] for row, other in zip(drive(), levels(OTHER), strict=True)]
    table[0][-1] = "lost"
    path = write(tmp_path / "route.csv", [*HEADER[:3], "A RSSI", "B RSSI"], table)
    status, errors = run(path)
    assert status == 1 and '--column "level=A RSSI"' in errors
    (row,), errors = run(path, "--column", "level=B RSSI")
    assert miss(row, OTHER) < 15 and "line 2: 'lost'" in errors
    (row,), _ = run(path, "--column", "level=B RSSI", "--missing", "lost", "--missing", "-999")
    assert miss(row, OTHER) < 15


@pytest.mark.parametrize("spread", [0, 3])
def test_levels_that_point_nowhere_give_a_warning(run, tmp_path, spread, no_pictures):
    noise = np.random.default_rng(0).normal(-80, spread, len(PLACES))
    path = write(tmp_path / "route.csv", ["x", "y", "rssi"], np.column_stack([PLACES, noise]))
    assert "hardly fall with distance" in run(path)[1]


@pytest.mark.parametrize(
    ("header", "options", "status", "message"),
    [
        (HEADER, ["--online"], 1, "--online is for fixed sensors"),
        (HEADER, ["--noise-floor", "-20"], 1, "No level is above --noise-floor"),
        (HEADER, ["--column", "level"], 2, "ROLE=HEADING"),
        (HEADER, ["--column", "level=a", "--column", "level=b"], 2, "each ROLE once"),
        ([*HEADER[:3], "speed"], [], 1, "--column level=HEADING"),
        (["name", "lat", "lon", "gain"], [], 1, "Add a 'file' column"),
        (["name", "lat", "lon", "file"], ["--missing", "0"], 1, "is not a file"),
    ],
)
def test_what_does_not_suit_the_table_is_refused(run, tmp_path, header, options, status, message):
    result = run(write(tmp_path / "route.csv", header, drive()), *options)
    assert result[0] == status and message in result[1]


def test_the_route_is_coloured_by_level_on_the_scale_of_the_map():
    model = StructuredCPCartographer(rank=1, noise_floor=0)
    model.fit(from_db(levels())[:, None], sensors=PLACES)
    display = RouteDisplay.from_estimator(model, levels=levels(), ax=Figure().subplots())
    order = np.argsort(levels())
    np.testing.assert_array_equal(display.sensors_.get_array(), levels()[order])
    np.testing.assert_array_equal(display.sensors_.get_offsets(), PLACES[order])
    assert display.sensors_.norm is display.image_.norm and len(display.ellipses_) == 1
    with pytest.raises(ValueError, match=r"levels has shape \(2,\)"):
        display.plot(Figure().subplots(), levels=[1, 2])


def test_a_route_may_be_several_files_with_a_false_fix(run, tmp_path, no_pictures):
    rows = drive()
    rows[30][1] = "-33.87"
    first = write(tmp_path / "day1.csv", HEADER, rows[:20])
    second = write(tmp_path / "day2.csv", HEADER, rows[20:])
    (row,), errors = run(tmp_path / "day*.csv")
    assert miss(row, SOURCE) < 15 and "day2.csv, line 12" in errors and "--keep-fixes" in errors
    assert main(["map", str(first), str(second), "--out", str(tmp_path / "listed")]) == 0
    tables = [(tmp_path / name / "sources.csv").read_bytes() for name in ("out", "listed")]
    assert tables[0] == tables[1]


def test_a_column_for_each_transmitter_is_no_sensors_table(run, tmp_path, no_pictures):
    table = np.column_stack([levels(), levels(OTHER), np.full(len(PLACES), 100), PLACES])
    rows, _ = run(write(tmp_path / "survey.csv", ["WAP001", "WAP002", "WAP003", "x", "y"], table))
    found = {row["label"]: [float(row["x"]), float(row["y"])] for row in rows}
    np.testing.assert_allclose([found["WAP001"], found["WAP002"]], [SOURCE, OTHER], atol=15)


def test_a_table_of_no_known_kind_gets_advice_for_both(run, tmp_path):
    status, errors = run(write(tmp_path / "fahrt.csv", ["Zeit", "B", "L", "Pegel"], drive()))
    assert status == 1 and "name, latitude" in errors and "--column level=HEADING" in errors
