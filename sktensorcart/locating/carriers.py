"""A source's gains as evidence of its local mean, and the pooling of one mast's carriers."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import digamma, zeta

from sktensorcart._typing import Array, Indices
from sktensorcart.locating.likelihood import LogGains
from sktensorcart.propagation.axes import OwnAxes
from sktensorcart.propagation.pooling import cell_means, central_members, pool_places
from sktensorcart.propagation.shadowing import DB_PER_LN

# How far the carriers of a mast may differ at a sensor, through their antennas and frequencies.
# All are equally likely beforehand. Beyond them, gains are hardly more alike than strangers'.
OWN_VARIANCES = np.square(np.array([0.0, 0.25, 0.5, 1.0, 2.0, 3.0, 4.0]) / DB_PER_LN)
# A few gains are far from their mast's pattern: deep fades, and leaks from a strong neighbour.
_OUTLIER_CHANCE, _OUTLIER_VARIANCE = 0.02, (10.0 / DB_PER_LN) ** 2
LOCATING_CELLS = 128  # more add little to a position but cubic cost
_LOG_LEAST = float(np.log(np.finfo(float).tiny))
_SWEEPS = 4  # of the robust two-way fit, each of which squares an outlier's small weight


class Carrier(NamedTuple):
    """Log gains whose expectation is the local mean.

    Beside their errors, they scatter about it by fading and by the receivers' unknown gains.
    """

    gains: LogGains
    scatter: Array  # (N,), a variance, independent between sensors

    @classmethod
    def from_linear(cls, gains: Array, errors: Array, fading: Array) -> Self:
        """Convert gains that fade by a gamma factor of mean 1 and variance `fading`."""
        fades = fading > 0
        shape = 1 / fading[fades]
        bias, scatter = np.zeros((2, len(gains)))
        bias[fades], scatter[fades] = digamma(shape) - np.log(shape), zeta(2, shape)
        return cls(LogGains.from_linear(gains, errors), scatter).without(bias, 0.0)

    def without(self, mean: Array | float, variance: Array | float) -> Self:
        """Take off a term that is known by its mean and variance."""
        gains = self.gains._replace(values=self.gains.values - mean)
        return type(self)(gains, self.scatter + variance)

    def take(self, sensors: Any) -> Self:
        """Keep the sensors that an index picks."""
        return type(self)(self.gains.take(sensors), self.scatter[sensors])

    @property
    def variances(self) -> Array:
        """Error and scatter together, ``(N,)``; infinite where the source was not heard."""
        return np.where(self.gains.heard, self.gains.variances + self.scatter, np.inf)

    def pooled(
        self, sites: Array, n_cells: int = LOCATING_CELLS, by_power: bool = False
    ) -> tuple[Self, Indices]:
        """Return the gains at no more than `n_cells` sensors, and those sensors in ascending order.

        Where there are more, each stands for the mean of a cell around it: of the logarithms, or
        `by_power`, which a deep fade hardly moves.
        """
        gains = self.gains
        read = (gains.heard | gains.faint).nonzero()[0]
        if len(read) <= n_cells:
            return self if len(read) == len(sites) else self.take(read), read
        labels = pool_places(
            OwnAxes.of(sites[read]).inward(sites[read]), gains.values[read], n_cells
        )
        # Gains and upper bounds cannot be averaged together, so a cell's majority speaks for it.
        kept = gains.heard[read] == (cell_means(1.0 * gains.heard[read], labels) >= 0.5)[labels]
        read, labels = read[kept], labels[kept]
        sensors, counts = read[central_members(sites[read], labels)], np.bincount(labels)
        values, errors, scores, scatter = (
            cell_means(each[read], labels)
            for each in (gains.values, gains.variances, gains.scores, self.scatter)
        )
        if by_power:
            peak = gains.values[read].max()
            powers = np.exp(np.maximum(gains.values[read] - peak, _LOG_LEAST))
            values = peak + np.log(cell_means(powers, labels))
        means = gains.take(sensors)._replace(
            values=values, variances=errors / counts, scores=scores
        )
        return type(self)(means, scatter / counts).take(sensors.argsort()), np.sort(sensors)


class Bundle(NamedTuple):
    """Carriers whose log gains are one pattern, plus a level for each and a little of their own."""

    members: Sequence[Carrier]
    pattern: Carrier  # at the members' mean level
    levels: Array  # (K,)
    own_variance: float
    log_evidence: float  # of the members, given the pattern

    @classmethod
    def of(cls, members: Sequence[Carrier]) -> Self:
        """Pool carriers. The first should be the best heard."""
        if len(members) == 1:
            return cls(members, members[0], np.zeros(1), 0.0, 0.0)
        values = np.array([member.gains.values for member in members])
        variances = np.array([member.variances for member in members])
        levels, inflation, scores = _fit_levels(values, variances + OWN_VARIANCES[:, None, None])
        best = int(scores.argmax())
        evidence = float(np.logaddexp.reduce(scores) - np.log(len(scores)))
        members = [
            each.without(0.0, extra) for each, extra in zip(members, inflation[best], strict=True)
        ]
        pattern = _average(members, levels[best], OWN_VARIANCES[best])
        return cls(members, pattern, levels[best], float(OWN_VARIANCES[best]), evidence)

    def member(self, index: int) -> Carrier:
        """Return one carrier, with its errors and fading averaged down by the others."""
        own = self.members[index]
        if len(self.members) == 1:
            return own
        pattern, heard = self.pattern.gains, own.gains.heard
        # What the others say of this carrier is the pattern without its own vote.
        total, vote = 1 / self.pattern.variances, 1 / (own.variances + self.own_variance)
        others = np.maximum(total - vote, 0.0)
        borrowed = others / (1 + others * self.own_variance)
        gap = np.where(heard, own.gains.values - self.levels[index] - pattern.values, 0.0)
        precision = 1 / own.variances + borrowed
        variances = _ratio(np.ones(len(gap)), precision)
        pull = gap * (1 / own.variances - vote / (1 + others * self.own_variance))
        values = pattern.values + self.levels[index] + pull * variances
        errors = np.where(heard, own.gains.variances / own.variances, 1.0) * variances
        used = precision > 0
        gains = LogGains(
            np.where(used, values, own.gains.values),
            np.where(used, errors, own.gains.variances),
            used,
            own.gains.faint & ~used,
            own.gains.scores,
        )
        return Carrier(gains, np.where(used, variances - errors, own.scatter))


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _fit_levels(values: Array, variances: Array) -> tuple[Array, Array, Array]:
    """Fit a pattern plus a level to `values`, ``(K, N)``, under each of L sets of `variances`.

    Returns the levels, ``(L, K)``; the further variance of the outliers, ``(L, K, N)``; and the log
    likelihood of all but the pattern, ``(L,)``.
    """
    heard = np.isfinite(variances[0])
    variances = np.where(heard, variances, 1.0)

    def sweep(levels: Array, weights: Array) -> tuple[Array, Array]:
        pattern = _ratio((weights * (values - levels[:, :, None])).sum(axis=1), weights.sum(axis=1))
        gaps = values - pattern[:, None]
        levels = _ratio((weights * gaps).sum(axis=2), weights.sum(axis=2))
        return levels, np.square(gaps - levels[:, :, None])

    def densities(squares: Array) -> tuple[Array, Array]:
        wide = variances + _OUTLIER_VARIANCE
        usual = np.log1p(-_OUTLIER_CHANCE) - (squares / variances + np.log(variances)) / 2
        return usual, np.log(_OUTLIER_CHANCE) - (squares / wide + np.log(wide)) / 2

    shared = heard & heard[0]
    levels = _ratio((shared * (values - values[0])).sum(axis=1), shared.sum(axis=1))
    levels, squares = sweep(levels[None], heard / (variances + _OUTLIER_VARIANCE))
    # Cauchy weights find the majority, from which the outliers can then be told.
    for _ in range(_SWEEPS):
        levels, squares = sweep(levels, heard / (variances + squares))
    usual, outlying = densities(squares)
    inflation = _OUTLIER_VARIANCE * (heard & (outlying > usual))
    weights = heard / (variances + inflation)
    levels, squares = sweep(sweep(levels, weights)[0], weights)
    fit = (heard * np.logaddexp(*densities(squares))).sum(axis=(1, 2))

    def log_product(factors: Array) -> Array:
        return np.log(np.where(factors > 0, factors, 1.0)).sum(axis=1)

    # Pattern and levels are integrated out, and have one constant in common.
    by_sensor, by_carrier = weights.sum(axis=1), weights.sum(axis=2)
    volume = log_product(by_sensor) + log_product(by_carrier)
    volume -= log_product(by_sensor.sum(axis=1, keepdims=True))
    return levels - levels.mean(axis=1, keepdims=True), inflation, fit - volume / 2


def _average(members: Sequence[Carrier], levels: Array, own_variance: float) -> Carrier:
    """Return the members' weighted mean; where none was heard, the tightest of their bounds."""
    values, errors, heard, faint, scores = map(
        np.array, zip(*(member.gains for member in members), strict=True)
    )
    scatter = np.array([member.scatter for member in members]) + own_variance
    values = values - levels[:, None]
    weights = heard / (errors + scatter)
    shares = _ratio(weights, weights.sum(axis=0))
    unheard = np.count_nonzero(heard, axis=0) == 0
    shares[np.where(faint, values, np.inf).argmin(axis=0)[unheard], unheard] = 1.0
    gains = LogGains(
        (shares * values).sum(axis=0),
        (shares**2 * errors).sum(axis=0),
        ~unheard,
        unheard & faint.any(axis=0),
        (shares * scores).sum(axis=0),
    )
    return Carrier(gains, (shares**2 * scatter).sum(axis=0))
