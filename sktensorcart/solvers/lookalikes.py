"""Components that resemble each other: mixtures of two sources, or one source that fades."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.components import Components
from sktensorcart.solvers.weighted_cp import Sweep

_ALIKE = 0.9


def cosines(factor: Array) -> Array:
    """Return the cosine between each pair of columns; 0 for an empty column."""
    norms = np.linalg.norm(factor, axis=0)
    unit = factor / np.where(norms > 0, norms, 1.0)
    return unit.T @ unit


def unmix(fit: Sweep) -> Components | None:
    """Propose purer sources where CP is not unique, or None if there is nothing to purify.

    Sources with the same activity can trade parts of their spectra without changing the fit, and
    the reverse. Of all such mixtures, take the one in which each has a bin (or slot) to itself.
    """
    model, changed = fit.model, False
    for shared, distinct, gram in (
        ("activity", "spectra", fit.grams[1]),
        ("spectra", "activity", fit.grams[2]),
    ):
        alike = cosines(getattr(model, shared)) > _ALIKE
        if not np.triu(alike, 1).any():
            continue
        scores = getattr(model, distinct) * np.sqrt(np.abs(np.einsum("mii->mi", gram)))
        labels = connected_components(alike, directed=False)[1]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            purer = _purify(model, np.flatnonzero(labels == label), shared, distinct, scores)
            if purer is not None:
                model, changed = purer, True
    return model if changed else None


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


def find_echo(model: Components, residual: Array, weights: Array, evidence: Array) -> int | None:
    """Return the source of which the newest component is only the fading, if there is one.

    A link that fades over time adds components with the source's spectrum; one that fades over
    frequency, components with its activity. Fading is unlike from sensor to sensor, so much of
    it stays unexplained, whereas a second transmitter accounts for all of the misfit.
    """
    spectral, temporal = cosines(model.spectra)[-1], cosines(model.activity)[-1]
    n_sensors, n_bins, n_groups = residual.shape
    for host in np.argsort(-(spectral * temporal)[:-1]):
        pair = model.select([host, -1])
        weakest = evidence[[host, -1]].min()
        if spectral[host] > 0.7 and temporal[host] > 0:
            misfit, cells = _misfit_along(pair, residual, weights, axis=1)
            if weakest < 1.5 * misfit * (np.sqrt(n_sensors) + np.sqrt(cells)) ** 2:
                return int(host)
        if temporal[host] > _ALIKE and _bands_meet(pair.spectra):
            misfit, cells = _misfit_along(pair, residual, weights, axis=2)
            if weakest < 1.5 * misfit * (np.sqrt(n_sensors) + np.sqrt(cells)) ** 2:
                return int(host)
            if _switch_together(pair.activity) and _similar_gains(pair.gains):
                return int(host)
    return None


def _misfit_along(
    pair: Components, residual: Array, weights: Array, axis: int
) -> tuple[float, int]:
    """Return the mean square of the residual summed along `axis`, where the pair is heard."""
    signal = pair.signal()
    pull = weights * signal
    energy = (pull * signal).sum(axis=axis)
    heard = energy > max(4.0, 0.05 * energy.max())
    if not heard.any():
        return 0.0, 0
    squares = np.square((pull * residual).sum(axis=axis)[heard]) / energy[heard]
    return float(squares.mean()), int(heard.any(axis=0).sum())


def _bands_meet(spectra: Array) -> bool:
    first, second = (spectra > 0.1 * spectra.max(axis=0)).T
    return bool((first & second).any() or (first[1:] & second[:-1]).any()) or bool(
        (first[:-1] & second[1:]).any()
    )


def _switch_together(activity: Array) -> bool:
    switches = (activity.min(axis=0) < 0.2 * activity.max(axis=0)).all()
    return bool(len(activity) >= 6 and switches and _correlation(activity) > 0.93)


def _similar_gains(gains: Array) -> bool:
    return _correlation(np.log(gains + 0.01 * gains.max(axis=0) + np.finfo(float).tiny)) > 0


def _correlation(pair: Array) -> float:
    return float(cosines(pair - pair.mean(axis=0))[0, 1])
