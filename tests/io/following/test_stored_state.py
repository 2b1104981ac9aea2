"""A watch that the first release began goes on.

In each folder, `state` is what that release left in ``.watch`` after half of the files beside it,
which ended inside a row. Six receivers hear one steady source at (150, 110) for 24 slots.
"""

import csv
import shutil
import signal

import numpy as np
import pytest

from sktensorcart.cli import main
from sktensorcart.cli.watching import command
from tests.support import STORED


@pytest.mark.parametrize("form", ["logs", "table"])
def test_a_stored_watch_goes_on(tmp_path, monkeypatch, capsys, form):
    site, out = shutil.copytree(STORED / "watch-v1" / form, tmp_path / form), tmp_path / "out"
    before = (site / "state" / "tracks.csv").read_bytes()
    shutil.copytree(site / "state", out / ".watch")
    monkeypatch.setattr(command, "sleep", lambda _: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr(command._Watcher, "_draw", lambda self: None)
    options = ["--out", out, "--noise-floor", -50, "--eta", 2]
    options += ["--readings", site / "readings.csv"] * (form == "table")

    assert main(["watch", *map(str, [site / "sensors.csv", *options])]) == 0
    said, complaints = capsys.readouterr()
    assert "going on after 12 slots" in said and "Stopped after 24 slots" in said
    assert "appeared" not in said and "warning" not in complaints
    assert (out / "tracks.csv").read_bytes().startswith(before)
    with (out / "tracks.csv").open() as file:
        new = [row for row in csv.DictReader(file) if int(row["slot"]) >= 12]
    times = np.datetime64("2025-03-01T08:00:00") + 5 * np.arange(12, 24)
    assert [(row["time"], row["source"]) for row in new] == [(str(time), "0") for time in times]
    assert np.hypot(float(new[-1]["x"]) - 150, float(new[-1]["y"]) - 110) < 30
