"""Components that resemble each other: mixtures of two sources, or pieces of one."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.separation.descent import Sweep
from sktensorcart.solvers.separation.model import Components

ALIKE = 0.9
CHANNELS = 12  # fewer bins than this are separate channels, not parts of one band


def cosines(factor: Array) -> Array:
    """Return the cosine between each pair of columns; 0 for an empty column."""
    norms = np.linalg.norm(factor, axis=0)
    unit = factor / np.where(norms > 0, norms, 1.0)
    return unit.T @ unit


def likeness(model: Components, sizes: Array) -> dict[str, Array]:
    """Return the cosines between spectra, and between activities over groups of these `sizes`."""
    return {
        "spectra": cosines(model.spectra),
        "activity": cosines(model.activity * np.sqrt(sizes)[:, None]),
    }


def has_twin(model: Components, sizes: Array, *factors: str) -> np.ndarray:
    """Flag the sources that are much like another in any of these factors."""
    alike = likeness(model, sizes)
    return (np.max([alike[factor] for factor in factors], axis=0) > ALIKE).sum(axis=1) > 1


def unmix(fit: Sweep, sizes: Array, threshold: float, fades: bool) -> Components | None:
    """Propose purer sources where CP is not unique, or None if there is nothing to purify.

    Sources with the same activity can trade parts of their spectra without changing the fit, and
    the reverse. Of all such mixtures, take the one in which each has a bin (or slot) to itself.
    `threshold` is the chi-square that noise can reach.
    Where a link `fades`, equal activities are estimated less alike.
    """
    model, changed = fit.model, False
    for shared, distinct, gram in (
        ("activity", "spectra", fit.grams[1]),
        ("spectra", "activity", fit.grams[2]),
    ):
        cosine = likeness(model, sizes)[shared]
        alike = cosine > (0.6 if fades and shared == "activity" else ALIKE)
        if not np.triu(alike, 1).any():
            continue
        # Strong sources are told apart even by a slight difference.
        alike &= (1 - cosine**2) * np.minimum.outer(fit.evidence, fit.evidence) < 10 * threshold
        alike &= np.outer(~model.locked, ~model.locked)
        if not np.triu(alike, 1).any():
            continue
        scores = getattr(model, distinct) * np.sqrt(np.abs(np.einsum("mii->mi", gram)))
        labels = connected_components(alike, directed=False)[1]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            purer = _purify(model, np.flatnonzero(labels == label), shared, distinct, scores)
            if purer is not None:
                model, changed = purer, True
    return model if changed else None


def one_per_channel(model: Components) -> Components | None:
    """Propose a channel for each source, if there are few bins and as many sources to fill them."""
    n_bins = len(model.spectra)
    if not 1 < model.rank <= n_bins < CHANNELS:
        return None
    signal = model.signal()
    bins = np.argsort(-signal.sum(axis=(0, 2)), kind="stable")[: model.rank]
    gains = signal[:, bins].mean(axis=2)
    activity = (signal[:, bins] / np.where(gains > 0, gains, np.inf)[:, :, None]).mean(axis=0).T
    locked = np.ones(model.rank, dtype=bool)
    return replace(
        model, gains=gains, spectra=np.eye(n_bins)[:, bins], activity=activity, locked=locked
    )


def merge_same_place(model: Components) -> Components | None:
    """Propose one source for the two components whose gains are most nearly proportional."""
    logs = log_gains(model.gains)
    free = ~model.locked & model.gains.any(axis=0)
    alike = np.triu(cosines(logs - logs.mean(axis=0)), 1) * np.outer(free, free)
    if len(logs) < 5 or alike.max(initial=0.0) < 0.98:
        return None
    indices = list(np.unravel_index(alike.argmax(), alike.shape))
    pair = model.select(indices).normalised()
    sizes = pair.gains.sum(axis=0)
    return model.select(np.delete(np.arange(model.rank), indices)).add(
        pair.gains.sum(axis=1) / sizes.sum(),
        (pair.spectra * sizes).max(axis=1),
        pair.activity.max(axis=1),
    )


def _purify(
    model: Components, members: Indices, shared: str, distinct: str, scores: Array
) -> Components | None:
    gains, common, factor = (np.array(getattr(model, name)) for name in ("gains", shared, distinct))
    anchors = _anchors(scores[:, members])
    if anchors is None:
        return None
    mixing = factor[anchors][:, members]
    if np.count_nonzero(mixing) == len(members) or np.linalg.matrix_rank(mixing) < len(members):
        return None
    sizes = common[:, members].mean(axis=0)
    if not sizes.all():
        return None
    mixing = mixing * sizes
    strength = mixing * gains[:, members].sum(axis=0)
    if not strength.sum(axis=1).all():
        return None
    common[:, members] = (common[:, members] / sizes) @ (strength.T / strength.sum(axis=1))
    factor[:, members] = np.maximum((factor[:, members] * sizes) @ np.linalg.pinv(mixing), 0.0)
    gains[:, members] = gains[:, members] @ mixing.T
    return replace(model, **{"gains": gains, shared: common, distinct: factor})


def _anchors(scores: Array) -> Indices | None:
    """Pick the purest rows by successive projection, mistrusting rows near the noise."""
    totals = scores.sum(axis=1, keepdims=True)
    rows = scores / (totals + 10 + 0.02 * totals.max())
    anchors = []
    for _ in range(scores.shape[1]):
        lengths = np.square(rows).sum(axis=1)
        anchor = lengths.argmax()
        if lengths[anchor] < 1e-8:
            return None
        anchors.append(anchor)
        rows = rows - np.outer(rows @ rows[anchor], rows[anchor]) / lengths[anchor]
    return np.array(anchors)


def log_gains(gains: Array) -> Array:
    """Return the log of each column, with gains 30 dB below its peak counted as alike."""
    return np.log(gains + 1e-3 * gains.max(axis=0) + np.finfo(float).tiny)


def correlation(pair: Array) -> float:
    """Return the correlation of two columns; 0 if either is constant."""
    return float(cosines(pair - pair.mean(axis=0))[0, 1])
