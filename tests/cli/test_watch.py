"""``sktensorcart watch`` as a process of its own, on logs that the test's process writes."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from sktensorcart import load
from sktensorcart.cli import main
from sktensorcart.cli.watching import command
from sktensorcart.cli.watching.journal import Outbox
from sktensorcart.datasets import make_moving_scene
from tests.cli.test_map import read_rows
from tests.support.network_logs import write_logs
from tests.support.reports import read_report

T = 40
OPTIONS = ["--noise-floor", "-50", "--eta", "2"]
WITHOUT_PICTURES = """
from sktensorcart.cli import main
from sktensorcart.cli.watching import command
command._Watcher._draw = lambda self: None
raise SystemExit(main())
"""
needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


class Site:
    """Eight receivers. A source moves in slot 12, and goes off in slot 24."""

    def __init__(self, folder):
        size = {"n_sensors": 8, "n_bins": 8, "n_sources": 1}
        scene = make_moving_scene(**size, n_slots=T, period=12, snr_db=np.inf, random_state=0)
        noise = np.random.default_rng(0).gamma(100, 0.01, scene.Y.shape)
        power = (scene.Y * (np.arange(T) < 24) + 1e-5) * noise
        self.folder, self.out, self.process = folder, folder / "out", None
        self.table = write_logs(folder, power, scene.sensors)
        self.logs = [folder / f"{n}.log" for n in range(8)]
        self.rows = [log.read_bytes().splitlines(True) for log in self.logs]
        self.command = ["watch", str(self.table), "--out", str(self.out), *OPTIONS]

    def empty(self):
        for log in self.logs:
            log.unlink()

    def append(self, n, content):
        with self.logs[n].open("ab") as file:
            file.write(content)

    def write(self, start, stop, receivers=range(8)):
        for n in receivers:
            self.append(n, b"".join(self.rows[n][start:stop]))

    def start(self, *options, pictures=False):
        program = ["-m", "sktensorcart"] if pictures else ["-c", WITHOUT_PICTURES]
        command = [sys.executable, *program, *self.command, *options]
        with (self.folder / "printed").open("ab") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file)

    def refusal(self, capsys, *options):
        assert main([*self.command, *options]) == 1
        return capsys.readouterr().err

    def printed(self):
        return (self.folder / "printed").read_text()

    def n_slots(self):
        with suppress(FileNotFoundError):
            return load(self.out / "model.npz").n_slots_seen_

    def wait_until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.printed()
            time.sleep(0.1)

    def stop(self, number):
        self.process.send_signal(number)
        return self.process.wait(120)


@pytest.fixture
def site(tmp_path):
    yield (site := Site(tmp_path))
    if site.process:
        site.process.kill()
        site.process.wait()


@needs_signals
@pytest.mark.processes
def test_a_killed_watch_goes_on_to_the_results_of_map(site, capsys, titles):
    whole = site.folder / "whole"
    assert main(["map", str(site.table), "--online", "--out", str(whole), *OPTIONS]) == 0
    site.empty()
    site.start("--wait", "1h")
    site.wait_until(lambda: "Watching 8 sensors" in site.printed())
    assert "Another watch" in site.refusal(capsys)
    site.write(0, 8)
    site.append(0, site.rows[0][8][:-4])
    site.write(8, 9, range(1, 8))
    site.wait_until(lambda: site.n_slots() == 8 and "appeared" in site.printed())
    site.append(0, site.rows[0][8][-4:])
    site.write(9, 20)
    journal = site.out / ".watch" / "tracks.csv"
    site.wait_until(lambda: len(read_rows(journal)) > 10)
    assert site.stop(signal.SIGKILL) == -signal.SIGKILL
    before = (site.out / "events.jsonl").read_text()

    for path in map(journal.with_name, ("tracks.csv", "activity.csv", "occupancy.csv")):
        with path.open("ab") as file:  # wherever the kill fell, there is something to undo
            file.write(b"2025-03-01T08:0")
    site.write(20, 25)
    site.logs[1].rename(site.folder / "1.log.1")
    site.write(25, T)
    site.start("--wait", "1h", pictures=True)
    site.wait_until(lambda: site.n_slots() == T)
    assert site.stop(signal.SIGTERM) == 0
    for path in (*whole.glob("*.csv"), *whole.glob("*.geojson")):
        assert (site.out / path.name).read_text() == path.read_text()
    (spell,) = read_rows(site.out / "activity.csv")
    assert (spell["start"], spell["duration_s"]) == ("2025-03-01T08:00:00", "120.0")
    assert (site.out / "map.tif").read_bytes() == (whole / "map.tif").read_bytes()
    assert [int(row["slot"]) for row in read_rows(site.out / "tracks.csv")] == list(range(24))
    assert (
        read_report(site.out / "report.html")[1]["sources"]
        == read_report(whole / "report.html")[1]["sources"]
    )
    assert len(read_report(site.out / "report.html")[1]["waterfall"]) == T
    assert min(imread(site.out / name).std() for name in ("map.png", "factors.png")) > 0.05
    news = [line.split()[1:4] for line in site.printed().splitlines() if line.startswith("2025")]
    assert news == [["source", "0", event] for event in ("appeared", "moved", "gone")]
    logged = (site.out / "events.jsonl").read_text()
    records = [json.loads(line) for line in logged.splitlines()]
    assert logged.startswith(before) and '"appeared"' in before
    assert [(r["number"], r["event"], r["source"]) for r in records] == [
        (number, event, 0) for number, event in enumerate(("appeared", "moved", "gone"))
    ]
    assert (records[2]["time"], records[2]["slot"]) == ("2025-03-01T08:02:45", 33)
    assert "differs in --rank" in site.refusal(capsys, "--rank", "2")


@needs_signals
@pytest.mark.processes
def test_a_receiver_stops_and_comes_back_and_ctrl_c_saves(site):
    site.empty()
    site.write(0, 4)
    site.write(4, 8, range(1, 8))
    site.start("--wait", "0.2s")
    site.wait_until(lambda: "'s0' is silent" in site.printed() and site.n_slots() == 8)
    site.process.send_signal(signal.SIGSTOP)  # or a busy machine would make others late too
    os.waitpid(site.process.pid, os.WUNTRACED)
    site.write(8, 10, range(1, 8))
    site.write(10, 12)
    site.process.send_signal(signal.SIGCONT)
    site.wait_until(lambda: "'s0' is back" in site.printed())
    assert site.stop(signal.SIGINT) == 0
    assert "08:00:50: receiver 's0' is back" in site.printed()
    slots = [int(row["slot"]) for row in read_rows(site.out / "tracks.csv")]
    assert len(slots) > 8 and slots == list(range(site.n_slots()))
    assert f"Stopped after {len(slots)} slots" in site.printed()


def test_files_that_are_held_open_are_renewed_later(site, monkeypatch, capsys):
    held, move, deliver = {"sources.csv", "events.jsonl"}, os.replace, Outbox.deliver

    def guarded(act):
        def unless_held(first, path):
            if Path(path).name in held:
                raise PermissionError(13, "Access is denied")
            return act(first, path)

        return unless_held

    def close_them_then_stop(_):
        if (site.out / "tracks.csv").exists():
            assert not any((site.out / name).exists() for name in held)
            held.clear()
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(os, "replace", guarded(move))
    monkeypatch.setattr(Outbox, "deliver", guarded(deliver))
    monkeypatch.setattr(command, "sleep", close_them_then_stop)
    monkeypatch.setattr(command._Watcher, "_draw", lambda _: None)
    assert main(site.command) == 0
    errors = capsys.readouterr().err
    assert [errors.count(f"{name} cannot be") for name in ("sources.csv", "events.jsonl")] == [1, 1]
    assert len(read_rows(site.out / "sources.csv")) == 1
    assert len((site.out / "events.jsonl").read_text().splitlines()) == 3


def test_a_damaged_state_is_refused_and_kept(site, capsys):
    state = site.out / ".watch" / "state.json"
    state.parent.mkdir(parents=True)
    state.write_text('{"version": 1, "sta')
    assert "damaged run" in site.refusal(capsys)
    assert state.read_text() == '{"version": 1, "sta'
