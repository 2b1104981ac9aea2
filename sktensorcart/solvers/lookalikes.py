"""Components that resemble each other: mixtures of two sources, or one source that fades."""

from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d
from scipy.sparse.csgraph import connected_components

from sktensorcart._typing import Array, Indices
from sktensorcart.solvers.components import Components, column_peaks
from sktensorcart.solvers.nonnegative import marginal_precision
from sktensorcart.solvers.weighted_cp import Sweep, WeightedProblem

_ALIKE = 0.9
_CHANNELS = 12  # fewer bins than this are separate channels, not parts of one band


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
    return (np.max([alike[factor] for factor in factors], axis=0) > _ALIKE).sum(axis=1) > 1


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
        alike = cosine > (0.6 if fades and shared == "activity" else _ALIKE)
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
    if not 1 < model.rank <= n_bins < _CHANNELS:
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
    alike = np.triu(cosines(logs - logs.mean(axis=0)), 1) * np.outer(~model.locked, ~model.locked)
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


class Echo(NamedTuple):
    """The source that fades, and whether it does so in its "activity" or its "spectra"."""

    host: int
    factor: str


def find_echo(fit: Sweep, problem: WeightedProblem, sizes: Array, uneven: bool) -> Echo | None:
    """Return the source of which the newest component is only the fading, if there is one.

    A link that fades over time adds components with the source's spectrum; one that fades over
    frequency, components with its activity. Fading is unlike from sensor to sensor, so much of
    it stays unexplained, whereas a second transmitter accounts for all of the misfit.
    In an `uneven` summary, gaps make sensors average different slots, which looks like fading.
    """
    model, weights, evidence = fit.model, problem.weights, fit.evidence
    spectral, temporal = (alike[-1] for alike in likeness(model, sizes).values())
    # Spectra that add up to one another's hold no new band.
    no_new_band = _unexplained(model.spectra) < 1 - _ALIKE**2
    if not (no_new_band or ((spectral > 0.7) | (temporal > _ALIKE))[:-1].any()):
        return None
    residual = problem.means - model.expected()
    for host in map(int, np.argsort(-(spectral * temporal)[:-1])):
        pair = model.select([host, -1])
        weakest = evidence[[host, -1]].min()
        if uneven and no_new_band and spectral[host] > 0.5:
            return Echo(host, "activity")
        if spectral[host] > (0.5 if no_new_band else 0.7):
            fading = _fading(pair, residual, weights, axis=1)
            deep = no_new_band and fading.depth > 0.1
            if weakest < fading.reach or (deep and _gain_correlation(pair.gains) > 0.4):
                return Echo(host, "activity")
        if temporal[host] > _ALIKE and _bands_meet(pair.spectra):
            fading = _fading(pair, residual, weights, axis=2)
            likely = fading.misfit > 4 or _switch_together(pair.activity)
            if weakest < fading.reach or (likely and _gain_correlation(pair.gains) > 0):
                return Echo(host, "spectra")
    return None


def find_alternate(model: Components, activity: Array) -> int | None:
    """Return a component that is another's transmitter in a different state of fading.

    Links that change together, as when a transmitter hops within the bin, leave no misfit to
    give them away. But the two components have one spectrum and like gains, and take turns within
    the same bursts, which only the `activity` of single slots, ``(T, R)``, shows.
    """
    power = activity * model.gains.sum(axis=0)
    lately = maximum_filter1d(activity, max(len(activity) // 30, 5), axis=0)
    on = lately > 0.1 * activity.max(axis=0)
    twins = cosines(model.spectra) > _ALIKE
    for lesser, host in permutations(np.argsort(power.sum(axis=0)), 2):
        pair = [lesser, host]
        if not twins[lesser, host] or _gain_correlation(model.gains[:, pair]) < 0.3:
            continue
        within = power[on[:, host], lesser].sum() > 0.85 * power[:, lesser].sum()
        both = activity[:, pair] / column_peaks(activity[:, pair])
        busy = both.sum(axis=1) > 0.1
        if within and busy.sum() > 10 and correlation(both[busy]) < -0.25:
            return int(lesser)
    return None


def _unexplained(factor: Array) -> float:
    """Return the share of the last column's energy that lies outside the others' span."""
    return float(marginal_precision(cosines(factor)[None])[0, -1])


class _Fading(NamedTuple):
    misfit: float  # mean square of the links' residuals, 1 for white noise
    depth: float  # the same, relative to the links' power
    reach: float  # the chi-square that a component could gain by fitting them


def _fading(pair: Components, residual: Array, weights: Array, axis: int) -> _Fading:
    """Measure the residual summed along `axis`, where the pair is heard."""
    signal = pair.signal()
    pull = weights * signal
    energy = (pull * signal).sum(axis=axis)
    heard = energy > max(4.0, 0.05 * energy.max())
    if not heard.any():
        return _Fading(0.0, 0.0, 0.0)
    # Sources not yet found only add power; fading also takes it away.
    scores = (pull * residual).sum(axis=axis)[heard] / np.sqrt(energy[heard])
    misfit = 2 * float(np.square(np.minimum(scores, 0.0)).mean())
    freedom = (np.sqrt(len(heard)) + np.sqrt(heard.any(axis=0).sum())) ** 2
    return _Fading(misfit, misfit / energy[heard].mean(), 4 * misfit * freedom)


def _bands_meet(spectra: Array) -> bool:
    if len(spectra) < _CHANNELS:
        return False
    first, second = (spectra > 0.1 * spectra.max(axis=0)).T
    return bool((binary_dilation(first) & second).any())


def _switch_together(activity: Array) -> bool:
    switches = (activity.min(axis=0) < 0.2 * activity.max(axis=0)).all()
    return bool(len(activity) >= 6 and switches and correlation(activity) > 0.93)


def log_gains(gains: Array) -> Array:
    """Return the log of each column, with gains 30 dB below its peak counted as alike."""
    return np.log(gains + 1e-3 * gains.max(axis=0) + np.finfo(float).tiny)


def _gain_correlation(gains: Array) -> float:
    return correlation(log_gains(gains))


def correlation(pair: Array) -> float:
    """Return the correlation of two columns; 0 if either is constant."""
    return float(cosines(pair - pair.mean(axis=0))[0, 1])
