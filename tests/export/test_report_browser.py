"""report.html, opened from disk in headless Chromium. No request ever leaves the browser."""

import io
import shutil
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from sktensorcart import OnlineCartographer, map_campaign, to_db
from sktensorcart.cli import main
from sktensorcart.datasets import make_crowded_scene, make_masts_scene, make_moving_scene
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.export import write_report
from sktensorcart.export.files import write_findings_report
from sktensorcart.export.report.contents import of_network
from sktensorcart.export.report.page import write_page
from sktensorcart.export.result import describe_fit
from tests.support.browser import LAPTOP, PHONE, Reader
from tests.support.network_logs import write_logs
from tests.support.reports import (
    MARKUP,
    PLACES,
    SENSORS,
    START,
    campaign_of,
    fitted,
    two_sources,
)
from tests.support.route_tables import HEADER, SOURCE, drive, write, write_wigle
from tests.support.route_tables import PLACES as STREETS

pytestmark = pytest.mark.browser
CAMPAIGN = campaign_of(two_sources())
BOTH = pytest.mark.parametrize("width", [LAPTOP, PHONE], ids=["mouse", "finger"])
MIDWAY = "2025-03-01 08:04:15"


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


@pytest.fixture(scope="module")
def tabs(browser):
    """Return a tab of each width. A new one would take twice as long to open a report."""
    return cache(partial(Reader, browser))


@pytest.fixture
def read(tabs, path):
    readers = []

    def open_report(width=LAPTOP):
        readers.append(tabs(width).open(path))
        return readers[-1]

    yield open_report
    for reader in readers:
        assert reader.faults() == ([], [], 0)


@pytest.fixture(scope="module")
def shared(model, masts, tmp_path_factory):
    paths = {name: tmp_path_factory.mktemp(name) / "report.html" for name in ("two", "masts")}
    write_report(model, CAMPAIGN, paths["two"])
    write_report(*masts[:2], paths["masts"])
    return paths


@pytest.fixture
def opened(tabs, shared):
    """Return a function that shows all of a shared report, which stays open for the next test."""
    readers = []

    def open_report(name, width):
        readers.append(reader := tabs(width))
        if reader.page.url == shared[name].as_uri():
            reader.press("#all")
            return reader
        return reader.open(shared[name])

    yield open_report
    for reader in readers:
        assert reader.faults() == ([], [], 0)


@pytest.fixture(scope="module")
def masts():
    """Return a fit of four masts, its campaign, and the MHz of a carrier that it has not seen."""
    scene = make_masts_scene(random_state=0, n_slots=60)
    fit = fitted(campaign_of(scene.Y, scene.sensors), rank="auto", eta=None)
    used = (fit.factors_.spectral > 0.1).any(axis=1)
    # It is three bins, or two pixels, from the edge of one that was fitted.
    beside = next(f + 3 for f in range(100, 700) if used[f] and not used[f + 1 : f + 12].any())
    tensor = scene.Y.copy()
    tensor[:, beside : beside + 3] += 10 * tensor.max()
    return fit, campaign_of(tensor, scene.sensors), 100 + (beside + 1) / 10


def carriers(fit, site):
    """Return the frequencies of a site's sources as the page spells them."""
    peaks = fit.factors_.spectral[:, fit.site_labels_ == site].argmax(axis=0)
    return [f"{100 + peak / 10:g} MHz" for peak in np.sort(peaks)]


def sites_of(reader):
    return reader.texts("#sources tbody tr:first-child button")


@BOTH
def test_a_click_on_a_signal_shows_where_it_is(opened, model, width):
    reader = opened("two", width)
    assert list(reader.marked()) == [0, 1]
    reader.click("waterfall", 101.1, MIDWAY)
    assert list(reader.marked()) == [1] and np.linalg.norm(reader.marked()[1] - PLACES[1]) < 30
    reader.press("[data-site='0'] button")
    assert list(reader.marked()) == [0]
    reader.click("map", *model.locations_[0])
    assert list(reader.marked()) == [0, 1]
    reader.click("activity", MIDWAY, 1)
    assert list(reader.marked()) == [1]
    reader.click("map", *model.locations_[0])
    reader.page.wait_for_timeout(400)  # for any second click that the browser makes of a tap
    assert list(reader.marked()) == [0]


@BOTH
def test_a_drag_chooses_a_band_and_time_whatever_was_chosen(opened, width):
    reader = opened("two", width)
    reader.select("Source 0")
    first = reader.pixel("waterfall", 100.8, "2025-03-01 08:03:05")
    last = reader.pixel("waterfall", 101.4, "2025-03-01 08:04:35")
    reader.drag(first, [last[0], first[1]], last)
    assert reader.texts("form output") == ["100.75 to 101.45 MHz", "08:03:00 to 08:04:40"]
    assert list(reader.marked()) == [1] and sites_of(reader) == ["Source 1"]
    reader.select("Source 0")
    assert list(reader.marked()) == [0]
    reader.press("#all-again" if width == PHONE else "#all")
    assert list(reader.marked()) == [0, 1]


def test_a_double_click_shows_all(opened):
    reader = opened("two", LAPTOP)
    reader.select("Source 0")
    reader.page.mouse.dblclick(*reader.pixel("waterfall", 101.1, MIDWAY))
    reader.settle()
    assert list(reader.marked()) == [0, 1]


def test_a_finger_drags_a_box_that_is_taller_than_wide(opened):
    reader = opened("two", PHONE)
    first = reader.pixel("waterfall", 100.8, "2025-03-01 08:01:05")
    reader.drag(first, reader.pixel("waterfall", 101.4, "2025-03-01 08:04:35"))
    assert reader.texts("form output") == ["100.75 to 101.45 MHz", "08:01:00 to 08:04:40"]


def test_a_click_between_the_spectra_says_that_nothing_is_there(opened):
    reader = opened("two", LAPTOP)
    reader.click("spectra", 100.7, -60)
    assert reader.text("#spectrum-miss").startswith("No source was fitted at 100.7 MHz.")


def test_the_map_of_a_band_and_time_is_the_models(opened, model):
    reader = opened("two", LAPTOP)
    for label, cell in {"Band from": 3, "Band to": 12, "Time from": 10, "Time to": 22}.items():
        reader.slide(label, cell)
    drawn = reader.traces("map")[0]
    pixels = np.stack(np.meshgrid(drawn["x"], drawn["y"]), axis=-1)
    power = model.predict_map(pixels, slice(3, 12), slice(10, 22), aggregate=True)
    assert np.abs(drawn["z"] - to_db(power.mean(axis=-1))).max() < 0.1
    assert reader.page.inner_text("#slots output") == "08:01:40 to 08:03:40"
    reader.slide("Time to", 18)
    assert list(reader.marked()) == [0]


def test_a_finger_scrolls_the_page_over_a_chart(opened):
    reader = opened("two", PHONE)
    assert "sideways" in reader.text("#measured") and "Click" not in reader.text("#measured")
    x, y = reader.pixel("waterfall", 100.8, MIDWAY)
    before, chosen = reader.page.evaluate("scrollY"), reader.texts("form output")
    reader.drag([x, y], [x + 20, y - 150])
    assert reader.page.evaluate("scrollY") > before + 50 and reader.texts("form output") == chosen
    reader.page.reload()  # stops the page, which would coast on under the next test
    reader.settle()


def test_a_choice_waits_while_the_sliders_leave_it_out(opened):
    reader = opened("two", LAPTOP)
    reader.select("Source 0")
    reader.slide("Time from", 20)
    assert list(reader.marked()) == [1] and "Source 0 is not on" in reader.text("#place")
    reader.slide("Time from", 0)
    assert list(reader.marked()) == [0]


@BOTH
def test_show_all_undoes_a_zoom(opened, width):
    reader = opened("two", width)
    whole = reader.ranges()
    if width == LAPTOP:
        reader.drag(reader.pixel("map", 20, 20), reader.pixel("map", 150, 120))
    else:
        reader.press("#map [data-title='Zoom in']")
    zoomed = reader.ranges()
    assert np.ptp(zoomed[0]) < 0.6 * np.ptp(whole[0])
    if width == LAPTOP:
        reader.click("map", *PLACES[0])
    else:
        reader.select("Source 0")
    assert list(reader.marked()) == [0] and np.allclose(reader.ranges(), zoomed)
    reader.press("#all")
    assert np.allclose(reader.ranges(), whole)


@BOTH
def test_a_click_on_a_track_moves_the_nearer_end(opened, width):
    reader = opened("two", width)
    box = reader.page.locator("#slots .track").bounding_box()
    thumb, y = box["height"] - 6, box["y"] + box["height"] / 2
    x = np.linspace(box["x"] + thumb / 2, box["x"] + box["width"] - thumb / 2, 33)
    reader.click_at(x[24], y)
    reader.drag([x[0], y], [x[6], y])
    sliders = reader.page.locator("#slots input").all()
    assert [each.get_attribute("aria-valuetext") for each in sliders] == ["08:01:00", "08:04:00"]
    assert reader.page.get_by_label("Band to").get_attribute("aria-valuetext") == "101.55 MHz"
    reader.page.keyboard.press("ArrowRight")
    reader.settle()
    assert reader.text("#slots output") == "08:01:10 to 08:04:00"


def test_the_end_with_the_focus_has_a_ring(opened):
    reader = opened("two", LAPTOP)
    for end, label in enumerate(["Band from", "Band to"]):
        reader.page.get_by_label(label).focus()
        shot = imread(io.BytesIO(reader.page.locator("#bins .track").screenshot()))
        dark = [(half[..., 2] < 0.4).any() for half in np.array_split(shot, 2, axis=1)]
        assert dark == [end == 0, end == 1]


@BOTH
def test_a_carrier_shows_its_mast_and_a_mast_all_its_carriers(opened, masts, width):
    reader, fit = opened("masts", width), masts[0]
    r = np.where(fit.factors_.temporal.min(axis=0) > 0.5, fit.gains_.max(axis=0), 0).argmax()
    site, peak = fit.site_labels_[r], fit.factors_.spectral[:, r].argmax()
    reader.click("waterfall", 100 + peak / 10, MIDWAY)
    assert list(reader.marked()) == [site] and reader.texts("#chips button") == carriers(fit, site)
    assert reader.texts("#sources .chosen button") == [f"Site {site}", f"Source {r}"]
    assert len(reader.texts("#sources [data-source]")) == len(carriers(fit, site))
    row, box = (reader.page.locator(each) for each in (".chosen[data-source]", "#sources .scroll"))
    assert 0 < row.bounding_box()["y"] - box.bounding_box()["y"] < box.bounding_box()["height"]
    reader.click("map", *fit.locations_[r])
    assert f"the {len(carriers(fit, site))} sources at Site {site}" in reader.text("#showing")


def test_masts_have_their_own_names_colours_and_lists(opened, masts):
    reader, fit = opened("masts", LAPTOP), masts[0]
    names = [each.bounding_box() for each in reader.page.locator("#map .annotation rect.bg").all()]
    colours = reader.trace("map", "sites")["marker"]["color"]
    assert len(names) == len(set(colours)) == len(sites_of(reader)) == len(set(fit.site_labels_))
    for a, b in combinations(names, 2):
        sides = ("x", "width"), ("y", "height")
        assert any(a[k] + a[size] <= b[k] or b[k] + b[size] <= a[k] for k, size in sides)
    for site, place in reader.marked().items():
        reader.page.mouse.move(*reader.pixel("map", *place))
        assert [line.split(", ")[1] for line in reader.texts("#tip li")] == carriers(fit, site)


def test_keys_go_from_a_site_to_its_carriers(opened, masts):
    reader = opened("masts", LAPTOP)
    reader.page.focus("#chips button")
    for key in ("Enter", "Tab", "Enter"):
        reader.page.keyboard.press(key)
        reader.settle()
    assert reader.texts("#chips [aria-pressed=true]") == carriers(masts[0], 0)[1:2]
    reader.page.fill("#search", "no such name")
    assert reader.text("#found").startswith("0 of")


@BOTH
def test_a_carrier_that_the_fit_missed_picks_no_neighbour(opened, masts, width):
    reader = opened("masts", width)
    reader.click("waterfall", masts[2], MIDWAY)
    assert reader.text("#signal").startswith("No source was fitted at")
    assert abs(float(reader.text("#signal").split()[5]) - masts[2]) < 0.15
    assert reader.page.input_value("#source") == ""


def test_a_missed_carrier_on_the_skirt_of_a_strong_one_is_not_taken_for_it(read, path, model):
    contents = of_network(describe_fit(model, CAMPAIGN), CAMPAIGN)
    # Each pixel of a phone holds several of these bins.
    spectra, waterfall = np.zeros((900, 2)), np.full((900, 32), 1e-8)
    spectra[100:110, 0], spectra[110:200, 0], spectra[800, 1] = 1, 0.05, 1
    waterfall += np.outer(spectra[:, 0], np.ones(32)) * model.gains_[:, 0].max()
    spectra[110:200:2, 0], waterfall[110:200:2] = 0, waterfall[110:200:2] / 2
    bins = type(contents.bins).of_bins(1e8 + 1e5 * np.arange(900), None)
    wide = {"bins": bins, "spectra": spectra, "model_spectra": spectra, "waterfall": waterfall}
    write_page(replace(contents, **wide), path, False, [])
    reader = read(PHONE)
    reader.click("waterfall", 115, "2025-03-01 08:01:30")
    assert reader.text("#signal").startswith("No source was fitted at 11")
    reader.click("waterfall", 110.4, "2025-03-01 08:01:30")
    assert reader.text("#signal").startswith("Source 0")


def test_the_table_is_sorted_and_searched(opened, masts):
    reader, fit = opened("masts", LAPTOP), masts[0]
    loudest = [fit.gains_[:, fit.site_labels_ == site].max() for site in set(fit.site_labels_)]
    assert sites_of(reader) == [f"Site {site}" for site in np.argsort(loudest)[::-1]]
    for order in (1, -1):
        reader.press("#sources th:has-text('Error')")
        errors = [float(each.replace(",", "")) for each in reader.texts("#sources .error")]
        assert errors == sorted(errors)[::order]
    used, peak = fit.factors_.spectral > 0.1, fit.factors_.spectral[:, 7].argmax()
    reader.page.fill("#search", f"{100.01 + peak / 10:.2f}")
    spanning = np.flatnonzero(used[: peak + 1].any(axis=0) & used[peak:].any(axis=0))
    assert set(reader.texts("#sources [data-source] button")) == {f"Source {r}" for r in spanning}
    reader.page.fill("#search", "site 2")
    assert sites_of(reader) == ["Site 2"]


def test_a_row_keeps_its_name_when_a_phone_scrolls_it(opened):
    reader = opened("masts", PHONE)
    name, place = (reader.page.locator(f"#sources td:nth-child({n})").first for n in (1, 2))
    before = name.bounding_box()["x"], place.bounding_box()
    assert before[1]["x"] + before[1]["width"] < PHONE
    reader.page.eval_on_selector("#sources .scroll", "box => box.scrollLeft = 300")
    assert name.bounding_box()["x"] == before[0] and place.bounding_box()["x"] < before[0]


def test_unexplained_cells_are_outlined(read, path):
    with pytest.warns(MisfitWarning):
        write_report(fitted(CAMPAIGN, rank=1), CAMPAIGN, path)
    reader = read()
    left, right = reader.traces("waterfall")[-1]["x"][:2]
    assert 100.9 < left < 101 and 101.2 < right < 101.3
    assert reader.page.is_visible("#unexplained")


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


def test_a_flagged_sensor_shows_under_a_source(read, path, model):
    contents = of_network(describe_fit(model, CAMPAIGN), CAMPAIGN)
    places = np.vstack([model.locations_[0], SENSORS[1:]])
    write_page(replace(contents, places=places, misfit=np.r_[9.0, np.ones(11)]), path, False, [])
    reader = read()
    x, y = reader.pixel("map", *places[0])
    shot = reader.page.screenshot(clip={"x": x - 14, "y": y - 14, "width": 28, "height": 28})
    red = np.abs(255 * imread(io.BytesIO(shot))[..., :3] - [255, 59, 48]).max(axis=2) < 8
    assert red.sum() > 10


def test_a_street_map_asks_for_tiles(browser, path, model):
    write_report(model, CAMPAIGN, path, street_map=True)
    reader = Reader(browser).open(path)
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
    x, y = reader.pixel("waterfall", reader.trace("waterfall", "pointers")["x"][-1], str(START))
    reader.click_at(x, y - 2)
    assert reader.page.input_value("#source") == str(crowded.rank_ - 1)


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
    earlier, region = reader.marked()[0], reader.trace("map", "region")
    assert np.linalg.norm(earlier - last) > 0.1 * np.ptp(scene.sensors)
    assert np.allclose([np.mean(region[k][:48]) for k in "xy"], earlier)
    row = pd.read_csv(tmp_path / "tracks.csv").query("slot == 9").iloc[0]
    place, error = reader.text("#sources .where"), reader.text("#sources .error")
    assert np.allclose(np.array(place.split(", "), float), row.iloc[3:5].astype(float), atol=1e-5)
    assert float(error) == pytest.approx(row.error_radius_m, abs=0.51)
    reader.select("Source 0")
    assert f"within {error} m of {place}" in reader.text("#place")


def test_a_streams_caption_counts_the_sources_whose_power_is_known(read, tmp_path):
    mapped = map_campaign(CAMPAIGN, OnlineCartographer(eta=2.5, max_window=6))
    write_findings_report(tmp_path, mapped._found, False, [])
    reader = read()
    assert "1 of the 2 sources" in (caption := reader.text("#showing"))
    assert f"from {CAMPAIGN.times[-mapped.model.window_].item():%H:%M:%S}" in caption
    assert np.linalg.norm(reader.peak() - PLACES[1]) < 30
    reader.slide("Time to", 18)
    assert reader.text("#showing").startswith("Showing Source 0, without power.")


def test_a_route_shows_each_labels_readings_and_map_and_the_runs_warnings(read, tmp_path):
    other = np.array([50.0, 200.0])
    far = drive(SOURCE + 5000, STREETS + 5000)
    heard = {"aa": drive(other)[10:], "bb": drive(), "cc": drive()[:2], "dd": far}
    table = write_wigle(tmp_path / "w.csv", heard)
    assert main(["map", str(table), "--out", str(tmp_path), "--keep-fixes"]) == 0
    reader, peaks = read(), []
    assert "cc" in reader.text("#warnings")
    for label, count in {"aa": 30, "bb": 40}.items():
        reader.select(label)
        assert len(reader.trace("map", "readings")["x"]) == count
        assert np.ptp(reader.ranges()[0]) < 500  # the stretch that heard it
        peaks.append(reader.peak())
    assert np.linalg.norm(peaks[0] - peaks[1] - (other - SOURCE)) < 30


def test_a_route_has_a_line_that_follows_the_time(read, tmp_path):
    parked = STREETS[-1] + np.random.default_rng(0).normal(0, 0.3, (200, 2))
    rows = [[5 * k, *row[1:]] for k, row in enumerate(drive(places=np.vstack([STREETS, parked])))]
    table = write(tmp_path / "route.csv", ["time_s", *HEADER[1:]], rows)
    assert main(["map", str(table), "--out", str(tmp_path)]) == 0
    reader = read()
    assert reader.traces("map")[0]["type"] == "heatmap" and "Route" in reader.texts("#legend li")
    reader.slide("Time from", 8)
    reader.slide("Time to", 20)
    line = reader.trace("map", "route")
    assert np.allclose(np.diff([line["x"], line["y"]]).T, np.diff(STREETS[8:20], axis=0), atol=0.1)
    assert sorted(reader.trace("map", "readings")["x"]) == sorted(line["x"])
    assert reader.text("#slots output") == "00:00:40 to 00:01:40"
    assert "1970" not in reader.page.text_content("main") + reader.text("header")


@pytest.mark.parametrize("online", [False, True], ids=["at once", "tracked"])
def test_each_label_has_its_name_time_map_and_track(read, tmp_path, online):
    write(tmp_path / "s.csv", ["name", "x", "y"], [[f"s{n}", *at] for n, at in enumerate(SENSORS)])
    names = ["<b>&amp; %{y}", MARKUP]
    rows = [
        [f"2025-03-14 08:{t:02}:00", f"s{n}", tag, round(-35 - 25 * np.log10(metres), 1)]
        for tag, place, slots in zip(names, PLACES, [range(5), range(5, 9)], strict=True)
        for n, metres in enumerate(np.linalg.norm(SENSORS - place, axis=1))
        for t in slots
    ]
    readings = write(tmp_path / "r.csv", ["time", "sensor", "tag", "rssi"], rows)
    files = [tmp_path / "s.csv", "--readings", readings, "--out", tmp_path]
    assert main(["map", *map(str, files), *["--online"] * online]) == 0
    reader = read()
    assert names[0] in reader.texts("#map .annotation-text")
    words = reader.text("main")
    assert ("when last heard" if online else "Level is the mean") in words
    assert "Misfit" not in words and "a band" not in words
    assert sorted(sites_of(reader)) == sorted(reader.texts("#chips button")) == sorted(names)
    for name, place, count in zip(names, PLACES, [5, 4], strict=True):
        reader.select(name)
        assert np.linalg.norm(reader.peak() - place) < 30 and name in reader.text("#showing")
        reader.page.mouse.move(*reader.pixel("map", *reader.marked().popitem()[1]))
        assert reader.text("#tip b") == name
        if online:
            assert len(reader.trace("map", "track")["x"][:-1]) == count
    reader.press("#all")
    reader.page.mouse.move(*reader.pixel("waterfall", 1, "2025-03-14 08:06:30"))
    tip = reader.page.text_content("#waterfall .hovertext")
    assert tip.startswith(MARKUP[:19]) and MARKUP[-20:] in tip  # more than its tick has
    reader.slide("Time from", 6)
    [place] = reader.marked().values()
    assert np.linalg.norm(place - PLACES[1]) < 30 and not reader.page.locator("main img").count()
