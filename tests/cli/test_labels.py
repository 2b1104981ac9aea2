"""The command, given readings of transmitters that are always heard."""

import csv

import numpy as np
import pytest

from sktensorcart.cli import main
from sktensorcart.io import read_campaign

pytest.importorskip("matplotlib")
SENSORS = 60.0 * np.array(list(np.ndindex(4, 4)))
TAGS = {"keys": np.array([35.0, 50.0]), "cat": np.array([150.0, 130.0])}


@pytest.fixture
def run(tmp_path, capsys):
    def run_map(heading, tags, *options, n_slots=6):
        rng, lines = np.random.default_rng(0), [f"When,Who,{heading},Reading"]
        for t, n in np.ndindex(n_slots, len(SENSORS)):
            for tag in tags:
                metres = np.linalg.norm(SENSORS[n] - TAGS[tag])
                level = -35 - 25 * np.log10(metres) + rng.normal()
                lines.append(f"2025-03-14 08:{t:02}:00,s{n},{tag},{level:.0f}")
        table = "name,x,y\n" + "".join(f"s{n},{x},{y}\n" for n, (x, y) in enumerate(SENSORS))
        (tmp_path / "s.csv").write_text(table)
        (tmp_path / "r.csv").write_text("\n".join(lines))
        files = [tmp_path / "s.csv", "--readings", tmp_path / "r.csv", "--out", tmp_path]
        status = main(["map", *map(str, files), *options])
        found = [] if status else (tmp_path / "sources.csv").read_text().splitlines()
        return list(csv.DictReader(found)), capsys.readouterr()

    return run_map


def miss(row, tag):
    return np.linalg.norm([float(row["x"]), float(row["y"])] - TAGS[tag])


def test_a_transmitter_that_is_always_heard_is_found(run, no_pictures):
    (row,), printed = run("note", ["keys"], n_slots=30)
    assert miss(row, "keys") < 15 and "label" not in row
    assert "Took time from 'When', sensor from 'Who', level from 'Reading'." in printed.out


def test_each_label_is_a_source(run, titles, tmp_path):
    rows, printed = run("tag", TAGS)
    assert [row["label"] for row in rows] == list(TAGS) and not printed.err
    assert max(miss(row, row["label"]) for row in rows) < 15
    assert {(row["first_heard"][11:], row["last_heard"][11:]) for row in rows} == {
        ("08:00:00", "08:05:00")
    }
    assert titles == ["Band not given  |  2025-03-14 08:00:00 to 08:05:00"] * 2
    spells = csv.DictReader((tmp_path / "activity.csv").read_text().splitlines())
    assert [(row["label"], row["duration_s"]) for row in spells] == [(t, "360.0") for t in TAGS]


def test_a_stream_follows_all_labels_or_one(run, no_pictures):
    assert "--column label=Ding" in run("Ding", TAGS)[1].err
    rows, _ = run("Ding", TAGS, "--column", "label=Ding", "--online")
    assert [(row["label"], miss(row, row["label"]) < 15) for row in rows] == [
        (t, True) for t in TAGS
    ]
    (row,), _ = run("Ding", TAGS, "--label", "cat", "--online", n_slots=3)
    assert row["label"] == "cat" and miss(row, "cat") < 15


def test_a_lone_label_does_not_overrule_a_given_rank(run, no_pictures):
    assert len(run("tag", ["keys"], "--rank", "2")[0]) == 2
    assert "--rank 2 does not apply" in run("tag", TAGS, "--rank", "2")[1].err


def test_a_lone_label_leaves_a_spectrum_its_bins(tmp_path):
    (tmp_path / "s.csv").write_text("name,x,y\na,0,0\nb,9,0\n")
    rows = [f"2025-03-14 08:00,{n},lab,{f}e6,-6{f}\n" for n in "ab" for f in (1, 2, 3)]
    (tmp_path / "r.csv").write_text("time,sensor,tag,frequency,power_db\n" + "".join(rows))
    with pytest.warns(UserWarning, match="left out the columns 'tag'"):
        campaign = read_campaign(tmp_path / "s.csv", tmp_path / "r.csv")
    assert campaign.frequencies.tolist() == [1e6, 2e6, 3e6] and not campaign.labels
