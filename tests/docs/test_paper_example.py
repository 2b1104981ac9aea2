"""The paper's example builds the published scene, and draws what the methods find in it."""

import re
import runpy
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from tests.support import CHECKOUT

EXAMPLE = str(CHECKOUT / "examples" / "paper.py")


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(EXAMPLE)


def numbers(flags):
    return (np.flatnonzero(flags) + 1).tolist()


def test_the_scene_has_the_published_facts_counted_from_one(example):
    scene = example["make_scene"](0)
    X = scene.propagation_tensor()
    assert X.shape == (25, 64, 100)
    assert numbers(X.any(axis=(1, 2))) == [7, 9, 17, 19]
    assert numbers(X[8].any(axis=1)) == list(range(41, 49))
    assert numbers(X[8].any(axis=0)) == list(range(68, 98))
    assert numbers(X[:, :, 59].any(axis=1)) == [7, 17, 19]
    signal = np.einsum("nr,fr,tr->nft", scene.gains, scene.spectra, scene.activity)
    snr = np.mean(signal**2) / np.var(scene.Y - signal)
    assert 10 * np.log10(snr) == pytest.approx(5, abs=0.1)


def test_the_map_is_that_of_slot_60(example):
    scene = example["make_scene"](0)
    X = np.zeros((25, 64, 100))
    X[8, :2, 59] = 1.0
    distances = np.linalg.norm(example["PLACES"] - scene.grid[8], axis=1)
    np.testing.assert_allclose(example["map_of"](scene, X), 2 / np.maximum(distances, 1) ** 2.5)


@pytest.mark.example
def test_a_quick_run_finds_the_sources_on_at_slot_60_and_the_move(
    example, monkeypatch, capsys, tmp_path
):
    out = tmp_path / "new"
    monkeypatch.setattr(sys, "argv", ["paper.py", "--quick", "--out", str(out)])
    example["main"]()
    printed = capsys.readouterr().out
    rows = re.findall(r"^(\S.*?) +\d+\.\d\d +(\d+\.\d) *(.*)$", printed, re.M)
    map_errors, notes = {n: float(e) for n, e, _ in rows}, {n: note for n, _, note in rows}
    assert len(rows) == 7
    for solver in ("Paper solver", "Default solver"):
        assert {"7", "17", "19"} <= set(re.findall(r"\d+", notes[solver]))
        assert map_errors[solver] < map_errors["LASSO"] < map_errors["Least squares"]
        assert f"{solver} cuts its window in slots [3]" in printed
    assert "move in slots [3]" in printed
    for name in ("factors", "errors", "convergence", "maps", "online"):
        assert imread(out / f"paper-{name}.png").std() > 0.03


@pytest.mark.parametrize("arguments", [("--seed", "-1"), ("--out", EXAMPLE)])
def test_a_bad_argument_is_named(example, monkeypatch, capsys, arguments):
    monkeypatch.setattr(sys, "argv", ["paper.py", *arguments])
    with pytest.raises(SystemExit):
        example["main"]()
    assert arguments[1] in capsys.readouterr().err
