"""What joblib, pandas, xarray and scikit-learn hand over means what it does to them."""

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_score

from sktensorcart import OnlineCartographer, StructuredCPCartographer
from sktensorcart.datasets import make_field_scene


@pytest.fixture(scope="module")
def scene():
    return make_field_scene(n_sensors=8, n_bins=8, n_slots=6, n_sources=1, random_state=0)


def test_a_search_scores_a_data_array_at_its_positions(scene):
    places = {n: ("sensor", x, {"units": "m"}) for n, x in zip("xy", scene.sensors.T, strict=True)}
    Y = xarray.DataArray(scene.Y, places, ("sensor", "bin", "slot"))
    train, test = np.arange(6), np.arange(6, 8)
    model = StructuredCPCartographer(1, random_state=0)
    search = GridSearchCV(model, {}, cv=[(train, test)], refit=False, error_score="raise").fit(Y)
    model.fit(scene.Y[train], sensors=scene.sensors[train])
    assert_allclose(search.best_score_, model.score(scene.Y[test], sensors=scene.sensors[test]))


def test_cross_validation_names_positions_in_the_place_of_gains(scene):
    folds = [(np.arange(6), np.arange(6, 8))]
    with pytest.warns(UserWarning, match="pass them as sensors="):
        cross_val_score(StructuredCPCartographer(1), scene.Y, scene.sensors, cv=folds)


def test_a_stream_goes_on_from_a_memory_map_that_is_read_only(scene, tmp_path):
    model = OnlineCartographer(1, random_state=0).fit(scene.Y[..., :4], sensors=scene.sensors)
    joblib.dump(model, tmp_path / "stream.joblib")
    mapped = joblib.load(tmp_path / "stream.joblib", mmap_mode="r")
    for each in (model, mapped):
        each.partial_fit(scene.Y[..., 4:])
    assert_allclose(mapped.predict(), model.predict())


@pytest.mark.parametrize("estimator", [StructuredCPCartographer, OnlineCartographer])
def test_the_missing_value_of_pandas_is_a_gap(scene, estimator):
    with_nan, with_na = scene.Y.copy(), scene.Y.astype(object)
    with_nan[1, 2, 3], with_na[1, 2, 3] = np.nan, pd.NA
    one, other = (
        estimator(1, random_state=0).fit(Y, sensors=scene.sensors) for Y in (with_nan, with_na)
    )
    assert_allclose(other.transform(with_na), one.transform(with_nan))
