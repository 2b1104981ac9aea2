"""Campaigns and models with named axes."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from sktensorcart import LambdaSearchCV, OnlineCartographer, StructuredCPCartographer
from sktensorcart.datasets import make_field_scene
from sktensorcart.io import Campaign, Projection

SCENE = make_field_scene(n_sensors=8, n_bins=8, n_slots=12, n_sources=1, random_state=0)
TIMES = np.datetime64("2025-03-01T08:00:00.25", "us") + 3_600_000_001 * np.arange(12)
CAMPAIGN = Campaign(
    SCENE.Y, SCENE.sensors, list("abcdefgü"), 1e8 + np.arange(8.0), TIMES, Projection(48, 11), True
)


@pytest.fixture(scope="module")
def model():
    return StructuredCPCartographer(1).fit(SCENE.Y, sensors=SCENE.sensors)


def survives(labelled, folder):
    labelled.to_netcdf(folder / "saved.nc")
    load = xr.load_dataset if isinstance(labelled, xr.Dataset) else xr.load_dataarray
    return load(folder / "saved.nc").identical(labelled)


def test_a_campaign_is_labelled_and_fitted_as_it_is(model, tmp_path):
    power = CAMPAIGN.to_xarray()
    assert power.dims == ("sensor", "frequency", "time") and power.frequency.units == "Hz"
    assert power.sel(sensor="c", frequency=1e8 + 1, time=TIMES[3]) == SCENE.Y[2, 1, 3]
    assert CAMPAIGN.projection.to_xy(power.latitude, power.longitude) == pytest.approx(
        SCENE.sensors
    )
    assert survives(power, tmp_path)
    again = StructuredCPCartographer(1).fit(xr.load_dataarray(tmp_path / "saved.nc").T)
    assert again.locations_ == pytest.approx(model.locations_, abs=0.01)


def test_coordinates_that_are_not_in_metres_are_no_geometry():
    power = CAMPAIGN.to_xarray()
    with pytest.raises(ValueError, match="needs the geometry"):
        StructuredCPCartographer().fit(power.assign_coords(x=("sensor", power.longitude.data)))


def test_what_a_campaign_lacks_is_left_out(tmp_path):
    unknown = {"frequencies": np.full(8, np.nan), "times": np.full(12, "NaT", TIMES.dtype)}
    power = replace(CAMPAIGN, projection=None, labels=list("ABCDEFGH"), **unknown).to_xarray()
    assert set(power.coords) == {"sensor", "x", "y", "slot", "label"} and survives(power, tmp_path)


@pytest.mark.parametrize("campaign", [None, CAMPAIGN])
def test_a_models_dataset_rebuilds_its_prediction(model, campaign, tmp_path):
    found = model.to_xarray(campaign)
    rebuilt = (found.gains * found.spectra * found.activity).sum("source")
    np.testing.assert_allclose(rebuilt, model.predict())
    assert found.position.sel(axis="y") == model.locations_[0, 1] and found.eta == model.eta_
    assert survives(found, tmp_path)
    found.position[:] = 0
    assert model.locations_.all()


def test_no_sources_can_be_saved(tmp_path):
    noise = np.random.default_rng(0).gamma(100, 0.01, SCENE.Y.shape)
    found = StructuredCPCartographer().fit(noise, sensors=SCENE.sensors).to_xarray(CAMPAIGN)
    assert found.sizes["source"] == 0 and survives(found, tmp_path)


def test_a_stream_gives_its_window_also_if_empty_slots_were_skipped(tmp_path):
    campaign = replace(CAMPAIGN, tensor=np.where(np.arange(12) == 10, np.nan, SCENE.Y))
    power, online = campaign.to_xarray(), OnlineCartographer(1, max_window=3)
    online.fit(power[..., :10]).partial_fit(power[..., 11])
    found = online.to_xarray(campaign)
    slots = [8, 9, 11][-online.window_ :]
    assert found.slot.values.tolist() == slots and (found.time.values == TIMES[slots]).all()
    assert found.source.values.tolist() == online.source_ids_.tolist() and survives(found, tmp_path)
    with pytest.raises(ValueError, match="sensors differs"):
        online.partial_fit(power[::-1, :, 0])


def test_a_search_gives_its_best_model():
    search = LambdaSearchCV(StructuredCPCartographer(1), {"lambda_b": [1.0]}, cv=2)
    found = search.fit(CAMPAIGN.to_xarray()).to_xarray(CAMPAIGN)
    assert found.identical(search.best_estimator_.to_xarray(CAMPAIGN))
    place = CAMPAIGN.projection.to_xy(found.source_latitude, found.source_longitude)
    assert place == pytest.approx(search.locations_)


def test_another_campaign_is_refused(model):
    with pytest.raises(ValueError, match=r"\(8, 8, 5\).*\(8, 8, 12\)"):
        model.to_xarray(replace(CAMPAIGN, tensor=SCENE.Y[..., :5], times=TIMES[:5]))
    with pytest.raises(ValueError, match="in its order"):
        model.to_xarray(replace(CAMPAIGN, sensors=SCENE.sensors[::-1]))
    with pytest.raises(TypeError, match="must be a Campaign"):
        model.to_xarray(SCENE.Y)
