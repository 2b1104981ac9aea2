"""The likelihood of a place, summed over what is not known about the channel.

A strong, long shadowing can pass for path loss, and a beam for a nearer source. Statistics that
were fitted first and then held would hide that, so here each place is scored under all of them.
"""

import numpy as np

from sktensorcart._compiled import Cube, Matrix, Vector, compiled
from sktensorcart._typing import Array
from sktensorcart.locating.candidates import Candidates
from sktensorcart.locating.likelihood import (
    LEAST_ETA,
    STRENGTH_FREEDOM,
    Exponent,
    weigh_perturbation,
)
from sktensorcart.locating.posterior import Likelihood
from sktensorcart.propagation.kriging import Kriging
from sktensorcart.propagation.links import Links, level_off
from sktensorcart.propagation.shadowing import DB_PER_LN, Shapes, shape_covariances
from sktensorcart.propagation.vectorised import average_regressions

# Path loss levels off at a mast's height, or in its near field. In typical sensor distances.
_HEIGHTS = np.array([0.0, 0.07, 0.2])
_HEIGHT_CHANCES = np.array([0.5, 0.3, 0.2])
DIRECTIONAL = 0.15  # the chance beforehand that an antenna has a beam
# Of the first two harmonics of gain over bearing, each a cosine and a sine: a usual sector's.
PATTERN_STDS = np.array([7.5, 7.5, 3.5, 3.5]) / DB_PER_LN
_UNLIKELY_SHAPE = 0.1  # of the likeliest shape's chance; others are not worth their time


class Hypotheses:
    """One source's gains under each shape of shadowing, each height, and with a beam or none.

    The power, the shadowing's strength, eta and the beam are integrated out in closed form.
    """

    def __init__(
        self, plain: Likelihood, shapes: Shapes, exponent: Exponent, links: Links, weight: float
    ) -> None:
        self._plain, self._exponent = plain, exponent
        gains = plain.matcher.gains
        kept = shapes.chances >= _UNLIKELY_SHAPE * shapes.chances.max()
        kept[shapes.best] = True
        self._best = int(kept[: shapes.best].sum())
        self._sensors = plain.sensors[gains.heard]
        distances = links.distances_among(self._sensors) / links.extent
        variances = np.square(shapes.stds_db[kept] / DB_PER_LN)
        covariances = shape_covariances(
            distances, kept.nonzero()[0], variances, plain.scatter[gains.heard]
        )
        self._faint_shares = None
        if gains.faint.any():
            # These are scored one by one, so those that share their shadowing share one vote.
            apart = links.distances_among(plain.sensors[gains.faint]) / links.extent
            self._faint_shares = 1 / shape_covariances(apart, [shapes.best], 1.0)[0].sum(axis=1)
        gains, covariances = weigh_perturbation(gains, covariances, weight)
        kriging, values = (
            Kriging(covariances, gains.variances[gains.heard]),
            gains.values[gains.heard],
        )
        self._precisions, self._values = kriging.precision, values - values[0]
        self._pulls = self._precisions @ self._values
        heights, height_chances = height_choices(links)
        self._ceilings = level_off(np.full(len(heights), np.inf), heights)
        # Hypotheses lie along two axes: the shapes and then a beam, by the heights.
        chances = shapes.chances[kept] / shapes.chances[kept].sum()
        chances = np.append((1 - DIRECTIONAL) * chances + np.finfo(float).tiny, DIRECTIONAL)
        rows = [*range(len(self._pulls)), self._best]
        self._log_weight = (
            np.log(chances)[:, None] - kriging.log_norm[rows] + np.log(height_chances)
        )
        self._yy = self._pulls[rows] @ self._values
        marks = np.zeros((len(rows), len(heights), 2))
        marks[:, :, 0], marks[-1, :, 1] = heights, 1.0
        self._marks = marks.reshape(-1, 2)  # the last two `Traits` of each hypothesis

    def score(self, candidates: Candidates) -> Array:
        """Return the `Traits` of M places, ``(M, 5)``."""
        matcher, everywhere = self._plain.matcher, candidates.basis(self._plain.sensors)
        basis = matcher.at_heard(everywhere)
        sums = self._sums(basis, candidates.harmonics(self._sensors))
        traits = average_regressions(
            sums.reshape(4, len(self._marks), basis.shape[1]),
            self._marks,
            STRENGTH_FREEDOM,
            STRENGTH_FREEDOM + len(self._sensors) - 1,
            *self._exponent,
            LEAST_ETA,
        )
        if self._faint_shares is not None:
            log_likelihood, eta, _, height, _ = traits
            levelled = level_off(everywhere, height)
            log_likelihood += matcher.faint_log_likelihood(levelled, eta, self._faint_shares)
        return traits.T

    def _sums(self, basis: Array, waves: Array) -> Array:
        """Return yy, yb, bb and a log weight, by hypothesis and place, ``(4, K + 1, H, M)``.

        The first are whitened products of the log gains y and the path loss b. The weight is the
        chance beforehand, over the normal density's norm.
        """
        precisions, best, ceilings = self._precisions, self._best, self._ceilings
        sums = np.empty((4, *self._log_weight.shape, basis.shape[1]))
        sums[0], sums[3] = self._yy[:, None, None], self._log_weight[:, :, None]
        products = _loss_products(basis, precisions @ basis, precisions, self._pulls, ceilings)
        sums[1:3, :-1] = products.reshape(sums[1:3, :-1].shape)
        sums[1:3, -1] = sums[1:3, best]
        pulled = precisions[best] @ waves
        sums[:, -1] -= _beam_share(waves, pulled, self._values, basis, ceilings, PATTERN_STDS)
        return sums


@compiled
def _loss_products(
    basis: Matrix, pulled: Cube, precisions: Cube, pulls: Matrix, ceilings: Vector
) -> Array:
    """Return yb and then bb by shape, ``(2 K, H, M)``, with `basis` clipped at each ceiling.

    `pulled` and `pulls` are the `precisions` times the basis and times y. The first ceiling clips
    nothing, and the others so few sensors that only these are corrected for.
    """
    n_shapes, n_sensors, n_places = pulled.shape
    products = np.zeros((2 * n_shapes, len(ceilings), n_places))
    for k in range(n_shapes):
        for i in range(n_sensors):
            pull = pulls[k, i]
            for m in range(n_places):
                loss = basis[i, m] - basis[0, m]  # the level is free, and would cost digits
                products[k, 0, m] += pull * loss
                products[n_shapes + k, 0, m] += pulled[k, i, m] * loss
    clipped, cuts = np.empty(n_sensors, np.intp), np.empty(n_sensors)
    for h in range(1, len(ceilings)):
        for m in range(n_places):
            count = 0
            for i in range(n_sensors):
                if basis[i, m] > ceilings[h]:
                    clipped[count], cuts[count] = i, ceilings[h] - basis[i, m]
                    count += 1
            for k in range(n_shapes):
                yb, bb = products[k, 0, m], products[n_shapes + k, 0, m]
                for first in range(count):
                    i, cut = clipped[first], cuts[first]
                    yb += cut * pulls[k, i]
                    bb += cut * (2 * pulled[k, i, m] + cut * precisions[k, i, i])
                    for second in range(first):
                        bb += 2 * cut * cuts[second] * precisions[k, i, clipped[second]]
                products[k, h, m], products[n_shapes + k, h, m] = yb, bb
    return products


@compiled
def _beam_share(
    waves: Cube, pulled: Cube, y: Vector, basis: Matrix, ceilings: Vector, stds: Vector
) -> Array:
    """Return what a beam takes off yy, yb, bb and the log weight, ``(4, H, M)``.

    `pulled` is the precision times the harmonics' `waves`, ``(4, n, M)``.
    """
    count, n_sensors, n_places = waves.shape
    # Each harmonic's products with itself and the later ones, with y, and with b at each height.
    rows = np.zeros((count, count + 1 + len(ceilings), n_places))
    for i in range(count):
        for n in range(n_sensors):
            for j in range(i, count):
                for m in range(n_places):
                    rows[i, j, m] += pulled[i, n, m] * waves[j, n, m]
            for m in range(n_places):
                rows[i, count, m] += pulled[i, n, m] * y[n]
            for h in range(len(ceilings)):
                ceiling = ceilings[h]
                for m in range(n_places):
                    rows[i, count + 1 + h, m] += pulled[i, n, m] * min(basis[n, m], ceiling)
    share = np.zeros((4, len(ceilings), n_places))
    for m in range(n_places):
        volume = 1.0
        for i in range(count):  # Gauss's elimination
            pivot = max(rows[i, i, m], 0.0) + 1 / stds[i] ** 2
            volume *= pivot * stds[i] ** 2
            inverse, with_y = 1 / pivot, rows[i, count, m]
            for later in range(i + 1, count):
                factor = rows[i, later, m] * inverse
                for j in range(later, rows.shape[1]):
                    rows[later, j, m] -= factor * rows[i, j, m]
            for h in range(len(ceilings)):
                with_b = rows[i, count + 1 + h, m]
                share[0, h, m] += with_y * with_y * inverse
                share[1, h, m] += with_y * with_b * inverse
                share[2, h, m] += with_b * with_b * inverse
        log_volume = np.log(volume) / 2
        for h in range(len(ceilings)):
            share[3, h, m] = log_volume
    return share


def height_choices(links: Links) -> tuple[Array, Array]:
    """Return the heights that are weighed, and their chances beforehand."""
    count = len(_HEIGHTS) if links.levels_off else 1
    return links.extent * _HEIGHTS[:count], _HEIGHT_CHANCES[:count] / _HEIGHT_CHANCES[:count].sum()
