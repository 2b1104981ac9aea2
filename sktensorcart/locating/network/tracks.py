"""Pool one transmitter's likelihoods over as long a time as its pace allows."""

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.locating.network.fit import Fixes, NetworkFit
from sktensorcart.locating.network.pace import progress

_KNOTS_APART, _REACH = 0.4, 3.0  # in windows
_AHEAD = 1.2  # a window that also looks ahead does not lag, and may be longer than a filter's
_GROUP = 128  # knots that are worked out together
_FULL = 4.0  # fixes at one knot; more, as of a long rest, must not outweigh the knots beside it
_SHARED = 0.1  # correlation of the errors of fixes in one window


def track(fit: NetworkFit, db: Array, times: Array, single: Fixes, smoothing: float) -> Fixes:
    """Return the fixes of one transmitter's T transmissions, heard and in order of `times`."""
    variances = np.einsum("tii->t", single.covariances[:, :2, :2]) / 2
    along = progress(times, single.positions[:, :2], variances) / (_AHEAD * smoothing)
    _, cells, counts = np.unique(along // _KNOTS_APART, return_inverse=True, return_counts=True)
    knots, votes = np.bincount(cells, along) / counts, np.minimum(_FULL / counts, 1.0)[cells]
    groups = np.array_split(knots, -(-len(knots) // _GROUP))
    found = [_at_knots(fit, db, along, votes, single, each) for each in groups]
    columns = map(np.concatenate, zip(*found, strict=True))
    return Fixes(
        *(np.apply_along_axis(lambda y: np.interp(along, knots, y), 0, x) for x in columns)
    )


def _at_knots(
    fit: NetworkFit, db: Array, along: Array, votes: Array, single: Fixes, knots: Array
) -> Fixes:
    near = slice(*np.searchsorted(along, [knots[0] - _REACH, knots[-1] + _REACH]))
    db, along, votes = db[near], along[near], votes[near]
    positions, covariances, outside = (column[near] for column in single)
    sureness = np.einsum("tii->t", covariances)[:, None] ** -0.5
    precisions = np.linalg.inv(covariances).reshape(len(db), -1)
    terms = np.column_stack([np.ones(len(db)), outside, sureness, sureness * positions, precisions])
    scores = np.zeros((len(knots), len(fit.places.prior)), np.float32)
    sums = np.zeros((len(knots), terms.shape[1]))
    for block in fit.scorer.blocks(len(db)):
        apart = np.minimum(np.abs(knots[:, None] - along[block]), 10.0)
        weights = np.exp(-0.5 * np.square(apart)) * votes[block]
        likelihoods = fit.scorer.likelihoods(fit.floors.signals(db[block]))[0]
        scores += weights.astype(np.float32) @ np.log(likelihoods)
        sums += weights @ terms[block]
    totals, outside, sureness, positions, precisions = np.split(
        sums, [1, 2, 3, 3 + positions.shape[1]], axis=1
    )
    scores /= _SHARED * totals + 1 - _SHARED
    scores -= scores.max(axis=1, keepdims=True)
    pooled = fit.summarise(np.exp(np.maximum(scores, -60.0)))
    if not fit.surveyed:
        # Pooling sharpens the fit to shadowing that nothing has measured; a mean of fixes does not.
        pooled = pooled._replace(positions=(pooled.positions + positions / sureness) / 2)
    # Shadowing stays with a place, so a pooled fix is surer than a single one by little.
    precisions = (precisions / totals).reshape(-1, *covariances.shape[1:])
    return Fixes(pooled.positions, np.linalg.inv(precisions), (outside / totals)[:, 0])
