"""Routes with many places or many labels."""

import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from sktensorcart import from_db, map_campaign, save, to_db
from sktensorcart.export.activity import Timeline, route_spells
from sktensorcart.export.report.contents import of_route
from sktensorcart.export.report.tables import summary
from sktensorcart.io import ReadError, limits, read_route
from sktensorcart.io.routes.places import MOST_PLACES, cells_along, first_visits
from sktensorcart.io.routes.route import Bin
from sktensorcart.propagation.remote import remoteness
from tests.support.route_tables import PLACES, SOURCE, levels


def streets(n_places):
    along = np.linspace(0, len(PLACES) - 1, n_places)
    return np.column_stack([np.interp(along, np.arange(len(PLACES)), axis) for axis in PLACES.T])


def read(places, **columns):
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], **columns})
    return read_route(io.StringIO(table.to_csv(index=False)), keep_fixes=True)


def test_the_saved_model_stops_growing(tmp_path):
    sizes = []
    for n_places in (6_000, 24_000):
        places = streets(n_places)
        mapped = map_campaign(read(places, rssi=levels(SOURCE, places)))
        assert np.linalg.norm(mapped.model.locations_[0] - SOURCE) < 15
        line = int(mapped.sources.loudest_sensor[0].removeprefix("line "))
        assert np.linalg.norm(places[line - 2] - [130, 60]) < 10
        save(mapped.model, tmp_path / "model.npz")
        sizes.append((tmp_path / "model.npz").stat().st_size)
    assert sizes[1] < 1.03 * sizes[0]
    found = mapped._found
    shown = of_route(found.result, found.route, found.parts)
    assert summary(shown).startswith("A route of 24,000 places")
    assert len(shown.levels[0].db) == len(shown.places) <= MOST_PLACES


def test_only_a_long_route_is_pooled_and_only_for_the_fit():
    for n_places in (MOST_PLACES, MOST_PLACES + 1):
        places = streets(n_places)
        whole = read(places, rssi=-50 - places[:, 0] / 10)
        part = whole.route.campaign(whole.route.bins, pooled=True)
        assert whole.shape == (n_places, 1, 1)
        assert (part.names == whole.names) == (n_places == MOST_PLACES)
        expected = -50 - part.sensors[:, 0] / 10
        np.testing.assert_allclose(to_db(part.tensor[:, 0, 0]), expected, atol=0.05)


def test_pooled_spectra_are_still_sums_of_the_sources():
    places, spectra = streets(6000), np.array([[1.0, 0.5, 0.0], [0.0, 0.5, 1.0]])
    power = np.random.default_rng(0).exponential(from_db(-60), (6000, 2)) @ spectra
    hertz = np.tile([100e6, 101e6, 102e6], 6000)
    route = read(places.repeat(3, axis=0), frequency=hertz, rssi=to_db(power).ravel()).route
    low, middle, high = route.campaign(route.bins, pooled=True).tensor[:, :, 0].T
    assert len(low) <= MOST_PLACES
    np.testing.assert_allclose(middle, (low + high) / 2)


def test_a_long_stop_does_not_blur_the_drive():
    drive = streets(1000)
    places = np.vstack([drive, np.random.default_rng(0).normal(drive[-1], 2, (50_000, 2))])
    middles, _ = cells_along(places, levels(SOURCE, places))
    assert KDTree(places[middles]).query(drive)[0].max() < 8


def test_stray_fixes_stay_few_enough_to_be_remote():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 400)
    places = np.vstack([streets(40_000), 9000 * np.column_stack([np.cos(angles), np.sin(angles)])])
    kept = places[cells_along(places, np.zeros(len(places)))[0]]
    assert np.array_equal(remoteness(kept) > 0, np.linalg.norm(kept, axis=1) > 8000)


def test_places_are_numbered_by_their_first_visits():
    firsts, places = first_visits(np.array([[5, 1], [0, 1], [5, 1], [0, 0], [-0.0, 1]]))
    assert firsts.tolist() == [0, 1, 3] and places.tolist() == [0, 1, 0, 2, 1]


def test_labels_are_mapped_without_the_array_of_gaps(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 3 * len(PLACES))
    places = np.vstack([PLACES, PLACES + 2000])
    macs = np.repeat(["aa", "bb"], len(PLACES))
    campaign = read(places, rssi=np.tile(levels(), 2), mac=macs)
    found = map_campaign(campaign).sources
    np.testing.assert_allclose(found[["x", "y"]], [SOURCE, SOURCE + 2000], atol=15)
    with pytest.raises(ReadError, match="The route's tensor would have 80 x 2 x 1"):
        campaign.to_xarray()


@pytest.mark.parametrize("n_readings", [1, 2, 9, 17, 18, 19, 2000])
def test_a_routes_stretches_are_those_of_a_timeline(n_readings):
    steps = np.random.default_rng(n_readings).lognormal(13, 1.5, n_readings)
    times, timeline = np.ceil(steps).astype(np.int64).cumsum(), Timeline()
    expected = [spell for time in times.tolist() for spell in timeline.add(time, [4])]
    expected += timeline.rest()
    source = SimpleNamespace(id=4, label="aa", band=(np.nan,) * 3, received_db=-50.0)
    bins = [Bin(np.arange(n_readings), np.nan, "aa")]
    route = SimpleNamespace(times=times.astype("datetime64[us]"), bins=bins)
    found = route_spells(SimpleNamespace(sources=[source]), route)
    assert [(x.start, x.end, x.ended_by) for x in found] == [
        (x.start, x.end, x.ended_by) for x in expected
    ]
