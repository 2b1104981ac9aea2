"""Streams of one or two sources on a small grid, and what an estimator makes of them."""

import numpy as np
from numpy.testing import assert_array_equal

from sktensorcart import OnlineCartographer, path_loss_gains

GRID = np.array([(x, y) for x in (5.0, 20.0, 35.0) for y in (5.0, 20.0, 35.0)])
SENSORS = np.array(
    [(0, 0), (13, 2), (40, 1), (2, 14), (27, 12), (12, 27), (39, 26), (1, 39), (26, 40), (41, 41)],
    dtype=float,
)
GAMMA = path_loss_gains(SENSORS, GRID, 2.5)
FLOOR = np.median(GAMMA) / 5
OFF = None


def stream(*acts, n_bins=16, noise="gamma", seed=0):
    """Chain acts of (slots, first source's grid point, second's); they use bins 2-5 and 9-12."""
    bands = [slice(2, 6), slice(9, 13)] if n_bins > 1 else [slice(None)] * 2
    parts = []
    for n_slots, *points in acts:
        parts.append(np.zeros((len(SENSORS), n_bins, n_slots)))
        for band, point in zip(bands, points, strict=False):
            if point is not OFF:
                parts[-1][:, band] += GAMMA[:, point, None, None]
    signal, rng = np.concatenate(parts, axis=2), np.random.default_rng(seed)
    if noise == "gamma":
        return (signal + FLOOR) * rng.gamma(16, 1 / 16, signal.shape)
    return signal + (noise == "white") * FLOOR * rng.standard_normal(signal.shape)


def make(rank=2, **options):
    return OnlineCartographer(rank, grid=GRID, random_state=0, **options)


def places(model):
    """Map the id of each source that is on in the newest slot to its grid point."""
    sent = model.factors_.spatial.sum(axis=0) * model.factors_.temporal[-1]
    on = sent > 0.2 * sent.max(initial=0)
    return dict(zip(model.source_ids_[on].tolist(), model.grid_indices_[on].tolist(), strict=True))


def points(model):
    return sorted(places(model).values())


def results(model):
    return [
        *model.factors_,
        model.gains_,
        model.locations_,
        model.source_ids_,
        model.window_history_,
        model.residual_history_,
        model.change_points_,
        model.predict_map(SENSORS + 1),
    ]


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        assert_array_equal(ours, theirs)
