"""Decide which sources stand at one place.

Two things betray a mast. Its carriers usually share their shadowing, so that their gains are
proportional. If they do not, their positions still coincide more often than chance allows. Both
tests compare the evidence for partitions of the sources, under one prior.
"""

from collections.abc import Callable, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.special import gammaln

from sktensorcart._typing import Array
from sktensorcart.locating.candidates import Candidates
from sktensorcart.locating.carriers import OWN_VARIANCES, Bundle, Carrier
from sktensorcart.locating.posterior import Likelihood, PositionSearch, Posterior

Groups = list[list[int]]

# The chance beforehand that any sources share a place. It also bounds the share of scenes in which
# strangers are joined, which harms more than leaving a mast in parts.
_ANY_SHARING = 0.01
# Of the Chinese restaurant process, equally likely: from one site for all to nearly one for each.
_CONCENTRATIONS = 4.0 ** np.arange(-1, 6)
_LEAST_SHARED_SENSORS = 3  # with fewer, any two sources are nearly proportional
_UNRELATED = 10.0  # misfit of a pair with fewer; finite, so that averages still rank
_SAMPLES = 2048  # places at which coincidence is weighed, for all sources together
_SAMPLES_EACH = (4, 32)  # least and most
_SURELY = 0.95  # posterior weight at which a source stands on a grid point


class Branch(NamedTuple):
    """Sources whose gains may be proportional, and the two branches that they fall into."""

    sources: list[int]  # the best heard first
    parts: tuple[int, ...]  # indices of earlier branches; none for a single source


def alike_branches(carriers: Sequence[Carrier]) -> list[Branch]:
    """Cluster the carriers for as long as their gains are proportional to within a few dB."""
    branches = [Branch([source], ()) for source in range(len(carriers))]
    if len(carriers) < 2 or (misfits := _pair_misfits(carriers)).min() >= 1:
        return branches
    strength = [(each.gains.heard.sum(), each.gains.scores.sum()) for each in carriers]
    freedom = max(float(median(heard for heard, _ in strength)) - 1, 1.0)
    kept = {source: source for source in range(len(carriers))}
    tree = linkage(misfits, "average")
    for node, (first, second, misfit, size) in enumerate(tree, len(carriers)):
        # The worst of many carriers strays further than the one of a pair.
        limit = 1 + np.sqrt(2 * np.log(size / 2) * 2 / freedom)
        if misfit < limit and first in kept and second in kept:
            kept[node], parts = len(branches), (kept[first], kept[second])
            sources = branches[parts[0]].sources + branches[parts[1]].sources
            branches.append(Branch(sorted(sources, key=strength.__getitem__, reverse=True), parts))
    return branches


def roots(branches: Sequence[Branch]) -> list[int]:
    """Return the branches that are part of no other."""
    return sorted(set(range(len(branches))) - {part for each in branches for part in each.parts})


def _pair_misfits(carriers: Sequence[Carrier]) -> Array:
    """Return chi-square per degree of freedom of each pair's ratio, in condensed form."""
    values = np.array([carrier.gains.values for carrier in carriers])
    variances = np.array([carrier.variances for carrier in carriers]) + OWN_VARIANCES[-1]
    rows = []
    for source in range(1, len(carriers)):
        weights = 1 / (variances[source - 1] + variances[source:])
        gaps = values[source - 1] - values[source:]
        shared = np.count_nonzero(weights, axis=1)
        level = (weights * gaps).sum(axis=1) / np.where(shared, weights.sum(axis=1), 1.0)
        chi_square = (weights * np.square(gaps - level[:, None])).sum(axis=1)
        # One degree of freedom more, at the limit, lets well-heard pairs join first.
        misfit = (chi_square + 1) / np.maximum(shared, 1)
        rows.append(np.where(shared >= _LEAST_SHARED_SENSORS, misfit, _UNRELATED))
    return np.concatenate(rows)


def proportional_groups(
    carriers: Sequence[Carrier],
    branches: Sequence[Branch],
    search: PositionSearch,
    likelihood: Callable[[Carrier], Likelihood],
) -> Groups:
    """Cut the `branches` into the likeliest groups, each with one place and one shadowing."""
    evidence = _branch_evidence(carriers, branches, search, likelihood)
    sizes = np.array([len(branch.sources) for branch in branches])
    cuts = [list(range(len(carriers)))]
    for concentration in _CONCENTRATIONS:
        scores = evidence + np.log(concentration) + gammaln(sizes)
        best = [[index] for index in range(len(branches))]
        for index, (_, parts) in enumerate(branches):
            if parts and (apart := scores[list(parts)].sum()) > scores[index]:
                scores[index], best[index] = apart, best[parts[0]] + best[parts[1]]
        cuts.append([index for root in roots(branches) for index in best[root]])
    cut = max(cuts, key=lambda cut: evidence[cut].sum() + _log_prior(sizes[cut]))
    return [branches[index].sources for index in sorted(cut)]


def _branch_evidence(
    carriers: Sequence[Carrier],
    branches: Sequence[Branch],
    search: PositionSearch,
    likelihood: Callable[[Carrier], Likelihood],
) -> Array:
    """Return each branch's log evidence as one site; 0 for a source that has no rival reading."""
    evidence = np.zeros(len(branches))
    tested, likelihoods = [], []
    for root in roots(branches):
        family = [root]
        for index in family:
            family.extend(branches[index].parts)
        if len(family) == 1:
            continue
        # Rivals must explain the same readings, and upper bounds cannot be pooled exactly.
        near = np.zeros(len(search.links.sites), dtype=bool)
        near[carriers[branches[root].sources[0]].pooled(search.links.sites)[1]] = True
        heard = {r: _heard_at(carriers[r], near) for r in branches[root].sources}
        for index in family:
            bundle = Bundle.of([heard[source] for source in branches[index].sources])
            evidence[index] = bundle.log_evidence
            likelihoods.append([likelihood(bundle.pattern)])
        tested += family
    evidence[tested] += search.posteriors(likelihoods)[1]
    return evidence


def _heard_at(carrier: Carrier, sensors: np.ndarray) -> Carrier:
    gains = carrier.gains
    return carrier._replace(
        gains=gains._replace(heard=gains.heard & sensors, faint=np.zeros_like(sensors))
    )


def coincident_groups(
    likelihoods: Sequence[Likelihood],
    posteriors: Sequence[Posterior],
    evidence: Array,
    search: PositionSearch,
) -> Groups:
    """Group sources with independent shadowing by how their positions coincide.

    This takes several carriers to a mast, and cannot part masts nearer than one carrier's error.
    """
    placed = [r for r, each in enumerate(likelihoods) if each.matcher.gains.heard.sum() > 1]
    groups = [[source] for source in sorted(set(range(len(posteriors))) - set(placed))]
    if len(placed) < 2:
        return groups + [[source] for source in placed]
    count = int(np.clip(_SAMPLES // len(placed), *_SAMPLES_EACH))
    samples = [posteriors[source].thinned(count)[:2] for source in placed]
    places, weights = (np.concatenate(part) for part in zip(*samples, strict=True))
    candidates = Candidates(places, search.links)
    # Each posterior over the prior. The samples come from their sum, and are weighed back.
    ratios = np.array([likelihoods[r].at(candidates) - evidence[r] for r in placed])
    log_prior = np.log(weights) - _log_sum(ratios, axis=0)[0]
    ratios -= _log_sum(ratios + log_prior, axis=1)
    joined = [[placed[row] for row in rows] for rows in _agglomerate(ratios, log_prior)]
    return sorted(groups + joined)


def _log_sum(logs: Array, axis: int) -> Array:
    """Sum in logarithms, keeping the axis, in a fraction of the time of NumPy's or SciPy's way."""
    peaks = logs.max(axis, keepdims=True)
    return peaks + np.log(np.exp(logs - peaks).sum(axis, keepdims=True))


def _agglomerate(ratios: Array, log_prior: Array) -> Groups:
    """Join the likeliest pair of groups again and again, and return the best partition met.

    `ratios`, ``(R, M)``, are log posteriors over the prior, at places with that `log_prior`.
    """
    groups = [[row] for row in range(len(ratios))]
    sizes = np.ones(len(groups))
    # Two rows of these multiply to the likelihood ratio of one place against two.
    halves = np.exp(ratios + log_prior / 2)
    overlaps = halves @ halves.T
    np.fill_diagonal(overlaps, 0.0)
    best, best_score, score = list(groups), _log_prior(sizes), 0.0
    odds = np.log(overlaps + np.finfo(float).tiny)
    while True:
        kept, gone = np.unravel_index(odds.argmax(), odds.shape)
        if odds[kept, gone] < np.log(_CONCENTRATIONS[0]):
            return [group for group in best if group]
        score += np.log(overlaps[kept, gone])
        ratios[kept] += ratios[gone] - np.log(overlaps[kept, gone])
        halves[kept], halves[gone] = np.exp(ratios[kept] + log_prior / 2), 0.0
        groups[kept], groups[gone] = groups[kept] + groups[gone], []
        sizes[kept] += sizes[gone]
        overlaps[kept] = overlaps[:, kept] = halves @ halves[kept]
        crowding = gammaln(sizes + sizes[kept]) - gammaln(sizes) - gammaln(sizes[kept])
        alive = np.array([bool(group) for group in groups])
        joining = np.log(overlaps[kept] + np.finfo(float).tiny) + crowding
        odds[kept] = odds[:, kept] = np.where(alive, joining, -np.inf)
        odds[gone] = odds[:, gone] = odds[kept, kept] = -np.inf
        if (total := score + _log_prior(sizes[alive])) > best_score:
            best, best_score = list(groups), total


def join_on_grid(groups: Groups, posteriors: Sequence[Posterior]) -> Groups:
    """Join groups that surely stand on one grid point: chance or not, it is one place."""
    by_place: dict[int, list[int]] = {}
    for number, group in enumerate(groups):
        posterior = posteriors[group[0]]
        point = int(posterior.grid_points[posterior.weights.argmax()])
        sure = point >= 0 and posterior.weights.max() > _SURELY
        by_place.setdefault(point if sure else -1 - number, []).extend(group)
    return list(by_place.values())


def _log_prior(sizes: np.ndarray) -> float:
    """Return the log prior of one partition into groups of these sizes."""
    total = sizes.sum()
    by_concentration = (
        len(sizes) * np.log(_CONCENTRATIONS)
        + gammaln(_CONCENTRATIONS)
        - gammaln(_CONCENTRATIONS + total)
    )
    shared = np.logaddexp.reduce(by_concentration) + gammaln(sizes).sum()
    shared += np.log(_ANY_SHARING / len(_CONCENTRATIONS))
    return float(np.logaddexp(shared, np.log1p(-_ANY_SHARING)) if len(sizes) == total else shared)
