"""The examples and the README's code run, and tell the truth."""

import re
import runpy
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from sktensorcart.datasets import make_field_scene
from tests.support import CHECKOUT


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run_example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(CHECKOUT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run_example


@pytest.mark.exact_seed(reason="rebuilds the example's scene")
def test_quickstart_prints_the_sources_beside_the_truth_and_saves_a_map(run, tmp_path):
    printed = run("quickstart.py")
    places = np.array(re.findall(r"\( *(-?\d+), +(-?\d+)\)", printed), dtype=float)
    found, true = places[::2], places[1::2]
    scene = make_field_scene(random_state=1)
    np.testing.assert_allclose(true, scene.locations, atol=0.5)
    assert np.median(np.linalg.norm(found - true, axis=1)) < 150
    assert imread(tmp_path / "map.png").std() > 0.1


@pytest.mark.example
def test_route_finds_the_simulated_transmitter_and_saves_a_map(run, tmp_path):
    assert float(re.search(r"missed by (\d+) m", run("route.py"))[1]) < 50
    assert imread(tmp_path / "route.png").std() > 0.1


@pytest.mark.example
def test_one_channel_tells_three_sources_apart_and_saves_a_map(run, tmp_path):
    misses = re.findall(r"missed by (\d+) m", run("one_channel.py"))
    assert len(misses) == 3 and np.median(np.array(misses, dtype=float)) < 60
    assert imread(tmp_path / "one-channel.png").std() > 0.1


@pytest.mark.example
def test_tags_are_tracked_better_than_by_the_centroid(run, tmp_path):
    centroid, single, tracked = map(float, re.findall(r"miss (\d+) m", run("tags.py")))
    assert tracked < single < centroid
    assert imread(tmp_path / "tags.png").std() > 0.1


@pytest.mark.example
def test_the_snapshot_is_mapped_better_than_by_splines(run, tmp_path):
    ours, _, *splines = map(float, re.findall(r"(\S+) dB, NMSE", run("snapshot.py", "--scenes", 3)))
    assert len(splines) == 2 and ours < min(splines)
    assert imread(tmp_path / "snapshot.png").std() > 0.1


@pytest.mark.example
def test_mannheim_maps_the_measured_data_and_credits_it(run, data_dir, tmp_path):
    path = data_dir / "mannheim.npz"
    if not path.is_file():
        pytest.skip(f"no {path}")
    printed = run("mannheim.py", path, "wifi.png")
    with np.load(path) as data:
        error_of_a_flat_map = np.nanmean(data["rss_dbm"], axis=2).std(axis=0).mean()
    assert float(re.search(r"all channels: (\S+) dB", printed)[1]) < error_of_a_flat_map
    assert "King et al." in printed
    assert imread(tmp_path / "wifi.png").std() > 0.1


@pytest.mark.parametrize("name", ["quickstart.py", "mannheim.py", "route.py"])
def test_a_wrong_path_is_named(run, capsys, name):
    with pytest.raises(SystemExit):
        run(name, "nowhere/file")
    assert "nowhere" in capsys.readouterr().err


def test_the_readme_example_runs():
    code = re.search(r"```python\n(.*?)```", (CHECKOUT / "README.md").read_text("utf-8"), re.S)[1]
    names = {}
    exec(code, names)
    assert names["model"].rank_ == 4
    assert names["power"].shape == names["scene"].Y.shape[1:]
    assert names["error"].shape == names["scene"].gamma_m.shape
    assert names["online"].rank_ == 4
