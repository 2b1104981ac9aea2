"""The geometry that candidate places keep for many sources."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart.locating.candidates import Candidates
from sktensorcart.propagation.links import describe_links


@pytest.mark.parametrize("n_chosen", [0, 3, 9, 10])
def test_any_sensors_get_their_own_links(n_chosen):
    rng = np.random.default_rng(0)
    sensors, places = rng.uniform(0, 100, (10, 2)), rng.uniform(0, 100, (7, 2))
    candidates = Candidates(places, describe_links(None, sensors, None, None, 1e-3))
    for _ in range(2):  # the second source meets what the first left
        chosen = np.sort(rng.permutation(10)[:n_chosen])
        links = (sensors[chosen, None] - places) @ [1, 1j]
        waves = [wave(k * np.angle(links)) for k in (1, 2) for wave in (np.cos, np.sin)]
        assert_allclose(candidates.basis(chosen), -np.log(np.abs(links)))
        assert_allclose(candidates.harmonics(chosen), waves, atol=1e-12)
