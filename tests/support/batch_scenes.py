"""Small scenes, and fits of them, that the batch estimator's tests share."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose

from sktensorcart import StructuredCPCartographer, path_loss_gains

SOLVERS = ("shadowing", "paper")
GRID = 10.0 * np.argwhere(np.ones((4, 4))) + 5
N, F, T, P, R = 12, 14, 30, len(GRID), 2
ETA = 2.5


def compose(*factors):
    return np.einsum("nr,fr,tr->nft", *factors)


def assert_close(actual, expected, tolerance):
    """Compare on the scale of the largest expected entry."""
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def runs(rng, length, rank):
    """Return one run of ones per column, each with a start of its own."""
    starts = rng.choice(2 * length // 3, rank, replace=False)
    offsets = np.arange(length)[:, None] - starts
    return ((offsets >= 0) & (offsets < length // 3)).astype(float)


def plant(seed=0, *, rank=R, dense=False, **channel):
    """Plant sources anywhere on the grid, strongest first."""
    rng = np.random.default_rng(seed)
    sensors, others = np.split(rng.permutation(beside_the_grid(rng)), [N])
    indices = rng.choice(P, rank, replace=False)
    B, C = (rng.random((size, rank)) if dense else runs(rng, size, rank) for size in (F, T))
    return observe(rng, sensors, others, indices, B / B.max(axis=0), C / C.max(axis=0), **channel)


def plant_clearly(seed=0, **channel):
    """Plant two sources amid the sensors, which overlap a little in their bins and slots."""
    rng = np.random.default_rng(seed)
    places = beside_the_grid(rng)
    sensors, others = places[[0, 5, 10, 3, 12, 15, 6, 9, 2, 4, 11, 13]], places[[1, 7, 8, 14]]
    B, C = np.zeros((F, R)), np.zeros((T, R))
    B[2:6, 0] = B[5:9, 1] = C[4:14, 0] = C[10:20, 1] = 1
    return observe(rng, sensors, others, np.array([5, 10]), B, C, **channel)


def beside_the_grid(rng):
    angles = rng.uniform(0, 2 * np.pi, P)
    return GRID + rng.uniform(3, 5, (P, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])


def observe(
    rng,
    sensors,
    others,
    indices,
    B,
    C,
    *,
    eta=ETA,
    shadowing_db=0.0,
    noise=None,
    looks=32,
    missing=0.0,
):
    """`noise` is None, "gaussian", or "gamma" as in the mean of so many `looks`."""
    gamma_m, rank = path_loss_gains(sensors, GRID, eta), len(indices)
    powers = 4.0 / 2 ** np.arange(rank)
    gains = gamma_m[:, indices] * powers * 10 ** rng.normal(0, shadowing_db / 10, (N, rank))
    Y = signal = compose(gains, B, C)
    floor = np.zeros(N)
    if noise == "gaussian":
        Y = rng.normal(signal, 0.1 * np.median(gains))
    elif noise == "gamma":
        floor = 0.2 * np.median(gains) * rng.uniform(0.5, 2, N)
        Y = (signal + floor[:, None, None]) * rng.gamma(looks, 1 / looks, signal.shape)
    return SimpleNamespace(
        Y=np.where(rng.random(Y.shape) < missing, np.nan, Y),
        signal=signal,
        floor=floor,
        sensors=sensors,
        others=others,
        gamma_m=gamma_m,
        indices=indices,
        powers=powers,
        gains=gains,
        B=B,
        C=C,
    )


def estimator(solver="shadowing", **params):
    defaults = {"rank": R, "grid": GRID, "random_state": 0}
    return StructuredCPCartographer(solver=solver, **defaults | params)


# Least squares hears little but the loudest sensor, whose noise must be small for that reason.
SCENE = plant_clearly(noise="gamma", looks=256, shadowing_db=0.5)
TABLE = SCENE.gamma_m * np.random.default_rng(1).lognormal(0, 0.05, (N, P))
GEOMETRIES = {
    "path loss": (GRID, {"gamma_m": SCENE.gamma_m}),
    "scaled path loss": (GRID, {"gamma_m": 1e-4 * SCENE.gamma_m}),
    "table": (GRID, {"gamma_m": TABLE}),
    "table, no grid": (None, {"gamma_m": TABLE}),
    "sensors": (GRID, {"sensors": SCENE.sensors}),
    "sensors, no grid": (None, {"sensors": SCENE.sensors}),
    "table and sensors": (GRID, {"gamma_m": TABLE, "sensors": SCENE.sensors}),
}


def fitted(solver="shadowing", geometry="path loss", **params):
    """Return a shared fit of `SCENE`, which tests must not change."""
    return _fit(solver, geometry, **params)


@cache
def _fit(solver, geometry, **params):
    grid, arguments = GEOMETRIES[geometry]
    return estimator(solver, grid=grid, **params).fit(SCENE.Y, **arguments)
