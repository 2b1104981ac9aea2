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


def plant(seed=0, *, rank=R, dense=False, eta=ETA, shadowing_db=0.0, noise=None, missing=0.0):
    """Plant sources on the grid, strongest first. `noise` is None, "gaussian" or "gamma"."""
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, P)
    places = GRID + rng.uniform(3, 5, (P, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    sensors, others = np.split(rng.permutation(places), [N])
    gamma_m, indices = path_loss_gains(sensors, GRID, eta), rng.choice(P, rank, replace=False)
    powers = 4.0 / 2 ** np.arange(rank)
    B, C = (rng.random((size, rank)) if dense else runs(rng, size, rank) for size in (F, T))
    B, C = B / B.max(axis=0), C / C.max(axis=0)
    gains = gamma_m[:, indices] * powers * 10 ** rng.normal(0, shadowing_db / 10, (N, rank))
    Y = signal = compose(gains, B, C)
    floor = np.zeros(N)
    if noise == "gaussian":
        Y = rng.normal(signal, 0.1 * np.median(gains))
    elif noise == "gamma":
        floor = 0.2 * np.median(gains) * rng.uniform(0.5, 2, N)
        Y = (signal + floor[:, None, None]) * rng.gamma(32, 1 / 32, signal.shape)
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


SCENE = plant(noise="gamma", shadowing_db=1.0)
TABLE = SCENE.gamma_m * np.random.default_rng(1).lognormal(0, 0.1, (N, P))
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
