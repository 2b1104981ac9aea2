"""What goes into report.html. test_report_browser.py has what a reader sees of it."""

import re
from dataclasses import replace

import numpy as np
import pytest

from sktensorcart import LambdaSearchCV, OnlineCartographer, to_db
from sktensorcart.cli.watching.state import Moment
from sktensorcart.cli.watching.waterfall import Waterfall
from sktensorcart.export import write_report
from sktensorcart.export.report.axes import ReportAxis
from sktensorcart.export.report.misfit import Heard, badly_explained, offset_db
from sktensorcart.export.report.tiles import street_tiles
from sktensorcart.io import Projection
from tests.support.reports import (
    MARKUP,
    SENSORS,
    START,
    campaign_of,
    fitted,
    read_report,
    two_sources,
)

CAMPAIGN = campaign_of(two_sources())


@pytest.fixture(scope="module")
def model():
    return fitted(CAMPAIGN)


@pytest.fixture
def report(tmp_path):
    def write(*arguments, **options):
        write_report(*arguments, tmp_path / "report.html", **options)
        return read_report(tmp_path / "report.html")

    return write


def test_the_page_has_the_readings_and_the_planted_times(report, model):
    page, data = report(model, CAMPAIGN)
    assert np.allclose(data["waterfall"], to_db(CAMPAIGN.tensor.max(axis=0)).T, atol=0.051)
    assert [source["band"] for source in data["sources"]] == [[2, 5], [10, 13]]
    assert "2025-03-01 08:00:40 2025-03-01 08:02:30" in re.sub("(<[^>]*>)+", " ", page)
    assert "No sensor stands out" in page and "https:" not in page and not data["tiles"]


def test_a_search_is_reported_as_its_best_model(report, model):
    search = LambdaSearchCV(model)
    search.best_estimator_ = model
    assert report(search, CAMPAIGN) == report(model, CAMPAIGN)


def test_a_stream_is_reported_for_its_window(report):
    campaign = campaign_of(two_sources()[:, :, 6:12])
    online = OnlineCartographer(1, eta=2.5, max_window=4, threshold=np.inf)
    _, data = report(online.fit(campaign.tensor, sensors=SENSORS), campaign)
    assert data["isWindow"] and len(data["waterfall"]) == 4
    assert np.datetime64(int(data["slots"]["edges"][0]), "ms") == campaign.times[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tensor": CAMPAIGN.tensor[:, :, :9]}, r"\(12, 16, 9\), but .* \(12, 16, 32\)"),
        ({"sensors": SENSORS[::-1]}, "not where the model's are"),
    ],
)
def test_another_campaign_is_refused(report, model, change, message):
    with pytest.raises(ValueError, match=message):
        report(model, replace(CAMPAIGN, **change))


def test_names_and_warnings_stay_text(report, model):
    page, data = report(model, replace(CAMPAIGN, names=[MARKUP] * 12), warnings=[MARKUP])
    assert "<img" not in page and "<li>&lt;/script&gt;" in page
    assert data["sensors"]["names"][0] == MARKUP  # the script escapes it for Plotly


def test_a_sensor_whose_gain_wanders_is_named(report, model):
    tensor = CAMPAIGN.tensor.copy()
    tensor[7, :, ::2] *= 4
    assert "Explained badly: s7.<" in report(model, campaign_of(tensor))[0]


def test_a_sensor_with_a_wrong_gain_is_flagged():
    place = np.array([40.0, 60.0])
    levels = -25 * np.log10(np.linalg.norm(SENSORS - place, axis=1))
    levels[7] += 20
    offsets = offset_db(SENSORS, [place], [Heard.at(np.arange(len(levels)), levels)])
    assert np.flatnonzero(badly_explained(np.ones(12), offsets)).tolist() == [7]


def test_a_burst_and_a_gap_survive_reduction():
    seconds = np.r_[0:6000, 9000:13000]
    axis = ReportAxis.of_slots(START + np.timedelta64(1, "s") * seconds, utc=False)
    pooled = axis.pool((seconds == 9500).astype(float))
    edges = (axis.edges - axis.edges[0]) / 1000
    (burst,), (gap,) = np.flatnonzero(pooled == 1), np.flatnonzero(np.isnan(pooled))
    assert 500 < axis.n_cells <= 1000 and edges[burst] <= 9500 < edges[burst + 1]
    assert edges[[gap, gap + 1, -1]].tolist() == [6000, 9000, 13000]


def test_the_tile_under_a_known_place_is_asked_for():
    # At zoom 16, the tiles (32768, 32767) and (32767, 32768) meet at latitude and longitude 0.
    tiles = street_tiles(Projection(0, 0), np.array([-700.0, 700, -700, 700]))
    (tile,) = (each for each in tiles if each["source"].endswith("/16/32768/32767.png"))
    assert [tile["x"], tile["y"] - tile["sizey"]] == pytest.approx([0, 0], abs=0.01)
    assert tile["sizex"] == pytest.approx(611.5, abs=0.1) and len(tiles) == 16


def test_a_watcher_keeps_only_recent_slots_and_across_runs(tmp_path):
    first = Waterfall(tmp_path / "kept.npy", 2)
    for time in range(3):
        first.add(time, np.array([[time], [np.nan]]))
    first.save()
    recent = [Moment(time, True, 1, False, [], []) for time in range(3)]
    peaks = Waterfall(tmp_path / "kept.npy", 2).peaks(recent, 1)
    np.testing.assert_array_equal(peaks, [[np.nan, 1, 2]])
