"""On a route, the places where only other labels were logged shape a label's map."""

import io

import numpy as np
import pandas as pd

from sktensorcart import map_campaign, to_db
from sktensorcart.campaigns import routes
from sktensorcart.io import read_route
from tests.support.rates import passes


@passes(2, of=3)
def test_a_label_is_mapped_as_weak_where_only_others_were_heard(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 1000, (1200, 2))
    levels = -30 * np.log10(np.hypot(np.linalg.norm(places - 500, axis=1), 20))
    levels += rng.normal(0, 3, 1200)
    table = pd.DataFrame(places, columns=["x", "y"]).assign(rssi=levels.round(1), label="mast")
    beacons = [f"beacon{row % 16}" for row in range(1200)]  # They take turns.
    others = table.assign(label=beacons, rssi=(-40 - places[:, 0] / 20).round(1))
    text = pd.concat([table[levels > -68], others]).to_csv(index=False)
    mapped = map_campaign(read_route(io.StringIO(text)))
    far = np.linalg.norm(places - 500, axis=1) > 400
    assert mapped.sources.label[0] == "mast"
    # From its own places alone, it is 7 dB too high there.
    assert abs(np.mean(to_db(mapped.model.predict_map(places[far], 0, 0)) - levels[far])) < 5
    np.testing.assert_allclose(mapped.model.locations_, mapped.sources[["x", "y"]][:1], atol=1e-3)


@passes(2, of=4)  # 0.9
def test_a_label_that_is_mapped_from_fewer_places_is_as_weak_there(seed, monkeypatch):
    monkeypatch.setattr(routes, "_PLACES_IN_ALL", 0)
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 1000, (900, 2))
    metres = np.hypot(np.linalg.norm(places - 500, axis=1), 20)
    true = -30 * np.log10(metres)
    table = pd.DataFrame(places, columns=["x", "y"])
    tower = table.assign(label="tower", rssi=(-40 - places[:, 0] / 20).round(1))
    table = table.assign(label="mast", rssi=(true + rng.normal(0, 4, 900)).round(1))
    text = pd.concat([tower, table[table.rssi > -68]]).to_csv(index=False)
    maps = map_campaign(read_route(io.StringIO(text))).maps
    far = metres > 400
    assert maps.names_ == ["tower", "mast"]
    # With as many places of each kind, it is 4 to 6 dB too high there.
    assert abs(np.mean(to_db(maps.predict_map(places[far], "mast")) - true[far])) < 3.5
