"""map.tif, regions.geojson and activity.csv, read back by other libraries than wrote them."""

import json
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
import tifffile
from pyproj import Transformer

from sktensorcart import StructuredCPCartographer, path_loss_gains, to_db
from sktensorcart.datasets import make_field_scene
from sktensorcart.export import write_geotiff
from sktensorcart.export.activity import Timeline, campaign_spells, route_spells
from sktensorcart.export.files import write_activity, write_pictures, write_regions
from sktensorcart.export.result import Findings, describe_fit
from sktensorcart.io import Campaign, Projection
from sktensorcart.io.routes.route import Bin, Route
from sktensorcart.plotting.raster import power_and_error


def plant():
    """One source beside a sensor, since a map claims no peak that was not seen."""
    rng = np.random.default_rng(0)
    sensors = 250.0 * np.array(list(np.ndindex(5, 4))) + rng.uniform(-50, 50, (20, 2))
    locations = sensors[[6]] + [20, 10]
    activity = np.repeat([0.0, 1.0, 0.0, 1.0, 0.0], [3, 3, 2, 2, 2])
    Y = np.full((20, 8, 12), 3e-9)
    Y[:, :, :2] *= 0.9  # so that no noise passes for a little activity
    Y[:, 2:4] += path_loss_gains(sensors, locations, 3.0)[:, :, None] * activity
    Y *= rng.gamma(100, 0.01, Y.shape)
    return SimpleNamespace(Y=Y, sensors=sensors, locations=locations, activity=activity[:, None])


START = np.datetime64("2025-03-01T08:00:00", "us")
SCENE = plant()
SYDNEY = Projection(-33.9, 151.2)
CAMPAIGN = Campaign(
    SCENE.Y,
    SCENE.sensors,
    [f"s{n}" for n in range(20)],
    1e8 + 1e5 * np.arange(8),
    START + 5 * 10**6 * np.arange(12),
    SYDNEY,
    utc=True,
)


@pytest.fixture(scope="module")
def result():
    return describe_fit(StructuredCPCartographer(1).fit(SCENE.Y, sensors=SCENE.sensors), CAMPAIGN)


def read_raster(path):
    """Return the bands, the x and y of the pixels' centres, the EPSG code, and the tags."""
    with tifffile.TiffFile(path) as file:
        page = file.pages[0]
        bands, tags = page.asarray(), {tag.name: tag.value for tag in page.tags}
        code = (page.geotiff_tags or {}).get("ProjectedCSTypeGeoKey")
    (width, height, _), (*_, left, top, _) = tags["ModelPixelScaleTag"], tags["ModelTiepointTag"]
    rows, columns = np.indices(bands.shape[:2]) + 0.5
    return np.moveaxis(bands, 2, 0), (left + width * columns, top - height * rows), code, tags


@pytest.mark.parametrize(
    ("projection", "epsg"),
    [
        (SYDNEY, 32756),
        (Projection(65.0, 179.995), 32660),
        (Projection(90.0, 30.0), 5041),
        (Projection(-85.0, -100.0), 5042),
        (None, None),
    ],
)
def test_the_raster_peaks_at_the_planted_source(result, tmp_path, projection, epsg):
    campaign = replace(CAMPAIGN, projection=projection)
    write_geotiff(result.model, campaign, tmp_path / "m.tif", resolution=40)
    (power, std), (x, y), code, tags = read_raster(tmp_path / "m.tif")
    assert code == epsg and tags["GDAL_NODATA"] == "nan"
    assert "Standard deviation" in tags["GDAL_METADATA"] and ">dB<" in tags["GDAL_METADATA"]
    places = np.column_stack([x.ravel(), y.ravel()])
    if projection:
        places = projection.to_xy(*Transformer.from_crs(int(code), 4326).transform(*places.T))
    miss = np.linalg.norm(places[power.argmax()] - SCENE.locations[0])
    assert miss < result.sources[0].error_radius + (x[0, 1] - x[0, 0])
    assert shapely.MultiPoint(places).convex_hull.contains(shapely.MultiPoint(SCENE.sensors))
    mean = result.model.predict_map(places).sum(axis=1).mean(axis=1)
    assert power.ravel() == pytest.approx(to_db(mean), abs=0.01)
    error = power_and_error(result.model, places, None, None)[1]
    assert std.ravel() == pytest.approx(error, abs=0.01)


def test_a_long_record_gives_the_deviation_of_all_its_slots(tmp_path):
    scene = make_field_scene(n_sensors=8, n_bins=8, n_slots=3000, n_sources=2, random_state=0)
    model = StructuredCPCartographer(2).fit(scene.Y, sensors=scene.sensors)
    write_geotiff(model, None, tmp_path / "m.tif", resolution=8)
    bands, (x, y), *_ = read_raster(tmp_path / "m.tif")
    power, std = power_and_error(model, np.column_stack([x.ravel(), y.ravel()]), None, None)
    np.testing.assert_allclose(bands.reshape(2, -1), [to_db(power), std], atol=0.05)


def test_a_silent_slot_is_nodata(result, tmp_path):
    silent = int(np.flatnonzero(result.activity[:, 0] == 0)[0])
    write_geotiff(result.model, None, tmp_path / "m.tif", t=silent, resolution=4)
    assert np.isnan(read_raster(tmp_path / "m.tif")[0]).all()


def test_a_raster_that_would_be_misplaced_is_refused(result, tmp_path):
    with pytest.raises(ValueError, match="campaign that it was fitted to"):
        write_geotiff(result.model, replace(CAMPAIGN, sensors=SCENE.sensors + 50), tmp_path / "m")
    with pytest.raises(TypeError, match="campaign must be"):
        write_geotiff(result.model, SCENE.Y, tmp_path / "m")
    with pytest.raises(ValueError, match="not fitted"):
        write_geotiff(StructuredCPCartographer(), CAMPAIGN, tmp_path / "m")
    assert not list(tmp_path.iterdir())


def test_without_rasterio_the_other_files_are_written(result, tmp_path, monkeypatch, titles):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.warns(UserWarning, match=r"map\.tif is left out.*rasterio"):
        write_pictures(tmp_path, Findings(result, CAMPAIGN), names=False)
    assert {path.name for path in tmp_path.iterdir()} == {"map.png", "factors.png"}


def region(folder, source, projection):
    write_regions(folder, [source], replace(CAMPAIGN, projection=projection))
    (feature,) = json.loads((folder / "regions.geojson").read_text())["features"]
    assert feature["properties"]["source"] == source.id
    return feature["geometry"] and shapely.geometry.shape(feature["geometry"])


@pytest.mark.parametrize(
    ("origin", "n_parts"),
    [
        ((-33.9, 151.2), 1),
        ((10, 180), 2),
        ((-60, -179.9999), 2),
        ((90, 0), 1),
        ((-89.9999, 77), 1),
        ((89.997, 180), 2),
    ],
)
def test_a_region_is_valid_and_holds_nine_in_ten(result, tmp_path, origin, n_parts):
    projection, covariance = Projection(*origin), np.array([[9e3, 5e3], [5e3, 4e3]])
    source = replace(result.sources[0], position=np.array([20.0, 5.0]), covariance=covariance)
    shape = region(tmp_path, source, projection)
    parts = shapely.get_parts(shape)
    assert shape.is_valid and len(parts) == n_parts and all(p.exterior.is_ccw for p in parts)
    assert shapely.box(-180, -90, 180, 90).covers(shape)
    draws = np.random.default_rng(0).multivariate_normal(source.position, covariance, 4000)
    inside = shapely.contains_xy(shape, *projection.to_latlon(draws)[::-1])
    assert inside.mean() == pytest.approx(0.9, abs=0.015)


def test_regions_of_no_size_and_of_no_bounds(result, tmp_path):
    source = result.sources[0]
    assert region(tmp_path, replace(source, covariance=np.zeros((2, 2))), SYDNEY).is_valid
    assert region(tmp_path, replace(source, covariance=1e14 * np.eye(2)), SYDNEY) is None


@pytest.fixture
def activity(result, tmp_path, monkeypatch):
    def table(seconds, on, utc=True):
        on = np.array(on, dtype=float)[:, None]
        times = START + (1e6 * np.array(seconds)).astype("timedelta64[us]")
        campaign = replace(CAMPAIGN, tensor=np.ones((20, 8, 1)) * on.T, times=times, utc=utc)
        write_activity(tmp_path, Findings(replace(result, on=on > 0), campaign))
        return pd.read_csv(tmp_path / "activity.csv", parse_dates=["start", "end"])

    return table


def test_the_spells_are_the_planted_ones(result):
    on = np.zeros(12, dtype=bool)
    for spell in campaign_spells(result, CAMPAIGN):
        on[spell.first_slot : spell.last_slot + 1] = True
    assert on.tolist() == (SCENE.activity[:, 0] > 0).tolist()


def test_a_component_that_only_fills_the_rank_is_never_on():
    noise = np.random.default_rng(0).gamma(100, 0.01, SCENE.Y.shape)
    model = StructuredCPCartographer(1, noise_floor=10.0).fit(noise, sensors=SCENE.sensors)
    assert not model.gains_.any()
    assert campaign_spells(describe_fit(model, CAMPAIGN), CAMPAIGN) == []


def test_a_spell_ends_at_silence_at_a_gap_or_with_the_record(activity):
    rows = activity([0, 5, 10, 15, 20, 3600, 3605, 3610, 3615], [1, 1, 0, 1, 1, 1, np.nan, 1, 1])
    assert rows.ended_by.tolist() == ["off", "gap", "gap", "end"]
    assert rows.duration_s.tolist() == [10, 10, 5, 10]
    assert (rows.end - rows.start).dt.total_seconds().tolist() == [10, 10, 5, 10]
    assert rows.start[2] == pd.Timestamp("2025-03-01T09:00:00Z")
    assert rows[["first_slot", "last_slot"]].values.tolist() == [[0, 1], [3, 4], [5, 5], [7, 8]]


@pytest.mark.parametrize("steps", [[1] * 9 + [2] + [1] * 9, [0.5] * 20 + [60] * 20, [3, 7, 4, 9]])
def test_uneven_slots_are_no_gap(activity, steps):
    rows = activity(np.cumsum([0, *steps]), [1] * len(steps) + [0], utc=False)
    assert rows.duration_s.tolist() == [sum(steps)] and rows.start[0] == pd.Timestamp(START)


def test_without_times_there_are_slots_and_without_spells_a_heading(activity):
    rows = activity([np.nan] * 4, [0, 1, 1, 0])
    assert rows[["first_slot", "last_slot"]].values.tolist() == [[1, 2]]
    assert rows[["start", "end", "duration_s"]].isna().all(axis=None)
    assert activity([0], [1]).duration_s.isna().tolist() == [True]
    assert activity([0, 1], [0, 0]).empty


def test_a_timeline_forgets_and_can_be_asked_at_any_time():
    timeline, over = Timeline(), []
    for slot in range(60):
        over += timeline.add(slot, [7] if slot % 3 else [])
        firsts = [spell.first_slot for spell in over + timeline.rest()]
        assert firsts == list(range(1, slot + 1, 3)) and len(timeline.times) < 20


def test_a_route_has_the_stretches_in_which_a_label_was_logged(result):
    seconds = np.r_[0:12, 100:112]
    bins = [Bin(np.arange(0, 24, 2), np.nan, "a"), Bin(np.arange(1, 12, 2), np.nan, "b")]
    rows = np.zeros(24)
    route = Route(np.zeros((24, 2)), rows, START + 10**6 * seconds, rows, bins, None, False, {})
    sources = [replace(result.sources[0], id=n, label=label) for n, label in enumerate("ab")]
    spells = route_spells(replace(result, sources=sources), route)
    found = [(s.source, (s.start - spells[0].start) / 1e6, (s.end - s.start) / 1e6) for s in spells]
    assert found == [(0, 0, 12), (1, 1, 12), (0, 100, 12)]
