"""Decide how many sources stand behind each component's gains, and where."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from sktensorcart._pacing import Steps
from sktensorcart._parallel import LEAST_SOURCES, step_each
from sktensorcart._typing import Array, Mask
from sktensorcart.locating.candidates import Candidates
from sktensorcart.locating.mixture import Mixture, OneOfSeveral, SummedGains
from sktensorcart.locating.placing import Placement
from sktensorcart.locating.posterior import PositionSearch, Posterior
from sktensorcart.locating.receivers import fit_receiver_prior
from sktensorcart.propagation.links import level_off

# The odds beforehand that some component is two sources. Any sources may be always on, but only
# those of one network switch together.
_STEADY_ODDS, _SWITCHING_ODDS = 0.15, 0.001
_FURTHER_ODDS = 0.3  # of one more source, on a channel that is shared already
_UNHEARD = 0.01  # the chance that a source which a given rank asks for is too faint to be found
_PROMISING = 1.0  # log evidence that refitting the other sources often adds to a new one's own
# The log evidence is a mean over all places, and so some 3 under the best coarse cell's score. Only
# a plain second source has a peak between the cells that lifts it higher.
_BETWEEN_CELLS = 2.0
_SENSORS_EACH = 3  # a source has a place and a power
MOST_PARTS = 8
_MOST_SWEEPS = 4
_SETTLED = 0.5  # log evidence


class Sharing(NamedTuple):
    """What is known beforehand about components that may each be several sources."""

    steady: Mask  # (R,), whether each is always on
    spare: int | None  # sources that a given rank asks for beyond R; None counts them
    fading: float  # variance of the links over a spectrum, in which such a source could hide


class Split(NamedTuple):
    """The K sources of one component, the strongest first."""

    posteriors: list[Posterior]
    log_shares: Array  # (K, N), of each sensor's gain, so the sources add up to what was measured


class _Explanation(NamedTuple):
    mixture: Mixture
    posteriors: list[Posterior]
    needs: list[float]  # the log evidence for each source, given the others
    log_evidence: float


def split_components(
    placed: Placement, search: PositionSearch, sharing: Sharing
) -> Steps[dict[int, Split]]:
    """Return, by bundle, the splits that are likelier than one source."""
    if sharing.spare == 0:
        return {}
    spare = np.inf if sharing.spare is None else sharing.spare
    # A source that must be somewhere shares a channel, unless it is unheard or passes for fading.
    demand = 0.0 if sharing.spare is None else -np.log(min(_UNHEARD + sharing.fading, 1.0))
    tasks = {}
    for (index, *others), posterior in zip(placed.sites, placed.posteriors, strict=True):
        sources, heard = placed.groups[index], placed.likelihoods[index].matcher.gains.heard
        most = min(MOST_PARTS, (heard.sum() - 1) // _SENSORS_EACH, 1 + spare / len(sources))
        if others or most < 2:  # carriers that coincide by their own evidence are where they seem
            continue
        odds = _STEADY_ODDS if sharing.steady[sources].all() else _SWITCHING_ODDS
        log_odds = np.log([odds / len(placed.sites)] + [_FURTHER_ODDS] * (int(most) - 2)) + demand
        tasks[index] = (_summed_gains(placed, index, search), posterior, log_odds, search)
    explained = yield from step_each(_explain, [*tasks.values()], search.n_workers, LEAST_SOURCES)
    ladders = dict(zip(tasks, explained, strict=True))
    chosen = _within(ladders, {index: len(placed.groups[index]) for index in ladders}, spare)
    return {index: _split(explanation, search) for index, explanation in chosen.items()}


def _summed_gains(placed: Placement, index: int, search: PositionSearch) -> SummedGains:
    """Take the receivers' gains from the other components: its own peaks would pass for faults."""
    channel, links = placed.channel, search.links
    evidence = channel.total_evidence - channel.gain_evidence[index]
    receivers = channel.environment.receivers
    if receivers.variances.any():
        receivers = fit_receiver_prior(placed.floors, evidence)
    carrier = placed.bundles[index].pattern.without(*receivers.given(evidence))
    exponent = channel.environment.exponent(without=index)
    return SummedGains(*carrier.pooled(links.sites), channel.shapes[index], exponent, links)


def _explain(
    gains: SummedGains, alone: Posterior, log_odds: Array, search: PositionSearch
) -> Steps[list[_Explanation]]:
    """Return the best explanation by one source, by two, and so on while more are promising.

    Each evidence includes the `log_odds` of the sources that were added.
    """
    best, traits = _mode(alone), alone.traits
    mixture = gains.alone(alone.places[[best]], traits.eta[best], traits.height[best])
    ladder: list[_Explanation] = []
    for count, odds in enumerate(log_odds, 1):
        yield search.cost(1)
        scorer = gains.given_others(mixture, count)
        # Every fit pays for trying a second source, so that one must be likely as it stands.
        needed = scorer.without() - np.log(count + 1) - odds - _PROMISING * (count > 1)
        if search.glance(scorer) + _BETWEEN_CELLS < needed:
            break
        (posterior,), (evidence,) = search.posteriors([[scorer]], far=True)
        if evidence < needed:
            break
        grown = _move(scorer, count, posterior, search)[0]
        ladder = ladder or [(yield from _settle(gains, mixture, search))]
        ladder.append((yield from _settle(gains, grown, search)))
        mixture = ladder[-1].mixture
    # An early source may have stood in for two that were found later.
    for rung in range(len(ladder) - 1, 1, -1):
        if (spared := int(np.argmin(ladder[rung].needs))) < rung:
            fewer = yield from _settle(gains, ladder[rung].mixture.without(spared), search)
            ladder[rung - 1] = max(ladder[rung - 1], fewer, key=lambda each: each.log_evidence)
    priors = np.cumsum([0.0, *log_odds])
    return [
        each._replace(log_evidence=each.log_evidence + prior)
        for each, prior in zip(ladder, priors, strict=False)
    ]


def _move(
    scorer: OneOfSeveral, source: int, posterior: Posterior, search: PositionSearch
) -> tuple[Mixture, float]:
    """Put a source at its likeliest place, given the others; also return its score there."""
    place = posterior.places[[_mode(posterior)]]
    (score,), (log_power,) = scorer.match(Candidates(place, search.links))
    return scorer.mixture.with_source(source, place, log_power), score


def _settle(gains: SummedGains, mixture: Mixture, search: PositionSearch) -> Steps[_Explanation]:
    """Move each source in turn to its likeliest place, and sum over the places around those."""
    count, last = len(mixture.places), -np.inf
    mixture = gains.refit(mixture)[0]
    for _ in range(_MOST_SWEEPS):
        yield search.cost(count + 2)
        posteriors, needs, volume = [], [], gammaln(count + 1)  # the sources come in any order
        for source in range(count):
            scorer = gains.given_others(mixture, source)
            (posterior,), (anywhere,) = search.posteriors([[scorer]], far=True)
            mixture, at_mode = _move(scorer, source, posterior, search)
            posteriors.append(posterior.reweighted(1.0))
            needs.append(anywhere - scorer.without() if count > 1 else np.inf)
            volume += anywhere - at_mode  # the share of the prior that the posterior fills
        mixture, evidence = gains.refit(mixture)
        if evidence + volume < last + _SETTLED:
            break
        last = evidence + volume
    return _Explanation(mixture, posteriors, needs, evidence + volume)


def _mode(posterior: Posterior) -> int:
    """Return the place of highest density; a grid point that matters has no extent."""
    if (point := posterior.grid_index) is not None:
        return int(np.argmax(posterior.grid_points == point))
    volumes = reduce(np.multiply, np.where(posterior.sides > 0, posterior.sides, 1.0).T)
    return int(np.argmax(posterior.weights / volumes * (posterior.grid_points < 0)))


def _within(
    ladders: dict[int, list[_Explanation]], sizes: dict[int, int], spare: float
) -> dict[int, _Explanation]:
    """Give the `spare` sources to the bundles that gain most from each."""
    rungs = dict.fromkeys(ladders, 0)
    while True:
        offers = [
            ((ladder[rung].log_evidence - ladder[rungs[index]].log_evidence) / cost, index, rung)
            for index, ladder in ladders.items()
            for rung in range(rungs[index] + 1, len(ladder))
            if (cost := (rung - rungs[index]) * sizes[index]) <= spare
        ]
        gain, index, rung = max(offers, default=(0.0, 0, 0))
        if gain <= 0:
            return {index: ladders[index][rung] for index, rung in rungs.items() if rung}
        spare -= (rung - rungs[index]) * sizes[index]
        rungs[index] = rung


def _split(explanation: _Explanation, search: PositionSearch) -> Split:
    mixture = explanation.mixture
    order = np.argsort(-mixture.log_powers)
    posteriors: Sequence[Posterior] = [explanation.posteriors[source] for source in order]
    levels = []
    for posterior, log_power in zip(posteriors, mixture.log_powers[order], strict=True):
        sample = posterior.thinned()
        basis = level_off(search.links.basis(sample.places), sample.traits.height)
        levels.append(log_power + mixture.eta * basis @ sample.weights)
    return Split(list(posteriors), levels - logsumexp(levels, axis=0))
