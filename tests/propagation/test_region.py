import numpy as np
import pytest

from sktensorcart.propagation.path_loss import grid_spacing
from sktensorcart.propagation.region import laid_spacing, lay_grid


@pytest.mark.parametrize("sides", [(1, 1), (900, 20), (5, 0), (0, 0), (3, 2, 0), (1, 1, 8)])
def test_a_laid_grids_spacing_is_known_without_measuring_it(sides):
    sensors = np.random.default_rng(0).random((12, len(sides))) * sides
    assert laid_spacing(sensors) == pytest.approx(grid_spacing(lay_grid(sensors)))
