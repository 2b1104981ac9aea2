"""Each label or site has a name, its sources, and a map of power."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktensorcart import StructuredCPCartographer, from_db, map_campaign
from sktensorcart.estimators.source_map import SourceMap
from sktensorcart.export.layers import layer_power, layers_of
from sktensorcart.io import read_route
from tests.support.route_tables import PLACES, SOURCE, levels


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["shadowing", "paper"])
def test_a_kept_map_is_the_models(solver):
    rng = np.random.default_rng(0)
    sensors, places = rng.uniform(0, 100, (2, 30, 2))
    db = -30 * np.log10(np.linalg.norm(sensors - [40, 60], axis=1)) + rng.normal(0, 3, 30)
    power = np.where(db > np.quantile(db, 0.3), from_db(db), np.nan)
    model = StructuredCPCartographer(rank=1, noise_floor=0.0, solver=solver, random_state=0)
    kept = SourceMap.of(model.fit(power[:, None, None], sensors=sensors))
    expected, std = model.predict_map(places, 0, 0, return_std=True)
    assert_allclose(kept.power(places), expected, rtol=1e-6)
    assert_allclose(kept.deviation(places), std, rtol=1e-4)


@cache
def two_on_a_route(column):
    places = np.vstack([PLACES, PLACES + 2000])
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "rssi": np.tile(levels(), 2)})
    table[column] = np.repeat(["aa", "bb"] if column == "mac" else [1e8, 2e8], len(PLACES))
    return map_campaign(read_route(io.StringIO(table.to_csv(index=False)), keep_fixes=True))


@pytest.mark.parametrize(
    ("column", "names"), [("mac", ["aa", "bb"]), ("frequency", ["Site 0", "Site 1"])]
)
def test_each_transmitter_of_a_route_has_its_map(column, names):
    result = two_on_a_route(column)._found.result
    layers = layers_of(result.sources)
    assert [layer.name for layer in layers] == names
    for layer, shift in zip(layers, (0, 2000), strict=True):
        own, other = layer_power(result, layer, np.array([SOURCE + shift, SOURCE + 2000 - shift]))
        assert own > 1000 * other
        misses = layer_power(result, layer, PLACES + shift) / from_db(levels())
        assert 0.5 < np.median(misses) < 2
