"""The likelihood of gains that are the sum of several sources' gains.

Each source has its own place, power and shadowing. At a sensor, each one's shadowing counts by its
share of the power there. With one source this is the model of `hypotheses`.
"""

from statistics import fmean, median
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array, Indices
from sktensorcart.locating.candidates import Candidates, harmonics
from sktensorcart.locating.carriers import Carrier
from sktensorcart.locating.hypotheses import (
    DIRECTIONAL,
    PATTERN_STDS,
    height_choices,
)
from sktensorcart.locating.likelihood import LEAST_ETA, STRENGTH_FREEDOM, Exponent, student
from sktensorcart.locating.receivers import FAULT_VARIANCE
from sktensorcart.propagation.kriging import Kriging
from sktensorcart.propagation.links import Links, level_off
from sktensorcart.propagation.shadowing import (
    ALL_SHAPES,
    DB_PER_LN,
    SHAPES,
    Shapes,
    shape_covariances,
)
from sktensorcart.propagation.vectorised import exp, log

_POWER_VARIANCE = (4.0 / DB_PER_LN) ** 2  # of a source about the others on its channel
_CUSHION = 2.0  # errors, added to a faint gain and to its model so that both have a logarithm
_LEAST_NOISE = 1e-6  # variance of a log gain; exact gains would leave a covariance singular
_FAINT_SLOPE = 0.5  # so much of the shadowing then shows in it
_FAULTY = 0.002  # the chance that a receiver's gain is far off, with nothing else to show it
_LONGEST_STEP = 1.5  # of a log power, where the linear model may not hold
_POWER_STEPS = 2
_APART = 0.45  # in typical sensor distances: nearer sources seldom share a channel, and seem one
_NEVER = 1e-3
_BEAM = len(SHAPES)  # the hypothesis after the shapes: the best of them, with beams


class Mixture(NamedTuple):
    """K sources, with the hypothesis about the channel that suits them best."""

    places: np.ndarray  # (K, d), or (K,) columns of a table
    log_powers: Array  # (K,)
    eta: float
    height: float
    shape: int
    beams: bool = False
    strength: float = 1.0  # of the shadowing's variance, over the one believed before

    def with_source(self, source: int, place: np.ndarray, log_power: float) -> "Mixture":
        """Move a source, or add one after the last."""
        places, log_powers = (
            np.concatenate([old[:source], new, old[source + 1 :]])
            for old, new in ((self.places, place), (self.log_powers, [log_power]))
        )
        return self._replace(places=places, log_powers=log_powers)

    def without(self, source: int) -> "Mixture":
        """Leave a source out."""
        kept = np.arange(len(self.places)) != source
        return self._replace(places=self.places[kept], log_powers=self.log_powers[kept])


class _Linear(NamedTuple):
    """A mixture's log gains to first order."""

    basis: Array  # (n, K)
    terms: Array  # (n, K), each source's gain
    shares: Array  # (n, K), of the shadowing that shows
    slopes: Array  # (n, K + 1), by each log power and by eta
    departures: Array  # (K + 1,), of those from their prior means
    variances: Array  # (K + 1,), of their priors


class SummedGains:
    """One component's gains at some `sensors`, to be explained by a `Mixture`."""

    def __init__(
        self, carrier: Carrier, sensors: Indices, shapes: Shapes, exponent: Exponent, links: Links
    ) -> None:
        gains = carrier.gains
        self.sensors, self.links, self._shapes, self._exponent = sensors, links, shapes, exponent
        # Gains are taken about their median, so that no unit overflows.
        self.unit = median(gains.values.tolist())
        values = gains.values - self.unit
        self.cushion = _CUSHION * np.exp(values) * gains.faint
        self.values = values + np.log(np.where(gains.faint, gains.scores + _CUSHION, 1.0))
        self._shown = np.where(gains.faint, _FAINT_SLOPE, 1.0)
        errors = np.where(gains.faint, (gains.scores + _CUSHION) ** -2.0, gains.variances)
        self._noise = np.diag(errors + carrier.scatter * self._shown**2 + _LEAST_NOISE)
        self._distances = links.distances_among(sensors) / links.extent
        self.freedom = STRENGTH_FREEDOM + len(sensors) - 1

    def alone(self, place: np.ndarray, eta: float, height: float) -> Mixture:
        """Return one source at `place`, with about the right power."""
        basis, weights = level_off(self.links.basis(place, self.sensors), height), self._shown**8
        log_power = weights @ (self.values - eta * basis[:, 0]) / weights.sum()
        return Mixture(place, np.array([log_power]), eta, height, self._shapes.best)

    def refit(self, mixture: Mixture) -> tuple[Mixture, float]:
        """Improve all but the places, and return the log evidence given those."""
        linear = self._linearise(mixture)
        shadowing, chances = self._shadowing(mixture, ALL_SHAPES)
        chances = (1 - DIRECTIONAL) * chances / chances.sum()
        if self.links.table is None:
            beamed = shadowing[mixture.shape] + self._beams(mixture, linear)
            shadowing, chances = np.vstack([shadowing, [beamed]]), np.append(chances, DIRECTIONAL)
        kriging = Kriging(shadowing + self._noise + _outer(linear.slopes, linear.variances))
        heights, height_chances = height_choices(self.links)
        residuals = np.column_stack(
            [self._residual(self._linearise(mixture._replace(height=each))) for each in heights]
        )
        white = kriging.contrast @ residuals
        chi_squares = np.square(white).sum(axis=1)
        misfits = STRENGTH_FREEDOM / mixture.strength + chi_squares
        scores = self.log_likelihood(chi_squares, mixture) - kriging.log_norm
        scores += np.log(np.outer(chances + np.finfo(float).tiny, height_chances))
        pulls = kriging.contrast.swapaxes(1, 2) @ white
        scores += self._one_fault(np.square(kriging.contrast).sum(axis=1), pulls, misfits)
        evidence = np.logaddexp.reduce(scores, axis=None)
        for source in range(1, len(mixture.places)):
            evidence += self.keeping_apart(mixture.places[[source]], mixture.places[:source])[0]

        best, height = np.unravel_index(scores.argmax(), scores.shape)
        steps = linear.variances * (pulls[best, :, height] @ linear.slopes) - linear.departures
        level = kriging.mean_weights[best] @ residuals[:, height]
        # A change of eta pivots about the unit of length, and is large in every log power.
        pivot = np.average(linear.basis, axis=0, weights=linear.shares + 1e-9)
        eta = max(mixture.eta + steps[-1], LEAST_ETA)
        moves = np.clip(steps[:-1] + level + steps[-1] * pivot, -_LONGEST_STEP, _LONGEST_STEP)
        return Mixture(
            places=mixture.places,
            log_powers=mixture.log_powers + moves - (eta - mixture.eta) * pivot,
            eta=eta,
            height=float(heights[height]),
            shape=int(scores[: len(SHAPES), height].argmax()),
            beams=bool(best == _BEAM),
            strength=mixture.strength * misfits[best, height] / self.freedom,
        ), float(evidence)

    def log_likelihood(self, chi_square: Array, mixture: Mixture) -> Array:
        """Score a misfit under a covariance that the mixture's strength has scaled."""
        return student(chi_square, len(self.sensors) - 1, 1 / mixture.strength)

    def given_others(self, mixture: Mixture, source: int) -> "OneOfSeveral":
        """Return the likelihood of one source's place; a `source` after the last is a new one."""
        linear = self._linearise(mixture)
        free = np.arange(len(mixture.places) + 1) != source
        free[-1] = True  # eta
        covariance = self._shadowing(mixture, [mixture.shape])[0][0] + self._noise
        covariance += _outer(linear.slopes[:, free], linear.variances[free])
        if mixture.beams:
            covariance += self._beams(mixture, linear)
        others = mixture.log_powers[free[:-1]]
        usual_power = fmean(others if others.size else mixture.log_powers)
        return OneOfSeveral(
            gains=self,
            mixture=mixture,
            precision=Kriging(covariance).precision,
            target=self.values + linear.slopes[:, free] @ linear.departures[free],
            others=self.cushion + linear.terms[:, free[:-1]].sum(axis=1),
            neighbours=mixture.places[free[:-1]],
            start=mixture.log_powers[source] if source < len(mixture.places) else usual_power,
            usual_power=usual_power,
        )

    def keeping_apart(self, places: np.ndarray, others: np.ndarray) -> Array:
        """Return the log prior factor for a source at each of `places`, beside the `others`."""
        links = self.links
        if links.table is not None:
            return np.where((places[:, None] == others).any(axis=1), np.log(_NEVER), 0.0)
        squares = cdist(others, places, "sqeuclidean") / (_APART * links.extent) ** 2
        return log(1 + _NEVER - exp(-np.square(squares))).sum(axis=0)

    def _linearise(self, mixture: Mixture) -> _Linear:
        basis = level_off(self.links.basis(mixture.places, self.sensors), mixture.height)
        terms = np.exp(mixture.log_powers + mixture.eta * basis)
        (n_sensors, count), totals = terms.shape, terms.sum(axis=1, keepdims=True)
        slopes, departures, variances = np.empty((n_sensors, count + 1)), *np.empty((2, count + 1))
        slopes[:, :-1] = by_power = terms / (self.cushion[:, None] + totals)
        # The level is free, so eta is measured against the mean loss.
        loss = basis.sum() / basis.size
        slopes[:, -1] = (by_power * (basis - loss)).sum(axis=1) + loss
        departures[:-1] = mixture.log_powers - mixture.log_powers.sum() / count
        departures[-1] = mixture.eta - self._exponent.mean
        variances[:-1], variances[-1] = _POWER_VARIANCE, self._exponent.variance
        shares = terms * (self._shown[:, None] / totals)
        return _Linear(basis, terms, shares, slopes, departures, variances)

    def _residual(self, linear: _Linear) -> Array:
        """Return what is unexplained with the powers and eta at their prior means."""
        expected = np.log(self.cushion + linear.terms.sum(axis=1))
        return self.values - expected + linear.slopes @ linear.departures

    def _shadowing(self, mixture: Mixture, shapes: Indices | list[int]) -> tuple[Array, Array]:
        """Return the covariance of the summed shadowing under some shapes, and their chances."""
        variances = mixture.strength * np.square(self._shapes.stds_db[shapes] / DB_PER_LN)
        covariances = shape_covariances(self._distances, shapes, variances)
        covariances *= self._shown[:, None] * self._shown
        return covariances, self._shapes.chances[shapes]

    def _beams(self, mixture: Mixture, linear: _Linear) -> Array:
        """Return the covariance that unknown antenna patterns add."""
        patterns = harmonics(self.links.sites[self.sensors], mixture.places) * linear.shares
        patterns = np.hstack(list(patterns * PATTERN_STDS[:, None, None]))
        return patterns @ patterns.T

    def _one_fault(self, precisions: Array, pulls: Array, misfits: Array) -> Array:
        """Return the log factor by which allowing for one faulty receiver raises the evidence.

        One loud receiver looks just like a source beside it.
        """
        widening = 1 + FAULT_VARIANCE * precisions[:, :, None]
        spared = FAULT_VARIANCE * np.square(pulls) / widening / misfits[:, None]
        factors = -self.freedom / 2 * np.log1p(-spared) - np.log(widening) / 2
        return np.logaddexp(0.0, np.log(_FAULTY) + np.logaddexp.reduce(factors, axis=1))


class OneOfSeveral(NamedTuple):
    """A `Scorer` for one source of a mixture, with the others' places held."""

    gains: SummedGains
    mixture: Mixture
    precision: Array  # (n, n); the others' powers and eta are integrated out in it
    target: Array  # (n,)
    others: Array  # (n,), their summed gain
    neighbours: np.ndarray  # their places
    start: float  # log power
    usual_power: float

    def score(self, candidates: Candidates) -> Array:
        """Return the `Traits` of M places, ``(M, 5)``."""
        traits = np.empty((len(candidates.places), 5))
        traits[:] = 0.0, self.mixture.eta, 0.0, self.mixture.height, 0.0
        traits[:, 0] = self.match(candidates)[0]
        return traits

    def without(self) -> float:
        """Return the log likelihood of the others alone."""
        misses = self.target - np.log(self.others)
        return float(self.gains.log_likelihood(misses @ self.precision @ misses, self.mixture))

    def match(self, candidates: Candidates) -> tuple[Array, Array]:
        """Return each place's log likelihood, summed over the power, and its best log power."""
        gains, mixture, places = self.gains, self.mixture, candidates.places
        own = level_off(candidates.basis(gains.sensors), mixture.height)
        own *= mixture.eta
        own += self.start
        own = exp(own)
        variance = _POWER_VARIANCE * 2
        shift = step = np.zeros(len(places))
        for count in range(_POWER_STEPS):  # of Gauss and Newton
            if count:
                own *= np.exp(step)
            total = own + self.others[:, None]
            misses = log(total)
            np.subtract(self.target[:, None], misses, out=misses)
            slopes = np.divide(own, total, out=total)
            pulled = self.precision @ slopes
            excess = shift + (self.start - self.usual_power)
            curvature = np.einsum("nm,nm->m", pulled, slopes) + 1 / variance
            pull = np.einsum("nm,nm->m", pulled, misses) - excess / variance
            step = np.minimum(np.maximum(pull / curvature, -_LONGEST_STEP), _LONGEST_STEP)
            shift = shift + step
        misfit = np.einsum("nm,nm->m", self.precision @ misses, misses) + excess**2 / variance
        misfit -= step * (2 * pull - step * curvature)
        scores = gains.log_likelihood(misfit, mixture) - np.log(curvature * variance) / 2
        return scores + gains.keeping_apart(places, self.neighbours), self.start + shift


def _outer(slopes: Array, variances: Array) -> Array:
    return (slopes * variances) @ slopes.T
