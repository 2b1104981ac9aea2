"""The likelihood of a place, summed over what is not known about the channel.

A strong, long shadowing can pass for path loss, and a beam for a nearer source. Statistics that
were fitted first and then held would hide that, so here each place is scored under all of them.
"""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.channel.candidates import Candidates
from sktensorcart.channel.kriging import Kriging, add_to_diagonal
from sktensorcart.channel.links import Links, level_off
from sktensorcart.channel.matching import LEAST_ETA, Exponent, weigh_perturbation
from sktensorcart.channel.posterior import Likelihood, Traits
from sktensorcart.channel.shadowing import DB_PER_LN, Shapes, shape_correlations

# Path loss levels off at a mast's height, or in its near field. In typical sensor distances.
_HEIGHTS = np.array([0.0, 0.07, 0.2])
_HEIGHT_CHANCES = np.array([0.5, 0.3, 0.2])
DIRECTIONAL = 0.15  # the chance beforehand that an antenna has a beam
# Of the first two harmonics of gain over bearing, each a cosine and a sine: a usual sector's.
PATTERN_STDS = np.array([7.5, 7.5, 3.5, 3.5]) / DB_PER_LN
STRENGTH_FREEDOM = 6.0  # of Student's t: a source's shadowing may well be half or twice the usual
_UNLIKELY_SHAPE = 0.1  # of the likeliest shape's chance; others are not worth their time


class _Sums(NamedTuple):
    """Whitened products of the log gains y and the path loss b, by hypothesis and place."""

    yy: Array
    yb: Array
    bb: Array
    log_weight: Array  # the chance beforehand, over the normal density's norm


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
        covariances = shape_correlations(distances, kept)
        covariances *= np.square(shapes.stds_db[kept, None, None] / DB_PER_LN)
        add_to_diagonal(covariances, plain.scatter[gains.heard])
        # Faint sensors are scored one by one, so those that share their shadowing share one vote.
        apart = links.distances_among(plain.sensors[gains.faint]) / links.extent
        self._faint_shares = 1 / shape_correlations(apart, [shapes.best])[0].sum(axis=1)
        gains, covariances = weigh_perturbation(gains.take(gains.heard), covariances, weight)
        kriging = Kriging(add_to_diagonal(covariances, gains.variances))
        self._contrast = kriging.contrast
        self._white = self._contrast @ gains.values
        self._heights, height_chances = height_choices(links)
        # Hypotheses lie along two axes: the shapes and then a beam, by the heights.
        chances = shapes.chances[kept] / shapes.chances[kept].sum()
        chances = np.append((1 - DIRECTIONAL) * chances + np.finfo(float).tiny, DIRECTIONAL)
        rows = [*range(len(self._white)), self._best]
        self._log_weight = (
            np.log(chances)[:, None] - kriging.log_norm[rows] + np.log(height_chances)
        )
        self._yy = np.square(self._white[rows]).sum(axis=1)

    def score(self, candidates: Candidates) -> Array:
        """Return the `Traits` of M places, ``(M, 5)``."""
        matcher = self._plain.matcher
        everywhere = candidates.basis(self._plain.sensors)
        basis = level_off(everywhere[matcher.gains.heard, None], self._heights[:, None])
        sums, white = self._omnidirectional(basis)
        self._allow_beam(_Sums(*(each[-1] for each in sums)), white, candidates)
        scores, etas, variances = self._integrate(sums)
        peak = scores.max(axis=(0, 1))
        weights = np.exp(scores - peak)
        total = weights.sum(axis=(0, 1))
        weights /= total
        eta = (weights * etas).sum(axis=(0, 1))
        height = self._heights @ weights.sum(axis=0)
        log_likelihood = peak + np.log(total)
        if self._faint_shares.size:
            levelled = level_off(everywhere, height)
            log_likelihood += matcher.faint_log_likelihood(levelled, eta, self._faint_shares)
        traits = Traits(
            log_likelihood=log_likelihood,
            eta=eta,
            eta_variance=(weights * (variances + np.square(etas - eta))).sum(axis=(0, 1)),
            height=height,
            directional=weights[-1].sum(axis=0),
        )
        return np.column_stack(traits)

    def _omnidirectional(self, basis: Array) -> tuple[_Sums, Array]:
        """Return sums ``(K + 1, H, M)`` for `basis` ``(n, H, M)``, and it whitened by `_best`.

        The last sums repeat those of that shape.
        """
        flat = basis.reshape(len(basis), -1)
        table = np.empty((4, len(self._yy), *basis.shape[1:]))
        sums = _Sums(*table)
        sums.yy[:], sums.log_weight[:] = self._yy[:, None, None], self._log_weight[:, :, None]
        yb, bb = table[1:3].reshape(2, len(self._yy), -1)
        # One shape at a time stays in the cache.
        for index, contrast in enumerate(self._contrast):
            white = contrast @ flat
            yb[index], bb[index] = self._white[index] @ white, np.einsum("nm,nm->m", white, white)
            if index == self._best:
                best = white.reshape(basis.shape)
        yb[-1], bb[-1] = yb[self._best], bb[self._best]
        return sums, best

    def _allow_beam(self, sums: _Sums, white: Array, candidates: Candidates) -> None:
        """Take what a beam can explain off the best shape's `sums`, ``(H, M)``, in place."""
        waves = self._contrast[self._best] @ candidates.harmonics(self._sensors)
        count = len(waves)
        # Each harmonic's products with itself and the later ones, with y, and with b.
        rows = np.empty((count, count + 1 + white.shape[1], white.shape[2]))
        rows[:, count] = self._white[self._best] @ waves
        np.einsum("inm,nhm->ihm", waves, white, out=rows[:, count + 1 :])
        # Cholesky's method, one harmonic at a time and for all places at once.
        volume = 1.0
        for i, std in enumerate(PATTERN_STDS):
            np.einsum("nm,jnm->jm", waves[i], waves[i:], out=rows[i, i:count])
            row = rows[i, i:]
            if i:
                row -= np.einsum("km,kjm->jm", rows[:i, i], rows[:i, i:])
            root = np.sqrt(np.maximum(row[0], 0.0) + std**-2)
            row /= root
            volume = volume * root * std
        y, b = rows[:, count], rows[:, count + 1 :]
        yy, yb, bb, log_weight = sums
        yy -= np.einsum("im,im->m", y, y)
        yb -= np.einsum("im,ihm->hm", y, b)
        np.maximum(bb - np.einsum("ihm,ihm->hm", b, b), 0.0, out=bb)
        log_weight -= np.log(volume)

    def _integrate(self, sums: _Sums) -> tuple[Array, Array, Array]:
        """Return the log evidence, and eta's mean and variance, with the strength unknown."""
        yy, yb, bb, log_weight = sums
        prior, spread = self._exponent
        freedom = STRENGTH_FREEDOM + len(self._sensors) - 1

        def scale(eta: Array | float) -> Array:
            return (STRENGTH_FREEDOM + np.maximum(yy + eta * (eta * bb - 2 * yb), 0.0)) / freedom

        if not spread:
            zero = np.zeros(bb.shape)
            return log_weight - freedom / 2 * np.log(scale(prior)), zero + prior, zero
        # Laplace's method. The scale hardly moves with eta near its best, so one step is enough.
        rough = scale((yb + prior / spread) / (bb + 1 / spread))
        variance = 1 / (bb / rough + 1 / spread)
        eta = np.maximum(variance * (yb / rough + prior / spread), LEAST_ETA)
        cost = freedom * np.log(scale(eta)) + np.square(eta - prior) / spread - np.log(variance)
        return log_weight - cost / 2, eta, variance


def height_choices(links: Links) -> tuple[Array, Array]:
    """Return the heights that are weighed, and their chances beforehand."""
    count = len(_HEIGHTS) if links.levels_off else 1
    return links.extent * _HEIGHTS[:count], _HEIGHT_CHANCES[:count] / _HEIGHT_CHANCES[:count].sum()
