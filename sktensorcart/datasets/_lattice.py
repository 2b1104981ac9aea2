"""A map of the kind on which papers compare interpolators: a lattice, partly sensed."""

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart.datasets._arguments import (
    Seed,
    check_count,
    check_number,
    check_share,
    generator,
)
from sktensorcart.datasets._layout import cell_centres, wave_field
from sktensorcart.datasets._scenes import Scene, steady_scene


def make_lattice_scene(
    *,
    side: int = 50,
    sensed: float = 0.1,
    eta: float = 2.5,
    min_distance: float = 2.0,
    shadowing_db: float = 4.0,
    shadowing_range: float = 30.0,
    random_state: Seed = None,
) -> Scene:
    """Simulate one steady source on a lattice of 1 m cells, some of which are read without noise.

    Parameters
    ----------
    side : int, default=50
        Cells along each side.
    sensed : float, default=0.1
        Share of the cells that have a sensor; at least one has.
    eta : float, default=2.5
        Path-loss exponent.
    min_distance : float, default=2.0
        Path loss is flat within this distance of the source.
    shadowing_db : float, default=4.0
        Standard deviation of the log-normal shadowing.
    shadowing_range : float, default=30.0
        Shadowing is correlated as ``exp(-distance / shadowing_range)``; 0 makes it white.
    random_state : int, Generator, RandomState or None, default=None
        Seed.

    Returns
    -------
    Scene
        Its probes are all the cells, and ``Y`` is ``(N, 1, 1)``.

    Examples
    --------
    >>> make_lattice_scene(random_state=0)
    Scene(Y: (250, 1, 1), 1 sources, 2500 grid points)
    """
    check_count("side", side, 2)
    check_share("sensed", sensed)
    for name, value in {
        "eta": eta,
        "min_distance": min_distance,
        "shadowing_db": shadowing_db,
        "shadowing_range": shadowing_range,
    }.items():
        check_number(name, value)
    rng = generator(random_state)
    cells, location = cell_centres((side, side), 1.0), rng.uniform(0, side, (1, 2))
    levels = shadowing_db * wave_field(rng, cells, shadowing_range)[:, None]
    gains = np.maximum(cdist(cells, location), min_distance) ** -float(eta) * 10 ** (levels / 10)
    read = np.sort(rng.permutation(len(cells))[: max(round(sensed * len(cells)), 1)])
    return steady_scene(
        gains[read, 0],
        cells[read],
        cells,
        1.0,
        location,
        float(eta),
        gains=gains[read],
        shadowing_db=float(shadowing_db),
        shadowing_range=float(shadowing_range),
        probes=cells.copy(),
        probe_gains=gains,
    )
