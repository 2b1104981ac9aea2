"""What goes into report.html. test_report_browser.py has what a reader sees of it."""

import re
from dataclasses import replace

import numpy as np
import pytest

from sktensorcart import LambdaSearchCV, OnlineCartographer, map_campaign, to_db
from sktensorcart.cli.watching.state import Moment
from sktensorcart.cli.watching.waterfall import Waterfall
from sktensorcart.export import write_report
from sktensorcart.export.report import paths, site_table
from sktensorcart.export.report.axes import ReportAxis
from sktensorcart.export.report.contents import of_network, of_route
from sktensorcart.export.report.misfit import Heard, badly_explained, offset_db
from sktensorcart.export.report.sites import sites_of
from sktensorcart.export.report.tiles import street_tiles
from sktensorcart.export.result import describe_fit
from sktensorcart.io import Projection, read_route
from tests.support.reports import (
    MARKUP,
    SENSORS,
    START,
    campaign_of,
    fitted,
    read_report,
    two_sources,
)
from tests.support.route_tables import HEADER, drive, write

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
    assert "Level is the peak" in page and "<b>Misfit" in page and ">-0.0<" not in page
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


def table_rows(contents):
    """Return the table's rows, each as its cells by heading."""
    rows = re.findall("<tr.*?</tr>", site_table.table(contents, sites_of(contents)))
    head, *body = (
        [re.sub("<[^>]*>", "", cell) for cell in re.findall("<t[dh].*?</t[dh]>", row)]
        for row in rows
    )
    return [dict(zip(head, row, strict=True)) for row in body]


def test_a_hopper_is_one_row_that_is_on_while_any_channel_is(model):
    contents = of_network(describe_fit(model, CAMPAIGN), CAMPAIGN)
    rows = table_rows(replace(contents, sources=[replace(s, site=0) for s in contents.sources]))
    assert [row["Site"] for row in rows] == ["Site 0", "Source 0", "Source 1"]
    assert [row["On"] for row in rows] == ["75%", "38%", "38%"]
    assert rows[0]["Band (MHz)"] == "100.150 to 101.250"


def test_only_sources_that_take_turns_are_said_to(model):
    result = describe_fit(model, CAMPAIGN)
    sources = [replace(result.sources[0], id=r, site=0) for r in range(3)]
    turns = np.arange(32)[:, None] % 3 == np.arange(3)
    for on, words in (turns, "3 in turn"), (np.ones_like(turns), "3"):
        hopping = replace(
            result, sources=sources, on=on, activity=1.0 * on, spectra=result.spectra[:, [0, 0, 0]]
        )
        assert table_rows(of_network(hopping, CAMPAIGN))[0]["Sources"] == words


def test_a_site_with_one_source_is_listed_once(model):
    contents = of_network(describe_fit(model, CAMPAIGN), CAMPAIGN)
    sources = [replace(contents.sources[0], id=r, site=r // 2) for r in range(3)]
    contents = replace(contents, sources=sources)
    entries = re.findall(
        'value="(.*?)">(.*?)[,<]', site_table.options(contents, sites_of(contents))
    )
    assert [value for value, _ in entries] == ["site 0", "0", "1", "2"]
    assert entries[-1][1] == "Site 1: Source 2"


@pytest.mark.parametrize("names", [["tag 9", "Tag 10"], ["e7:01", "e7:0A"]])
def test_labels_are_in_the_order_of_their_numbers_or_addresses(model, names):
    contents = of_network(describe_fit(model, CAMPAIGN), CAMPAIGN)
    named = [replace(s, label=n) for s, n in zip(contents.sources, names[::-1], strict=True)]
    assert [site.name for site in sites_of(replace(contents, sources=named))] == names


def test_a_new_source_comes_before_a_stronger_one(model):
    contents = of_network(describe_fit(model, CAMPAIGN), CAMPAIGN)
    assert [row["Source"] for row in table_rows(contents)] == ["Source 0", "Source 1"]
    first, second = contents.sources
    compared = [replace(first, status="known"), replace(second, status="new")]
    rows = table_rows(replace(contents, sources=compared))
    assert [row["Source"] for row in rows] == ["Source 1", "Source 0"]


def test_only_the_longest_tracks_are_thinned_and_keep_their_ends(model, monkeypatch):
    contents = of_network(describe_fit(model, CAMPAIGN), CAMPAIGN)
    tracks = [dict.fromkeys(range(n), contents.sources[0]) for n in (32, 4)]
    monkeypatch.setattr(paths, "_FIXES_IN_ALL", 12)
    long, short = map(list, paths.fixes(replace(contents, tracks=tracks)))
    assert (len(long), long[0], long[-1], short) == (8, 0, 31, [0, 1, 2, 3])


def route_contents(folder, rows):
    found = map_campaign(read_route(write(folder / "route.csv", HEADER, rows)))._found
    return of_route(found.result, found.route, found.parts)


def test_a_route_keeps_its_times_if_a_reading_has_none(tmp_path):
    rows = drive()
    rows[7][0] = ""
    contents = route_contents(tmp_path, rows)
    assert contents.slots.slot_in_words(contents.drive.slots[7]) == "2025-03-01 08:00:30"


@pytest.mark.parametrize(
    ("start", "ends"),
    [("08:00", ["08:00:00", "08:03:15"]), ("23:59", ["day 1 23:59:00", "day 2 00:02:15"])],
)
def test_a_route_with_times_of_day_is_shown_by_them(tmp_path, start, ends):
    first = np.datetime64(f"2025-03-01T{start}:00")
    rows = [[str(first + 5 * k)[11:], *row[1:]] for k, row in enumerate(drive())]
    slots = route_contents(tmp_path, rows).slots
    assert [slots.slot_in_words(0), slots.slot_in_words(-1)] == ends


def test_a_thinned_route_keeps_its_order_and_its_loudest_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(paths, "_MOST_DOTS", 10)
    dots = paths.route_dots(route_contents(tmp_path, drive()[::-1]))
    assert len(dots["cells"]) == 10 and dots["cells"] == sorted(dots["cells"])
    assert max(dots["levels"]) == max(float(row[-1]) for row in drive())


@pytest.mark.parametrize(("hours", "words"), [(3, "03:00:00"), (30, "day 2 06:00:00")])
def test_times_without_dates_are_not_of_1970(hours, words):
    times = np.datetime64(0, "us") + np.timedelta64(1, "h") * np.arange(hours + 1)
    assert ReportAxis.of_slots(times, utc=False).slot_in_words(-1) == words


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
