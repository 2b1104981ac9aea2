"""Dense places are pooled into cells, and tens of thousands of them can be fitted."""

import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sktensorcart import StructuredCPCartographer, load, path_loss_gains, save, to_db
from sktensorcart.propagation.pooling import cell_means, central_members, pool_places


@given(seed=st.integers(0, 999), count=st.integers(1, 300), n_cells=st.integers(1, 50))
def test_cells_are_as_many_as_asked_and_hold_their_central_members(seed, count, n_cells):
    rng = np.random.default_rng(seed)
    places, levels = rng.integers(0, 9, (count, 2)).astype(float), rng.normal(0, 3, count)
    labels = pool_places(places, levels, n_cells)
    cells = np.arange(min(n_cells, len(np.unique(places, axis=0))))
    assert np.unique(labels).tolist() == labels[central_members(places, labels)].tolist()
    assert np.unique(labels).tolist() == cells.tolist()
    assert_allclose(cell_means(levels, labels), [levels[labels == cell].mean() for cell in cells])


def test_cells_are_finer_near_the_source():
    places = np.random.default_rng(0).uniform(-500, 500, (20_000, 2))
    distances = np.linalg.norm(places, axis=1)
    labels = pool_places(places, -3 * np.log(distances), 128)
    sizes = np.bincount(labels)[labels]
    assert sizes[distances < 50].mean() < sizes[distances > 400].mean() / 10


def test_twenty_thousand_places_are_located_mapped_and_saved_in_little_memory(tmp_path):
    rng = np.random.default_rng(0)
    places, probes = np.split(rng.uniform(0, 1000, (20_200, 2)), [20_000])
    gains, truth = (path_loss_gains(x, [[320, 610]], 3.0, 10.0) for x in (places, probes))
    Y = gains * rng.lognormal(0, 1, gains.shape)
    tracemalloc.start()
    model = StructuredCPCartographer(1, noise_floor=0).fit(Y, sensors=places)
    save(model, tmp_path / "model")
    power = load(tmp_path / "model").predict_map(probes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 * 8 / 15
    assert np.linalg.norm(model.locations_[0] - [320, 610]) < 10
    assert np.std(to_db(power.ravel() / truth.ravel())) < 1
    assert_allclose(model.gains_, Y, rtol=0.05)
