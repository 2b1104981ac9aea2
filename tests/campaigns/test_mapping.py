"""`map_campaign` finds planted sources, and gives Python what the command gives."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from sktensorcart import (
    LambdaSearchCV,
    OnlineCartographer,
    StructuredCPCartographer,
    load,
    map_campaign,
)
from sktensorcart.cli import main
from sktensorcart.io import Campaign, read_campaign, read_route
from tests.support.reports import read_report
from tests.support.route_tables import HEADER, MAP, SOURCE, drive, write, write_wigle

SENSORS = 60.0 * np.array(list(np.ndindex(4, 4)))
PLACES = {"keys": np.array([35.0, 50.0]), "cat": np.array([150.0, 130.0])}
OTHER = np.array([50.0, 200.0])


def level(place, n):
    return -35 - 25 * np.log10(np.linalg.norm(SENSORS[n] - place))


def network(folder, heading, rows):
    sensors = [[f"s{n}", *place] for n, place in enumerate(SENSORS)]
    return (
        write(folder / "sensors.csv", ["name", "x", "y"], sensors),
        write(folder / "readings.csv", ["time", "sensor", heading, "power_db"], rows),
    )


def band(folder, sending=True):
    """The keys send in bin 1 in the first half, and the cat in bin 4 in the second."""
    rng, rows = np.random.default_rng(0), []
    for t, n, f in np.ndindex(24, len(SENSORS), 6):
        place = {(1, 0): PLACES["keys"], (4, 1): PLACES["cat"]}.get((f, t // 12))
        power = 1e-11 + (10 ** (level(place, n) / 10) if sending and place is not None else 0)
        decibels = 10 * np.log10(power * rng.gamma(64, 1 / 64))
        rows.append([f"2025-03-14 08:{t:02}:00", f"s{n}", 433e6 + 25e3 * f, f"{decibels:.2f}"])
    return network(folder, "frequency", rows)


def tags(folder, names=tuple(PLACES)):
    rng = np.random.default_rng(0)
    rows = [
        [f"2025-03-14 08:{t:02}:00", f"s{n}", tag, f"{level(PLACES[tag], n) + rng.normal():.1f}"]
        for t, n in np.ndindex(6, len(SENSORS))
        for tag in names
    ]
    return network(folder, "label", rows)


def one_tag(folder):
    return tags(folder, ["cat"])


def wigle(folder):
    return (write_wigle(folder / "wigle.csv", {"aa": drive(OTHER)[10:], "ab": drive()}),)


def two_frequencies(folder):
    rows = [[*row, 433.1] for row in drive()] + [[*row, 434.7] for row in drive(OTHER)]
    return (write(folder / "route.csv", [*HEADER, "frequency (MHz)"], rows),)


def read(paths):
    return read_campaign(*paths) if len(paths) == 2 else read_route(*paths)


def run(paths, out, *options):
    readings = ["--readings", str(paths[1])] if len(paths) == 2 else []
    assert main(["map", str(paths[0]), *readings, "--out", str(out), *options]) == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("files", "options", "estimator", "keywords"),
    [
        (band, "", None, {}),
        (band, "--rank 1 --eta 3", StructuredCPCartographer(1, eta=3), {}),
        (band, "--online --max-window 8", OnlineCartographer(max_window=8), {}),
        (tags, "", None, {}),
        (tags, "--eta 2.5", StructuredCPCartographer(eta=2.5), {}),
        (tags, "--noise-floor auto", None, {"estimate_floor": True}),
        (tags, "--online", OnlineCartographer(), {}),
        (wigle, "", None, {}),
        (two_frequencies, "", None, {}),
        (two_frequencies, "--rank 2", StructuredCPCartographer(2), {}),
        (two_frequencies, "--rank auto", None, {"count_sources": True}),
    ],
)
def test_python_gets_the_commands_files(tmp_path, no_pictures, files, options, estimator, keywords):
    paths = files(tmp_path)
    run(paths, tmp_path / "command", *options.split())
    mapped = map_campaign(read(paths), estimator, **keywords)
    written = mapped.write(str(tmp_path / "python"))
    assert written == sorted(path.name for path in (tmp_path / "command").iterdir())
    for name in set(written) - {"model.npz"}:
        ours, theirs = ((tmp_path / each / name).read_bytes() for each in ("python", "command"))
        assert ours == theirs
    for table, name in ((mapped.sources, "sources.csv"), (mapped.tracks, "tracks.csv")):
        assert (table is not None) == (name in written)
        if table is not None:
            stored = pd.read_csv(tmp_path / "command" / name)
            assert_frame_equal(table, stored, check_dtype=False)
    assert_allclose(load(tmp_path / "command" / "model.npz").locations_, mapped.model.locations_)


def test_the_sources_of_a_band_are_numbered_as_first_heard(tmp_path):
    mapped = map_campaign(read(band(tmp_path)))
    assert list(mapped.sources.peak_mhz) == [433.025, 433.1] and mapped.n_fits == 1
    assert_allclose(mapped.sources[["x", "y"]], list(PLACES.values()), atol=15)
    assert_allclose(mapped.model.locations_, mapped.sources[["x", "y"]], atol=1e-3)
    assert_frame_equal(pickle.loads(pickle.dumps(mapped)).sources, mapped.sources)


def test_each_label_of_sensors_or_of_a_route_is_located(tmp_path):
    mapped = map_campaign(read(tags(tmp_path)))
    found = mapped.sources.set_index("label").loc[list(PLACES), ["x", "y"]]
    assert_allclose(found, list(PLACES.values()), atol=15)
    assert mapped.n_fits == 2 and repr(mapped) == "CampaignMap(2 sources)"

    sources = map_campaign(read(wigle(tmp_path))).sources
    assert list(sources.label) == ["ab", "aa"]
    assert_allclose(MAP.to_xy(sources.latitude, sources.longitude), [SOURCE, OTHER], atol=25)
    assert list(sources.first_heard) == ["2025-03-01T08:00:00Z", "2025-03-01T08:00:50Z"]


def test_no_sources_give_an_empty_table_with_its_columns(tmp_path):
    sources = map_campaign(read(band(tmp_path, sending=False))).sources
    assert sources.empty and sources.x.dtype == float and sources.source.dtype == int


@pytest.mark.parametrize("estimator", [StructuredCPCartographer(eta=2.5), OnlineCartographer()])
def test_the_estimator_and_the_campaign_stay_as_they_were(tmp_path, estimator):
    campaign, before = read(one_tag(tmp_path)), clone(estimator)
    tensor = campaign.tensor.copy()
    assert map_campaign(campaign, estimator).model.rank == 1
    assert vars(estimator) == vars(before)
    assert np.array_equal(campaign.tensor, tensor)


def test_warnings_name_keywords_and_reach_the_report(tmp_path):
    campaign = read(tags(tmp_path))
    campaign.tensor[:, campaign.labels.index("cat")] *= 1e-9
    with pytest.warns(UserWarning, match="1 source with no level above noise_floor") as said:
        mapped = map_campaign(campaign, StructuredCPCartographer(noise_floor=1e-13))
    assert mapped.warnings == [str(each.message) for each in said]
    with warnings.catch_warnings(action="error", category=UserWarning):
        mapped.write(tmp_path / "out", warnings=["From reading."])
    assert read_report(tmp_path / "out" / "report.html")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "From reading." in page and "no level above noise_floor" in page


def test_a_failed_write_leaves_the_earlier_results(tmp_path, no_pictures, monkeypatch):
    mapped, out = map_campaign(read(tags(tmp_path))), tmp_path / "out"
    out.mkdir()
    (out / "sources.csv").write_text("earlier")
    monkeypatch.setattr("sktensorcart.export.files.write_page", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mapped.write(out)
    assert [path.read_text() for path in out.iterdir()] == ["earlier"]


def test_a_changed_route_is_not_mapped_as_if_it_were_unchanged(tmp_path):
    campaign = read(wigle(tmp_path))
    campaign.tensor[:20] = np.nan
    with pytest.raises(ValueError, match="changed after read_route"):
        map_campaign(campaign)
    assert len(map_campaign(replace(campaign, route=None)).sources) == 2


@pytest.mark.parametrize(
    ("files", "estimator", "error", "message"),
    [
        (tags, StructuredCPCartographer(2), ValueError, "rank=2 does not apply"),
        (tags, StructuredCPCartographer("many"), (TypeError, ValueError), "rank must be"),
        (tags, OnlineCartographer(2), ValueError, "rank=2 does not apply"),
        (wigle, OnlineCartographer(), ValueError, "one receiver's route"),
        (tags, LambdaSearchCV(StructuredCPCartographer(), {}), TypeError, "best_estimator_"),
    ],
)
def test_an_estimator_that_does_not_suit_is_refused(tmp_path, files, estimator, error, message):
    with pytest.raises(error, match=message):
        map_campaign(read(files(tmp_path)), estimator)


def test_a_path_or_an_array_is_refused_with_the_way_to_read_it():
    with pytest.raises(TypeError, match="read_campaign"):
        map_campaign("sensors.csv")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"frequencies": np.arange(3.0)}, ValueError, "frequencies should have 2 entries.*got 3"),
        ({"times": np.zeros(4, "M8[us]")}, ValueError, "times should have 5 entries.*got 4"),
        ({"times": np.arange(5.0)}, TypeError, "times should be datetime64"),
        ({"names": ["a"]}, ValueError, "names should have 3 entries"),
        ({"labels": ["a"]}, ValueError, "labels should have 2 entries"),
        ({"sensors": np.eye(3).tolist()}, TypeError, "sensors should be an array"),
        ({"tensor": np.ones((3, 2))}, ValueError, r"tensor should have shape .*got \(3, 2\)"),
    ],
)
def test_a_campaign_whose_parts_do_not_fit_is_refused(change, error, message):
    axes = np.arange(2.0), np.zeros(5, "M8[us]")
    campaign = Campaign(np.ones((3, 2, 5)), np.eye(3), list("abc"), *axes, None)
    with pytest.raises(error, match=message):
        map_campaign(replace(campaign, **change))
