"""Add sites freely, and then keep those that differ by more than fading could make them."""

from dataclasses import replace

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.model import ratio
from sktensorcart.solvers.sites.merging import merged
from sktensorcart.solvers.sites.mixing import Mixing
from sktensorcart.solvers.sites.patches import Patches
from sktensorcart.solvers.sites.support import Case

MAX_SITES = 32
_SEEDS, _BACKERS = 48, 24  # patches that are tried as starts, and that speak for one of them
_PATIENCE = 4  # starts that fail, less those that succeed
_MISSING = 0.03  # share of loud readings that are missed, beyond what fading gives
# While sites are added, much of the scatter is those not yet found. So only this counts as fading.
_WHILE_GROWING = 0.4, 0.15  # the most scatter, and the share of it that a site must beat
_FIRST_PENALTY = 2.1  # of a site in a patch, before any scatter is known
_SELECTIVITY = 0.1, 1.0  # bounds of the fades' variance beforehand
_DOUBTFUL = 1.2  # support under which a site is tested again, once others have gone


def find_sites(patches: Patches, hold_floor: bool, places: Array) -> Mixing:
    """Return the sites that the `patches` hold. The sensors' `places` are ``(N, d)``."""
    empty = Mixing.floor_only(patches, hold_floor)
    fit = _grown(empty).settled(3)
    if fit.missed > _MISSING:
        fit = _grown(replace(empty, misses=True)).settled(3)
    variance = float(np.clip(fit.scatter, *_SELECTIVITY))
    fit = _pruned(fit, variance, places)
    # With the fades known, sites that they hid stand out.
    larger = _grown(fit) if fit.n_sites else fit
    return fit if larger is fit else _pruned(larger, variance, places)


def _grown(fit: Mixing) -> Mixing:
    failures, raised = 0, fit.patches.raised
    tried = np.zeros(len(raised), bool)
    while fit.n_sites < MAX_SITES and failures < _PATIENCE and (raised & ~tried).any():
        gains, like = _propose(fit, raised, tried)
        if not like.any():
            break
        penalty, trial = fit.penalty if fit.n_sites else _FIRST_PENALTY, fit.add(gains)
        trial.amounts[like] = trial.take(like).with_amounts(penalty, 2, afresh=True).amounts
        trial = trial.with_amounts(penalty, 2).settled(3)
        most, share = _WHILE_GROWING
        if Case.of(trial, fit.n_sites).support(min(trial.scatter, most), share) > 1:
            fit, failures = trial, max(failures - 1, 0)
        else:
            failures, tried = failures + 1, tried | like
    return fit


def _propose(fit: Mixing, raised: Mask, tried: Mask) -> tuple[Array, Mask]:
    """Return the gains of the patches that are left most wrong in one way, and which they are."""
    patches = fit.patches
    left = np.log(patches.power / fit.mean) * patches.seen
    wrong = (fit.losses.sum(axis=1) - fit.losses.max(axis=1)) * (raised & ~tried)
    order = np.argsort(-wrong, kind="stable")
    mass = np.cumsum(wrong[order] ** 3)
    seeds = left[np.unique(order[np.searchsorted(mass, mass[-1] * np.arange(_SEEDS) / _SEEDS)])]
    # What each seed's residual would take out of each patch's, beyond a quarter.
    savings = 2 * left @ seeds.T - patches.seen @ np.square(seeds).T
    savings = np.maximum(savings - np.square(left).sum(axis=1)[:, None] / 4, 0.0) * ~tried[:, None]
    best = np.sort(savings, axis=0)[::-1][:_BACKERS]
    saved = savings[:, (np.arange(1, len(best) + 1) ** -0.5 @ best).argmax()]
    like = saved > 0.2 * saved.max()
    power, base, seen = patches.power[like], fit.base[like], patches.seen[like]
    sizes = np.exp(ratio((np.log(power / base) * seen).sum(axis=1), seen.sum(axis=1)))
    votes, shapes = seen * saved[like, None], np.maximum(power - base, 0.0) / sizes[:, None]
    return ratio((votes * shapes).sum(axis=0), votes.sum(axis=0)), like


def _pruned(fit: Mixing, variance: float, places: Array) -> Mixing:
    fit = _needed(fit.settled(3, variance), variance)
    return _needed(merged(fit, variance, places), variance)


def _needed(fit: Mixing, variance: float) -> Mixing:
    """Drop the sites that the others make needless, the least supported first."""
    supports = np.array([Case.of(fit, site).support(fit.scatter) for site in range(fit.n_sites)])
    names = list(range(fit.n_sites))
    for name in np.argsort(supports)[: np.count_nonzero(supports < _DOUBTFUL)]:
        case = Case.of(fit, names.index(name))
        if case.support(fit.scatter) <= 1:
            fit = case.without().settled(2, variance)
            names.remove(name)
    return fit
