"""report.html, opened from disk in headless Chromium. No request ever leaves the browser."""

import io
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from sktensorcart import to_db
from sktensorcart.cli import main
from sktensorcart.datasets import make_crowded_scene, make_moving_scene
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.export import write_report
from sktensorcart.export.report.contents import of_network
from sktensorcart.export.report.page import write_page
from sktensorcart.export.result import describe_fit
from tests.support.network_logs import write_logs
from tests.support.reports import MARKUP, PLACES, SENSORS, campaign_of, fitted, two_sources
from tests.support.route_tables import HEADER, drive, write, write_wigle

pytestmark = pytest.mark.browser
CAMPAIGN = campaign_of(two_sources())
LAPTOP, PHONE = 1366, 390
PIXEL = """([id, x, y]) => {
    const chart = document.getElementById(id), {xaxis, yaxis} = chart._fullLayout;
    chart.scrollIntoView({block: "center"});
    const box = chart.getBoundingClientRect();
    return [box.left + xaxis._offset + xaxis.d2p(x), box.top + yaxis._offset + yaxis.d2p(y)];
}"""


class Reader:
    """One open report."""

    def __init__(self, browser, path, width):
        self.errors, self.requests = [], []
        size = {"width": width, "height": 900}
        self.page = browser.new_page(viewport=size, offline=True, timezone_id="Asia/Kolkata")
        self.page.on("console", lambda said: said.type == "error" and self.errors.append(said.text))
        self.page.on("pageerror", self.errors.append)
        self.page.route(lambda url: url != path.as_uri(), self._block)
        self.page.goto(path.as_uri())
        self.settle()

    def _block(self, route):
        self.requests.append(route.request.url)
        route.abort()

    def settle(self):
        self.page.wait_for_selector("main[aria-busy=false]")

    def pixel(self, chart, x, y):
        return self.page.evaluate(PIXEL, [chart, x, y])

    def click(self, chart, x, y):
        """Click a point that changes the chosen source."""
        before, at = self.page.input_value("#source"), self.pixel(chart, x, y)
        self.page.mouse.move(*at)
        self.page.wait_for_selector(f"#{chart} .hovertext")
        self.page.mouse.click(*at)
        self.page.wait_for_selector(
            f'#source option:checked:not([value="{before}"])', state="attached"
        )
        self.settle()

    def slide(self, label, cell):
        self.page.get_by_label(label).fill(str(cell))
        self.settle()

    def traces(self, chart):
        return self.page.evaluate("id => document.getElementById(id).data", chart)

    def marked(self):
        """Return the sources on the map, and their places."""
        markers = self.traces("map")[-1]
        return dict(zip(markers["customdata"], np.c_[markers["x"], markers["y"]], strict=True))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "These tests need chromium on the PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def model():
    return fitted(CAMPAIGN)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture
def read(browser, path):
    readers = []

    def open_report(width=LAPTOP):
        readers.append(Reader(browser, path, width))
        return readers[-1]

    yield open_report
    for reader in readers:
        overflow = reader.page.evaluate("document.documentElement.scrollWidth - innerWidth")
        reader.page.close()
        assert (reader.errors, reader.requests, overflow) == ([], [], 0)


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_a_click_on_a_signal_shows_where_it_is(read, path, model, width):
    write_report(model, CAMPAIGN, path)
    reader = read(width)
    assert list(reader.marked()) == [0, 1]
    reader.click("waterfall", 101.1, "2025-03-01 08:04:15")
    assert list(reader.marked()) == [1] and np.linalg.norm(reader.marked()[1] - PLACES[1]) < 30
    reader.page.click("[data-source='0'] button")
    reader.settle()
    assert list(reader.marked()) == [0]
    reader.click("map", *model.locations_[0])
    assert list(reader.marked()) == [0, 1]
    reader.click("activity", "2025-03-01 08:04:15", 1)
    assert list(reader.marked()) == [1]


def test_unexplained_cells_are_outlined(read, path):
    with pytest.warns(MisfitWarning):
        write_report(fitted(CAMPAIGN, rank=1), CAMPAIGN, path)
    reader = read()
    left, right = reader.traces("waterfall")[-1]["x"][:2]
    assert 100.9 < left < 101 and 101.2 < right < 101.3
    assert reader.page.is_visible("#unexplained")


def test_the_map_of_a_band_and_time_is_the_models(read, path, model):
    write_report(model, CAMPAIGN, path)
    reader = read()
    for label, cell in {"Band from": 3, "Band to": 12, "Time from": 10, "Time to": 22}.items():
        reader.slide(label, cell)
    drawn = reader.traces("map")[0]
    pixels = np.stack(np.meshgrid(drawn["x"], drawn["y"]), axis=-1)
    power = model.predict_map(pixels, slice(3, 12), slice(10, 22), aggregate=True)
    assert np.abs(drawn["z"] - to_db(power.mean(axis=-1))).max() < 0.1
    assert reader.page.inner_text("#slots output") == "08:01:40 to 08:03:40"
    reader.slide("Time to", 18)
    assert list(reader.marked()) == [0]


def test_a_drag_over_the_waterfall_chooses_a_band_and_time(read, path, model):
    write_report(model, CAMPAIGN, path)
    reader = read()
    mouse = reader.page.mouse
    mouse.move(*reader.pixel("waterfall", 100.8, "2025-03-01 08:03:05"))
    mouse.down()
    mouse.move(*reader.pixel("waterfall", 101.4, "2025-03-01 08:04:35"), steps=4)
    mouse.up()
    reader.page.get_by_text("08:03:00 to 08:04:40").wait_for()
    reader.settle()
    assert reader.page.inner_text("#bins output") == "100.75 to 101.45 MHz"
    assert list(reader.marked()) == [1]
    reader.page.click("#all")
    reader.settle()
    assert list(reader.marked()) == [0, 1]


def test_a_long_gap_is_neither_measured_nor_on(read, path, model):
    times = CAMPAIGN.times + np.timedelta64(90, "D") * (np.arange(32) >= 10)
    write_report(model, replace(CAMPAIGN, times=times), path)
    reader = read()
    lane, rows = reader.traces("activity")[0]["z"][0], reader.traces("waterfall")[0]["z"]
    assert (lane[0], set(lane[1:-1]), lane[-1]) == (0, {None}, 0)
    assert {level for row in rows[1:-1] for level in row} == {None}


def test_names_are_shown_as_they_are(read, path, model):
    write_report(model, replace(CAMPAIGN, names=[MARKUP] * 12), path, warnings=[MARKUP])
    reader = read()
    reader.page.mouse.move(*reader.pixel("map", *SENSORS[4]))
    assert reader.page.text_content("#map .hovertext") == MARKUP
    assert reader.page.text_content("#warnings li") == reader.page.text_content("#sensors td")


def test_a_street_map_asks_for_tiles(browser, path, model):
    write_report(model, CAMPAIGN, path, street_map=True)
    reader = Reader(browser, path, LAPTOP)
    reader.page.close()
    assert {url.split("/")[2] for url in reader.requests} == {"tile.openstreetmap.org"}


def test_one_loud_reading_among_millions_shows_on_a_phone(read, path, model):
    peaks, n_slots = np.full((2000, 3000), 1e-8), 3000
    bursts = [(101 + 397 * k, 203 + 601 * k) for k in range(5)]
    peaks[tuple(np.transpose(bursts))] = 1e-4
    quiet = campaign_of(np.full((12, 2000, 1), 1e-8))
    empty = fitted(quiet, rank="auto")
    result = replace(
        describe_fit(empty, quiet), activity=np.zeros((n_slots, 0)), on=np.zeros((n_slots, 0), bool)
    )
    long = campaign_of(np.broadcast_to(quiet.tensor, (12, 2000, n_slots)))
    small = of_network(describe_fit(empty, quiet), quiet)
    slots = type(small.slots).of_slots(long.times, False)
    waterfall = slots.pool(small.bins.pool(peaks).T).T
    nothing = {"on": result.activity > 0, "model_activity": result.activity}
    write_page(replace(small, slots=slots, waterfall=waterfall, **nothing), path, False, [])
    reader = read(PHONE)
    assert reader.page.inner_text("h1") == "No sources found"
    for f, t in bursts:
        x, y = reader.pixel("waterfall", 100 + f / 10, str(long.times[t]))
        shot = reader.page.screenshot(clip={"x": x - 3, "y": y - 3, "width": 7, "height": 7})
        assert imread(io.BytesIO(shot))[..., 0].max() > 0.9


def odd_campaigns():
    tensor, heights = two_sources(), np.arange(12.0)[:, None]
    yield "one bin", campaign_of(tensor[:, 3:4], frequencies=np.array([np.nan]))
    yield "one slot", campaign_of(tensor[:, :, 8:9])
    yield "no times", campaign_of(tensor, times=np.full(32, "NaT", "M8[us]"), projection=None)
    yield "heights", campaign_of(tensor, np.hstack([SENSORS, heights]))


@pytest.mark.parametrize("kind", dict(odd_campaigns()))
def test_an_odd_campaign_has_a_map(read, path, kind):
    campaign = dict(odd_campaigns())[kind]
    write_report(fitted(campaign, rank=1), campaign, path)
    reader = read()
    assert reader.traces("map")[0]["type"] == "heatmap" and list(reader.marked()) == [0]
    assert "nan" not in reader.page.inner_text("body").lower()


def test_a_crowded_band_is_drawn_whole(read, path):
    scene = make_crowded_scene(n_sources=30, n_sensors=12, n_slots=10, random_state=0)
    campaign = campaign_of(scene.Y, scene.sensors)
    crowded = fitted(campaign, rank="auto")
    write_report(crowded, campaign, path)
    reader = read()
    assert len(reader.marked()) == len(set(crowded.site_labels_))
    reader.page.locator("#waterfall .annotation-text-g").last.click()
    reader.settle()
    assert list(reader.marked()) == [crowded.rank_ - 1]


def test_a_moving_source_is_shown_where_it_was(read, tmp_path):
    size = {"n_sensors": 12, "n_bins": 8, "n_sources": 1, "n_slots": 24, "period": 12}
    scene = make_moving_scene(**size, snr_db=np.inf, random_state=0)
    noise = np.random.default_rng(0).gamma(100, 0.01, scene.Y.shape)
    table = write_logs(tmp_path, (scene.Y + 1e-5) * noise, scene.sensors)
    options = ["--online", "--rank", "1", "--noise-floor", "-50", "--eta", "2"]
    assert main(["map", str(table), "--out", str(tmp_path), *options]) == 0
    reader = read()
    last = reader.marked()[0]
    reader.slide("Time to", 10)
    assert np.linalg.norm(reader.marked()[0] - last) > 0.1 * np.ptp(scene.sensors)


def test_a_route_shows_each_labels_readings_and_the_runs_warnings(read, tmp_path):
    heard = {"aa": drive(np.array([50.0, 200.0]))[10:], "bb": drive(), "cc": drive()[:2]}
    assert main(["map", str(write_wigle(tmp_path / "w.csv", heard)), "--out", str(tmp_path)]) == 0
    reader = read()
    reader.page.select_option("#source", label="Source 1: aa")
    reader.settle()
    assert len(reader.traces("map")[0]["x"]) == 30 and list(reader.marked()) == [1]
    assert "cc" in reader.page.inner_text("#warnings")


def test_a_plain_route_has_a_map(read, tmp_path):
    table = write(tmp_path / "route.csv", HEADER[1:], [row[1:] for row in drive()])
    assert main(["map", str(table), "--out", str(tmp_path)]) == 0
    assert read().traces("map")[0]["type"] == "heatmap"


def test_labels_at_fixed_sensors_have_their_own_times(read, tmp_path):
    write(tmp_path / "s.csv", ["name", "x", "y"], [[f"s{n}", *at] for n, at in enumerate(SENSORS)])
    rows = [
        [f"2025-03-14 08:{t:02}:00", f"s{n}", tag, round(-35 - 25 * np.log10(metres), 1)]
        for tag, place, slots in zip(["keys", "cat"], PLACES, [range(5), range(5, 9)], strict=True)
        for n, metres in enumerate(np.linalg.norm(SENSORS - place, axis=1))
        for t in slots
    ]
    readings = write(tmp_path / "r.csv", ["time", "sensor", "tag", "rssi"], rows)
    files = [tmp_path / "s.csv", "--readings", readings, "--out", tmp_path]
    assert main(["map", *map(str, files)]) == 0
    reader = read()
    reader.slide("Time from", 6)
    assert list(reader.marked()) == [1] and np.linalg.norm(reader.marked()[1] - PLACES[1]) < 30
